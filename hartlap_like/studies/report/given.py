"""The results of further studies that a report is given, which it reads from their JSON.

The keys of each JSON are described in the docstring of that study's result. Its *fingerprint* says
which analysis it was made for. A result counts in the verdict only if that is the report's.
"""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, listing
from ...findings import Finding
from ...model.posterior import Posterior
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.expectations import ONE_SIGMA, TOLERABLE_MISS
from ..blocks import TableBlock, format_with_error
from ..cite.reports import read_json
from ..coverage.result import coverage_cells
from ..coverage.settings import AS_CONFIGURED
from ..fitted.chain import SampledAnalysis
from ..fitted.table import format_interval
from ..identity import difference, fingerprint_of
from ..result import FORMAT_VERSION, Result

Entries = Mapping[str, Any]

_STUDIES = "`coverage`, `fit_mocks`, `shifts` or `profile`"
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# A coverage has failed if it lies so many Monte Carlo errors beyond the tolerable miss.
_SIGNIFICANT_ERRORS = 3
# With fewer trials or mocks than this, a coverage of 50% could pass.
_MIN_TRIALS = 100
_NOMINAL_COVERAGES = {"coverage68": ONE_SIGMA, "coverage95": 0.95}


@dataclass(frozen=True, eq=False)
class GivenStudy:
    """The result of one study.

    Attributes
    ----------
    name
        The study's command.
    picture
        Its figure as a PNG file, if that is at hand.
    doubt
        Why it may not be of the report's analysis, or None if it is known to be.
    is_of_other_analysis
        Whether it is known not to be.
    findings
        The faults that its numbers show, beside its own warnings.
    """

    name: str
    entries: Entries
    picture: bytes | None
    doubt: str | None = None
    is_of_other_analysis: bool = False
    findings: tuple[Finding, ...] = ()

    @classmethod
    def from_source(cls, source: Any) -> "GivenStudy":
        """Read a result, its `as_dict()`, its JSON file or its folder, and refuse other studies."""
        path = _find_json(Path(source)) if isinstance(source, str | os.PathLike) else None
        entries = read_json(path, _STUDIES) if path else source
        if isinstance(source, Result):
            entries = source.as_dict()
        keys = entries.keys() if isinstance(entries, Mapping) else set()
        name = next((name for name, kind in _KINDS.items() if kind.keys <= keys), None)
        if name is None or "format_version" not in keys:
            origin = path or type(source).__name__
            raise InputError(
                f"{origin} is no result of {_STUDIES}. Give one of those as --results."
            )
        if entries["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path or name} is from a newer hartlap_like. Upgrade.")
        picture = None
        if isinstance(source, Result):
            picture = as_png(source.figure())  # type: ignore[attr-defined]
        elif path:
            picture = _read_png(path.with_suffix(".png"))
        return cls(name, entries, picture)

    @property
    def is_cited(self) -> bool:
        """Whether the paragraph of methods describes it."""
        return self.name != "coverage" and self.doubt is None

    @property
    def question(self) -> str:
        """What the study asks, as the heading of its section."""
        return _KINDS[self.name].question

    @property
    def table(self) -> TableBlock:
        """The table of the study's main numbers."""
        return _KINDS[self.name].table(self.entries)

    @property
    def warnings(self) -> list[str]:
        """The study's own warnings, each of which starts with its code in brackets."""
        return list(self.entries.get("warnings") or ())

    def compared_with(self, analysis: SampledAnalysis | None) -> "GivenStudy":
        """Return the result with what it says of an analysis, if it was made for that one."""
        kind = _KINDS[self.name]
        posterior = analysis.posterior if analysis else None
        stored = self.entries.get("analysis")
        doubt = None
        if posterior is None:
            doubt = "the chain's own analysis is not at hand to compare it with"
        elif stored is None:
            doubt = "it does not record its analysis"
        differing = None
        if posterior and stored:
            differing = difference(stored, fingerprint_of(posterior), kind.ignored)
        if posterior and self.name == "coverage":
            differing = differing or _difference_of_trials(self.entries, posterior)
        if differing:
            doubt = f"it is of another analysis, which differs in its {differing}"
            return replace(self, doubt=doubt, is_of_other_analysis=True)
        return replace(self, doubt=doubt, findings=tuple(kind.findings(self.entries, posterior)))


