"""Damped steps of least squares, solved among the unknowns or the points, whichever are fewer.

With the Jacobian J of the residuals, a step s solves (JᵀJ + diag(ridge + damping)) s = gradient.
The *ridge* is the precision of a Gaussian prior on each unknown.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The normal equations of a least-squares problem with a ridge.

    Attributes
    ----------
    transposed_jacobian
        The transposed Jacobian Jᵀ, with shape (n_unknowns, n_points).
    ridge
        The ridge, with shape (n_unknowns,).
    """

    transposed_jacobian: Array
    ridge: Array

    @cached_property
    def curvature(self) -> Array:
        """The matrix of the undamped equations, JᵀJ + diag(ridge)."""
        matrix = self.transposed_jacobian @ self.transposed_jacobian.T
        _add_to_diagonal(matrix, self.ridge)
        return matrix

    def solve(self, damping: Array, gradient: Array) -> Array:
        """Return the step s. The damping and the gradient have one entry for each unknown."""
        n_unknowns, n_points = self.transposed_jacobian.shape
        if n_unknowns <= n_points:
            return solve_with_ridge(self.curvature.copy(), damping, gradient)
        # Scaling the unknowns turns the matrix into 1 + AAᵀ. Woodbury's identity then gives its
        # inverse as 1 − A (1 + AᵀA)⁻¹ Aᵀ, which needs only a system of the size of the points.
        scales = (self.ridge + damping) ** -0.5
        scaled_rows = self.transposed_jacobian * scales[:, None]
        scaled_gradient = gradient * scales
        by_point = solve_with_ridge(scaled_rows.T @ scaled_rows, 1, scaled_gradient @ scaled_rows)
        return scales * (scaled_gradient - scaled_rows @ by_point)


def solve_with_ridge(matrix: Array, ridge: Array | float, vector: Array) -> Array:
    """Solve (matrix + diag(ridge)) x = vector by Cholesky's method, and overwrite the matrix."""
    _add_to_diagonal(matrix, ridge)
    # The matrix is symmetric, and its transpose has the memory order in which LAPACK needs no copy.
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, vector, check_finite=False)


def _add_to_diagonal(matrix: Array, values: Array | float) -> None:
    """Add values to the diagonal of a matrix, in place."""
    matrix[np.diag_indices_from(matrix)] += values
