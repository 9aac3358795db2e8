"""Find the chain that a report is about, and the analysis that it has sampled.

A *root* is the start of the names of a finished run's files. The *analysis* is a `Subject`: some
experiments, or a Cobaya input. A run may have lost it, and its chain can then still be shown.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ...cobaya.chains import absolute_prefix
from ...cobaya.inputs import find_updated_input, load_stored_input
from ...errors import InputError
from ...findings import Finding, collect, collecting
from ...logs import silenced
from ...mcmc.roots import file_name_start, getdist_file
from ...model.columns import is_parameter
from ...sampler.state_format import read_surrogate_use
from ...sampler.stored_findings import findings_in
from ..compare.chain import Chain, length_findings
from ..fitted.table import MarginalSummary
from ..methods import Methods
from ..sample import sample
from ..sample.result import SampleResult
from ..subject import Subject

# Cobaya's mcmc stops wherever the user has told it to. Above this R − 1 that was too early.
_MAX_R_MINUS_1 = 0.05
_STORED_INPUT = re.compile(r"(.*?)\.?(?<![^./\\])(updated|as_run|input)\.yaml")


@dataclass(frozen=True, eq=False)
class ReportedRun:
    """A chain, and what is known of how it was made.

    Attributes
    ----------
    samples
        Its rows after burn-in, as a `getdist.MCSamples`.
    sampled, params
        The names of its sampled parameters, and the summary of those and of the derived ones.
    note
        A few sentences on its length and its convergence.
    findings
        The warnings about the chain, and those that its run gave.
    subject
        The analysis, or None if that cannot be loaded.
    methods
        The facts for a paper, if the chain has brought them along.
    has_surrogate, is_exact
        Whether the run learnt a surrogate, and whether its rows are of the true posterior.
    """

    samples: Any
    sampled: Sequence[str]
    params: Mapping[str, MarginalSummary]
    note: str
    findings: Sequence[Finding]
    root: str | None
    subject: Subject | None = None
    methods: Methods | None = None
    has_surrogate: bool = False
    is_exact: bool = True

    @property
    def input_file(self) -> Path | None:
        """The analysis's YAML file, if it has one."""
        return self.subject.config.file if self.subject and self.subject.config else None

    @property
    def has_stored_input(self) -> bool:
        """Whether the analysis was loaded from the input that its run has stored."""
        return bool(self.subject and self.subject.config and self.subject.config.root)

    @property
    def title(self) -> str:
        """The last part of the root, or else the name of the input."""
        if self.root:
            return Path(os.path.abspath(self.root)).name
        return self.input_file.stem if self.input_file else "Analysis"

    @classmethod
    def from_result(cls, result: SampleResult) -> "ReportedRun":
        """Return the run of a result of `sample`, without its analysis."""
        note = f"The chain has {result.ess:.0f} effective samples."
        if result.accuracy:
            note += f" {result.accuracy.sentence}"
        findings = [*result.findings, *result.findings_from_numbers()]
        if not result.converged and not any(item.code == "not-converged" for item in findings):
            findings.append(Finding("not-converged", "the chain has not converged."))
        findings += [finding.about("the chain") for finding in length_findings(result.ess)]
        return cls(
            samples=result.rows,
            sampled=result.sampled,
            params={
                name: summary
                for name, summary in result.params.items()
                if name in result.sampled or is_parameter(name)
            },
            note=note,
            findings=findings,
            root=result.root,
            methods=result.methods,
            has_surrogate=result.has_surrogate,
            is_exact=result.accuracy is None,
        )

    @classmethod
    def from_root(cls, root: str, burn_in: float | None) -> "ReportedRun":
        """Return a finished run, without its analysis."""
        chain = Chain.from_root(root, burn_in)
        prefix = absolute_prefix(root)
        first_prefix = _prefix_before_post(prefix)
        use = read_surrogate_use(file_name_start(first_prefix))
        checkpoint = _read_checkpoint(first_prefix)
        # Our sampler's own count allows for the walkers that take turns in a file.
        ess = min(chain.effective_sample_size(), checkpoint.get("ess") or np.inf)
        note = f"The chain has {ess:.0f} effective samples"
        note += f", after {chain.burn_in:.0%} was dropped as burn-in." if chain.burn_in else "."
        if use and use.accuracy:
            note += f" {use.accuracy.sentence}"
        findings = [
            *_convergence_findings(checkpoint),
            *findings_in(checkpoint),
            *chain.set_up_findings,
        ]
        findings += [finding.about("the chain") for finding in chain.findings(ess)]
        findings += [
            Finding("undefined-derived", f"the derived {name} has no value in some rows.")
            for name in chain.undefined_names
        ]
        names = [*chain.sampled_names, *chain.derived_names]
        return cls(
            samples=chain.samples,
            sampled=chain.sampled_names,
            params={name: MarginalSummary.from_samples(chain.samples, name) for name in names},
            note=note,
            findings=findings,
            root=root,
            has_surrogate=bool(use and use.has_surrogate),
            is_exact=not (use and use.accuracy),
        )

    def shape_findings(self) -> Iterator[Finding]:
        """Yield a warning for each sampled parameter whose mean lies in a valley between peaks."""
        for name in self.sampled:
            if self.params[name].lies_in_valley:
                text = f"the posterior of {name} has several peaks, and its mean lies between them."
                advice = "Quote each peak by itself, and compare seeds to test their weights."
                yield Finding("several-modes", text, advice)

    def with_own_analysis(self, source: Any) -> "ReportedRun":
        """Return the run with the analysis that it has kept, or with a warning if that is lost."""
        try:
            with collecting() as findings, silenced():
                subject = Subject.load(source)
        except Exception as error:  # The input's files, modules or Python objects may be gone.
            text = f"the analysis cannot be loaded, so only its chain is shown ({error})."
            return replace(self, findings=[*self.findings, Finding("no-analysis", text)])
        collect(findings)
        return replace(self, subject=subject)


