"""The one kind of warning, and the way in which it reaches the log and every result.

findings.yaml lists each code with its cause and its advice, and the manual's troubleshooting page
is made from that list.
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

from .audience import worded
from .parallel import is_main

_LOG = logging.getLogger("hartlap_like")


class CatalogueEntry(NamedTuple):
    """What all findings of one code have in common.

    Attributes:
        stage: when it is found: "set-up", "sampling" or "study".
        see: the page of the manual that says more, relative to the guides.
        topic: its row in the checklist of `check`, if none of the tests there covers it.
        handled: the package has dealt with it, so it is logged and left out of results.
    """

    stage: str
    cause: str
    advice: str
    see: str | None = None
    topic: str | None = None
    handled: bool = False


@cache
def catalogue() -> dict[str, CatalogueEntry]:
    """Return the entry of every code."""
    text = (resources.files(__package__) / "findings.yaml").read_text(encoding="utf-8")
    stages = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {
        code: CatalogueEntry(stage, **fields)
        for stage, entries in stages.items()
        for code, fields in entries.items()
    }


@dataclass(frozen=True)
class Finding:
    """Something that a user should be told.

    Attributes:
        code: its name in the catalogue, by which the manual lists it.
        text: what was found in this analysis.
        advice: what to do about it. The default is the catalogue's.

    >>> print(Finding("several-units", "x has several units: m, km.", "Give one."))
    [several-units] x has several units: m, km. Give one.
    """

    code: str
    text: str
    advice: str = ""

    def __post_init__(self) -> None:
        entry = catalogue()[self.code]
        object.__setattr__(self, "advice", self.advice or entry.advice)

    def __str__(self) -> str:
        return worded(f"[{self.code}] {self.text} {self.advice}")

    def about(self, subject: str) -> "Finding":
        """Return the same finding, with the name of a likelihood, test or chain before it."""
        return replace(self, text=f"{subject}: {self.text}")


_collected: ContextVar[list[Finding] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Gather the findings that are reported inside. An outer collection does not get them."""
    findings: list[Finding] = []
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)


def collected() -> tuple[Finding, ...]:
    """Return what the innermost collection holds so far."""
    return tuple(_collected.get() or ())


def collect(findings: Iterable[Finding]) -> None:
    """Add findings to the innermost collection, each once, without logging them."""
    collection = _collected.get()
    for finding in findings:
        if collection is not None and finding not in collection:
            collection.append(finding)


def report(finding: Finding, log: logging.Logger = _LOG) -> None:
    """Log a finding, once for all MPI ranks, and collect it."""
    if is_main():
        log.warning("%s", str(finding))
    if not catalogue()[finding.code].handled:
        collect([finding])
