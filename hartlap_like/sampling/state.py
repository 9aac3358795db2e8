"""The format of a run's stored state. The names in it are fixed here, and follow no class."""

import logging
from collections.abc import Mapping
from typing import Any

from .moves import Mixture
from .run import Run
from .schedules import Record, Window

FORMAT_VERSION = 1

# For each part of a run: {name in the file: attribute}. Only the attributes may ever change.
_RUN = {
    "rows": "rows",
    "n_params": "n_params",
    "still": "still",
    "step": "step",
    "restarts": "restarts",
    "ess": "ess",
    "converged": "converged",
}
_MIXTURE = {
    "mixture.weights": "weights",
    "mixture.tuned": "tuned",
    "mixture.moments": "moments",
    "mixture.tallies": "tallies",
    "mixture.jumps": "jumps",
}
_WINDOW = {"window.length": "length", "window.elapsed": "elapsed", "window.snapshots": "snapshots"}
_RECORD = {
    "record.burn_in": "burn_in",
    "record.spacing": "spacing",
    "record.due": "due",
    "record.digits": "digits",
    "record.spaced_since": "spaced_since",
    "record.next_check": "next_check",
}
_RANDOM = ("random.0", "random.1", "random.2", "random.3")  # the Mersenne twister's state


def arrays_of(run: Run) -> dict[str, Any]:
    """All of a run but its recorded rows. There is no record during burn-in."""
    parts = (run, _RUN), (run.mixture, _MIXTURE), (run.window, _WINDOW), (run.record, _RECORD)
    return dict(zip(_RANDOM, run.random_state[1:], strict=True)) | {
        stored: getattr(part, attribute)
        for part, names in parts
        if part is not None
        for stored, attribute in names.items()
    }


def run_from(saved: Mapping[str, Any], log: logging.Logger) -> Run:
    """The inverse of `arrays_of`."""

    def read(names: Mapping[str, str]) -> dict[str, Any]:
        return {attribute: saved[stored] for stored, attribute in names.items()}

    window = Window(**read(_WINDOW))
    window.snapshots = list(window.snapshots)
    return Run(
        **read(_RUN),
        random_state=("MT19937", *(saved[name] for name in _RANDOM)),
        mixture=Mixture(**read(_MIXTURE)),
        window=window,
        record=Record(**read(_RECORD)) if _RECORD.keys() <= saved.keys() else None,
        log=log,
    )
