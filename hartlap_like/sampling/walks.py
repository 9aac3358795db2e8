"""Metropolis steps for many points at once, on a density that is cheap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Indices, Mask
from .mixtures import TMixture, log_sum, single_component

Density = Callable[[Array], Array]

_BATCH = 1000  # points, whose arrays still fit the processor's cache


@dataclass(frozen=True)
class Walk:
    """Independent steps to draws from a `mixture`, in the middle of `n_local` short ones.

    A short step has the shape of a component near the point, so it follows a ridge. Each step is
    reversible, and so is the walk, which reads the same backwards.
    """

    density: Density
    mixture: TMixture
    n_local: int
    n_independent: int = 0

    def __call__(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Where the points get to, and ln of the density there."""
        walkers = self._at(points.copy())
        for _ in range(self.n_local // 2):
            self._step(walkers, rng)
        batch = max(_BATCH // max(len(points), 1), 1)
        for done in range(0, self.n_independent, batch):
            self._jump(walkers, min(batch, self.n_independent - done), rng)
        for _ in range(self.n_local // 2):
            self._step(walkers, rng)
        return walkers.points, walkers.heights

    def _at(self, points: Array) -> "_Walkers":
        return _Walkers(points, self.density(points), self.mixture.log_terms(points))

    def _step(self, walkers: "_Walkers", rng: np.random.Generator) -> None:
        (n, d), each = walkers.points.shape, np.arange(len(walkers.points))
        chances = special.softmax(walkers.terms[:-1], axis=0)
        near = np.sum(chances[:-1].cumsum(axis=0) < rng.random(n), axis=0)
        sizes = 2.38 / np.sqrt(d) * np.exp(0.8 * rng.standard_normal((n, 1)) - 0.6)
        new = self._at(walkers.points + self.mixture.shaped(sizes * rng.normal(size=(n, d)), near))
        back, forth = new.terms[near, each] - log_sum(new.terms[:-1]), np.log(chances[near, each])
        with np.errstate(invalid="ignore"):
            take = new.heights - walkers.heights + back - forth > -rng.standard_exponential(n)
        walkers.replace(take, new, each)

    def _jump(self, walkers: "_Walkers", count: int, rng: np.random.Generator) -> None:
        """So many steps, whose draws are all evaluated at once."""
        n = len(walkers.points)
        new = self._at(self.mixture.draw(count * n, rng))
        offered, held = new.log_weights.reshape(count, n), walkers.log_weights
        accepted = np.empty((count, n), dtype=bool)
        for step, bar in enumerate(offered + rng.standard_exponential((count, n))):
            accepted[step] = bar > held
            held = np.where(accepted[step], offered[step], held)
        last = count - 1 - accepted[::-1].argmax(axis=0)
        walkers.replace(np.logical_or.reduce(accepted), new, last * n + np.arange(n))


class _Walkers(NamedTuple):
    """Points, with ln of the density and the mixture's `log_terms` there."""

    points: Array
    heights: Array
    terms: Array

    @property
    def log_weights(self) -> Array:
        return self.heights - log_sum(self.terms)

    def replace(self, which: Mask, others: "_Walkers", places: Indices) -> None:
        places = places[which]
        self.points[which], self.heights[which] = others.points[places], others.heights[places]
        self.terms[:, which] = others.terms[:, places]


def explore(
    density: Density, points: Array, rng: np.random.Generator, stages: int = 6
) -> tuple[Array, Array]:
    """Turn any points into draws from a density, by walks that adapt to them."""
    d = points.shape[1]
    for _ in range(stages):
        points, heights = Walk(density, TMixture(moments_of(points)), 10 + d, 4 + d // 4)(
            points, rng
        )
        if not len(finite := heights[np.isfinite(heights)]):
            continue
        # Those that lie below all chance start again beside the others.
        lost = ~(heights > np.quantile(finite, 0.9) - d / 2 - 3 * np.sqrt(d) - 8)
        chosen = rng.choice(np.flatnonzero(~lost), np.count_nonzero(lost))
        points[lost], heights[lost] = points[chosen], heights[chosen]
    return points, heights


def moments_of(points: Array) -> Array:
    """Of one component, which is never singular."""
    moments = single_component(points)
    floor = 1e-9 * moments[0, 2:].diagonal() + (1e-13 * moments[0, 1]) ** 2 + 1e-300
    moments[0, 2:] += np.diag(floor)
    return moments
