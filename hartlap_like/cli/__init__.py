"""The `hartlap-like` command. A subcommand's flags are the keywords of the study of its name."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

from ..audience import addressing
from ..errors import InputError
from ..logs import logging_restored
from ..parallel import is_main
from .parser import build_parser

_PROGRESS = "hartlap_like.progress"


@addressing("shell")
def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Its result goes to standard output, and all else to standard error."""
    flags = vars(build_parser().parse_args(argv))
    command, as_json = flags.pop("command"), flags.pop("json")
    name = command.replace("-", "_")
    if "output" in flags and flags["output"] is None:
        flags["output"] = _new_folder(name, flags)
    os.environ.setdefault("COBAYA_NOMPI", "1")  # each rank builds its own model
    os.environ["MPLBACKEND"] = "agg"  # figures go to files
    handler = _Stderr()
    try:
        with _all_else_to(handler):
            result = getattr(import_module(f"..studies.{name}", __name__), name)(**flags)
    except KeyboardInterrupt:
        return 130
    except (InputError, PermissionError, NotADirectoryError, FileExistsError) as error:
        if str(error) != handler.last_error:  # Cobaya's errors log themselves
            print(f"hartlap-like {command}: {error}", file=sys.stderr)
        return 1
    if name not in ("coverage", "significance") or is_main():  # whose ranks share one result
        with suppress(BrokenPipeError):  # as under `| head`
            print(result.as_json() if as_json else result, flush=True)
    return 0


def _new_folder(command: str, flags: dict[str, Any]) -> Path:
    """A chain's own; or the first free one in hartlap_output/, or with --force the first."""
    if root := flags.get("root"):
        return Path(root if os.path.isdir(root) else os.path.dirname(root))
    config = flags.get("config") or flags.get("subject")
    stem = f"{Path(config).stem}_{command}" if config else flags.get("model", command)
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    folders = (Path("hartlap_output", name) for name in names)
    return next(folder for folder in folders if flags["force"] or not folder.exists())


@contextmanager
def _all_else_to(handler: logging.Handler) -> Iterator[None]:
    progress = logging.getLogger(_PROGRESS)
    level = progress.level
    with logging_restored(), redirect_stdout(sys.stderr):
        logging.root.setLevel(logging.WARNING)
        logging.root.addHandler(handler)
        progress.setLevel(logging.INFO)
        try:
            yield
        finally:
            progress.setLevel(level)


class _Stderr(logging.StreamHandler):
    """Log lines in Cobaya's style."""

    last_error: str | None = None

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if record.levelno >= logging.ERROR:
            self.last_error = text
        mark = f"*{record.levelname}* " * (record.levelno >= logging.WARNING)
        return text if record.name == _PROGRESS else f"[{record.name}] {mark}{text}"
