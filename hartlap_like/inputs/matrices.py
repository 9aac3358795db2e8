"""A covariance in any of the layouts that the field's codes write."""

import math

import numpy as np

from ..arrays import Array
from ..errors import InputError, blaming
from .formats.table import Table
from .limits import MAX_BINS, require_bins, require_memory
from .sources import Source, memory_guard

_LIST_WIDTHS = (3, 10)  # "i j value", and CosmoCov's columns


def read_covariance(source: Source, n_bins: int, *, variances: bool = False) -> Table:
    """Read the square matrix of a data vector with `n_bins` bins, or else its `variances`."""
    with blaming(str(source)):
        require_memory(5 * n_bins**2, f"a covariance of {n_bins:,} bins")
        table = source.read(_guard)
        values = table.values if source.columns is None else table.select(source.columns)
        if variances and values.size == max(values.shape) and values.size < n_bins**2:
            matrix = np.diag(values.ravel()) if values.size == n_bins else values.ravel()
        else:
            matrix = _as_square(values, n_bins)
        if len(matrix) != n_bins:
            raise _wrong_size(len(matrix), n_bins)
        return Table(matrix, labels=table.labels)


def _guard(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and min(shape) > MAX_BINS:
        require_bins(min(shape))
    memory_guard(shape)


def _as_square(values: Array, n_bins: int) -> Array:
    one_element_list = n_bins == 1 and values.ndim == 2 and values.shape[1] in _LIST_WIDTHS
    if values.size == max(values.shape) and not one_element_list:
        return _from_flat(values.ravel())
    if values.ndim == 2:
        square = values.shape[0] == values.shape[1]
        indices = values[:, :2]
        listed = values.shape[1] in _LIST_WIDTHS and np.array_equal(indices, np.round(indices))
        # A small list can be square too, but then it is not the data's size.
        if listed and not (square and len(values) == n_bins):
            return _from_list(values, n_bins)
        if square:
            return values
    raise InputError(
        f"it has shape {values.shape}, and the data have {n_bins} bins. Give a square matrix, "
        "'i j value' rows, CosmoCov's ten columns, or the size and then the flattened matrix."
    )


def _from_flat(values: Array) -> Array:
    if len(values) > 1 and len(values) == 1 + values[0] ** 2:
        values = values[1:]
    size = math.isqrt(len(values))
    if size**2 != len(values):
        raise InputError(
            f"its {len(values)} values in a line are no flattened square matrix, with or without "
            "its size in front. Check whether it is truncated."
        )
    return values.reshape(size, size)


def _from_list(rows: Array, n_bins: int) -> Array:
    first, last = rows[:, :2].min(), rows[:, :2].max()
    if first not in (0, 1):
        raise InputError(f"its indices start at {first:g}. Count them from 0 or from 1.")
    if last - first + 1 != n_bins:
        raise _wrong_size(last - first + 1, n_bins)
    i, j = (rows[:, :2] - first).astype(np.intp).T
    values = rows[:, 2] if rows.shape[1] == 3 else rows[:, 8] + rows[:, 9]
    matrix, given = np.zeros((n_bins, n_bins)), np.zeros((n_bins, n_bins), dtype=bool)
    matrix[i, j], given[i, j] = values, True
    clashes = ~np.isclose(matrix[i, j], values, rtol=1e-5, atol=0, equal_nan=True)
    if clashes.any():
        row, column = rows[np.argmax(clashes), :2]
        raise InputError(f"it gives element ({row:g}, {column:g}) two values. Remove one.")
    missing = ~(given | given.T)
    if missing.any():
        row, column = np.argwhere(missing)[0] + first
        raise InputError(
            f"it lacks element ({row:g}, {column:g}), so it may be truncated. List one whole "
            "triangle or both, zeros included."
        )
    return np.where(given, matrix, matrix.T)


def _wrong_size(size: float, n_bins: int) -> InputError:
    return InputError(
        f"it covers {size:.0f} bins, and the data have {n_bins}. Give every source at its full "
        "length, and cut with x_range, bin_range or mask."
    )
