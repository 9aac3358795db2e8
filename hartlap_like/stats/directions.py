"""What a model's derivatives say about its parameters: which are measured, and how well.

J is the Jacobian of the prediction, and S is the data's covariance. The *whitened derivatives* are
the rows of JᵀWᵀ, where WᵀW = S⁻¹. They have the shape (n_params, n_bins), and their product with
their transpose is the Fisher matrix JᵀS⁻¹J.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

# Each parameter's derivative is scaled to unit length. A combination of parameters then counts as
# measured if its singular value is above this.
MIN_SINGULAR_VALUE = 1e-6
# A parameter counts as measured if its unmeasured fraction is below this, which is mere rounding.
_MAX_UNMEASURED_FRACTION = 1e-8


class PrincipalDirections(NamedTuple):
    """What the data measure, and what they cannot.

    Attributes
    ----------
    directions : ndarray
        The directions in which the parameters can move the whitened prediction, as orthonormal
        rows of shape (n_measured, n_bins).
    unmeasured_fractions : ndarray
        For each parameter, the squared length of the projection of its unit vector on the
        combinations of parameters that leave the prediction unchanged. It is 0 without degeneracy.
    """

    directions: Array
    unmeasured_fractions: Array


def principal_directions(whitened_derivatives: Array) -> PrincipalDirections:
    """Return the directions of the data that the parameters move, and each one's degeneracy."""
    normalised = whitened_derivatives / column_lengths(whitened_derivatives.T)[:, None]
    left, singular_values, right = np.linalg.svd(normalised, full_matrices=False)
    is_measured = singular_values > MIN_SINGULAR_VALUE
    measured_fractions = np.sum(left[:, is_measured] ** 2, axis=1)
    return PrincipalDirections(right[is_measured], 1 - measured_fractions)


def parameter_errors(whitened_derivatives: Array) -> Array:
    """Return √diag (JᵀS⁻¹J)⁻¹, with infinity for a parameter that the data do not fix."""
    directions, unmeasured_fractions = principal_directions(whitened_derivatives)
    n_params = len(whitened_derivatives)
    lengths = column_lengths(whitened_derivatives.T)
    is_measured = unmeasured_fractions < _MAX_UNMEASURED_FRACTION
    normalised = whitened_derivatives / lengths[:, None]
    # Each column is the combination of directions that responds to one parameter alone. Whitened
    # noise has unit variance in each direction, so the column's length is that parameter's error.
    estimators = np.linalg.lstsq(normalised @ directions.T, np.eye(n_params))[0]
    errors = np.full(n_params, np.inf)
    errors[is_measured] = np.linalg.norm(estimators, axis=0)[is_measured] / lengths[is_measured]
    return errors


def column_lengths(matrix: Array) -> Array:
    """Return the length of each column, or 1 for a column of zeros.

    Dividing by these keeps the parameters' units from costing precision.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1)


def least_squares_coefficients(columns: Array, target: Array, cutoff: float | None = None) -> Array:
    """Return the x that minimises |`columns` x − `target`|², whatever the columns' units.

    `columns` has the shape (n_rows, n_unknowns), and `target` (n_rows,). Directions that are weaker
    than the fraction `cutoff` of the strongest are left out. By default that is the rounding.
    """
    lengths = column_lengths(columns)
    return np.linalg.lstsq(columns / lengths, target, rcond=cutoff)[0] / lengths


def basis_with_derived(gradient: Array, scales: Array) -> tuple[Array, int]:
    """Return the matrix M of θ = M φ, and the index in φ of the combination `gradient`·θ.

    `gradient` is that of a derived parameter, and `scales` are the typical widths of θ. The
    combination replaces the parameter that changes it most within its width. So the code that gives
    the error of a parameter, applied to J M, gives that of the derived one to first order.
    """
    index = int(np.argmax(np.abs(gradient) * scales))
    matrix = np.eye(len(gradient))
    matrix[index] = -gradient / gradient[index]
    matrix[index, index] = 1 / gradient[index]
    return matrix, index
