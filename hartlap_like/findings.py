"""The one kind of warning, and the way in which it reaches the log and every result.

A finding is a warning with a code, a text and advice. The catalogue, findings.yaml, lists each code
with its cause and its advice, and the manual's troubleshooting page is made from that list. A study
opens a collection, which gathers the findings that are reported while it runs, for its result.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import NamedTuple

import yaml

from .audience import word_for_audience
from .parallel import is_main_process

_LOG = logging.getLogger("hartlap_like")


class CatalogueEntry(NamedTuple):
    """What all findings of one code have in common.

    Attributes
    ----------
    stage
        When such a finding arises: "set-up", "sampling" or "study".
    cause, advice
        Why it arises, and what to do about it.
    see
        The page of the manual that says more, relative to the guides.
    topic
        Its row in the checklist of the study `check`, if none of the tests there covers it.
    handled
        Whether the package has dealt with the cause. Such a finding is logged, but not collected.
    """

    stage: str
    cause: str
    advice: str
    see: str | None = None
    topic: str | None = None
    handled: bool = False


@cache
def catalogue() -> dict[str, CatalogueEntry]:
    """Return the entry of every code in findings.yaml."""
    text = (resources.files(__package__) / "findings.yaml").read_text(encoding="utf-8")
    fastest_loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    stages = yaml.load(text, fastest_loader)
    return {
        code: CatalogueEntry(stage, **fields)
        for stage, entries in stages.items()
        for code, fields in entries.items()
    }


@dataclass(frozen=True)
class Finding:
    """Something that a user should be told.

    Attributes
    ----------
    code
        Its name in the catalogue, by which the manual lists it.
    text
        What was found in this analysis.
    advice
        What to do about it. The default is the catalogue's.

    Examples
    --------
    >>> print(Finding("several-units", "x has several units: m, km.", "Give one."))
    [several-units] x has several units: m, km. Give one.
    """

    code: str
    text: str
    advice: str = ""

    def __post_init__(self) -> None:
        """Fill in the default advice. A code that is not in the catalogue raises a `KeyError`."""
        entry = catalogue()[self.code]
        object.__setattr__(self, "advice", self.advice or entry.advice)

    def __str__(self) -> str:
        """Return the whole warning, worded for the command line or for a caller in Python."""
        return word_for_audience(f"[{self.code}] {self.text} {self.advice}")

    def about(self, subject: str) -> "Finding":
        """Return the same finding, with the name of a likelihood, test or chain before it."""
        return replace(self, text=f"{subject}: {self.text}")


_collected: ContextVar[list[Finding] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Gather the findings that are reported inside a block. An outer collection gets none."""
    findings: list[Finding] = []
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)


def collected() -> tuple[Finding, ...]:
    """Return the findings that the innermost collection holds so far."""
    return tuple(_collected.get() or ())


def collect(findings: Iterable[Finding]) -> None:
    """Add findings to the innermost collection, each once, without logging them."""
    collection = _collected.get()
    for finding in findings:
        if collection is not None and finding not in collection:
            collection.append(finding)


def report(finding: Finding, log: logging.Logger = _LOG) -> None:
    """Log a finding, once for all MPI ranks, and collect it unless its code is marked `handled`."""
    if is_main_process():
        log.warning("%s", str(finding))
    if not catalogue()[finding.code].handled:
        collect([finding])
