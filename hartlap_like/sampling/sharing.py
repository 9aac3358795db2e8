"""Split arithmetic into parts that other processes may take.

The parts and their seeds are fixed, so the result does not depend on who works on them.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array

# The built-in `map`, or one that sends its function and arguments to other processes.
Map = Callable[..., Iterable[Any]]

PARTS = 4


def in_parts(spread: Map, work: Callable[..., Any], random: Any, *rows: Array) -> list[Array]:
    """The arrays that `work` gives for each part of the `rows`, joined. Each part has an `rng`."""
    generators = np.random.default_rng(int.from_bytes(random.bytes(16))).spawn(PARTS)
    parts = (np.array_split(each, PARTS) for each in rows)
    results = spread(partial(_with_generator, work), generators, *parts)
    return [np.concatenate(each) for each in zip(*results, strict=True)]


def _with_generator(work: Callable[..., Any], rng: np.random.Generator, *rows: Array) -> Any:
    return work(*rows, rng=rng)