def find_run(subject: Any, chain: Any, burn_in: float | None) -> ReportedRun:
    """Return the run that the arguments of `report` mean, and sample it if there is none."""
    root = _root_of(subject)
    if chain is not None:
        if root is not None or isinstance(subject, SampleResult):
            raise InputError("--chain goes with an analysis, and this is a chain. Leave it out.")
        return replace(_read_chain(chain, burn_in), subject=Subject.load(subject))
    if isinstance(subject, SampleResult):
        return _read_chain(subject, burn_in).with_own_analysis(subject.source.require())
    if root is not None:
        return _read_chain(root, burn_in).with_own_analysis(root)

    loaded = Subject.load(subject)
    output = loaded.config.info.get("output") if loaded.config else None
    if output and find_updated_input(absolute_prefix(os.fspath(output))):
        return replace(_read_chain(output, burn_in), subject=loaded)
    if loaded.posterior.framework.declares_slow:
        raise InputError(
            "the analysis has a slow theory, and no chain yet. Sample it first, as with "
            "`cobaya run`, and give the `output` of that run."
        )
    run = _read_chain(sample(subject), burn_in)
    note = f"{run.note} It was sampled for this page, and not kept."
    return replace(run, subject=loaded, note=note)


def _read_chain(chain: Any, burn_in: float | None) -> ReportedRun:
    """Return the run of a root, or of a result of `sample`."""
    if isinstance(chain, str | os.PathLike):
        return ReportedRun.from_root(os.fspath(chain), burn_in)
    if not isinstance(chain, SampleResult):
        raise InputError("--chain must be a run's root, or a result of `sample`.")
    if burn_in:
        raise InputError("--burn-in goes with a finished run. This chain has none: leave it out.")
    return ReportedRun.from_result(chain)


def _root_of(subject: Any) -> str | None:
    """Return the root that a subject names, perhaps by a stored input, or else None."""
    if not isinstance(subject, str | os.PathLike) or "\n" in os.fspath(subject):
        return None
    name = os.fspath(subject)
    if not name.lower().endswith((".yaml", ".yml")):
        return name
    stored = _STORED_INPUT.fullmatch(name)
    root = (stored[1] or "./") if stored else None
    return root if root and find_updated_input(absolute_prefix(root)) else None


def _prefix_before_post(prefix: str) -> str:
    """Return the prefix of the run that was sampled, if `post` or `reweight` made this one."""
    earlier, is_post, _ = prefix.partition(".post.")
    return earlier if is_post and find_updated_input(earlier) else prefix


def _read_checkpoint(prefix: str) -> dict[str, Any]:
    """Return what a run's checkpoint says, with the name of its "sampler", or an empty dict."""
    start = file_name_start(prefix)
    path = Path(f"{start}checkpoint")
    if not path.is_file():  # In a root that is a folder, Cobaya's mcmc adds a dot as getdist does.
        path = getdist_file(start, "checkpoint")
    try:
        ((sampler, summary),) = yaml.safe_load(path.read_text(encoding="utf-8"))["sampler"].items()
        stored_input = load_stored_input(find_updated_input(prefix) or path)
        # Another sampler may have replaced the chain, and left this file behind.
        return {**summary, "sampler": sampler} if sampler in stored_input["sampler"] else {}
    except (OSError, ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError):
        return {}


def _convergence_findings(checkpoint: Mapping[str, Any]) -> Iterator[Finding]:
    """Yield a warning unless the run's sampler has recorded that it converged."""
    r_minus_1 = checkpoint.get("Rminus1_last") or 0
    if "converged" not in checkpoint:
        text = "the run has no checkpoint that says whether it converged."
        yield Finding("unknown-convergence", text)
    elif not checkpoint["converged"]:
        advice = "Wait for it, or resume it with a higher limit on its steps."
        yield Finding("not-converged", "the run has not converged.", advice)
    elif checkpoint["sampler"] == "mcmc" and r_minus_1 > _MAX_R_MINUS_1:
        text = f"the run has stopped at R - 1 = {r_minus_1:.2g}, which is too early."
        yield Finding("not-converged", text, "Lower Rminus1_stop, and resume.")