def as_png(figure: Any) -> bytes:
    """Return a Matplotlib figure as a PNG file."""
    buffer = io.BytesIO()
    # Cropping draws the figure twice, and one that lays itself out does not need it.
    crop = None if figure.get_constrained_layout() else "tight"
    figure.savefig(buffer, format="png", dpi=figure.dpi, bbox_inches=crop)
    return buffer.getvalue()


def _find_json(path: Path) -> Path:
    """Return a path itself, or for a folder the JSON file of the one study that it holds."""
    if not path.is_dir():
        return path
    names = [f"{name.replace('-', '_')}.json" for name in _KINDS]
    present = [path / name for name in names if (path / name).is_file()]
    if len(present) != 1:
        raise InputError(f"the folder {path} has {len(present)} of {listing(names)}. Name a file.")
    return present[0]


def _read_png(path: Path) -> bytes | None:
    """Return the contents of a file if it exists and is a PNG picture."""
    content = path.read_bytes() if path.is_file() else b""
    return content if content.startswith(_PNG_SIGNATURE) else None


def _numbers(entry: Entries) -> dict[str, Any]:
    """Return a part of a JSON with NaN for None, by which the JSON stands for it."""
    return {key: np.nan if value is None else value for key, value in entry.items()}


def _too_few_findings(name: str, n_trials: int, noun: str) -> Iterator[Finding]:
    """Yield a warning if a study had too few trials or mocks to show a fault."""
    if n_trials < _MIN_TRIALS:
        text = f"{name} had only {n_trials} {noun}, which can miss a large fault."
        yield Finding("unchecked", text, f"Use at least {_MIN_TRIALS}.")


# The study `coverage`


def _coverage_table(entries: Entries) -> TableBlock:
    """Return the table of how often each correction's intervals held the truth."""
    rows = []
    for correction, measured in entries["corrections"].items():
        for index, (param, entry) in enumerate(measured["params"].items()):
            rows.append(["" if index else correction, param, *coverage_cells(_numbers(entry))])
    return TableBlock(["correction", "parameter", "68.3% holds", "95% holds"], rows, 2)


def _difference_of_trials(entries: Entries, posterior: Posterior) -> str | None:
    """Return in what the trials were told to differ from their analysis, or None."""
    if entries.get("compressed"):
        return "compression"
    n_sims = [experiment.dataset.n_sims for experiment in posterior.experiments.values()]
    is_held_out = "usual" in entries  # Such trials always train on fewer nodes than there are.
    return None if is_held_out or entries["n_sims"] in n_sims else "number of simulations"


def _coverage_findings(entries: Entries, posterior: Posterior | None) -> Iterator[Finding]:
    """Yield a fault if the chain's own correction holds the truth too rarely."""
    rows = entries["corrections"]
    experiments = posterior.experiments.values() if posterior else []
    used = {term.settings.correction for term in experiments if term.dataset.n_sims}
    candidates = [AS_CONFIGURED, "emulator", *(used if len(used) == 1 else ())]
    row = next((name for name in candidates if name in rows), None)
    if row is None:
        text = "coverage has not tested the correction of this chain."
        yield Finding("unchecked", text, "Run `hartlap-like coverage` with that correction.")
        return
    misses = []
    for param, entry in rows[row]["params"].items():
        for key, nominal in _NOMINAL_COVERAGES.items():
            error = np.sqrt(nominal * (1 - nominal) / entries["trials"])
            held = _numbers(entry)[key]
            if held < nominal - max(TOLERABLE_MISS, _SIGNIFICANT_ERRORS * error):
                misses.append(f"{held:.0%} in place of {nominal:.0%} for {param}")
    if misses:
        text = f"in coverage, the intervals held the truth too rarely: {listing(misses, 4)}."
        advice_by_row = {
            "emulator": "Add nodes, or narrow the priors.",
            "matched": "Run `hartlap-like calibrate`. If k stays, suspect the model or a prior.",
        }
        yield Finding("failed-study", text, advice_by_row.get(row, "Use `correction: matched`."))
    yield from _too_few_findings("coverage", entries["trials"], "trials")


# The study `fit_mocks`


def _mock_fits_table(entries: Entries) -> TableBlock:
    """Return the table of each parameter's bias, pulls and coverage in the mocks."""
    rows = []
    for name, stored in entries["params"].items():
        param = _numbers(stored)
        bias = format_with_error(param["bias"], param["bias_error"])
        cells = [f"{param['truth']:.5g}", bias if param["truth_given"] else "not tested"]
        rows.append([name, *cells, f"{param['pull_sd']:.2f}", *coverage_cells(param)])
    return TableBlock(["parameter", "truth", "bias", "pull sd", "68.3% holds", "95% holds"], rows)


