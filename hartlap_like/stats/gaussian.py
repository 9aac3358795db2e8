"""The Gaussian approximation: of a prior, of a likelihood, or of a posterior at its mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .directions import column_lengths, least_squares_coefficients, parameter_errors


@dataclass(frozen=True, eq=False)
class GaussianApproximation:
    """A Gaussian in named parameters θ, whose χ² is |R (θ − `mean`)|².

    R is the `root` of the precision RᵀR, of shape (n_rows, n_params) with any number of rows. So
    the Gaussian may say nothing about some directions, as the prior of one parameter does.

    >>> precisions = np.array([4.0, 0])
    >>> gaussian = GaussianApproximation.from_precisions(["a", "b"], np.ones(2), precisions)
    >>> gaussian.errors, gaussian.chi2(np.array([[2.0, 7.0]]))
    (array([0.5, inf]), array([4.]))
    """

    names: Sequence[str]
    mean: Array
    root: Array

    @staticmethod
    def from_precisions(
        names: Sequence[str], mean: Array, precision: Array
    ) -> "GaussianApproximation":
        """Return a Gaussian without correlations, from each parameter's 1/sd², which may be 0."""
        return GaussianApproximation(names, mean, np.diag(np.sqrt(precision))[precision > 0])

    def residuals(self, points: Array) -> Array:
        """Return the whitened residuals R (θ − mean) of a point, or of each row of points."""
        return (points - self.mean) @ self.root.T

    def chi2(self, points: Array) -> Array:
        """Return the squared Mahalanobis distance of a point, or of each row."""
        return np.sum(self.residuals(points) ** 2, axis=-1)

    @property
    def errors(self) -> Array:
        """Each parameter's marginal sd, which is infinite if nothing constrains it."""
        return parameter_errors(self.root.T)

    @property
    def covariance(self) -> Array:
        """The covariance (RᵀR)⁻¹. Every direction must be constrained."""
        inverse = np.linalg.inv(self._triangular_root)
        return inverse @ inverse.T

    @property
    def log_volume(self) -> float:
        """Half of the logarithm of the determinant of the covariance."""
        return -float(np.log(np.abs(self._triangular_root.diagonal())).sum())

    def draw(self, n_points: int, rng: np.random.Generator, widen: float = 1) -> Array:
        """Draw points of shape (n_points, n_params), with the errors multiplied by `widen`."""
        whitened = rng.standard_normal((len(self.mean), n_points))
        return self.mean + widen * np.linalg.solve(self._triangular_root, whitened).T

    def weighted(self, weight: float) -> "GaussianApproximation":
        """Return a copy whose χ² is multiplied by the weight."""
        return GaussianApproximation(self.names, self.mean, np.sqrt(weight) * self.root)

    def centred_at(self, mean: Array) -> "GaussianApproximation":
        """Return a copy with the same precision and another mean."""
        return GaussianApproximation(self.names, mean, self.root)

    def with_added_precision(self, *others: "GaussianApproximation") -> "GaussianApproximation":
        """Return a copy with the others' precisions added. Their means are ignored."""
        return GaussianApproximation(self.names, self.mean, stacked_roots([self, *others]))

    def conditioned(self, values: Mapping[str, float]) -> "GaussianApproximation":
        """Return the Gaussian of the other parameters at these values, up to a constant in χ²."""
        is_free = np.array([name not in values for name in self.names])
        fixed_values = np.array([values[name] for name in self.names if name in values])
        offsets = fixed_values - self.mean[~is_free]
        root = self.root[:, is_free]
        shift = least_squares_coefficients(root, self.root[:, ~is_free] @ offsets)
        free_names = [name for name in self.names if name not in values]
        return GaussianApproximation(free_names, self.mean[is_free] - shift, root)

    def draw_measurement(self, truth: Array, rng: np.random.Generator) -> "GaussianApproximation":
        """Draw the Gaussian that a new measurement of the truth with this precision would give.

        The rows of R must be linearly independent.
        """
        return self.centred_at(truth + self._right_inverse @ rng.standard_normal(len(self.root)))

    @cached_property
    def _triangular_root(self) -> Array:
        """An upper-triangular matrix that has the same precision RᵀR."""
        return np.linalg.qr(self.root).R

    @cached_property
    def _right_inverse(self) -> Array:
        """A matrix X with R X = I, which turns whitened residuals into shifts of the parameters."""
        lengths = column_lengths(self.root)
        return np.linalg.pinv(self.root / lengths) / lengths[:, None]


def stacked_roots(terms: Sequence[GaussianApproximation]) -> Array:
    """Return a matrix R for which RᵀR is the sum of the terms' precisions."""
    return np.vstack([term.root for term in terms])
