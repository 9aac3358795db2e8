"""The one parallel map, over processes or MPI ranks.

The first process drives the work, and takes its share of each map. The others only work on what it
sends them. So a result does not depend on their number, and they cannot drift apart.
"""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from .errors import InputError, import_extra

Held = TypeVar("Held")
Returned = TypeVar("Returned")

# The built-in `map`, or `Pool.starmap`.
Map = Callable[..., Iterable[Any]]

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")
# A forked process needs nothing sent to it. Elsewhere, forking is unsafe or impossible.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class WorkerError(InputError):
    """Another process has failed."""


class Reusable:
    """An object that never changes, and is slow to send.

    A process keeps those of its last message, so that the next one need only refer to them.
    """


def mpi_world() -> Any:
    """The MPI communicator, if this is one of several ranks. Nothing starts MPI otherwise."""
    several = any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES)
    if not (several or "PMIX_RANK" in os.environ):
        return None
    world = import_extra("mpi4py.MPI", "mpi").COMM_WORLD
    return world if world.Get_size() > 1 else None


def is_main() -> bool:
    """Whether this process is the one that prints and writes, of those that share their work."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


class Pool(Generic[Held]):
    """Processes that each have their own copy of one object, which is `held`.

    That object is never sent. Where a task refers to it, each process finds its own copy.
    """

    def __init__(self, held: Held, links: Sequence[Any] = ()) -> None:
        self.held, self.size, self._links = held, 1 + len(links), links
        self._awaited: list[int] = []
        self._kept: list[list] = [[held] for _ in links]

    def map(
        self,
        function: Callable[[Held, Any], Returned],
        tasks: Sequence[Any],
        owners: Sequence[int] | None = None,
        on_progress: Callable[[int], object] | None = None,
    ) -> list[Returned]:
        """`function(held, task)` for each task, in their order.

        Args:
            owners: a number for each task, counted round the processes. Default: its place.
            on_progress: is told about how many of the tasks are done.
        """
        owners = [owner % self.size for owner in owners or range(len(tasks))]
        shares: list[list] = [[] for _ in range(self.size)]
        for task, owner in zip(tasks, owners, strict=True):
            shares[owner].append(task)
        for worker in range(1, self.size):
            if shares[worker]:
                self._send(worker, (function, shares[worker]))
                self._awaited.append(worker)
        results: dict[int, list] = {0: []}
        for done, task in enumerate(shares[0], 1):
            results[0].append(function(self.held, task))
            if on_progress:
                on_progress(min(done * self.size, len(tasks)))
        while self._awaited:
            worker = self._awaited.pop(0)
            if isinstance(reply := self._receive(worker), Exception):
                raise reply
            results[worker] = reply
        streams = {worker: iter(each) for worker, each in results.items()}
        return [next(streams[owner]) for owner in owners]

    def starmap(self, function: Callable[..., Returned], *arguments: Iterable) -> list[Returned]:
        """As the built-in `map`, for a function that is sent along."""
        return self.map(partial(_starred, function), list(zip(*arguments, strict=True)))

    def dismiss(self, outcome: Any) -> None:
        """Send the others their last message, once they have finished what they are at."""
        while self._awaited:
            self._receive(self._awaited.pop())
        for worker in range(1, self.size):
            self._send(worker, (None, outcome))

    def _send(self, worker: int, content: Any) -> None:
        message, self._kept[worker - 1] = _message(content, self._kept[worker - 1])
        self._links[worker - 1].send(message)

    def _receive(self, worker: int) -> Any:
        try:
            return self._links[worker - 1].recv()
        except (EOFError, ConnectionError):
            return WorkerError(f"process {worker} has died. Run with one job to see why.")


def run_in_pool(
    drive: Callable[[Pool[Held]], Returned],
    held: Held,
    *,
    jobs: int = 1,
    world: Any = None,
    identity: Any = None,
) -> Returned:
    """What `drive` returns, given a pool of so many processes, or of the ranks of a `world`.

    Every rank must call it, for work of the same `identity`, and every rank gets the result.
    """
    if world is None:
        return drive(Pool(held)) if jobs == 1 else _with_processes(drive, held, jobs)
    if jobs > 1:
        raise InputError("under mpirun the ranks share the work. Leave out `jobs`.")
    if any(other != identity for other in world.allgather(identity)):
        raise InputError("under mpirun the ranks share one analysis. Give them all the same input.")
    if world.Get_rank():
        if isinstance(outcome := _serve(_RankLink(world, 0), held), WorkerError):
            raise outcome
        return outcome
    pool = Pool(held, [_RankLink(world, rank) for rank in range(1, world.Get_size())])
    outcome = WorkerError("another rank failed, and tells why.")
    try:
        outcome = drive(pool)
    finally:
        pool.dismiss(outcome)
    return outcome


class _RankLink:
    """Messages to one rank and back. Cobaya's communicator packs with dill, which is far slower."""

    def __init__(self, world: Any, rank: int) -> None:
        world = import_extra("mpi4py.util.pkl5", "mpi").Intracomm(world)
        self.send, self.recv = partial(world.send, dest=rank), partial(world.recv, source=rank)


