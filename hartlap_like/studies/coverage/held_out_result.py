"""The result of `coverage` for an emulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...stats.expectations import ONE_SIGMA
from ..blocks import Block, Paragraph, Table, figure_line, warnings_of
from ..result import Result
from .result import coverage_cells, coverage_entry

if TYPE_CHECKING:
    from ...plots import Figure


@dataclass(frozen=True, eq=False)
class Recovered:
    """One row per trial, and one column per parameter, of the fields of `Intervals`."""

    below: Array
    estimates: Array


@dataclass(frozen=True, eq=False, repr=False)
class HeldOutResult(Result):
    """The coverage that `coverage` measured on held-out nodes of an emulator's suite.

    Notes
    -----
    The JSON has these keys.

    `source`
        Where the trials took their data from, which is "nodes". It is "gaussian" where other
        likelihoods take part and the emulator's parameters are functions of the sampled ones.
    `trials`, `n_sims`, `n_bins`
        The number of trials, of the nodes that trained each emulator, and of the kept bins.
    `corrections.emulator.params.PARAM`
        The keys `coverage68`, `coverage95` and their errors, as in `CoverageResult`. Beside them,
        `rms_error` is the rms distance of the posterior mean from the truth, and `mean_width` is
        that of the 68.3% interval.
    `usual.params.PARAM`
        The same for a polynomial fit to every bin with Hartlap's factor. `usual` is None if that
        has no inverse covariance, or if amplitudes or an extra covariance take part.
    `figure`
        The path of the figure.
    """

    source: str
    n_nodes: int
    n_bins: int
    params: Sequence[str]
    logarithms: Sequence[bool]
    truths: Array
    analyses: Mapping[str, Recovered]
    notes: Sequence[str]
    figure_file: Path | None

    def entries(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "trials": len(self.truths),
            "n_sims": self.n_nodes,
            "n_bins": self.n_bins,
            "corrections": {"emulator": {"params": self._by_param("emulator")}},
            "usual": {"params": self._by_param("usual")} if "usual" in self.analyses else None,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        rows = [
            [
                name if index == 0 else "",
                param,
                *coverage_cells(entry),
                *(f"{entry[key]:.3g}" for key in ("rms_error", "mean_width")),
            ]
            for name in self.analyses
            for index, (param, entry) in enumerate(self._by_param(name).items())
        ]
        header = ["analysis", "parameter", "68.3% holds", "95% holds", "rms error", "mean width"]
        return [
            Paragraph(" ".join([f"{len(self.truths)} trials.", *self.notes])),
            Table(header, rows, left=2),
            *warnings_of(self.warnings),
            *figure_line(self.figure_file),
        ]

    def figure(self) -> "Figure":
        """Draw the recovered against the true value of each parameter.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.coverage import recovery_figure

        held = {n: [e["coverage68"] for e in self._by_param(n).values()] for n in self.analyses}
        estimates = self.analyses["emulator"].estimates
        return recovery_figure(self.params, self.logarithms, self.truths, estimates, held)

    def _by_param(self, name: str) -> dict[str, dict[str, float]]:
        found = self.analyses[name]
        held = np.mean(np.abs(2 * found.below - 1)[..., None] < [ONE_SIGMA, 0.95], axis=0)
        low, mean, high = found.estimates.T
        return {
            param: coverage_entry(held[i], len(self.truths))
            | {"rms_error": np.sqrt(np.mean((mean[i] - self.truths[:, i]) ** 2))}
            | {"mean_width": np.mean(high[i] - low[i])}
            for i, param in enumerate(self.params)
        }
