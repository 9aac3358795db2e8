"""Tell from the numbers of a text table what separates them, and which decimal mark they have.

A comma may separate cells, mark decimals or group thousands. Where the numbers leave that open,
the file is refused with advice. A `Dialect` holds the result: the delimiter, which is None for any
white space, and the decimal mark.
"""

import re

from ...errors import InputError
from .dialect import NUMBER, Dialect, is_missing

# So many digits after every comma are taken as decimals, if the digits before the commas repeat.
_MIN_LONG_DECIMALS = 5

# A number with at most one comma and no point, such as 3, 3,05 or 3,05e-2.
_DECIMAL_COMMA_NUMBER = re.compile(r"[-+]?\d+(,(?P<decimals>\d+))?([eEdD][-+]?\d+)?")
# A number whose comma may group thousands, such as 12,345.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def dialect_of_numbers(lines: list[str], decimal: str | None) -> Dialect:
    """Return the dialect of lines of data, on the assumption that they hold no free text.

    `decimal` is the decimal mark that the user gave, or None to detect it.
    """
    text = "\n".join(lines)
    if ";" in text:
        return Dialect(";", decimal or _decimal_mark_of_text(text))
    if "," not in text:
        return Dialect(_blank_delimiter(lines, text), decimal or ".")
    if '"' in text and any(map(_has_comma_inside_cell, lines)):
        outside_quotes = re.sub(r'"[^"]*"', "", text)
        delimiter = "," if "," in outside_quotes else _blank_delimiter(lines, text)
        return Dialect(delimiter, decimal or _decimal_mark_of_text(text))
    if decimal is None:
        decimal = _decimal_mark_if_commas_may_separate(lines)
    if decimal == ".":
        return Dialect(",")
    return Dialect(_blank_delimiter(lines, text), ",")


def decimal_mark_of_cells(cells: list[str]) -> str:
    """Return the decimal mark of most of the numbers among cells, of which some may be text."""
    with_commas = [cell for cell in cells if "," in cell and _DECIMAL_COMMA_NUMBER.fullmatch(cell)]
    with_points = [cell for cell in cells if "." in cell and NUMBER.fullmatch(cell)]
    points_may_group_thousands = all(
        _THOUSANDS.fullmatch(cell.replace(".", ",")) for cell in with_points
    )
    if len(with_points) >= len(with_commas) and not points_may_group_thousands:
        return "."
    if with_points and all(map(_THOUSANDS.fullmatch, with_commas)):
        return "."
    return _decimal_mark_of_text(" ".join(with_commas))


def _has_comma_inside_cell(line: str) -> bool:
    """Return whether a line has a comma that quotes or brackets keep from separating cells."""
    return any("," in cell for cell in Dialect(",").split(line))


def _blank_delimiter(lines: list[str], text: str) -> str | None:
    """Return a tab if some cells between tabs are empty, or else None, for any white space.

    Empty cells show as lines with equally many tabs but unequally many values. `text` is the
    lines, joined.
    """
    if "\t" not in text:
        return None
    value_counts = {len(line.split()) for line in lines}
    tab_counts = {line.count("\t") for line in lines}
    return "\t" if len(value_counts) > 1 and len(tab_counts) == 1 else None


def _decimal_mark_of_text(text: str) -> str:
    """Return the decimal mark of a text in which a comma between digits separates no cells."""
    with_commas = re.findall(r"[-+]?\d+(?:,\d+)+", text)
    if not with_commas or "." in text:
        return "."
    if all(_THOUSANDS.fullmatch(cell) for cell in with_commas):
        raise InputError(
            f"the comma in '{with_commas[0]}' may mark decimals or thousands. If it marks "
            'decimals, add decimal: "," beside `file`; if not, save the file without it.'
        )
    return ","


def _decimal_mark_if_commas_may_separate(lines: list[str]) -> str:
    """Return the decimal mark of lines with commas and no semicolons: "." if commas separate cells.

    Lines such as "3,5" are refused, unless something shows that each is one number.
    """
    cells = [cell for line in lines for cell in line.split() if not is_missing(cell)]
    matches = [_DECIMAL_COMMA_NUMBER.fullmatch(cell) for cell in cells]
    if not all(matches):
        return "."
    has_blank_separators = any(len(line.split()) > 1 for line in lines)
    decimals = [match["decimals"] or "" for match in matches if match]
    has_leading_zero = any(re.match(r"0\d", digits) for digits in decimals)  # An example is 3,05.
    # Long runs of digits after whole parts that repeat are no column of values beside one of x.
    whole_parts = {cell.partition(",")[0] for cell in cells}
    has_repeats = len(whole_parts) < len(cells)
    has_long_decimals = has_repeats and min(map(len, decimals)) >= _MIN_LONG_DECIMALS
    if has_blank_separators or has_leading_zero or has_long_decimals:
        return _decimal_mark_of_text(" ".join(cells))
    example = next(cell for cell in cells if "," in cell)
    raise InputError(
        f"'{example}' may be one number with a decimal comma, or two numbers. Say which beside "
        '`file`: decimal: "," for one, decimal: "." for two.'
    )
