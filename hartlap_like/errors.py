"""The one error that a user's mistake raises, and the checks of options that raise it."""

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

from .audience import worded

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class InputError(ValueError):
    """Input that cannot be used.

    Every function of the package raises this error for bad input. It is a `ValueError`, and its
    message names the file or option, the cause and the cure.
    """

    def __init__(self, message: str = "", *details: object) -> None:
        super().__init__(worded(str(message)), *details)


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Put the name of an option or a file before any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{culprit}: {error}") from None


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def naming(params: Mapping[str, float], digits: int = 8) -> str:
    """A point in parameter space, for a message."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in params.items())


def told_apart(old: float, new: float) -> tuple[str, str]:
    """Two numbers for a message, with enough digits to show how they differ.

    >>> told_apart(10000002.31, 10000002.81)
    ('10000002.3', '10000002.8')
    """
    digits = next((d for d in range(5, 17) if f"{old:.{d}g}" != f"{new:.{d}g}"), 16) + 1
    return f"{old:.{digits}g}", f"{new:.{digits}g}"


def one_of(what: str, name: Any, known: Iterable[str]) -> str:
    """Return `name` if it is among the known ones."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise InputError(f"unknown {what} {name!r}. Use one of: {listing(known, 40)}.")
    return name


def refusing_unknown_options(
    function: Callable[Arguments, Returned],
) -> Callable[Arguments, Returned]:
    """Make a misspelt keyword an `InputError` that lists the known ones."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        for name in options:
            one_of("option", name, known)
        return function(*args, **options)

    return wrapper


def is_number(value: Any) -> bool:
    """Whether a value is a real number, or an array of one with no axis and no unit.

    YAML's true and false are not.
    """
    if isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "iuf":
        return not (str(getattr(value, "unit", None) or "") or np.any(getattr(value, "mask", 0)))
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    """Whether a value is a whole number, be it written 3 or 3.0."""
    return is_number(value) and math.isfinite(value) and value == int(value)


def is_pair(value: Any) -> bool:
    """Whether a value is two numbers, neither of them NaN."""
    sized = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return sized and len(value) == 2 and all(is_number(v) and not math.isnan(v) for v in value)


def whole_number(option: str, value: Any, minimum: int = 1) -> int:
    """Return an option as an int. YAML reads 1e4 as a float, which is accepted."""
    if not (is_whole(value) and value >= minimum):
        raise InputError(f"{option} must be a whole number, {minimum} or more; got {value!r}.")
    return int(value)


def real_number(option: str, value: Any) -> float:
    """Return an option that may be any finite number from zero. A Python int stays one."""
    if not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{option} must be a number, 0 or more; got {value!r}.")
    return int(value) if isinstance(value, Integral) else float(value)


def positive_number(option: str, value: Any) -> float:
    """Return an option as a finite float above zero."""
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
