"""Simulations: one file each, one table, or one array of tables."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, blaming, listing
from ..stats.screening import row_name
from .limits import require_bins, require_memory, require_simulations
from .mock_files import Mock, read_mocks, x_index
from .sources import Source, memory_guard

log = logging.getLogger("hartlap_like")


@dataclass(frozen=True, eq=False)
class Ensemble:
    """One simulation a row of `values`, stacked from `n_blocks` columns.

    `files` is set for a glob. `square` marks a table whose shape does not say which way it runs.
    """

    values: Array
    n_blocks: int = 1
    files: list[Path] | None = None
    square: bool = False

    def name(self, row: int) -> str:
        """What a message calls one simulation."""
        return row_name(row) + (f" ({self.files[row].name})" if self.files else "")

    def oriented(self, data: Array | None) -> "Ensemble":
        """Settle which way a square table runs: the simulations' mean must resemble the data."""
        if not self.square:
            return self
        if data is not None:
            by_rows, by_columns = (
                np.nanmedian(np.abs(self.values.mean(axis=axis) - data)) for axis in (0, 1)
            )
            if 3 * by_rows < by_columns:
                return replace(self, square=False)
            if 3 * by_columns < by_rows:
                return replace(self, values=self.values.T, square=False)
        raise _unknown_orientation(self.values.shape)


def read_ensemble(
    source: Source, *, n_bins: int | None, x: Array | None, x_column: int | str, most: int | None
) -> Ensemble:
    """Read simulations of `n_bins` bins, if that is known.

    Files that carry their own x, in `x_column`, must agree on it. Of a glob, only the first `most`
    files are read.
    """
    with blaming(str(source)):
        if (files := source.matches()) is not None:
            return _from_files(source, files[:most], x, x_column)
        table = source.read(_guard)
        values = table.values
        if values.ndim == 3 and source.columns is not None:
            if (column := x_index(source, table, x_column)) is not None:
                _require_same_x(values[:, :, column], x, row_name)
            stacked = table.select(source.columns).swapaxes(1, 2).reshape(len(values), -1)
            return Ensemble(stacked, len(source.columns))
        if values.ndim == 3 and values.shape[2] == 1:
            return Ensemble(values[:, :, 0])
        if values.ndim > 2:
            raise InputError(
                f"it has shape {values.shape}. Give a table with one simulation a row, or an array "
                "of shape (n, bins, columns) whose last axis holds x and the blocks, "
                "to choose from with `columns`."
            )
        values = values if source.columns is None else table.select(source.columns)
        return _from_table(values.reshape(len(values), -1), source.transposed, n_bins, x)


def _guard(shape: tuple[int, ...]) -> None:
    if len(shape) > 1:
        n_sims, n_bins = (max(shape), min(shape)) if len(shape) == 2 else shape[:2]
        require_simulations(n_sims)
        require_bins(n_bins)
    memory_guard(shape)


def _from_table(
    values: Array, transposed: bool | None, n_bins: int | None, x: Array | None
) -> Ensemble:
    _refuse_margins(values, x)
    rows, columns = values.shape
    length = len(x) if n_bins is None and x is not None else n_bins
    if transposed is None and rows == length:
        if columns == length:
            return Ensemble(values, square=True)
        if n_bins is None and columns % rows == 0:  # or else several blocks on one x
            raise _unknown_orientation(values.shape)
        log.info("The simulations have one row a bin: reading each column as a simulation.")
        transposed = True
    return Ensemble(values.T if transposed else values)


def _refuse_margins(values: Array, x: Array | None) -> None:
    """Refuse a table with x or a running number along an edge, as if that were data."""
    if min(values.shape) < 2:
        return
    for (kind, lines), (end, index) in product(
        (("row", values), ("column", values.T)), (("first", 0), ("last", -1))
    ):
        edge = lines[index]
        counts = edge[0] in (0, 1) and np.all(np.diff(edge) == 1)
        if len(edge) > 2 and (counts or _is_x(edge, lines[1:-1][:20], x)):
            cure = "start that line with #" if kind == "row" else "choose the others with `columns`"
            raise InputError(
                f"its {end} {kind} holds {'a running number' if counts else 'x'} "
                f"({listing((f'{value:g}' for value in edge), 3)}), which is no simulated value. "
                f"Remove it, or {cure}."
            )


def _is_x(edge: Array, others: Array, x: Array | None) -> bool:
    """Whether a line is x, perhaps rounded or repeated: far closer to it than other lines are."""
    if x is None or len(edge) % len(x) or not len(others) or not np.isfinite(x).all():
        return False
    x = np.tile(x, len(edge) // len(x))
    miss, usual_miss = np.abs(edge - x).max(), np.median(np.abs(others - x).max(axis=1))
    return bool(miss <= 0.03 * np.abs(x).max() and miss <= 0.01 * usual_miss)


def _unknown_orientation(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"a table of shape {shape} may hold one simulation a row or one a column. Say which beside "
        "`file`, with `transposed: false` for rows or `transposed: true` for columns."
    )


def _from_files(
    source: Source, files: list[Path], x: Array | None, x_column: int | str
) -> Ensemble:
    require_simulations(len(files))
    mocks: list[Mock] = []
    for mock in read_mocks(source, files, x_column):
        if not mocks:
            require_memory(4 * len(files) * len(mock.values), f"reading {len(files):,} files")
        mocks.append(mock)
    shapes = [mock.shape for mock in mocks]
    usual = Counter(shapes).most_common(1)[0][0]
    if odd := [(path, s) for path, s in zip(files, shapes, strict=True) if s != usual]:
        raise InputError(
            f"{listing((f'{path.name} has shape {shape}' for path, shape in odd), 4)}, where the "
            f"other files have {usual}: truncated, or another kind. Repair it, or narrow the glob."
        )
    ensemble = Ensemble(np.array([m.values for m in mocks]), len(source.columns or [0]), files)
    if all(mock.x is not None for mock in mocks):
        _require_same_x(np.array([mock.x for mock in mocks]), x, ensemble.name)
    return ensemble


def _require_same_x(columns: Array, x: Array | None, name: Callable[[int], str]) -> None:
    """Refuse a simulation binned unlike the rest, if this column is a coordinate at all.

    A coordinate varies far less between simulations than between bins. It need not be constant,
    since some codes write each bin's measured mean.
    """
    if min(columns.shape) < 2 or not np.isfinite(columns).all():
        return
    usual = np.quantile(columns, 0.5, axis=0, method="lower")
    gaps = np.abs(np.diff(usual))
    spacing = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    scatter = np.quantile(np.abs(np.diff(columns, axis=0)), 0.5, axis=0, method="lower")
    if np.any(scatter > 0.05 * spacing):
        return
    differs = np.abs(columns - usual) > np.maximum(0.01 * spacing, 10 * scatter)
    if differs.any():
        row, bin_ = np.argwhere(differs)[0]
        raise InputError(
            f"{name(row)} has x = {columns[row, bin_]:.6g} in bin {bin_}, where the others have "
            f"{usual[bin_]:.6g}. Its binning differs: remove it, or measure it again."
        )
    if x is not None and len(x) == len(usual) and np.any(np.abs(x - usual) > 0.5 * spacing):
        log.warning(
            "The simulations' files have x from %g to %g, and the x option runs from %g to %g. "
            "Check that data and simulations share one binning.",
            *usual[[0, -1]],
            *x[[0, -1]],
        )