def _mock_fits_findings(entries: Entries, posterior: Posterior | None) -> Iterator[Finding]:
    """Yield a fault if the data are fitted worse than the mocks, and say what was not tested."""
    p_value = entries["chi2"]["p_value"]
    if p_value is not None and p_value < FALSE_ALARM_RATE:
        text = f"in fit-mocks, the data are fitted worse than the mocks (p = {p_value:.2g})."
        yield Finding("failed-study", text)
    if not any(param["truth_given"] for param in entries["params"].values()):
        text = "fit-mocks had no truth, so a bias of the model could not show."
        yield Finding("unchecked", text, "Give `hartlap-like fit-mocks` the mocks' --truth.")
    yield from _too_few_findings("fit-mocks", entries["n_mocks"] - entries["n_failed"], "mocks")


# The study `shifts`


def _shifts_table(entries: Entries) -> TableBlock:
    """Return the table of each variant's shifts, and its p-value."""
    rows = []
    for name, variant in entries["variants"].items():
        p_value = "untested"
        if variant["p_value"] is not None:
            p_value = f"{'< ' if variant['is_bound'] else ''}{variant['p_value']:.2g}"
        for index, (param, stored) in enumerate(variant["params"].items()):
            entry = _numbers(stored)
            shift = format_with_error(entry["shift"], entry["sd"])
            rows.append(["", param, shift, ""] if index else [name, param, shift, p_value])
    return TableBlock(["variant", "parameter", "shift", "p-value"], rows, 2)


def _shifts_findings(entries: Entries, posterior: Posterior | None) -> Iterator[Finding]:
    """Yield a fault if some variant shifts the result beyond chance, or beyond all the mocks."""
    p_value = entries["p_value"]
    beyond_mocks = [name for name, variant in entries["variants"].items() if variant["is_bound"]]
    if p_value is not None and p_value < FALSE_ALARM_RATE:
        worst = entries["worst"]
        text = (
            f"in shifts, the variant '{worst}' moves the result beyond chance (p = {p_value:.2g})."
        )
        yield Finding("failed-study", text)
    elif beyond_mocks:
        text = f"in shifts, {listing(beyond_mocks)} moves the data more than it moves any mock."
        yield Finding("failed-study", text)


# The study `profile`


def _profiles_table(entries: Entries) -> TableBlock:
    """Return the table of each parameter's best fit and profile intervals."""
    rows = []
    for name, stored in entries["params"].items():
        param = _numbers(stored)
        sd = (param["high68"] - param["low68"]) / 2
        best, _, _ = format_with_error(param["best"], sd).partition(" +-")
        cells = [
            format_interval([param[f"low{level}"], param[f"high{level}"]], sd).replace(
                "nan", "none"
            )
            for level in (68, 95)
        ]
        rows.append([name, best, *cells, listing(param["at_bound"]) or None])
    return TableBlock(["parameter", "best fit", "68.3%", "95%", "set by a prior"], rows)


def _no_findings(entries: Entries, posterior: Posterior | None) -> Iterator[Finding]:
    """Yield nothing, for a study whose own warnings say all."""
    yield from ()


class _StudyKind(NamedTuple):
    """The `keys` that tell a study's JSON, and the parts of a fingerprint that it `ignored`."""

    keys: set[str]
    question: str
    table: Callable[[Entries], TableBlock]
    findings: Callable[[Entries, Posterior | None], Iterator[Finding]]
    ignored: tuple[str, ...] = ()


_KINDS = {
    "coverage": _StudyKind(
        {"source", "trials", "corrections"},
        "How often do the intervals hold the truth?",
        _coverage_table,
        _coverage_findings,
        ("corrections",),
    ),
    "fit-mocks": _StudyKind(
        {"n_failed", "params", "chi2"},
        "Does the analysis recover the truth of the mocks?",
        _mock_fits_table,
        _mock_fits_findings,
    ),
    "shifts": _StudyKind(
        {"variants", "baseline"},
        "Do other choices move the result by more than chance?",
        _shifts_table,
        _shifts_findings,
    ),
    "profile": _StudyKind(
        {"contour", "params"},
        "What do the data say without the priors' volume?",
        _profiles_table,
        _no_findings,
        ("corrections", "k"),
    ),
}
