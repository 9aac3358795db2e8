"""Split arithmetic into parts that other processes may take.

The parts and their seeds are fixed, so the result does not depend on who works on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel import ParallelMap

_N_PARTS = 4  # More parts would each be too small for numpy to be quick.
_SEED_BYTES = 16  # These are 128 bits, which is the size of numpy's own seeds.


def map_over_parts(
    parallel_map: ParallelMap, work: Callable[..., Any], random: Any, rows: Array
) -> list[Array]:
    """Apply a random function to each part of some rows, and join the results.

    Parameters
    ----------
    parallel_map
        The built-in `map`, or a function like it that uses several processes.
    work
        It is called as `work(part, rng)`, with a generator of the part's own, and returns a tuple
        of arrays.
    random
        The numpy `Generator` or `RandomState` that seeds the parts' generators.
    rows
        The array that is split along its first axis.

    Returns
    -------
    list of arrays
        Each array of the tuple, concatenated over the parts.
    """
    results = parallel_map(work, split_into_parts(rows), spawn_generators(random, _N_PARTS))
    return [np.concatenate(pieces) for pieces in zip(*results, strict=True)]


def split_into_parts(values: Array, axis: int = 0) -> list[Array]:
    """Split an array along an axis into the fixed number of nearly equal parts."""
    return np.array_split(values, _N_PARTS, axis)


def spawn_generators(random: Any, n_generators: int) -> list[np.random.Generator]:
    """Return independent generators, seeded by a draw from a `Generator` or a `RandomState`."""
    seed = int.from_bytes(random.bytes(_SEED_BYTES))
    return np.random.default_rng(seed).spawn(n_generators)
