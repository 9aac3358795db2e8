"""Metropolis steps for many points at once, on a density that is cheap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from .mixtures import TMixture, single_component

_DRAWS_AT_ONCE = 400

Density = Callable[[Array], Array]


def walk(
    density: Density, points: Array, n_steps: int, draws: TMixture, strides: Array, random: Any
) -> tuple[Array, Array]:
    """Where the points get to, and ln of the density there.

    Each step is at random a multiple of one of the `strides`; or a choice, by importance weights,
    among the point itself and some independent draws. Both are reversible, and so is the walk.
    """
    (n, d), points, heights = points.shape, points.copy(), density(points)
    tries, each = max(_DRAWS_AT_ONCE // n, 1), np.arange(n)
    for independent in random.random(n_steps) < 0.25:
        if independent:
            new = np.vstack([points, draws.draw(tries * n, random)])
            new_heights = np.r_[heights, density(new[n:])]
            scores = (
                new_heights - draws.log_density(new) - np.log(random.standard_exponential(len(new)))
            )
            chosen = scores.reshape(-1, n).argmax(axis=0) * n + each
            points, heights = new[chosen], new_heights[chosen]
            continue
        sizes = 2.38 / np.sqrt(2 * d) * np.exp(0.8 * random.standard_normal(n) - 0.6)
        steps = strides[(len(strides) * random.random(n)).astype(int)]
        new = points + np.copysign(sizes, random.random(n) - 0.5)[:, None] * steps
        new_heights = density(new)
        with np.errstate(invalid="ignore"):
            take = new_heights - heights > -random.standard_exponential(n)
        points[take], heights[take] = new[take], new_heights[take]
    return points, heights


def explore(
    density: Density, points: Array, rng: np.random.Generator, stages: int = 6
) -> tuple[Array, Array]:
    """Turn any points into draws from a density, by walks that adapt to them."""
    n, d = points.shape
    for _ in range(stages):
        draws = TMixture(moments_of(points))
        points, heights = walk(
            density, points, 12 + d, draws, points - rng.permutation(points), rng
        )
        finite = heights[np.isfinite(heights)]
        # Those that lie below all chance start again beside the others.
        lost = (
            ~(heights > np.quantile(finite, 0.9) - d / 2 - 3 * np.sqrt(d) - 8)
            if len(finite)
            else np.zeros(n, bool)
        )
        chosen = rng.choice(np.flatnonzero(~lost), np.count_nonzero(lost))
        points[lost], heights[lost] = points[chosen], heights[chosen]
    return points, heights


def moments_of(points: Array, widen: float = 1.0) -> Array:
    """Of one component, which is never singular."""
    moments = single_component(points)
    floor = 1e-9 * moments[0, 2:].diagonal() + (1e-13 * moments[0, 1]) ** 2 + 1e-300
    moments[0, 2:] = widen**2 * (moments[0, 2:] + np.diag(floor))
    return moments
