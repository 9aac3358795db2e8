"""The surrogate: a cheap approximation of the posterior, with a local one for each mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from ..arrays import Array, Indices, Mask
from ..mcmc.coordinates import Coordinates
from ..model.prior import Prior
from ..parallel import Map, Reusable
from ..stats.gaussian import GaussianApproximation
from .metropolis import Density
from .monomials import Monomials
from .polynomials import ResidualPolynomials
from .process import GaussianProcess
from .region import Cuts, WorkingRegion
from .squares import SumOfSquares
from .training_set import TrainingSet


class SurrogateKind(Protocol):
    """A regression for a part of ln L near one mode. The parts of all `KINDS` add up."""

    @property
    def monomials(self) -> Monomials:
        """Those of its polynomials."""

    @classmethod
    def fit(
        cls, training: TrainingSet, last: Any, rng: np.random.Generator, spread: Map
    ) -> Self | None:
        """Given the `last` one of its kind, or None. Gives None if there is no such part."""

    def __call__(self, points: Array) -> Array:
        """Its part of ln L at rows of coordinates."""

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint stores of it, under names that never change."""

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """The inverse of `arrays`."""


# Under the names that a checkpoint gives them.
KINDS: dict[str, type[SurrogateKind]] = {"squares": SumOfSquares, "patch": ResidualPolynomials}


@dataclass(frozen=True, eq=False)
class LocalSurrogate:
    """That of one mode: the sum of its `parts`, as a `process` corrects it, within a `region`."""

    parts: Mapping[str, SurrogateKind]
    process: GaussianProcess | None = None
    region: WorkingRegion | None = None

    def __str__(self) -> str:
        names = ["polynomials"] * bool(self.parts) + ["a Gaussian process"] * bool(self.process)
        return " and ".join(names)

    def __call__(self, points: Array, gaussian_priors: Array) -> Array:
        """ln of the likelihood times the Gaussian priors, which are given."""
        total = self.polynomials(points, gaussian_priors)
        total = self.process(points, total) if self.process else total
        assert total is not None
        return total + self.region(points) if self.region else total

    def polynomials(self, points: Array, gaussian_priors: Array) -> Array | None:
        """The same, from the `parts` alone."""
        each = (part(points) for part in self.parts.values())
        return sum(each, gaussian_priors) if self.parts else None

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint stores of it."""
        named: dict[str, Any] = {**self.parts, "process": self.process, "region": self.region}
        each = ((name, part.arrays()) for name, part in named.items() if part)
        return {f"{name}.{key}": value for name, arrays in each for key, value in arrays.items()}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """The inverse of `arrays`."""
        kinds: dict[str, Any] = {**KINDS, "process": GaussianProcess, "region": WorkingRegion}
        stored = ((name, arrays_under(saved, f"{name}.")) for name in kinds)
        found = {name: kinds[name].from_arrays(own, coordinates) for name, own in stored if own}
        process, region = found.pop("process", None), found.pop("region", None)
        return cls(found, process, region)


@dataclass(frozen=True, eq=False)
class Surrogate(Reusable):
    """ln of the posterior of the coordinates, up to a constant. It only ever proposes.

    Attributes:
        local: for each of the `modes`, the one that serves the points nearest to it.
    """

    prior: Prior
    cuts: Cuts
    modes: Sequence[GaussianApproximation]
    local: Sequence[LocalSurrogate]

    def __str__(self) -> str:
        return "; ".join(dict.fromkeys(map(str, self.local)))

    def __call__(self, points: Array, temperature: float = 1, mode: int | None = None) -> Array:
        """Tempered; and with a `mode`, zero where another is nearer."""
        tempered, fixed = self.log_parts(points, mode)
        return tempered / temperature + fixed

    def allows(self, points: Array) -> Mask:
        """Which rows lie within the prior's bounds and its cuts."""
        allowed = self.prior.contains(points)
        if self.cuts.names:
            allowed[allowed] = self.cuts(points[allowed])
        return allowed

    def log_parts(self, points: Array, mode: int | None = None) -> tuple[Array, Array]:
        """What a temperature flattens, and the priors that it spares: their tails may be heavy."""
        cells = np.where(self.allows(points), nearest(self.modes, points), -1)
        total = np.full(len(points), -np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            gaussian, others = self.prior.log_kernels(points)
            for number, local in enumerate(self.local):
                if mode in (None, number) and (own := cells == number).any():
                    total[own] = local(points[own], gaussian[own])
            finite = np.isfinite(total + others)
        return np.where(finite, total, -np.inf), np.where(finite, others, 0)

    def near_mode(self, mode: int, temperature: float) -> Density:
        """That density."""
        return partial(self, temperature=temperature, mode=mode)


def nearest(modes: Sequence[GaussianApproximation], points: Array) -> Indices:
    """The number of each point's mode."""
    if len(modes) == 1:
        return np.zeros(len(points), dtype=np.intp)
    return np.argmin([mode.chi2(points) for mode in modes], axis=0)


def arrays_under(saved: Mapping[str, Any], start: str) -> dict[str, Any]:
    """The stored arrays whose names start so, without that start."""
    return {name.removeprefix(start): v for name, v in saved.items() if name.startswith(start)}
