"""The journal: a file for each process, to which it adds every slow evaluation at once.

A run is fixed by its seed. So after a kill it asks for the same points again, and finds them here.

`ROOT.calls` is the header. It holds the format's version, the seed and the chain's columns, as
JSON. `ROOT.calls.RANK` holds the entries of one process, end to end. Each entry has:

- four int64: its number, its table's shape, and the number of the posterior's components;
- the table, as float64;
- each component's calls, as float64.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..mcmc.files import atomic_write

FORMAT_VERSION = 1
_N_INTEGERS = 4  # This many integers stand at the start of each entry.
_NUMBER_BYTES = 8  # Both an int64 and a float64 take this many bytes.


class JournalEntry(NamedTuple):
    """The evaluations that share one call of the slow theory.

    Attributes
    ----------
    number
        The entry's position among all that the run has asked for.
    table
        One row for each point: the chain's columns, and then any residuals.
    calls
        How often each of the posterior's components ran for these points, (n_components,).
    """

    number: int
    table: Array
    calls: Array


class Journal:
    """The journal of the run whose files' names start with `root`, such as "chains/line."."""

    def __init__(self, root: str) -> None:
        self._header_path = Path(f"{root}calls")

    def write_header(self, seed: list[int], columns: list[str]) -> None:
        """Store the seed and the names of the chain's columns, which together fix a run."""
        header = {"format_version": FORMAT_VERSION, "seed": seed, "columns": columns}
        with atomic_write(self._header_path) as file:
            file.write(json.dumps(header).encode())

    def read_header(self) -> dict[str, Any] | None:
        """Return what `write_header` stored, or None if there is no such file."""
        path = self._header_path
        if not path.exists():
            return None
        try:
            header = json.loads(path.read_text())
        except ValueError as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or use `force`.") from None
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer hartlap_like. Upgrade to resume it.")
        return header

    def add(self, entry: JournalEntry, process: int) -> None:
        """Append an entry to a process's file, in one write that a later kill cannot take back."""
        integers = np.array([entry.number, *entry.table.shape, len(entry.calls)], "<i8")
        values = np.concatenate([entry.table.ravel(), entry.calls]).astype("<f8")
        with open(f"{self._header_path}.{process}", "ab") as file:
            file.write(integers.tobytes() + values.tobytes())

    def entries(self, *, repair: bool = True) -> Iterator[JournalEntry]:
        """Yield the entries of all processes. With `repair`, one that was cut short is removed."""
        for path in self._entry_files():
            yield from _read_entries(path, repair)

    def clear(self) -> None:
        """Delete all entries, and keep the header."""
        for path in self._entry_files():
            path.unlink()

    def _entry_files(self) -> list[Path]:
        """Return the paths of the files ROOT.calls.RANK, sorted by name."""
        stem = f"{self._header_path.name}."
        return sorted(
            path
            for path in self._header_path.parent.iterdir()
            if path.name.startswith(stem) and path.name.removeprefix(stem).isdecimal()
        )


def _read_entries(path: Path, repair: bool) -> Iterator[JournalEntry]:
    """Yield the whole entries of one file. With `repair`, then cut off whatever follows them."""
    content = path.read_bytes()
    start = 0
    while start + _N_INTEGERS * _NUMBER_BYTES <= len(content):
        integers = np.frombuffer(content, "<i8", _N_INTEGERS, start)
        number, n_rows, n_columns, n_components = integers.tolist()
        table_size = n_rows * n_columns
        n_values = table_size + n_components
        values_start = start + _N_INTEGERS * _NUMBER_BYTES
        end = values_start + _NUMBER_BYTES * n_values
        if min(n_rows, n_columns, n_components) <= 0 or end > len(content):
            break
        values = np.frombuffer(content, "<f8", n_values, values_start)
        table = values[:table_size].reshape(n_rows, n_columns)
        yield JournalEntry(number, table, calls=values[table_size:])
        start = end
    if repair:
        os.truncate(path, start)
