"""Read the same columns from each of thousands of files."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, blaming
from .formats.table import Column, Table
from .sources import Source, memory_guard

_SMALL = 2**16  # bytes; only in small files is the layout a notable part of the work
_MOST_LAYOUTS = 32
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass(frozen=True, eq=False)
class Mock:
    """One file's data vector, its own x if it has one, and the shape of its table."""

    values: Array
    x: Array | None
    shape: tuple[int, ...]


@dataclass(frozen=True)
class _Layout:
    """Where the wanted numbers stand in a plain text file, and the lines that name them."""

    first_line: int
    columns: list[int]
    has_x: bool
    shape: tuple[int, ...]
    naming_lines: dict[int, str]

    def read(self, content: bytes) -> Mock | None:
        lines = content.decode("latin-1").split("\n")
        if all(lines[index] == line for index, line in self.naming_lines.items()):
            with suppress(ValueError):
                found = np.loadtxt(lines[self.first_line :], usecols=self.columns, ndmin=2).T
                x = found[-1] if self.has_x else None
                return Mock(found[: len(found) - self.has_x].ravel(), x, self.shape)
        return None


def read_mocks(source: Source, files: list[Path], x_column: Column) -> Iterator[Mock]:
    """Each file in turn.

    Files that differ only in digits and signs have one layout. So the first of them goes through
    every check, and of the others only the wanted columns are parsed, in half the time.
    """
    layouts: dict[bytes, _Layout | None] = {}
    for path in files:
        content = _small_content(path)
        outline = content.translate(_DIGITS_TO_ZERO, b"+-")
        if (layout := layouts.get(outline)) and (mock := layout.read(content)):
            yield mock
            continue
        with blaming(path.name):
            table = source.read(memory_guard, path)
            values = source.vector_of(table).values
        column = x_index(source, table, x_column)
        x = None if column is None else table.select([column])[:, 0]
        mock = Mock(values, x, table.values.shape if source.columns else values.shape)
        if content.endswith(b"\n") and outline not in layouts and len(layouts) < _MOST_LAYOUTS:
            layouts[outline] = _layout_of(content, source, table, column, mock)
        yield mock


def x_index(source: Source, table: Table, x_column: Column) -> int | None:
    """Where a simulation's own x may be: in x's column, or else the first, unless that is data."""
    if source.columns is None:
        return None
    chosen = table.indices(source.columns)
    try:
        (column,) = table.indices([x_column])
    except InputError:
        column = 0
    return None if column in chosen else column


def _layout_of(
    content: bytes, source: Source, table: Table, x_column: int | None, mock: Mock
) -> _Layout | None:
    """The file's layout, if reading by it gives just what the full reader gave."""
    if not source.columns or not content.isascii():
        return None
    lines = content.decode().split("\n")
    first_line = len(lines) - 1 - len(table.values)
    names = [column.casefold() for column in source.columns if isinstance(column, str)]
    naming = {
        i: line
        for i, line in enumerate(lines[:first_line])
        if any(n in line.casefold() for n in names)
    }
    columns = table.indices(source.columns) + ([] if x_column is None else [x_column])
    with suppress(ValueError):
        if first_line >= 0 and np.array_equal(
            np.loadtxt(lines[first_line:], ndmin=2), table.values
        ):
            return _Layout(first_line, columns, x_column is not None, mock.shape, naming)
    return None


def _small_content(path: Path) -> bytes:
    """A small file's bytes. Any other gives none, and is left to the full reader."""
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size < _SMALL:
            return file.readall()
    return b""
