"""The package's one parallel map, over local processes or MPI ranks.

The first process drives the work, and does its part of each map. The other processes, the workers,
only do the tasks that it sends them. A result therefore does not depend on the number of workers,
and the processes cannot drift apart.

Each process has its own copy of one large object, such as a posterior. This is the resident
object. Tasks refer to it, and it is never sent with them.
"""

import logging
import sys
from collections.abc import Callable
from typing import Any

from ..errors import InputError
from .agreement import AgreementCheck, Probe
from .messages import Reusable
from .pool import ParallelMap, Pool, Resident, Returned, WorkerError
from .ranks import is_main_process, mpi_world, run_on_ranks

__all__ = [
    "START_METHOD",
    "ParallelMap",
    "Pool",
    "Probe",
    "Reusable",
    "WorkerError",
    "is_main_process",
    "mpi_world",
    "run_in_pool",
]

# A forked process needs nothing sent to it. Outside Linux, forking is unsafe or impossible.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"

_LOG = logging.getLogger("hartlap_like")


def run_in_pool(
    drive: Callable[[Pool[Resident]], Returned],
    resident: Resident,
    *,
    jobs: int = 1,
    world: Any = None,
    identity: Any = None,
    probe: Probe[Resident] | None = None,
) -> Returned:
    """Set up a pool of processes, and return the result of `drive(pool)`.

    Under MPI, every rank must call this function, and every rank gets the result.

    Parameters
    ----------
    drive : callable
        The work. It runs in the first process only, and shares out tasks through the pool.
    resident : object
        The object of which each process has its own copy.
    jobs : int
        The number of local processes, including the first. It must be 1 under MPI.
    world : mpi4py communicator, optional
        The MPI ranks that make up the pool, in place of local processes.
    identity : object, optional
        A description of the work, which must be equal on all ranks.
    probe : Probe, optional
        Values that every process must reproduce before the work starts. Work that calls a user's
        code has a probe.
    """
    if world is None and jobs == 1:
        return drive(Pool(resident))
    if world is not None and jobs > 1:
        raise InputError("under mpirun the ranks share the work. Leave out `jobs`.")

    check = AgreementCheck(probe) if probe and probe.value_names else None
    if world is None:
        # The import is here, so that a run with one job need not load the module.
        from .processes import checked_processes

        with checked_processes(resident, jobs, check, may_fork=START_METHOD == "fork") as pool:
            outcome = drive(pool)
    else:
        outcome = run_on_ranks(drive, resident, world, identity, check)
    if check and check.n_calls:
        text = "Comparing the processes took %d calls of the model, which no other count includes."
        _LOG.info(text, check.n_calls)
    return outcome
