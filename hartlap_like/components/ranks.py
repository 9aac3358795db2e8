"""Share the evaluation of points among MPI ranks.

Rank 0 alone moves the walkers and writes, and the others only evaluate what it sends them. So the
chain does not depend on the number of ranks, and ranks cannot drift apart.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from cobaya import mpi

from ..arrays import Array

_DONE, _FAILED = "done", "failed"


class Ranks:
    """Named functions from points to rows, which every rank holds."""

    def __init__(self, functions: Mapping[str, Callable[[Array], Array]]) -> None:
        self._functions = functions

    def evaluate(self, name: str, points: Array) -> Array:
        """On rank 0: apply a function to the points, a share on each rank."""
        if not mpi.more_than_one_process():
            return self._functions[name](points)
        shares = [(name, share) for share in np.array_split(points, mpi.size())]
        results = self._work(*mpi.scatter(shares))
        for rank, result in enumerate(results):
            if isinstance(result, str):
                raise mpi.OtherProcessError(f"Rank {rank} failed with {result}")
        return np.concatenate([rows for rows in results if rows is not None])

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0: end the others' `serve` on leaving, and tell them if that is for an error."""
        verdict = _FAILED
        try:
            yield
            verdict = _DONE
        finally:
            mpi.scatter([verdict] * mpi.size())

    def serve(self) -> None:
        """On the other ranks: work until rank 0 has finished."""
        while not isinstance(task := mpi.scatter(), str):
            try:
                self._work(*task)
            except Exception:
                mpi.scatter()  # the verdict that rank 0 sends on hearing of the error
                raise
        if task == _FAILED:
            raise mpi.OtherProcessError("Another rank failed.")

    def _work(self, name: str, points: Array) -> list:
        try:
            rows = self._functions[name](points) if len(points) else None
        except Exception as error:
            mpi.gather(repr(error))  # the others are waiting for this rank
            raise
        return mpi.gather(rows)
