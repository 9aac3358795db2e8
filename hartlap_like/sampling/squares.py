"""Model a χ² whose residuals are hidden, as a constant plus a sum of squared polynomials.

A polynomial fitted to the χ² itself dives to false peaks between and beyond its points. A sum of
squares cannot go below its constant, and bends as a χ² does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices
from .polynomials import Terms

_MOST_UNKNOWNS = 1100
_MOST_POINTS = 3500
_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Squares:
    """`floor` + |`coefficients` @ `terms`|²."""

    terms: Terms
    coefficients: Array
    floor: float

    def __call__(self, points: Array) -> Array:
        return self.floor + np.sum(self.hidden(points) ** 2, axis=0)

    def hidden(self, points: Array) -> Array:
        """Its guess at the residuals, with one column a point."""
        return self.coefficients @ self.terms(points)


def fit_squares(
    points: Array,
    costs: Array,
    weights: Array,
    slow: Indices,
    guess: Array,
    scale: float,
    rng: np.random.Generator,
) -> Squares:
    """From a `guess` at the hidden residuals. Errors count less `scale` above the least cost."""
    chosen = np.sort(rng.permutation(len(points))[:_MOST_POINTS])
    points, costs, weights, guess = points[chosen], costs[chosen], weights[chosen], guess[:, chosen]
    count = points.shape[1] + 2
    terms = Terms.of(points, weights**4, slow, min(_MOST_UNKNOWNS, 2 * len(points)) // count)
    design = terms(points)
    ridge = np.where(terms.degrees < 2, 1e-6, (0.003 / 0.3 ** (terms.degrees - 1.0)) ** 2)
    weighted = design * weights**2
    start = np.linalg.solve(
        weighted @ weighted.T + np.diag(ridge), weighted @ (guess * weights**2).T
    ).T
    noise = 0.02 * rng.standard_normal((count, len(design))) * 0.3**terms.degrees
    coefficients = np.vstack([start, noise[len(start) :]])
    least = costs.min()
    floor = np.median(
        (costs - np.sum((coefficients @ design) ** 2, axis=0))[weights >= np.median(weights)]
    )
    unknowns, ridge = (
        np.r_[coefficients.ravel(), np.clip(floor, least - count, least)],
        np.r_[np.tile(ridge, count), 0],
    )

    def misses(unknowns: Array) -> tuple[Array, Array, Array]:
        hidden = unknowns[:-1].reshape(count, -1) @ design
        above = np.maximum(unknowns[-1] + np.sum(hidden**2, axis=0) - least, -scale / 2)
        # An error matters by the lower of the two costs, so no false peak or wall is let off.
        own, true = scale / (scale + above), scale / (scale + costs - least)
        ratio = np.log(true / own)
        slope = own * np.where(own > true, own * (1 - ratio), true)
        return scale * ratio * np.maximum(own, true), slope, hidden

    def total(unknowns: Array) -> float:
        return float(np.sum(misses(unknowns)[0] ** 2) + ridge @ unknowns**2)

    damping, now = 1e-3, total(unknowns)
    for _ in range(_ROUNDS):
        miss, slope, hidden = misses(unknowns)
        rows = np.vstack([((2 * slope * hidden)[:, None] * design).reshape(-1, len(points)), slope])
        gram, gradient = rows @ rows.T + np.diag(ridge), rows @ miss + ridge * unknowns
        # Alike for all residuals, or those that are still small would take wild steps.
        each = gram.diagonal()[:-1].reshape(count, -1).mean(axis=0)
        sizes = np.diag(np.r_[np.tile(each, count), gram[-1, -1]] + 1e-9)
        for _ in range(14):
            factor = linalg.cho_factor(gram + damping * sizes, check_finite=False)
            trial = unknowns - linalg.cho_solve(factor, gradient)
            if (new := total(trial)) < now:
                break
            damping *= 6
        else:
            break
        unknowns, damping, gain, now = trial, max(damping / 8, 1e-10), 1 - new / now, new
        if (gain < 0.01 and damping < 1e-3) or now < 1e-3 * len(points):
            break
    return Squares(terms, unknowns[:-1].reshape(count, -1), float(unknowns[-1]))
