"""The array types used in signatures, and the one way in for users' numbers."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def unmasked(values: Any) -> np.ndarray:
    """An array with NaN for each masked value, whose mask `np.asarray` would drop in silence."""
    if isinstance(values, list | tuple) and any(map(_has_mask, values)):
        return np.array([unmasked(row) for row in values])
    if _has_mask(values) and np.any(values.mask) and values.dtype.kind in "biuf":
        return np.asarray(values.astype(float).filled(np.nan))
    return np.asarray(values)


def real_array(what: str, values: Any) -> Array:
    """Real numbers in double precision. Masked ones become NaN, and complex ones are refused."""
    try:
        array = unmasked(values)
        if array.dtype.kind != "c":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers, with rows of one length.") from None
    raise InputError(f"{what} is complex. Give its real part, or both parts as separate bins.")


def _has_mask(values: Any) -> bool:
    return hasattr(values, "mask") and hasattr(values, "filled")


def plain(value: Any, leaf: Callable[[Any], Any] = lambda value: value) -> Any:
    """In Python's own types, as JSON and YAML need them. Single values go through `leaf`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, leaf) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, leaf) for item in value]
    return leaf(str(value) if isinstance(value, Path) else value)
