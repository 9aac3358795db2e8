"""The chain under the surrogate transition."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..findings import Finding, report
from ..mcmc.burn_in import watched_for_stuck_walkers
from ..mcmc.convergence import respaced
from ..mcmc.ensemble import Evaluate, ensemble_steps
from ..mcmc.moves import DifferentialEvolution
from ..mcmc.state import ChainState
from ..mcmc.stopping import STEADY_TIMES, Goal, begin_recording, judged, recorded, rescheduled
from ..parallel import Map
from .transition import SurrogateTransition

# The share of steps that begin with a local move on the true posterior, against the proposals'
# efficiency. Those free walkers that stick where the surrogate is too low.
_EFFICIENCIES, _LOCAL_SHARES = (0.16, 0.6), (0.34, 0.03)
_ROWS_TO_TELL = 10  # whether more inner steps have helped
GIVEN_UP = Finding(
    "surrogate-dropped",
    "The surrogate does badly on this posterior, so the run goes on with the plain moves.",
)


def surrogate_steps(
    state: ChainState,
    transition: SurrogateTransition,
    evaluate: Evaluate,
    goal: Goal,
    log: logging.Logger,
    spread: Map = map,
) -> Iterator[tuple[ChainState, SurrogateTransition | None]]:
    """Both after each step, until the surrogate needs learning. If walkers drift, it is dropped."""
    while not (goal.ends(state) or transition.needs_learning()):
        if state.record is None and state.step >= transition.ready_at:
            time = transition.expected_time
            spacing = respaced(1, time) if time > STEADY_TIMES[1] else 1
            state = begin_recording(state, spacing, goal, "the surrogate transition", log)
        period = round(1 / np.interp(transition.efficiency, _EFFICIENCIES, _LOCAL_SHARES))
        if state.step % period == period // 2:  # within the step, or its row would repeat the last
            local = [DifferentialEvolution(state.coordinates.wrapped)]
            moved = state.moved(*next(ensemble_steps(state, evaluate, local)))
            state = replace(moved, step=state.step)
        state, transition = transition.freeing(state).step(state, evaluate, spread)
        state, to_judge = recorded(watched_for_stuck_walkers(state, log))
        if to_judge:
            # A place where walkers would stick shows in the weights first.
            state = judged(state, goal, log, transition.most_ess)
            if (record := state.record) is None:
                report(GIVEN_UP, log)
                yield state, None
                return
            if (length := len(state.recorded)) - record.spaced_since >= _ROWS_TO_TELL:
                recent = state.in_coordinates(state.series(length - _ROWS_TO_TELL))[..., 1:]
                if longer := transition.lengthened(state.row_time, np.concatenate(recent)):
                    state = replace(state, record=replace(record, spaced_since=length))
                    transition = longer
            state = rescheduled(state, goal)
        yield state, transition