def _with_processes(drive: Callable[[Pool[Held]], Returned], held: Held, jobs: int) -> Returned:
    """Each has one thread, since together they fill the cores."""
    context: Any = multiprocessing.get_context(START_METHOD)
    sent, links, workers = held if START_METHOD == "fork" else _Packed(held), [], []
    try:
        with threadpool_limits(1):
            for _ in range(jobs - 1):
                ours, theirs = context.Pipe()
                links.append(ours)
                worker = context.Process(target=_work, args=(theirs, links, sent))
                worker.start()
                workers.append(worker)
                theirs.close()
            return drive(Pool(held, links))
    finally:
        for worker in workers:
            worker.kill()
            worker.join()


class _Packed:
    """Arrives in a new process as the object itself, even if that holds a lambda."""

    def __init__(self, held: Any) -> None:
        import cloudpickle

        try:
            self._bytes = cloudpickle.dumps(held)
        except Exception as error:
            raise InputError(
                f"the model cannot be sent to other processes ({error}). Use one job, or MPI."
            ) from None

    def __reduce__(self) -> tuple:
        return pickle.loads, (self._bytes,)


def _work(link: Any, drivers_ends: Sequence[Any], held: Any) -> None:
    """Only the first process answers an interrupt. If it is killed, this one ends too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in drivers_ends:
        end.close()
    with threadpool_limits(1), suppress(EOFError, ConnectionError):
        _serve(link, held)


def _serve(link: Any, held: Any) -> Any:
    """Work until the first process sends its outcome."""
    kept = [held]
    while True:
        (function, tasks), kept = _opened(link.recv(), kept)
        if function is None:
            return tasks
        try:
            reply: Any = [function(held, task) for task in tasks]
        except Exception as error:
            reply = _sendable(error)
        link.send(reply)


def _message(content: Any, kept: Sequence[Any]) -> tuple[bytes, list]:
    """For a process that has `kept` some objects, the held one first; and what it keeps next."""
    places = {id(item): place for place, item in enumerate(kept) if item is not None}
    found: dict[int, Any] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, Reusable):
                found[id(item)] = item
            return places.get(id(item))

    pickler = Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.dump(content)
    pickler.dump(to_keep := [*found.values()])  # which refers to the objects in the content
    return buffer.getvalue(), [kept[0], *to_keep]


def _opened(message: bytes, kept: Sequence[Any]) -> tuple[Any, list]:
    """One that the first process of this pool has just made, and the objects to keep."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return kept[place]

    unpickler = Unpickler(io.BytesIO(message))
    return unpickler.load(), [kept[0], *unpickler.load()]


def _sendable(error: Exception) -> Exception:
    """The error with its traceback as a note; or its text, if it would not arrive as it is."""
    with suppress(Exception):
        copy = pickle.loads(pickle.dumps(error))
        if str(copy) == str(error):
            copy.add_note(
                "".join(["In another process:\n", *traceback.format_tb(error.__traceback__)])
            )
            return copy
    return WorkerError(f"another process failed with {type(error).__name__}: {error}")


def _starred(function: Callable[..., Returned], held: Any, arguments: tuple) -> Returned:
    return function(*arguments)
