"""Share the evaluation of points among MPI ranks.

Rank 0 alone moves the walkers and writes, and the others only work on what it sends them. So the
chain does not depend on the number of ranks, and ranks cannot drift apart.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from cobaya import mpi

from ..arrays import Array

_DONE, _FAILED = "done", "failed"


class Ranks:
    """Named functions, which every rank holds.

    They add to their rank's `counts`, and rank 0 has the sum of all in `calls`.
    """

    def __init__(self, functions: Mapping[str, Callable[[Any], Any]], counts: Array) -> None:
        self._functions: dict[str, Callable[[Any], Any]] = {"sent": operator.call, **functions}
        self._counts, self._others = counts, np.zeros_like(counts)
        self._link = _link()

    @property
    def calls(self) -> Array:
        return self._counts + self._others

    def evaluate(self, name: str, points: Array) -> Array:
        """On rank 0: apply a function to rows of points, a share on each rank."""
        if not mpi.more_than_one_process():
            return self._functions[name](points)
        shares = [share for share in np.array_split(points, mpi.size()) if len(share)]
        return np.concatenate(self.map(name, shares, list(range(len(shares)))))

    def spread(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list:
        """On rank 0: as the built-in `map`, for a function that is sent along."""
        tasks = [partial(function, *each) for each in zip(*arguments, strict=True)]
        return self.map("sent", tasks, list(range(len(tasks))))

    def map(self, name: str, tasks: list, owners: list[int]) -> list:
        """On rank 0: a function of each task, in their order. Owners count round the ranks."""
        if not mpi.more_than_one_process():
            return list(map(self._functions[name], tasks))
        ranks = [owner % mpi.size() for owner in owners]
        shares = [
            (name, [t for t, r in zip(tasks, ranks, strict=True) if r == rank])
            for rank in range(mpi.size())
        ]
        results = self._work(*self._link.scatter(shares))
        for rank, result in enumerate(results):
            if isinstance(result, str):
                raise mpi.OtherProcessError(f"Rank {rank} failed with {result}")
        self._others = np.sum([counts for _, counts in results[1:]], axis=0)
        return [results[rank][0].pop(0) for rank in ranks]

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0: end the others' `serve` on leaving, and tell them if that is for an error."""
        verdict = _FAILED
        try:
            yield
            verdict = _DONE
        finally:
            self._link.scatter([verdict] * mpi.size())

    def serve(self) -> None:
        """On the other ranks: work until rank 0 has finished."""
        while not isinstance(task := self._link.scatter(None), str):
            try:
                self._work(*task)
            except Exception:
                self._link.scatter(None)  # the verdict that rank 0 sends on hearing of the error
                raise
        if task == _FAILED:
            raise mpi.OtherProcessError("Another rank failed.")

    def _work(self, name: str, tasks: list) -> list:
        try:
            results = list(map(self._functions[name], tasks))
        except Exception as error:
            self._link.gather(repr(error))  # the others are waiting for this rank
            raise
        return self._link.gather((results, self._counts))


def _link() -> Any:
    """Cobaya's own communicator packs with dill, which takes ten times as long for a surrogate."""
    if not mpi.more_than_one_process():
        return mpi
    from mpi4py.util import pkl5

    return pkl5.Intracomm(mpi.get_mpi_comm())
