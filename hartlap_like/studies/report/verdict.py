"""Weigh all the warnings about a chain, and say whether to trust it and what to run next.

Each warning is a `Reason` of some `Status`, and the gravest one decides. A warning whose code is
not listed here is a doubt, so a new kind of warning can never pass unseen.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ...findings import Finding, catalogue
from ...model.experiment import Experiment
from ...stats.expectations import ONE_SIGMA, TOLERABLE_MISS
from ..blocks import command_line
from ..check.result import ChecklistResult, Verdict
from ..fitted.result import ALL_BINS
from .examination import Examination
from .given import GivenStudy
from .run import ReportedRun


class Status(IntEnum):
    """How much speaks against the intervals. A reason that has `PASSED` is a remark."""

    PASSED = 0
    INCOMPLETE = 1
    DOUBTFUL = 2
    FAILED = 3


_HEADLINES = {
    Status.PASSED: "These intervals can be trusted, as far as the checks on this page can tell.",
    Status.INCOMPLETE: "No check has failed, but some could not be made.",
    Status.DOUBTFUL: "These intervals are in doubt. Settle the points below before you quote them.",
    Status.FAILED: "Do not trust these intervals yet.",
}
# These warnings say that the intervals are wrong, or that the model does not describe the data.
FAULT_CODES = frozenset(
    {
        *("not-converged", "stuck-walkers", "unmixed-walkers", "uncertain-weights"),
        *("changed-analysis", "poor-fit", "unlike-nodes", "nothing-learnt"),
        *("failed-simulation", "undeclared-resamples", "data-among-simulations"),
        *("failed-study", "biased-fits", "errors-too-small", "missed-truth", "mocks-fit-poorly"),
        "low-coverage",
    }
)
# These say only how a run went, or how it might have been quicker or tighter.
REMARK_CODES = frozenset(
    {
        *("tempered", "ambiguous-root", "spaced-name", "unused-correction"),
        *("surrogate-dropped", "surrogate-inaccurate", "correlated-rows"),
    }
)
# The step that follows a warning whose advice names no command. Any other is followed by `check`.
STEPS_BY_CODE = {
    **dict.fromkeys(["not-converged", "short-chain", "unknown-convergence"], "resume"),
    **dict.fromkeys(["changed-analysis", "uncertain-weights", "stuck-walkers"], "rerun"),
    **dict.fromkeys(["biased-fits", "errors-too-small", "missed-truth"], "fit-mocks"),
}
# These words lead to the command of a step that changes the chain, or that tests it further.
_PURPOSES_OF_REPAIRS = {
    "resume": "In this input, raise ess or max_steps, or for mcmc lower Rminus1_stop. Then run",
    "rerun": "Sample the analysis anew",
    "correct": "Change to the correction matched",
}
_PURPOSES_OF_TESTS = {
    "coverage": "Measure how often the intervals hold the truth, and add that to the results",
    "fit-mocks": (
        "Fit each mock, and add that to the results. Set the option truth to the values at "
        "which the mocks were made"
    ),
}
_CODE = re.compile(r"\[([\w-]+)\] ")
_COMMAND = re.compile(r"`hartlap[-_]like[ .]([a-z_-]+)`")


class Reason(NamedTuple):
    """One warning, whose `text` starts with its code, and the `step` that would settle it."""

    status: Status
    text: str
    step: str | None = None

    @classmethod
    def from_text(cls, text: str, status: Status | None = None) -> "Reason":
        """Return the reason for a warning's text. By default its code gives its status."""
        code = _code_of(text)
        if status is None:
            status = Status.INCOMPLETE if code == "unchecked" else Status.DOUBTFUL
            if code in FAULT_CODES:
                status = Status.FAILED
            elif code in REMARK_CODES:
                status = Status.PASSED
        named = _COMMAND.search(text)
        step = named[1].replace("_", "-") if named else STEPS_BY_CODE.get(code)
        if status is Status.FAILED and "`correction: matched`" in text:
            step = "correct"
        return cls(status, text, step)

    def with_default_step(self, step: str) -> "Reason":
        """Return the reason with this step, unless it names one of its own."""
        return Reason(self.status, self.text, self.step or step)

    @property
    def sentences(self) -> str:
        """The text without its code."""
        return _CODE.sub("", self.text, count=1)


