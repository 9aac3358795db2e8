"""Decode the bytes of a text file into chunks of whole, clean lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from ...errors import InputError
from .table import Guard

CHUNK = 2**20  # The number of bytes that are read at a time.

# The number of first bytes in which zeros are counted, to recognise UTF-16 that has no mark.
_N_BYTES_SAMPLED = 2000
# The number of characters for which a line without separators is counted as one cell.
_LONGEST_CELL = 100

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The error values of spreadsheets would pass for comments, and take a row with them.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)")
# A typographic minus becomes a hyphen. Byte-order marks and zero-width spaces are dropped.
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None})
# A no-break space between a digit and a group of three digits.
_THOUSANDS_SPACE = re.compile("(?<=\\d)[\u00a0\u202f](?=\\d{3}(?!\\d))")


def text_chunks(stream: IO[bytes], start: bytes, guard: Guard) -> Iterator[str]:
    """Yield the text of a stream in chunks, each of which ends where a line ends.

    Parameters
    ----------
    stream
        The open file, positioned just after `start`.
    start
        The first bytes of the file, which have been read already: `CHUNK` of them, or all.
    guard
        A function that raises if an array's shape is too large. While one line goes on for more
        than a chunk, it is called with (1, the number of cells so far).
    """
    decoder = codecs.getincrementaldecoder(_guess_encoding(start))(errors="replace")
    unfinished_line: list[str] = []  # The pieces of a line that has yet to end.
    n_cells = 0  # That line has at least so many cells.
    block = start
    while block:
        next_block = stream.read(CHUNK) if len(block) == CHUNK else b""
        is_last = not next_block
        text = decoder.decode(block, final=is_last)
        block = next_block
        end = len(text) if is_last else _end_of_whole_lines(text)
        if end or is_last:
            whole_lines = "".join([*unfinished_line, text[:end]])
            if whole_lines:
                yield _normalise(whole_lines)
            unfinished_line = [text[end:]]
            n_cells = 0
        else:
            unfinished_line.append(text)
            n_cells += _fewest_cells(text)
            guard((1, n_cells))


def _end_of_whole_lines(text: str) -> int:
    """Return the position just after the last line break in a text, or 0 if it has none.

    A carriage return at the very end does not count, since its line feed may be in the next chunk.
    """
    return max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1


def _fewest_cells(text: str) -> int:
    """Return a low estimate of the number of cells in a piece of a line, whatever its separator."""
    n_by_commas = text.count(",") // 2  # Every other comma may be a decimal mark.
    return max(len(text.split()), n_by_commas, text.count(";"), len(text) // _LONGEST_CELL)


def _guess_encoding(start: bytes) -> str:
    """Return the name of a file's encoding, from its first bytes. Refuse a binary file."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        # UTF-16 without a mark has a zero in every other byte, and few zeros in between.
        sample = start[:_N_BYTES_SAMPLED]
        n_even = sample[::2].count(0)
        n_odd = sample[1::2].count(0)
        if max(n_even, n_odd) < len(sample) / 4 or min(n_even, n_odd) > len(sample) / 20:
            raise InputError(
                "it is a binary file in no known format, or damaged. Use text, npy, npz, HDF5, "
                "FITS or SACC."
            )
        return "utf-16-le" if n_odd > n_even else "utf-16-be"
    is_whole_file = len(start) < CHUNK  # Otherwise `start` may end inside a character.
    try:
        codecs.utf_8_decode(start, "strict", is_whole_file)
    except UnicodeDecodeError:
        return "cp1252"  # Numbers are the same in every legacy code page.
    return "utf-8"


def _normalise(text: str) -> str:
    """Return a text with plain minus signs, Unix line ends, and "nan" for spreadsheets' errors."""
    if not text.isascii():
        # A space that groups thousands becomes a visible sign, or it would split a number in two.
        text = _THOUSANDS_SPACE.sub("\u2423", text.translate(_TYPOGRAPHY))
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    text = _SPREADSHEET_ERROR.sub("nan", text)
    return text.rstrip("\x1a")  # DOS marks the end of a file with this character.
