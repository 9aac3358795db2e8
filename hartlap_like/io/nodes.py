"""Read the table of parameters of an emulator's training simulations.

Each of those simulations is run at its own point in parameter space, and is called a node. The
table has one row for each node, and one named column for each parameter. It may have other columns
too, such as labels or seeds.

A `Source` says where the user's numbers are, and which of their `rows` and `columns` to read. Its
`read_unchecked` gives an `InputTable` with all the columns, of which `label_columns` holds the
cells of those with text. `RowIds` identify the rows: by their `labels`, and perhaps by
`other_columns` of text or whole numbers. *Default labels* only count 0, 1, 2, ...
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..axes import are_default_labels, first_distinct
from ..errors import InputError, error_prefix, listing
from .formats.dialect import Dialect
from .formats.table import InputTable
from .limits import MAX_SIMULATIONS
from .realisations import rows_of_nodes
from .row_ids import RowIds, partners_by_label
from .sources import Source, is_source, memory_guard
from .table_ids import ids_of_table
from .vectors import Vector

# With fewer distinct points than an emulator needs, whole numbers are the other axis of a grid.
_MIN_NODES = 6


@dataclass(frozen=True, eq=False)
class NodeTable:
    """The parameters of an emulator's training simulations, with one row for each.

    Attributes
    ----------
    columns
        One array of shape (n_nodes,) under each name.
    are_columns_chosen
        Whether the user has named these columns, so that all are parameters. Otherwise some may
        be unused.
    origin
        What a message calls the table.
    ids
        What identifies each row.
    rows
        The range of these rows in their file, if the source chose one.
    """

    columns: Mapping[str, Array]
    are_columns_chosen: bool
    origin: str
    ids: RowIds
    rows: slice | None = None

    @classmethod
    def read(cls, option: Any, folder: Path) -> "NodeTable":
        """Read the option `params`: one source whose columns have names, or `{name: source}`."""
        if isinstance(option, Mapping) and option and not is_source(option):
            sources = {
                str(name): Source.parse(f"params '{name}'", entry, folder)
                for name, entry in option.items()
            }
            return cls._from_vectors(sources)
        source = Source.parse("params", option, folder)
        with error_prefix(str(source)):
            table = source.read_unchecked(memory_guard)
            if source.columns is None:
                columns = _all_columns(table)
            else:
                columns = _named_columns(source, table)
            if not columns or are_default_labels(list(columns)):
                raise InputError(
                    "its columns have no names. Give a table with a header, or write "
                    "{NAME: {file: ..., columns: INDEX}} for each parameter."
                )
            ids = ids_of_table(table, str(source), table.column_indices(source.columns or ()))
        return cls(columns, source.columns is not None, str(source), ids, _row_range(source))

    @classmethod
    def _from_vectors(cls, sources: Mapping[str, Source]) -> "NodeTable":
        """Read one vector for each parameter, in the order of the first that has identifiers."""
        vectors = {name: source.read_vector(MAX_SIMULATIONS) for name, source in sources.items()}
        lengths = {name: len(vector.values) for name, vector in vectors.items()}
        if len(set(lengths.values())) > 1:
            counts = listing(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"params: {counts} values. Give each one value for every node.")
        ids_by_name = {
            name: _ids_of_column(source, vectors[name], sources.values())
            for name, source in sources.items()
        }
        reference = max(ids_by_name.values(), key=lambda ids: bool(ids.labels or ids.other_columns))
        columns = {
            name: _in_order_of(reference, vectors[name].values, ids)
            for name, ids in ids_by_name.items()
        }
        first_source = next(iter(sources.values()))
        ids = replace(reference, origin="params")
        return cls(columns, True, "params", ids, _row_range(first_source))

    def __len__(self) -> int:
        """Return the number of nodes."""
        return len(next(iter(self.columns.values())))

    @property
    def varied_names(self) -> list[str]:
        """The names of the columns that may be parameters.

        A column is left out if it is constant or mostly empty, or looks like seeds or a count. So
        is one of whole numbers that only counts the nodes, or the realisations of each.
        """
        names = []
        for name, values in self.columns.items():
            numbers = values[np.isfinite(values)]
            if 2 * len(numbers) > len(values) and np.ptp(numbers) and not _are_serial(numbers):
                names.append(name)
        fractional = [name for name in names if np.any(self.columns[name] % 1 > 0)]
        if not fractional:
            return names
        nodes = rows_of_nodes(self.points(fractional))
        if len(nodes) < _MIN_NODES or len(nodes) == len(self):
            return names
        first_rows = [rows[0] for rows in nodes]
        counters = set()
        for name in set(names).difference(fractional):
            values = self.columns[name]
            if _are_serial(values[first_rows]) or all(_are_serial(values[rows]) for rows in nodes):
                counters.add(name)
        return [name for name in names if name not in counters]

    def points(self, names: Sequence[str]) -> Array:
        """Return the named columns side by side, (n_rows, n_names)."""
        return np.column_stack([self.columns[name] for name in names])

    def subset(self, rows: Indices) -> "NodeTable":
        """Return the table of these rows, without their identifiers."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        ids = RowIds.unlabelled(self.origin, len(rows))
        return replace(self, columns=columns, ids=ids, rows=None)


