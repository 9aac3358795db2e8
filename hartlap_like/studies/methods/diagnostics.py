"""Tests of whether simulations are Gaussian and independent, as every correction assumes.

Each works for any number of bins, and raises a false alarm on at most `FALSE_ALARM` of clean
ensembles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import spatial, special, stats

from ...arrays import Array

FALSE_ALARM = 0.01
FEWEST_SIMULATIONS = 8


class Findings(NamedTuple):
    """A p-value for each item, the threshold that allows for their number, and those below it."""

    p_values: Array
    threshold: float
    flagged: list[int]


def find_outliers(simulations: Array) -> Findings:
    """Simulations too far from the rest, worst first.

    The worst is removed before the next is sought, since one gross outlier hides others.
    """
    n = len(simulations)
    threshold = FALSE_ALARM / n
    p_values, remaining = np.ones(n), np.arange(n)
    flagged: list[int] = []
    while len(remaining) >= FEWEST_SIMULATIONS and len(flagged) < 50:
        p_values[remaining], leverage = _distance_p_values(simulations[remaining])
        worst = np.lexsort((-leverage, p_values[remaining]))[0]
        if p_values[remaining[worst]] >= threshold:
            break
        flagged.append(int(remaining[worst]))
        remaining = np.delete(remaining, worst)
    return Findings(p_values, threshold, flagged)


def find_near_copies(simulations: Array) -> list[tuple[int, int]]:
    """Pairs of rows that agree far too well for chance, such as one mock saved at two precisions.

    The row after the last stands for the mean of all, which a glob can catch as a file.
    """
    rows = _standardised(simulations)
    n, p = rows.shape
    if p == 0 or len(np.unique(rows[:, 0])) < n / 2:  # counts, which repeat by chance
        return []
    rows, dimensions = np.vstack([rows, np.zeros(p)]), min(p, 6)
    radius = 0.1 * (1e-4 / n**2) ** (1 / dimensions)
    some_bins = rows[:, np.linspace(0, p - 1, dimensions).astype(int)]
    pairs = sorted(spatial.KDTree(some_bins).query_pairs(radius, p=np.inf))
    return [(i, j) for i, j in pairs if np.abs(rows[i] - rows[j]).max() <= radius]


def find_non_gaussian(simulations: Array) -> Findings:
    """Bins whose values are not Gaussian, worst first."""
    varies = np.ptp(simulations, axis=0) > 0
    standard = _standardised(simulations)
    # Shapiro and Wilk's p-values hold up to 5000 values; D'Agostino's need about that many.
    test = stats.shapiro if len(simulations) <= 5000 else stats.normaltest
    p_values = np.ones(simulations.shape[1])
    p_values[varies] = test(standard, axis=0).pvalue
    threshold = FALSE_ALARM / len(p_values)
    order = np.argsort(p_values)
    return Findings(p_values, threshold, order[p_values[order] < threshold].tolist())


def serial_correlation(simulations: Array, most_lag: int = 1) -> tuple[Array, Array]:
    """The bins' mean correlation between simulations 1, 2, ... apart, and its significance.

    The significance, in standard deviations, is against all orders of the same simulations.
    """
    rows = _standardised(simulations)
    n, p = rows.shape
    lengths = np.sum(rows**2, axis=1)
    gram = rows.T @ rows if p < n else rows @ rows.T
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


def correlation_matrix(covariance: Array) -> Array:
    """With rows of zeros for constant bins."""
    sd = np.sqrt(np.diagonal(covariance))
    sd = np.where(sd > 0, sd, 1)
    return covariance / sd / sd[:, None]


def _distance_p_values(simulations: Array) -> tuple[Array, Array]:
    """For each simulation, the chance of so large a Mahalanobis distance D, and nD²/ν² itself.

    That is Beta(p/2, (n−p−1)/2). It loses its power as p nears n, so the bins are then tested in
    groups of at most n/2.
    """
    rows = _standardised(simulations)
    n, p = rows.shape
    groups = np.array_split(rows, math.ceil(p / (n // 2)), axis=1)
    p_values, largest = np.ones(n), np.zeros(n)
    for group in groups:
        basis, values, _ = np.linalg.svd(group, full_matrices=False)
        rank = int(np.sum(values > 1e-6 * values[0]))
        leverage = np.minimum(np.sum(basis[:, :rank] ** 2, axis=1) * n / (n - 1), 1)
        chance = special.betaincc(rank / 2, (n - rank - 1) / 2, leverage)
        p_values, largest = (
            np.minimum(p_values, len(groups) * chance),
            np.maximum(largest, leverage),
        )
    return p_values, largest


def _standardised(simulations: Array) -> Array:
    """The bins that vary, with zero mean and unit variance."""
    varying = simulations[:, np.ptp(simulations, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)
