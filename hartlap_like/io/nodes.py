"""The table of a suite's parameters, and which of its rows belongs to each simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..axes import Axis, Labels, counts
from ..errors import InputError, blaming, listing
from ..findings import Finding, report
from .ensembles import Ensemble
from .formats.table import Table
from .limits import MAX_SIMULATIONS
from .pairing import numbers_in
from .sources import Source, is_source, memory_guard


@dataclass(frozen=True, eq=False)
class NodeTable:
    """One row per simulation, and one column per name.

    Attributes:
        chosen: the user named these columns, so all are parameters. Otherwise some may be unused.
        labels: of the rows, if the table has any.
        numberings: its columns that may number the rows instead.
        rows: the places of these rows in their file, if the source chose a range of them.
    """

    columns: Mapping[str, Array]
    chosen: bool
    origin: str
    labels: Labels = None
    numberings: Sequence[Array] = ()
    rows: slice | None = None

    @classmethod
    def read(cls, option: Any, folder: Path) -> "NodeTable":
        """From one source whose columns have names, or from `{name: source}`."""
        if isinstance(option, Mapping) and option and not is_source(option):
            sources = {str(n): Source.parse(f"params '{n}'", s, folder) for n, s in option.items()}
            return cls._of_vectors(sources)
        source = Source.parse("params", option, folder)
        with blaming(str(source)):
            table = source.read(memory_guard)
            values, axis, labels = source.chosen(table)
            named = [column for column in source.columns or () if isinstance(column, str)]
            names = named if len(named) == values.shape[-1] else axis.labels
            if values.ndim != 2 or not names or counts(names):
                raise InputError(
                    "its columns have no names. Give a table with a header, or write "
                    "{NAME: {file: ..., columns: INDEX}} for each parameter."
                )
        columns = dict(zip(names, values.T, strict=True))
        chosen = source.columns is not None
        return cls(
            columns, chosen, str(source), _words(labels), _numberings(table), _range_of(source)
        )

    @classmethod
    def _of_vectors(cls, sources: Mapping[str, Source]) -> "NodeTable":
        vectors = {name: source.read_vector(MAX_SIMULATIONS) for name, source in sources.items()}
        if len({len(each.values) for each in vectors.values()}) > 1:
            lengths = listing(f"{name} has {len(each.values)}" for name, each in vectors.items())
            raise InputError(f"params: {lengths} values. Give each one value for every node.")
        axis = Axis(next((v.axis.labels for v in vectors.values() if v.axis.labels), None))
        columns = {}
        for name, vector in vectors.items():
            with blaming(str(sources[name])):
                order = axis.order(vector.axis.labels)
            columns[name] = vector.values if order is None else vector.values[order]
        first = next(iter(sources.values()))
        numberings = _numberings(first.read(memory_guard)) if first.columns else ()
        return cls(columns, True, "params", _words(axis.labels), numberings, _range_of(first))

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def varied(self) -> list[str]:
        """The columns that may be parameters: neither constant, nor a seed or another count."""
        columns = self.columns.items()
        return [name for name, each in columns if np.ptp(each) and not _is_running_number(each)]

    def at(self, rows: Indices) -> "NodeTable":
        """Some of the rows."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, labels=None, numberings=(), rows=None)

    def rows_of(self, vectors: Ensemble, n_excluded: int) -> Indices:
        """The row of each simulation: by its label or number where it has one, or else by place."""
        theirs = vectors.index
        if theirs and (vectors.files or not counts(theirs)):
            rows = self._by_label(theirs) if self.labels else None
            if rows is None and vectors.files and any(map(numbers_in, theirs)):
                rows = self._by_number(theirs)
            if rows is not None:
                self._require_paired(rows, vectors, n_excluded)
                return np.array(rows)
        if (count := len(vectors.values) + n_excluded) != len(self):
            raise InputError(
                f"{self.origin} has {len(self)} rows, and there are {count} vectors. Give one row "
                "for each."
            )
        if vectors.files:
            text = "The vectors' files have no numbers, so they follow the rows by their order."
            report(Finding("paired-by-order", text))
        return np.array(vectors.rows)

    def _by_label(self, theirs: Sequence[str]) -> list[int | None] | None:
        """The same words, or else the same numbers, as in LH_12 and pk_012.txt."""
        for key in (str, numbers_in):
            places = {key(label): row for row, label in enumerate(self.labels or ())}
            if len(places) == len(self) and any(key(label) in places for label in theirs):
                return [places.get(key(label)) for label in theirs]
        return None

    def _by_number(self, theirs: Sequence[str]) -> list[int | None] | None:
        """By a column that has the files' numbers; or else counted from 0, or from the first."""
        found = [*map(numbers_in, theirs)]
        if self.labels or any(len(each) != 1 for each in found):
            raise InputError(
                f"the files ({listing(theirs, 3)}) cannot be matched to the rows of {self.origin}"
                f"{f' ({listing(self.labels, 3)})' if self.labels else ''}. Give each file the "
                "label or the number of its row."
            )
        numbers = np.ravel(found)
        for column in self.numberings:
            places = {int(number): row for row, number in enumerate(column)}
            if np.isin(numbers, column).sum() > 0.9 * min(len(numbers), len(self)):
                return [places.get(number) for number in numbers.tolist()]
        if np.ptp(numbers) + 1 == len(self) and not self.rows:
            first = numbers.min()
        elif numbers.min() == 0:
            first = self.rows.start if self.rows else 0
        else:
            raise InputError(
                f"the files are numbered from {numbers.min()} to {numbers.max()}, which does not "
                f"show from where the {len(self)} rows of {self.origin} are counted. Give the "
                "table a column with those numbers."
            )
        return [row if 0 <= row < len(self) else None for row in numbers - first]

    def _require_paired(self, rows: list[int | None], vectors: Ensemble, n_excluded: int) -> None:
        if strays := [vectors.name(index) for index, row in enumerate(rows) if row is None]:
            raise InputError(
                f"{self.origin} has no row for {listing(strays, 3)}. Add it, or name that "
                "simulation in exclude_sims."
            )
        for index, row in enumerate(rows if len(set(rows)) < len(rows) else ()):
            if (first := rows.index(row)) < index:
                raise InputError(
                    f"{vectors.name(first)} and {vectors.name(index)} both belong to row {row} of "
                    f"{self.origin}. Keep one vector for each row."
                )
        if len(missing := sorted(set(range(len(self))) - set(rows))) > n_excluded:
            names = listing((self.labels[row] if self.labels else row for row in missing), 6)
            counting = "" if self.labels else " (counting the table's rows from 0)"
            text = (
                f"{len(missing)} rows of {self.origin} have no vector, and are left out: "
                f"{names}{counting}."
            )
            report(Finding("rows-without-vectors", text))


def _words(labels: Labels) -> Labels:
    """A data frame that was given none only counts its rows."""
    return labels if labels and not counts(labels) else None


def _numberings(table: Table) -> list[Array]:
    columns = table.values.T if table.values.ndim == 2 else ()
    return [column for column in columns if _is_running_number(column)]


def _range_of(source: Source) -> slice | None:
    return source.rows if isinstance(source.rows, slice) else None


def _is_running_number(values: Array) -> bool:
    return bool(np.all(values == np.rint(values))) and len(np.unique(values)) == len(values)
