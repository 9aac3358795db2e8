"""The part of a surrogate for likelihoods that show their residuals: a polynomial for each.

Such a likelihood is a "term" of ln L. It is a Gaussian or a Student-t function of the sum of the
squares of its whitened residuals. The residuals are far smoother than ln L, so they are what is
fitted. One more polynomial takes the "remainder", which is all that they leave of ln L.

Points are in the coordinates in which the walkers move, and have the shape (n_points, n_params).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Indices
from ..mcmc.coordinates import Coordinates
from ..optimize.normal_equations import solve_with_ridge
from ..parallel import ParallelMap
from ..stats.forms import Gaussian, StudentT
from .monomials import Monomials
from .training_set import ResidualTerm, TrainingSet

_MAX_MONOMIALS = 600  # A fit's cost grows as the cube of their number.
_MONOMIALS_PER_POINT = 4  # The ridge allows for more monomials than points, up to this ratio.
# The parameters move the residuals in as many directions as they are, and their curvature does so
# in a few times as many. So a likelihood keeps this many directions for each, and some spare ones.
_DIRECTIONS_PER_PARAM = 4
_SPARE_DIRECTIONS = 10
_POINTS_FOR_DIRECTIONS = 400  # These are enough to find the directions in which residuals vary.

_N_FOLDS = 4  # Each fold of the cross-validation costs one fit for each ridge.
# Cross-validation chooses among these: the misfit that is expected of a residual, and the factor
# by which the coefficients are expected to fall with each degree.
_NOISE_SDS = (1e-3, 0.01, 0.1)
_PRIOR_DECAYS = (0.05, 0.2)
_LINEAR_STIFFNESS = 1e-3  # The ridge leaves the constant and the linear terms all but free.
_GRAM_JITTER = 1e-12  # This fraction of the diagonal keeps the normal equations regular.
_LEAST_SQUARED_ERROR = 1e-4  # A fit earns no more credit for a squared error below this.


@dataclass(frozen=True, eq=False)
class ResidualPolynomials:
    """The `SurrogateKind` that predicts residuals by polynomials, and ln L from those.

    Attributes
    ----------
    monomials
        The basis of the polynomials.
    coefficients
        One row for each residual of the terms, and a last one for the remainder,
        (n_residuals + 1, n_monomials).
    terms
        The likelihoods, each with the number of the residuals that are fitted for it.
    uses_natural_variables
        Whether the monomials are of the parameters themselves, with a cosine and a sine for each
        periodic one. Otherwise they are of the coordinates.
    coordinates
        The map from the coordinates to those natural variables.
    """

    monomials: Monomials
    coefficients: Array
    terms: Sequence[ResidualTerm]
    uses_natural_variables: bool
    coordinates: Coordinates

    @classmethod
    def fit(
        cls,
        training: TrainingSet,
        last_fit: Any,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> Self:
        """Fit the polynomials in each choice of variables, and return the best on held-out points.

        Only the training set is used. The other arguments serve the other kinds of surrogate.
        """
        evaluations = training.evaluations
        coordinates = training.target.coordinates
        n_points, n_params = evaluations.points.shape
        bulk_weights = training.weights**4
        values, terms = _values_to_fit(training)
        mean_values = np.average(values, 0, bulk_weights)
        max_monomials = _max_monomials(n_points, n_params) if terms else 0

        errors = []
        fits = []
        for use_natural, use_logarithms in _variable_choices(training):
            inputs = evaluations.points
            is_slow = training.target.is_slow
            edges = training.edges if terms and not use_natural else None
            if use_natural:
                inputs = coordinates.natural_variables(inputs)
                is_slow = is_slow.repeat(np.where(coordinates.periods > 0, 2, 1))
            basis = Monomials.from_points(
                inputs, bulk_weights, np.flatnonzero(is_slow), max_monomials, use_logarithms, edges
            )
            coefficients, error = regress(
                basis, inputs, values - mean_values, training.false_peak_weights, evaluations.groups
            )
            coefficients[:, 0] += mean_values
            errors.append(error)
            fits.append(cls(basis, coefficients, terms, use_natural, coordinates))
        return fits[errors.index(min(errors))]

    def __call__(self, points: Array) -> Array:
        """Return this part of ln L at the points. Without any terms, it is a constant."""
        if not self.terms:
            return np.full(len(points), self.coefficients[-1, 0])
        inputs = (
            self.coordinates.natural_variables(points) if self.uses_natural_variables else points
        )
        values = self.monomials.sums(self.coefficients, inputs)
        return values[-1] + _log_like(values[:-1], self.terms)

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the polynomials, under names that never change.

        Each row of "shapes" has a term's size, and then a Student-t's exponent and degrees of
        freedom. A Gaussian has 0 and 1 in their place.
        """
        shapes = [
            (size, form.exponent, form.dof) if isinstance(form, StudentT) else (size, 0, 1)
            for size, form in self.terms
        ]
        return {
            "coefficients": self.coefficients,
            "shapes": shapes,
            "natural": self.uses_natural_variables,
            **self.monomials.arrays(),
        }

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the polynomials from a checkpoint."""
        terms = [
            ResidualTerm(int(size), StudentT(exponent, dof) if exponent else Gaussian(1.0))
            for size, exponent, dof in saved["shapes"].tolist()
        ]
        monomials = Monomials.from_arrays(saved)
        return cls(monomials, saved["coefficients"], terms, saved["natural"], coordinates)


class _VariableChoice(NamedTuple):
    """The variables of a fit: the coordinates, their logarithms, or the natural variables."""

    use_natural: bool
    use_logarithms: bool


def _variable_choices(training: TrainingSet) -> list[_VariableChoice]:
    """Return the choices of variables that differ for this training set, the coordinates first."""
    choices = [_VariableChoice(use_natural=False, use_logarithms=False)]
    if not training.target.residual_terms:
        return choices
    if training.allows_logarithms:
        choices.append(_VariableChoice(use_natural=False, use_logarithms=True))
    if not training.target.coordinates.is_identity:
        choices.append(_VariableChoice(use_natural=True, use_logarithms=False))
    return choices


def _max_monomials(n_points: int, n_params: int) -> int:
    """Return the limit on the monomials. Few points do not lower it below a full quadratic."""
    n_quadratic = math.comb(n_params + 2, 2)
    return min(_MAX_MONOMIALS, max(_MONOMIALS_PER_POINT * n_points, n_quadratic))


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
        # The other likelihoods are a constant, which no other part of the surrogate takes.
        remainder -= evaluations.black_box_chi2 / 2
    return _FittedValues(np.column_stack([residuals, remainder]), terms)


def _compress_residuals(residuals: Array, weights: Array, n_directions: int) -> Array:
    """Project residuals (n_points, size) on their mean and the directions in which they vary most.

    The directions are orthonormal, so the projection keeps nearly all of the sum of the squares.
    """
    subset = slice(None, None, 1 + len(residuals) // _POINTS_FOR_DIRECTIONS)
    mean = np.average(residuals, 0, weights**4)
    deviations = (residuals[subset] - mean) * weights[subset, None]
    principal_directions = np.linalg.svd(deviations, full_matrices=False).Vh
    directions = np.vstack([mean, principal_directions[: n_directions - 1]])
    return residuals @ np.linalg.qr(directions.T).Q


def _log_like(residuals: Array, terms: Sequence[ResidualTerm]) -> Array:
    """Return the sum of the terms' ln L, from their residuals (n_residuals, n_points)."""
    total = np.zeros(residuals.shape[1])
    start = 0
    for size, form in terms:
        block = residuals[start : start + size]
        total += form.log_like(np.einsum("ij,ij->j", block, block))
        start += size
    return total


