"""Metropolis steps for many points at once, on a density that is cheap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..mcmc.convergence import depth
from ..mcmc.mixtures import TMixture, log_sum, single_component
from ..mcmc.moves import BEST_STEP

Density = Callable[[Array], Array]

_BATCH = 1000  # draws that are evaluated together: numpy's overhead is small beside their work
_STEP_SCATTER = 0.8  # in the logarithm of a short step, since a ridge may be far thinner
_LOST = 1e-6  # the chance of a point so low that it starts again beside the others


@dataclass(frozen=True)
class MetropolisKernel:
    """Independent steps to draws from a `mixture`, in the middle of `n_local` short ones.

    A short step has the shape of a component near the point, so it follows a ridge. Each step is
    reversible (Metropolis et al. 1953; Hastings 1970), and so is the whole sequence, which reads
    the same backwards.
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
        return walkers.points, walkers.log_densities

    def _at(self, points: Array) -> "_Walkers":
        return _Walkers(points, self.density(points), self.mixture.log_terms(points))

    def _step(self, walkers: "_Walkers", rng: np.random.Generator) -> None:
        (n, d), each = walkers.points.shape, np.arange(len(walkers.points))
        log_shares = walkers.log_shares
        near = np.sum(np.exp(log_shares[:-1]).cumsum(axis=0) < rng.random(n), axis=0)
        # Their mean square is that of the best step.
        scatter = np.exp(_STEP_SCATTER * (rng.standard_normal((n, 1)) - _STEP_SCATTER))
        sizes = BEST_STEP / np.sqrt(d) * scatter
        new = self._at(walkers.points + self.mixture.shaped(sizes * rng.normal(size=(n, d)), near))
        back, forth = new.log_shares[near, each], log_shares[near, each]
        with np.errstate(invalid="ignore"):
            take = (
                new.log_densities - walkers.log_densities + back - forth
                > -rng.standard_exponential(n)
            )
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
    log_densities: Array
    terms: Array

    @property
    def log_weights(self) -> Array:
        return self.log_densities - log_sum(self.terms)

    @property
    def log_shares(self) -> Array:
        """Of each component but the defensive one."""
        return self.terms[:-1] - log_sum(self.terms[:-1])

    def replace(self, which: Mask, others: "_Walkers", places: Indices) -> None:
        places = places[which]
        self.points[which], self.log_densities[which] = (
            others.points[places],
            others.log_densities[places],
        )
        self.terms[:, which] = others.terms[:, places]


def explore(
    density: Density, points: Array, rng: np.random.Generator, stages: int
) -> tuple[Array, Array]:
    """Turn any points into draws from a density, by kernels that adapt to them."""
    d = points.shape[1]
    for _ in range(stages):
        points, log_densities = MetropolisKernel(
            density, TMixture(regular_component(points)), 10 + d, 4 + d // 4
        )(points, rng)
        if not len(finite := log_densities[np.isfinite(log_densities)]):
            continue
        lost = ~(log_densities > np.quantile(finite, 0.9) - depth(d, _LOST))
        chosen = rng.choice(np.flatnonzero(~lost), np.count_nonzero(lost))
        points[lost], log_densities[lost] = points[chosen], log_densities[chosen]
    return points, log_densities


def regular_component(points: Array) -> Array:
    """Of one component, which is never singular."""
    moments = single_component(points)
    floor = 1e-9 * moments[0, 2:].diagonal() + (1e-13 * moments[0, 1]) ** 2 + 1e-300
    moments[0, 2:] += np.diag(floor)
    return moments
