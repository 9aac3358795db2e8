"""Read the vectors of an emulator's suite, and pair each with its row of parameters.

A *node* is a point in parameter space at which simulations were run, and a *realisation* is one of
them. The source `vectors` has one vector, or else a table of realisations, in each of its rows or
files. Either way, the result has one row for each realisation, with its parameters.

A *placeholder* such as {Om} stands in a file's path for a parameter's value, and {node} stands for
the label of a row in `params`. A *leaf* is a source that is no join of others.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, error_prefix, listing
from ..findings import Finding, report
from .ensembles import SimulationEnsemble
from .label_numbers import number_columns
from .loading import Loader
from .mock_files import require_same_x, x_column_index
from .node_exclusions import NodeExclusions, realisation_name
from .node_pairing import find_node_rows
from .nodes import NodeTable
from .pairing import Exclusions, leaves, paired_files
from .realisations import rows_of_nodes
from .row_ids import RowIds
from .sources import Source, memory_guard
from .vectors import Vector

_PLACEHOLDER = re.compile(r"\{([A-Za-z_]\w*)\}")
_NODE_LABEL = "node"
# A number in a name may have a "p" for its decimal point, and an "m" for its minus, as in wm1p3.
_NUMBER = r"[-+m]?(?:\d+(?:[.p]\d+)?|\.\d+)(?:[eE][-+m]?\d+)?"
# These are the regular expressions of a glob's wildcards.
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*?", "?": "[^/]"}


class NodeVectors(NamedTuple):
    """All realisations of a suite.

    Attributes
    ----------
    table
        The parameters of each realisation.
    values
        The realisations before any window or cut, (n_rows, n_uncut).
    name_of
        A function from a row to what a message calls that realisation.
    """

    table: NodeTable
    values: Array
    name_of: Callable[[int], str]


class _Entries(NamedTuple):
    """The rows or files of a source, as an `ensemble`, and the table of realisations in each."""

    ensemble: SimulationEnsemble
    tables: Sequence[Array]


def as_glob(source: Source) -> Source:
    """Return a source with the wildcard * in place of each placeholder."""
    if source.parts:
        return replace(source, parts=tuple(map(as_glob, source.parts)))
    if source.file is None or (source.folder / source.file).exists():
        return source
    return replace(source, file=Path(_PLACEHOLDER.sub("*", source.file.as_posix())))


def read_node_vectors(
    source: Source, params: Any, loader: Loader, exclusions: NodeExclusions, x: Array | None
) -> NodeVectors:
    """Read the source `vectors`, with the option `params` or else the parameters in its paths.

    `x` has the coordinates that the vectors should have, if those are known.
    """
    table = None if params is None else NodeTable.read(params, loader.folder)
    # With labels in the paths, a node may have many files, so a number counts the table's rows.
    has_labels = any(f"{{{_NODE_LABEL}}}" in str(leaf.file) for leaf in leaves(source))
    excluded = exclusions.named if has_labels else exclusions.entries
    ensemble, tables = _read_entries(as_glob(source), loader, excluded, x)
    with error_prefix(str(source)):
        texts = _placeholder_texts(source, ensemble)
        if (table is None) != (_NODE_LABEL not in texts and bool(texts)):
            raise InputError(
                "give the parameters either as `params`, or as placeholders in the files' names, "
                'such as "Om{Omega_m}_s{sigma_8}.txt". With `params`, {node} may stand for a label.'
            )
    counts = [len(rows) for rows in tables]
    entries = np.repeat(np.arange(len(tables)), counts)
    is_kept = exclusions.are_kept(ensemble.ids.positions, counts)
    name_of = ensemble.name_of
    if table is None:
        columns = {
            name: np.array([float(text.replace("p", ".").replace("m", "-")) for text in column])
            for name, column in texts.items()
        }
        origin = f"the names of {source}"
        table = NodeTable(columns, False, origin, RowIds.unlabelled(origin, len(tables)))
        if exclusions.numbers and len(rows_of_nodes(table.points(list(columns)))) < len(table):
            raise InputError(
                f"exclude_sims has row {min(exclusions.numbers)}, but the nodes of {source} have "
                "several files and no rows. Name the files to leave out."
            )
    elif texts:
        rows = _rows_by_label(table, texts[_NODE_LABEL], ensemble, excluded.option)
        by_number = Exclusions(exclusions.numbers, option=excluded.option)
        kept_rows = by_number.applied_to(RowIds.unlabelled(table.origin, len(table))).positions
        is_kept &= np.isin(rows[entries], kept_rows)
        table = table.subset(rows)
        if max(counts) == 1:  # A file's row could be taken for that of a node.
            name_of = partial(_file_name, ensemble.files[0])
    else:
        table = table.subset(_rows_of_entries(table, ensemble, excluded.option))

    if max(counts) == 1 and is_kept.all():
        return NodeVectors(table, np.vstack(tables), name_of)
    name_of = partial(_realisation_name, name_of, entries, np.flatnonzero(is_kept))
    return NodeVectors(table.subset(entries[is_kept]), np.vstack(tables)[is_kept], name_of)


def _file_name(paths: Sequence[Path], row: int) -> str:
    """Return the path of the file in a row."""
    return str(paths[row])


def _realisation_name(
    name_of: Callable[[int], str], entries: Indices, kept: Indices, row: int
) -> str:
    """Return what a message calls one of the `kept` realisations, given the entry of each."""
    entry = int(entries[kept[row]])
    if len(entries) == entries[-1] + 1:  # No entry has several.
        return name_of(entry)
    return realisation_name(int(kept[row] - np.searchsorted(entries, entry)), name_of(entry))


def _read_entries(
    source: Source, loader: Loader, excluded: Exclusions, x: Array | None
) -> _Entries:
    """Read a source that has one vector for each entry, or else one table for each."""
    try:
        ensemble = loader.read_model_vectors(source, excluded)
    except InputError:
        entries = _read_tables(source, loader, excluded, x)
        if entries is None:
            raise
        return entries
    return _Entries(ensemble, list(ensemble.values[:, None]))


def _read_tables(
    source: Source, loader: Loader, excluded: Exclusions, x: Array | None
) -> _Entries | None:
    """Read a table of realisations from each entry, or return None if the first holds none."""
    try:
        ids, files, sources = _sources_of_entries(source, excluded)
        first = loader.read_model_vectors(sources[0], Exclusions())
    except InputError:
        return None
    ensemble = SimulationEnsemble(np.empty((len(ids), 0)), Vector(first.values[0]), ids, files)
    tables = []
    for row, entry_source in enumerate(sources):
        with error_prefix(f"the realisations of {ensemble.name_of(row)}"):
            tables.append(loader.read_model_vectors(entry_source, Exclusions()).values)
    if all(len(table) < 2 for table in tables):
        return None
    _require_no_coordinates(source, tables)
    for leaf, paths in zip(leaves(source), files, strict=False):
        _require_same_x(leaf, paths, x, ensemble.name_of)
    return _Entries(ensemble, tables)


def _sources_of_entries(
    source: Source, excluded: Exclusions
) -> tuple[RowIds, list[list[Path]], list[Source]]:
    """Return the ids of a source's entries, their files in each glob, and a source for each.

    The leaves must all be globs, or all be arrays whose first axis runs over the nodes.
    """
    all_leaves = list(leaves(source))
    # Columns that have names are multipoles or the like, and no realisations.
    if any(isinstance(column, str) for leaf in all_leaves for column in leaf.columns or ()):
        raise InputError("its columns are no realisations.")
    globs = {leaf: matches for leaf in all_leaves if (matches := leaf.glob_matches())}
    files: dict[Source, list[Path]] = {}
    if len(globs) == len(all_leaves):
        ids, files = paired_files(globs, excluded)
        by_leaf = {
            leaf: [replace(leaf, file=path, folder=Path()) for path in paths]
            for leaf, paths in files.items()
        }
    else:
        arrays = {leaf: _array_of_tables(leaf) for leaf in all_leaves}
        lengths = set(map(len, arrays.values()))
        if len(lengths) > 1:
            raise InputError("its parts have different numbers of nodes.")
        ids = excluded.applied_to(RowIds.unlabelled(str(source), lengths.pop()))
        by_leaf = {
            leaf: [Source(leaf.role, inline=array[row], transposed=False) for row in ids.positions]
            for leaf, array in arrays.items()
        }
    sources = [_with_leaves(source, by_leaf, row) for row in range(len(ids))]
    return ids, list(files.values()), sources


def report_ambiguous_axes(source: Source) -> None:
    """Report an array of three axes, where nothing but itself shows what the bins are."""
    with suppress(InputError):
        n_rows, n_bins = np.shape(_array_of_tables(source)[0])[:2]
        text = f"Each node of {source} is read as {n_rows} blocks of {n_bins} bins."
        report(Finding("blocks-or-realisations", text))


def _array_of_tables(leaf: Source) -> Sequence[Any]:
    """Return the table of each node, from an array of three or four axes, or a list of tables."""
    if isinstance(leaf.inline, list | tuple) and leaf.inline and np.ndim(leaf.inline[0]) > 1:
        return leaf.inline
    values = leaf.read(memory_guard).values
    if values.ndim < 3 or leaf.columns is not None:
        raise InputError("it holds no tables.")
    return list(values)


def _with_leaves(source: Source, by_leaf: Mapping[Source, Sequence[Source]], row: int) -> Source:
    """Return a source with each leaf replaced by its entry in this row."""
    if not source.parts:
        return by_leaf[source][row]
    return replace(source, parts=tuple(_with_leaves(part, by_leaf, row) for part in source.parts))


def _require_same_x(
    leaf: Source, paths: Sequence[Path], x: Array | None, name_of: Callable[[int], str]
) -> None:
    """Refuse a node whose file has other bins, if the files have x beside the chosen columns."""
    if leaf.columns is None:
        return
    columns = []
    for path in paths:
        table = leaf.read(memory_guard, path)
        index = x_column_index(leaf, table, 0)
        if index is None:
            return
        columns.append(table.select([index])[:, 0])
    if len(set(map(len, columns))) == 1:
        with error_prefix(str(leaf)):
            require_same_x(np.array(columns), x, name_of)


def _require_no_coordinates(source: Source, tables: Sequence[Array]) -> None:
    """Refuse tables that all start with the same line, which is x and no realisation."""
    first_lines = np.array([table[0] for table in tables])
    is_like_first = np.all(first_lines == first_lines[0], axis=1)
    if 2 * is_like_first.sum() <= len(tables):
        return
    with error_prefix(str(source)):
        values = listing((f"{value:g}" for value in first_lines[0]), 3)
        raise InputError(
            f"every node's table starts with {values}, which is no realisation. Choose the vector "
            'with `columns`, or its realisations with a range such as `columns: "1:"`.'
        )


def _placeholder_texts(source: Source, ensemble: SimulationEnsemble) -> dict[str, list[str]]:
    """Return what each placeholder in the path of a source's first glob stands for in each file."""
    leaf = next((leaf for leaf in leaves(source) if as_glob(leaf).glob_matches()), None)
    if leaf is None or leaf.file is None or not _PLACEHOLDER.search(leaf.file.as_posix()):
        return {}
    regex = _as_regex(leaf.file.as_posix())
    texts: dict[str, list[str]] = {name: [] for name in regex.groupindex}
    for path in ensemble.files[0]:
        match = regex.search(path.as_posix())
        if match is None:
            unread = _unread_placeholders(leaf.file.as_posix(), path) or texts
            raise InputError(
                f"{path} has no number in the place of {listing(unread)}. Rename it, or name it in "
                "exclude_sims."
            )
        for name, text in match.groupdict().items():
            texts[name].append(text)
    return texts


