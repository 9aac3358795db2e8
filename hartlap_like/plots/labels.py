"""Make any parameter's name or label something that matplotlib can draw."""

import re

from matplotlib.mathtext import MathTextParser

# matplotlib knows these LaTeX commands under other names.
_SYNONYMS = {"textrm": "mathrm", "textbf": "mathbf", "textit": "mathit", "mbox": "text"}


def math_label(name: str, label: str) -> str:
    """Return a parameter's LaTeX label in a form that matplotlib can draw between dollar signs.

    If the label cannot be drawn, the result is the parameter's name in upright letters.
    """
    if "$" in label:
        # The label is text with stretches of mathematics, so every other piece is text.
        pieces = label.split("$")
        pieces[::2] = [rf"\text{{{text}}}" if text else "" for text in pieces[::2]]
        label = "".join(pieces)
    return _with_synonyms(label) if is_drawable(label) else upright_label(name)


def upright_label(name: str) -> str:
    """Return a name in upright letters, for use between dollar signs."""
    printable = re.sub(r"[^\w .,:;%#$<>|()\[\]{}/*+=-]", "?", name)
    return r"\mathrm{" + re.sub(r"([_ %#${}])", r"\\\1", printable) + "}"


def is_drawable(label: str) -> bool:
    """Return whether a label is well-formed mathematics, made of commands that only print."""
    try:
        MathTextParser("path").parse(f"${_with_synonyms(label)}$")
    except (ValueError, RecursionError):
        return False
    return True


def _with_synonyms(label: str) -> str:
    """Return a label with matplotlib's names for its commands."""
    return re.sub(r"\\([a-z]+)", lambda match: "\\" + _SYNONYMS.get(match[1], match[1]), label)


def plain_label(text: str) -> str:
    """Return text that matplotlib draws as it is, and does not take for mathematics.

    A leading underscore gets a space before it, since a legend would leave such a label out.
    """
    return re.sub("^_", " _", text.replace("$", r"\$"))
