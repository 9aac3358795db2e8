"""One run of the ensemble, from its start to a chain with enough effective samples."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import emcee
import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import listing
from .convergence import autocorrelation_time, began_low, drift_p_value, respaced, stragglers
from .coordinates import Coordinates
from .ensemble import Ensemble
from .guide import Guide, GuidedMove
from .moves import Mixture
from .schedules import Record, Window
from .sharing import Map
from .surrogate import Mode

# Independent draws would pull all walkers into the first mode that a few of them reach, so a run
# opens with local moves alone.
_OPENING_STEPS = 40
_SHORTEST_WINDOW = 20
_WINDOW_TIMES = 6  # autocorrelation times in a window that can end the burn-in
_LONGEST_ROW_TIME = 1.8  # in rows: how far getdist may overstate the effective sample size
_AMPLE = 1.15  # times the ESS, at which a run stops even if its rows are more correlated
_FEWEST_ROWS = 5
_ROWS_TO_TELL = 10  # whether a longer walk on the surrogate has helped
_STUCK_STEPS = 200


@dataclass
class Run:
    """The whole state of a run.

    Attributes:
        rows: each walker's row of the chain: weight, −ln posterior, the point, and the rest.
        still: for how many steps each walker has not moved.
        record: None during burn-in.
        recorded: `rows` at each recorded step.
        restarts: how often a chain was given up as burn-in.
        opening: the steps with local moves alone.
        guide: proposes from a surrogate, in place of the `mixture`.
        fast: the parameters whose change needs no slow call.
        costly: calls take far longer than judging the chain does.
        spread: shares the arithmetic of the guide.
        measured_rows: the recorded steps when `ess` was last measured.
    """

    rows: Array
    n_params: int
    random_state: Any
    mixture: Mixture
    still: Indices
    coordinates: Coordinates
    log: logging.Logger
    step: int = 0
    window: Window = field(default_factory=lambda: Window(_OPENING_STEPS))
    record: Record | None = None
    recorded: list[Array] = field(default_factory=list)
    restarts: int = 0
    ess: float = 0.0
    converged: bool = False
    opening: int = _OPENING_STEPS
    guide: Guide | None = None
    fast: Mask | None = None
    costly: bool = False
    spread: Map = map
    measured_rows: int = 0
    _quiet_until: int = 0  # the step before which stuck walkers are not reported again

    @classmethod
    def start(
        cls, rows: Array, coordinates: Coordinates, mixture: Mixture, seed: Any, log: logging.Logger
    ) -> "Run":
        """A run at step 0."""
        random_state = np.random.RandomState(seed).get_state()  # emcee takes no Generator
        still, d = np.zeros(len(rows), dtype=np.intp), len(coordinates.periods)
        coordinates = coordinates.around(coordinates.of(rows[:, 2 : 2 + d]))
        return cls(rows, d, random_state, mixture, still, coordinates, log)

    def start_at_peak(self, modes: Sequence[Mode], shares: Array, guide: Guide | None) -> None:
        """Walkers that start among the modes need no opening, and draws can join those."""
        self.opening, self.window, self.guide = 0, Window(_SHORTEST_WINDOW), guide
        if guide:
            self.coordinates = guide.surrogate.priors.coordinates
        self.mixture.moments = np.empty((len(modes), self.n_params + 2, self.n_params))
        for own, mode, share in zip(self.mixture.moments, modes, shares, strict=True):
            root = np.linalg.inv(mode.rows)
            own[0], own[1], own[2:] = share, self.coordinates.wrapped(mode.point), root @ root.T

    def restart(self, rows: Array, guide: Guide | None, window: int = _SHORTEST_WINDOW) -> None:
        """Set the chain aside as burn-in, and go on from these walkers."""
        if guide and guide is not self.guide:
            guide.ready_at += self.step
        self.rows, self.guide, self.record, self.window = rows, guide, None, Window(window)
        self.recorded, self.restarts, self.ess = [], self.restarts + 1, 0.0

    @property
    def points(self) -> Array:
        """Where the walkers are, in coordinates."""
        return self.coordinates.of(self.rows[:, 2 : 2 + self.n_params])

    def chain(self) -> Array:
        """The recorded rows, with shape (steps, walkers, columns)."""
        return np.array(self.recorded).reshape(-1, *self.rows.shape)

    def series(self) -> Array:
        """The same, with only −ln P and the point."""
        return _by_quantity([rows[:, 1 : 2 + self.n_params] for rows in self.recorded])

    def steps(self, evaluate: Callable[[Array], Array], ess: int, max_steps: int) -> Iterator[None]:
        """Move until converged, out of steps or failed by the guide, and yield after each step."""
        self.converged = self.converged and self.ess >= ess
        while not (
            self.converged or self.step >= max_steps or (self.guide and self.guide.has_failed)
        ):
            if self.guide and not self.record and self.step >= self.guide.ready_at:
                time = (1 + self.guide.staying) / (1 - self.guide.staying)
                self._end_burn_in(respaced(1, time) if time > 1.6 else 1, ess, "from the surrogate")
            window, opening = self.window, self.step < self.opening
            state = emcee.State(self.points, self._log_prob(), self.rows, self.random_state)
            ensemble = Ensemble(len(self.rows), self.coordinates, evaluate, self._moves(opening))
            for moved in ensemble.sample(
                state, iterations=max_steps - self.step, store=False, skip_initial_state_check=True
            ):
                self._advance(moved)
                if self.record:
                    self._record(self.record, ess)
                if not self.guide and self.window.add(self.rows[:, 1 : 2 + self.n_params]):
                    self.window = Window(_SHORTEST_WINDOW) if opening else self._end_window(ess)
                yield
                # Coordinates are worked out anew from the rows, as a resume would.
                if (
                    self.converged
                    or self.window is not window
                    or self.guide
                    or not self.coordinates.is_plain
                ):
                    break
        if not self.converged and len(self.recorded) > 1:
            self._measure()

    def warn_of_stuck_walkers(self, patience: int | None = None) -> None:
        """Of those that have not moved for so many steps, or else for very long."""
        spacing = self.record.spacing if self.record else 1
        usual = max(_STUCK_STEPS, int(50 * spacing))
        if (stuck := self.still >= min(patience or usual, usual)).any():
            self._quiet_until = 3 * self.step
            self.log.warning(
                "Walkers %s are stuck: they have not moved for %d steps. Look for a spike, a "
                "separate mode or noise in the likelihood, and start from a `ref` near the peak. "
                "If a parameter spans decades, give it a loguniform prior.",
                *(listing(np.flatnonzero(stuck)), self.still[stuck].min()),
            )

    def _log_prob(self) -> Array:
        return self.coordinates.log_volume(self.points) - self.rows[:, 1]

    def _moves(self, opening: bool) -> list:
        wrap = np.asarray if self.coordinates.is_plain else self.coordinates.wrapped
        if self.guide:
            # Local steps on the true posterior, and more of them where walkers may stick.
            period = round(1 / np.clip(0.45 - 0.7 * self.guide.efficiency, 0.03, 0.34))
            is_local = self.step % period == 2
            return (
                Mixture.parse("de").moves(wrap)
                if is_local
                else [GuidedMove(self.guide, self.spread)]
            )
        return (self.mixture.local() if opening else self.mixture).moves(wrap, self.fast)

    def _in_coordinates(self, series: Array) -> Array:
        """Of −ln P with the points."""
        if self.coordinates.is_plain:
            return series
        points = self.coordinates.of(series[..., 1:])
        return np.concatenate(
            [series[..., :1] - self.coordinates.log_volume(points)[..., None], points], axis=-1
        )

    def _end_burn_in(self, spacing: float, ess: int, moves: object) -> None:
        self.record = Record.after(self.step, spacing, self.rows[:, 2 : 2 + self.n_params])
        self.record.next_check = int(np.clip(math.ceil(ess / len(self.rows)), _FEWEST_ROWS, 30))
        self.log.info("The chain begins after step %d. Moves: %s.", self.step, moves)

    def _advance(self, state: emcee.State) -> None:
        own = slice(2, 2 + self.n_params)
        moved = np.not_equal(state.blobs[:, own], self.rows[:, own], order="F").any(axis=1)
        self.still = np.where(moved, 0, self.still + 1)
        self.rows, self.random_state = state.blobs.copy(), state.random_state
        self.step += 1
        if self.step >= self._quiet_until:
            self.warn_of_stuck_walkers()

    def _end_window(self, ess: int) -> Window:
        """Tune the moves to the last window, and give the next. After burn-in they grow fast."""
        series = _by_quantity(self.window.snapshots)
        if self.record is None and self.coordinates.periods.any():
            self.coordinates = self.coordinates.around(
                series[len(series) // 2 :, :, 1:].reshape(-1, self.n_params)
            )
        series = self._in_coordinates(series)
        if self.record is None:
            self._judge_burn_in(series, ess)
        else:
            self.mixture, _ = self.mixture.retuned(series)
        return Window(math.ceil(self.window.length * (2 if self.record else 1.25)))

    def _judge_burn_in(self, everyone: Array, ess: int) -> None:
        """End the burn-in if the ensemble has settled under moves that suit it."""
        left_behind = stragglers(-everyone[:, :, 0], self.n_params)
        series = everyone[:, ~left_behind]
        steady = not self._drifts(series, 0.01)
        times = autocorrelation_time(series)
        mixed = len(series) >= _WINDOW_TIMES * times.max()
        # A covariance of d parameters takes some d² independent points to learn.
        needed = min(4 * self.n_params**2, ess / 2) if self.mixture.learns else 0
        taught = series[:, :, 0].size / times[1:].max() >= needed
        self.mixture, gain = self.mixture.retuned(series[0 if steady else len(series) // 2 :])
        if steady and left_behind.any():
            self._rescue(left_behind)
        elif steady and mixed and taught and gain < 1.5:
            spacing = respaced(1 / gain, self.window.stride * times[1:].max())
            self._end_burn_in(spacing, ess, self.mixture)
        elif not mixed and self.window.length > 5 * _STUCK_STEPS:
            self.log.warning(
                "The walkers have not mixed in %d steps: some may be stuck in separate modes, or "
                "on a thin curved ridge. Reparameterise, or sample each mode under its own prior.",
                self.window.length,
            )

    def _drifts(self, series: Array, false_alarms: float) -> bool:
        return drift_p_value(series) < false_alarms or began_low(-series[:, :, 0], self.n_params)

    def _rescue(self, left_behind: Any) -> None:
        self.log.warning(
            "Walkers %s were stuck far below the others' posterior, and start again beside them.",
            listing(np.flatnonzero(left_behind)),
        )
        self.rows[left_behind] = self.rows[~left_behind][: left_behind.sum()]
        self.still[left_behind] = 0

    def _record(self, record: Record, ess: int) -> None:
        if self.step < record.due:
            return
        record.due += record.spacing
        self.recorded.append(self.rows)
        if len(self.recorded) >= record.next_check:
            self._judge(record, ess)

    def _measure(self) -> tuple[Array, float]:
        """Update `ess`; return −ln P with the points, and the longest time in rows."""
        series = self.series()
        both = [series] + [self._in_coordinates(series)] * (not self.coordinates.is_plain)
        time = max(float(autocorrelation_time(each[:, :, 1:]).max()) for each in both)
        self.ess, self.measured_rows = len(series) * len(self.rows) / time, len(series)
        if self.guide:  # a place where walkers would stick shows in the weights first
            self.ess = min(self.ess, self.guide.worth)
        return both[-1], time

    def _judge(self, record: Record, ess: int) -> None:
        series, time = self._measure()
        length = len(series)
        if self._drifts(series, 1e-7):
            self.log.warning(
                "The walkers have drifted since step %d, so that was still burn-in. The rows so "
                "far are set aside, and burn-in goes on.",
                record.burn_in,
            )
            self.restart(self.rows, None, max(_SHORTEST_WINDOW, (self.step - record.burn_in) // 4))
            return
        ample = self.ess >= _AMPLE * ess and length >= (10 if self.costly else 15) * time
        self.converged = self.ess >= ess and (time <= _LONGEST_ROW_TIME or ample)
        if self.converged and time > _LONGEST_ROW_TIME:
            self.log.warning(
                "The rows are correlated: getdist may overstate their ESS by %.1f times.", time
            )
        if (
            self.guide
            and length - record.spaced_since >= _ROWS_TO_TELL
            and self.guide.lengthen(time)
        ):
            record.spaced_since = length
        if length - record.spaced_since >= 30:
            since = record.spaced_since
            recent = autocorrelation_time(series[since:, :, 1:]).max() if since else time
            if not 1.25 < recent < 1.6:
                record.spacing, record.spaced_since = respaced(record.spacing, recent), length
        least, most = (1.01, 1.02) if self.costly else (1.05, 2 if self.ess < ess / 3 else 1.4)
        record.next_check = math.ceil(length * np.clip(1.01 * ess / max(self.ess, 1), least, most))


def _by_quantity(steps: list[Array]) -> Array:
    """As (steps, walkers, quantities), with walkers side by side in memory for quick sums."""
    return np.array([step.T for step in steps]).transpose(0, 2, 1)
