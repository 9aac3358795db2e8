"""The part of a surrogate for likelihoods that show their residuals: a polynomial for each.

A surrogate is a cheap approximation of the posterior. A likelihood that gives it the residuals,
data − model, is a "term" of ln L. The term's `form` is the Gaussian or Student-t function that
gives ln L from the sum of the squares of its whitened residuals. The residuals are far smoother
than ln L, so they are what is fitted. One more polynomial takes the "remainder", which is the
terms' true ln L less the ln L of the residuals that are kept. The likelihoods and external priors
that give only a value are the "black box", which another part of the surrogate fits.

Points are in the walkers' coordinates (the parameters, with a logarithm where the prior is
log-uniform), and have the shape (n_points, n_params).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..mcmc.coordinates import Coordinates
from ..parallel import ParallelMap
from ..stats.forms import Gaussian, StudentT
from .monomials import Monomials
from .regression import Polynomials
from .training_set import ResidualTerm, TrainingSet

# The parameters move the residuals in as many directions as they are, and their curvature does so
# in a few times as many. So a likelihood keeps this many directions for each, and some spare ones.
_DIRECTIONS_PER_PARAM = 4
_SPARE_DIRECTIONS = 10
_POINTS_FOR_DIRECTIONS = 400  # These are enough to find the directions in which residuals vary.


@dataclass(frozen=True, eq=False)
class ResidualPolynomials:
    """The `SurrogateKind` that predicts residuals by polynomials, and ln L from those.

    Attributes
    ----------
    polynomials
        One for each residual of the terms, and a last one for the remainder.
    terms
        The likelihoods, each with the number of the residuals that are fitted for it.
    """

    polynomials: Polynomials
    terms: Sequence[ResidualTerm]

    @property
    def monomials(self) -> Monomials:
        """The basis of the polynomials."""
        return self.polynomials.monomials

    @classmethod
    def fit(
        cls,
        training: TrainingSet,
        last_fit: Any,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> Self:
        """Fit the residuals and the remainder.

        Only the training set is used. The other arguments serve the other kinds of surrogate.
        """
        values, terms = _values_to_fit(training)
        return cls(Polynomials.fit(training.regression_points, values, linear=not terms), terms)

    def interpolated(self, training: TrainingSet) -> Self:
        """Return the part with a Gaussian process through the residuals, in the same variables."""
        values, _ = _values_to_fit(training)
        polynomials = self.polynomials.interpolated(training.regression_points, values)
        return replace(self, polynomials=polynomials)

    def __call__(self, points: Array) -> Array:
        """Return this part of ln L at the points. Without any terms, it is a constant."""
        if not self.terms:
            return np.full(len(points), self.polynomials.coefficients[-1, 0])
        values = self.polynomials(points)
        return values[-1] + _log_like(values[:-1], self.terms)

    def sums_of_squares(self, points: Array) -> list[Array]:
        """Return the sum of the squares of each term's residuals, at the points."""
        return _sums_of_squares(self.polynomials(points), self.terms)

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the polynomials, under names that never change.

        Each row of "shapes" has a term's size, and then a Student-t's exponent and degrees of
        freedom. A Gaussian has 0 and 1 in their place.
        """
        shapes = [
            (size, form.exponent, form.dof) if isinstance(form, StudentT) else (size, 0, 1)
            for size, form in self.terms
        ]
        return {"shapes": shapes, **self.polynomials.arrays()}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the polynomials from a checkpoint."""
        terms = [
            ResidualTerm(int(size), StudentT(exponent, dof) if exponent else Gaussian(1.0))
            for size, exponent, dof in saved["shapes"].tolist()
        ]
        return cls(Polynomials.from_arrays(saved, coordinates), terms)


class _FittedValues(NamedTuple):
    """The values that the polynomials are fitted to.

    Attributes
    ----------
    values
        The compressed residuals and then the remainder, (n_points, n_residuals + 1).
    terms
        The likelihoods, each with the number of its compressed residuals.
    """

    values: Array
    terms: list[ResidualTerm]


def _values_to_fit(training: TrainingSet) -> _FittedValues:
    """Compress each likelihood's residuals, and work out the remainder of ln L beside them."""
    evaluations = training.evaluations
    n_params = evaluations.points.shape[1]
    max_directions = _DIRECTIONS_PER_PARAM * n_params + _SPARE_DIRECTIONS
    blocks = [evaluations.residuals[:, :0]]
    terms = []
    start = 0
    for size, form in training.target.residual_terms:
        block = evaluations.residuals[:, start : start + size]
        if size > max_directions:
            block = _compress_residuals(block, training.weights, max_directions)
        blocks.append(block)
        terms.append(ResidualTerm(block.shape[1], form))
        start += size
    residuals = np.hstack(blocks)

    remainder = evaluations.log_like - _log_like(residuals.T, terms)
    if not evaluations.has_black_box:
        # The black box's χ² is a constant here, so no other part of the surrogate is fitted to it.
        remainder -= evaluations.black_box_chi2 / 2
    return _FittedValues(np.column_stack([residuals, remainder]), terms)


def _compress_residuals(residuals: Array, weights: Array, n_directions: int) -> Array:
    """Project residuals (n_points, size) on their mean and the directions in which they vary most.

    The directions are orthonormal, so the projection keeps nearly all of the sum of the squares.
    The `weights` fall from 1 as ln P drops, and their fourth powers pick out the posterior's bulk.
    """
    subset = slice(None, None, 1 + len(residuals) // _POINTS_FOR_DIRECTIONS)
    mean = np.average(residuals, 0, weights**4)
    deviations = (residuals[subset] - mean) * weights[subset, None]
    principal_directions = np.linalg.svd(deviations, full_matrices=False).Vh
    directions = np.vstack([mean, principal_directions[: n_directions - 1]])
    return residuals @ np.linalg.qr(directions.T).Q


def _sums_of_squares(residuals: Array, terms: Sequence[ResidualTerm]) -> list[Array]:
    """Return each term's sum of squares, from all their residuals (n_residuals, n_points)."""
    sums = []
    start = 0
    for term in terms:
        block = residuals[start : start + term.size]
        sums.append(np.einsum("ij,ij->j", block, block))
        start += term.size
    return sums


def _log_like(residuals: Array, terms: Sequence[ResidualTerm]) -> Array:
    """Return the sum of the terms' ln L, from their residuals (n_residuals, n_points)."""
    total = np.zeros(residuals.shape[1])
    for term, sum_of_squares in zip(terms, _sums_of_squares(residuals, terms), strict=True):
        total += term.form.log_like(sum_of_squares)
    return total
