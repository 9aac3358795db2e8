"""Rank the data among the simulations, by a statistic that treats them all alike.

Such a rank is uniform under the null for any distribution of the noise, and for any number of bins.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from ..arrays import Array
from .directions import column_lengths
from .p_values import PValue, leverage_p_values

_SHRINKAGE = 1.0  # the diagonal's weight beside the sample's, where that alone has no inverse


def contrasts(simulations: Array) -> Array:
    """One row fewer, with a mean of zero and the same covariance.

    Deviations from the mean would sum to zero. These are independent if the simulations are
    Gaussian, and each is nearly one simulation. The map is a Householder reflection.
    """
    deviations = simulations - simulations.mean(axis=0)
    return deviations[:-1] - deviations[-1] / (1 + np.sqrt(len(deviations)))


def scores(rows: Array, *, centred: bool = False, shrunk: bool = False) -> Array:
    """A nominal p-value of each row's χ² under the covariance of all the others.

    It is taken about zero, or about the others' mean if they are to be `centred`. It is exact for
    Gaussian rows, unless the covariance has no inverse and must be `shrunk`.
    """
    (n, p), rows = rows.shape, rows - rows.mean(axis=0) if centred else rows
    if not shrunk:
        root = linalg.cholesky(rows.T @ rows, lower=True, check_finite=False)
        white = linalg.blas.dtrmm(1.0, linalg.lapack.dtrtri(root, lower=1)[0], rows.T, lower=1)
        leverages = np.einsum("ij,ij->j", white, white) * n / (n - centred)
        return leverage_p_values(leverages, n - 1 - centred, p)
    unit = rows / column_lengths(rows)
    rest = _SHRINKAGE * np.linalg.inv(unit @ unit.T + _SHRINKAGE * np.eye(n)).diagonal()
    roots = np.cbrt(1 / rest - 1)  # that of a χ² is nearly Gaussian
    return special.ndtr((roots.mean() - roots) / roots.std())


def n_worse(tests: Sequence[Array]) -> int:
    """The simulations whose least score in any test is below that of the data, which come first.

    This is the minimum-p method (Westfall & Young 1993), which allows for correlated tests.
    """
    data, *simulations = np.min(tests, axis=0)
    return int(np.count_nonzero(np.less_equal(simulations, data)))


def rank_of(tests: Sequence[Array]) -> PValue:
    """The same, as a p-value."""
    return PValue.of_rank(n_worse(tests), len(tests[0]) - 1)
