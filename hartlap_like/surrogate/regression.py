"""Polynomials through smooth functions of the parameters, by cross-validated ridge regression.

They stand for a slow theory wherever its outputs are needed: a likelihood's residuals, or a
chain's derived parameters. The outputs should vary by about 1 over the region of interest, which is
called the "bulk".

Points have the shape (n_points, n_params). They are in "coordinates": the parameters, but with the
logarithm of one whose prior is log-uniform. The "natural variables" are the parameters themselves,
with a cosine and a sine for each periodic one. A "slow call" is one run of the theory. Points that
differ only in fast parameters share one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Indices, Mask
from ..mcmc.coordinates import Coordinates
from ..optimize.normal_equations import solve_with_ridge
from ..stats.kernel_regression import KernelRegression
from .monomials import Monomials, log_scales
from .prefixes import add_prefix, select_by_prefix

_MAX_MONOMIALS = 600  # A fit's cost grows as the cube of their number.
_MONOMIALS_PER_POINT = 4  # The ridge allows for more monomials than points, up to this ratio.

_N_FOLDS = 4  # Each fold of the cross-validation costs one fit for each ridge.
# Cross-validation chooses among these: the misfit that is expected of a residual, and the factor
# by which the coefficients are expected to fall with each degree.
_NOISE_SDS = (1e-3, 0.01, 0.1)
_PRIOR_DECAYS = (0.05, 0.2)
_LINEAR_STIFFNESS = 1e-3  # The ridge leaves the constant and the linear terms all but free.
_GRAM_JITTER = 1e-12  # This fraction of the diagonal keeps the normal equations regular.
_LEAST_SQUARED_ERROR = 1e-4  # A fit earns no more credit for a squared error below this.
_LEAST_PROCESS_WEIGHT = 0.02  # A point of less weight would only distort a process.


@dataclass(frozen=True, eq=False)
class RegressionPoints:
    """The points at which some outputs are known, with their weights in a fit.

    Attributes
    ----------
    points, coordinates
        The points, and the map between them and the parameters.
    weights
        The factor on each point's errors.
    bulk_weights
        Weights that pick out the bulk, in which the variables are whitened.
    groups
        A label of each point's slow call. Points with one label are held out together.
    is_slow
        Whether each parameter needs a slow call. The monomials of those are preferred.
    edges
        Planes beyond which there are no outputs, (n_edges, n_params + 1), or None. The
        inverse distance to each is one more variable.
    """

    points: Array
    coordinates: Coordinates
    weights: Array
    bulk_weights: Array
    groups: Indices
    is_slow: Mask
    edges: Array | None = None


@dataclass(frozen=True, eq=False)
class Polynomials:
    """One polynomial for each of several outputs.

    Attributes
    ----------
    monomials
        The basis of the polynomials.
    coefficients
        The shape is (n_outputs, n_monomials + n_features).
    uses_natural_variables
        Whether the monomials are of the natural variables, and not of the coordinates.
    coordinates
        The map from the coordinates to those natural variables.
    process
        Any Gaussian process that is added to the polynomials, in the columns of their basis.
    """

    monomials: Monomials
    coefficients: Array
    uses_natural_variables: bool
    coordinates: Coordinates
    process: KernelRegression | None = None

    @classmethod
    def fit(
        cls,
        known: RegressionPoints,
        values: Array,
        features: Array | None = None,
        *,
        linear: bool = False,
    ) -> Self:
        """Fit polynomials in each choice of variables, and return the best on held-out points.

        Parameters
        ----------
        known, values
            The points, and the outputs there, (n_points, n_outputs).
        features
            Other functions at the points, (n_features, n_points), of which each output may hold a
            multiple. They must then be given again for each prediction.
        linear
            Whether to fit nothing but linear functions of the coordinates.
        """
        coordinates = known.coordinates
        mean_values = np.average(values, 0, known.bulk_weights)
        max_monomials = 0 if linear else _max_monomials(*known.points.shape)
        choices = _variable_choices(known)

        errors = []
        fits = []
        for use_natural, use_logarithms in choices[:1] if linear else choices:
            inputs = known.points
            is_slow = known.is_slow
            edges = None if linear or use_natural else known.edges
            if use_natural:
                inputs = coordinates.natural_variables(inputs)
                # An angle has become two columns.
                is_slow = is_slow.repeat(np.where(coordinates.periods > 0, 2, 1))
            slow_columns = np.flatnonzero(is_slow)
            basis = Monomials.from_points(
                inputs, known.bulk_weights, slow_columns, max_monomials, use_logarithms, edges
            )
            coefficients, error = regress(
                basis, inputs, values - mean_values, known.weights, known.groups, features
            )
            coefficients[:, 0] += mean_values
            errors.append(error)
            fits.append(cls(basis, coefficients, use_natural, coordinates))
        return fits[errors.index(min(errors))]

    def interpolated(self, known: RegressionPoints, values: Array) -> Self:
        """Return a Gaussian process in the same variables, with polynomials that are zero.

        A process follows a long tail or a cliff from fewer points.
        """
        is_used = known.weights > _LEAST_PROCESS_WEIGHT
        columns = self.monomials.columns(self._inputs(known.points[is_used]))
        process = KernelRegression.fit(columns, values[is_used], known.weights[is_used])
        basis = replace(self.monomials, max_terms=0)
        zeros = np.zeros((values.shape[1], len(basis.degrees)))
        return replace(self, monomials=basis, coefficients=zeros, process=process)

    def __call__(self, points: Array, features: Array | None = None) -> Array:
        """Return the outputs at the points, (n_outputs, n_points)."""
        inputs = self._inputs(points)
        n_features = 0 if features is None else len(features)
        n_monomials = self.coefficients.shape[1] - n_features
        outputs = self.monomials.sums(self.coefficients[:, :n_monomials], inputs)
        if features is not None:
            outputs += self.coefficients[:, n_monomials:] @ features
        if self.process:
            outputs += self.process(self.monomials.columns(inputs)).T
        return outputs

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the polynomials, under names that never change."""
        return {
            "coefficients": self.coefficients,
            "natural": self.uses_natural_variables,
            **self.monomials.arrays(),
            **add_prefix(self.process.arrays() if self.process else {}, "kernel."),
        }

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the polynomials from a checkpoint."""
        monomials = Monomials.from_arrays(saved)
        of_process = select_by_prefix(saved, "kernel.")
        process = KernelRegression.from_arrays(of_process) if of_process else None
        return cls(monomials, saved["coefficients"], saved["natural"], coordinates, process)

    def _inputs(self, points: Array) -> Array:
        """Return the points as the monomials take them."""
        if self.uses_natural_variables:
            return self.coordinates.natural_variables(points)
        return points


class _VariableChoice(NamedTuple):
    """The variables of a fit: the coordinates, their logarithms, or the natural variables."""

    use_natural: bool
    use_logarithms: bool


def _variable_choices(known: RegressionPoints) -> list[_VariableChoice]:
    """Return the choices of variables that differ for these points, the coordinates first."""
    choices = [_VariableChoice(use_natural=False, use_logarithms=False)]
    # A scale is not zero where a coordinate keeps one sign in the bulk, and so has a logarithm.
    if log_scales(known.points, known.bulk_weights).any():
        choices.append(_VariableChoice(use_natural=False, use_logarithms=True))
    if not known.coordinates.is_identity:
        choices.append(_VariableChoice(use_natural=True, use_logarithms=False))
    return choices


def _max_monomials(n_points: int, n_params: int) -> int:
    """Return the limit on the monomials. Few points do not lower it below a full quadratic."""
    n_quadratic = math.comb(n_params + 2, 2)
    return min(_MAX_MONOMIALS, max(_MONOMIALS_PER_POINT * n_points, n_quadratic))


class RidgeFit(NamedTuple):
    """The result of a ridge regression.

    Attributes
    ----------
    coefficients
        The coefficients, (n_outputs, n_monomials + n_features).
    error
        The mean over the held-out points of ln of the weighted squared error.
    """

    coefficients: Array
    error: float


def regress(
    basis: Monomials,
    points: Array,
    values: Array,
    weights: Array,
    groups: Indices,
    features: Array | None = None,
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
    features
        Further terms of order 1, (n_features, n_points), which are as free as the linear ones.
    """
    design = basis(points)
    degrees = basis.degrees
    # A size is at most 1, and is small for the powers of a variable that runs across a thin ridge.
    sizes = basis.sizes
    if features is not None:
        design = np.vstack([design, features])
        degrees = np.pad(degrees, (0, len(features)), constant_values=1)
        sizes = np.pad(sizes, (0, len(features)), constant_values=1)
    design = design * weights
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
    stiffness = np.where(degrees < 2, _LINEAR_STIFFNESS, sizes**-2)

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
