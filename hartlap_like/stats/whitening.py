"""Factorise a covariance S once, and turn residuals into independent unit Gaussians.

To *whiten* a residual r is to compute w = W r with WᵀW = S⁻¹, so that w·w = rᵀS⁻¹r. A covariance
that is singular, or that only the rounding of stored numbers keeps from being so, is refused with a
message that names the bins at fault.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..arrays import Array, Indices
from ..errors import InputError, listing

# A bin depends on the others if they predict all but this fraction of its variance, however many
# digits were stored.
_MIN_UNPREDICTED_FRACTION = 1e-10
# Rounding hides at most this fraction of a variance. A bin with coarser steps is discrete instead.
_MAX_ROUNDING_FRACTION = 0.03
# A correlation matrix that is only singular may have an eigenvalue this far below zero.
_NEGATIVE_TOLERANCE = 1e-6
# A message names only the bins that matter. For a negative eigenvalue, those have this fraction of
# the largest weight in its eigenvector.
_MIN_WEIGHT_IF_NEGATIVE = 0.3
# For an exact dependence, even a bin with this small a fraction takes part.
_MIN_WEIGHT_IF_EXACT = 1e-3
# Rounding gives every bin some weight, so the fraction must then be larger.
_MIN_WEIGHT_IF_ROUNDED = 0.03


@dataclass(frozen=True, eq=False)
class Whitener:
    """The lower-triangular `matrix` W with WᵀW = S⁻¹, and `log_det` = ln det S."""

    matrix: Array
    log_det: float

    @classmethod
    def from_covariance(
        cls, covariance: Array, bins: Indices, resolution: Array | None = None
    ) -> "Whitener":
        """Factorise S by way of its correlation matrix, so that the bins' units cost no precision.

        Parameters
        ----------
        covariance : ndarray
            The matrix S.
        bins : ndarray
            The index by which messages call each row.
        resolution : ndarray, optional
            The variance r that rounding hides in each bin. A combination u of the bins counts as
            constant if its variance is below Σ u² r.
        """
        sd = np.sqrt(np.diagonal(covariance))
        require_varying(sd, bins)
        cholesky, failed = lapack.dpotrf(_correlation(covariance, sd).T, lower=1, overwrite_a=1)
        rounding = np.zeros_like(sd) if resolution is None else resolution / sd**2
        rounding = rounding.clip(max=_MAX_ROUNDING_FRACTION)
        if failed:
            _refuse_singular(_correlation(covariance, sd), bins, rounding)
        log_det = 2 * float(np.log(np.diagonal(cholesky)).sum() + np.log(sd).sum())
        inverse, _ = lapack.dtrtri(cholesky, lower=1, overwrite_c=1)
        if _has_dependent_bin(inverse, rounding):
            _refuse_singular(_correlation(covariance, sd), bins, rounding)
        inverse /= sd
        return cls(inverse, log_det)

    def __call__(self, vectors: Array) -> Array:
        """Whiten one vector, or each row of a table."""
        if vectors.ndim == 1:
            return self.vector(vectors)
        return blas.dtrmm(1.0, self.matrix, vectors.T, lower=1).T

    def vector(self, vector: Array) -> Array:
        """Whiten one vector."""
        # The options are the offset, the stride and lower. Keywords would cost time.
        return blas.dtrmv(self.matrix, vector, 0, 1, 1)


def require_varying(scatter: Array, bins: Indices) -> None:
    """Refuse the bins whose scatter, which is their sd or their range, is zero."""
    if not scatter.all():
        raise InputError(
            f"bins {listing(bins[scatter == 0])} are constant: their variance is zero. Cut them "
            "with mask, bin_range or x_range."
        )


def _correlation(covariance: Array, sd: Array) -> Array:
    """Return the correlation matrix as a new array, without a second temporary one."""
    correlation = covariance / sd
    correlation /= sd[:, None]
    return correlation


def _has_dependent_bin(inverse_cholesky: Array, rounding: Array) -> bool:
    """Return whether the other bins predict some bin exactly, or to within the rounding.

    `inverse_cholesky` whitens the correlation matrix, and `rounding` is the fraction of each bin's
    variance that rounding hides.
    """
    # The other bins leave the fraction 1/precision of a bin's variance unpredicted.
    precisions = np.einsum("ij,ij->j", inverse_cholesky, inverse_cholesky)
    worst = np.argmax(precisions * rounding)
    # This combination is the worst bin less its regression on the others, scaled so that its
    # variance is that bin's precision.
    combination = inverse_cholesky[:, worst] @ inverse_cholesky
    if precisions.max() > 1 / _MIN_UNPREDICTED_FRACTION:
        return True
    return bool(precisions[worst] < rounding @ combination**2)


def _refuse_singular(correlation: Array, bins: Indices, rounding: Array) -> NoReturn:
    """Raise the error that names the bins of a negative eigenvalue, or the dependent bins.

    `rounding` is the fraction of each bin's variance that rounding hides.
    """
    eigenvalues, eigenvectors = linalg.eigh(correlation)
    least = eigenvalues[0]
    unresolved = rounding @ eigenvectors**2
    if least < -max(_NEGATIVE_TOLERANCE, unresolved[0]):
        weights = np.abs(eigenvectors[:, 0])
        leading = bins[weights > _MIN_WEIGHT_IF_NEGATIVE * weights.max()]
        raise InputError(
            "the covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{least:.3g}, mostly in bins {listing(leading)}. Check that it is a covariance, "
            "saved whole and with enough digits."
        )
    is_null = eigenvalues <= np.maximum(unresolved, max(least, _MIN_UNPREDICTED_FRACTION))
    null_space = eigenvectors[:, is_null]
    weights = np.linalg.norm(null_space, axis=1)
    is_rounded = abs(least) > _MIN_UNPREDICTED_FRACTION
    min_weight = _MIN_WEIGHT_IF_ROUNDED if is_rounded else _MIN_WEIGHT_IF_EXACT
    dependent = bins[weights > min_weight * weights.max()]
    caveat = ", to the precision in which the numbers were stored" if is_rounded else ""
    other_cure = ", or store more digits if they are independent" if is_rounded else ""
    raise InputError(
        f"bins {listing(dependent)} are linearly dependent{caveat}, so the covariance is singular "
        f"and not positive definite. Cut {null_space.shape[1]} of them with mask{other_cure}."
    )
