"""Share trials among processes or MPI ranks."""

import math
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from ...parallel import Held, Pool, Returned, mpi_world, run_in_pool
from ..common import advancing, progress

_MOST_BATCHES = 200  # of trials: few enough to hold their results, and enough to share evenly
_MANY_BINS = 500  # below which threads only slow down the matrices


def in_batches(
    run: Callable[[Held, range], Returned],
    work: Held,
    count: int,
    *,
    label: str,
    n_bins: int,
    jobs: int,
    identity: Any,
) -> list[Returned]:
    """What `run` gives for batches of the trials' numbers, in their order, with a progress bar."""
    size = math.ceil(count / _MOST_BATCHES)
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]

    def drive(pool: Pool[Held]) -> list[Returned]:
        with progress(label, "trials", count) as counter:
            return pool.map(run, batches, on_progress=advancing(counter, size))

    with threadpool_limits(1 if n_bins < _MANY_BINS else None):
        return run_in_pool(drive, work, jobs=jobs, world=mpi_world(), identity=identity)
