"""The result of `coverage` for an emulator.

A node is one simulation of the emulator's suite. Each trial takes a node as the data, and analyses
it with an emulator that has not seen it. The "usual" analysis, for comparison, fits a polynomial to
every bin. The coverage of an interval is the fraction of trials in which it held the truth. It is
given at the `REPORTED_LEVELS`, which are 68.3% and 95%.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array, Mask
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
    `corrections.emulator.params.PARAM.parts`, `corrections.emulator.params.PARAM.parts_by_mean`
        For each third of the prior, its `low` and `high` ends, the number of `trials` whose true
        value, or else whose posterior mean, lies there, and their coverages. A derived parameter
        has the thirds of its true values. The lists are empty unless `source` is "nodes".
    `usual.params.PARAM`
        The same for a polynomial fit to every bin with Hartlap's factor. `usual` is None if that
        has no inverse covariance, or if `apply`, amplitudes or an extra covariance take part.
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
    edges: Array | None  # The ends of the parts of each prior are (n_params, n_parts + 1).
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
            *self._part_blocks(),
            *warning_blocks(self.warnings),
            *figure_line(self.figure_file),
        ]

    def _part_blocks(self) -> list[Block]:
        """Return the table of the emulator's coverage in each part of the priors, if any."""
        if self.edges is None:
            return []
        rows = []
        for param, entry in self._entries_by_param("emulator").items():
            for index, parts in enumerate(zip(entry["parts"], entry["parts_by_mean"], strict=True)):
                row = [param if index == 0 else "", "{low:.3g} to {high:.3g}".format(**parts[0])]
                for part in parts:
                    row += [str(part["trials"]), coverage_cells(part)[0] if part["trials"] else "-"]
                rows.append(row)
        text = (
            "The emulator's 68.3% intervals, in each third of the prior. Sorted by their truth, "
            "right intervals hold too seldom near a bound wherever the prior matters. Sorted by "
            "their posterior mean, they hold 68.3% in every part."
        )
        header = ["parameter", "part", "true here", "hold", "mean here", "hold"]
        return [Paragraph(text), TableBlock(header, rows, n_left_columns=2)]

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

    def _entries_by_param(self, analysis: str) -> dict[str, dict[str, Any]]:
        """Return the JSON's numbers for each parameter, under the analysis of this name."""
        recovered = self.analyses[analysis]
        # The equal-tailed interval of level L holds the truth if |2 P(below the truth) − 1| < L.
        is_covered = np.abs(2 * recovered.probability_below - 1)[..., None] < REPORTED_LEVELS
        fractions = np.mean(is_covered, axis=0)
        low, mean, high = recovered.estimates.T  # Each has shape (n_params, n_trials).
        entries = {}
        for index, param in enumerate(self.params):
            entry: dict[str, Any] = {**coverage_entry(fractions[index], len(self.truths))}
            entry["rms_error"] = np.sqrt(np.mean((mean[index] - self.truths[:, index]) ** 2))
            entry["mean_width"] = np.mean(high[index] - low[index])
            edges = np.empty(0) if self.edges is None else self.edges[index]
            entry["parts"] = _parts(edges, self.truths[:, index], is_covered[:, index])
            entry["parts_by_mean"] = _parts(edges, mean[index], is_covered[:, index])
            entries[param] = entry
        return entries


def _parts(edges: Array, values: Array, is_covered: Mask) -> list[dict[str, Any]]:
    """Return the coverage of the trials whose `values` lie between each two `edges`.

    `is_covered` has the shape (n_trials, n_levels). A part without trials has no coverages.
    """
    part_of_trial = np.searchsorted(edges[1:-1], values)
    parts = []
    for index, (low, high) in enumerate(pairwise(edges)):
        outcomes = is_covered[part_of_trial == index]
        rates = coverage_entry(outcomes.mean(axis=0), len(outcomes)) if len(outcomes) else {}
        parts.append({"low": low, "high": high, "trials": len(outcomes), **rates})
    return parts
