"""The one error that a user's mistake raises, the checks of options, and pieces of messages."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .audience import word_for_audience

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Two numbers in a message are compared from this many digits, so that neither looks rounded off.
_FEWEST_DIGITS = 5
# With one digit more than this, any two different doubles are printed differently.
_MOST_DIGITS = 16
# A message lists up to this many valid choices, which is more than usual, since the user needs one.
_MOST_CHOICES_LISTED = 40


class InputError(ValueError):
    """Input that cannot be used.

    Every function of the package raises this error for bad input. It is a `ValueError`, and its
    message names the file or option, the cause and the cure.
    """

    def __init__(self, message: str = "", *details: object) -> None:
        # A message names flags and commands. For a caller in Python they become keywords and
        # functions.
        super().__init__(word_for_audience(str(message)), *details)


@contextmanager
def error_prefix(culprit: str) -> Iterator[None]:
    """Put the name of an option or a file before any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{culprit}: {error}") from None


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Join items with commas for a message, and cut a long list short, as in "a, b and 3 more"."""
    words = [str(item) for item in items]
    ending = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + ending


def format_point(params: Mapping[str, float], digits: int = 8) -> str:
    """Format a point in parameter space for a message, as in "a = 1, b = 2.5"."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in params.items())


def format_distinctly(old: float, new: float) -> tuple[str, str]:
    """Format two numbers for a message, with one digit more than it takes to tell them apart.

    >>> format_distinctly(10000002.31, 10000002.81)
    ('10000002.3', '10000002.8')
    """
    digits = _FEWEST_DIGITS
    while digits < _MOST_DIGITS and f"{old:.{digits}g}" == f"{new:.{digits}g}":
        digits += 1
    digits += 1
    return f"{old:.{digits}g}", f"{new:.{digits}g}"


def one_of(kind: str, name: Any, choices: Iterable[str]) -> str:
    """Return `name` if it is among the choices, or else refuse it as an unknown `kind` of thing."""
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        listed_choices = listing(choices, _MOST_CHOICES_LISTED)
        raise InputError(f"unknown {kind} {name!r}. Use one of: {listed_choices}.")
    return name


def refusing_unknown_options(
    function: Callable[Arguments, Returned],
) -> Callable[Arguments, Returned]:
    """Decorate a function so that a misspelt keyword raises an `InputError` with the valid ones."""
    keywords = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        """Check the keywords, and call the function."""
        for name in options:
            one_of("option", name, keywords)
        return function(*args, **options)

    return wrapper


def is_number(value: Any) -> bool:
    """Return whether a value is one real number.

    An array with no axis counts, unless it has a unit or is masked. True and False do not count.
    """
    if isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "iuf":
        unit_name = str(getattr(value, "unit", None) or "")
        return not unit_name and not np.any(getattr(value, "mask", False))
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    """Return whether a value is a whole number, be it written 3 or 3.0."""
    return is_number(value) and math.isfinite(value) and value == int(value)


def is_pair(value: Any) -> bool:
    """Return whether a value is two numbers, neither of them NaN."""
    is_vector = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if not is_vector or len(value) != 2:
        return False
    return all(is_number(item) and not math.isnan(item) for item in value)


def whole_number(option: str, value: Any, minimum: int = 1) -> int:
    """Return an option's value as an int, and refuse one that is not whole or is below `minimum`.

    YAML reads 1e4 as a float, which is accepted.
    """
    if not (is_whole(value) and value >= minimum):
        raise InputError(f"{option} must be a whole number, {minimum} or more; got {value!r}.")
    return int(value)


def nonnegative_number(option: str, value: Any) -> float:
    """Return an option's value, which must be finite and not negative. An integer stays an int."""
    if not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{option} must be a number, 0 or more; got {value!r}.")
    return int(value) if isinstance(value, Integral) else float(value)


def positive_number(option: str, value: Any) -> float:
    """Return an option's value as a float, which must be finite and above zero."""
    if not (is_number(value) and 0 < value < math.inf):
        raise InputError(f"{option} must be a number above zero; got {value!r}.")
    return float(value)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"this needs the package {package}, which is not installed. Install hartlap_like "
            f"with its '{extra}' extra (pip install \".[{extra}]\" in its folder), or run "
            f"pip install {package}."
        ) from None