class RidgeFit(NamedTuple):
    """The result of a ridge regression.

    Attributes
    ----------
    coefficients
        The coefficients, (n_outputs, n_monomials).
    error
        The mean over the held-out points of ln of the weighted squared error.
    """

    coefficients: Array
    error: float


def regress(
    basis: Monomials, points: Array, values: Array, weights: Array, groups: Indices
) -> RidgeFit:
    """Fit polynomials by ridge regression (Hoerl & Kennard 1970), chosen by cross-validation.

    A ridge that grows with the degree takes the place of a choice of degree. It stands for a prior
    sd of decay^(degree − 1) times the monomial's size, against a noise in the values.

    Parameters
    ----------
    basis
        The monomials.
    points, values
        The inputs (n_points, n_inputs), and the outputs there (n_points, n_outputs).
    weights
        The factor on each point's errors.
    groups
        A label of each point. Points with one label are held out together.
    """
    design = basis(points) * weights
    values = values * weights[:, None]
    _, group_indices = np.unique(groups, return_inverse=True)
    folds = [group_indices % _N_FOLDS == index for index in range(_N_FOLDS)]
    grams = np.array([design[:, fold] @ design[:, fold].T for fold in folds])
    projections = np.array([design[:, fold] @ values[fold] for fold in folds])
    # The other folds are summed anew. To subtract a fold that has one far point from the total
    # would leave only its rounding.
    other_folds = ~np.eye(_N_FOLDS, dtype=bool)
    training_grams = [grams[others].sum(0) for others in other_folds]
    training_projections = [projections[others].sum(0) for others in other_folds]
    degrees = basis.degrees
    stiffness = np.where(degrees < 2, _LINEAR_STIFFNESS, basis.sizes**-2)

    def solve(noise_sd: float, decay: float, gram: Array, projection: Array) -> Array:
        """Solve the normal equations under one ridge, for coefficients (n_monomials, n_outputs)."""
        penalty = (noise_sd / decay ** (degrees - 1.0)) ** 2 * stiffness
        return solve_with_ridge(gram.copy(), penalty + _GRAM_JITTER * gram.diagonal(), projection)

    def held_out_error(noise_sd: float, decay: float) -> float:
        """Return the error of one ridge, with each fold predicted from the others."""
        errors = []
        for fold, gram, projection in zip(folds, training_grams, training_projections, strict=True):
            coefficients = solve(noise_sd, decay, gram, projection)
            errors.append(design[:, fold].T @ coefficients - values[fold])
        squared_errors = np.sum(np.concatenate(errors) ** 2, axis=1)
        return float(np.mean(np.log(_LEAST_SQUARED_ERROR + squared_errors)))

    ridge_errors = {ridge: held_out_error(*ridge) for ridge in product(_NOISE_SDS, _PRIOR_DECAYS)}
    best_ridge = min(ridge_errors, key=lambda ridge: ridge_errors[ridge])
    coefficients = solve(*best_ridge, grams.sum(0), projections.sum(0))
    return RidgeFit(coefficients.T, ridge_errors[best_ridge])
