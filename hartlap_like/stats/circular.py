"""Means of periodic parameters, and samples of them that do not jump at the ends of the period."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array


def circular_mean(values: Array, low: float, high: float, weights: Any = None) -> float:
    """Return the mean of a parameter whose period runs from `low` to `high`, within that range.

    Each value is an angle φ = 2π (value − low)/(high − low), and the mean angle is arg Σ w exp(iφ).
    """
    period = high - low
    unit_vectors = np.exp(2j * np.pi * (values - low) / period)
    mean_angle = np.angle(np.average(unit_vectors, weights=weights))
    fraction_of_period = (mean_angle / (2 * np.pi)) % 1
    return float(low + fraction_of_period * period)


def nearest_to(centre: Array | float, values: Any, period: Array | float) -> Any:
    """Return the values, moved by whole periods to within half a period of the centre.

    Each column may have a centre and a period of its own. One whose period is 0 stays as it is.

    >>> nearest_to(13, np.array([350.0, 20, 30]), 360).tolist()
    [-10.0, 20.0, 30.0]
    >>> nearest_to(0, np.array([350.0, 350]), np.array([360, 0])).tolist()
    [-10.0, 350.0]
    """
    turns = np.round((values - centre) / np.where(period > 0, period, np.inf))
    return values - turns * period


def unwrap_periodic(points: Array, names: Sequence[str], ranges: Any, weights: Any = None) -> Array:
    """Return a copy of the points, with each periodic parameter within half a period of its mean.

    `points` has the shape (n_points, n_params). `ranges` is getdist's object that says which
    parameters are periodic, and between which bounds.
    """
    points = points.copy()
    for name, column in zip(names, points.T, strict=True):
        if name in ranges.periodic:
            low = ranges.getLower(name)
            high = ranges.getUpper(name)
            mean = circular_mean(column, low, high, weights)
            column[:] = nearest_to(mean, column, high - low)
    return points
