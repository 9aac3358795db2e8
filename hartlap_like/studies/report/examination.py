"""Have the analysis behind a chain checked and fitted, as far as that can be done.

An *experiment* is a likelihood of ours, whose data we can see. An *external term* is someone else's
likelihood or prior. Whatever cannot be examined gives a finding, so that it shows in the verdict.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...cobaya.chains import absolute_prefix
from ...cobaya.config import Config
from ...cobaya.inputs import find_updated_input, load_stored_input
from ...errors import InputError
from ...findings import Finding, collecting
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ..check import check_experiment
from ..check.result import ChecklistResult
from ..cite import methods_of_cobaya_input
from ..common import translating_cobaya_errors
from ..fitted.chain import SampledAnalysis
from ..fitted.result import FitResult
from ..methods import Methods
from .run import ReportedRun


@dataclass(frozen=True, eq=False)
class Examination:
    """What the studies say of a chain's analysis. All is empty if the analysis is lost or changed.

    Attributes
    ----------
    checks
        The result of `check` for each experiment.
    findings
        The warnings that neither `checks` nor `fit` hold.
    """

    analysis: SampledAnalysis | None = None
    methods: Methods | None = None
    checks: Mapping[str, ChecklistResult] = field(default_factory=dict)
    fit: FitResult | None = None
    findings: Sequence[Finding] = ()

    @classmethod
    def from_run(cls, run: ReportedRun, max_calls: int | None) -> "Examination":
        """Make sure that the analysis is still that of the chain, and then check and fit it."""
        if run.subject is None:
            return cls(methods=run.methods)
        posterior = run.subject.posterior
        analysis = SampledAnalysis(
            posterior, run.samples, run.has_surrogate, run.is_exact, max_calls
        )
        try:
            with translating_cobaya_errors():
                methods = run.methods or _methods_of_finished_run(run)
                analysis.require_same_posterior()
        except InputError as error:
            return cls(findings=[Finding("changed-analysis", str(error))])

        findings = list(_external_findings(posterior))
        checks = {}
        for name in posterior.experiments:
            try:
                with collecting():  # The warnings of the set-up have been collected already.
                    checks[name] = check_experiment(
                        posterior, name, lambda: analysis.run_fit, max_calls, None
                    )
            except InputError as error:
                findings.append(Finding("unchecked", f"{name} could not be checked: {error}"))
        fit = None
        try:
            fit = FitResult.from_analysis(analysis) if posterior.experiments else None
        except (InputError, NoPrediction) as error:
            findings.append(
                Finding("unconverged-fit", f"there is no fit: {error}", "Mend the model.")
            )
        return cls(analysis, replace(methods, uses_getdist=True), checks, fit, findings)


def _methods_of_finished_run(run: ReportedRun) -> Methods:
    """Return the methods of the analysis, with the sampler that the run's own files name."""
    assert run.subject is not None
    assert run.root is not None
    config = run.subject.config
    stored_file = find_updated_input(absolute_prefix(run.root))
    if config is None or stored_file is None:
        return Methods.from_posterior(run.subject.posterior)
    sampler = load_stored_input(stored_file).get("sampler") or {}
    return methods_of_cobaya_input(config, Config(config.info | {"sampler": sampler}, stored_file))


def _external_findings(posterior: Posterior) -> Iterator[Finding]:
    """Yield that a likelihood without data is unchecked, and any fault of its correction."""
    for name, likelihood in posterior.likelihoods.items():
        if name not in posterior.experiments:
            text = f"{name} shows no data, so neither its fit nor its covariance could be checked."
            yield Finding("unchecked", text)
            if name in posterior.names_with_sample_covariance:
                yield from (finding.about(name) for finding in likelihood.coverage_findings())
