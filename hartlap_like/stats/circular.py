"""Samples of periodic parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array


def circular_mean(values: Array, low: float, high: float, weights: Any = None) -> float:
    """The direction of the mean of the angles' unit vectors, within their range."""
    period = high - low
    mean = np.angle(np.average(np.exp(2j * np.pi * (values - low) / period), weights=weights))
    return float(low + mean / (2 * np.pi) % 1 * period)


def nearest_to(centre: float, values: Any, period: float) -> Any:
    """Moved by whole periods to within half a period of the centre.

    >>> nearest_to(13, np.array([350.0, 20, 30]), 360).tolist()
    [-10.0, 20.0, 30.0]
    """
    return values - period * np.round((values - centre) / period)


def continuous(points: Array, names: Sequence[str], ranges: Any, weights: Any = None) -> Array:
    """Rows of parameters, with each that is periodic in getdist's `ranges` about its mean."""
    points = points.copy()
    for name, column in zip(names, points.T, strict=True):
        if name in ranges.periodic:
            low, high = ranges.getLower(name), ranges.getUpper(name)
            column[:] = nearest_to(circular_mean(column, low, high, weights), column, high - low)
    return points
