"""Sample a cheap density to its ends, however thin and curved it is."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array
from .clustering import fit_closely
from .mixtures import TMixture
from .sharing import PARTS, Map, in_parts
from .walks import Density, Walk, explore, moments_of

_DRAWS, _KEPT = 5000, 2500
_MOST_COMPONENTS = 48


@dataclass
class Extent:
    """How far any of several sets of points has reached."""

    low: Array | float = np.inf
    high: Array | float = -np.inf

    def grows(self, points: Array, tail: float = 0.005) -> bool:
        """Add a set but for its tails, and say whether it goes clearly further."""
        low, high = np.quantile(points, [tail, 1 - tail], axis=0)
        gains = np.maximum(self.low - low, high - self.high)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        return bool(np.any(gains > 0.04 * (high - low)))


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws in random order, the `moments` of a mixture like them, and ln of the integral."""

    points: Array
    moments: Array
    log_norm: float

    @classmethod
    def of(
        cls,
        density: Density,
        start: Array,
        rng: np.random.Generator,
        count: int = 1,
        spread: Map = map,
    ) -> "Cloud":
        """From any points near it, with at first `count` components.

        Walks find its bulk. Then a mixture is fitted to its own weighted draws for as long as
        they spread, which reaches the ends of a ridge far sooner.
        """
        d = start.shape[1]
        size, enough = max(300, 16 * d), 15 * d
        points, heights = explore(density, start[:size], rng, 2)
        known = np.vstack([points, start[size:][density(start[size:]) > heights.min()]])
        extent, calm = Extent(), 0
        for _ in range(min(max(100 // d, 3), 25)):
            count = max(min(count, len(known) // (2 * d * d + 20), _MOST_COMPONENTS), 1)
            moments = fit_closely(known, count) if count > 1 else moments_of(known)
            mixture = TMixture(moments)
            drawn, log_weights = in_parts(spread, partial(_draws, density, mixture), rng)
            log_norm, worth = special.logsumexp(log_weights) - np.log(_DRAWS), _worth(log_weights)
            if worth < enough:  # a few draws on new ground can outweigh all others
                log_weights = np.minimum(log_weights, np.sort(log_weights)[-_DRAWS // 200])
            if _worth(log_weights) < enough:
                stages = [points := explore(density, points[:size], rng, 1)[0] for _ in range(3)]
                known = np.vstack([*stages, known[:_KEPT]])
            else:
                weights = special.softmax(log_weights)
                points = drawn[rng.choice(_DRAWS, _KEPT, p=weights)]
                scouts = np.vstack([_neglected(drawn, weights, rng), _outermost(known, rng)])
                scouts, _ = in_parts(spread, Walk(density, mixture, 12), rng, scouts)
                known = np.vstack([points, scouts])
            calm = 0 if extent.grows(points) or worth < enough else calm + 1
            if calm > 1 or (worth >= enough and log_weights.max() < log_norm + 2):
                break
            count *= 3 if worth < _DRAWS / 2 else 1
        return cls(rng.permutation(points), moments, float(max(log_norm, -1e300)))


def _draws(density: Density, mixture: TMixture, rng: np.random.Generator) -> tuple[Array, Array]:
    """A part of them, and ln of their weights."""
    drawn = mixture.draw(_DRAWS // PARTS, rng)
    return drawn, density(drawn) - mixture.log_density(drawn)


def _worth(log_weights: Array) -> float:
    """In independent draws."""
    if log_weights.max() == -np.inf:
        return 0.0
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def _neglected(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Some of the draws, mostly from where the mixture falls short in a parameter's tail."""
    order = points.argsort(axis=0)
    below = np.empty_like(points)
    np.put_along_axis(below, order, weights[order].cumsum(axis=0), axis=0)
    beyond = np.minimum(below, 1 - below + weights[:, None]).min(axis=1)
    chances = np.minimum(weights, 0.005) ** 1.5 / (beyond + 1e-3)
    return rng.choice(points, _KEPT // 3, p=chances / chances.sum())


def _outermost(points: Array, rng: np.random.Generator) -> Array:
    """Copies of the last few in each parameter, so that ground which is won is not lost."""
    order = points.argsort(axis=0)
    return points[rng.choice(np.r_[order[:8], order[-8:]].ravel(), _KEPT // 6)]
