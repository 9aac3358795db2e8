"""The surrogate: a cheap approximation of the posterior, with a local one for each mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from ..arrays import Array, Indices
from ..mcmc.coordinates import Coordinates
from ..model.prior import Prior
from ..stats.gaussian import GaussianApproximation
from .metropolis import Density
from .polynomials import ResidualPolynomials
from .squares import SumOfSquares
from .training_set import Evaluations, Target, TrainingSet


class SurrogateKind(Protocol):
    """A regression for a part of ln L near one mode. The parts of all `KINDS` add up."""

    @classmethod
    def fit(cls, training: TrainingSet, last: Any, rng: np.random.Generator) -> Self | None:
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
class Surrogate:
    """ln of the posterior of the coordinates, up to a constant. It only ever proposes.

    Attributes:
        local: for each of the `modes`, the parts that serve the points nearest to it, by kind.
    """

    prior: Prior
    modes: Sequence[GaussianApproximation]
    local: Sequence[Mapping[str, SurrogateKind]]

    def __call__(self, points: Array, temperature: float = 1, mode: int | None = None) -> Array:
        """Tempered; and with a `mode`, zero where another is nearer."""
        tempered, fixed = self.log_parts(points, mode)
        return tempered / temperature + fixed

    def log_parts(self, points: Array, mode: int | None = None) -> tuple[Array, Array]:
        """What a temperature flattens, and the priors that it spares: their tails may be heavy."""
        cells = np.where(self.prior.contains(points), nearest(self.modes, points), -1)
        total = np.full(len(points), -np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            gaussian, others = self.prior.log_kernels(points)
            for number, parts in enumerate(self.local):
                if mode in (None, number) and (own := cells == number).any():
                    total[own] = gaussian[own] + sum(part(points[own]) for part in parts.values())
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


def fit_surrogate(
    target: Target,
    modes: Sequence[GaussianApproximation],
    known: Evaluations,
    last: Surrogate | None,
    rng: np.random.Generator,
) -> Surrogate:
    """To evaluations at which the posterior is not zero."""
    cells, local = nearest(modes, known.points), []
    for number, mode in enumerate(modes):
        training = TrainingSet.of(target, mode, known.where(cells == number), last)
        before = last.local[number] if last else {}
        parts = {name: kind.fit(training, before.get(name), rng) for name, kind in KINDS.items()}
        local.append({name: part for name, part in parts.items() if part is not None})
    return Surrogate(target.prior, modes, local)
