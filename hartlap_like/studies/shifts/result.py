"""The result of `shifts`.

The *baseline* is the user's analysis, and a *variant* is another one of the same universe. A
*shift* is a variant's posterior mean less the baseline's. A `PValue` has a `value`, and its
two-sided Gaussian equivalent `sigma`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...stats.p_values import PValue
from ...stats.shifts import ShiftTest
from ..blocks import (
    Block,
    Paragraph,
    TableBlock,
    figure_line,
    format_with_error,
    p_value_text,
    warning_blocks,
)
from ..methods import Methods
from ..result import Result
from .comparison import ParamShift, ShiftComparison, VariantShift

if TYPE_CHECKING:
    from ...plots import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ShiftsResult(Result):
    """How far each variant has moved the result, and whether that is chance.

    Notes
    -----
    `n_mocks`, `failed_mocks`
        The mocks that were tried, and the names of those that count in no test, because their fit
        failed in some analysis.
    `baseline.params.PARAM.mean`, `baseline.params.PARAM.error`
        The baseline's posterior mean and sd.
    `variants.NAME.tested`
        The parameters that are tested together.
    `variants.NAME.p_value`, `variants.NAME.sigma`
        The probability that chance shifts them as far from the mocks' mean shift, and its two-sided
        Gaussian equivalent. They are None if the data shift where no mock does.
    `variants.NAME.method`, `variants.NAME.is_bound`
        "hotelling", or "rank" if the mocks contradict that formula, or "none". A rank beyond all
        mocks is only a bound, and the true p-value may be far smaller.
    `variants.NAME.hotelling_p_value`, `variants.NAME.rank_p_value`
        What the formula gives, whether or not it holds, and the data's rank among the mocks.
    `variants.NAME.params.PARAM.mean`, `variants.NAME.params.PARAM.error`
        The variant's posterior mean and sd.
    `variants.NAME.params.PARAM.shift`, `variants.NAME.params.PARAM.sd`
        That mean less the baseline's, and the sd by which chance moves it.
    `variants.NAME.params.PARAM.mock_shift`
        The mean shift of the mocks, which is a bias of one of the two analyses.
    `variants.NAME.params.PARAM.sigma`
        The significance of this parameter's shift alone.
    `variants.NAME.params.PARAM.usual_sigma`
        The shift under Hartlap's factor, over the root of the difference of the two variances. If
        the analyses share no data, it is their sum.
    `worst`, `p_value`, `sigma`, `rank_p_value`
        The variant with the least p-value, and the probability that chance gives some variant one
        as low. The last is the same by the data's rank.
    `calls`
        The calls of the true models.
    `analysis`
        A fingerprint by which `report` recognises the analysis. Its contents may change.
    `figure`
        The path of the figure, if it was written.
    """

    comparison: ShiftComparison
    n_calls: int
    notes: Sequence[str]  # These sentences say how the mocks were fitted.
    figure_file: Path | None
    methods: Methods  # `cite` describes the analysis from these.

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        comparison = self.comparison
        baseline = {
            name: {"mean": mean, "error": error}
            for name, (mean, error) in comparison.baseline.items()
        }
        return {
            "n_mocks": comparison.n_mocks,
            "failed_mocks": comparison.failed_mocks,
            "baseline": {"params": baseline},
            "variants": {
                name: _variant_entry(shift) for name, shift in comparison.variants.items()
            },
            "worst": comparison.worst,
            "p_value": _value(comparison.p_value),
            "sigma": _sigma(comparison.p_value),
            "rank_p_value": _value(comparison.rank),
            "calls": self.n_calls,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the notes, a table of shifts, one of tests, and any warnings."""
        comparison = self.comparison
        shift_rows: list[list[str | None]] = []
        for index, (param, moments) in enumerate(comparison.baseline.items()):
            label = "" if index else "baseline"
            shift_rows.append([label, param, format_with_error(*moments), *[None] * 4])
        test_rows = []
        for name, shift in comparison.variants.items():
            for index, (param, param_shift) in enumerate(shift.params.items()):
                shift_rows.append(["" if index else name, param, *_param_cells(param_shift)])
            test_rows.append([name, ", ".join(shift.tested), *_test_cells(shift.test)])
        shift_header = ["analysis", "parameter", "result", "shift", "mocks' shift", "sigma"]
        return [
            Paragraph(" ".join([f"{comparison.n_mocks} mocks.", *self.notes])),
            TableBlock([*shift_header, "usual sigma"], shift_rows, n_left_columns=2),
            TableBlock(["variant", "tested", "p-value", "sigma", "rank"], test_rows, 2),
            Paragraph(self._conclusion()),
            *warning_blocks(self.warnings),
            *figure_line(self.figure_file),
        ]

    def figure(self) -> "Figure":
        """Draw each analysis's result, with the range within which chance keeps a variant.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.mocks import Whisker, whisker_figure

        comparison = self.comparison
        whiskers = {}
        labels = {}
        for name, shift in comparison.variants.items():
            whiskers[name] = {
                param: Whisker(
                    entry.test.shift[0], entry.error, entry.test.mock_mean[0], entry.test.sd[0]
                )
                for param, entry in shift.params.items()
            }
            _, sigma, _ = _test_cells(shift.test)
            labels[name] = f"{sigma}σ" if sigma else "untested"
        return whisker_figure(comparison.baseline, whiskers, labels)

    def _conclusion(self) -> str:
        """Return the sentences on the worst variant, and on what the tests mean."""
        comparison = self.comparison
        text = "Each shift is judged about the mocks' mean shift."
        if comparison.worst is None or comparison.p_value is None:
            return text
        n_tested = sum(shift.test.p_value is not None for shift in comparison.variants.values())
        if n_tested > 1:
            is_bound = comparison.variants[comparison.worst].test.is_bound
            text += (
                f" The worst variant is '{comparison.worst}'. Allowing for all {n_tested}, its "
                f"p-value is {'at most ' if is_bound else ''}{p_value_text(comparison.p_value)} "
                f"({comparison.p_value.sigma:.2f} sigma), and "
                f"{p_value_text(comparison.rank)} by rank."
            )
        return text


def _value(p_value: PValue | None) -> float | None:
    """Return the value of a p-value, if there is one."""
    return p_value.value if p_value else None


def _sigma(p_value: PValue | None) -> float | None:
    """Return the Gaussian equivalent of a p-value, if there is one."""
    return p_value.sigma if p_value else None


def _variant_entry(shift: VariantShift) -> dict[str, Any]:
    """Return the JSON of one variant."""
    test = shift.test
    method = "rank" if test.has_heavy_tails else "hotelling"
    params = {
        name: {
            "mean": param.mean,
            "error": param.error,
            "shift": param.test.shift[0],
            "sd": param.test.sd[0],
            "mock_shift": param.test.mock_mean[0],
            "sigma": _sigma(param.test.p_value),
            "usual_sigma": param.usual_sigma,
        }
        for name, param in shift.params.items()
    }
    return {
        "tested": shift.tested,
        "p_value": _value(test.p_value),
        "sigma": _sigma(test.p_value),
        "method": method if test.formula else "none",
        "is_bound": test.is_bound,
        "hotelling_p_value": _value(test.formula),
        "rank_p_value": _value(test.rank),
        "params": params,
    }


def _param_cells(param: ParamShift) -> list[str | None]:
    """Return one parameter's cells in the table of shifts."""
    test = param.test
    mock_shift, _, _ = format_with_error(test.mock_mean[0], test.sd[0]).partition(" ")
    _, sigma, _ = _test_cells(test)
    return [
        format_with_error(param.mean, param.error),
        format_with_error(test.shift[0], test.sd[0]),
        mock_shift,
        sigma,
        f"{param.usual_sigma:.2f}" if np.isfinite(param.usual_sigma) else None,
    ]


def _test_cells(test: ShiftTest) -> list[str | None]:
    """Return the p-value, the sigma and the rank of a test. The first two may be bounds."""
    if test.p_value is None:
        return [None, None, None]
    p_value = p_value_text(test.p_value)
    sigma = f"{test.p_value.sigma:.2f}"
    if test.is_bound:
        return [f"< {p_value}", f"> {sigma}", p_value_text(test.rank)]
    return [p_value, sigma, p_value_text(test.rank)]
