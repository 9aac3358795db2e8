"""The result of `fit_mocks`.

An *estimate* is a posterior's mean, and its *error* is that posterior's sd. A *pull* is an estimate
less the truth, over its error.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...audience import word_for_audience
from ...findings import Finding
from ..blocks import (
    Block,
    Line,
    Paragraph,
    TableBlock,
    figure_line,
    format_with_error,
    warning_blocks,
)
from ..coverage.result import coverage_cells, coverage_entry
from ..methods import Methods
from ..mocks.chi2 import Chi2Summary
from ..mocks.fitter import MockFit
from ..result import Result
from .summary import ParamSummary
from .verdict import param_findings, remarks

if TYPE_CHECKING:
    from ...plots import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FitMocksResult(Result):
    """The fits of the mocks, against the truth.

    Attributes
    ----------
    fits : pandas.DataFrame
        One row for each mock. `mock` is its name. Each parameter has the columns `NAME` and
        `NAME_sd`, the posterior's mean and sd, and `NAME_best`, the best fit. `chi2` is the raw χ²
        there. `failure` says why a fit has failed, and the row's numbers are then NaN. If a
        parameter has the name of one of those three columns, that column gets a leading underscore.

    Notes
    -----
    `n_mocks`, `n_failed`
        The mocks that were tried, and how many of their fits failed. Those count in no figure
        below.
    `failures.NAME`
        Why the fit of each of those mocks failed.
    `params.PARAM.truth`, `params.PARAM.truth_given`
        The true value, and whether it follows from yours. Otherwise it is the fit to the mocks'
        mean.
    `params.PARAM.bias`, `params.PARAM.bias_error`
        The mean of the posterior means less the truth, and its error.
    `params.PARAM.scatter`, `params.PARAM.mean_sd`
        The sd of the posterior means, and the mean of the posterior sds.
    `params.PARAM.pull_sd`, `params.PARAM.expected_pull_sd`
        The sd of (mean − truth)/sd, and what sound mocks give. That is below 1 where priors, other
        data or an extra covariance count in the error.
    `params.PARAM.coverage68`, `params.PARAM.coverage95`
        The fraction of the mocks whose equal-tailed 68.3% or 95% interval contained the truth.
    `params.PARAM.coverage68_error`, `params.PARAM.coverage95_error`
        Their binomial errors.
    `params.PARAM.volume_shift`
        The mean of the posterior mean less the best fit.
    `chi2.mean`, `chi2.sd`, `chi2.expected`
        The mean and the sd of the mocks' raw χ², and the mean that sound mocks give, if it is
        known.
    `chi2.data`, `chi2.p_value`
        The data's raw χ², and its rank among the mocks'. The rank is None if the fit leaves nothing
        to test, or if the data have an extra covariance, whose noise the mocks lack.
    `calls`, `surrogate_error`
        The calls of the true model, and the mean error of any learnt one in units of the noise.
    `analysis`
        A fingerprint by which `report` recognises the analysis. Its contents may change.
    `csv`, `figure`
        The paths of `fits` and of the figure, if they were written.
    """

    fits: pd.DataFrame
    params: Mapping[str, ParamSummary]
    chi2: Chi2Summary
    n_calls: int
    surrogate_error: float | None
    notes: Sequence[str]  # These sentences say how the mocks were fitted.
    figure_file: Path | None
    csv_file: Path | None
    methods: Methods  # `cite` describes the analysis from these.

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        chi2 = self.chi2
        return {
            "n_mocks": len(self.fits),
            "n_failed": len(self._failures),
            "failures": self._failures,
            "params": {name: _param_entry(param) for name, param in self.params.items()},
            "chi2": {
                "mean": chi2.mean,
                "sd": chi2.sd,
                "expected": chi2.expected,
                "data": chi2.data,
                "p_value": chi2.data_misfit.rank if chi2.data_misfit else None,
            },
            "calls": self.n_calls,
            "surrogate_error": self.surrogate_error,
            "csv": self.csv_file,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the notes, the table, the χ², some remarks and any warnings."""
        header = ["parameter", "truth", "bias", "scatter", "error", "pull sd"]
        header += ["68.3% holds", "95% holds"]
        rows = [[name, *_param_cells(param)] for name, param in self.params.items()]
        n_mocks = len(self.fits)
        return [
            Paragraph(" ".join([f"{n_mocks} mock{'s' if n_mocks > 1 else ''}.", *self.notes])),
            TableBlock(header, rows),
            Paragraph(self._chi2_text()),
            Paragraph(word_for_audience(" ".join(remarks(self.params)))),
            *warning_blocks(self.warnings),
            *([Line(str(self.csv_file), "Fits: ")] if self.csv_file else []),
            *figure_line(self.figure_file),
        ]

    def figure(self) -> "Figure":
        """Draw the estimates and the pulls of each sampled and derived parameter, and the χ².

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.mocks import MockEstimates, mocks_figure

        has_only_amplitudes = all(param.is_amplitude for param in self.params.values())
        estimates = {
            name: MockEstimates(param.truth, param.estimates, param.errors, param.pulls)
            for name, param in self.params.items()
            if param.mean_sd > 0 and np.isfinite(param.truth)
            if has_only_amplitudes or not param.is_amplitude
        }
        return mocks_figure(estimates, self.chi2.values, self.chi2.data, self.chi2.expected)

    def findings_from_numbers(self) -> Iterator[Finding]:
        """Yield a finding for each fault that the fits show."""
        yield from param_findings(self.params)
        yield from self.chi2.findings()

    @property
    def _failures(self) -> dict[str, str]:
        """Why each failed fit has failed, by the name of its mock."""
        names = self.fits[_own_column("mock", self.params)]
        reasons = self.fits[_own_column("failure", self.params)]
        return {name: reason for name, reason in zip(names, reasons, strict=True) if reason}

    def _chi2_text(self) -> str:
        """Return the sentences on the mocks' χ², and on the data's place among them."""
        chi2 = self.chi2
        text = f"The mocks' best fits have a mean raw chi2 of {chi2.mean:.1f}"
        text += f", where {chi2.expected:.1f} is expected." if np.isfinite(chi2.expected) else "."
        if chi2.data_misfit:
            rank = chi2.data_misfit.rank
            text += f" The data have {chi2.data:.1f}, and their rank gives p = {rank:.2g}."
        elif np.isfinite(chi2.data):
            text += f" The data have {chi2.data:.1f}, which cannot be ranked among these mocks."
        return text


def fits_as_frame(table: MockFit, params: Sequence[str], mock_names: Sequence[str]) -> pd.DataFrame:
    """Return a table of fits as a data frame, with one row for each mock."""
    columns: dict[str, Any] = {_own_column("mock", params): mock_names}
    for index, name in enumerate(params):
        columns[name] = table.mean[:, index]
        columns[_own_column(f"{name}_sd", params)] = table.sd[:, index]
        columns[_own_column(f"{name}_best", params)] = table.best[:, index]
    columns[_own_column("chi2", params)] = table.chi2
    columns[_own_column("failure", params)] = np.asarray(table.failure).tolist()
    return pd.DataFrame(columns)


def _own_column(name: str, params: Sequence[str] | Mapping[str, Any]) -> str:
    """Return the name of one of our columns, with an underscore before it if a parameter has it."""
    return f"_{name}" if name in params else name


def _param_entry(param: ParamSummary) -> dict[str, Any]:
    """Return the JSON of one parameter."""
    return {
        "truth": param.truth,
        "truth_given": param.is_given,
        "bias": param.bias,
        "bias_error": param.bias_error,
        "scatter": param.scatter,
        "mean_sd": param.mean_sd,
        "pull_sd": param.pull_sd,
        "expected_pull_sd": param.expected_pull_sd,
        **coverage_entry(param.coverages, max(len(param.estimates), 1)),
        "volume_shift": param.volume_shift,
    }


def _param_cells(param: ParamSummary) -> list[str]:
    """Return one parameter's cells in the printed table."""
    return [
        f"{param.truth:.5g}",
        format_with_error(param.bias, param.bias_error),
        f"{param.scatter:.3g}",
        f"{param.mean_sd:.3g}",
        f"{param.pull_sd:.2f}",
        *coverage_cells(_param_entry(param)),
    ]
