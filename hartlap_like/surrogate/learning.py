"""Active learning: evaluate the true posterior P where the last surrogate had its tempered mass.

The surrogate is a cheap approximation of P, from which a chain will later propose. Each round draws
points from it, evaluates P there, measures the surrogate's error, and fits it again. That "error"
is the mean absolute error of ln P over the posterior's mass. A "black box" is a likelihood that
gives only its χ², and shows no residuals. A "wall" is a place where the surrogate falls far below
P. `ess` is the effective sample size that the chain is to reach.

The `target` is P, and remembers all of its evaluations. A "call" runs the expensive theory, which
only a change of a "slow" parameter needs. "Particles" are tempered draws from the surrogate. The
"plain moves" are the ensemble's moves that need no surrogate.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Mask
from ..parallel import ParallelMap
from ..stats.gaussian import GaussianApproximation
from .learning_state import LearningState, first_state, refit
from .rounds import run_round
from .surrogate import Surrogate
from .training_set import Target

_TINY_ERROR = 0.01  # An error this small shows a posterior that the surrogate follows easily.
_GOOD_ERROR = 0.12  # With this error, nearly all proposals are accepted.
_FAIR_ERROR = 0.7  # With this error, the chain can do the rest of the learning.
_HOPELESS_ERROR = 1.2  # With this error, few proposals would be accepted.
_N_FINAL_ERRORS = 3  # The median of this many last errors is judged, since each one is noisy.
_MAX_IDLE_ROUNDS = 5  # After this many rounds without a gain, more are unlikely to bring one.
# A black box misleads more often, so its error in the round before may be at most this many times
# the error that is allowed.
_EARLIER_ERROR_FACTOR = 3
CALLS_PER_SAMPLE = 1.3  # A chain whose surrogate is perfect takes this many calls per sample.

# A round has twice as many points as a quadratic in the slow parameters has terms, but at most
# this many for each slow parameter.
_MAX_POINTS_PER_SLOW_PARAM = 12
_LEAST_ROUND_SIZE = 20  # Fewer points would not measure the error.
# A bare χ² says less at each point and takes longer to fit, so a black box has larger rounds.
_BLACK_BOX_POINTS_PER_PARAM = 8
# A round adds at least (calls so far) / this, to keep the refits few. Where no chain follows, the
# rounds are most of a run's calls, and the second number keeps the last from overshooting.
_GROWTH_DIVISOR = 4
FINE_GROWTH_DIVISOR = 6

# Learning may cost about what the plain moves would: this many calls for each effective sample,
# with `ess` capped at `_MAX_BUDGETED_ESS`. It may always take some rounds of the smallest size.
_BUDGET_PER_SAMPLE = 4
_MAX_BUDGETED_ESS = 2000
_LEAST_BUDGETED_ROUNDS = 12
# Until the calls reach ess / this, learning is cheap, so any wall is followed up.
_EARLY_DIVISOR = 3


def learn_surrogate(
    target: Target,
    modes: Sequence[GaussianApproximation],
    ess: float,
    rng: np.random.Generator,
    log: logging.Logger,
    parallel_map: ParallelMap = map,
    earlier_surrogate: Surrogate | None = None,
    *,
    has_later_test: bool = False,
) -> LearningState | None:
    """Learn for as long as that saves more calls than it costs.

    An earlier surrogate is first refitted to the calls that a chain has made since. It then needs
    to be tested on only one round, whereas a new one needs two. If the caller will test it again
    (`has_later_test`), one round with an error below `_TINY_ERROR` is enough.

    Returns
    -------
    LearningState or None
        The state with the surrogate and its particles, or None if no surrogate is of use.
    """
    state = first_state(target, modes, earlier_surrogate, rng)
    is_new = earlier_surrogate is None
    if not is_new:
        state = refit(state, target, rng, parallel_map) or state
    least_tests = 2 if is_new else 1
    least_size = _least_round_size(target.is_slow, state.has_black_box)
    budget = max(
        _BUDGET_PER_SAMPLE * min(ess, _MAX_BUDGETED_ESS), _LEAST_BUDGETED_ROUNDS * least_size
    )
    growth_divisor = FINE_GROWTH_DIVISOR if has_later_test else _GROWTH_DIVISOR
    while state.n_slow_calls <= budget:
        new_state = learn_one_round(state, target, growth_divisor, rng, parallel_map)
        if new_state is None:
            return None
        round_calls = new_state.n_slow_calls - state.n_slow_calls
        state = new_state
        if not state.errors:  # The first round had no surrogate to test.
            continue

        error = _present_error(state)
        _log_round(state, error, ess, log)
        # The error may be as large as this cost of further learning, in calls per effective sample.
        # The calls so far count too, since the longer it has taken, the less a round will bring.
        cost = (2 * round_calls + state.n_slow_calls / 2) / ess
        allowed_error = np.clip(cost, _GOOD_ERROR, _FAIR_ERROR)
        is_early = is_new and state.n_slow_calls < ess / _EARLY_DIVISOR
        is_spreading = _finds_new_ground(state, is_early)
        is_tested = len(state.errors) >= least_tests or (has_later_test and error < _TINY_ERROR)
        if is_tested and error < allowed_error and not is_spreading:
            return state
        if state.n_idle_rounds >= _MAX_IDLE_ROUNDS:
            break
    return state if np.median(state.errors[-_N_FINAL_ERRORS:]) < _HOPELESS_ERROR else None


def learn_one_round(
    state: LearningState,
    target: Target,
    growth_divisor: int,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> LearningState | None:
    """Evaluate a round of points and refit. Return None if too few of the points were of use.

    The round has at least (calls so far) / `growth_divisor` points.
    """
    n_modes = len(state.modes)
    least_size = _least_round_size(target.is_slow, state.has_black_box)
    size = max(least_size, state.n_slow_calls // growth_divisor // n_modes)
    n_per_mode = 2 * (size // 2)
    tested_state = run_round(state, target, n_per_mode, rng)
    new_state = refit(tested_state, target, rng, parallel_map)
    if new_state is None:
        return None
    return replace(new_state, n_slow_calls=state.n_slow_calls + n_per_mode * n_modes)


def _least_round_size(is_slow: Mask, has_black_box: bool) -> int:
    """Return the number of slow calls for each mode in the first rounds."""
    n_slow = int(is_slow.sum())
    twice_quadratic_terms = (n_slow + 1) * (n_slow + 2)
    size = max(min(twice_quadratic_terms, _MAX_POINTS_PER_SLOW_PARAM * n_slow), _LEAST_ROUND_SIZE)
    if has_black_box:
        size = max(size, _BLACK_BOX_POINTS_PER_PARAM * len(is_slow))
    return size


def _present_error(state: LearningState) -> float:
    """Return the latest round's error. For a black box, a far worse round before it counts too."""
    if state.has_black_box and len(state.errors) > 1:
        return max(state.errors[-1], state.errors[-2] / _EARLIER_ERROR_FACTOR)
    return state.errors[-1]


def _log_round(state: LearningState, error: float, ess: float, log: logging.Logger) -> None:
    """Log a round's error, with an estimate of the calls that the chain will take."""
    calls_left = CALLS_PER_SAMPLE * ess * (1 + 2 * min(error, _FAIR_ERROR))
    log.info(
        "Learning: after %d points, ln P was off by %.2g. Now trying %s. About %.0f calls are "
        "left.",
        state.n_slow_calls,
        error,
        state.surrogate,
        calls_left,
    )


def _finds_new_ground(state: LearningState, is_early: bool) -> bool:
    """Return whether the latest rounds suggest that more of the posterior is yet to be found.

    Early on, one wall is enough, or any mass that the last surrogate lacked. Later, such mass
    counts only if the bounding box of the points with high P, the `support`, has also grown.
    """
    if not is_early:
        return state.has_gained_mass and state.support_grew
    n_rounds = 2 if state.has_black_box else 1
    return any(state.found_walls[-n_rounds:]) or state.has_gained_mass
