"""The surrogate: a cheap approximation of the posterior P, with a local one for each mode.

A local surrogate approximates ln of the likelihood times the Gaussian priors. Priors of other
shapes are cheap, and are added exactly. Points are in the walkers' coordinates (the parameters,
with a logarithm where the prior is log-uniform), and have the shape (n_points, n_params).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..arrays import Array, Indices, Mask
from ..mcmc.coordinates import Coordinates
from ..model.prior import Prior
from ..parallel import ParallelMap, Reusable
from ..stats.gaussian import GaussianApproximation
from .metropolis import LogDensity
from .monomials import Monomials
from .polynomials import ResidualPolynomials
from .prefixes import add_prefix, select_by_prefix
from .process import GaussianProcess
from .region import Cuts, WorkingRegion
from .squares import SumOfSquares
from .training_set import TrainingSet


class SurrogateKind(Protocol):
    """A regression for one part of ln L near one mode. The parts of all `KINDS` add up to ln L."""

    @property
    def monomials(self) -> Monomials:
        """The basis of its polynomials."""

    @classmethod
    def fit(
        cls,
        training: TrainingSet,
        last_fit: Any,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> Self | None:
        """Fit the part, or return None if ln L has no such part.

        `last_fit` is the part of this kind from the round before, or None.
        """

    def __call__(self, points: Array) -> Array:
        """Return this part of ln L at the points."""

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the part, under names that never change."""

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the part from what `arrays` gave."""


# The keys are the names in a checkpoint. "squares" is for the likelihoods that give only a value,
# and "patch" is for those that show their residuals.
KINDS: dict[str, type[SurrogateKind]] = {"squares": SumOfSquares, "patch": ResidualPolynomials}


@dataclass(frozen=True, eq=False)
class LocalSurrogate:
    """The surrogate near one mode.

    Attributes
    ----------
    parts
        The polynomial regressions whose sum is ln L, by the names in `KINDS`.
    process
        A Gaussian process that corrects that sum, or replaces it if there are no parts.
    region
        The region in which no code fails, if any failure has been seen. Calling it gives ln of the
        probability that a point works, which is added to the log-density.
    """

    parts: Mapping[str, SurrogateKind]
    process: GaussianProcess | None = None
    region: WorkingRegion | None = None

    def __str__(self) -> str:
        """Return what the surrogate consists of, in words for the log."""
        names = []
        if self.is_interpolated:
            names.append("interpolated residuals")
        elif self.parts:
            names.append("polynomials")
        if self.process:
            names.append("a Gaussian process")
        return " and ".join(names)

    @property
    def is_interpolated(self) -> bool:
        """Whether a Gaussian process has taken the place of the residuals' polynomials."""
        residuals = self.parts.get("patch")
        return isinstance(residuals, ResidualPolynomials) and bool(residuals.polynomials.process)

    def __call__(self, points: Array, log_gaussian_priors: Array) -> Array:
        """Return ln of the likelihood times the Gaussian priors, given ln of those priors."""
        log_density = None
        if self.parts:
            log_density = sum((part(points) for part in self.parts.values()), log_gaussian_priors)
        if self.process:
            log_density = self.process(points, log_density)
        assert log_density is not None
        if self.region:
            log_density = log_density + self.region(points)
        return log_density

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores, with each component's arrays under "NAME.KEY"."""
        components: dict[str, Any] = {**self.parts, "process": self.process, "region": self.region}
        arrays: dict[str, Any] = {}
        for name, component in components.items():
            if component is not None:
                arrays |= add_prefix(component.arrays(), f"{name}.")
        return arrays

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild a local surrogate from what `arrays` gave."""
        classes: dict[str, Any] = {**KINDS, "process": GaussianProcess, "region": WorkingRegion}
        components = {}
        for name, component_class in classes.items():
            arrays = select_by_prefix(saved, f"{name}.")
            if arrays:
                components[name] = component_class.from_arrays(arrays, coordinates)
        process = components.pop("process", None)
        region = components.pop("region", None)
        return cls(components, process, region)


class LogDensityParts(NamedTuple):
    """The two parts whose sum is a surrogate's ln P, each (n_points,).

    Attributes
    ----------
    tempered
        The part that a temperature divides: ln of the likelihood times the Gaussian priors. It is
        −inf where the surrogate is zero.
    untempered
        The logarithm of the other priors. A temperature spares them, since their tails may be
        heavy. It is 0 where the surrogate is zero.
    """

    tempered: Array
    untempered: Array


@dataclass(frozen=True, eq=False)
class Surrogate(Reusable):
    """An approximation of ln P, up to a constant.

    Attributes
    ----------
    prior
        The prior of the coordinates.
    cuts
        The external priors that are zero somewhere, which are applied exactly.
    modes
        The Laplace approximation of each mode.
    local_surrogates
        For each mode, the surrogate that serves the points nearest to it.
    """

    prior: Prior
    cuts: Cuts
    modes: Sequence[GaussianApproximation]
    local_surrogates: Sequence[LocalSurrogate]

    def __str__(self) -> str:
        """Return the distinct descriptions of the local surrogates, for the log."""
        return "; ".join(dict.fromkeys(map(str, self.local_surrogates)))

    def __call__(
        self, points: Array, temperature: float = 1, mode_index: int | None = None
    ) -> Array:
        """Return the tempered ln P. Given a mode, it is −inf wherever another mode is nearer."""
        tempered, untempered = self.log_parts(points, mode_index)
        return tempered / temperature + untempered

    def allows(self, points: Array) -> Mask:
        """Return which points lie within the prior's bounds and pass its cuts."""
        is_allowed = self.prior.contains(points)
        if self.cuts.names:
            is_allowed[is_allowed] = self.cuts.allows(points[is_allowed])
        return is_allowed

    def log_parts(self, points: Array, mode_index: int | None = None) -> LogDensityParts:
        """Return the two parts of ln P. Given a mode, P is zero wherever another mode is nearer."""
        mode_indices = np.where(self.allows(points), nearest_mode(self.modes, points), -1)
        tempered = np.full(len(points), -np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            log_gaussian_priors, log_other_priors = self.prior.log_kernels(points)
            for index, local_surrogate in enumerate(self.local_surrogates):
                if mode_index is not None and index != mode_index:
                    continue
                is_near = mode_indices == index
                if is_near.any():
                    log_priors = log_gaussian_priors[is_near]
                    tempered[is_near] = local_surrogate(points[is_near], log_priors)
            is_finite = np.isfinite(tempered + log_other_priors)
        return LogDensityParts(
            np.where(is_finite, tempered, -np.inf), np.where(is_finite, log_other_priors, 0)
        )

    def log_density_near(self, mode_index: int, temperature: float) -> LogDensity:
        """Return the surrogate's tempered log-density near one mode, as a function of points."""
        return partial(self, temperature=temperature, mode_index=mode_index)


def nearest_mode(modes: Sequence[GaussianApproximation], points: Array) -> Indices:
    """Return, for each point, the index of the mode whose Gaussian gives it the least χ²."""
    if len(modes) == 1:
        return np.zeros(len(points), dtype=np.intp)
    return np.argmin([mode.chi2(points) for mode in modes], axis=0)