def _unread_placeholders(pattern: str, path: Path) -> list[str]:
    """Return the placeholders of a glob in whose places a path has no number."""
    match = _as_regex(pattern, f"{_NUMBER}|[^/]*?").search(path.as_posix())
    texts = match.groupdict() if match else {}
    texts.pop(_NODE_LABEL, None)
    return [name for name, text in texts.items() if not re.fullmatch(_NUMBER, text)]


def _as_regex(pattern: str, value: str = _NUMBER) -> re.Pattern:
    """Translate a glob into an expression for the end of a path, with a group for each name.

    `value` is the expression for the value of a parameter.
    """
    translations = []
    for piece in re.split(r"(\{[A-Za-z_]\w*\}|\*\*/|[*?]|\[[^\]]+\])", pattern):
        name = piece[1:-1]
        if not _PLACEHOLDER.fullmatch(piece):
            is_set = piece.startswith("[") and piece.endswith("]")
            translations.append("[^/]" if is_set else _WILDCARDS.get(piece, re.escape(piece)))
        elif f"(?P<{name}>" in "".join(translations):
            translations.append(f"(?P={name})")
        else:
            translations.append(f"(?P<{name}>{'[^/]+?' if name == _NODE_LABEL else value})")
    return re.compile(f"(?:^|/){''.join(translations)}$")


def _rows_of_entries(
    table: NodeTable, ensemble: SimulationEnsemble, exclusion_option: str
) -> Indices:
    """Return the table's row for each entry. A refusal says how to give a node several files."""
    try:
        return find_node_rows(table, ensemble, exclusion_option)
    except InputError as error:
        ids = ensemble.ids
        if not ids.are_files or len(number_columns(ids.labels or ())) < 2:
            raise
        raise InputError(
            f"{error} If a node has one file for each realisation, give it one row, and write "
            "{node} for its label in the glob."
        ) from None


def _rows_by_label(
    table: NodeTable, labels: Sequence[str], ensemble: SimulationEnsemble, exclusion_option: str
) -> Indices:
    """Return the table's row for each file, given the label of its node."""
    first_files = {label: labels.index(label) for label in dict.fromkeys(labels)}
    nodes = ensemble.subset(np.array(list(first_files.values())))
    nodes = replace(nodes, ids=RowIds.from_tags(ensemble.ids.origin, list(first_files)))
    row_of_label = dict(
        zip(first_files, find_node_rows(table, nodes, exclusion_option), strict=True)
    )
    return np.array([row_of_label[label] for label in labels])
