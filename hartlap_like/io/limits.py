"""The sizes past which input is refused, before any memory is spent on it."""

from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import InputError

# One covariance of this many bins takes 3.2 GB, and a likelihood holds several such matrices.
MAX_BINS = 20_000
# More simulations than this are better given as their covariance.
MAX_SIMULATIONS = 1_000_000

# This much memory is taken for granted, since asking the system costs more than reading a small
# file.
_BYTES_THAT_ALWAYS_FIT = 2**25
_BYTES_PER_DOUBLE = 8


def require_bins(n_bins: int, limit: int = MAX_BINS) -> None:
    """Refuse a data vector with more bins than the limit."""
    if n_bins > limit:
        raise InputError(f"{n_bins:,} bins are past the limit of {limit:,}. Use coarser bins.")


def require_simulations(n_sims: int) -> None:
    """Refuse more simulations than the limit."""
    if n_sims > MAX_SIMULATIONS:
        raise InputError(
            f"{n_sims:,} simulations are past the limit of {MAX_SIMULATIONS:,}. Give their "
            "covariance and n_sims instead."
        )


def require_memory(n_values: float, purpose: str) -> None:
    """Refuse work whose `n_values` doubles would not fit in memory. `purpose` names the work."""
    needed = _BYTES_PER_DOUBLE * n_values
    if needed <= _BYTES_THAT_ALWAYS_FIT:
        return
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{purpose} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            "GB are available. Use fewer bins or simulations, or a larger machine."
        )


def available_memory() -> int:
    """Return the number of free bytes, within the limits that `ulimit -v` or a container sets."""
    process = psutil.Process()
    used = process.memory_info()
    free_bytes = psutil.virtual_memory().available
    if hasattr(process, "rlimit"):
        address_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_limit > 0:
            free_bytes = min(free_bytes, address_limit - used.vms)
    with suppress(OSError, ValueError):  # The file may be missing, or say "max".
        container_limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free_bytes = min(free_bytes, container_limit - used.rss)
    return int(free_bytes)
