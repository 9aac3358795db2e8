"""Collect the rows of a text table, chunk by chunk, into one array of numbers."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .dialect import Dialect
from .lines import has_content
from .table import StrayCell

# The first cell of a row that sums up the others, as a spreadsheet may have at its end.
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|std|sd):?", re.IGNORECASE)


class RowCollector:
    """The rows of a text table that have been read so far.

    Parameters
    ----------
    dialect
        How a line is split into cells, and which decimal mark its numbers have.
    label_columns
        The indices of the columns that hold labels, and not numbers.
    first_line_number
        The line of the file at which the table starts, counted from 1, for messages.

    Attributes
    ----------
    labels
        The cells of each column of labels, by the column's index. Their values are NaN.
    stray_cells
        The cells in other columns that are no numbers, by (row, column). Their values are NaN too.
    """

    def __init__(self, dialect: Dialect, label_columns: set[int], first_line_number: int) -> None:
        self.dialect = dialect
        self.labels: dict[int, list[str]] = {column: [] for column in label_columns}
        self.stray_cells: dict[tuple[int, int], StrayCell] = {}
        self._next_line_number = first_line_number
        self._pieces: list[Array] = []  # Each is flat, and holds one row or a block of rows.
        self._n_rows_by_width: dict[int, int] = {}
        self._first_line_by_width: dict[int, int] = {}

    @property
    def n_rows(self) -> int:
        """The number of rows so far."""
        return sum(self._n_rows_by_width.values())

    @property
    def width(self) -> int:
        """The most common number of cells in a row."""
        return max(self._n_rows_by_width, key=self._n_rows_by_width.__getitem__)

    def add(self, lines: list[str], block: Array | None) -> None:
        """Add the rows in the lines of one chunk of text.

        `block` is their numbers, (n_rows, width), if NumPy could read them all at once. If it is
        None, the lines are read cell by cell.
        """
        if block is not None:
            n_rows, width = block.shape
            self._store(block.ravel(), width, n_rows, self._next_line_number)
        else:
            for line_number, line in enumerate(lines, self._next_line_number):
                if has_content(line):
                    row = self._parse_row(self.dialect.split_row(line), line_number)
                    self._store(np.array(row), len(row), 1, line_number)
        # A chunk ends in a line break, so its last "line" is the empty start of the next chunk.
        self._next_line_number += len(lines) - 1

    def to_array(self) -> Array:
        """Return all rows as one two-dimensional array.

        Rows of unequal length are refused, with two exceptions. A size n, followed by the n²
        elements of a matrix, is returned as one column that starts with n. One triangle of a
        symmetric matrix is returned as the whole matrix.
        """
        flat = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        n_widths = len(self._n_rows_by_width)
        if n_widths == 1:
            return flat.reshape(-1, self.width)

        if not self.stray_cells:
            lengths = list(map(len, self._pieces))
            if lengths[0] == 1 and len(flat) == 1 + flat[0] ** 2:
                return flat[:, None]
            rising = list(range(1, n_widths + 1))
            if n_widths > 2 and lengths in (rising, rising[::-1]):
                return _symmetric_matrix(flat, size=n_widths, is_lower=lengths == rising)

        line_number, odd_width = min(
            (line_number, width)
            for width, line_number in self._first_line_by_width.items()
            if width != self.width
        )
        raise InputError(
            f"line {line_number} has {odd_width} values where other lines have {self.width}, so "
            "the file is ragged or truncated. Repair that line, or start it with # if it is no "
            "data."
        )

    def _store(self, values: Array, width: int, n_rows: int, line_number: int) -> None:
        """Store the flat values of `n_rows` rows of one width, which start at a given line."""
        self._pieces.append(values)
        self._n_rows_by_width[width] = self._n_rows_by_width.get(width, 0) + n_rows
        self._first_line_by_width.setdefault(width, line_number)

    def _parse_row(self, cells: list[str], line_number: int) -> list[float | complex]:
        """Return the values of the next row, and record its labels and its stray cells."""
        values: list[float | complex] = []
        for column, cell in enumerate(cells):
            if column in self.labels:
                self.labels[column].append(cell)
                values.append(np.nan)
                continue
            value = self.dialect.number(cell)
            if value is None:
                stray = StrayCell(cell, line_number, self.dialect.decimal)
                if column == 0 and _SUMMARY.fullmatch(cell):
                    # No cell of this row is data, whichever columns the user chooses.
                    raise stray.error()
                self.stray_cells[self.n_rows, column] = stray
                value = np.nan
            values.append(value)
        return values


def _symmetric_matrix(triangle: Array, size: int, is_lower: bool) -> Array:
    """Return the symmetric matrix, (size, size), whose lower or upper triangle is given by rows."""
    matrix = np.zeros((size, size), triangle.dtype)
    indices = np.tril_indices(size) if is_lower else np.triu_indices(size)
    matrix[indices] = triangle
    matrix.T[indices] = triangle
    return matrix
