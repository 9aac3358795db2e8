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
    generators = np.random.default_rng(int.from_bytes(random.bytes(16))).spawn(_PARTS)
    results = spread(work, np.array_split(rows, _PARTS), generators)
    return [np.concatenate(each) for each in zip(*results, strict=True)]
