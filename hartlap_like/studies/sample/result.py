"""The result of `sample`: the chain, each parameter's posterior, the best fit and the evidence.

An amplitude is a linear parameter that is marginalised analytically, and so is not sampled. A
surrogate is a learnt approximation of the posterior. k is the number of fitted parameters, on which
some corrections for the noise of the covariance depend.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import format_point
from ...findings import Finding
from ...model.columns import ChainColumns, getdist_name
from ...model.posterior import Posterior
from ...sampler.best_fit import BestFit
from ...sampler.driver import SamplerOutcome
from ...sampler.evidence import Evidence
from ...surrogate.accuracy import Accuracy
from ..blocks import Block, Line, Paragraph, format_with_error, warning_blocks
from ..fitted.chain import SampledAnalysis
from ..fitted.products import ChainResult, Unpicklable
from ..fitted.table import MarginalSummary, intervals_table
from ..methods import Methods, SamplerMethod
from ..subject import Subject

if TYPE_CHECKING:
    from getdist import MCSamples

# The best fit is printed to this many significant digits, which is enough to recognise it.
_PRINTED_DIGITS = 5


class NamedBestFit(NamedTuple):
    """The joint maximum of the posterior, over the parameters and any marginalised amplitudes.

    Attributes
    ----------
    params : dict
        The value of each sampled parameter.
    chi2_by_likelihood : dict
        The value of −2 ln L of each likelihood, in which the amplitudes are integrated out.
    fit : BestFit
        The sampler's record of the maximum, which has the amplitudes and any caveats.
    """

    params: Mapping[str, float]
    chi2_by_likelihood: Mapping[str, float]
    fit: BestFit

    @classmethod
    def from_best_fit(cls, fit: BestFit, columns: ChainColumns) -> "NamedBestFit":
        """Name the values in a best fit's row, which has the `columns` of the chain."""
        params = dict(zip(columns.sampled, columns.points(fit.row).tolist(), strict=True))
        table = fit.row[None]
        chi2 = {name: float(columns.chi2(table, [name])[0]) for name in columns.likelihoods}
        return cls(params, chi2, fit)

    def entries(self) -> dict[str, Any]:
        """Return what the JSON holds under `best_fit`."""
        return {
            "params": self.params,
            "amplitudes": self.fit.amplitudes,
            "joint_chi2": self.fit.joint_chi2,
            "chi2": sum(self.chi2_by_likelihood.values()),
            "chi2_by_likelihood": self.chi2_by_likelihood,
            "peak_shifts": self.fit.peak_shifts,
        }

    def __str__(self) -> str:
        """Return the sentences that give the best fit, and any caveats."""
        fit = self.fit
        point = format_point({**self.params, **fit.amplitudes}, _PRINTED_DIGITS)
        sentences = [f"The best fit is {point}, with -2 ln L = {fit.joint_chi2:.2f}."]
        if fit.shortfall:  # This says why the search for the maximum has not converged.
            sentences.append(f"It may lie a little below the maximum, since {fit.shortfall}.")
        if fit.peak_sentence:  # This says where marginalising the amplitudes moves the peak.
            sentences.append(fit.peak_sentence)
        return " ".join(sentences)


