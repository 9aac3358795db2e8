"""A chain together with the analysis that it has sampled.

The chain is a `getdist.MCSamples`. A *point* holds the sampled parameters. An *amplitude*
multiplies a template and is marginalised, so the chain has no column for it. A model is *slow* if
it should not be called for many rows of the chain.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError, listing
from ...model.columns import MINUS_LOG_POSTERIOR, getdist_name
from ...model.cost import Cost
from ...model.posterior import Posterior
from ...model.rows import evaluate
from ..check.run_fit import RunFit

# A model that takes more seconds than this for a call is slow, whatever it declares.
_SLOW_SECONDS = 0.02
# The posterior is compared with the chain at so many rows, of a quick model and of a slow one.
_N_ROWS_COMPARED = 20
_N_SLOW_ROWS_COMPARED = 4
# There ln P may differ by so much: for the rounding of the files, for the numerical noise of a
# theory code, and for the error of a surrogate from which the rows were drawn.
_ROUNDING_TOLERANCE = 0.02
_NOISE_TOLERANCE = 0.2
_SURROGATE_TOLERANCE = 1.0
_DERIVED_TOLERANCE = 0.05  # A derived parameter may differ by this fraction of its sd.
# A file may round a bound, or a value on it, by this fraction.
_BOUND_ROUNDING = 1e-5


@dataclass(eq=False)
class SampledAnalysis:
    """A posterior, and a chain that is said to be of it.

    Attributes
    ----------
    has_surrogate
        Whether the run learnt a surrogate, which shows that its model is slow.
    is_exact
        Whether the rows are evaluations of the posterior itself, and not of that surrogate.
    max_calls
        The budget of the best fit, or None for the fitter's default.
    """

    posterior: Posterior
    samples: Any
    has_surrogate: bool = False
    is_exact: bool = True
    max_calls: int | None = None
    _seconds_per_call: float = field(default=0.0, init=False)

    @cached_property
    def points(self) -> Array:
        """The sampled parameters of each row, (n_rows, n_params)."""
        columns = [self.samples[getdist_name(name)] for name in self.posterior.prior.names]
        return np.column_stack(columns)

    @cached_property
    def is_slow(self) -> bool:
        """Whether the model is slow: by its kind, by what the run did, or by the time of a call."""
        _ = self._present_best_row  # This times a call.
        return self._is_known_as_slow or self._seconds_per_call > _SLOW_SECONDS

    @cached_property
    def run_fit(self) -> RunFit:
        """The best fit of the whole analysis, which starts from the chain's best row."""
        fitted_prior = self.posterior.forward.prior
        best = self.posterior.prior.values_by_name(self.points[self._best_row])
        usual = fitted_prior.values_by_name(fitted_prior.start)
        start = {name: best.get(name, value) for name, value in usual.items()}
        return RunFit.from_posterior(self.posterior, self.max_calls, start)

    def draw_rows(self, n_rows: int) -> Indices:
        """Return rows that are spread evenly through the chain's weight, and so weigh the same."""
        cumulative = np.cumsum(self.samples.weights)
        # Walkers take turns in a chain's file, so a fixed stride could meet only a few of them.
        jitter = np.random.default_rng(0).random(n_rows)
        return np.searchsorted(cumulative, (np.arange(n_rows) + jitter) / n_rows * cumulative[-1])

    def require_same_posterior(self) -> None:
        """Refuse a chain that is of another posterior, as after a change of the files."""
        difference = next(self._differences(), None)
        if difference:
            raise InputError(f"the chain is not of this analysis: {difference}.")

    def _differences(self) -> Iterator[str]:
        """Yield a clause for each sign of another posterior. Only the first may be asked for."""
        prior = self.posterior.prior
        names = [getdist_name(name) for name in prior.names]
        in_chain = self.samples.getParamNames().getRunningNames()
        if set(names) != set(in_chain):
            yield f"it samples {listing(in_chain)}, and the analysis has {listing(names) or 'none'}"
        for index in np.flatnonzero(~prior.is_shaped):  # Any other prior shows in ln P.
            name = names[index]
            stored = [self.samples.ranges.getLower(name), self.samples.ranges.getUpper(name)]
            for old, new in zip(stored, (prior.low[index], prior.high[index]), strict=True):
                if old is not None and not np.isclose(old, new, rtol=_BOUND_ROUNDING, atol=0):
                    yield f"a bound of {name} was {old:g}, and is now {new:g}"
        inside = self.points.clip(prior.low, prior.high)
        if not np.allclose(self.points, inside, rtol=_BOUND_ROUNDING, atol=0):
            yield "some of its rows now lie outside the priors"

        yield from self._changed_functions()

        tolerance = _NOISE_TOLERANCE if self.is_slow else _ROUNDING_TOLERANCE
        if not self.is_exact:
            tolerance = _SURROGATE_TOLERANCE
        if self.is_slow and abs(self._offset_at_best_row) < tolerance:
            return
        # A constant in ln P changes no posterior, so only differences between rows count.
        rows = self.draw_rows(_N_SLOW_ROWS_COMPARED if self.is_slow else _N_ROWS_COMPARED)
        offsets = np.append(self._offsets(rows), self._offset_at_best_row)
        if not np.isfinite(offsets).all():
            yield "the posterior is now zero at some of its rows"
        if np.ptp(offsets) > tolerance:
            yield f"between its rows, ln P now differs by {np.ptp(offsets):.2g} from what it stored"

    def _changed_functions(self) -> Iterator[str]:
        """Yield a clause for each derived function that no longer gives the best row's value."""
        posterior = self.posterior
        present = dict(zip(posterior.columns.names, self._present_best_row, strict=True))
        if present["minuslogpost"] == np.inf:
            return
        fraction = _DERIVED_TOLERANCE if self.is_exact else _SURROGATE_TOLERANCE
        for name in posterior.framework.derived:
            is_stored = self.samples.getParamNames().hasParam(getdist_name(name))
            if not (is_stored and name in posterior.framework.recipes.functions):
                continue
            column = self.samples[getdist_name(name)]
            stored = column[self._best_row]
            allowed = fraction * np.nanstd(column) + _BOUND_ROUNDING * abs(stored)
            if abs(present[name] - stored) > allowed:
                yield f"in its best row, {name} was {stored:g}, and is now {present[name]:g}"

    @property
    def _is_known_as_slow(self) -> bool:
        """Whether the model is a theory code, declares itself slow, or has needed a surrogate."""
        posterior = self.posterior
        is_theory = posterior.forward.cost is Cost.THEORY
        return self.has_surrogate or posterior.framework.declares_slow or is_theory

    @property
    def _best_row(self) -> int:
        """The row with the highest posterior."""
        return int(np.argmin(self.samples.loglikes))

    @cached_property
    def _present_best_row(self) -> Array:
        """The chain's columns as they are now at the point of the best row."""
        for experiment in self.posterior.experiments.values():
            _ = experiment.density  # Its set-up is no part of the time of a call.
        start = time.perf_counter()
        (row,) = self._present_rows(np.array([self._best_row]))
        self._seconds_per_call = time.perf_counter() - start
        return row

    @property
    def _offset_at_best_row(self) -> float:
        """The present −ln P at the best row, less the stored one."""
        stored = self.samples.loglikes[self._best_row]
        return float(self._present_best_row[MINUS_LOG_POSTERIOR] - stored)

    def _offsets(self, rows: Indices) -> Array:
        """Return the present −ln P at some rows, less the stored one."""
        return self._present_rows(rows)[:, MINUS_LOG_POSTERIOR] - self.samples.loglikes[rows]

    def _present_rows(self, rows: Indices) -> Array:
        """Return the chain's columns as they are now at the points of some rows."""
        prior = self.posterior.prior
        return evaluate(self.posterior, self.points[rows].clip(prior.low, prior.high)).rows
