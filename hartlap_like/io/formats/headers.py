"""Find the names of a table's columns in the lines above it, and find columns by their names.

A file does not say which of its lines is the header, nor how that line is split. So every reading
that gives one name for each column is a possible *header*, and the names that the user asks for
decide among them.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

from ...errors import InputError, listing
from .dialect import HEADER_PREFIXES, Dialect

# Names are compared as they are written, and only then without regard to case.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, str.casefold)


def possible_headers(
    preamble: list[str], first_line: str, dialect: Dialect, n_columns: int
) -> list[tuple[str, ...]]:
    """Return every way to read a line above the data as one name per column, the nearest first.

    Parameters
    ----------
    preamble
        All lines above the data, including comments.
    first_line
        The first line of data.
    dialect
        How the lines of data are split into cells.
    n_columns
        The number of the table's columns.
    """
    delimiter = dialect.delimiter
    headers = []
    for line in reversed(preamble):
        headers += _split_into_names(line, delimiter, n_columns)
        if delimiter is None and line.count("\t") == first_line.count("\t") >= n_columns:
            # A column that is blank in every row has left only its name, which is dropped.
            all_names = line.lstrip(HEADER_PREFIXES).split("\t")
            named_cells = zip(all_names, first_line.split("\t"), strict=True)
            names = tuple(name.strip() for name, cell in named_cells if cell.strip())
            if len(names) == n_columns:
                headers.append(names)
        if dialect.n_before_remark is not None:
            # A last column of free remarks may have no name, or the names of two columns.
            headers += [(*names, "") for names in _split_into_names(line, delimiter, n_columns - 1)]
            headers += [names[:-1] for names in _split_into_names(line, delimiter, n_columns + 1)]
    return headers


def indices_of_names(names: list[str], headers: Sequence[Sequence[str]]) -> dict[str, int]:
    """Return the index of each named column, from the headers that hold every name exactly once.

    Case is ignored only if no header has the names as written. It is an error if no header has
    them, or if two headers put them in different columns.
    """
    for spell in _SPELLINGS:
        spelt_names = [spell(name) for name in names]
        header_by_indices = {}
        for header in headers:
            spelt_header = [spell(name) for name in header]
            if all(spelt_header.count(name) == 1 for name in spelt_names):
                indices = tuple(spelt_header.index(name) for name in spelt_names)
                header_by_indices[indices] = header
        if len(header_by_indices) > 1:
            rivals = " and ".join(f"[{listing(header)}]" for header in header_by_indices.values())
            raise InputError(f"{rivals} could each be its header. Give `columns` by index.")
        if header_by_indices:
            (indices,) = header_by_indices
            return dict(zip(names, indices, strict=True))
    known = " or ".join(f"[{listing(header)}]" for header in headers[:3]) or "none"
    raise InputError(
        f"no header names the columns {listing(names)} once each; the names found are {known}. "
        "Use those, or give `columns` by index."
    )


@lru_cache(maxsize=256)  # Thousands of mock files share their header.
def _split_into_names(line: str, delimiter: str | None, n_columns: int) -> list[tuple[str, ...]]:
    """Return the distinct ways to split a line into `n_columns` names, by any usual separator.

    The data's own `delimiter` is tried first. None stands for any white space.
    """
    whole = line.lstrip(HEADER_PREFIXES)  # This keeps the empty name that pandas gives an index.
    without_margins = whole.strip(",; \t")
    after_colon = whole.partition(":")[2].strip(",; \t")  # An example is "# Format: k | P0".
    headers = []
    for text in (whole, without_margins, after_colon):
        if not text:
            continue
        for separator in (delimiter, "|", ",", ";", "\t", None):
            names = tuple(Dialect(separator).split(text))
            if len(names) == n_columns and names not in headers:
                headers.append(names)
    return headers
