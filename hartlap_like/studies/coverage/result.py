"""The result of `coverage`.

The coverage of an interval is the fraction of trials in which it held the truth. Its level is the
posterior probability that it claims to hold.

A trial repeats the analysis with new data and simulations. It does so under each *correction*,
which is a way to allow for the noise of a covariance from n simulations of p bins, and for
comparison with the *known covariance*, which is the true one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...stats.expectations import ONE_SIGMA
from ..blocks import Block, Paragraph, TableBlock, figure_line, warning_blocks
from ..result import Result
from ..trials.learning import ModelUse

if TYPE_CHECKING:
    from ...plots import Figure

# The JSON and the table give the coverage at these levels.
REPORTED_LEVELS = [ONE_SIGMA, 0.95]


@dataclass(frozen=True, eq=False)
class MeasuredCoverage:
    """What the trials measured for one correction, or for the known covariance.

    Attributes
    ----------
    fractions
        The coverage, of shape (n_params, n_levels).
    width_ratios
        The mean width of each parameter's 68.3% interval, over that under the known covariance.
    """

    fractions: Array
    width_ratios: Array


@dataclass(frozen=True, eq=False, repr=False)
class CoverageResult(Result):
    """The coverage that `coverage` measured.

    Notes
    -----
    The JSON has these keys.

    `source`
        Where the trials drew their noise from: "mocks" or "gaussian".
    `trials`, `n_sims`, `n_bins`, `compressed`
        The number of trials, n and p of the first likelihood that was varied, and whether each
        trial compressed the data.
    `truth.PARAM`
        The true value of each parameter, be it fitted or derived.
    `drawn`
        The parameters whose true value was instead drawn from the prior in each trial.
    `approximated`
        The other likelihoods and external priors, which entered as Gaussians.
    `intervals.NAME`
        How many trials found their intervals by each method.
    `corrections.NAME.params.PARAM.coverage68`, `corrections.NAME.params.PARAM.coverage95`
        The fraction of trials in which the 68.3% or the 95% interval contained the truth.
    `corrections.NAME.params.PARAM.coverage68_error`
        The Monte Carlo error of the first of those fractions.
    `corrections.NAME.params.PARAM.coverage95_error`
        That of the second.
    `corrections.NAME.params.PARAM.width_ratio`
        The mean width of the 68.3% interval, over that under the known covariance.
    `known_covariance.params.PARAM`
        The same five numbers, for an analysis that knows the covariance.
    `unavailable.NAME`
        For each correction that had too few simulations or regions, the number that it needs.
    `calls`, `surrogate_error`
        If the trials ran on a learnt model, the calls of the true one for the fits and the
        learning, and the learnt one's mean error in units of the noise. Otherwise both are None.
    `analysis`
        A fingerprint by which `report` recognises the analysis. Its contents may change.
    `figure`
        The path of the figure.
    """

    # A field without a comment is the key of the JSON with the same name, as described above.
    source: str
    trials: int
    n_sims: int | None
    n_bins: int
    compressed: bool
    truth: Mapping[str, float]
    drawn: Sequence[str]
    approximated: Sequence[str]
    levels: Array  # They ascend, and include the reported ones.
    corrections: Mapping[str, MeasuredCoverage]
    known_covariance: MeasuredCoverage
    n_by_method: Mapping[str, int]  # The JSON calls this `intervals`.
    unavailable: Mapping[str, int]
    notes: Sequence[str]  # These sentences say how the trials were made.
    model_use: ModelUse  # This holds the JSON's `calls` and `surrogate_error`.
    figure_file: Path | None

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        corrections = {
            name: {"params": self._entries_by_param(measured)}
            for name, measured in self.corrections.items()
        }
        return {
            "source": self.source,
            "trials": self.trials,
            "n_sims": self.n_sims,
            "n_bins": self.n_bins,
            "compressed": self.compressed,
            "truth": self.truth,
            "drawn": self.drawn,
            "approximated": self.approximated,
            "intervals": self.n_by_method,
            "corrections": corrections,
            "known_covariance": {"params": self._entries_by_param(self.known_covariance)},
            "unavailable": self.unavailable,
            "calls": self.model_use.calls,
            "surrogate_error": self.model_use.surrogate_error,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the notes, the table of coverages, and any warnings."""
        rows = []
        for name, measured in self._coverage_by_label().items():
            for index, (param, entry) in enumerate(self._entries_by_param(measured).items()):
                label = name if index == 0 else ""
                rows.append([label, param, *coverage_cells(entry), f"{entry['width_ratio']:.2f}"])
        header = ["correction", "parameter", "68.3% holds", "95% holds", "width ratio"]
        blocks: list[Block] = [
            Paragraph(" ".join([f"{self.trials} trials.", *self.notes])),
            TableBlock(header, rows, n_left_columns=2),
        ]
        if self.unavailable:
            missing = ", ".join(f"{name} (needs {n})" for name, n in self.unavailable.items())
            blocks.append(Paragraph(f"Too few simulations or regions for: {missing}."))
        return [*blocks, *warning_blocks(self.warnings), *figure_line(self.figure_file)]

    def figure(self) -> "Figure":
        """Draw the measured coverage against the nominal level.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.coverage import coverage_figure

        fractions = {
            label: measured.fractions for label, measured in self._coverage_by_label().items()
        }
        return coverage_figure(self.levels, fractions, list(self.truth), self.trials)

    def _coverage_by_label(self) -> dict[str, MeasuredCoverage]:
        """Return the coverage of each correction, and then that of the known covariance."""
        return {**self.corrections, "known covariance": self.known_covariance}

    def _entries_by_param(self, measured: MeasuredCoverage) -> dict[str, dict[str, float]]:
        """Return the JSON's five numbers for each parameter."""
        fractions = measured.fractions[:, np.searchsorted(self.levels, REPORTED_LEVELS)]
        entries = {}
        for index, param in enumerate(self.truth):
            entries[param] = coverage_entry(fractions[index], self.trials)
            entries[param]["width_ratio"] = measured.width_ratios[index]
        return entries


def coverage_entry(fractions: Array, n_trials: int) -> dict[str, float]:
    """Return the JSON of the coverages at 68.3% and 95%, with their binomial errors."""
    errors = np.sqrt(fractions * (1 - fractions) / n_trials)
    return {
        "coverage68": fractions[0],
        "coverage68_error": errors[0],
        "coverage95": fractions[1],
        "coverage95_error": errors[1],
    }


def coverage_cells(entry: Mapping[str, float]) -> list[str]:
    """Return the two coverages of a `coverage_entry` as cells of a table, in per cent."""
    keys = ("coverage68", "coverage95")
    return [f"{100 * entry[key]:.1f} +- {100 * entry[f'{key}_error']:.1f}%" for key in keys]
