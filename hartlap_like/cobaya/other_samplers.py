"""Make Cobaya's other samplers cope with the files that our sampler, `Emcee`, leaves at a root.

A root is a run's `output`. Our sampler writes files about its chain there, such as its best fit in
ROOT.minimum, and marks them as its own. Cobaya's minimizer refuses to start beside a ROOT.minimum.
Cobaya's `mcmc` replaces a chain, but leaves that file behind for getdist to find.

Cobaya has no hook for either case. So its check of earlier output, `Sampler.check_force_resume`, is
wrapped as soon as it reads an input that names one of our components. A `start` is how the names of
a run's files begin, such as "chains/line.".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from cobaya import mpi
from cobaya.sampler import Minimizer, Sampler

from ..mcmc.roots import getdist_file, is_marked, marked_files


@cache
def wrap_check_of_earlier_output() -> None:
    """Wrap Cobaya's check of earlier output, on the first call only.

    Nothing changes at a root where our sampler has not run.
    """
    cobaya_check = Sampler.check_force_resume.__func__

    def check_force_resume(cls: Any, output: Any, info: Any = None) -> None:
        """Run Cobaya's check, and in the main process look after our files around it."""
        if not (output and mpi.is_main_process()):
            cobaya_check(cls, output, info=info)
            return
        context = _hiding_our_minimum if issubclass(cls, Minimizer) else _removing_stale_files
        with context(output.add_suffix("", ".")):
            cobaya_check(cls, output, info=info)

    Sampler.check_force_resume = classmethod(check_force_resume)


@contextmanager
def _hiding_our_minimum(start: str) -> Iterator[None]:
    """Hide our ROOT.minimum inside this context, so that a minimizer may start.

    The file is then put back, and stays until the minimizer has a result to put in its place.
    """
    path = getdist_file(start, "minimum")
    if not is_marked(path):
        yield
        return
    hidden_path = path.replace(f"{path}.tmp")
    try:
        yield
    finally:
        hidden_path.replace(path)


@contextmanager
def _removing_stale_files(start: str) -> Iterator[None]:
    """Remove our files about a chain, if the chain is gone when this context ends."""
    paths = marked_files(start)
    # ROOT.logZ, the evidence, counts as ours if our sampler's state file is beside it.
    if Path(f"{start}state.npz").exists():
        paths.append(Path(f"{start}logZ"))
    yield
    if not Path(f"{start}1.txt").exists():
        for path in paths:
            path.unlink(missing_ok=True)
