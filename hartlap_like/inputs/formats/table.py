"""What every reader returns: numbers, and what the file says about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing

Column = int | str

_SPELLINGS: tuple[Callable[[str], str], ...] = (str, str.casefold)

# Called with an array's shape before it is read; raises if that is too large.
Guard = Callable[[tuple[int, ...]], None]


@dataclass(frozen=True, eq=False)
class Table:
    """An array whose last axis runs over the file's columns.

    Attributes:
        values: the numbers.
        headers: the lines that may name the columns.
        labels: in a survey's file, the block that each bin belongs to.
        words: the columns of a text file that hold words.
    """

    values: Array
    headers: Callable[[], Sequence[Sequence[str]]] = tuple
    labels: tuple[str, ...] | None = None
    words: tuple[int, ...] = ()

    @classmethod
    def of(cls, array: Any) -> "Table":
        """Convert any array of real numbers, or of records with such fields."""
        array = np.asarray(array)
        if array.dtype.names:
            fields = [array[name] for name in array.dtype.names]
            usable = [f.dtype.kind in "biuf" and f.shape == array.shape for f in fields]
            names = [name for name, use in zip(array.dtype.names, usable, strict=True) if use]
            if names:
                values = np.stack([array[name].astype(float) for name in names], axis=-1)
                return cls(values, lambda: [names])
        if array.dtype.kind not in "biuf":
            raise InputError(f"it holds values of type {array.dtype}. Give real numbers.")
        return cls(np.atleast_1d(array.astype(float, copy=False)))

    def indices(self, columns: Sequence[Column]) -> list[int]:
        """The position of each column, given by index or by name."""
        width = self.values.shape[-1] if self.values.ndim > 1 else 1
        names = [column for column in columns if isinstance(column, str)]
        position = self._positions_of(names) if names else {}
        found = [position[c] if isinstance(c, str) else c for c in columns]
        if outside := [index for index in found if not -width <= index < width]:
            raise InputError(
                f"there is no column {outside[0]}: it has {width}, counted from 0. Check `columns`."
            )
        return [index % width for index in found]

    def select(self, columns: Sequence[Column]) -> Array:
        """The chosen columns, still along the last axis."""
        values = self.values if self.values.ndim > 1 else self.values[:, None]
        return values.take(self.indices(columns), axis=-1)

    def _positions_of(self, names: list[str]) -> dict[str, int]:
        """By the headers that have each name once: as written, or else in another case."""
        headers = self.headers()
        for spelling in _SPELLINGS:
            wanted = [spelling(name) for name in names]
            readings = {
                tuple(map(spelt.index, wanted)): header
                for header in headers
                for spelt in [[spelling(name) for name in header]]
                if all(spelt.count(name) == 1 for name in wanted)
            }
            if len(readings) > 1:
                rivals = " and ".join(f"[{listing(header)}]" for header in readings.values())
                raise InputError(f"{rivals} could each be its header. Give `columns` by index.")
            if readings:
                return dict(zip(names, *readings, strict=True))
        known = " or ".join(f"[{listing(header)}]" for header in headers[:3]) or "none"
        raise InputError(
            f"no header names the columns {listing(names)} once each; the names found are {known}. "
            "Use those, or give `columns` by index."
        )
