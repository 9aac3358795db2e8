"""A chain's moments and areas, and how far to trust them."""

from dataclasses import dataclass
from typing import Any

import getdist
import numpy as np

from ...cobaya.chains import ChainFiles
from ...errors import InputError, one_of
from ...stats.forecast import ONE_SIGMA

_FEWEST_EFFECTIVE = 1000  # gives areas to about 5%
_HEAVIEST_TAIL = 0.5  # beyond it, importance weights have no finite variance


@dataclass(frozen=True, eq=False)
class Chain:
    """A chain's samples, after dropping the fraction `burn_in` of each file."""

    root: str
    samples: Any
    burn_in: float
    temperature: float = 1.0

    @classmethod
    def load(cls, root: str, burn_in: float | None = None) -> "Chain":
        """A tempered chain is cooled."""
        files = ChainFiles.read(root, burn_in)
        samples = files.samples(files.tables, files.burn_in)
        if not samples.getParamNames().getRunningNames():
            raise InputError(
                f"no parameter varies in the chain {root}. Use a sampler such as Emcee."
            )
        if (temperature := samples.properties.float("temperature", 1)) != 1:
            samples.cool()
        return cls(root, samples, files.burn_in, temperature)

    @property
    def sampled(self) -> list[str]:
        """The names of the sampled parameters."""
        return self.samples.getParamNames().getRunningNames()

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """Of one parameter, sampled or derived."""
        names = self.samples.getParamNames().list()
        if name not in names and (value := self.samples.ranges.getLower(name)) is not None:
            state = "not finite" if np.isnan(value) else f"{value:g}"
            raise InputError(
                f"{name} is {state} in all {self.samples.numrows} rows of the chain {self.root}. "
                "Leave it out of --params."
            )
        one_of(f"parameter of {self.root}:", name, names)
        if bad := np.count_nonzero(~np.isfinite(self.samples[name])):
            raise InputError(
                f"{name} is not finite in {bad} of the {self.samples.numrows} rows of the chain "
                f"{self.root}. Leave it out of --params, or repair its definition."
            )
        return float(self.samples.mean(name)), float(self.samples.std(name))

    def effective_samples(self) -> float:
        """The fewest of any sampled parameter, allowing for correlation and for weights."""
        return float(min(self.samples.getEffectiveSamples(name) for name in self.sampled))

    def areas(self, first: str, second: str) -> tuple[float, float]:
        """The areas inside the 68.27% and 95% contours of two parameters."""
        density = self._density(first, second)
        x, y = (np.linspace(axis[0], axis[-1], 801) for axis in (density.x, density.y))
        fine = density((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, grid=True)
        cell = (x[1] - x[0]) * (y[1] - y[0])
        inner, outer = density.getContourLevels([ONE_SIGMA, 0.95])
        return float(cell * np.sum(fine > inner)), float(cell * np.sum(fine > outer))

    def doubt(self) -> str | None:
        """Why the chain's numbers should not be trusted, if there is a reason."""
        ess = self.effective_samples()
        if ess < _FEWEST_EFFECTIVE:
            return (
                f"its effective sample size, {ess:.0f}, is too small to trust (under "
                f"{_FEWEST_EFFECTIVE}). Run it longer, or sample it directly if it was reweighted."
            )
        weights = np.sort(self.samples.weights)
        tail = weights[-int(3 * np.sqrt(len(weights))) :]
        reweighted = np.any(weights != np.round(weights))
        if reweighted and np.mean(np.log(tail / tail[0])) > _HEAVIEST_TAIL:  # Hill's estimator
            return (
                f"a few samples carry its tails, so its effective sample size, {ess:.0f}, is too "
                "small to trust and its contours are too tight. Sample this posterior directly."
            )
        return None

    def _density(self, first: str, second: str) -> Any:
        """getdist's density of the pair, sheared to be uncorrelated where no prior edge forbids.

        A shear keeps areas, and getdist's smoothing would inflate those of thin contours.
        """
        density = self.samples.get2DDensity(first, second)
        for fixed, sheared in ((first, second), (second, first)):
            if not self.samples.paramNames.parWithName(sheared).has_limits:
                covariance = self.samples.cov([fixed, sheared])
                x = self.samples[fixed]
                y = self.samples[sheared] - covariance[0, 1] / covariance[0, 0] * x
                ranges = self.samples.ranges
                return getdist.MCSamples(
                    samples=np.column_stack([x, y]),
                    weights=self.samples.weights,
                    names=["x", "y"],
                    ranges={"x": (ranges.getLower(fixed), ranges.getUpper(fixed))},
                    sampler=self.samples.sampler,
                ).get2DDensity("x", "y")
        return density
