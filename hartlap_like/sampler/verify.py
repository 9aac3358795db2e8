"""Test a surrogate on new calls, until it is good enough to be sampled in place of the posterior.

The surrogate Q is a cheap approximation of the posterior P, and its "transition" is the kernel that
draws from it. A test evaluates P at draws from a mixture q of Q and two wider densities, which show
any hole in Q, and at and just beyond the ends of Q's own draws. A surrogate that fails is fitted
again with those calls. Only one that has passed a test on points that it never saw is used.
Otherwise the chain is "exact", which means that P itself accepts or rejects each proposal.

A "hole" is a place where P is high and Q is far too low. The "pool" is a set of draws from Q. The
`excess` of a test is the largest ratio of an error to its limit, so Q passes if that is below 1.
The run's cache keeps the evaluations of P, in one "entry" for each call of the slow theory.

A "row" has the chain's columns at one point, and `LearntRows` predicts them with no call. A "table"
is true rows with extra columns after them. Points are in the coordinates in which the walkers move,
and have the shape (n_points, n_params).
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..findings import Finding, report
from ..model.columns import FIRST_PARAMETER
from ..model.rows import Extras
from ..surrogate.accuracy import Accuracy, WeightedValues, measure_accuracy
from ..surrogate.acquisition import probe_each_end
from ..surrogate.draws import DrawPool, choose_test_points, draw_pool
from ..surrogate.learning import FINE_GROWTH_DIVISOR, learn_one_round, learn_surrogate
from ..surrogate.learning_state import WALL_ERROR, LearningState, refit
from ..surrogate.learnt_rows import LearntRows
from ..surrogate.rounds import add_fast_draws, with_forms_tested
from ..surrogate.surrogate import Surrogate
from ..surrogate.transition import SurrogateTransition
from .draw import start_surrogate_chain
from .learn import learn
from .state import RunContext, SamplerState, VerifiedSurrogate
from .surrogate_evidence import TrueCalls, surrogate_evidence
from .target import CachedTarget

# The surrogate is first learnt as for an exact chain of this many effective samples. Its tests may
# then take as many calls as that chain would.
_EQUIVALENT_ESS = 1000
_MAX_TESTING_CALLS = 1300

_TEST_SIZE = 80  # A hole that holds 3% of q shows in nine of ten tests of this size.
# A test is evaluated in this many parts. One hole fails it, so the later parts can then be saved.
_N_TEST_PARTS = 4
# A surrogate that misses its limits by this factor, or more than once, gets a round of learning
# before its next test.
_EXCESS_FOR_LEARNING = 3
_N_OUTLINING_DRAWS = 300  # With this many draws, a step beyond them is some tenths of a sd long.
_HOLE_TAIL = 0.003  # A known hole counts down to the depth beyond which a Gaussian has this mass.
# The draws of fast parameters are over ten times as many, and would show holes that hold no mass.
_FAST_HOLE_TAIL = 0.03
_ROUNDING = 1e-12  # Values that differ by less than this fraction of themselves count as equal.


class _TestOutcome(NamedTuple):
    """A surrogate as it was tested, the true calls of the test, and the errors that they showed."""

    transition: SurrogateTransition
    pool: DrawPool
    rows: LearntRows
    calls: TrueCalls
    accuracy: Accuracy


def verify(state: SamplerState, context: RunContext, rng: np.random.Generator) -> SamplerState:
    """Return the state with a verified surrogate, and a chain that is yet to be drawn from it.

    If no surrogate passes, this warns and returns the state from which the exact chain goes on.
    """
    outcome = None
    if state.modes:
        with suppress(np.linalg.LinAlgError):  # This means that the surrogate's draws collapsed.
            outcome = _test_until_good(state, context, rng)
    if outcome and outcome.accuracy.excess < 1:
        transition = outcome.transition
        chain = start_surrogate_chain(state, outcome.calls.table, context, rng)
        evidence = surrogate_evidence(
            chain, transition.proposal, outcome.pool, outcome.rows, outcome.calls, rng
        )
        verified = VerifiedSurrogate(outcome.rows, outcome.accuracy, evidence, outcome.pool)
        return replace(state, transition=transition, chain=chain, verified=verified)

    cause = _describe(outcome.accuracy) if outcome else "none was good enough to be tested"
    text = f"No surrogate passed its test in {context.cache.n_slow_calls} calls: {cause}."
    report(Finding("surrogate-inaccurate", text), context.log)
    state = replace(state, has_failed_test=True)
    if state.chain or not state.modes:
        return state
    # The exact chain has yet to start. The surrogate that failed may still make its proposals.
    return learn(state, context, rng, outcome.rows.surrogate if outcome else None)


def _test_until_good(
    state: SamplerState, context: RunContext, rng: np.random.Generator
) -> _TestOutcome | None:
    """Learn, test and refit. Return the last test, or None if no surrogate was of use."""
    cache = context.cache
    target = CachedTarget(context, state.coordinates)
    parallel_map = cache.pool.starmap
    earlier_surrogate = state.transition.proposal.surrogate if state.transition else None
    learnt = learn_surrogate(
        target,
        state.modes,
        _EQUIVALENT_ESS,
        rng,
        context.log,
        parallel_map,
        earlier_surrogate,
        has_later_test=True,
    )
    last_entry = cache.n_entries + _MAX_TESTING_CALLS
    last_outcome = None
    while learnt and cache.n_entries + _TEST_SIZE <= last_entry:
        first_entry = cache.n_entries
        outcome = None
        with suppress(np.linalg.LinAlgError):  # This surrogate's draws have collapsed.
            outcome = _run_test(learnt, target, _TEST_SIZE, rng)
        has_failed_before = last_outcome is not None
        if outcome:
            context.log.info(
                "Testing: at %d new points, %s.", _TEST_SIZE, _describe(outcome.accuracy)
            )
            if outcome.accuracy.excess < 1:
                return outcome
            last_outcome = outcome

        n_new_calls = cache.n_entries - first_entry
        if n_new_calls:
            evaluations = target.all_evaluations()
            learnt = with_forms_tested(
                learnt, target, evaluations.select(evaluations.groups >= first_entry)
            )
            learnt = replace(learnt, n_slow_calls=learnt.n_slow_calls + n_new_calls)
            learnt = refit(learnt, target, rng, parallel_map)
        is_far_off = outcome is not None and outcome.accuracy.excess > _EXCESS_FOR_LEARNING
        if learnt and (is_far_off or has_failed_before or not n_new_calls):
            learnt = learn_one_round(learnt, target, FINE_GROWTH_DIVISOR, rng, parallel_map)
    return last_outcome


def _run_test(
    learnt: LearningState, target: CachedTarget, size: int, rng: np.random.Generator
) -> _TestOutcome | None:
    """Test the latest surrogate on this many new calls.

    The result is None, perhaps after few calls or none, if it has a hole or cannot be sampled.
    """
    assert learnt.surrogate is not None
    if _has_known_hole(learnt.surrogate, target):
        return None
    cache = target.context.cache
    parallel_map = cache.pool.starmap
    # No row may lie beyond any external prior's cut, even one that no point has met yet.
    all_cuts = replace(learnt.cuts, names=list(cache.posterior.prior.external))
    surrogate = replace(learnt.surrogate, cuts=all_cuts)
    known_points = learnt.points[np.isfinite(learnt.log_densities)]
    drawn = draw_pool(surrogate, learnt.particles, known_points, rng, parallel_map)
    if drawn is None:
        return None
    transition, pool = drawn
    # If Q falls off too early, the posterior is still high at the ends of its draws. The
    # evaluations there go into the cache, where `_has_known_hole` finds them.
    outline = np.unique(np.vstack([pool.points[:_N_OUTLINING_DRAWS], pool.outermost]), axis=0)
    target.evaluate(probe_each_end(outline, target.is_slow, rng))
    if _has_known_hole(surrogate, target):
        return None
    rows = LearntRows.fit(learnt, surrogate, target)

    slow_points, log_q = choose_test_points(transition, pool, size, rng, parallel_map)
    # Each point is followed by copies in which only the fast parameters differ, and which take no
    # slow call. They are no part of the test, but a refit learns from them.
    points = add_fast_draws(slow_points, pool.points, learnt, target, rng)
    table = _evaluate_unless_hole(points.reshape(size, -1, target.n_params), surrogate, target)
    if table is None:
        return None
    # The first point of each group is the one that was drawn from q.
    stride = len(points) // size
    calls = TrueCalls(points[::stride], log_q, table[::stride])
    return _TestOutcome(transition, pool, rows, calls, _accuracy(rows, calls, pool.points, target))


def _evaluate_unless_hole(
    groups: Array, surrogate: Surrogate, target: CachedTarget
) -> Array | None:
    """Return the table of a test's points, or None as soon as a part of them shows a hole.

    The points are in groups that share a slow call, (n_calls, n_points_per_call, n_params).
    """
    tables = []
    for part in np.array_split(groups, _N_TEST_PARTS):
        parameters = target.coordinates.to_parameters(part.reshape(-1, target.n_params))
        # The extra columns are the residuals, and the change of ln L that an evidence needs.
        tables.append(target.context.cache.table(parameters, extras=Extras.EVIDENCE).table)
        if _has_known_hole(surrogate, target):
            return None
    return np.vstack(tables)


def _has_known_hole(surrogate: Surrogate, target: CachedTarget) -> bool:
    """Return whether the surrogate is far too low at any high point that has been evaluated."""
    return bool(target.shortfalls(surrogate, _HOLE_TAIL, _FAST_HOLE_TAIL).max() > WALL_ERROR)


def _accuracy(rows: LearntRows, calls: TrueCalls, draws: Array, target: CachedTarget) -> Accuracy:
    """Return the worst errors of the coordinates, of all parameters, and of each χ².

    The true values at the calls, weighted by P / q, are compared with the predicted ones, weighted
    by Q / q. The `draws` from Q give the standard deviations that are the errors' units.
    """
    columns = target.context.posterior.columns
    indices = [
        index
        for index, name in enumerate(columns.names)
        if index >= FIRST_PARAMETER and not name.startswith("minuslogprior")
    ]
    points = calls.points
    log_posterior = calls.log_posterior(target.coordinates)
    log_surrogate = rows.surrogate(points)
    is_drawable = log_surrogate > -np.inf
    learnt_rows = np.zeros((len(points), len(columns.names)))
    learnt_rows[is_drawable] = rows(points[is_drawable])

    drawn_values = np.hstack([draws, rows(draws)[:, indices]])
    true_values = np.hstack([points, calls.table[:, indices]])
    learnt_values = np.hstack([points, learnt_rows[:, indices]])
    # A column that is constant, or has no value in some rows, has no sd to measure an error by.
    # It is left out if it is right at every point, and otherwise its error is infinite.
    is_compared = is_drawable & (log_posterior > -np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        has_sd = drawn_values.std(axis=0) > _ROUNDING * np.abs(drawn_values[0])
        agrees = np.isclose(learnt_values, true_values, rtol=_ROUNDING, atol=0, equal_nan=True)
        is_tested = has_sd | ~agrees[is_compared].all(axis=0)
        return measure_accuracy(
            WeightedValues(log_posterior - calls.log_q, true_values[:, is_tested]),
            WeightedValues(log_surrogate - calls.log_q, learnt_values[:, is_tested]),
            drawn_values[:, is_tested],
        )


def _describe(accuracy: Accuracy) -> str:
    """Return a clause that gives all three errors of a test."""
    return (
        f"the surrogate was off by up to {accuracy}, and a learnt column by "
        f"{accuracy.row_error:.2f} sd in each row"
    )
