"""The format of a run's stored state. The names in it are fixed here, and follow no class."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .coordinates import Coordinates
from .guide import Guide
from .moves import Mixture
from .polynomials import Terms
from .priors import QuickPriors
from .run import Run
from .schedules import Record, Window
from .squares import Squares
from .surrogate import Mode, Patch, Shape, Surrogate

FORMAT_VERSION = 3

# For each part of a run: {name in the file: attribute}. Only the attributes may ever change.
_RUN = {
    "rows": "rows",
    "n_params": "n_params",
    "still": "still",
    "step": "step",
    "restarts": "restarts",
    "ess": "ess",
    "converged": "converged",
    "opening": "opening",
}
_COORDINATES = {
    "coordinates.logarithmic": "logarithmic",
    "coordinates.origins": "origins",
    "coordinates.periods": "periods",
    "coordinates.cuts": "cuts",
}
_GUIDE = {
    "guide.temperature": "temperature",
    "guide.log_norms": "log_norms",
    "guide.draws": "draws",
    "guide.wide": "wide",
    "guide.n_steps": "n_steps",
    "guide.staying": "staying",
    "guide.ready_at": "ready_at",
    "guide.tally": "tally",
}
# These stand after "mode.N.", and the terms' after that and "patch." or "squares.".
_MODE = {"point": "point", "rows": "rows"}
_PATCH = {
    "patch.coefficients": "coefficients",
    "patch.shapes": "shapes",
    "patch.natural": "natural",
}
_SQUARES = {"squares.coefficients": "coefficients", "squares.floor": "floor"}
_TERMS = {"centre": "centre", "whiten": "whiten", "n_slow": "n_slow", "most": "most"}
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
    parts: list[tuple[Any, Mapping[str, str], str]] = [
        *((run, _RUN, ""), (run.mixture, _MIXTURE, ""), (run.window, _WINDOW, "")),
        *((run.record, _RECORD, ""), (run.coordinates, _COORDINATES, ""), (run.guide, _GUIDE, "")),
    ]
    surrogate = run.guide.surrogate if run.guide else None
    for number, (mode, patch) in enumerate(
        zip(surrogate.modes, surrogate.patches, strict=True) if surrogate else ()
    ):
        start = f"mode.{number}."
        parts += [(mode, _MODE, start), (patch, _PATCH, start), (patch.squares, _SQUARES, start)]
        parts += [
            (patch.terms, _TERMS, f"{start}patch."),
            (patch.squares and patch.squares.terms, _TERMS, f"{start}squares."),
        ]
    return dict(zip(_RANDOM, run.random_state[1:], strict=True)) | {
        start + stored: getattr(part, attribute)
        for part, names, start in parts
        if part is not None
        for stored, attribute in names.items()
    }


def run_from(
    saved: Mapping[str, Any], log: logging.Logger, priors: Sequence[Any], coordinates: Coordinates
) -> Run:
    """The inverse of `arrays_of`, given the parameters' priors and a new run's coordinates."""
    if saved["format_version"] < 2:  # whose moves were learnt in the parameters themselves
        plain = replace(coordinates, logarithmic=np.zeros_like(coordinates.logarithmic))
        saved = {
            "opening": 40,
            **{name: getattr(plain, a) for name, a in _COORDINATES.items()},
            **saved,
        }

    def read(names: Mapping[str, str], start: str = "") -> dict[str, Any]:
        return {attribute: saved[start + stored] for stored, attribute in names.items()}

    def patch(start: str) -> Patch:
        own, squares = read(_PATCH, start), None
        if f"{start}squares.floor" in saved:
            squares = Squares(Terms(**read(_TERMS, f"{start}squares.")), **read(_SQUARES, start))
        own["shapes"] = [Shape(int(size), *rest) for size, *rest in own["shapes"].tolist()]
        return Patch(terms=Terms(**read(_TERMS, f"{start}patch.")), squares=squares, **own)

    window, coordinates, guide = Window(**read(_WINDOW)), Coordinates(**read(_COORDINATES)), None
    window.snapshots = list(window.snapshots)
    if starts := [f"mode.{n}." for n in range(len(saved)) if f"mode.{n}.point" in saved]:
        modes = [Mode(**read(_MODE, start)) for start in starts]
        guide = Guide(
            Surrogate(QuickPriors(priors, coordinates), modes, list(map(patch, starts))),
            **read(_GUIDE),
        )
    return Run(
        **read(_RUN),
        random_state=("MT19937", *(saved[name] for name in _RANDOM)),
        mixture=Mixture(**read(_MIXTURE)),
        coordinates=coordinates,
        window=window,
        record=Record(**read(_RECORD)) if _RECORD.keys() <= saved.keys() else None,
        guide=guide,
        log=log,
    )
