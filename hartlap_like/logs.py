"""Leave the caller's logging as it was, which Cobaya and getdist do not."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logging_restored() -> Iterator[None]:
    """Restore the root logger's level and handlers, and the hook for exceptions, after a block."""
    root = logging.root
    exception_hook = sys.excepthook
    root_level = root.level
    disabled_level = root.manager.disable
    handler_levels = {handler: handler.level for handler in root.handlers}
    try:
        yield
    finally:
        root.handlers[:] = list(handler_levels)
        sys.excepthook = exception_hook
        for handler, level in handler_levels.items():
            handler.setLevel(level)
        root.setLevel(root_level)
        logging.disable(disabled_level)


@contextmanager
def silenced() -> Iterator[None]:
    """Turn all logging off inside a block."""
    with logging_restored():
        logging.disable(logging.CRITICAL)
        yield
