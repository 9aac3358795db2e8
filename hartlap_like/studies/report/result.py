"""The result of `report`: the verdict on a chain, and all that its page shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError, listing
from ..blocks import Block, Line, Paragraph, warning_blocks
from ..check.result import ChecklistResult
from ..cite.result import CiteResult
from ..fitted.chain import SampledAnalysis
from ..fitted.products import ChainResult, Unpicklable
from ..fitted.result import FitResult
from ..fitted.table import LimitsTable, MarginalSummary, intervals_table
from .given import GivenStudy
from .verdict import ReportVerdict

if TYPE_CHECKING:
    from getdist import MCSamples


@dataclass(frozen=True, eq=False, repr=False)
class ReportResult(ChainResult):
    """The report on a chain.

    It also has the `fit`, the `latex`, the `figure` and `with_amplitudes` of `ChainResult`.

    Attributes
    ----------
    file : Path or None
        The page, if it was written.
    samples : getdist.MCSamples
        The chain, without burn-in.

    Notes
    -----
    The JSON has these keys.

    `file`, `latex`
        The path of the page, and getdist's table of the parameters in LaTeX.
    `verdict.status`, `verdict.text`
        "failed" if something shows that the intervals are wrong, "doubtful" if they may be,
        "incomplete" if nothing has failed but a check could not be made, and otherwise "passed".
        The text says that in words, and the `warnings` are its reasons, the gravest first.
    `verdict.next`
        The command to run next, or None if none is left.
    `params.PARAM`
        The mean, the standard deviation and the equal-tailed intervals, as in `SampleResult`.
    `bounded`
        The parameters whose 95% interval is ended by a bound of their prior, as getdist finds.
    `fit`
        The keys of `FitResult`, or None if there is no fit.
    `checks.NAME`
        The keys of `CheckResult` or `EmulatorCheckResult`, for each likelihood that shows its data.
    `results`
        A list with the `study` of each given result, and whether it is known to be of the
        `same_analysis`.
    `methods`
        The `text` and the `bibtex` of `CiteResult`, or None if the analysis is not at hand.
    """

    title: str
    samples: "MCSamples"
    sampled: Sequence[str]  # The triangle shows these parameters.
    params: Mapping[str, MarginalSummary]
    hidden: Sequence[str]  # These sampled parameters are not among `params`.
    chain_note: str  # These sentences give the chain's length.
    verdict: ReportVerdict
    checks: Mapping[str, ChecklistResult]
    known_fit: FitResult | None
    studies: Sequence[GivenStudy]
    citation: CiteResult | None
    analysis: Unpicklable  # This holds the `SampledAnalysis`, unless that is lost or has changed.
    file: Path | None

    def sampled_analysis(self) -> SampledAnalysis:
        """Return the chain with its analysis, and refuse if the report did not have that."""
        if self.analysis.value is None:
            raise InputError("the report does not hold the chain's analysis. Its warnings say why.")
        return self.analysis.value

    @property
    def fit(self) -> FitResult:
        """The best fit against the data."""
        if self.known_fit is None:
            raise InputError("the report has no fit. Its warnings say why.")
        return self.known_fit

    @property
    def warnings(self) -> list[str]:
        """The reasons for the verdict, the gravest first."""
        return [reason.text for reason in self.verdict.reasons]

    @cached_property
    def bounded_names(self) -> list[str]:
        """The parameters whose interval a bound ends. Even a hidden one moves the others."""
        hidden = (
            LimitsTable.from_samples(self.rows, self.hidden).bounded_names if self.hidden else []
        )
        return [*self.limits.bounded_names, *hidden]

    @property
    def remark_on_bounds(self) -> str:
        """The sentence on the parameters whose interval a prior's bound ends, if any."""
        names = self.bounded_names
        return (
            f"A prior's bound, and not the data, ends the interval of {listing(names)}."
            if names
            else ""
        )

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        verdict = self.verdict
        return {
            "file": self.file,
            "latex": self.latex,
            "verdict": {
                "status": verdict.status.name.lower(),
                "text": verdict.headline,
                "next": verdict.command,
            },
            "params": {name: marginal.entries() for name, marginal in self.params.items()},
            "bounded": self.bounded_names,
            "fit": self.known_fit.entries() if self.known_fit else None,
            "checks": {name: result.entries() for name, result in self.checks.items()},
            "results": [
                {"study": given.name, "same_analysis": given.doubt is None}
                for given in self.studies
            ],
            "methods": self.citation.entries() if self.citation else None,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the parameters, the verdict with its reasons, and the page."""
        verdict = self.verdict
        text = " ".join(filter(None, [verdict.headline, self.remark_on_bounds]))
        blocks: list[Block] = [intervals_table(self.params), Paragraph(text, "Verdict: ")]
        blocks += warning_blocks(self.warnings)
        if verdict.command:
            blocks.append(Line(verdict.command, f"Next. {verdict.purpose}: "))
        if self.file:
            blocks.append(Line(str(self.file), "Page: "))
        return blocks
