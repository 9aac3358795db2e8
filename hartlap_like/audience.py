"""Word a message for whoever reads it: a user of the command line, or a caller in Python.

Messages are written once, with the names of the command line. In Python its flags become the
keywords of the same name, and its commands become functions.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Audience = Literal["python", "shell"]

# The flags that messages name. Any other word that starts with two dashes is the user's own.
FLAGS = (
    "already-applied",
    "burn-in",
    "chain",
    "chains",
    "compress",
    "correction",
    "corrections",
    "fiducial",
    "force",
    "labels",
    "likelihood",
    "linearise",
    "log-normalisation",
    "max-calls",
    "mocks",
    "n-bins",
    "n-mocks",
    "n-params",
    "n-sims",
    "null",
    "output",
    "params",
    "reference",
    "results",
    "rough-covariance",
    "rough-estimator",
    "surrogate",
    "trials",
    "true-covariance",
    "truth",
    "variants",
    "x-max",
    "x-min",
)
# A flag, or the argument CONFIG, counts only as a word of its own, and not within a file's name.
_FLAG = re.compile(rf"(?<![^\s(])--({'|'.join(FLAGS)})(?![\w/-]|\.\w)")
_CONFIG = re.compile(r"(?<!\S)CONFIG(?![\w/-]|\.\w)")
_COMMAND = re.compile(r"`hartlap-like ([a-z-]+)`")

_audience: ContextVar[Audience | None] = ContextVar("audience", default=None)


@contextmanager
def messages_for(audience: Audience) -> Iterator[None]:
    """Word messages for this audience inside a block, unless an outer block has chosen one."""
    token = _audience.set(_audience.get() or audience)
    try:
        yield
    finally:
        _audience.reset(token)


def word_for_audience(message: str) -> str:
    """Return a message in the words of the present audience, which is Python by default.

    >>> word_for_audience("Raise --max-calls, or run `hartlap-like null-test`.")
    'Raise `max_calls`, or run `hartlap_like.null_test`.'
    """
    if _audience.get() == "shell":
        return message
    message = _FLAG.sub(lambda flag: f"`{_python_name(flag[1])}`", message)
    message = _CONFIG.sub("the analysis", message)
    return _COMMAND.sub(lambda command: f"`hartlap_like.{_python_name(command[1])}`", message)


def _python_name(name: str) -> str:
    """Return the keyword or function that corresponds to a flag or command."""
    return name.replace("-", "_")