class ReportVerdict(NamedTuple):
    """The answer to whether the intervals can be trusted, with its reasons, the gravest first.

    `command` is the one to run next, if any is left, and `purpose` the words that lead to it.
    """

    status: Status
    reasons: Sequence[Reason]
    purpose: str
    command: str | None

    @property
    def headline(self) -> str:
        """The verdict in one or two sentences."""
        return _HEADLINES[self.status]

    @classmethod
    def from_reasons(
        cls,
        reasons: Iterable[Reason],
        run: ReportedRun,
        examination: Examination,
        studies: Sequence[GivenStudy],
    ) -> "ReportVerdict":
        """Let the gravest reason decide, and choose the next step."""
        # Among reasons of one status, a failed test leads, since it is about these very data.
        ordered = sorted(
            reasons, key=lambda reason: (-reason.status, _code_of(reason.text) != "failed-check")
        )
        status = ordered[0].status if ordered else Status.PASSED
        if run.subject is None:
            purpose = "Give the report the analysis, beside its chain"
            return cls(
                status, ordered, purpose, f"hartlap_like.report(analysis, chain={run.root!r})"
            )
        step: str | None
        if status >= Status.DOUBTFUL:
            step = ordered[0].step or "check"
            if step == "correct" and _is_all_matched(examination):
                step = STEPS_BY_CODE.get(_code_of(ordered[0].text), "check")
            purpose = _PURPOSES_OF_REPAIRS.get(step, "Mend the first point, and then run")
        else:
            step = _untried_step(examination, studies)
            purpose = _PURPOSES_OF_TESTS[step] if step else ""
        return cls(status, ordered, purpose, _command_for(step, run) if step else None)


def reasons_from(
    findings: Iterable[Finding], examination: Examination, studies: Sequence[GivenStudy]
) -> list[Reason]:
    """Return the reasons in a run's findings, its examination and the given studies."""
    if examination.checks:  # `check` predicts the coverage better, since it knows the priors.
        findings = [finding for finding in findings if finding.code != "low-coverage"]
    reasons = [Reason.from_text(str(finding)) for finding in (*examination.findings, *findings)]
    fits = examination.fit.likelihoods if examination.fit else {}
    for name, result in examination.checks.items():
        label = f"{name}: " if len(examination.checks) > 1 else ""
        # `check` cannot test a compressed fit, but the test of its bins takes that one's place.
        is_fit_tested = name in fits and fits[name].test.p_value is not None
        reasons += _check_reasons(result, label, is_fit_tested=is_fit_tested)
    if examination.fit:
        # One likelihood's poor fit to all its bins is a test of `check` too, and is given once.
        has_failed_fit = any(reason.text.startswith("[failed-check] fit") for reason in reasons)
        for warning in examination.fit.warnings:
            if not (has_failed_fit and f"({ALL_BINS}:" in warning):
                reasons.append(Reason.from_text(warning))
    for given in studies:
        reasons += _study_reasons(given, {reason.text for reason in reasons})
    if _has_several_sets_of_mocks(examination) and all(
        given.name != "fit-mocks" for given in studies
    ):
        text = "the likelihoods are multiplied, which needs their noise to be independent."
        advice = "If they share their mocks, `hartlap-like fit-mocks` tests that."
        reasons.append(Reason.from_text(str(Finding("unchecked", text, advice))))
    return list({reason.text: reason for reason in reasons}.values())


def _experiments(examination: Examination) -> list[Experiment]:
    """Return the likelihoods that show their data, or none if the analysis is not at hand."""
    return list(examination.analysis.posterior.experiments.values()) if examination.analysis else []


def _is_all_matched(examination: Examination) -> bool:
    """Return whether every likelihood of ours has the correction `matched` already."""
    return all(term.settings.correction == "matched" for term in _experiments(examination))


def _has_several_sets_of_mocks(examination: Examination) -> bool:
    """Return whether more than one likelihood has mocks, whose noise may then be shared."""
    return sum(term.dataset.has_independent_sims for term in _experiments(examination)) > 1


def _code_of(warning: str) -> str:
    """Return the code at the start of a warning, or "" if it has none, as in an early release."""
    match = _CODE.match(warning)
    return match[1] if match else ""