@dataclass(frozen=True, eq=False, repr=False)
class SampleResult(ChainResult):
    """The chain that `sample` made, and what it says of each parameter.

    It also has the `fit`, the `latex`, the `figure` and `with_amplitudes` of `ChainResult`.

    Attributes
    ----------
    samples : getdist.MCSamples or None
        The chain, without burn-in. It is None if `max_steps` came before the end of burn-in.

    Notes
    -----
    The JSON has these keys.

    `params.PARAM.mean`, `params.PARAM.sd`
        The posterior mean and standard deviation of each sampled parameter, and of each derived one
        that varies.
    `params.PARAM.interval68`, `params.PARAM.interval95`
        The ends of the equal-tailed 68.3% and 95% intervals.
    `ess`
        The effective sample size of the worst sampled parameter.
    `calls`, `calls_by_component.NAME`
        The number of calls of the slow component that was called most, and of each likelihood and
        theory. They include the runs that this one resumed.
    `converged`
        Whether the run reached `ess` before `max_steps`.
    `surrogate_error`
        If the rows are drawn from a surrogate, the estimated worst error of a mean, in units of its
        standard deviation. The Monte Carlo error of the rows comes on top. It is None for an exact
        chain.
    `root`
        The root of the chain's files.
    `log_evidence`, `log_evidence_sd`
        The logarithm of the evidence, and its standard error. They are None where the evidence
        cannot be trusted, and the printed result says why. Under a correction that depends on k,
        this is the evidence under "sellentin_heavens".
    `best_fit.params.PARAM`, `best_fit.amplitudes.NAME`
        The joint maximum of the posterior, over the sampled parameters and any marginalised
        amplitudes. `best_fit` is None if the run has not converged.
    `best_fit.joint_chi2`
        The value of −2 ln L there, plus the squared pulls of the amplitudes' priors.
    `best_fit.chi2`, `best_fit.chi2_by_likelihood.NAME`
        The chain's columns of −2 ln L there, in total and for each likelihood. In them the
        amplitudes are integrated out, so they differ from `joint_chi2` by a determinant.
    `best_fit.peak_shifts.PARAM`
        By how many standard deviations that determinant moves the peak of the posterior, which
        ROOT.minimum holds, from the best fit. Shifts under 0.2 are left out.
    """

    samples: "MCSamples | None"
    sampled: Sequence[str]  # the names of the sampled parameters
    params: Mapping[str, MarginalSummary]  # of each sampled or derived parameter that varies
    ess: float  # the effective sample size of the worst sampled parameter
    calls: int  # of the slow component that was called most
    calls_by_component: Mapping[str, int]  # of each likelihood and theory
    converged: bool  # whether the run reached its target ESS before `max_steps`
    root: str | None  # of the chain's files, if they were written
    methods: Methods  # the facts that `cite` describes
    evidence: Evidence  # ln Z and its error, or the reason why there is none
    best_fit: NamedBestFit | None  # None if the run has not converged
    accuracy: Accuracy | None  # of the surrogate from which the rows are drawn, if they are
    source: Unpicklable  # the experiments or the Cobaya input that were sampled

    @classmethod
    def from_outcome(
        cls,
        outcome: SamplerOutcome,
        samples: Any,
        methods: Methods,
        posterior: Posterior,
        root: str | None,
        derived: Sequence[str],
        source: Any,
    ) -> "SampleResult":
        """Summarise the sampler's outcome.

        `samples` is getdist's form of its chain, or None if it has no chain yet. getdist drops the
        parameters that do not vary, so any of the `derived` ones that are constant get no summary.
        """
        sampled = posterior.prior.names
        varying = [] if samples is None else samples.getParamNames().list()
        params = {
            name: MarginalSummary.from_samples(samples, getdist_name(name))
            for name in (*sampled, *derived)
            if getdist_name(name) in varying
        }
        best_fit = None
        if outcome.best_fit:
            best_fit = NamedBestFit.from_best_fit(outcome.best_fit, posterior.columns)
        return cls(
            samples=samples,
            sampled=sampled,
            params=params,
            ess=outcome.ess,
            calls=outcome.n_slow_calls,
            calls_by_component=outcome.calls,
            converged=outcome.converged,
            root=root,
            methods=replace(methods, uses_getdist=True),
            evidence=outcome.evidence,
            best_fit=best_fit,
            accuracy=outcome.accuracy,
            source=Unpicklable(source),
        )

    @property
    def has_surrogate(self) -> bool:
        """Whether the run has used a surrogate."""
        sampler = self.methods.sampler
        return isinstance(sampler, SamplerMethod) and sampler.has_surrogate

    def sampled_analysis(self) -> SampledAnalysis:
        """Return the chain with its analysis, and refuse one that has changed since the run."""
        posterior = Subject.load(self.source.require()).posterior
        analysis = SampledAnalysis(posterior, self.rows, self.has_surrogate, self.accuracy is None)
        analysis.require_same_posterior()
        return analysis

    def findings_from_numbers(self) -> Iterator[Finding]:
        """Yield a warning for each derived parameter that is not finite in some rows."""
        for name, marginal in self.params.items():
            if not np.isfinite(marginal.mean):
                yield Finding("undefined-derived", f"the derived {name} has no value in some rows.")

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        return {
            "params": {name: marginal.entries() for name, marginal in self.params.items()},
            "ess": self.ess,
            "calls": self.calls,
            "calls_by_component": self.calls_by_component,
            "converged": self.converged,
            "surrogate_error": self.accuracy.mean_error if self.accuracy else None,
            "root": self.root,
            "log_evidence": self.evidence.log_z,
            "log_evidence_sd": self.evidence.error,
            "best_fit": self.best_fit.entries() if self.best_fit else None,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the parameters, the cost, the best fit and the evidence."""
        blocks: list[Block] = [intervals_table(self.params)] if self.params else []
        sentences = [f"{self.ess:.0f} effective samples, from {self.calls} calls."]
        if self.accuracy:
            sentences.append(self.accuracy.sentence)
        blocks.append(Paragraph(" ".join(sentences)))
        if self.best_fit:
            blocks.append(Paragraph(f"{self.best_fit} {self._describe_evidence()}"))
        blocks += warning_blocks(self.warnings)
        if self.root:
            blocks.append(Line(self.root, "Chain: "))
        return blocks

    def _describe_evidence(self) -> str:
        """Return the sentence that gives the evidence, or says why there is none."""
        evidence = self.evidence
        if evidence.log_z is None or evidence.error is None:
            return f"There is no evidence, since {evidence.obstacle}."
        return f"The evidence is ln Z = {format_with_error(evidence.log_z, evidence.error)}."
