"""Leave the caller's logging as it was, which Cobaya and getdist do not."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logging_restored() -> Iterator[None]:
    """Afterwards the root logger's level and handlers, and the hook for exceptions, are back."""
    root, hook = logging.root, sys.excepthook
    level, disabled = root.level, root.manager.disable
    handlers = {handler: handler.level for handler in root.handlers}
    try:
        yield
    finally:
        root.handlers[:], sys.excepthook = handlers, hook
        for handler, own in handlers.items():
            handler.setLevel(own)
        root.setLevel(level)
        logging.disable(disabled)


@contextmanager
def silenced() -> Iterator[None]:
    """Nothing is logged inside."""
    with logging_restored():
        logging.disable(logging.CRITICAL)
        yield
