"""Samples of periodic parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array


def about_circular_mean(values: Array, low: float, high: float, weights: Any = None) -> Array:
    """Moved by whole periods to within half a period of their circular mean, which is in range.

    >>> about_circular_mean(np.array([350.0, 20, 30]), 0, 360).tolist()
    [-10.0, 20.0, 30.0]
    """
    period = high - low
    mean = np.angle(np.average(np.exp(2j * np.pi * (values - low) / period), weights=weights))
    centre = low + mean / (2 * np.pi) % 1 * period
    return values - period * np.round((values - centre) / period)


def continuous(points: Array, names: Sequence[str], ranges: Any, weights: Any = None) -> Array:
    """Rows of parameters, with that for each one that is periodic in getdist's `ranges`."""
    points = points.copy()
    for name, column in zip(names, points.T, strict=True):
        if name in ranges.periodic:
            ends = ranges.getLower(name), ranges.getUpper(name)
            column[:] = about_circular_mean(column, *ends, weights)
    return points
