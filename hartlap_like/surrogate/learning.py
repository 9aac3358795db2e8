"""Active learning: evaluate the true posterior where the last surrogate had its tempered mass."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Mask
from ..parallel import Map
from ..stats.gaussian import GaussianApproximation
from .learning_state import LearningState, first_state, refitted
from .particles import Support
from .rounds import after_round
from .surrogate import Surrogate, nearest
from .training_set import Target

# Of the `mean_miss` on new points.
_ENOUGH = 0.12  # nearly all proposals are accepted
_FAIR = 0.7  # the chain can do the rest of the learning
_HOPELESS = 1.2  # few proposals would be accepted
_PATIENCE = 5  # rounds without a gain
_CALLS_A_SAMPLE = 1.3  # in a chain whose surrogate is perfect


def learn_surrogate(
    target: Target,
    modes: Sequence[GaussianApproximation],
    ess: float,
    rng: np.random.Generator,
    log: logging.Logger,
    spread: Map = map,
    earlier: Surrogate | None = None,
) -> LearningState | None:
    """Learn for as long as that saves more calls than it costs. None if it is of no use.

    An `earlier` surrogate is refitted to the calls that a chain has made since, and then needs
    only one round to pass.
    """
    s, d = int(target.slow.sum()), len(target.slow)
    state = first_state(target, modes, earlier, rng)
    if earlier:
        state = refitted(state, target, rng, spread) or state
    # A round has twice the terms of a quadratic in the slow parameters, unless those are many.
    # A bare χ² says less at each point and takes longer to fit, so its rounds are larger.
    base = max(min((s + 1) * (s + 2), 12 * s), 20, 8 * d * state.hidden)
    while state.spent <= max(4 * min(ess, 2000), 12 * base):  # about what the plain moves cost
        count = 2 * (max(base, state.spent // 4 // len(modes)) // 2)
        tested = after_round(state, target, count, rng)
        if (following := refitted(tested, target, rng, spread)) is None:
            return None
        state = replace(following, spent=state.spent + count * len(modes))
        if not state.errors:
            continue
        # A bare χ² misleads more often, so the round before must have been nearly as good.
        error = max(state.errors[-1], state.hidden * state.errors[-2:][0] / 3)
        log.info(
            "Learning: after %d points, ln P was off by %.2g. Now trying %s. About %.0f calls are "
            "left.",
            *(
                state.spent,
                error,
                state.surrogate,
                _CALLS_A_SAMPLE * ess * (1 + 2 * min(error, _FAIR)),
            ),
        )
        # The longer it has taken, the less another round will bring beyond the chain's own calls.
        allowed = np.clip((2 * count * len(modes) + state.spent / 2) / ess, _ENOUGH, _FAIR)
        early = not earlier and state.spent < ess / 3
        walled = any(state.walled[-1 - state.hidden :])
        spreads = (walled or state.lacked) if early else (state.lacked and state.grew)
        spreads = spreads or _extrapolates(state, target.slow)
        if len(state.errors) > (earlier is None) and error < allowed and not spreads:
            return state
        if state.idle >= _PATIENCE:
            break
    return state if np.median(state.errors[-3:]) < _HOPELESS else None


def _extrapolates(state: LearningState, slow: Mask) -> bool:
    """Whether particles reach beyond all points near the posterior that were evaluated."""
    cells = nearest(state.modes, state.points)
    for number, particles in enumerate(state.particles):
        points, true = state.points[cells == number], state.log_densities[cells == number]
        near = points[np.isinf(true) | (true > true.max() - 3 * state.reach)][:, slow]
        if Support(near.min(axis=0), near.max(axis=0)).extended(particles.points[:, slow], 0.02)[1]:
            return True
    return False