def _check_reasons(result: ChecklistResult, label: str, *, is_fit_tested: bool) -> Iterator[Reason]:
    """Yield a reason for each test of `check` that has failed or could not be made."""
    for verdict in result.verdicts:
        text = f"{label}{verdict.topic}: {verdict.text}"
        if not verdict.tested:
            if verdict.topic == "fit" and is_fit_tested:
                continue
            yield Reason.from_text(str(Finding("unchecked", text, verdict.advice)))
        elif verdict.advice:
            finding = Finding("failed-check", text, verdict.advice)
            yield Reason.from_text(str(finding), _status_of_test(verdict, result))


def _status_of_test(verdict: Verdict, result: ChecklistResult) -> Status:
    """Return how grave a failed test is. Errors that could be tighter are still sound."""
    if verdict.topic.startswith("fit"):
        return Status.FAILED
    if verdict.topic != "n against p":
        return Status.DOUBTFUL
    prediction = getattr(result, "predicted_coverage", None)
    if prediction is None:
        return Status.FAILED
    coverages = [prediction.coverage68, *prediction.by_param.values()]
    if min(coverages) < ONE_SIGMA - TOLERABLE_MISS:
        return Status.FAILED
    return Status.DOUBTFUL if max(coverages) > ONE_SIGMA + TOLERABLE_MISS else Status.PASSED


def _study_reasons(given: GivenStudy, known: set[str]) -> Iterator[Reason]:
    """Yield the reasons in a given result. One of another analysis gives only that."""
    if given.doubt:
        text = f"the result of {given.name} confirms nothing, since {given.doubt}."
        yield Reason(Status.DOUBTFUL, str(Finding("other-analysis", text)), given.name)
    if given.is_of_other_analysis:
        return
    for finding in given.findings:
        yield Reason.from_text(str(finding)).with_default_step(given.name)
    for warning in given.warnings:
        entry = catalogue().get(_code_of(warning))
        is_of_set_up = entry is not None and entry.stage == "set-up"
        is_known = any(_code_of(text) == _code_of(warning) for text in known)
        if not (is_of_set_up and is_known):
            code = _CODE.match(warning)
            start = code.end() if code else 0
            reason = Reason.from_text(f"{warning[:start]}{given.name}: {warning[start:]}")
            yield reason.with_default_step(given.name)


def _untried_step(examination: Examination, studies: Sequence[GivenStudy]) -> str | None:
    """Return the study that would add most to a report in which nothing has failed."""
    experiments = _experiments(examination)
    if not experiments:
        return None
    steps = ["coverage"]
    if all(term.dataset.has_independent_sims for term in experiments):
        # Only the mocks show noise that several likelihoods share, so they then come first.
        steps.insert(0 if len(experiments) > 1 else 1, "fit-mocks")
    done = {given.name for given in studies}
    return next((step for step in steps if step not in done), None)


def _command_for(step: str, run: ReportedRun) -> str:
    """Return a step as a shell's command, or as a call in Python if the analysis has no file."""
    file = run.input_file
    # A root stays text, since a `Path` would drop the slash that marks a folder.
    root = run.root and re.sub("^-", "./-", run.root)
    if file is None:
        calls = {
            "resume": "hartlap_like.sample(analysis, ess=10000, max_steps=1000000)",
            "rerun": "hartlap_like.sample(analysis)",
            "correct": 'hartlap_like.sample(Experiment(..., correction="matched"))',
        }
        function = step.replace("-", "_")
        return calls.get(step, f"hartlap_like.{function}(analysis)")
    if step not in _PURPOSES_OF_REPAIRS:
        return command_line("hartlap-like", step, root if root and run.has_stored_input else file)
    if run.has_stored_input:  # This is the copy that a user can edit, and that Cobaya can run.
        file = file.with_name(re.sub(r"(updated|as_run)\.yaml$", "input.yaml", file.name))
    if root is None:
        return command_line("cobaya", "run", file)
    if step == "correct":
        return command_line("hartlap-like", "reweight", root, "--correction", "matched")
    if run.has_stored_input and ".post." in root:  # Only the run before `post` has a sampler.
        root, _, _ = root.partition(".post.")
        file = Path(f"{root}.input.yaml")
    if step == "resume":
        return command_line("cobaya", "run", file, "-r", "-o", root)
    return command_line("cobaya", "run", file, "-o", f"{root.rstrip('/')}_new")
