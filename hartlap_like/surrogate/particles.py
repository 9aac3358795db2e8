"""Sample a cheap density to its ends, however thin and curved it is.

The method is adaptive importance sampling with a mixture, or population Monte Carlo (Cappé et al.
2008), with Metropolis steps where too few draws carry the weight.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array
from ..mcmc.clustering import fit_closely
from ..mcmc.mixtures import TMixture
from ..parallel import Map
from ..stats.weights import WeightSums
from .metropolis import Density, MetropolisKernel, explore, regular_component
from .parts import in_parts
from .straightening import Straightening

_DRAWS = 5000  # a round: enough to resolve the `_TAIL`
_KEPT = _DRAWS // 2
_TAIL = 0.005  # the quantiles that mark how far a sample reaches
_CLEAR_GROWTH = 0.04  # of its range, which is above the noise of those quantiles
_MOST_COMPONENTS = 48  # beyond these, the mixture costs more to evaluate than the surrogate
_SPREADING_COMPONENTS = 3  # on a straightened ridge: few and long ones reach further along it
_EFFECTIVE_DRAWS = 15  # for each dimension, below which the weights cannot fit a mixture
_EVEN_WEIGHTS = 2  # in ln of the largest over the mean: the mixture then covers the density
_SCOUTING_STEPS = 12  # short ones, by which particles in the tails go further


@dataclass(frozen=True, eq=False)
class Support:
    """How far any of several samples has reached."""

    low: Array | float = np.inf
    high: Array | float = -np.inf

    def extended(self, points: Array, tail: float = _TAIL) -> tuple["Support", bool]:
        """With a sample but for its tails, and whether that goes clearly further."""
        low, high = np.quantile(points, [tail, 1 - tail], axis=0)
        gains = np.maximum(self.low - low, high - self.high)
        wider = Support(np.minimum(self.low, low), np.maximum(self.high, high))
        return wider, bool(np.any(gains > _CLEAR_GROWTH * (high - low)))


def population(d: int) -> int:
    """How many particles Metropolis steps move: enough to estimate a covariance from."""
    return max(300, 16 * d)


@dataclass(frozen=True, eq=False)
class Particles:
    """Draws in random order, the `moments` of a mixture like them, and ln of the integral.

    The mixture is of the variables that the `straightening` gives.
    """

    points: Array
    moments: Array
    log_norm: float
    straightening: Straightening = field(default_factory=Straightening.none)

    @classmethod
    def of(
        cls,
        density: Density,
        start: Array,
        rng: np.random.Generator,
        count: int = 1,
        spread: Map = map,
        straightening: Straightening | None = None,
    ) -> "Particles":
        """From any points near the density, with at first `count` components.

        Metropolis steps find its bulk. Then a mixture is fitted to its own weighted draws for as
        long as they spread, which reaches the ends of a ridge far sooner. Unless a `straightening`
        is given, one is fitted to them too.
        """
        d, ridge = start.shape[1], straightening or Straightening.of(start, spread)
        size, enough = population(d), _EFFECTIVE_DRAWS * d
        flat, start = ridge.density(density), ridge.straight(start)
        points, log_densities = explore(flat, start[:size], rng, 2)
        known = np.vstack([points, start[size:][flat(start[size:]) > log_densities.min()]])
        support, calm, grew = Support(), 0, False
        for _ in range(min(max(100 // d, 3), 25)):  # a round's cost grows with d
            if grew and not straightening:
                points, known = ridge.curved(points), ridge.curved(known)
                ridge = Straightening.of(known, spread)
                count = min(count, _SPREADING_COMPONENTS) if ridge.bends.size else count
                flat, points, known = ridge.density(density), *map(ridge.straight, (points, known))
            count = max(min(count, len(known) // (2 * d * d + 20), _MOST_COMPONENTS), 1)
            moments = fit_closely(known, count) if count > 1 else regular_component(known)
            mixture = TMixture(moments)
            draws = partial(_weighted_draws, flat, mixture)
            drawn, log_weights = in_parts(spread, draws, rng, np.arange(_DRAWS, dtype=float))
            sums = WeightSums().plus(log_weights)
            log_norm, ess = sums.log_sum - np.log(_DRAWS), sums.effective_sample_size
            if ess < enough:  # a few draws on new ground outweigh the rest: truncate (Ionides 2008)
                log_weights = np.minimum(log_weights, np.sort(log_weights)[-int(_TAIL * _DRAWS)])
            scouts = None
            if ess < enough and WeightSums().plus(log_weights).effective_sample_size < enough:
                stages = [points := explore(flat, points[:size], rng, 1)[0] for _ in range(3)]
                known = np.vstack([*stages, known[:_KEPT]])
            else:
                weights = special.softmax(log_weights)
                points = drawn[rng.choice(_DRAWS, _KEPT, p=weights)]
                scouts = np.vstack([_neglected(drawn, weights, rng), _outermost(known, rng)])
            support, grew = support.extended(ridge.curved(points))
            calm = 0 if grew or ess < enough else calm + 1
            if calm > 1 or (ess >= enough and log_weights.max() < log_norm + _EVEN_WEIGHTS):
                break
            if scouts is not None:
                kernel = MetropolisKernel(flat, mixture, _SCOUTING_STEPS)
                known = np.vstack([points, in_parts(spread, kernel, rng, scouts)[0]])
            count *= 3 if ess < _KEPT else 1
        points = ridge.curved(rng.permutation(points))
        return cls(points, moments, float(max(log_norm, -1e300)), ridge)


def _weighted_draws(
    density: Density, mixture: TMixture, places: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One draw for each place, and ln of their weights."""
    drawn = mixture.draw(len(places), rng)
    return drawn, density(drawn) - mixture.log_density(drawn)


def mass_beyond(points: Array, weights: Array) -> Array:
    """The weight of each point and those further out, in the parameter in which it is least."""
    order = points.argsort(axis=0)
    below = np.empty_like(points)
    np.put_along_axis(below, order, weights[order].cumsum(axis=0), axis=0)
    return np.minimum(below, 1 - below + weights[:, None]).min(axis=1)


def _neglected(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Some of the draws, mostly from where the mixture falls short in a parameter's tail."""
    chances = np.minimum(weights, _TAIL) ** 1.5 / (mass_beyond(points, weights) + 1e-3)
    return rng.choice(points, _KEPT // 3, p=chances / chances.sum())


def _outermost(points: Array, rng: np.random.Generator) -> Array:
    """Copies of the last few in each parameter, so that ground which is won is not lost."""
    order = points.argsort(axis=0)
    return points[rng.choice(np.r_[order[:8], order[-8:]].ravel(), _KEPT // 6)]
