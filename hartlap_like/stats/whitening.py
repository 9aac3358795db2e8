"""Factorise a covariance once, and turn residuals into independent unit Gaussians."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..arrays import Array, Indices
from ..errors import InputError, listing

# A bin depends on the others if they predict all but this share of its variance. Rounding in
# text files and single precision leaves about 1e-12 of an exact dependence unexplained.
_LEAST_OWN_VARIANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Whitener:
    """The lower-triangular `matrix` W with WᵀW = S⁻¹, and ln det S."""

    matrix: Array
    log_det: float

    @classmethod
    def of(cls, covariance: Array, bins: Indices) -> "Whitener":
        """Factorise the correlation matrix, so that the bins' units cost no precision.

        `bins` holds the numbers by which errors call the rows.
        """
        sd = np.sqrt(np.diagonal(covariance))
        if not sd.all():
            raise InputError(
                f"bins {listing(bins[sd == 0])} are constant: their variance is zero. Cut them "
                "with mask, bin_range or x_range."
            )
        factor, failed = lapack.dpotrf(_correlation(covariance, sd).T, lower=1, overwrite_a=1)
        if failed:
            _explain_singularity(_correlation(covariance, sd), bins)
        log_det = 2 * float(np.log(np.diagonal(factor)).sum() + np.log(sd).sum())
        inverse, _ = lapack.dtrtri(factor, lower=1, overwrite_c=1)
        if np.einsum("ij,ij->j", inverse, inverse).max() > 1 / _LEAST_OWN_VARIANCE:
            _explain_singularity(_correlation(covariance, sd), bins)
        inverse /= sd
        return cls(inverse, log_det)

    def __call__(self, vectors: Array) -> Array:
        """Whiten one vector, or each row of a table."""
        if vectors.ndim == 1:
            return self.vector(vectors)
        return blas.dtrmm(1.0, self.matrix, vectors.T, lower=1).T

    def vector(self, vector: Array) -> Array:
        """Whiten one vector."""
        return blas.dtrmv(self.matrix, vector, 0, 1, 1)  # offset, stride, lower; names cost time


def _correlation(covariance: Array, sd: Array) -> Array:
    correlation = covariance / sd
    correlation /= sd[:, None]
    return correlation


def _explain_singularity(correlation: Array, bins: Indices) -> NoReturn:
    values, vectors = linalg.eigh(correlation)
    if values[0] < -1e-6:
        leading = bins[np.abs(vectors[:, 0]) > 0.3 * np.abs(vectors[:, 0]).max()]
        raise InputError(
            "the covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{values[0]:.3g}, mostly in bins {listing(leading)}. Check that it is a covariance, "
            "saved whole and with enough digits."
        )
    null = vectors[:, values <= max(values[0], _LEAST_OWN_VARIANCE)]
    share = np.linalg.norm(null, axis=1)
    raise InputError(
        f"bins {listing(bins[share > 1e-3 * share.max()])} are linearly dependent, so the "
        f"covariance is singular and not positive definite. Cut {null.shape[1]} of them with mask."
    )