def _in_order_of(reference: RowIds, values: Array, ids: RowIds) -> Array:
    """Return one parameter's values, whose rows have these `ids`, in the order of `reference`.

    If the two share no identifier, the values keep their order.
    """
    if (ids.labels, ids.other_columns) == (reference.labels, reference.other_columns):
        return values
    partners = partners_by_label(reference, ids)
    if partners is None:
        return values
    if None in partners:
        raise InputError(
            f"{ids.origin} has no value for the node {reference.label(partners.index(None))} "
            f"of {reference.origin}. Give each parameter the same labels."
        )
    return values[np.array(partners)]


def _ids_of_column(source: Source, vector: Vector, all_sources: Iterable[Source]) -> RowIds:
    """Return the identifiers of one parameter's values.

    If the values are a column of a table, its other columns may identify them. A column that one of
    `all_sources` reads holds a parameter, and so is no identifier.
    """
    n_rows = len(vector.values)
    if source.columns:
        table = source.read_unchecked(memory_guard)
        if len(table.values) == n_rows:
            location = (source.file, source.folder, source.key)
            used_columns = []
            for other in all_sources:
                if (other.file, other.folder, other.key) == location:
                    used_columns += table.column_indices(other.columns or ())
            return ids_of_table(table, str(source), used_columns)
    return RowIds(str(source), n_rows, range(n_rows), vector.axis.labels)


def _named_columns(source: Source, table: InputTable) -> dict[str, Array]:
    """Return the columns that a source chooses, by name, or none if they have no names."""
    values, axis, _ = source.chosen_columns(source.checked_table(table))
    chosen_names = [column for column in source.columns or () if isinstance(column, str)]
    names = chosen_names if len(chosen_names) == values.shape[-1] else axis.labels
    if values.ndim != 2 or not names:
        return {}
    return dict(zip(names, values.T, strict=True))


def _all_columns(table: InputTable) -> dict[str, Array]:
    """Return the columns that have a name of their own and any number, with NaN in other cells.

    Which of them are parameters is decided later, so nothing that they hold is refused here.
    """
    if table.values.ndim != 2:
        return {}
    headers = table.headers()
    names: Sequence[str] = table.axis.labels or first_distinct(headers) or next(iter(headers), ())
    n_uses = Counter(names)
    columns = {}
    for index, values in table.scalar_columns().items():
        if len(table.label_columns.get(index, ())) == len(values):
            values = np.array([_number_or_nan(cell) for cell in table.label_columns[index]])
        has_unique_name = names and names[index] and n_uses[names[index]] == 1
        if has_unique_name and not np.isnan(values).all():
            columns[names[index]] = values
    return columns


def _number_or_nan(cell: str) -> float:
    """Return the real number that a cell of text holds, or else NaN."""
    number = Dialect().number(cell)
    return number if isinstance(number, float) else np.nan


def _row_range(source: Source) -> slice | None:
    """Return the range of rows that a source chooses, or None if it chooses no range."""
    return source.rows if isinstance(source.rows, slice) else None


def _are_serial(values: Array) -> bool:
    """Return whether values are distinct whole numbers, as seeds and counts are."""
    return bool(np.all(values == np.rint(values))) and len(np.unique(values)) == len(values)
