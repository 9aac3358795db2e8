"""The result of `coverage` for an emulator.

A node is one simulation of the emulator's suite. Each trial takes a node as the data, and analyses
it with an emulator that has not seen it. The "usual" analysis, for comparison, fits a polynomial to
every bin. The coverage of an interval is the fraction of trials in which it held the truth. It is
given at the `REPORTED_LEVELS`, which are 68.3% and 95%.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ..blocks import Block, Paragraph, TableBlock, figure_line, warning_blocks
from ..result import Result
from .result import REPORTED_LEVELS, coverage_cells, coverage_entry

if TYPE_CHECKING:
    from ...plots import Figure


@dataclass(frozen=True, eq=False)
class RecoveredParameters:
    """What one analysis found in all trials.

    Attributes
    ----------
    probability_below
        The posterior probability below the truth, of shape (n_trials, n_params).
    estimates
        The lower end of the 68.3% interval, the posterior mean and the upper end, of shape
        (n_trials, n_params, 3).
    """

    probability_below: Array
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
    `analysis`
        A fingerprint by which `report` recognises the analysis. Its contents may change.
    `figure`
        The path of the figure.
    """

    source: str
    n_nodes: int  # The JSON calls this `n_sims`.
    n_bins: int
    params: Sequence[str]
    is_logarithmic: Sequence[bool]  # The figure gives such a parameter logarithmic axes.
    truths: Array  # The shape is (n_trials, n_params).
    analyses: Mapping[str, RecoveredParameters]  # The keys are "emulator" and perhaps "usual".
    notes: Sequence[str]  # These sentences say how the trials were made.
    figure_file: Path | None

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        usual = {"params": self._entries_by_param("usual")} if "usual" in self.analyses else None
        return {
            "source": self.source,
            "trials": len(self.truths),
            "n_sims": self.n_nodes,
            "n_bins": self.n_bins,
            "corrections": {"emulator": {"params": self._entries_by_param("emulator")}},
            "usual": usual,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the notes, the table of coverages, and any warnings."""
        rows = []
        for analysis in self.analyses:
            for index, (param, entry) in enumerate(self._entries_by_param(analysis).items()):
                label = analysis if index == 0 else ""
                sizes = [f"{entry[key]:.3g}" for key in ("rms_error", "mean_width")]
                rows.append([label, param, *coverage_cells(entry), *sizes])
        header = ["analysis", "parameter", "68.3% holds", "95% holds", "rms error", "mean width"]
        return [
            Paragraph(" ".join([f"{len(self.truths)} trials.", *self.notes])),
            TableBlock(header, rows, n_left_columns=2),
            *warning_blocks(self.warnings),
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

        coverages = {}
        for analysis in self.analyses:
            entries = self._entries_by_param(analysis).values()
            coverages[analysis] = [entry["coverage68"] for entry in entries]
        estimates = self.analyses["emulator"].estimates
        return recovery_figure(self.params, self.is_logarithmic, self.truths, estimates, coverages)

    def _entries_by_param(self, analysis: str) -> dict[str, dict[str, float]]:
        """Return the JSON's numbers for each parameter, under the analysis of this name."""
        recovered = self.analyses[analysis]
        # The equal-tailed interval of level L holds the truth if |2 P(below the truth) − 1| < L.
        is_covered = np.abs(2 * recovered.probability_below - 1)[..., None] < REPORTED_LEVELS
        fractions = np.mean(is_covered, axis=0)
        low, mean, high = recovered.estimates.T  # Each has shape (n_params, n_trials).
        entries = {}
        for index, param in enumerate(self.params):
            entry = coverage_entry(fractions[index], len(self.truths))
            entry["rms_error"] = np.sqrt(np.mean((mean[index] - self.truths[:, index]) ** 2))
            entry["mean_width"] = np.mean(high[index] - low[index])
            entries[param] = entry
        return entries
