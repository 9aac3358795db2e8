"""Metropolis steps for many points at once, on a density that is cheap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from .mixtures import TMixture, log_sum, single_component

Density = Callable[[Array], Array]


def walk(
    density: Density, points: Array, n_steps: int, mixture: TMixture, random: Any, tries: int = 1
) -> tuple[Array, Array]:
    """Where the points get to, and ln of the density there.

    Each step is at random a choice, by importance weights, among the point itself and `tries`
    draws from a `mixture`; or a short one in the shape of a component near the point, which follows
    a ridge. Both are reversible, and so is the walk.
    """
    (n, d), each = points.shape, np.arange(len(points))
    points, heights, terms = points.copy(), density(points), mixture.log_terms(points)
    for independent in random.random(n_steps) < 0.25 * bool(tries):
        if independent:
            new = mixture.draw(tries * n, random)
            new_heights, new_terms = density(new), mixture.log_terms(new)
            scores = np.r_[heights - log_sum(terms), new_heights - log_sum(new_terms)]
            best = _drawn(scores.reshape(-1, n), random)
            take, chosen = best > 0, (best - 1) * n + each
        else:
            near = _drawn(terms[:-1], random)
            sizes = 2.38 / np.sqrt(d) * np.exp(0.8 * random.standard_normal((n, 1)) - 0.6)
            new = points + mixture.shaped(sizes * random.standard_normal((n, d)), near)
            new_heights, new_terms = density(new), mixture.log_terms(new)
            back, forth = (t[near, each] - log_sum(t[:-1]) for t in (new_terms, terms))
            with np.errstate(invalid="ignore"):
                take = new_heights - heights + back - forth > -random.standard_exponential(n)
            chosen = each
        chosen = chosen[take]
        points[take], heights[take] = new[chosen], new_heights[chosen]
        terms[:, take] = new_terms[:, chosen]
    return points, heights


def explore(
    density: Density, points: Array, rng: np.random.Generator, stages: int = 6
) -> tuple[Array, Array]:
    """Turn any points into draws from a density, by walks that adapt to them."""
    n, d = points.shape
    for _ in range(stages):
        points, heights = walk(density, points, 12 + d, TMixture(moments_of(points)), rng)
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


def moments_of(points: Array) -> Array:
    """Of one component, which is never singular."""
    moments = single_component(points)
    floor = 1e-9 * moments[0, 2:].diagonal() + (1e-13 * moments[0, 1]) ** 2 + 1e-300
    moments[0, 2:] += np.diag(floor)
    return moments


def _drawn(log_chances: Array, random: Any) -> Indices:
    """A row for each column, by Gumbel's trick."""
    return np.argmax(log_chances - np.log(random.standard_exponential(log_chances.shape)), axis=0)
