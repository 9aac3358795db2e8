"""Write the lists of findings into the guide to troubleshooting: python docs/troubleshooting.py."""

import re
from pathlib import Path

from hartlap_like.audience import messages_for, word_for_audience
from hartlap_like.findings import catalogue

PAGE = Path(__file__).parent / "guides" / "troubleshooting.md"
START = "<!-- From here on, docs/troubleshooting.py writes this page from findings.yaml. -->"
END = "<!-- It writes nothing below. -->"
HEADINGS = {"set-up": "At set-up", "sampling": "While sampling", "study": "From the studies"}


def table(stage: str) -> str:
    """Return the Markdown table of the findings of one stage."""
    lines = ["| Code | Cause | Advice |", "|---|---|---|"]
    for code, entry in sorted(catalogue().items()):
        if entry.stage == stage:
            advice = re.sub(r"(--[a-z-]+)", r"`\1`", word_for_audience(entry.advice))
            link = f" [More]({entry.see})." if entry.see else ""
            lines.append(f"| `{code}` | {entry.cause} | {advice}{link} |")
    return "\n".join(lines)


def page() -> str:
    """Return the whole page as it should be."""
    text = PAGE.read_text(encoding="utf-8")
    before = text.partition(START)[0]
    after = text.partition(END)[2]
    with messages_for("shell"):
        sections = [f"## {heading}\n\n{table(stage)}" for stage, heading in HEADINGS.items()]
    return before + "\n\n".join([START, *sections, END]) + after


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
