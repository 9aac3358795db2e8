"""Tune the moves at the end of each window, and end the burn-in once the ensemble has settled."""

import logging
import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from ..findings import Finding, report
from .convergence import autocorrelation_time, drifts, respaced, stragglers
from .schedules import Window
from .state import ChainState, by_quantity
from .stopping import Goal, begin_recording

_WINDOW_TIMES = 6  # autocorrelation times in a window that can end the burn-in
_FALSE_DRIFT = 0.01  # the chance that a settled window seems to drift, which costs one more
_TUNED = 1.5  # the moves are tuned once no new weights would be so much faster
# From one window to the next. After burn-in they grow fast, so that the adaptation dies away.
_GROWTH_IN_BURN_IN, _GROWTH_AFTER = 1.25, 2
_STUCK_STEPS, _STUCK_ROWS = 200, 50  # for which a sound walker does not stand still
_UNMIXED_STEPS = 1000  # a window in which any posterior that the moves suit has mixed


def end_window(state: ChainState, goal: Goal, log: logging.Logger) -> ChainState:
    """With the moves tuned to the window that is full, and with the next one."""
    series = by_quantity(state.window.snapshots)
    if state.record is None and state.coordinates.periods.any():
        recent = series[len(series) // 2 :, :, 1:].reshape(-1, state.n_params)
        state = replace(state, coordinates=state.coordinates.around(recent))
    series = state.in_coordinates(series)
    if state.record is None:
        state = _judge_burn_in(state, series, goal, log)
    else:
        state = replace(state, mixture=state.mixture.retuned(series)[0])
    growth = _GROWTH_AFTER if state.record else _GROWTH_IN_BURN_IN
    return replace(state, window=Window(math.ceil(state.window.length * growth)))


def warn_of_stuck_walkers(
    state: ChainState, log: logging.Logger, patience: float = math.inf
) -> bool:
    """Of those that have not moved for so many steps, or for very long. True if there are any."""
    usual = max(_STUCK_STEPS, int(_STUCK_ROWS * (state.record.spacing if state.record else 1)))
    if not (stuck := state.still >= min(patience, usual)).any():
        return False
    text = (
        f"Walkers {listing(np.flatnonzero(stuck))} are stuck: they have not moved for "
        f"{state.still[stuck].min():.0f} steps."
    )
    report(Finding("stuck-walkers", text), log)
    return True


def watched_for_stuck_walkers(state: ChainState, log: logging.Logger) -> ChainState:
    """Warn of them, and then not again until the run is three times as long."""
    if state.step >= state.quiet_until and warn_of_stuck_walkers(state, log):
        return replace(state, quiet_until=3 * state.step)
    return state


def _judge_burn_in(
    state: ChainState, everyone: Array, goal: Goal, log: logging.Logger
) -> ChainState:
    left_behind = stragglers(-everyone[:, :, 0], state.n_params)
    series = everyone[:, ~left_behind]
    steady, times = not drifts(series, _FALSE_DRIFT), autocorrelation_time(series)
    mixed = len(series) >= _WINDOW_TIMES * times.max()
    # A covariance of d parameters takes some d² independent points to learn.
    needed = min(4 * state.n_params**2, goal.ess / 2) if state.mixture.learns else 0
    taught = series[:, :, 0].size / times[1:].max() >= needed
    mixture, gain = state.mixture.retuned(series[0 if steady else len(series) // 2 :])
    state = replace(state, mixture=mixture)
    if steady and left_behind.any():
        return _rescued(state, left_behind, log)
    if steady and mixed and taught and gain < _TUNED:
        spacing = respaced(1 / gain, state.window.stride * times[1:].max())
        return begin_recording(state, spacing, goal, mixture, log)
    if not mixed and state.window.length > _UNMIXED_STEPS:
        text = (
            f"The walkers have not mixed in {state.window.length} steps: some may be stuck in "
            "separate modes, or on a thin curved ridge."
        )
        report(Finding("unmixed-walkers", text), log)
    return state


def _rescued(state: ChainState, left_behind: Mask, log: logging.Logger) -> ChainState:
    text = (
        f"Walkers {listing(np.flatnonzero(left_behind))} were stuck far below the others' "
        "posterior, and start again beside them."
    )
    report(Finding("moved-walkers", text), log)
    rows = state.rows.copy()
    rows[left_behind] = rows[~left_behind][: left_behind.sum()]
    return replace(state, rows=rows, still=np.where(left_behind, 0, state.still))
