"""Tables of numbers in text, as programs and people save them."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, takewhile

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .dialect import Dialect, detect_dialect, is_numeric, is_word
from .frames import is_header_of_numbers, names_with_index
from .table import Guard, Table

_COMMENT = ("#", "%", "!", "//", '"#')
_PADDING = " \t,;\"'\u00a0"  # a line of nothing else is blank
_PLAIN_ROW = re.compile(r"[ \t]*[-+.\d][-+.\deE \t]*")
_PLAIN_START = re.compile(r"\s*[-+.\d]")
_NAME = re.compile(r"(?![-+.,]|\d+[.,]\d).+")
_DECIMALS = re.compile(r"""(^|[\s,;"'])[-+]?\d+[.,]\d+([eEdD][-+]?\d+)?($|[\s,;"'])""")
_MOST_PROSE = 2**21  # characters
_SAMPLE = 500  # lines from which the dialect is judged


def read_text(chunks: Iterator[str], n_bytes: int, decimal: str | None, guard: Guard) -> Table:
    """Read decoded text of about `n_bytes`. Lines above the first of numbers may name columns."""
    preamble: list[str] = []
    lines = _skip_preamble(chunks, preamble)
    if lines[0].split("\t") == ["", *map(str, range(lines[0].count("\t")))] and len(lines) > 2:
        preamble, lines = [*preamble, lines[0]], lines[1:]  # pandas' header, between tabs
    # Most files are plain, and need no closer look.
    plain = None if decimal == "," else _at_once(lines, Dialect())
    sample = _data_of(lines[:_SAMPLE]) if plain is None else []
    dialect = detect_dialect(sample, decimal) if sample else Dialect()
    rows = [dialect.cells(line) for line in sample]
    if is_header_of_numbers(rows):
        preamble, lines, rows = [*preamble, lines[0]], lines[1:], rows[1:]
    by_column = enumerate(zip(*rows, strict=False))
    words = {i for i, cells in by_column if _are_labels(cells, dialect, first=i == 0)}
    if len(rows) == 1:  # with no other row to tell, only those in front are no slip
        words = set(takewhile(words.__contains__, range(len(rows[0]))))
    while words and preamble and _is_row(dialect.cells(preamble[-1]), len(rows[0]), words, dialect):
        lines = [preamble.pop(), *lines]  # its label has so many words that it passed for a title
    first = lines[0]
    parser = _Parser(dialect, words, first_line=len(preamble) + 1)
    parser.add(lines, plain)
    size = sum(map(len, lines)) + len(lines)
    for count, chunk in enumerate(chunks):
        if count == 0:
            rows_in_all = parser.n_rows * n_bytes // size
            guard((int(0.8 * rows_in_all), parser.width))
        _require_mostly_numbers(size := size + len(chunk), parser.n_rows * parser.width)
        lines = chunk.split("\n")
        parser.add(lines, _at_once(lines, dialect) if any(map(_PLAIN_START.match, lines)) else None)
        guard((parser.n_rows, parser.width))
    _refuse_cut_number(lines, dialect)
    values = parser.finish()
    start, stop = _filled_columns(values, rows, dialect.cells(preamble[-1]) if preamble else [])
    values, labels = values[:, start:stop], {i - start: cells for i, cells in parser.words.items()}
    headers: Callable[[], list] = partial(_headers, preamble, dialect, stop - start)
    titles = _data_of(preamble)
    if (
        not start
        and len(titles) == 1
        and (names := names_with_index(titles[0], first, dialect, values))
    ):
        labels.setdefault(0, [f"{value:.15g}" for value in values[:, 0].real])
        headers = partial(list, [names, *headers()])
    return Table(values, headers, words=labels)


class _Parser:
    """Collects rows chunk by chunk, reading cell by cell what numpy cannot."""

    def __init__(self, dialect: Dialect, words: set[int], first_line: int) -> None:
        self.dialect = dialect
        self.words: dict[int, list[str]] = {i: [] for i in words}  # whose values are NaN
        self.line = first_line
        self.parts: list[Array] = []
        self.widths: dict[int, int] = {}  # how many rows have each width
        self.first_line_of: dict[int, int] = {}  # and where the first of them is

    @property
    def n_rows(self) -> int:
        return sum(self.widths.values())

    @property
    def width(self) -> int:
        return max(self.widths, key=self.widths.__getitem__)

    def add(self, lines: list[str], block: Array | None) -> None:
        """Add some lines, whose `block` of numbers is given if numpy could read them."""
        if block is not None:
            self._keep(block.ravel(), block.shape[1], len(block), self.line)
        else:
            for number, line in enumerate(lines, self.line):
                for data in _data_of([line]):
                    cells = list(enumerate(self.dialect.cells(data)))
                    for i, cell in cells if self.words else ():
                        self.words.get(i, []).append(cell)
                    row = [np.nan if i in self.words else self._number(c, number) for i, c in cells]
                    self._keep(np.array(row), len(row), 1, number)
        self.line += len(lines) - 1

    def finish(self) -> Array:
        flat = self.parts[0] if len(self.parts) == 1 else np.concatenate(self.parts)
        if len(self.widths) == 1:
            return flat.reshape(-1, self.width)
        if len(self.parts[0]) == 1 and len(flat) == 1 + flat[0] ** 2:  # a size, then its matrix
            return flat[:, None]
        size, lengths = len(self.widths), list(map(len, self.parts))
        if size > 2 and lengths in (list(range(1, size + 1)), list(range(size, 0, -1))):
            matrix = np.zeros((size, size), flat.dtype)  # one triangle of a symmetric matrix
            places = np.tril_indices(size) if lengths[0] == 1 else np.triu_indices(size)
            matrix[places] = matrix.T[places] = flat
            return matrix
        line, width = min((n, w) for w, n in self.first_line_of.items() if w != self.width)
        raise InputError(
            f"line {line} has {width} values where other lines have {self.width}, so the file is "
            "ragged or truncated. Repair that line, or start it with # if it is no data."
        )

    def _keep(self, values: Array, width: int, n_rows: int, line: int) -> None:
        self.parts.append(values)
        self.widths[width] = self.widths.get(width, 0) + n_rows
        self.first_line_of.setdefault(width, line)

    def _number(self, cell: str, line: int) -> float | complex:
        if (value := self.dialect.number(cell)) is None:
            raise InputError(
                f"line {line}: '{cell[:40]}' is not a number with the decimal mark "
                f"'{self.dialect.decimal}'. Write plain numbers, without units or marks for "
                "thousands, or start the line with # if it is no data."
            )
        return value


def _at_once(lines: list[str], dialect: Dialect) -> Array | None:
    if dialect.decimal == ".":
        with suppress(ValueError):
            return np.loadtxt(lines, delimiter=dialect.delimiter, ndmin=2)
    return None


def _skip_preamble(chunks: Iterator[str], preamble: list[str]) -> list[str]:
    """The lines of a chunk from the first of numbers on. Those before it go to `preamble`."""
    size = 0
    for chunk in chunks:
        lines = chunk.split("\n")
        for index, line in enumerate(lines):
            if not line or line[0] == "#":
                continue
            if _PLAIN_ROW.fullmatch(line) or any(map(is_numeric, _data_of([line]))):
                preamble += lines[:index]
                return lines[index:]
        preamble += lines[:-1]
        _require_mostly_numbers(size := size + len(chunk), 0)
    # Labels may outnumber the values, if every row has one with decimals, or ends in one.
    preamble += lines[-1:] if size else []
    start = len(preamble)
    while start and (not _data_of([line := preamble[start - 1]]) or _has_value(line)):
        start -= 1
    data = _data_of(rows := preamble[start:])
    if len(data) > 2 or (data and all(map(_has_decimals, data))):  # unlike "Table 1"
        start += rows.index(next(row for row in rows if _data_of([row])))
        rows, preamble[start:] = preamble[start:], []
        return rows
    if not any(line.strip() for line in preamble):
        raise InputError("it is empty, so it holds no line of numbers. Write it again, or omit it.")
    raise InputError(
        "it holds no line of numbers, or only lines with as many words as numbers. Check that it "
        "is the right file, and put any columns of words first."
    )


def _has_decimals(line: str) -> bool:
    return bool(_DECIMALS.search(line))


def _has_value(line: str) -> bool:
    """Or a gap for one, after its only label."""
    cells = re.split(r"[\s,;]+", line.strip())
    last = cells[-1].strip("\"'")
    return _has_decimals(line) or (not is_word(last) and (bool(last) or len(cells) == 2))


def _require_mostly_numbers(size: int, n_values: int) -> None:
    if size > _MOST_PROSE + 400 * n_values:
        raise InputError("it is megabytes of comments or blanks. Check that it is the right file.")


def _data_of(lines: list[str]) -> list[str]:
    """Lines without their comments, and without those that are blank."""
    data = (line.partition("#")[0] for line in lines if not line.lstrip().startswith(_COMMENT))
    return [line for line in data if line.strip(_PADDING).strip()]


def _is_row(cells: list[str], width: int, words: set[int], dialect: Dialect) -> bool:
    values = [cell for index, cell in enumerate(cells) if index not in words]
    return (
        len(cells) == width
        and all(cells)
        and not cells[0].startswith(_COMMENT)
        and all(dialect.number(cell) is not None for cell in values)
    )


def _are_labels(cells: Sequence[str], dialect: Dialect, *, first: bool) -> bool:
    """Words, or names that start with digits, as 2011fe. In the first column some may be numbers.

    Numbers with a unit have decimals, or else the same letters after each.
    """
    names = [c for c in cells if any(map(str.isalpha, c)) and dialect.number(c) is None]
    if len(names) == len(cells) and all(map(is_word, names)):
        return True
    if not all(map(_NAME.fullmatch, cells)) or not (first or len(names) > len(cells) / 2):
        return False
    return len({name.lstrip("0123456789") for name in names}) > (len(cells) > 1)


def _filled_columns(values: Array, rows: list[list[str]], header: list[str]) -> tuple[int, int]:
    """The columns without those that a spreadsheet leaves at either side, empty and unnamed."""
    width = values.shape[1]
    if not rows or len(rows[0]) != width:
        return 0, width
    names = header if len(header) == width else [""] * width
    written = np.array([bool(cell or name) for cell, name in zip(rows[0], names, strict=True)])
    filled = np.flatnonzero(written | ~np.isnan(values).all(axis=0))
    return int(filled[0]), int(filled[-1]) + 1


def _refuse_cut_number(lines: list[str], dialect: Dialect) -> None:
    """Refuse a file that stops, with no end of line, inside a number: 1.25e+04 cut to 1.2."""
    if not lines[-1][-1:].strip() or _data_of(lines[-1:]) != lines[-1:]:
        return
    rows = [dialect.cells(line) for line in _data_of(lines[-30:])]
    *others, last = [row[-1] for row in rows] if len(rows) > 4 else list(chain(*rows))[-30:]
    tails = {len(cell.partition(dialect.decimal)[2]) for cell in others}
    shortfall = min(tails, default=0) - len(last.partition(dialect.decimal)[2])
    if len(others) >= 4 and shortfall >= (1 if len(tails) == 1 else 3):
        raise InputError(
            f"it ends in '{last}' with no end of line, after longer numbers such as "
            f"'{others[-1]}', so it looks truncated. If it is whole, add a last end of line."
        )


def _headers(preamble: list[str], dialect: Dialect, width: int) -> list[tuple[str, ...]]:
    """Every way to read a line above the data as one name per column, the nearest line first."""
    return [names for line in preamble[::-1] for names in _names(line, dialect.delimiter, width)]


@lru_cache(maxsize=256)  # thousands of mock files share their header
def _names(line: str, delimiter: str | None, width: int) -> list[tuple[str, ...]]:
    text = line.lstrip("#%!/ ")
    # Whole, as pandas leaves an index unnamed; without margins; and as in "# Format: k | P0".
    parts = [text, *(part.strip(",; \t") for part in (text, text.partition(":")[2]))]
    readings = (
        tuple(Dialect(mark).cells(part))
        for part in filter(None, parts)
        for mark in (delimiter, "|", ",", ";", "\t", None)
    )
    return list(dict.fromkeys(names for names in readings if len(names) == width))
