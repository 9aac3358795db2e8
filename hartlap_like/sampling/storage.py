"""A run on disk: Cobaya's chain files, and the state from which it resumes.

Rows are appended and synced first, and then the state file is replaced in one step. It holds
each chain file's length before the last recorded step, and that step's rows. So whenever the
process dies, cutting the files back and writing that step again gives the checkpoint exactly.
"""

import logging
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .coordinates import Coordinates
from .rows import as_text
from .run import Run
from .state import FORMAT_VERSION, arrays_of, run_from

N_FILES = 4
# Patterns of what is written beside the chain files, after the root. A run resumes from
# either of the first two.
SIDE_FILES = (
    r"state\.npz",
    r"calls",
    r"calls\.\d+",
    r"checkpoint",
    r"covmat",
    r"progress",  # Cobaya's mcmc leaves it
    r"(state\.npz|calls|checkpoint|covmat|\d\.txt)\.tmp",
    r"\d+\.burn_in_\d+",
)

_STEPS_AT_ONCE = 32


def split_among_files(chain: Array) -> list[Array]:
    """One table a file. A walker stays in one file, so that R−1 compares different walkers."""
    return [chain[:, i::N_FILES].reshape(-1, chain.shape[2]) for i in range(N_FILES)]


class Store:
    """The files whose names start with `root`, such as "chains/line."."""

    def __init__(self, root: str, columns: list[str]) -> None:
        self._columns = columns
        self._chains = [Path(f"{root}{number}.txt") for number in range(1, N_FILES + 1)]
        self._state, self._summary = Path(f"{root}state.npz"), Path(f"{root}checkpoint")
        self._covmat = Path(f"{root}covmat")
        self._written = 0  # recorded steps
        self._offsets = [0] * N_FILES  # bytes before the last of them
        self._sizes = [0] * N_FILES  # and with it
        self._restarts = 0
        self._counts: dict[str, Any] = {}

    def save(
        self,
        run: Run,
        summary: str,
        covariance: Array | None,
        calls: Mapping[str, int],
        entries: int,
    ) -> None:
        """Bring the files up to date. The parameters' `covariance` is for later runs.

        `calls` are those of each component, and `entries` those of the journal so far.
        """
        self._counts = {
            "calls.names": list(calls),
            "calls.counts": list(calls.values()),
            "journal.entries": entries,
        }
        if run.restarts != self._restarts:
            self._set_aside(run)
        if run.record and run.recorded:
            if new := run.recorded[self._written :]:
                self._append(new, run.record.digits)
            self._mend(run.recorded, run.record.digits)
            self._written = len(run.recorded)
        self._save_state(run)
        with _replacing(self._summary) as file:
            file.write(summary.encode())
        if covariance is not None:
            with _replacing(self._covmat) as file:
                names = " ".join(self._columns[2 : 2 + run.n_params])
                np.savetxt(file, covariance, header=names, encoding="utf-8")

    @property
    def has_state(self) -> bool:
        """Whether a checkpoint was reached."""
        return self._state.exists()

    def restore(
        self, log: logging.Logger, priors: Sequence[Any], coordinates: Coordinates
    ) -> tuple[Run, dict[str, int], int]:
        """The run at its last checkpoint, its calls and its entries. Files are cut to match."""
        saved = self._load_state()
        run = run_from(saved, log, priors, coordinates)
        self._written, self._restarts = saved["written"], run.restarts
        self._cut_back(saved["offsets"].tolist())
        if run.record and self._written:
            self._append([saved["last"]], run.record.digits)
            run.recorded = [*self._read_chain(run.rows.shape)[:-1], saved["last"]]
        calls = dict(zip(saved.get("calls.names", ()), saved.get("calls.counts", ()), strict=True))
        return run, calls, saved.get("journal.entries", 0)

    def _set_aside(self, run: Run) -> None:
        """Keep a chain that proved to be burn-in, under names that getdist does not read."""
        self._written, self._restarts = 0, run.restarts
        self._offsets, self._sizes = [0] * N_FILES, [0] * N_FILES
        self._save_state(run)
        for path in filter(Path.exists, self._chains):
            path.replace(path.with_suffix(f".burn_in_{run.restarts}"))

    def _append(self, steps: list[Array], digits: int) -> None:
        for index, path in enumerate(self._chains):
            with open(path, "ab") as file:
                self._write(file, index, steps, digits)
                _sync(file)

    def _mend(self, steps: list[Array], digits: int) -> None:
        """Write again any file that a reader has cut: Cobaya's drops a last row with a NaN."""
        for index, path in enumerate(self._chains):
            if _size(path) != self._sizes[index]:
                self._sizes[index] = 0
                with _replacing(path) as file:
                    self._write(file, index, steps, digits)

    def _write(self, file: BinaryIO, index: int, steps: list[Array], digits: int) -> None:
        widths = [max(7 + digits, len(name)) for name in self._columns]
        if not self._sizes[index]:
            names = " ".join(name.rjust(w) for name, w in zip(self._columns, widths, strict=True))
            self._sizes[index] += file.write(f"#{names[1:]}\n".encode())
        *earlier, last = (step[index::N_FILES] for step in steps)
        for start in range(0, len(earlier), _STEPS_AT_ONCE):
            table = np.vstack(earlier[start : start + _STEPS_AT_ONCE])
            self._sizes[index] += file.write(as_text(table, self._columns, widths, digits))
        self._offsets[index] = self._sizes[index]
        self._sizes[index] += file.write(as_text(last, self._columns, widths, digits))

    def _save_state(self, run: Run) -> None:
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "columns": self._columns,
            "written": self._written,
            "offsets": self._offsets,
            "last": run.recorded[self._written - 1] if self._written else np.empty(0),
            **self._counts,
            **arrays_of(run),
        }
        with _replacing(self._state) as file:
            np.savez(file, **arrays)

    def _load_state(self) -> dict[str, Any]:
        try:
            with np.load(self._state, allow_pickle=False) as archive:
                saved = {name: a if a.ndim else a.item() for name, a in archive.items()}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"cannot resume without {self._state} ({error}). Restore it, or start again "
                "under another `output` or with --force."
            ) from None
        if saved["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self._state} has format version {saved['format_version']}, from a newer "
                "hartlap_like. Upgrade to resume it."
            )
        if list(saved["columns"]) != self._columns:
            raise InputError(
                f"the chain has the columns {' '.join(saved['columns'])}, and this run would write "
                f"{' '.join(self._columns)}. Restore the parameters and their order to resume."
            )
        return saved

    def _cut_back(self, offsets: list[int]) -> None:
        for path, offset in zip(self._chains, offsets, strict=True):
            if (size := _size(path)) < offset:
                raise InputError(
                    f"{path} has {size} bytes, and had over {offset} at the checkpoint. Restore "
                    "it, or start again under another `output` or with --force."
                )
        for path, offset in zip(self._chains, offsets, strict=True):
            if offset:
                os.truncate(path, offset)
            else:
                path.unlink(missing_ok=True)
        self._sizes = offsets

    def _read_chain(self, shape: tuple[int, ...]) -> Array:
        chain = np.empty((self._written, *shape))
        for index, path in enumerate(self._chains):
            try:
                chain[:, index::N_FILES] = np.loadtxt(path).reshape(self._written, -1, shape[1])
            except ValueError as error:
                raise InputError(
                    f"{path} was changed after the checkpoint ({error}). Restore it, or start "
                    "again under another `output` or with --force."
                ) from None
        return chain


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace a file so that it is whole at every moment."""
    temporary = path.with_name(path.name + ".tmp")
    with open(temporary, "wb") as file:
        yield file
        _sync(file)
    temporary.replace(path)
