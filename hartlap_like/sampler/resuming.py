"""Check that a resume has the posterior, and the derived parameters, of the run so far.

Its rows are evaluated again where a change would show first, and so are points at which the
posterior was zero.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, naming, told_apart
from ..mcmc.files import replacing
from ..model.columns import FIRST_PARAMETER, MINUS_LOG_POSTERIOR
from ..stats.directions import column_lengths
from .cache import EvaluationCache

_SAME_POSTERIOR = 0.01  # in ln P: above a theory code's noise, and far below what moves a contour
_SAME_DERIVED = 0.01  # of a derived parameter's spread, for the same reasons
_ROWS_FOR_CUTS = 2000  # at which the external priors are tried, which takes no call
_ZEROS_IF_SLOW = 8  # that are tried again, where calls are expensive
_CACHED_RESULTS = 4  # more than a Cobaya component keeps by default
_CURE = "or start again under another `output` or with `force`."

_FORMAT_VERSION = 1
_COMMENT = "Points at which the posterior was zero, which a resume tries again. Format "


@dataclass(frozen=True, eq=False)
class EarlierRows:
    """Those of the run so far. The first `n_exact` are exact, and the others have `digits`."""

    cache: EvaluationCache
    rows: Array
    n_exact: int
    digits: int = 17

    def require_same(self, *, slow: bool) -> None:
        """Where calls are expensive this makes one, and leaves the rest to `require_uncut`."""
        prior, points = self.cache.posterior.prior, self._points
        tried = range(0, len(points) * bool(prior.external), 1 + len(points) // _ROWS_FOR_CUTS)
        cut = [*islice((row for row in (*self._ends, *tried) if not prior.allows(points[row])), 1)]
        self._compare(cut or ([0] if slow else [*range(self.n_exact), *self._ends]), derived=True)

    def require_uncut(self, zero: Array) -> None:
        """Once the posterior has been zero at a point. Until then, a new cut has had no effect."""
        mean, sd = self._points.mean(axis=0), column_lengths(self._points - self._points[0])
        offsets = (self._points - mean) / sd
        towards = np.linalg.lstsq(offsets.T @ offsets, (zero - mean) / sd)[0]
        self._compare([*self._ends, int(np.argmax(offsets @ towards))], derived=False)

    @cached_property
    def _points(self) -> Array:
        """None lies outside the prior by its rounding alone."""
        prior, points = self.cache.posterior.prior, self.cache.posterior.columns.points(self.rows)
        rounding = 10.0 ** (1 - self.digits) * np.abs(points)
        inside = points.clip(prior.low, prior.high)
        return np.where(np.abs(inside - points) <= rounding, inside, points)

    @property
    def _ends(self) -> list[int]:
        """The rows at both ends of each parameter's range, which a new cut removes first."""
        return [*self._points.argmin(axis=0), *self._points.argmax(axis=0)]

    def _compare(self, places: Sequence[int], *, derived: bool) -> None:
        chosen, columns = np.unique(places), self.cache.posterior.columns
        then, now = self.rows[chosen], self.cache.rows(points := self._points[chosen])
        shares = np.where(chosen < self.n_exact, 1e-13, 10.0 ** (1 - self.digits))

        def changed(column: int, tolerance: float) -> Indices:
            old, new = then[:, column], now[:, column]
            allowed = tolerance + shares * np.nan_to_num(np.abs(old), posinf=0)
            return np.flatnonzero(~np.isclose(new, old, 0, allowed, equal_nan=True))

        def refusal(what: str, column: int, row: int, cure: str) -> InputError:
            old, new = told_apart(then[row, column], now[row, column])
            point = naming(self.cache.posterior.prior.named(points[row]))
            return InputError(
                f"{what} has changed since the checkpoint: at {point}, {columns.names[column]} was "
                f"{old} and is {new}. Restore {cure}, {_CURE}"
            )

        for row in changed(MINUS_LOG_POSTERIOR, _SAME_POSTERIOR):
            raise refusal("the posterior", MINUS_LOG_POSTERIOR, row, "the data, model and priors")
        first = FIRST_PARAMETER + len(columns.sampled)
        for column in range(first, first + derived * len(columns.derived)):
            tolerance = _tolerance_of_derived(self.rows[:, column])
            if len(rows := changed(column, tolerance)) and self._repeats(
                points, column, now, tolerance
            ):
                raise refusal("a derived parameter", column, rows[0], "its definition")

    def _repeats(self, points: Array, column: int, now: Array, tolerance: float) -> bool:
        """Whether a derived parameter is not random. Other points first clear Cobaya's caches."""
        self.cache.rows(self._points[-_CACHED_RESULTS:])
        again = self.cache.rows(points)[:, column]
        return np.allclose(again, now[:, column], 0, tolerance, equal_nan=True)


def _tolerance_of_derived(values: Array) -> float:
    """From its median absolute deviation, or for a constant from single precision."""
    if not len(values := values[np.isfinite(values)]):
        return 0.0
    middle = np.median(values)
    return float(_SAME_DERIVED * np.median(np.abs(values - middle)) + 1e-6 * abs(middle))


def first_allowed(cache: EvaluationCache, zeros: Array, *, slow: bool) -> Array | None:
    """The row of one of these points at which the posterior is no longer zero, if there is one."""
    if not len(zeros):
        return None
    count = min(len(zeros), _ZEROS_IF_SLOW) if slow else len(zeros)
    rows = cache.rows(zeros[np.linspace(0, len(zeros) - 1, count).astype(int)])
    return next(iter(rows[rows[:, MINUS_LOG_POSTERIOR] < np.inf]), None)


class ForbiddenPoints:
    """The file ROOT.forbidden, where `root` is such as "chains/line."."""

    def __init__(self, root: str) -> None:
        self._path = Path(f"{root}forbidden")

    def save(self, zeros: Array) -> None:
        """One point per line."""
        if len(zeros):
            with replacing(self._path) as file:
                np.savetxt(file, zeros, header=f"{_COMMENT}{_FORMAT_VERSION}")

    def require_still_zero(self, cache: EvaluationCache, *, slow: bool) -> None:
        """Refuse a cut that has been lifted, or a theory that has been repaired."""
        if (row := first_allowed(cache, zeros := self._load(), slow=slow)) is not None:
            point = cache.posterior.prior.named(cache.posterior.columns.points(row))
            raise InputError(
                f"the posterior has changed since the checkpoint: at {naming(point)}, minuslogpost "
                f"was inf and is {row[MINUS_LOG_POSTERIOR]:.6g}, so the chain lacks that region. "
                f"Restore the cut or the failure, {_CURE} If the code failed there only by chance, "
                f"delete {self._path} and resume."
            )
        cache.note_zeros(zeros)

    def _load(self) -> Array:
        if not self._path.exists():
            return np.empty(0)
        first, *lines = self._path.read_text(encoding="utf-8").splitlines() or [""]
        if first == f"# {_COMMENT}{_FORMAT_VERSION}":
            with suppress(ValueError):
                return np.loadtxt(lines, ndmin=2)
        raise InputError(f"{self._path} is damaged, or from a newer hartlap_like. Restore it.")
