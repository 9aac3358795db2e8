"""Find and read the inputs that are stored beside a chain.

Cobaya writes ROOT.input.yaml, the input as the user gave it, and ROOT.updated.yaml, the same with
every default filled in. It writes the updated input anew before a resume can be refused, so that
file may describe a run that never took place. Our sampler therefore keeps a record, a copy of the
updated input that made the chain, as ROOT.as_run.yaml.

Cobaya's `post` reweights the chain ROOT into ROOT.post.SUFFIX, which has inputs of its own. A
`prefix` here is the path of a chain's ROOT.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from cobaya.input import get_info_path, split_prefix
from getdist.yaml_tools import yaml_load_file

from ..errors import InputError
from ..mcmc.files import atomic_write

_FORMAT_VERSION = 1
_RECORD_FIRST_LINE = (
    f"# The input that made this chain, as hartlap_like.Emcee recorded it. Format {_FORMAT_VERSION}"
)


class RunBlocks(NamedTuple):
    """The blocks `sampler` and `post` of one run's input, which are None and {} if missing."""

    sampler: Any
    post: dict[str, Any]


class InputRecord:
    """The record ROOT.as_run.yaml that belongs to one ROOT.updated.yaml.

    Attributes
    ----------
    path : Path
        The record's file, which need not exist yet.
    """

    def __init__(self, updated_path: Path) -> None:
        self._updated_path = updated_path
        start = updated_path.name.removesuffix("updated.yaml")
        self.path = updated_path.with_name(start + "as_run.yaml")

    def write(self, text: str | None = None) -> None:
        """Record this text, or by default the present .updated.yaml."""
        if text is None:
            text = self._updated_path.read_text(encoding="utf-8")
        with atomic_write(self.path) as file:
            file.write(f"{_RECORD_FIRST_LINE}\n{text}".encode())

    def restore(self) -> None:
        """Put the record back in place of the .updated.yaml, which getdist and `post` read."""
        if self.path.is_file():
            text = self._recorded_text()
            with atomic_write(self._updated_path) as file:
                file.write(text.encode())

    def is_needed(self) -> bool:
        """Return whether the record, and not the .updated.yaml, describes the chain.

        That is so if the .updated.yaml is missing, or has been written anew for the same sampler.
        If it names another sampler, then that sampler has replaced the chain.
        """
        if not self.path.is_file():
            return False
        if not self._updated_path.is_file():
            return True
        if self._recorded_text() == self._updated_path.read_text(encoding="utf-8"):
            return False
        recorded_samplers = load_stored_input(self.path).get("sampler") or ()
        present_samplers = load_stored_input(self._updated_path).get("sampler") or ()
        return list(recorded_samplers) == list(present_samplers)

    def _recorded_text(self) -> str:
        """Return the record without its first line, which must show the format that we know."""
        first_line, _, text = self.path.read_text(encoding="utf-8").partition("\n")
        if first_line != _RECORD_FIRST_LINE:
            raise InputError(f"{self.path} is damaged, or from a newer hartlap_like. Upgrade.")
        return text


def find_updated_input(prefix: str) -> Path | None:
    """Return the path of the updated input that made a chain, or None if there is none."""
    record = InputRecord(Path(get_info_path(*split_prefix(prefix))))
    return record.path if record.is_needed() else _find_cobaya_input(prefix, "updated")


def load_stored_input(path: Path) -> dict[str, Any]:
    """Read a stored input with getdist's loader, which imports none of the run's classes."""
    return yaml_load_file(str(path)) or {}


def run_history(prefix: str) -> Iterator[RunBlocks]:
    """Yield the run that made a chain, and if that is a `post`, each run before it in turn.

    The history ends where a run's files are not found.
    """
    candidates = (find_updated_input(prefix), _find_cobaya_input(prefix, "input"))
    infos = [load_stored_input(path) for path in candidates if path]
    if not infos:
        return
    # The user's own input comes last if it is there, and its `post` block is preferred.
    post = infos[-1].get("post") or {}
    sampler = next((info["sampler"] for info in infos if info.get("sampler")), None)
    yield RunBlocks(sampler, post)
    # A `post` with its own `output` has a name that does not lead back to the earlier chain.
    if post and "output" not in post:
        ending = f".post.{post.get('suffix')}"
        if prefix.endswith(ending):
            yield from run_history(prefix.removesuffix(ending))


def likelihoods_added_by_post(prefix: str) -> list[str]:
    """Return the names of the likelihoods that any `post` in a chain's history has added."""
    names: list[str] = []
    for run in run_history(prefix):
        added_blocks = run.post.get("add") or {}
        names.extend(added_blocks.get("likelihood") or ())
    return names


def has_burn_in(prefix: str) -> bool | None:
    """Return whether a chain is from Cobaya's mcmc, and no `post` has skipped its start.

    The result is None for the chain of a `post` whose first run is not found.
    """
    runs = list(run_history(prefix))
    if not runs or any(run.post.get("skip") for run in runs):
        return False
    for run in runs:
        if run.sampler:
            return "mcmc" in run.sampler
    return None if runs[-1].post else False


def _find_cobaya_input(prefix: str, kind: str) -> Path | None:
    """Return the path of Cobaya's "input" or "updated" file beside a chain, if that exists."""
    path = Path(get_info_path(*split_prefix(prefix), kind=kind))
    return path if path.is_file() else None
