"""Factorise a covariance once, and turn residuals into independent unit Gaussians."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..arrays import Array, Indices
from ..errors import InputError, listing

# A bin depends on the others if they predict all but this share of its variance, however many
# digits were stored.
_LEAST_OWN_VARIANCE = 1e-10
_MOST_ROUNDING = 0.03  # of a variance. A bin with coarser steps is discrete, and not rounded


@dataclass(frozen=True, eq=False)
class Whitener:
    """The lower-triangular `matrix` W with WᵀW = S⁻¹, and ln det S."""

    matrix: Array
    log_det: float

    @classmethod
    def of(cls, covariance: Array, bins: Indices, resolution: Array | None = None) -> "Whitener":
        """Factorise the correlation matrix, so that the bins' units cost no precision.

        `bins` holds the numbers by which errors call the rows. For `resolution`, see rounding.py.
        """
        sd = np.sqrt(np.diagonal(covariance))
        require_varying(sd, bins)
        factor, failed = lapack.dpotrf(_correlation(covariance, sd).T, lower=1, overwrite_a=1)
        floor = np.zeros_like(sd) if resolution is None else resolution / sd**2
        floor = floor.clip(max=_MOST_ROUNDING)
        if failed:
            _explain_singularity(_correlation(covariance, sd), bins, floor)
        log_det = 2 * float(np.log(np.diagonal(factor)).sum() + np.log(sd).sum())
        inverse, _ = lapack.dtrtri(factor, lower=1, overwrite_c=1)
        precision = np.einsum("ij,ij->j", inverse, inverse)
        # What is left of the most redundant bin after its regression on the others.
        worst = np.argmax(precision * floor)
        left = inverse[:, worst] @ inverse
        if precision.max() > 1 / _LEAST_OWN_VARIANCE or precision[worst] < floor @ left**2:
            _explain_singularity(_correlation(covariance, sd), bins, floor)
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


def require_varying(spread: Array, bins: Indices) -> None:
    """Refuse bins whose spread is zero."""
    if not spread.all():
        raise InputError(
            f"bins {listing(bins[spread == 0])} are constant: their variance is zero. Cut them "
            "with mask, bin_range or x_range."
        )


def _correlation(covariance: Array, sd: Array) -> Array:
    correlation = covariance / sd
    correlation /= sd[:, None]
    return correlation


def _explain_singularity(correlation: Array, bins: Indices, floor: Array) -> NoReturn:
    values, vectors = linalg.eigh(correlation)
    unresolved = floor @ vectors**2
    if values[0] < -max(1e-6, unresolved[0]):
        leading = bins[np.abs(vectors[:, 0]) > 0.3 * np.abs(vectors[:, 0]).max()]
        raise InputError(
            "the covariance is not positive definite: its correlation matrix has the eigenvalue "
            f"{values[0]:.3g}, mostly in bins {listing(leading)}. Check that it is a covariance, "
            "saved whole and with enough digits."
        )
    null = vectors[:, values <= np.maximum(unresolved, max(values[0], _LEAST_OWN_VARIANCE))]
    share = np.linalg.norm(null, axis=1)
    rounded = bool(abs(values[0]) > _LEAST_OWN_VARIANCE)
    raise InputError(
        f"bins {listing(bins[share > (0.03 if rounded else 1e-3) * share.max()])} are linearly "
        f"dependent{', to the precision in which the numbers were stored' * rounded}, so the "
        f"covariance is singular and not positive definite. Cut {null.shape[1]} of them with mask"
        f"{', or store more digits if they are independent' * rounded}."
    )
