"""The base class of the studies' results, which gives each its text, its HTML and its JSON.

A subclass defines `entries` for the JSON, and `blocks` (paragraphs and tables) for the text and the
HTML. A *study* is one of the package's commands, such as `check`, or the function of that name. A
*finding* is a warning with a code and advice.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..arrays import to_builtin_types
from ..findings import Finding, collected
from .blocks import Block

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """What every study returns.

    A result prints the same text as its command, and a notebook shows it as a table. Only the
    attributes and methods in this reference are public.

    Notes
    -----
    Each result lists the keys of its JSON. In them, NAME and PARAM stand for the names of your
    likelihoods, chains or parameters. Every result also has these keys:

    `format_version`
        The version of the JSON format, which is 1.
    `warnings`
        The text of each warning, from the set-up of the analysis or from the study itself. Each
        starts with the code under which the guide to troubleshooting lists it.
    """

    # By default these are the findings that the running study has collected so far.
    findings: Sequence[Finding] = field(default_factory=collected, kw_only=True)
    # A result that `report` can show says which analysis it was made for, as in identity.py.
    fingerprint: Mapping[str, Any] | None = field(default=None, kw_only=True)

    def findings_from_numbers(self) -> Iterable[Finding]:
        """Return the findings that follow from the result's numbers. The base class has none."""
        return ()

    @property
    def warnings(self) -> list[str]:
        """The text of each finding: first the collected ones, then those from the numbers."""
        return [str(finding) for finding in (*self.findings, *self.findings_from_numbers())]

    def contents(self) -> dict[str, Any]:
        """Return the entries and the warnings, for the JSON of this result or of an outer one."""
        analysis = {"analysis": self.fingerprint} if self.fingerprint else {}
        return {**self.entries(), **analysis, "warnings": self.warnings}

    @abstractmethod
    def entries(self) -> dict[str, Any]:
        """Return the keys and values of the JSON, without the warnings and the format's version.

        A subclass spells out each key, so that renaming a field changes no file.
        """

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Return the paragraphs and tables that are printed, in order."""

    def as_dict(self) -> dict[str, Any]:
        """Return the result as a dictionary of plain Python values.

        Returns
        -------
        dict
            What the command prints with `--json`. A number that is not finite is None, and so is
            the path of a file that was not written.
        """
        return {
            "format_version": FORMAT_VERSION,
            **to_builtin_types(self.contents(), _none_if_not_finite),
        }

    def as_json(self) -> str:
        """Return the result as JSON.

        Returns
        -------
        str
            The text of `as_dict`.
        """
        return json.dumps(self.as_dict(), indent=2)

    def save(self, path: Path) -> None:
        """Write the result to a JSON file."""
        path.write_text(self.as_json() + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        """Return the text that the command prints."""
        return "\n\n".join(map(str, self.blocks()))

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return "\n".join(block.html() for block in self.blocks())


def _none_if_not_finite(value: Any) -> Any:
    """Return None for NaN and infinity, which JSON lacks, and any other value unchanged."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
