"""The chain under the surrogate transition.

In that transition, each walker takes many "inner steps" on a cheap surrogate of the posterior, and
one call of the true posterior accepts or refuses the point where it ends. The "plain moves" are the
ensemble's moves that need no surrogate. A "row" is the walkers' state at a recorded step, except
that `evaluate` and `ensemble_steps` give one row of the chain's columns for each walker. The
"spacing" is the number of steps between rows, and `chain.row_time` is the autocorrelation time in
rows. `chain.record` is the schedule of the recording, and is None during burn-in.

The inner steps sample a density q, which is mostly the surrogate. The "weights" are P / q at the
proposals, for the true posterior P. The "efficiency" is their effective sample size (ESS) divided
by their number.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..findings import Finding, report
from ..mcmc.burn_in import watch_for_stuck_walkers
from ..mcmc.convergence import ideal_spacing
from ..mcmc.ensemble import Evaluate, ensemble_steps
from ..mcmc.moves import DifferentialEvolution
from ..mcmc.state import ChainState
from ..mcmc.stopping import (
    STEADY_ROW_TIMES,
    Goal,
    begin_recording,
    judge_convergence,
    record_if_due,
    schedule_next_check,
)
from ..parallel import ParallelMap
from .transition import SurrogateTransition, TransitionStep

# Some steps begin with a local move on the true posterior, which frees walkers that stick where the
# surrogate is too low. Their fraction is interpolated in the efficiency of the proposals.
_EFFICIENCIES = (0.16, 0.6)
_LOCAL_MOVE_FRACTIONS = (0.34, 0.03)
_ROWS_TO_JUDGE = 10  # It takes this many rows to tell whether more inner steps have helped.

SURROGATE_DROPPED = Finding(
    "surrogate-dropped",
    "The surrogate does badly on this posterior, so the run goes on with the plain moves.",
)


class SurrogateRunState(NamedTuple):
    """The chain after a step, and its transition, which is None if it has been dropped."""

    chain: ChainState
    transition: SurrogateTransition | None


def surrogate_steps(
    chain: ChainState,
    transition: SurrogateTransition,
    evaluate: Evaluate,
    goal: Goal,
    log: logging.Logger,
    parallel_map: ParallelMap = map,
) -> Iterator[SurrogateRunState]:
    """Yield the state after each step, until the chain ends or the surrogate needs a refit.

    `evaluate` gives the chain's rows at rows of parameters, by the true posterior. If the walkers
    prove to drift, the transition is dropped, and that step is the last.
    """
    while not (goal.is_over(chain) or transition.needs_learning()):
        if chain.record is None and chain.step >= transition.ready_at:
            chain = _end_burn_in(chain, transition, goal, log)
        if _is_local_move_due(chain, transition):
            chain = _move_locally(chain, evaluate)
        # If a walker is stuck in a thin tail of q, the inner steps get proposals for that tail.
        transition = transition.with_tails_covered(chain.points, chain.side_rng())
        chain, transition = transition.step(chain, evaluate, parallel_map)
        chain = watch_for_stuck_walkers(chain, log)  # This only warns, and moves no walker.
        chain, is_check_due = record_if_due(chain)
        if is_check_due:
            # A place where walkers would stick shows in the weights first, so those cap the ESS.
            chain = judge_convergence(chain, goal, log, transition.max_ess)
            if chain.record is None:  # The check has found a drift, and set the rows aside.
                report(SURROGATE_DROPPED, log)
                yield SurrogateRunState(chain, None)
                return
            chain, transition = _adapt_inner_steps(chain, transition)
            chain = schedule_next_check(chain, goal)
        yield SurrogateRunState(chain, transition)


def _end_burn_in(
    chain: ChainState, transition: SurrogateTransition, goal: Goal, log: logging.Logger
) -> ChainState:
    """Begin to record every step, or fewer if the expected autocorrelation time is too long."""
    # This is the longest autocorrelation time of the rows for which a spacing is left alone.
    _, longest_steady_time = STEADY_ROW_TIMES
    time = transition.expected_time
    spacing = ideal_spacing(1, time) if time > longest_steady_time else 1
    return begin_recording(chain, spacing, goal, "the surrogate transition", log)


def _is_local_move_due(chain: ChainState, transition: SurrogateTransition) -> bool:
    """Return whether this step begins with a local move. A poor surrogate gets more of them."""
    period = round(1 / np.interp(transition.efficiency, _EFFICIENCIES, _LOCAL_MOVE_FRACTIONS))
    return chain.step % period == period // 2


def _move_locally(chain: ChainState, evaluate: Evaluate) -> ChainState:
    """Make one move of differential evolution on the true posterior.

    The move counts as a part of the next step. As a step of its own, it would give a row that
    mostly repeats the last.
    """
    moves = [DifferentialEvolution(chain.coordinates.wrapped)]
    rows, random_state = next(ensemble_steps(chain, evaluate, moves))
    return replace(chain.after_step(rows, random_state), step=chain.step)


def _adapt_inner_steps(chain: ChainState, transition: SurrogateTransition) -> TransitionStep:
    """Double the inner steps if the rows are too correlated and those steps stick at a recent one.

    Too correlated means clearly more than the refusals explain. A doubling resets `spaced_since`,
    the row from which the spacing and the next doubling are judged.
    """
    record = chain.record
    assert record is not None
    n_rows = len(chain.recorded)
    if n_rows - record.spaced_since < _ROWS_TO_JUDGE:
        return TransitionStep(chain, transition)
    # The series has the shape (n_rows, n_walkers, 1 + n_params), with −ln P in its first column.
    series = chain.in_coordinates(chain.series(n_rows - _ROWS_TO_JUDGE))
    longer = transition.with_more_steps(chain.row_time, np.concatenate(series[..., 1:]))
    if longer is None:
        return TransitionStep(chain, transition)
    return TransitionStep(replace(chain, record=replace(record, spaced_since=n_rows)), longer)
