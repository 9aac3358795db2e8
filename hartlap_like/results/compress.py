"""The result of `compress`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..experiment.experiment import Experiment
from .base import Result
from .blocks import Block, Line, Paragraph, Table, command_line, warnings_of


@dataclass(frozen=True, eq=False, repr=False)
class CompressResult(Result):
    """The compressed `experiment`, and each parameter's expected error before and after."""

    experiment: Experiment
    rough_origin: str
    fiducial: Mapping[str, float]
    best_fit: Mapping[str, float]
    before: Mapping[str, float]
    after: Mapping[str, float]
    degenerate: Sequence[str]
    warnings: Sequence[str]
    projection_file: Path | None
    config_file: Path | None

    def entries(self) -> dict[str, Any]:
        dataset = self.experiment.dataset
        return {
            "config": self.config_file,
            "projection": self.projection_file,
            "n_sims": dataset.n_sims,
            "n_bins": len(dataset.reduction.keep),
            "n_summaries": self.experiment.p,
            "widths": {n: {"before": self.before[n], "after": self.after[n]} for n in self.before},
            "fiducial": self.fiducial,
            "best_fit": self.best_fit,
            "degenerate": self.degenerate,
            "warnings": self.warnings,
        }

    def blocks(self) -> list[Block]:
        columns = self.fiducial, self.best_fit, self.before, self.after
        rows = [
            [name, *(f"{c[name]:.4g}" if math.isfinite(c[name]) else None for c in columns)]
            for name in self.fiducial
        ]
        blocks: list[Block] = [
            Paragraph(
                f"{len(self.experiment.dataset.reduction.keep)} bins become {self.experiment.p} "
                f"summaries. The rough covariance is from {self.rough_origin}."
            ),
            Table(["parameter", "fiducial", "best fit", "width before", "width after"], rows),
            Paragraph(
                "Widths are the expected half-widths of honest (matched) 68% intervals, without "
                "priors. A dash means that there is none: too few simulations, or no constraint."
            ),
            *warnings_of(self.warnings),
        ]
        if self.config_file:
            blocks.append(Line(command_line("cobaya", "run", self.config_file), "Next: "))
        return blocks
