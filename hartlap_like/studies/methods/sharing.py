"""Share numbered pieces of work among processes, or among MPI ranks."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from ...errors import InputError, import_extra

_CHUNK = 20
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")

_work: Callable[[range], Any]  # in a worker process


def ranks() -> Any:
    """The MPI communicator, if this is one of several ranks. Nothing starts MPI otherwise."""
    several = any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    if not (several or "PMIX_RANK" in os.environ):
        return None
    world = import_extra("mpi4py.MPI", "mpi").COMM_WORLD
    return world if world.Get_size() > 1 else None


def is_main() -> bool:
    """Whether this process is the one that prints and writes, of those that share their work."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def shared_sum(
    work: Callable[[range], Any],
    count: int,
    zero: Any,
    *,
    jobs: int,
    identity: Any,
    on_done: Callable[[int], object],
) -> Any:
    """The sum of `work` over the numbers up to `count`.

    Every rank must call it, for work of the same `identity`, and every rank gets the sum.
    """
    chunks = [range(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK)]
    world = ranks()
    if world is not None and jobs > 1:
        raise InputError("under mpirun the ranks share the trials. Leave out --jobs.")
    if world is not None and any(other != identity for other in world.allgather(identity)):
        raise InputError("under mpirun the ranks share one analysis. Give them all the same input.")
    size, rank = (world.Get_size(), world.Get_rank()) if world else (1, 0)
    total, mine, failure = zero, chunks[rank::size], None
    try:
        for chunk, result in zip(mine, _mapped(work, mine, jobs), strict=True):
            total += result
            on_done(min(size * len(chunk), count - chunk.start))
    except Exception as error:
        if world is None:
            raise
        failure = error  # the other ranks would wait for ever
    if world is None:
        return total
    totals, failures = zip(*world.allgather((total, failure and repr(failure))), strict=True)
    if any(failures):
        raise failure or InputError(f"another rank failed with {next(filter(None, failures))}.")
    return sum(totals, zero)


def _mapped(work: Callable[[range], Any], chunks: list[range], jobs: int) -> Iterator[Any]:
    if jobs == 1:
        yield from map(work, chunks)
        return
    # A forked process needs nothing pickled, so it also serves a model that is a lambda.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (work,))
    try:
        yield from pool.map(_do, chunks)
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(work: Callable[[range], Any]) -> None:
    global _work
    _work = work
    threadpool_limits(1)


def _do(chunk: range) -> Any:
    return _work(chunk)
