"""The `hartlap-like` command. A subcommand's flags are the keywords of the study of its name.

A *study* is a public function that runs one whole analysis, such as `check`, and returns a result
that can be printed.
"""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ..audience import messages_for
from ..errors import InputError
from ..logs import logging_restored
from ..parallel import is_main_process
from .parser import build_parser

_PROGRESS_LOGGER = "hartlap_like.progress"
# The shells' exit status for a program that Ctrl-C has ended.
_INTERRUPTED_STATUS = 130
# All MPI ranks of these studies hold the same result, so only one rank prints it.
_STUDIES_SHARED_BY_RANKS = ("coverage", "significance", "fit_mocks", "shifts", "profile", "report")


@messages_for("shell")  # Messages then name flags and commands, not keywords and functions.
def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status.

    Its result goes to standard output, and all else to standard error.
    """
    flags = vars(build_parser().parse_args(argv))
    command = flags.pop("command")
    as_json = flags.pop("json")
    study_name = command.replace("-", "_")
    if "output" in flags and flags["output"] is None:
        flags["output"] = _default_output_folder(study_name, flags)
    os.environ.setdefault("COBAYA_NOMPI", "1")  # Each rank builds its own model.
    os.environ["MPLBACKEND"] = "agg"  # Figures go to files.

    handler = _StderrHandler()
    try:
        with _output_to_stderr(handler):
            study_module = import_module(f"..studies.{study_name}", __name__)
            study = getattr(study_module, study_name)
            result = study(**flags)
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
    except (InputError, PermissionError, NotADirectoryError, FileExistsError) as error:
        if str(error) != handler.last_error:  # Cobaya's errors log themselves.
            print(f"hartlap-like {command}: {error}", file=sys.stderr)
        return 1

    if study_name not in _STUDIES_SHARED_BY_RANKS or is_main_process():
        with suppress(BrokenPipeError):  # A reader such as `head` may close the pipe early.
            print(result.as_json() if as_json else result, flush=True)
    return 0


def _default_output_folder(study_name: str, flags: dict[str, Any]) -> Path:
    """Return the folder to write in when --output is not given.

    A study of a finished chain, whose `root` is the `output` of its run, writes beside that chain.
    Any other takes the first of hartlap_output/STEM, STEM_2, ... that does not exist. With --force
    it takes STEM in any case. `config` and `subject` are two names for a study's input file.
    """
    root = flags.get("root")
    if root:
        return Path(root if os.path.isdir(root) else os.path.dirname(root))
    config = flags.get("config") or flags.get("subject")
    stem = f"{Path(config).stem}_{study_name}" if config else flags.get("model", study_name)
    parent = Path("hartlap_output")
    folder = parent / stem
    suffix = 1
    while not flags["force"] and folder.exists():
        suffix += 1
        folder = parent / f"{stem}_{suffix}"
    return folder


@contextmanager
def _output_to_stderr(handler: logging.Handler) -> Iterator[None]:
    """Send printed text to standard error, and warnings and progress to `handler`, in a block."""
    progress = logging.getLogger(_PROGRESS_LOGGER)
    level = progress.level
    with logging_restored(), redirect_stdout(sys.stderr):
        logging.root.setLevel(logging.WARNING)
        logging.root.addHandler(handler)
        progress.setLevel(logging.INFO)
        try:
            yield
        finally:
            progress.setLevel(level)


class _StderrHandler(logging.StreamHandler):
    """A handler that writes log lines to standard error, in Cobaya's style.

    It remembers the text of the `last_error`, so that `main` does not print that again.
    """

    last_error: str | None = None

    def format(self, record: logging.LogRecord) -> str:
        """Return "[logger] *LEVEL* text", or the bare text for a line of progress."""
        text = super().format(record)
        if record.levelno >= logging.ERROR:
            self.last_error = text
        if record.name == _PROGRESS_LOGGER:
            return text
        level_mark = f"*{record.levelname}* " if record.levelno >= logging.WARNING else ""
        return f"[{record.name}] {level_mark}{text}"
