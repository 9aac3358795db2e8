"""Small pieces of LaTeX, for the description of an analysis."""

from collections.abc import Iterable

# From this size a whole number shows four digits, and reads better than a power of ten.
_WHOLE_FROM = 1000

_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}


def citep(keys: Iterable[str]) -> str:
    """Return natbib's citation, in parentheses, of the works with these BibTeX keys."""
    return rf"\citep{{{','.join(keys)}}}"


def escape(text: str) -> str:
    """Return a text with LaTeX's special characters escaped, so that it is printed as it stands."""
    return "".join(_ESCAPES.get(character, character) for character in text)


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
