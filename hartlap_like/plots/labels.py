"""Make any parameter's name or label something that matplotlib can draw."""

import re

from matplotlib.mathtext import MathTextParser

# LaTeX's names for what matplotlib has under another.
_SYNONYMS = {"textrm": "mathrm", "textbf": "mathbf", "textit": "mathit", "mbox": "text"}


def math_label(name: str, label: str) -> str:
    """A label for use between dollars. One that cannot be drawn gives way to the name, upright."""
    if "$" in label:  # words, with their own stretches of mathematics
        pieces = label.split("$")
        pieces[::2] = [text and rf"\text{{{text}}}" for text in pieces[::2]]
        label = "".join(pieces)
    label = re.sub(r"\\([a-z]+)", lambda found: "\\" + _SYNONYMS.get(found[1], found[1]), label)
    try:
        MathTextParser("path").parse(f"${label}$")
    except (ValueError, RecursionError):
        return r"\mathrm{" + re.sub(r"[^\w.]", "", name).replace("_", r"\_") + "}"
    return label


def plain_label(text: str) -> str:
    """Text that stays text. A legend would leave out one that starts with an underscore."""
    return re.sub("^_", " _", text.replace("$", r"\$"))
