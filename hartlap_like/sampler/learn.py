"""The second stage: learn a surrogate, and start the walkers as its draws."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.walls import NO_WEIGHT
from ..surrogate.learning import learn_surrogate
from ..surrogate.transition import transition_for
from .start import chain_at_modes
from .state import Context, SamplerState
from .target import CachedTarget

_DRAWS_A_WALKER = 8  # so a posterior that is zero on over 7/8 of the surrogate gets the plain moves
_RELEARNINGS = 2  # after these, a surrogate that keeps failing is given up


def learn(state: SamplerState, context: Context, rng: np.random.Generator) -> SamplerState:
    """With a transition and the chain's start; or as it was, if no surrogate is of use."""
    target, log, spread = (
        CachedTarget(context, state.coordinates),
        context.log,
        context.cache.pool.starmap,
    )
    n_walkers = len(state.chain.rows) if state.chain else context.options.n_walkers
    with suppress(np.linalg.LinAlgError):  # its particles have collapsed, which is said below
        learnt = learn_surrogate(target, state.modes, context.options.ess, rng, log, spread)
        if learnt and learnt.surrogate:
            count = _DRAWS_A_WALKER * n_walkers
            transition, points = transition_for(
                learnt.surrogate, learnt.particles, count, rng, spread
            )
            true, rows = _until_finite(target, points, n_walkers)
            if np.count_nonzero(finite := true > -np.inf) == n_walkers:
                chain = chain_at_modes(state, rows[finite], context, rng)
                transition = transition.expecting(points[: len(true)], true, chain.step)
                chain = replace(chain, coordinates=state.coordinates)  # those of the surrogate
                return replace(state, transition=transition, chain=chain)
    log.warning(
        "The surrogate does badly on this posterior, so the run goes on with the plain moves."
    )
    return state


def learn_again(state: SamplerState, context: Context) -> SamplerState:
    """After a transition has failed: set the rows aside, and learn from all evaluations."""
    chain, failed = state.chain, state.transition
    assert chain is not None
    assert failed is not None
    again = chain.restarts < _RELEARNINGS
    context.log.warning(
        "The surrogate does badly: the effective sample size of its proposals is %.0f%% of their "
        "number. The rows so far are set aside, and the run %s.",
        *(100 * failed.efficiency, "learns it again" if again else "goes on with the plain moves"),
    )
    state = replace(state, transition=None)
    if again:
        state = learn(
            state, context, np.random.default_rng([*chain.random_state[1][:4], chain.step])
        )
    return state if state.transition else replace(state, chain=chain.restarted(chain.rows))


def _until_finite(target: CachedTarget, points: Array, count: int) -> tuple[Array, Array]:
    """`rows` of the first points, until the posterior is not zero, or as good as, at so many."""
    least = target.highest() - NO_WEIGHT / 2

    def evaluated(points: Array) -> tuple[Array, Array]:
        true, rows = target.rows(points)
        return np.where(true > least, true, -np.inf), rows

    true, rows = evaluated(points[:count])
    while len(true) < len(points) and (lacking := count - np.sum(true > -np.inf)):
        more = evaluated(points[len(true) :][:lacking])
        true, rows = np.r_[true, more[0]], np.vstack([rows, more[1]])
    return true, rows
