"""The sizes past which input is refused, before any memory is spent on it."""

from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import InputError

MAX_BINS = 20_000
MAX_SIMULATIONS = 1_000_000

_ALWAYS_FITS = 2**25  # bytes; asking the system costs more than reading a small file


def require_bins(n_bins: int, most: int = MAX_BINS) -> None:
    """Refuse a data vector past the limit."""
    if n_bins > most:
        raise InputError(f"{n_bins:,} bins are past the limit of {most:,}. Use coarser bins.")


def require_simulations(n_sims: int) -> None:
    """Refuse an ensemble past the limit."""
    if n_sims > MAX_SIMULATIONS:
        raise InputError(
            f"{n_sims:,} simulations are past the limit of {MAX_SIMULATIONS:,}. Give their "
            "covariance and n_sims instead."
        )


def require_memory(n_values: float, purpose: str) -> None:
    """Refuse work on so many double-precision numbers if they would not fit in memory."""
    needed = 8 * n_values
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise InputError(
            f"{purpose} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} "
            "GB are available. Use fewer bins or simulations, or a larger machine."
        )


def available_memory() -> int:
    """Free bytes, within the limits that `ulimit -v` or a container sets."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    with suppress(OSError, ValueError):  # no such file, or it says "max"
        room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return int(min(room))
