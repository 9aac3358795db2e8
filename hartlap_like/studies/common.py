"""What the studies share: how they show progress, fit, and claim a folder."""

import functools
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..arrays import Array
from ..audience import addressing
from ..errors import Arguments, InputError, Returned
from ..findings import collecting
from ..logs import logging_restored
from ..model.cost import Cost
from ..model.forward import ForwardModel
from ..optimize.least_squares import Fitter
from ..parallel import is_main

Folder = str | os.PathLike | None

# Where it logs INFO, as under the command, progress shows at once and samplers say what they do.
PROGRESS = logging.getLogger("hartlap_like.progress")


def study(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Give a study its collection of findings, an `InputError` for bad input, and tidy logging."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        try:
            with logging_restored(), addressing("python"), collecting():
                return function(*args, **options)
        except Exception as error:
            logged = getattr(sys.modules.get("cobaya.log"), "LoggedError", ())
            if not isinstance(error, logged):
                raise
            raise InputError(str(error)) from None

    return wrapper


def sampler_log_level() -> int:
    """From which a sampler that a study runs may log."""
    return logging.INFO if PROGRESS.isEnabledFor(logging.INFO) else logging.WARNING


def progress(what: str, unit: str, total: int | None = None, *, at_once: bool = True) -> tqdm:
    """A counter on standard error. In a notebook or a script it shows only for slow work."""
    delay = 0 if at_once and PROGRESS.isEnabledFor(logging.INFO) else 2
    return tqdm(
        desc=what, unit=f" {unit}", total=total, delay=delay, mininterval=0.5, disable=not is_main()
    )


@contextmanager
def fitting(
    model: ForwardModel, noise: Array, max_calls: int | None, starts: Array | None = None
) -> Iterator[Fitter]:
    """A fitter that shows its number of calls."""
    if not model.names:
        raise InputError("the likelihood has no sampled parameter. Give one a prior.")
    with progress("fitting", "calls", at_once=model.cost > Cost.VECTORISED) as counter:
        yield Fitter(model, noise, max_calls=max_calls, starts=starts, on_calls=counter.update)


def advancing(counter: tqdm, unit: int = 1) -> Callable[[int], object]:
    """An `on_progress` for a pool's map, each of whose tasks does so many units."""
    return lambda done: counter.update(min(done * unit, counter.total) - counter.n)


def claim_folder(output: Folder, files: Iterable[str], force: bool) -> Path | None:
    """The folder in which a study may write these files or globs. It is not created yet."""
    if output is None:
        return None
    folder = Path(output).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--output {folder} is a file. Name a folder.")
    existing = next((path for pattern in files for path in folder.glob(pattern)), None)
    if existing and not force:
        raise InputError(f"{existing} exists. Choose another --output, or overwrite with --force.")
    return folder


def save(result: Any, folder: Path | None, json_file: str, *figure_files: str) -> None:
    """Write a result's JSON and its figure, if there is a folder."""
    if folder is None:
        return
    folder.mkdir(parents=True, exist_ok=True)
    result.save(folder / json_file)
    figure = result.figure()
    for name in figure_files:
        figure.savefig(folder / name, dpi=figure.dpi, bbox_inches="tight")


def as_names(names: str | Iterable[str] | None) -> list[str] | None:
    """A list of names, of which one may be given bare."""
    return None if names is None else [names] if isinstance(names, str) else list(names) or None
