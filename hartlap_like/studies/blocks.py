"""The pieces of a printed result. Each shows itself as text, and as HTML in a notebook."""

import math
import shlex
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..stats.p_values import PValue

_WIDTH = 100


@dataclass(frozen=True)
class Paragraph:
    """Text wrapped to the screen, hanging from a label."""

    text: str
    label: str = ""

    def __str__(self) -> str:
        return textwrap.fill(
            self.label + self.text,
            _WIDTH,
            subsequent_indent=" " * len(self.label),
            break_long_words=False,
            break_on_hyphens=False,
        )

    def html(self) -> str:
        return f"<p><b>{escape(self.label)}</b>{escape(self.text)}</p>"


class Line(Paragraph):
    """Text that must stay on one line, such as a path or a command."""

    def __str__(self) -> str:
        return self.label + self.text


class Verbatim(Line):
    """Lines that are shown as they are."""

    def html(self) -> str:
        return f"<pre>{escape(self.text)}</pre>"


@dataclass(frozen=True)
class Table:
    """Aligned columns, of which the first `left` are flush left. None shows as a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    left: int = 1

    def __str__(self) -> str:
        cells = [list(self.header), *self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                cell.ljust(width) if index < self.left else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in cells
        )

    def html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            sides = ["left"] * self.left + ["right"] * len(row)
            cells = zip(row, sides, strict=False)
            inner = "".join(f'<{tag} style="text-align: {s}">{escape(c)}</{tag}>' for c, s in cells)
            return f"<tr>{inner}</tr>"

        body = "".join(line("td", row) for row in self._cells())
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"

    def _cells(self) -> list[list[str]]:
        return [["-" if cell is None else str(cell) for cell in row] for row in self.rows]


class Checklist(Table):
    """Rows of a mark, a topic and a finding, which is wrapped."""

    def __str__(self) -> str:
        return "\n".join(str(Paragraph(text, f"{m}  {topic:<14}")) for m, topic, text in self.rows)


Block = Paragraph | Table


def warnings_of(texts: Iterable[str]) -> list[Block]:
    """One block per warning."""
    return [Paragraph(text, "WARNING: ") for text in texts]


def figure_line(path: Path | None) -> list[Block]:
    """Where the figure is, if it was written."""
    return [Line(str(path), "Figure: ")] if path else []


def command_line(*words: str | Path) -> str:
    """A command that a shell reads back as these words. No path is taken for a flag."""
    return shlex.join(
        f"./{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
        for word in words
    )


def p_value_text(chance: "PValue | None") -> str | None:
    """To two digits, also where it is too small for a float."""
    if chance is None:
        return None
    if chance.value > 1e-300:
        return f"{chance.value:#.2g}" if chance.value < 0.99 else f"{chance.value:.4f}"
    exponent, rest = divmod(chance.log / math.log(10), 1)
    return f"{10**rest:.1f}e{exponent:.0f}"


def with_error(value: float, error: float) -> str:
    """A value and its error, to two digits of the error."""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f} +- {error:.{max(decimals, 0)}f}"
    digits = max(1, math.floor(math.log10(max(abs(value), error))) + decimals)
    return f"{value:.{digits}e} +- {error:.1e}"
