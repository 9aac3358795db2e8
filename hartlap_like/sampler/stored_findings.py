"""The warnings that a sampler gives while it runs, as its file ROOT.checkpoint keeps them.

They stand under the key "warnings", each with its code, its text and its advice. A finished run can
so tell a report what only its log would show.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from ..findings import Finding, catalogue

# A resume cannot notice these again, and they still hold. It judges its walkers anew.
_LASTING_CODES = frozenset({"several-modes"})


def findings_entry(findings: Iterable[Finding]) -> dict[str, Any]:
    """Return the summary's entry for those findings that arose in sampling, if there are any."""
    stored = [asdict(item) for item in findings if catalogue()[item.code].stage == "sampling"]
    return {"warnings": stored} if stored else {}


def findings_in(summary: Mapping[str, Any]) -> list[Finding]:
    """Return the findings in one sampler's summary, without any of a code that is unknown."""
    return [Finding(**item) for item in summary.get("warnings", ()) if item["code"] in catalogue()]


def lasting_findings(root: str) -> list[Finding]:
    """Return the findings that a resume takes over. It needs no summary, and may find none."""
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError):
        text = Path(f"{root}checkpoint").read_text(encoding="utf-8")
        (summary,) = yaml.safe_load(text)["sampler"].values()
        return [finding for finding in findings_in(summary) if finding.code in _LASTING_CODES]
    return []
