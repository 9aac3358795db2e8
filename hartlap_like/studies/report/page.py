"""Fill in the template page.html, with the figures inside the page and all users' text escaped."""

import base64
import re
from importlib import resources
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup, escape

from ... import __version__
from ..blocks import TableBlock, format_with_error
from ..fitted.table import intervals_table
from .given import as_png
from .result import ReportResult
from .verdict import Status

# The triangle's cost grows as the square of its parameters, and more than these cannot be read.
_MAX_IN_TRIANGLE = 8
# The page opens with this many parameters, and this many of the verdict's reasons.
_MAX_IN_HEADLINE = 6
_MAX_REASONS_IN_VERDICT = 4
# The page shows the figures of at most so many checks, which keeps it small.
_MAX_CHECK_FIGURES = 6


class Pictures(NamedTuple):
    """The PNG files of the "triangle" and any "fit", and those of the checks by likelihood."""

    main: dict[str, bytes]
    checks: dict[str, bytes]

    @classmethod
    def from_result(cls, result: ReportResult) -> "Pictures":
        """Draw all the figures of a report."""
        main = {"triangle": as_png(result.figure(result.sampled[:_MAX_IN_TRIANGLE]))}
        if result.known_fit:
            main["fit"] = as_png(result.known_fit.figure())
        names = list(result.checks)[:_MAX_CHECK_FIGURES]
        return cls(main, {name: as_png(result.checks[name].figure()) for name in names})


def render_page(result: ReportResult, pictures: Pictures) -> str:
    """Return the page of a report."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"prose": _prose, "data_uri": _data_uri, "width": _width}
    environment.tests["table"] = lambda block: isinstance(block, TableBlock)
    source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    headline = {
        name: format_with_error(result.params[name].mean, result.params[name].sd)
        for name in result.sampled[:_MAX_IN_HEADLINE]
    }
    grave = [reason for reason in result.verdict.reasons if reason.status > Status.PASSED]
    return environment.from_string(source).render(
        result=result,
        pictures=pictures,
        headline=headline,
        intervals=intervals_table(result.params),
        first_reasons=grave[:_MAX_REASONS_IN_VERDICT],
        n_more_reasons=len(grave[_MAX_REASONS_IN_VERDICT:]),
        n_in_triangle=min(len(result.sampled), _MAX_IN_TRIANGLE),
        version=__version__,
    )


def _prose(text: Any) -> Markup:
    """Return a text escaped for HTML, with code for what stands in backticks, and a real ± sign."""
    escaped = str(escape("–" if text is None else text)).replace(" +- ", " ± ")
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped))


def _data_uri(png: bytes) -> str:
    """Return a PNG file as an address that holds the file itself."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _width(png: bytes) -> int:
    """Return the width at which to show a PNG file: three quarters of the pixels in its header."""
    return int.from_bytes(png[16:20]) * 3 // 4
