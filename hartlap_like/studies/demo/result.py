"""The result of `demo`: a comparison of the corrections for each of two toy models."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..blocks import Block, Line, Paragraph, command_line
from ..compare.result import CompareResult
from ..report.result import ReportResult
from ..result import Result


@dataclass(frozen=True, repr=False)
class DemoResult(Result):
    """The comparisons that the command `demo` made.

    Notes
    -----
    The JSON has these keys.

    `models.NAME`
        The keys of `CompareResult`, for the line and for the power law.
    `report`
        The path of the page on the line under "matched".
    """

    models: Mapping[str, CompareResult]  # The keys are the names of the toy models.
    report: ReportResult
    config_file: Path  # This is the line's Cobaya input, which the suggested command takes.

    def entries(self) -> dict[str, Any]:
        """Return the keys and values of the JSON."""
        models = {name: result.contents() for name, result in self.models.items()}
        return {"models": models, "report": self.report.file}

    def blocks(self) -> list[Block]:
        """Return each model's truth and comparison, a conclusion, the next command and the page."""
        blocks: list[Block] = []
        for name, result in self.models.items():
            truth = ", ".join(f"{param} = {value}" for param, value in (result.truth or {}).items())
            blocks.append(Line(f"== {name}: the truth is {truth} =="))
            # A block that both comparisons have is shown only once.
            blocks += [block for block in result.blocks() if block not in blocks]
        closing = (
            "Uncorrected contours are too small. Hartlap's factor restores their size, but a noisy "
            "covariance also moves their centre, and only matched is wide enough for that. Count "
            "how often each holds the truth."
        )
        next_step = command_line("hartlap-like", "coverage", self.config_file)
        page = Line(str(self.report.file), "Open the report on the line under matched: ")
        return [*blocks, Paragraph(closing), Line(next_step, "Next: "), page]
