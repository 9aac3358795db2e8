"""From the bytes of a text file to batches of clean lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from ...errors import InputError
from .table import Guard

CHUNK = 2**20  # bytes read at a time

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Errors of spreadsheets, which would pass for comments and take a row with them.
_SHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None})
_GROUPED = re.compile("(?<=\\d)[\u00a0\u202f](?=\\d{3}(?!\\d))")


def text_chunks(stream: IO[bytes], start: bytes, guard: Guard) -> Iterator[str]:
    """Decode a stream whose first bytes were `start`. Chunks end where a line does."""
    decoder = codecs.getincrementaldecoder(_encoding(start))(errors="replace")
    unfinished: list[str] = []
    cells = 0  # at least so many are in a line that has yet to end
    while start:
        following = stream.read(CHUNK) if len(start) == CHUNK else b""
        text, start = decoder.decode(start, final=not following), following
        # A last carriage return waits, since its line feed may be in the next chunk.
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if following else len(text)
        if end or not following:
            if lines := "".join([*unfinished, text[:end]]):
                yield _normalise(lines)
            unfinished, cells = [text[end:]], 0
        else:
            unfinished.append(text)
            cells += max(len(text.split()), text.count(",") // 2, text.count(";"), len(text) // 100)
            guard((1, cells))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:  # UTF-16 without a mark has a zero in every other byte
        sample = start[:2000]
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) < len(sample) / 4 or min(even, odd) > len(sample) / 20:
            raise InputError(
                "it is a binary file in no known format, or damaged. Use text, npy, npz, HDF5, "
                "FITS or SACC."
            )
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.utf_8_decode(start, "strict", len(start) < CHUNK)
    except UnicodeDecodeError:
        return "cp1252"  # numbers are the same in every legacy code page
    return "utf-8"


def _normalise(text: str) -> str:
    if not text.isascii():
        # Keep a space that groups thousands from splitting one number into two.
        text = _GROUPED.sub("\u2423", text.translate(_TYPOGRAPHY))
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    return _SHEET_ERROR.sub("nan", text).rstrip("\x1a")  # DOS marks the end of a file
