"""A file for each process, to which it adds every slow evaluation as soon as that is made.

A run is fixed by its seed. So after a kill it asks for the same points again, and finds them here.
A record is four int64 (its number, its rows, their width, its counts), and then as float64 a table
and those counts. `ROOT.calls` holds the format's version, the seed and the chain's columns.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..mcmc.files import replacing

FORMAT_VERSION = 1


class Entry(NamedTuple):
    """The evaluations that share one slow call, and how often each component ran for them."""

    number: int
    table: Array
    calls: Array


class Journal:
    """The files whose names start with `root`, such as "chains/line."."""

    def __init__(self, root: str) -> None:
        self._head = Path(f"{root}calls")

    def begin(self, seed: list[int], columns: list[str]) -> None:
        """Note what fixes a run."""
        with replacing(self._head) as file:
            head = {"format_version": FORMAT_VERSION, "seed": seed, "columns": columns}
            file.write(json.dumps(head).encode())

    def head(self) -> dict[str, Any] | None:
        """What `begin` noted, if it did."""
        if not self._head.exists():
            return None
        try:
            found = json.loads(self._head.read_text())
        except ValueError as error:
            raise InputError(
                f"{self._head} is damaged ({error}). Restore it, or use `force`."
            ) from None
        if found["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self._head} is from a newer hartlap_like. Upgrade to resume it.")
        return found

    def add(self, entry: Entry, process: int) -> None:
        """One write, which a kill of the process cannot take back."""
        sizes = np.array([entry.number, *entry.table.shape, len(entry.calls)], "<i8")
        with open(f"{self._head}.{process}", "ab") as file:
            file.write(
                sizes.tobytes() + np.r_[entry.table.ravel(), entry.calls].astype("<f8").tobytes()
            )

    def entries(self) -> Iterator[Entry]:
        """Those of all processes. One that was cut short is removed from its file."""
        for path in self._files():
            content, start = path.read_bytes(), 0
            while start + 32 <= len(content):
                number, rows, width, counts = np.frombuffer(content, "<i8", 4, start).tolist()
                size = rows * width + counts
                if min(rows, width, counts) <= 0 or start + 32 + 8 * size > len(content):
                    break
                values = np.frombuffer(content, "<f8", size, start + 32)
                yield Entry(
                    number, values[: rows * width].reshape(rows, width), values[rows * width :]
                )
                start += 32 + 8 * size
            os.truncate(path, start)

    def clear(self) -> None:
        """Drop the entries, once a checkpoint holds all that they led to."""
        for path in self._files():
            path.unlink()

    def _files(self) -> list[Path]:
        stem = f"{self._head.name}."
        return sorted(
            p
            for p in self._head.parent.iterdir()
            if p.name.startswith(stem) and p.name[len(stem) :].isdecimal()
        )
