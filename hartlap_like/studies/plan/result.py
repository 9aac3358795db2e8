"""The result of `plan`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...audience import worded
from ..blocks import Block, Paragraph, Table
from ..result import Result


class Forecast(NamedTuple):
    """What one correction gives. It has a `factor` or an `exponent`."""

    factor: float | None
    exponent: float | None
    coverage68: float
    coverage95: float
    width_ratio: float


@dataclass(frozen=True, repr=False)
class PlanResult(Result):
    """The number of simulations that `plan` found to be needed.

    Notes
    -----
    The JSON has these keys.

    `n_bins`, `n_params`, `tolerance`, `n_sims`
        The arguments. `n_sims` and the last four entries below are present only if it was given.
    `n_sims_needed`
        The smallest n that keeps the scatter of the best fit within the tolerance.
    `corrections.NAME.factor`, `corrections.NAME.exponent`
        The factor c of a Gaussian correction, or the exponent m of a Student-t. The other one is
        None.
    `corrections.NAME.coverage68`, `corrections.NAME.coverage95`, `corrections.NAME.width_ratio`
        How often the 68.3% and 95% intervals contain the truth, and the mean width of the first
        over that under the true covariance.
    `unavailable.NAME`
        For each correction that has too few simulations, the number that it needs.
    `compressed_width_ratio`
        The width ratio of "matched" after a perfect compression.
    """

    n_bins: int
    n_params: float
    tolerance: float
    n_sims_needed: int
    n_sims: int | None
    corrections: Mapping[str, Forecast]
    unavailable: Mapping[str, int]
    compressed_width_ratio: float | None

    def entries(self) -> dict[str, Any]:
        entries: dict[str, Any] = {"n_bins": self.n_bins, "n_params": self.n_params}
        entries |= {"tolerance": self.tolerance, "n_sims_needed": self.n_sims_needed}
        if self.n_sims is not None:
            corrections = {
                name: {"factor": f.factor, "exponent": f.exponent, "coverage68": f.coverage68}
                | {"coverage95": f.coverage95, "width_ratio": f.width_ratio}
                for name, f in self.corrections.items()
            }
            entries |= {"n_sims": self.n_sims, "corrections": corrections}
            entries |= {"unavailable": self.unavailable}
        if self.compressed_width_ratio is not None:
            entries["compressed_width_ratio"] = self.compressed_width_ratio
        return entries

    def blocks(self) -> list[Block]:
        p, k, needed = self.n_bins, f"{self.n_params:g}", self.n_sims_needed
        tolerance = f"{100 * self.tolerance:g}%"
        summary = Paragraph(
            f"For p = {p} bins and k = {k}, {needed} simulations keep the best fit's scatter "
            f"within {tolerance} of that with the true covariance."
        )
        if self.n_sims is None:
            header = ["bins", "parameters", "tolerance", "simulations needed"]
            return [Table(header, [[p, k, tolerance, needed]], left=0), summary]
        rows: list[list[Any]] = [
            [
                name,
                f"c = {f.factor:.4f}" if f.factor else f"m = {f.exponent:.2f}",
                *(f"{f.coverage68:.1%}", f"{f.coverage95:.1%}", f"{f.width_ratio:.3f}"),
            ]
            for name, f in self.corrections.items()
        ]
        rows += [
            [name, f"needs n >= {n}", None, None, None] for name, n in self.unavailable.items()
        ]
        blocks: list[Block] = [
            summary,
            Paragraph(f"With {self.n_sims} simulations:"),
            Table(["correction", "factor", "68.3% holds", "95% holds", "width / true"], rows, 2),
            Paragraph(
                "A Gaussian has ln L = -c chi2/2; a Student-t has ln L = -(m/2) "
                "ln(1 + chi2/(n-1)). The figures are closed forms for a linear model, flat priors "
                "and Gaussian simulations."
            ),
        ]
        if width := self.compressed_width_ratio:
            text = f"`hartlap-like compress` can bring the width of matched down to {width:.3f}."
            blocks.append(Paragraph(worded(text)))
        return blocks
