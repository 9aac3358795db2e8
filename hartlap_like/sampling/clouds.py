"""Sample a cheap density to its ends, however thin and curved it is."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from .learning import fit_closely
from .mixtures import TMixture
from .walks import Density, explore, moments_of, walk

_DRAWS, _KEPT = 5000, 2500
_MOST_COMPONENTS = 48


class Extent:
    """How far any of several sets of points has reached."""

    def __init__(self) -> None:
        self._low, self._high = np.array([[np.inf], [-np.inf]])

    def grows(self, points: Array, share: float = 0.04) -> bool:
        """Add a set, and say whether it goes clearly further."""
        low, high = np.quantile(points, [0.005, 0.995], axis=0)
        gains = np.maximum(self._low - low, high - self._high)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)
        return bool(np.any(gains > share * (high - low)))


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws in random order, the `moments` of a mixture like them, and ln of the integral."""

    points: Array
    moments: Array
    log_norm: float

    @classmethod
    def of(
        cls, density: Density, start: Array, rng: np.random.Generator, count: int = 1
    ) -> "Cloud":
        """From any points near it, with at first `count` components.

        Walks find its bulk. Then a mixture is fitted to its own weighted draws for as long as
        they spread, which reaches the ends of a ridge far sooner.
        """
        d = start.shape[1]
        size = max(300, 16 * d)
        points, heights = explore(density, start[:size], rng, 2)
        known = np.vstack([points, start[size:][density(start[size:]) > heights.min()]])
        extent, calm = Extent(), 0
        for _ in range(min(max(100 // d, 3), 25)):
            count = max(min(count, len(known) // (2 * d * d + 20), _MOST_COMPONENTS), 1)
            moments = fit_closely(known, count) if count > 1 else moments_of(known)
            mixture = TMixture(moments)
            drawn = mixture.draw(_DRAWS, rng)
            log_weights = density(drawn) - mixture.log_density(drawn)
            weights = special.softmax(log_weights) if log_weights.max() > -np.inf else np.ones(1)
            worth = 1 / (weights @ weights)
            if worth > 15 * d:
                points = drawn[rng.choice(_DRAWS, _KEPT, p=weights)]
                seeds = drawn[rng.choice(_DRAWS, _KEPT // 2, p=_neglected(drawn, weights))]
                known = np.vstack([points, walk(density, seeds, 12, mixture, rng, tries=0)[0]])
            else:
                stages = [points := explore(density, points[:size], rng, 1)[0] for _ in range(3)]
                known = np.vstack([*stages, known[:_KEPT]])
            calm = 0 if extent.grows(points) else calm + 1
            if weights.max() * _DRAWS < 8 or calm > 1:
                break
            count *= 3 if worth < 0.5 * _DRAWS else 1
        log_norm = special.logsumexp(log_weights) - np.log(_DRAWS)
        return cls(rng.permutation(points), moments, float(max(log_norm, -1e300)))


def _neglected(points: Array, weights: Array) -> Array:
    """Chances that favour where the mixture falls short in a parameter's tail."""
    order = points.argsort(axis=0)
    below = np.empty_like(points)
    np.put_along_axis(below, order, weights[order].cumsum(axis=0), axis=0)
    beyond = np.minimum(below, 1 - below + weights[:, None]).min(axis=1)
    chances = np.minimum(weights, 0.005) ** 1.5 / (beyond + 1e-3)
    return chances / chances.sum()
