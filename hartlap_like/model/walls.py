"""Recognise walls: the huge finite values, such as −1e30, that codes return for "forbidden".

A wall may stand in ln L, in ln of a prior, or in a bin of a prediction. One that is too low to be
told by its size shows as a *plateau*, on which different points have exactly the same χ².
"""

from typing import Any

import numpy as np

from ..arrays import Array, Mask

# A ln L this large is rounded by over 0.1, so it is no constant offset beside a usable likelihood.
_SMALLEST_WALL_IN_LOG = 1e15
# A wall in a prediction is at least this large, and at least this many times the largest datum.
_SMALLEST_WALL_IN_BIN = 1e9
_SMALLEST_WALL_OVER_DATA = 1e8
# Below this size, only its round digits tell a wall from the far tail of a sound likelihood.
_SMALLEST_CERTAIN_WALL = 1e25
# A value is round if its first three digits, read as a number, are this near to a whole one.
_ROUNDNESS_TOLERANCE = 1e-4
# A point whose χ² is this far above another's has no weight in double precision.
NO_WEIGHT_DELTA_CHI2 = 1000
# A χ² that is the same at all points is taken for a wall from this size on.
_SMALLEST_PLATEAU_CHI2 = 1e5


def is_wall(values: Any, smallest: float = _SMALLEST_WALL_IN_LOG) -> Any:
    """Return whether a number, or each number in an array, is a wall.

    A wall is finite, has either sign, and has a size of at least `smallest`. It is also either huge
    beyond doubt, or round as 1e20 is, with no more than three significant digits.
    """
    sizes = np.abs(values)
    is_large = (sizes >= smallest) & (sizes < np.inf)
    if not np.any(is_large):
        return is_large
    sizes = np.where(is_large, sizes, smallest)  # This keeps zeros and NaNs out of the logarithm.
    leading_digits = sizes / 10 ** (np.floor(np.log10(sizes)) - 2)  # They lie from 100 to 1000.
    is_round = np.abs(leading_digits - np.round(leading_digits)) < _ROUNDNESS_TOLERANCE
    return is_large & ((sizes >= _SMALLEST_CERTAIN_WALL) | is_round)


def minus_inf_at_wall(log_value: float) -> float:
    """Return ln of a likelihood or a prior unchanged, or −∞ if that value is a wall."""
    # The test of the size comes first, since it is far quicker.
    if abs(log_value) >= _SMALLEST_WALL_IN_LOG and is_wall(log_value):
        return -np.inf
    return log_value


def smallest_wall_in_prediction(data: Array) -> float:
    """Return the smallest size that a wall can have in a prediction of these data."""
    return max(_SMALLEST_WALL_IN_BIN, _SMALLEST_WALL_OVER_DATA * float(np.abs(data).max()))


def is_on_plateau(chi2: Array) -> Mask:
    """Return whether each point lies on a plateau, given χ² of shape (n_points, n_terms).

    A point does if it shares the χ² of some term with another point, far above that term's lowest
    χ². That shows a lower wall, such as −1e10, which by itself could be a constant offset.
    """
    mask = np.zeros(len(chi2), dtype=bool)
    for term_chi2 in chi2.T:
        _, value_indices, counts = np.unique(term_chi2, return_inverse=True, return_counts=True)
        is_repeated = counts[value_indices] > 1
        mask |= is_repeated & (term_chi2 > term_chi2.min() + NO_WEIGHT_DELTA_CHI2)
    return mask


def all_on_plateau(chi2: Array) -> bool:
    """Return whether all points have one and the same large χ², so that all may be on a wall."""
    return bool(chi2[0] >= _SMALLEST_PLATEAU_CHI2 and np.all(chi2 == chi2[0]))
