"""The kind of surrogate for likelihoods that show their residuals: a polynomial for each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from ..arrays import Array, Indices
from ..mcmc.coordinates import Coordinates
from ..optimize.normal_equations import solve_with_ridge
from ..parallel import Map
from ..stats.forms import Gaussian, StudentT
from .monomials import Monomials
from .training_set import ResidualTerm, TrainingSet

_MOST_TERMS = 600  # a fit's cost grows as their cube
_FOLDS = 4
# A ridge's two settings: the misfit that is expected, and how the terms fall with their degree.
_RIDGES = tuple(product((1e-3, 0.01, 0.1), (0.05, 0.2)))
_POINTS_FOR_DIRECTIONS = 400  # enough to find those in which many residuals vary


@dataclass(frozen=True, eq=False)
class ResidualPolynomials:
    """A `SurrogateKind`.

    Attributes:
        coefficients: one row for each residual of the `terms`, and a last for the rest of ln L.
        natural: the monomials are of `Coordinates.natural`.
    """

    monomials: Monomials
    coefficients: Array
    terms: Sequence[ResidualTerm]
    natural: bool
    coordinates: Coordinates

    @classmethod
    def fit(cls, training: TrainingSet, last: Any, rng: np.random.Generator, spread: Map) -> Self:
        """In the coordinates, their logarithms or the parameters, by their held-out errors."""
        known, coordinates, slow = training.known, training.target.coordinates, training.target.slow
        (n, d), bulk = known.points.shape, training.weights**4
        # d parameters move residuals in d directions, and their curvature in a few times as many.
        residuals, terms = _principal(
            known.residuals, training.target.terms, training.weights, 4 * d + 10
        )
        rest = known.log_like - _log_like(residuals.T, terms)
        rest -= 0 if known.hidden_chi2_varies else known.hidden_chi2 / 2
        values = np.column_stack([residuals, rest])
        middle, fits = np.average(values, 0, bulk), []
        most = min(_MOST_TERMS, max(4 * n, math.comb(d + 2, 2))) if terms else 0
        choices = [(False, False)] + [(False, True)] * bool(terms and training.allows_logarithms)
        for natural, logarithms in choices + [(True, False)] * bool(
            terms and not coordinates.is_plain
        ):
            inputs = coordinates.natural(known.points) if natural else known.points
            columns = np.flatnonzero(slow.repeat(1 + natural * (coordinates.periods > 0)))
            edges = training.edges if terms and not natural else None
            monomials = Monomials.of(inputs, bulk, columns, most, logarithms, edges)
            coefficients, error = regress(
                monomials, inputs, values - middle, training.wary_weights, known.groups
            )
            coefficients[:, 0] += middle
            fits.append((error, cls(monomials, coefficients, terms, natural, coordinates)))
        return min(fits, key=lambda fit: fit[0])[1]

    def __call__(self, points: Array) -> Array:
        if not self.terms:
            return np.full(len(points), self.coefficients[-1, 0])
        inputs = self.coordinates.natural(points) if self.natural else points
        values = self.monomials.sums(self.coefficients, inputs)
        return values[-1] + _log_like(values[:-1], self.terms)

    def arrays(self) -> dict[str, Any]:
        """Each of the `shapes` is a size, and a Student-t's m and ν or else 0 and 1."""
        shapes = [
            (size, form.exponent, form.dof) if isinstance(form, StudentT) else (size, 0, 1)
            for size, form in self.terms
        ]
        own = {"coefficients": self.coefficients, "shapes": shapes, "natural": self.natural}
        return own | self.monomials.arrays()

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        terms = [
            ResidualTerm(int(size), StudentT(exponent, dof) if exponent else Gaussian(1.0))
            for size, exponent, dof in saved["shapes"].tolist()
        ]
        monomials = Monomials.from_arrays(saved)
        return cls(monomials, saved["coefficients"], terms, saved["natural"], coordinates)


def regress(
    terms: Monomials, points: Array, values: Array, weights: Array, groups: Indices
) -> tuple[Array, float]:
    """Coefficients with one row per output, and their error on groups of points that are left out.

    This is ridge regression (Hoerl & Kennard 1970), chosen by cross-validation. A ridge that grows
    with the degree takes the place of a choice of degree.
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
        return solve_with_ridge(gram.copy(), penalty + 1e-12 * gram.diagonal(), cross)

    def error(ridge: tuple[float, float]) -> float:
        fits = (solve(ridge, *rest) for rest in rests)
        misses = np.concatenate(
            [design[:, f].T @ fit - values[f] for f, fit in zip(folds, fits, strict=True)]
        )
        return float(np.mean(np.log(1e-4 + np.sum(misses**2, axis=1))))

    least, best = min((error(ridge), ridge) for ridge in _RIDGES)
    return solve(best, grams.sum(0), crosses.sum(0)).T, least


def _log_like(residuals: Array, terms: Sequence[ResidualTerm]) -> Array:
    """Of columns of residuals."""
    total, start = np.zeros(residuals.shape[1]), 0
    for size, form in terms:
        own, start = residuals[start : start + size], start + size
        total += form.log_like(np.einsum("ij,ij->j", own, own))
    return total


def _principal(
    residuals: Array, terms: Sequence[ResidualTerm], weights: Array, most: int
) -> tuple[Array, list[ResidualTerm]]:
    """Each likelihood's residuals along its mean, and the directions in which they vary most."""
    parts = np.split(residuals, np.cumsum([term.size for term in terms], dtype=int), axis=1)[:-1]
    some = slice(None, None, 1 + len(residuals) // _POINTS_FOR_DIRECTIONS)
    for index, part in enumerate(parts):
        if part.shape[1] > most:
            mean = np.average(part, 0, weights**4)
            scatter = (part[some] - mean) * weights[some, None]
            varying = np.linalg.svd(scatter, full_matrices=False).Vh
            parts[index] = part @ np.linalg.qr(np.vstack([mean, varying[: most - 1]]).T)[0]
    sized = [
        ResidualTerm(part.shape[1], term.form) for term, part in zip(terms, parts, strict=True)
    ]
    return np.hstack([residuals[:, :0], *parts]), sized
