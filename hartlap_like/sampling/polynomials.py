"""Polynomials of many variables, of which the first are slow, and their regression."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices

_HIGHEST = 6
_FOLDS = 4
_CACHED = 100_000  # numbers that fit the processor's cache
# A ridge's two settings: the misfit that is expected, and how the terms fall with their degree.
_RIDGES = tuple(product((1e-3, 0.01, 0.1), (0.05, 0.2)))


@dataclass(frozen=True, eq=False)
class Terms:
    """Up to `most` monomials of (point − `centre`) @ `whiten`, whose first `n_slow` are slow."""

    centre: Array
    whiten: Array
    n_slow: int
    most: int

    @classmethod
    def of(cls, points: Array, weights: Array, slow: Indices, most: int) -> "Terms":
        """Whitened so that the slow variables depend on the slow columns alone."""
        order = np.r_[slow, np.setdiff1d(np.arange(points.shape[1]), slow)]
        centre = np.average(points, 0, weights)
        spread = np.atleast_2d(np.cov(points[:, order].T, aweights=weights, bias=True))
        sd = np.sqrt(np.diagonal(spread)) + 1e-300
        root = linalg.cholesky(spread / sd / sd[:, None] + 1e-9 * np.eye(len(sd)))
        whiten = np.empty_like(spread)
        whiten[order] = linalg.inv(root) / sd[:, None]
        return cls(centre, whiten, len(slow), most)

    @property
    def degrees(self) -> Indices:
        """Of each monomial."""
        sizes = [1, *(len(last) for _, last in _plan(len(self.centre), self.n_slow, self.most))]
        return np.repeat(range(len(sizes)), sizes)

    @property
    def sizes(self) -> Array:
        """Of each monomial, with every parameter in units of its own spread.

        A theory bends on the scale of its parameters, and not within the width of a thin ridge.
        """
        steps = np.linalg.inv(self.whiten)
        sizes = np.linalg.norm(steps / np.linalg.norm(steps, axis=0), axis=1).clip(max=1)
        return np.where(self.degrees < 2, 1, self._monomials(sizes[:, None])[:, 0])

    def __call__(self, points: Array) -> Array:
        """One row a monomial, and one column a point."""
        return self._monomials(((points - self.centre) @ self.whiten).T.copy())

    def sums(self, coefficients: Array, points: Array) -> Array:
        """One row for each row of `coefficients`, and one column a point."""
        blocks = np.array_split(points, len(points) * coefficients.shape[1] // _CACHED + 1)
        return np.hstack([coefficients @ self(block) for block in blocks])

    def _monomials(self, white: Array) -> Array:
        plan = _plan(len(self.centre), self.n_slow, self.most)
        rows = np.empty((1 + sum(len(last) for _, last in plan), white.shape[1]))
        rows[0], start, end = 1, 0, 1
        for parents, last in plan:
            np.multiply(rows[start + parents], white[last], out=rows[end : end + len(last)])
            start, end = end, end + len(last)
        return rows


@cache
def _plan(d: int, n_slow: int, most: int) -> list[tuple[Indices, Indices]]:
    """For each degree: the monomial of the degree before, and the variable, that make each one.

    Those with equally many fast factors are all taken or all left, the fewest first.
    """
    before: dict[tuple[int, ...], int] = {(): 0}
    plan, count = [], 1
    for degree in range(1, _HIGHEST + 1):
        taken: list[tuple[int, ...]] = []
        for n_fast in range(degree + 1 if d > n_slow else 1):
            sizes = (
                math.comb(n_slow + degree - n_fast - 1, degree - n_fast),
                math.comb(max(d - n_slow + n_fast - 1, 0), n_fast),
            )
            if degree > 1 and count + len(taken) + math.prod(sizes) > most:
                break
            parts = (
                combinations_with_replacement(range(n_slow), degree - n_fast),
                combinations_with_replacement(range(n_slow, d), n_fast),
            )
            taken += [slow + fast for slow, fast in product(*parts) if (slow + fast)[:-1] in before]
        if not taken:
            break
        plan.append((np.array([before[m[:-1]] for m in taken]), np.array([m[-1] for m in taken])))
        before = {monomial: index for index, monomial in enumerate(taken)}
        count += len(taken)
    return plan


def regress(
    terms: Terms, points: Array, values: Array, weights: Array, groups: Indices
) -> tuple[Array, float]:
    """Coefficients with one row an output, and their error on groups of points that are left out.

    A ridge that grows with the degree takes the place of a choice of degree.
    """
    design, values = terms(points) * weights, values * weights[:, None]
    folds = [np.unique(groups, return_inverse=True)[1] % _FOLDS == fold for fold in range(_FOLDS)]
    grams = np.array([design[:, fold] @ design[:, fold].T for fold in folds])
    crosses = np.array([design[:, fold] @ values[fold] for fold in folds])
    # Summed anew, since taking a fold with one far point from the whole leaves only its rounding.
    rests = [(grams[rest].sum(0), crosses[rest].sum(0)) for rest in ~np.eye(_FOLDS, dtype=bool)]
    degrees = terms.degrees
    stiffness = np.where(degrees < 2, 1e-3, terms.sizes**-2)

    def solve(ridge: tuple[float, float], gram: Array, cross: Array) -> Array:
        penalty = (ridge[0] / ridge[1] ** (degrees - 1.0)) ** 2 * stiffness
        penalty += 1e-12 * gram.diagonal()
        return linalg.cho_solve(
            linalg.cho_factor(gram + np.diag(penalty), check_finite=False), cross
        )

    def error(ridge: tuple[float, float]) -> float:
        fits = (solve(ridge, *rest) for rest in rests)
        misses = np.concatenate(
            [design[:, f].T @ fit - values[f] for f, fit in zip(folds, fits, strict=True)]
        )
        return float(np.mean(np.log(1e-4 + np.sum(misses**2, axis=1))))

    least, best = min((error(ridge), ridge) for ridge in _RIDGES)
    return solve(best, grams.sum(0), crosses.sum(0)).T, least
