"""What the commands print, and where they write."""

import json
import math
import textwrap
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from ..errors import InputError

FORMAT_VERSION = 1
_WIDTH = 100


@dataclass(frozen=True)
class Report:
    """One result, as `data` for programs and as `blocks` of text for people."""

    data: dict[str, Any]
    blocks: Sequence[str]

    def as_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **_plain(self.data)}, indent=2)

    def as_text(self) -> str:
        return "\n\n".join(block for block in self.blocks if block)

    def save(self, path: Path) -> None:
        """Write the JSON."""
        path.write_text(self.as_json() + "\n", encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Aligned columns, of which the first `left` are flush left. None shows as a dash."""
    cells = [list(header), *(["-" if c is None else str(c) for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def paragraph(text: str, label: str = "") -> str:
    """Text wrapped to the screen, hanging from a label."""
    indent = " " * len(label)
    return textwrap.fill(
        label + text,
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def with_error(value: float, error: float) -> str:
    """A value and its error, to two digits of the error."""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f} +- {error:.{max(decimals, 0)}f}"
    digits = max(1, math.floor(math.log10(max(abs(value), error))) + decimals)
    return f"{value:.{digits}e} +- {error:.1e}"


def output_folder(args: Namespace, stem: str, files: Iterable[str]) -> Path:
    """The folder in which a command may write these files or globs. It is not created yet."""
    if args.output is None:
        names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        folders = (Path("hartlap_output", name) for name in names)
        return next(folder for folder in folders if args.force or not folder.exists())
    folder: Path = args.output
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--output {folder} is a file. Name a folder.")
    existing = next((path for pattern in files for path in folder.glob(pattern)), None)
    if existing and not args.force:
        raise InputError(f"{existing} exists. Choose another --output, or overwrite with --force.")
    return folder


def _plain(value: Any) -> Any:
    """Python's own types, with null for what JSON cannot hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
