"""A source: where the array of one option comes from."""

import glob
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, unmasked
from ..errors import InputError, blaming, one_of
from .formats.registry import read_file
from .formats.table import Column, Guard, Table
from .limits import require_bins, require_memory

_FIELDS = ("file", "columns", "key", "decimal", "transposed", "path")


@dataclass(frozen=True, eq=False)
class Vector:
    """Values, stacked from `n_blocks` columns of equal length, with any labels that they had."""

    values: Array
    n_blocks: int = 1
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """A file, a glob or inline numbers, for the option called `role`."""

    role: str
    file: Path | None = None
    folder: Path = Path()
    inline: Any = None
    columns: tuple[Column, ...] | None = None
    key: str | None = None
    decimal: str | None = None
    transposed: bool | None = None

    @classmethod
    def parse(cls, role: str, option: Any, folder: Path = Path()) -> "Source":
        """Interpret an option. Relative paths start from its own `path`, or else `folder`."""
        if isinstance(option, str | os.PathLike):
            option = {"file": option}
        if not isinstance(option, Mapping):
            return cls(role, inline=option)
        with blaming(role):
            for field in option:
                one_of("field", field, _FIELDS)
            if not isinstance(option.get("file"), str | os.PathLike):
                raise InputError("`file` must name a file or a glob.")
            key, decimal, transposed = (option.get(field) for field in _FIELDS[2:5])
            if transposed is not None and (role != "simulations" or transposed not in (0, 1)):
                raise InputError("`transposed` is true or false, and only for simulations.")
            return cls(
                role,
                file=Path(option["file"]).expanduser(),
                folder=folder
                if option.get("path") is None
                else Path(str(option["path"])).expanduser(),
                columns=_parse_columns(option.get("columns")),
                key=None if key is None else str(key),
                decimal=decimal and one_of("decimal mark", decimal, ".,"),
                transposed=transposed,
            )

    def __str__(self) -> str:
        return self.role if self.file is None else f"{self.role} ({self.folder / self.file})"

    def matches(self) -> list[Path] | None:
        """The files of a glob, with 2 before 10; None if this is no glob."""
        if self.file is None or not re.search(r"[*?[]", str(self.file)):
            return None
        if (self.folder / self.file).exists():
            return None
        names = glob.glob(str(self.file), root_dir=self.folder)
        if not names:
            raise InputError(
                f"no file matches. Relative paths start from `path`, or else from {Path.cwd()}."
            )
        return [self.folder / name for name in sorted(names, key=_natural_order)]

    def read(self, guard: Guard, path: Path | None = None) -> Table:
        """The whole array, or that in `path`, one of a glob's files."""
        if self.file is None:
            return self._read_inline(guard)
        table = read_file(
            path or self.folder / self.file,
            role=self.role,
            key=self.key,
            decimal=self.decimal,
            guard=guard,
        )
        if table.words and self.columns is None:
            table = Table(np.delete(table.values, table.words, axis=1))
        if not table.values.size:
            raise InputError("the array is empty.")
        return table

    def read_array(self, guard: Guard) -> Array:
        """The chosen columns of the array, or all of it."""
        table = self.read(guard)
        return table.values if self.columns is None else table.select(self.columns)

    def read_vector(self) -> Vector:
        """One value a bin."""
        with blaming(str(self)):
            if self.matches() is not None:
                raise InputError("only simulations can be a glob. Name one file.")
            return self.vector_of(self.read(memory_guard))

    def vector_of(self, table: Table) -> Vector:
        """Stack the chosen columns of a table, block after block."""
        shape = table.values.shape
        if self.columns is not None and len(shape) <= 2:
            vector = Vector(table.select(self.columns).T.ravel(), len(self.columns), table.labels)
        elif table.values.size == max(shape):
            vector = Vector(table.values.ravel(), labels=table.labels)
        else:
            raise InputError(
                f"it has shape {shape}, where one value a bin is needed. Choose among the columns "
                "of a table with {file: ..., columns: ...}."
            )
        require_bins(len(vector.values))
        return vector

    def _read_inline(self, guard: Guard) -> Table:
        try:
            array = unmasked(self.inline)
        except ValueError:
            raise InputError("its rows have different lengths.") from None
        if not array.ndim or not array.size or array.dtype.kind == "U":
            raise InputError(
                f"{str(self.inline)[:60]} is no source. Give a path, a glob, a list of numbers, or "
                "{file: ..., columns: ..., key: ...}."
            )
        guard(array.shape)
        return Table.of(array.copy())  # the caller may use its own again


def memory_guard(shape: tuple[int, ...]) -> None:
    """Refuse an array that would not fit in memory twice over, as reading it takes."""
    require_memory(2 * math.prod(shape), f"reading an array of shape {shape}")


def _parse_columns(option: Any) -> tuple[Column, ...] | None:
    if option is None:
        return None
    columns = tuple(option) if isinstance(option, list | tuple | range | np.ndarray) else (option,)
    if not columns or any(
        isinstance(column, bool) or not isinstance(column, Integral | str) for column in columns
    ):
        raise InputError(f"`columns` must be an index, a name, or a list of them; got {option!r}.")
    return columns


def _natural_order(name: str) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
