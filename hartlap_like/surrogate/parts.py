"""Split arithmetic into parts that other processes may take.

The parts and their seeds are fixed, so the result does not depend on who works on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import Map

_PARTS = 4  # more would make each too small for numpy to be quick


def in_parts(spread: Map, work: Callable[..., Any], random: Any, rows: Array) -> list[Array]:
    """The arrays that `work(part, rng)` gives for each part of the `rows`, joined."""
    results = spread(work, split(rows), generators(random, _PARTS))
    return [np.concatenate(each) for each in zip(*results, strict=True)]


def split(values: Array, axis: int = 0) -> list[Array]:
    """The parts of an array."""
    return np.array_split(values, _PARTS, axis)


def generators(random: Any, count: int) -> list[np.random.Generator]:
    """Independent ones, which are seeded by draws of the one that is given."""
    return np.random.default_rng(int.from_bytes(random.bytes(16))).spawn(count)
