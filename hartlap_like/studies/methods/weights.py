"""Judge importance weights, and read curvatures off a chain."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from ...arrays import Array
from ...errors import InputError

_MOST_ROWS = 20_000  # for a regression
_ROWS_A_TERM = 5
_MOST_UNEXPLAINED = 0.1  # of a cost's variance


def kish_size(weights: Array) -> float:
    """How many independent rows of equal weight are worth as much."""
    return float(weights.sum() ** 2 / (weights @ weights))


def pareto_k(log_ratios: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest ratios.

    Ratios have a variance only below 0.5, and above 0.7 no practical number of rows gives sound
    means (Vehtari et al. 2024). The estimator is Zhang and Stephens's (2009).
    """
    count = int(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios))))
    top = np.sort(np.partition(log_ratios, -count - 1)[-count - 1 :])
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    if excess[-1] < 1e-6:  # the largest are all alike
        return -np.inf
    if (quartile := excess[count // 4]) <= 0:
        quartile = excess[excess > 0][0]
    size = 30 + int(np.sqrt(count))
    thetas = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-thetas / shapes) - shapes - 1)
    shape = float(np.log1p(-(special.softmax(profile) @ thetas) * excess).mean())
    # A plateau of nearly equal ratios may have any shape. Hill's estimator sees that it is low.
    return min(shape, float(np.mean(top[1:] - top[0]))) if excess[-1] < 0.3 else shape


def curvature_rows(points: Array, weights: Array, costs: Array) -> list[Array] | None:
    """For each column of χ²-like costs: rows R, where RᵀR is its mean curvature over the chain.

    That is the quadratic term of a regression on the parameters, and is exact for a linear model.
    None if the costs are far from quadratic.
    """
    d = points.shape[1]
    pairs = np.array(list(combinations_with_replacement(range(d), 2)))
    needed = _ROWS_A_TERM * (len(pairs) + d + 1)
    if len(points) < needed:
        raise InputError(
            f"k cannot be read off {len(points)} rows of {d} parameters, which takes {needed}. "
            "Give --n-params."
        )
    stride = max(len(points) // max(_MOST_ROWS, needed), 1)
    points, weights, costs = points[::stride], weights[::stride], costs[::stride]
    spread = np.atleast_2d(np.cov(points.T, aweights=weights))
    whiten = np.linalg.inv(np.linalg.cholesky(spread))
    white = (points - np.average(points, 0, weights)) @ whiten.T
    terms = np.column_stack(
        [white[:, pairs[:, 0]] * white[:, pairs[:, 1]], white, np.ones(len(white))]
    )
    root = np.sqrt(weights)[:, None]
    costs = (costs - np.average(costs, 0, weights)) * root
    fitted, found = np.linalg.lstsq(terms * root, costs)[0], []
    left, whole = (
        np.sum(each**2, 0) / weights.sum() for each in (costs - terms * root @ fitted, costs)
    )
    if np.any(left > _MOST_UNEXPLAINED * whole + 1e-3):
        return None
    for coefficients in fitted[: len(pairs)].T:
        curvature = np.zeros((d, d))
        curvature[tuple(pairs.T)] = coefficients
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        found.append(np.sqrt(values.clip(0))[:, None] * vectors.T @ whiten)
    return found
