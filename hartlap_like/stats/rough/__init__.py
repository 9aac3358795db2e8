"""Rough covariances: good enough to choose summaries with, and never used in a likelihood."""

import math
from functools import partial

import numpy as np
from scipy import linalg

from ...arrays import Array, Indices
from ..covariance import Covariance
from ..whitening import require_varying
from .averaging import averaged_precision
from .candidates import CANDIDATES, Whitening
from .layout import Layout

GIVEN, LEDOIT_WOLF = "the matrix given", "Ledoit-Wolf"


def usual_split(n: int) -> int:
    """How many of n simulations give the summaries' covariance S, and not the rough one.

    That is half, and less of many: S is then good enough, while the rough covariance still gains.
    """
    return min((n + 1) // 2, math.ceil(2 * n ** (2 / 3)))


def ledoit_wolf(simulations: Array, bins: Indices | None = None) -> Covariance:
    """The correlation matrix, shrunk towards the identity by Ledoit and Wolf's (2004) weight."""
    n, p = simulations.shape
    sd = (simulations - simulations[0]).std(axis=0)
    standard = (simulations - simulations.mean(axis=0)) / np.where(sd > 0, sd, 1)
    correlation = standard.T @ standard / n
    total = np.sum(correlation**2)
    noise = (np.mean(np.sum(standard**2, axis=1) ** 2) - total) / n
    distance = total - p  # from the identity
    weight = noise / distance if noise < distance else 1.0
    shrunk = (1 - weight) * correlation + weight * np.eye(p)
    return Covariance(shrunk * np.outer(sd, sd), None, np.arange(p) if bins is None else bins)


def structured(
    simulations: Array,
    derivatives: Array,
    layout: Layout,
    bins: Indices,
    given: Covariance | None = None,
) -> tuple[Covariance, dict[str, float]]:
    """The average of the candidates that estimate these parameters best, and their weights."""
    require_varying(np.ptp(simulations, axis=0), bins)
    order, back = layout.order, np.argsort(layout.order)
    candidates = CANDIDATES | ({GIVEN: partial(_fixed, given.cut(order))} if given else {})
    precision, weights = averaged_precision(
        candidates, simulations[:, order], derivatives[:, order], layout
    )
    sd = np.diagonal(precision) ** -0.5
    inverse = linalg.lapack.dpotri(linalg.cholesky(precision * sd * sd[:, None]))[0]
    matrix = (inverse + np.triu(inverse, 1).T) * sd * sd[:, None]
    return Covariance(matrix[np.ix_(back, back)], None, bins), weights


def _fixed(covariance: Covariance, deviations: Array, layout: Layout) -> Whitening:
    return covariance.whiten
