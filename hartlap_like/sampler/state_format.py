"""The format of a run's stored state. The names in it are fixed here, and follow no class."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..mcmc.coordinates import Coordinates
from ..mcmc.move_mixture import MoveMixture
from ..mcmc.schedules import Record, Window
from ..mcmc.state import ChainState
from ..model.posterior import Posterior
from ..stats.gaussian import GaussianApproximation
from ..stats.weights import WeightSums
from ..surrogate.region import Cuts
from ..surrogate.straightening import Straightening
from ..surrogate.surrogate import LocalSurrogate, Surrogate, arrays_under
from ..surrogate.transition import Proposal, SurrogateTransition
from .cache import EvaluationCache
from .state import SamplerState

STATE_VERSION = 4

# For each part of a state: {name in the file: attribute}. Only the attributes may ever change.
_CHAIN = {
    "rows": "rows",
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
_PROPOSAL = {
    "guide.temperature": "temperature",
    "guide.log_norms": "log_norms",
    "guide.draws": "draws",
    "guide.wide": "wide",
}
_TRANSITION = {
    "guide.n_steps": "n_steps",
    "guide.staying": "rejection",
    "guide.ready_at": "ready_at",
    "guide.earlier_proposals": "earlier_proposals",
    "guide.waste": "waste",
    "guide.refits": "refits",
    "guide.first_row": "first_row",
}
_SINCE_FORMAT_4 = ("guide.earlier_proposals", "guide.waste", "guide.refits", "guide.first_row")
# These stand after "mode.N.", and each kind of surrogate's own after that and the kind's name.
_MODE = {"point": "mean", "rows": "root"}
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


def arrays_of(state: SamplerState, cache: EvaluationCache) -> dict[str, Any]:
    """All of a state but its recorded rows, and the calls that led to it."""
    chain, transition = state.chain, state.transition
    assert chain is not None
    arrays = {
        "format_version": STATE_VERSION,
        "calls.names": list(cache.calls),
        "calls.counts": list(cache.calls.values()),
        "journal.entries": cache.count,
        "n_params": chain.n_params,
        **dict(zip(_RANDOM, chain.random_state[1:], strict=True)),
        **_written(chain, _CHAIN),
        **_written(chain.mixture, _MIXTURE),
        **_written(chain.window, _WINDOW),
        **_written(chain.coordinates, _COORDINATES),
        **(_written(chain.record, _RECORD) if chain.record else {}),
    }
    if transition is None:
        return arrays
    sums, surrogate = transition.weights, transition.proposal.surrogate
    arrays |= _written(transition, _TRANSITION) | _written(transition.proposal, _PROPOSAL)
    arrays["guide.tally"] = sums.count, sums.log_sum, sums.log_sum_of_squares
    arrays |= {f"ridge.{name}": a for name, a in transition.proposal.straightening.arrays().items()}
    arrays["guide.cuts"] = np.array(surrogate.cuts.names, dtype=str)
    for number, (mode, local) in enumerate(zip(surrogate.modes, surrogate.local, strict=True)):
        own = _written(mode, _MODE) | local.arrays()
        arrays |= {f"mode.{number}.{name}": value for name, value in own.items()}
    return arrays


def has_stored_surrogate(root: str) -> bool | None:
    """Whether the run whose files start so was last proposing from one; None without its state."""
    if not (path := Path(f"{root}state.npz")).is_file():
        return None
    with np.load(path, allow_pickle=False) as archive:
        return "guide.tally" in archive


def calls_from(saved: Mapping[str, Any]) -> tuple[int, dict[str, int]]:
    """The journal's entries, and each component's calls. Format 1 has neither."""
    calls = zip(saved.get("calls.names", ()), saved.get("calls.counts", ()), strict=True)
    return saved.get("journal.entries", 0), dict(calls)


def state_from(saved: Mapping[str, Any], posterior: Posterior) -> SamplerState:
    """The inverse of `arrays_of`."""
    prior = posterior.prior
    saved = {**dict.fromkeys(_SINCE_FORMAT_4, 0), **saved}
    if saved["format_version"] < 2:  # whose moves were learnt in the parameters themselves
        usual = Coordinates.for_prior(prior)
        plain = replace(usual, logarithmic=np.zeros_like(usual.logarithmic))
        saved = {"opening": 40, **_written(plain, _COORDINATES), **saved}
    coordinates, window = Coordinates(**_read(saved, _COORDINATES)), Window(**_read(saved, _WINDOW))
    chain = ChainState(
        **_read(saved, _CHAIN),
        random_state=("MT19937", *(saved[name] for name in _RANDOM)),
        mixture=MoveMixture(**_read(saved, _MIXTURE)),
        coordinates=coordinates,
        window=replace(window, snapshots=tuple(window.snapshots)),
        record=Record(**_read(saved, _RECORD)) if _RECORD.keys() <= saved.keys() else None,
    )
    modes: list[GaussianApproximation] = []
    local = []
    while own := arrays_under(saved, f"mode.{len(modes)}."):
        modes.append(GaussianApproximation(prior.names, **_read(own, _MODE)))
        local.append(LocalSurrogate.from_arrays(own, coordinates))
    if not modes:
        return SamplerState(coordinates, chain=chain)
    cuts = Cuts(posterior, coordinates, [*map(str, saved.get("guide.cuts", ()))])
    surrogate = Surrogate(coordinates.transformed(prior), cuts, modes, local)
    ridge = Straightening.from_arrays(arrays_under(saved, "ridge."))
    transition = SurrogateTransition(
        Proposal(surrogate, **_read(saved, _PROPOSAL), straightening=ridge),
        **_read(saved, _TRANSITION),
        weights=WeightSums(*saved["guide.tally"]),
    )
    return SamplerState(coordinates, modes, transition=transition, chain=chain)


def _written(part: Any, names: Mapping[str, str]) -> dict[str, Any]:
    return {stored: getattr(part, attribute) for stored, attribute in names.items()}


def _read(saved: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {attribute: saved[stored] for stored, attribute in names.items()}
