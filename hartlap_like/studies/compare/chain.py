"""The moments and contour areas of a finished chain, and how far they can be trusted.

The chain is held by getdist, which drops the parameters that do not vary. Its root is the start of
the paths of its files. A *tempered* chain has sampled P^(1/T), for the posterior P and a
temperature T. To *cool* it is to reweight its rows to P. A `Finding` is a warning with a code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import getdist
import numpy as np

from ...arrays import Array
from ...cobaya.chains import UNKNOWN_BURN_IN, ChainFiles
from ...errors import InputError, one_of
from ...findings import Finding
from ...model.columns import MINUS_LOG_POSTERIOR, is_parameter
from ...stats.circular import unwrap_periodic
from ...stats.expectations import ONE_SIGMA
from ...stats.weights import pareto_k

# This effective sample size gives the areas to about 5%.
_MIN_ESS = 1000
# Importance weights whose tail has a larger Pareto shape have no finite variance.
_MAX_PARETO_K = 0.5
# Areas are counted in cells, with this many edges along each axis. That is finer than getdist's
# grid, so that the size of the cells adds little error.
_N_CELL_EDGES = 801


@dataclass(frozen=True, eq=False)
class Chain:
    """A finished chain.

    Attributes
    ----------
    root : str
        The start of the paths of its files.
    samples : getdist.MCSamples
        Its rows after burn-in, weighted to a temperature of 1.
    burn_in : float
        The fraction of each file that was dropped.
    temperature : float
        The temperature at which it was sampled.
    has_unknown_start : bool
        Whether its files do not tell if the burn-in has already been removed from them.
    set_up_findings : sequence of Finding
        The warnings that its run stored about the set-up of the analysis.
    """

    root: str
    samples: Any
    burn_in: float
    temperature: float = 1.0
    has_unknown_start: bool = False
    set_up_findings: Sequence[Finding] = ()

    @classmethod
    def from_root(cls, root: str, burn_in: float | None = None) -> "Chain":
        """Read a chain, and cool it if it is tempered. The default burn-in suits its sampler."""
        files = ChainFiles.read(root, burn_in)
        samples = files.getdist_samples(files.tables, files.burn_in)
        if not samples.getParamNames().getRunningNames():
            raise InputError(
                f"no parameter varies in the chain {root}. Use a sampler such as Emcee."
            )
        temperature = samples.properties.float("temperature", 1)
        if temperature != 1:
            # The new weights come from the column of −ln P, which must have enough digits.
            files.require_enough_digits(MINUS_LOG_POSTERIOR)
            samples.cool()
        return cls(
            root,
            samples,
            files.burn_in,
            temperature,
            files.is_burn_in_unknown,
            files.set_up_findings(),
        )

    @property
    def sampled_names(self) -> list[str]:
        """The names of the sampled parameters."""
        return self.samples.getParamNames().getRunningNames()

    @property
    def derived_names(self) -> list[str]:
        """The names of the derived parameters that vary, and are finite in every row."""
        names = filter(is_parameter, self.samples.getParamNames().getDerivedNames())
        return [name for name in names if name not in self.undefined_names]

    @property
    def undefined_names(self) -> list[str]:
        """The names of the derived parameters that are not finite in some row."""
        names = filter(is_parameter, self.samples.getParamNames().getDerivedNames())
        return [name for name in names if not np.isfinite(self.samples[name]).all()]

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """Return the mean and sd of a parameter, and refuse one that is constant or not finite."""
        names = self.samples.getParamNames().list()
        if name not in names:
            # getdist keeps the value of a constant parameter as its range.
            constant = self.samples.ranges.getLower(name)
            if constant is not None:
                state = "not finite" if np.isnan(constant) else f"{constant:g}"
                raise InputError(
                    f"{name} is {state} in all {self.samples.numrows} rows of the chain "
                    f"{self.root}. Leave it out of --params."
                )
        one_of(f"parameter of {self.root}:", name, names)
        n_not_finite = np.count_nonzero(~np.isfinite(self.samples[name]))
        if n_not_finite:
            raise InputError(
                f"{name} is not finite in {n_not_finite} of the {self.samples.numrows} rows of the "
                f"chain {self.root}. Leave it out of --params, or repair its definition."
            )
        values = self._unwrapped_values(name)
        return float(self.samples.mean(values)), float(self.samples.std(values))

    def effective_sample_size(self) -> float:
        """Return the least ESS of any sampled parameter, allowing for correlation and weights."""
        sizes = [
            self.samples.getEffectiveSamples(self._unwrapped_values(name))
            for name in self.sampled_names
        ]
        return float(min(sizes))

    def areas(self, first: str, second: str) -> tuple[float, float]:
        """Return the areas inside the 68.27% and 95% contours of two parameters."""
        density = self._sheared_density(first, second)
        x_edges = np.linspace(density.x[0], density.x[-1], _N_CELL_EDGES)
        y_edges = np.linspace(density.y[0], density.y[-1], _N_CELL_EDGES)
        x_centres = (x_edges[1:] + x_edges[:-1]) / 2
        y_centres = (y_edges[1:] + y_edges[:-1]) / 2
        cell_densities = density(x_centres, y_centres, grid=True)
        cell_area = (x_edges[1] - x_edges[0]) * (y_edges[1] - y_edges[0])
        threshold68, threshold95 = density.getContourLevels([ONE_SIGMA, 0.95])
        area68 = float(cell_area * np.sum(cell_densities > threshold68))
        area95 = float(cell_area * np.sum(cell_densities > threshold95))
        return area68, area95

    def findings(self, ess: float | None = None) -> Iterator[Finding]:
        """Yield a warning for each reason to doubt the chain's numbers, given any known `ess`."""
        ess = ess or self.effective_sample_size()
        weights = self.samples.weights
        # Whole weights only count repeated rows, and any others come from importance sampling.
        has_importance_weights = np.any(weights != np.round(weights))
        yield from length_findings(ess)
        if ess >= _MIN_ESS and has_importance_weights and pareto_k(weights) > _MAX_PARETO_K:
            yield Finding(
                "uncertain-weights",
                f"a few samples carry its tails, so its effective sample size, {ess:.0f}, is too "
                "small to trust and its contours are too tight.",
            )
        if self.has_unknown_start:
            yield UNKNOWN_BURN_IN
        if self.temperature != 1:
            text = f"it has temperature {self.temperature:g}, and was cooled by weights."
            yield Finding("tempered", text)

    def _sheared_density(self, first: str, second: str) -> Any:
        """Return getdist's density of two parameters, sheared so that they are uncorrelated.

        The shear replaces y by y − x cov(x, y)/var(x), which keeps areas. Without it, getdist's
        smoothing would inflate thin contours. A parameter that reaches the edge of its prior cannot
        be y, so if both do, there is no shear.
        """
        values = [self._unwrapped_values(name) for name in (first, second)]
        ranges = [self._unwrapped_range(name) for name in (first, second)]
        pair = self._samples_of_pair(values, ranges)
        unsheared = pair.get2DDensity("x", "y")  # This call also sets `has_limits`.
        for fixed, sheared in ((0, 1), (1, 0)):
            if not pair.paramNames.names[sheared].has_limits:
                covariance = pair.cov([fixed, sheared])
                x = values[fixed]
                y = values[sheared] - covariance[0, 1] / covariance[0, 0] * x
                sheared_pair = self._samples_of_pair([x, y], [ranges[fixed], (None, None)])
                return sheared_pair.get2DDensity("x", "y")
        return unsheared

    def _unwrapped_values(self, name: str) -> Array:
        """Return a parameter's column. A periodic one is kept within half a period of its mean."""
        samples = self.samples
        column = samples[name][:, None]
        return unwrap_periodic(column, [name], samples.ranges, samples.weights)[:, 0]

    def _unwrapped_range(self, name: str) -> tuple[float | None, float | None]:
        """Return a parameter's bounds. Those of a periodic one are centred on its values."""
        ranges = self.samples.ranges
        low = ranges.getLower(name)
        high = ranges.getUpper(name)
        if name not in ranges.periodic:
            return low, high
        values = self._unwrapped_values(name)
        middle = (values.min() + values.max()) / 2
        half_period = (high - low) / 2
        return middle - half_period, middle + half_period

    def _samples_of_pair(self, values: list[Array], ranges: list[tuple]) -> Any:
        """Return getdist samples of two columns, called "x" and "y", with the chain's weights."""
        return getdist.MCSamples(
            samples=np.column_stack(values),
            weights=self.samples.weights,
            names=["x", "y"],
            ranges=dict(zip("xy", ranges, strict=True)),
            sampler=self.samples.sampler,
        )


def length_findings(ess: float) -> list[Finding]:
    """Return a warning if a chain has too few effective samples, and otherwise an empty list."""
    if ess >= _MIN_ESS:
        return []
    text = f"its effective sample size, {ess:.0f}, is too small to trust (under {_MIN_ESS})."
    return [Finding("short-chain", text)]
