"""The chain under the ensemble's own moves, from any state to enough effective samples."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Mask
from .burn_in import end_window, watched_for_stuck_walkers
from .ensemble import Evaluate, ensemble_steps
from .schedules import Window
from .state import SHORTEST_WINDOW, ChainState
from .stopping import Goal, judged, recorded, rescheduled


def plain_steps(
    state: ChainState, evaluate: Evaluate, goal: Goal, log: logging.Logger, fast: Mask | None = None
) -> Iterator[ChainState]:
    """The state after each step. A change of the `fast` parameters alone needs no slow call."""
    while not goal.ends(state):
        opening, restarts = state.step < state.opening, state.restarts
        mixture, tallies = state.mixture, state.mixture.tallies.copy()
        wrap = state.coordinates.wrapped if state.coordinates.periods.any() else np.asarray
        moves = mixture.local().moves(wrap, fast) if opening else mixture.moves(wrap, fast, tallies)
        for walkers in ensemble_steps(state, evaluate, moves):
            state = state.moved(*walkers, mixture=replace(mixture, tallies=tallies.copy()))
            state, to_judge = recorded(watched_for_stuck_walkers(state, log))
            if to_judge:
                state = rescheduled(judged(state, goal, log), goal)
            window = state.window.after_step(state.rows[:, state.watched])
            state = replace(state, window=window)
            if window.is_full and opening:
                state = replace(state, window=Window(SHORTEST_WINDOW))
            elif window.is_full:
                state = end_window(state, goal, log)
            yield state
            # Coordinates are worked out anew from the rows at each step, as a resume would.
            same_moves = not window.is_full and state.restarts == restarts
            if goal.ends(state) or not (same_moves and state.coordinates.is_plain):
                break
