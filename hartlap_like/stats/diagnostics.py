"""Tests of whether simulations are Gaussian and independent, as every correction assumes.

Each works for any number of bins, and raises a false alarm on at most `FALSE_ALARM` of clean
ensembles.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial, special, stats
from scipy.sparse.linalg import LinearOperator, eigsh

from ..arrays import Array
from ..errors import InputError
from .covariance import Covariance
from .p_values import leverage_p_values

FALSE_ALARM = 0.01
FEWEST_SIMULATIONS = 8
_MANY_BINS = 800


class Findings(NamedTuple):
    """A p-value for each item, the threshold that allows for their number, and those below it."""

    p_values: Array
    threshold: float
    flagged: list[int]


def find_outliers(simulations: Array, correlation: Array | None = None) -> Findings:
    """Simulations too far from the rest, worst first.

    The worst is removed before the next is sought, since one gross outlier hides others. Their
    `correlation` matrix saves time, if it is at hand.
    """
    n = len(simulations)
    threshold = FALSE_ALARM / n
    p_values, remaining = np.ones(n), np.arange(n)
    flagged: list[int] = []
    groups = _bases(simulations, correlation)
    while len(remaining) >= FEWEST_SIMULATIONS and len(flagged) < 50:
        p_values[remaining], leverage = _distance_p_values(groups)
        worst = int(np.lexsort((-leverage, p_values[remaining]))[0])
        if p_values[remaining[worst]] >= threshold:
            break
        flagged.append(int(remaining[worst]))
        remaining = np.delete(remaining, worst)
        gross = leverage[worst] > 1 - 1e-6  # which leaves no digits for the others
        groups = _bases(simulations[remaining]) if gross else [_without(worst, g) for g in groups]
    return Findings(p_values, threshold, flagged)


def find_near_copies(simulations: Array) -> list[tuple[int, int]]:
    """Pairs of rows that agree far too well for chance, such as one mock saved at two precisions.

    The row after the last stands for the mean of all, which a glob can catch as a file.
    """
    rows = _standardised(simulations)
    n, p = rows.shape
    if p == 0 or len(np.unique(rows[:, 0])) < n / 2:  # counts, which repeat by chance
        return []
    dimensions = min(p, 6)
    radius = 0.1 * (1e-4 / n**2) ** (1 / dimensions)
    some_bins = np.vstack(
        [rows[:, np.linspace(0, p - 1, dimensions).astype(int)], [0] * dimensions]
    )
    pairs = sorted(spatial.KDTree(some_bins).query_pairs(radius, p=np.inf))
    return [(i, j) for i, j in pairs if np.abs(rows[i] - (rows[j] if j < n else 0)).max() <= radius]


def find_non_gaussian(simulations: Array) -> Findings:
    """Bins whose values are not Gaussian, worst first."""
    varies = np.ptp(simulations, axis=0) > 0
    standard = _standardised(simulations)
    # Shapiro and Wilk's p-values hold up to 5000 values; D'Agostino's need about that many.
    test = stats.shapiro if len(simulations) <= 5000 else stats.normaltest
    p_values = np.ones(simulations.shape[1])
    tested = np.ones(standard.shape[1], dtype=bool)
    if len(tested) > _MANY_BINS and len(simulations) > 1000:  # skip bins whose moments are plain
        squares = standard**2
        skewness, kurtosis = (
            np.einsum("ij,ij->j", squares, each) / len(squares) for each in (standard, squares)
        )
        p_values[varies] = np.exp(-len(squares) * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 12)
        tested = p_values[varies] < 0.1
    if tested.any():
        p_values[np.flatnonzero(varies)[tested]] = test(standard[:, tested], axis=0).pvalue
    threshold = FALSE_ALARM / len(p_values)
    order = np.argsort(p_values)
    return Findings(p_values, threshold, order[p_values[order] < threshold].tolist())


def serial_correlation(
    simulations: Array, most_lag: int = 1, correlation: Array | None = None
) -> tuple[Array, Array]:
    """The bins' mean correlation between simulations 1, 2, ... apart, and its significance.

    The significance, in standard deviations, is against all orders of the same simulations.
    Their `correlation` matrix saves time, if it is at hand.
    """
    rows = _standardised(simulations)
    n, p = rows.shape
    lengths = np.sum(rows**2, axis=1)
    gram = n * correlation if correlation is not None else rows.T @ rows if p < n else rows @ rows.T
    # The mean and variance, over permutations, of a sum of products of distinct rows. The rows
    # sum to zero, so one row's products with all the others add up to minus its squared length.
    mean = -lengths.sum() / (n * (n - 1))
    square = (np.sum(gram**2) - np.sum(lengths**2)) / (n * (n - 1))
    shared = (np.sum(lengths**2) / (n * (n - 1)) - square) / (n - 2)
    apart = (n * (n - 1) * mean**2 - 2 * square - 4 * (n - 2) * shared) / ((n - 2) * (n - 3))
    lags = np.arange(1, most_lag + 1)
    pairs, linked = n - lags, 2 * np.maximum(n - 2 * lags, 0)
    second = pairs * square + linked * shared + (pairs * (pairs - 1) - linked) * apart
    excess = np.array([np.vdot(rows[lag:], rows[:-lag]) for lag in lags]) - pairs * mean
    return excess / (pairs * p), excess / np.sqrt(second - (pairs * mean) ** 2)


def serial_p_value(significance: Array) -> float:
    """The chance that successive simulations correlate so strongly, from `serial_correlation`."""
    return float(2 * special.ndtr(-abs(significance[0])))


def spectrum(correlation: Array, covariance: Covariance) -> Array:
    """The eigenvalues of its correlation matrix, the largest first.

    Of a large one only those at both ends are found, in far less time, and the rest are NaN.
    """
    if (p := len(correlation)) <= _MANY_BINS:
        return linalg.eigvalsh(correlation)[::-1]
    found, options = np.full(p, np.nan), {"k": 2, "tol": 0.01, "v0": np.cos(np.arange(p) ** 2)}
    found[:2] = np.sort(eigsh(correlation, return_eigenvectors=False, **options))[::-1]
    with suppress(InputError):  # a singular one is told elsewhere
        root = covariance.whiten.matrix * covariance.sd
        inverse = LinearOperator((p, p), lambda vector: root.T @ (root @ vector), dtype=float)
        found[-2:] = 1 / np.sort(eigsh(inverse, return_eigenvectors=False, **options))
    return found


def _bases(simulations: Array, correlation: Array | None = None) -> list[Array]:
    """Orthonormal columns that span the bins, about their mean.

    A distance loses its power as p nears n, so the bins are taken in groups of at most n/2.
    """
    rows, found = _standardised(simulations), []
    (n, p), known = rows.shape, correlation is not None and len(correlation) == rows.shape[1]
    for bins in np.array_split(np.arange(p), math.ceil(p / (n // 2))):
        span = slice(bins[0], bins[-1] + 1)
        group = rows[:, span]
        gram = n * correlation[span, span] if known and correlation is not None else group.T @ group
        factor, failed = linalg.lapack.dpotrf(gram, lower=1)
        if failed or factor.diagonal().min() ** 2 < 1e-8 * n:  # some bins depend on others
            factor, order, rank, _ = linalg.lapack.dpstrf(gram, 1e-11 * n, lower=1)
            factor, group = factor[:rank, :rank], group[:, order[:rank] - 1]
        found.append(linalg.blas.dtrsm(1.0, factor, group.T, lower=1, overwrite_b=1).T)
    return found


def _without(row: int, basis: Array) -> Array:
    """The same span for the other simulations, made orthonormal again by a step of rank one."""
    n, own = len(basis), basis[row]
    rest, leverage = np.delete(basis, row, axis=0) + own / (n - 1), own @ own * n / (n - 1)
    return rest + np.outer(rest @ own, own) * ((1 - leverage) ** -0.5 - 1) / (own @ own)


def _distance_p_values(bases: list[Array]) -> tuple[Array, Array]:
    """For each simulation, the chance of so large a Mahalanobis distance D, and nD²/ν² itself."""
    n = len(bases[0])
    p_values, largest = np.ones(n), np.zeros(n)
    for basis in bases:
        rank, leverage = basis.shape[1], np.einsum("ij,ij->i", basis, basis) * n / (n - 1)
        chance = leverage_p_values(leverage, n - 2, rank)
        p_values, largest = np.minimum(p_values, len(bases) * chance), np.maximum(largest, leverage)
    return p_values, largest


def _standardised(simulations: Array) -> Array:
    """The bins that vary, with zero mean and unit variance."""
    varies = np.any(simulations != simulations[0], axis=0)
    rows = simulations if varies.all() else simulations.compress(varies, axis=1)
    rows = rows - rows.mean(axis=0)
    rows /= np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows))
    return rows
