"""Small pieces of LaTeX, for the description of an analysis."""

import re
import unicodedata
from collections.abc import Iterable

# From this size a whole number shows four digits, and reads better than a power of ten.
_WHOLE_FROM = 1000

_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# LaTeX has a command for these Greek letters, and takes the other capitals from the Latin alphabet.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# A label with one of these could end its cell or its formula, or would need a package of its own.
_UNSAFE_IN_LABEL = re.compile(r"(?<!\\)[%&#$]|\\\\|\^\^|[^ -~]")


def citep(keys: Iterable[str]) -> str:
    """Return natbib's citation, in parentheses, of the works with these BibTeX keys."""
    return rf"\citep{{{','.join(keys)}}}"


def escape(text: str) -> str:
    """Return a text with LaTeX's special characters escaped, so that it is printed as it stands."""
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    """Return LaTeX that prints a character, or else its code point if pdfLaTeX has no glyph."""
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return _ESCAPES.get(character, character)
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{name.title() if character.isupper() else name}}}"
    is_accented_latin = "À" <= character <= "ÿ" and unicodedata.decomposition(character)
    return character if is_accented_latin else f"[U+{ord(character):04X}]"


def math_mode_label(name: str, label: str | None) -> str:
    """Return a parameter's label for use between dollar signs, or its name if that is unsafe."""
    if label and not _UNSAFE_IN_LABEL.search(label):
        return label
    return name if re.fullmatch("[A-Za-z]", name) else rf"\mbox{{{escape(name)}}}"


def typewriter(name: str) -> str:
    """Return a name in typewriter font."""
    return rf"\texttt{{{escape(name)}}}"


def count_with_noun(n_items: int, noun: str) -> str:
    """Return a count with its noun, such as "one parameter" or "2 parameters"."""
    return f"one {noun}" if n_items == 1 else f"{n_items} {noun}s"


def join_with_and(items: Iterable[str]) -> str:
    """Join one or more items in the form "a, b and c"."""
    *leading, last = items
    return f"{', '.join(leading)} and {last}" if leading else last


def format_number(value: float) -> str:
    """Format a number to four digits. A large one is whole, and a tiny one has a power of ten."""
    text = f"{value:.0f}" if abs(value) >= _WHOLE_FROM else f"{value:.4g}"
    digits, _, power = text.partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits
