"""Walls: the huge finite values that codes in this field return for "forbidden"."""

from typing import Any

import numpy as np

from ..arrays import Array, Mask

# A ln L this large is rounded by over 0.1, so it is no constant offset beside a usable likelihood.
LEAST_IN_LOG = 1e15
_LEAST_IN_A_BIN, _ABOVE_THE_DATA = 1e9, 1e8  # a prediction's wall is at least both
_BEYOND_DOUBT = 1e25  # below it, only its digits tell a wall from a sound likelihood's far tail
NO_WEIGHT = 1000  # a χ² so far above another's has none in double precision
_ODD_CONSTANT = 1e5  # in χ²


def is_wall(values: Any, least: float = LEAST_IN_LOG) -> Any:
    """Which finite values of either sign are huge, or else at least `least` and round, as 1e20."""
    size = np.abs(values)
    large = (size >= least) & (size < np.inf)
    if not np.any(large):
        return large
    size = np.where(large, size, least)
    leading = size / 10 ** (np.floor(np.log10(size)) - 2)
    return large & ((size >= _BEYOND_DOUBT) | (np.abs(leading - np.round(leading)) < 1e-4))


def or_forbidden(log_value: float) -> float:
    """ln of a likelihood or a prior, with −inf for a wall."""
    return -np.inf if abs(log_value) >= LEAST_IN_LOG and is_wall(log_value) else log_value


def least_in_prediction(data: Array) -> float:
    """The `least` of a wall in a prediction of these data."""
    return max(_LEAST_IN_A_BIN, _ABOVE_THE_DATA * float(np.abs(data).max()))


def on_plateau(chi2: Array) -> Mask:
    """Which rows share a value with another, far above the least of its column.

    That shows a lower wall, such as −1e10, which by itself could be a constant offset.
    """
    found = np.zeros(len(chi2), dtype=bool)
    for column in chi2.T:
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        found |= (counts[places] > 1) & (column > column.min() + NO_WEIGHT)
    return found


def all_on_plateau(chi2: Array) -> bool:
    """Whether several points have one and the same large χ², so that none may be off a wall."""
    return bool(chi2[0] >= _ODD_CONSTANT and np.all(chi2 == chi2[0]))
