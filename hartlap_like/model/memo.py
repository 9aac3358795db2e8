"""Remember the values of a function of the parameters, so that it is called at no point twice."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Array

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """A function of rows of points, with a cache of its value at each point.

    Points have the shape (n_points, n_params). Two are the same only if all their bytes are.
    """

    def __init__(self, function: Callable[[Array], Iterable[Value]]) -> None:
        """Wrap a function that gives one value for each row of points."""
        self._function = function
        self._values: dict[bytes, Value] = {}

    def __len__(self) -> int:
        """Return the number of points whose values are cached."""
        return len(self._values)

    def __call__(self, points: Array) -> list[Value]:
        """Return the value at each point. The function gets only the new points, in one call."""
        keys = [point.tobytes() for point in points]
        new_points = {
            key: point for key, point in zip(keys, points, strict=True) if key not in self._values
        }
        if new_points:
            new_values = self._function(np.array(list(new_points.values())))
            self._values.update(zip(new_points, new_values, strict=True))
        return [self._values[key] for key in keys]

    def has_all(self, points: Array) -> bool:
        """Return whether the values at all these points are cached."""
        return all(point.tobytes() in self._values for point in points)
