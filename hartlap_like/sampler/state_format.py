"""The format of a run's stored state, the arrays in ROOT.state.npz.

A "row" has the chain's columns at one point. A "surrogate" is a cheap approximation of the
posterior. In an "exact" chain it at most makes proposals, which the true posterior accepts or
rejects. A "verified" one has passed a test, and the rows are drawn from it alone.

The names of the arrays are fixed, whatever the attributes that they hold are called. Their prefixes
say what they belong to:

- "coordinates.", "mixture.", "window." and "record." are the parts of the chain's state.
- "random." is the state of the chain's Mersenne twister.
- "guide." is the transition, which is the Markov kernel that proposes from a surrogate.
- "ridge." is its straightening, a change of variables that makes a curved degeneracy straight.
- "mode.N." is the Gaussian of mode N, and the surrogate near it.
- "verified." is the test of a surrogate from which the rows are drawn, with its evidence and draws.
- "columns." is that surrogate's fit to the other columns of the chain.
- "calls." and "journal." count the evaluations that led to the state. The calls are counted for
  each theory and likelihood. The journal is a file with one numbered entry for each slow call.
"""

from collections.abc import Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..mcmc.coordinates import Coordinates
from ..mcmc.files import open_state_file
from ..mcmc.move_mixture import MoveMixture
from ..mcmc.schedules import RecordingSchedule, TuningWindow
from ..mcmc.state import ChainState
from ..model.posterior import Posterior
from ..stats.gaussian import GaussianApproximation
from ..stats.weights import WeightSums
from ..surrogate.accuracy import Accuracy
from ..surrogate.draws import DrawPool
from ..surrogate.learnt_rows import LearntRows
from ..surrogate.prefixes import add_prefix, select_by_prefix
from ..surrogate.proposal import Proposal
from ..surrogate.region import Cuts
from ..surrogate.straightening import Straightening
from ..surrogate.surrogate import LocalSurrogate, Surrogate
from ..surrogate.transition import SurrogateTransition
from .cache import EvaluationCache
from .evidence import Evidence
from .state import SamplerState, VerifiedSurrogate

STATE_VERSION = 5

_RANDOM_NAMES = ("random.0", "random.1", "random.2", "random.3")
_FORMAT_1_OPENING = 40  # Format 1 does not store its number of opening steps, which is this.


class StoredCalls(NamedTuple):
    """The number of the journal's entries at a checkpoint, and each component's calls by name."""

    n_entries: int
    calls: dict[str, int]


class SurrogateUse(NamedTuple):
    """Whether a run has a surrogate, and that surrogate's errors if the rows are drawn from it."""

    has_surrogate: bool
    accuracy: Accuracy | None


def state_to_arrays(state: SamplerState, cache: EvaluationCache) -> dict[str, Any]:
    """Return the arrays for all of a state but its recorded rows, and for the calls so far."""
    assert state.chain is not None
    arrays = {
        "format_version": STATE_VERSION,
        "calls.names": list(cache.calls),
        "calls.counts": list(cache.calls.values()),
        "journal.entries": cache.n_entries,
        "failed_test": state.has_failed_test,
        **_chain_to_arrays(state.chain),
    }
    if state.transition is not None:
        arrays |= _transition_to_arrays(state.transition)
    if state.verified is not None:
        arrays |= _verified_to_arrays(state.verified)
    return arrays


def state_from_arrays(saved: Mapping[str, Any], posterior: Posterior) -> SamplerState:
    """Rebuild a state from what `state_to_arrays` gave, in this format or an earlier one."""
    if saved["format_version"] < 2:
        # The moves of format 1 were learnt in the parameters themselves, with no logarithms.
        usual = Coordinates.from_prior(posterior.prior)
        linear = replace(usual, logarithmic=np.zeros_like(usual.logarithmic))
        saved = {"opening": _FORMAT_1_OPENING, **_coordinates_to_arrays(linear), **saved}
    chain = _chain_from_arrays(saved)
    has_failed_test = saved.get("failed_test", False)
    state = SamplerState(chain.coordinates, chain=chain, has_failed_test=has_failed_test)
    surrogate = _surrogate_from_arrays(saved, posterior, chain.coordinates)
    if surrogate is None:
        return state
    return replace(
        state,
        modes=surrogate.modes,
        transition=_transition_from_arrays(saved, surrogate),
        verified=_verified_from_arrays(saved, surrogate),
    )


def calls_from_arrays(saved: Mapping[str, Any]) -> StoredCalls:
    """Return the counts of entries and calls in a stored state. Format 1 has neither."""
    calls = zip(saved.get("calls.names", ()), saved.get("calls.counts", ()), strict=True)
    return StoredCalls(saved.get("journal.entries", 0), dict(calls))


def read_surrogate_use(root: str) -> SurrogateUse | None:
    """Return how a run was last using a surrogate, or None if it has no stored state.

    `root` is the start of the names of the run's files, such as "chains/line.".
    """
    path = Path(f"{root}state.npz")
    if not path.is_file():
        return None
    with open_state_file(path, purpose="tell how the chain was made") as archive:
        accuracy = None
        if "verified.errors" in archive:
            accuracy = Accuracy(*archive["verified.errors"].tolist())
        return SurrogateUse("guide.tally" in archive, accuracy)


def _chain_to_arrays(chain: ChainState) -> dict[str, Any]:
    """Return the arrays for a chain's walkers, moves and schedules."""
    arrays = {
        "n_params": chain.n_params,
        **dict(zip(_RANDOM_NAMES, chain.random_state[1:], strict=True)),
        "rows": chain.rows,
        "still": chain.steps_since_move,
        "step": chain.step,
        "restarts": chain.n_restarts,
        "ess": chain.ess,
        "converged": chain.converged,
        "opening": chain.n_opening_steps,
        "mixture.weights": chain.mixture.weights,
        "mixture.tuned": chain.mixture.tuned,
        "mixture.moments": chain.mixture.moments,
        "mixture.tallies": chain.mixture.tallies,
        "mixture.jumps": chain.mixture.jumps,
        "window.length": chain.window.length,
        "window.elapsed": chain.window.elapsed,
        "window.snapshots": chain.window.snapshots,
        **_coordinates_to_arrays(chain.coordinates),
    }
    if chain.record:
        arrays |= {
            "record.burn_in": chain.record.burn_in,
            "record.spacing": chain.record.spacing,
            "record.due": chain.record.due,
            "record.digits": chain.record.digits,
            "record.spaced_since": chain.record.spaced_since,
            "record.next_check": chain.record.next_check,
        }
    return arrays


def _coordinates_to_arrays(coordinates: Coordinates) -> dict[str, Any]:
    """Return the arrays for the coordinates in which the walkers move."""
    return {
        "coordinates.logarithmic": coordinates.logarithmic,
        "coordinates.origins": coordinates.origins,
        "coordinates.periods": coordinates.periods,
        "coordinates.cuts": coordinates.cuts,
    }


def _chain_from_arrays(saved: Mapping[str, Any]) -> ChainState:
    """Rebuild a chain's state, without its recorded rows."""
    coordinates = Coordinates(
        logarithmic=saved["coordinates.logarithmic"],
        origins=saved["coordinates.origins"],
        periods=saved["coordinates.periods"],
        cuts=saved["coordinates.cuts"],
    )
    window = TuningWindow(
        length=saved["window.length"],
        elapsed=saved["window.elapsed"],
        snapshots=tuple(saved["window.snapshots"]),
    )
    mixture = MoveMixture(
        weights=saved["mixture.weights"],
        tuned=saved["mixture.tuned"],
        moments=saved["mixture.moments"],
        tallies=saved["mixture.tallies"],
        jumps=saved["mixture.jumps"],
    )
    return ChainState(
        rows=saved["rows"],
        steps_since_move=saved["still"],
        step=saved["step"],
        n_restarts=saved["restarts"],
        ess=saved["ess"],
        converged=saved["converged"],
        n_opening_steps=saved["opening"],
        random_state=("MT19937", *(saved[name] for name in _RANDOM_NAMES)),
        mixture=mixture,
        coordinates=coordinates,
        window=window,
        record=_record_from_arrays(saved),
    )


def _record_from_arrays(saved: Mapping[str, Any]) -> RecordingSchedule | None:
    """Rebuild the schedule of recorded steps, or return None for a chain in burn-in."""
    try:
        return RecordingSchedule(
            burn_in=saved["record.burn_in"],
            spacing=saved["record.spacing"],
            due=saved["record.due"],
            digits=saved["record.digits"],
            spaced_since=saved["record.spaced_since"],
            next_check=saved["record.next_check"],
        )
    except KeyError:
        return None


def _transition_to_arrays(transition: SurrogateTransition) -> dict[str, Any]:
    """Return the arrays for a transition, with its proposal and its surrogate."""
    proposal = transition.proposal
    surrogate = proposal.surrogate
    sums = transition.weights
    arrays = {
        "guide.n_steps": transition.n_steps,
        "guide.staying": transition.rejection,
        "guide.ready_at": transition.ready_at,
        "guide.earlier_proposals": transition.n_earlier_proposals,
        "guide.waste": transition.waste,
        "guide.refits": transition.n_refits,
        "guide.first_row": transition.first_row,
        "guide.temperature": proposal.temperature,
        "guide.log_norms": proposal.log_norms,
        "guide.draws": proposal.inner_moments,
        "guide.wide": proposal.wide_moments,
        "guide.tally": (sums.count, sums.log_sum, sums.log_sum_of_squares),
        **add_prefix(proposal.straightening.arrays(), "ridge."),
        "guide.cuts": np.array(surrogate.cuts.names, dtype=str),
    }
    for index, mode in enumerate(surrogate.modes):
        local_arrays = surrogate.local_surrogates[index].arrays()
        # Here "rows" is the matrix R of the Gaussian's precision RᵀR, and not rows of the chain.
        mode_arrays = {"point": mode.mean, "rows": mode.root, **local_arrays}
        arrays |= add_prefix(mode_arrays, f"mode.{index}.")
    return arrays


def _surrogate_from_arrays(
    saved: Mapping[str, Any], posterior: Posterior, coordinates: Coordinates
) -> Surrogate | None:
    """Rebuild the surrogate with its modes, or return None if the state has none."""
    prior = posterior.prior
    modes: list[GaussianApproximation] = []
    local_surrogates = []
    while True:
        arrays = select_by_prefix(saved, f"mode.{len(modes)}.")
        if not arrays:
            break
        modes.append(GaussianApproximation(prior.names, mean=arrays["point"], root=arrays["rows"]))
        local_surrogates.append(LocalSurrogate.from_arrays(arrays, coordinates))
    if not modes:
        return None
    # The names are those of the priors on several parameters that were seen to be zero somewhere.
    cuts = Cuts(posterior, coordinates, names=list(map(str, saved.get("guide.cuts", ()))))
    return Surrogate(coordinates.transform_prior(prior), cuts, modes, local_surrogates)


def _transition_from_arrays(saved: Mapping[str, Any], surrogate: Surrogate) -> SurrogateTransition:
    """Rebuild the transition around its surrogate. Formats before 4 lack the counts of refits."""
    proposal = Proposal(
        surrogate=surrogate,
        temperature=saved["guide.temperature"],
        log_norms=saved["guide.log_norms"],
        inner_moments=saved["guide.draws"],
        wide_moments=saved["guide.wide"],
        straightening=Straightening.from_arrays(select_by_prefix(saved, "ridge.")),
    )
    return SurrogateTransition(
        proposal=proposal,
        n_steps=saved["guide.n_steps"],
        rejection=saved["guide.staying"],
        ready_at=saved["guide.ready_at"],
        weights=WeightSums(*saved["guide.tally"]),
        n_earlier_proposals=saved.get("guide.earlier_proposals", 0),
        waste=saved.get("guide.waste", 0),
        n_refits=saved.get("guide.refits", 0),
        first_row=saved.get("guide.first_row", 0),
    )


def _verified_to_arrays(verified: VerifiedSurrogate) -> dict[str, Any]:
    """Return the arrays for a surrogate from which the rows are drawn, but for its transition.

    The `obstacle` says why there is no evidence, or is empty. The `pool` holds the first draws from
    the surrogate, and its `row_time` is their autocorrelation time.
    """
    evidence = verified.evidence
    return {
        "verified.errors": astuple(verified.accuracy),
        "verified.evidence": [] if evidence.log_z is None else [evidence.log_z, evidence.error],
        "verified.obstacle": evidence.obstacle,
        "verified.draws": verified.pool.points,
        "verified.row_time": verified.pool.row_time,
        **add_prefix(verified.rows.arrays(), "columns."),
    }


def _verified_from_arrays(
    saved: Mapping[str, Any], surrogate: Surrogate
) -> VerifiedSurrogate | None:
    """Rebuild what the test of a surrogate gave, or return None for an exact chain."""
    if "verified.errors" not in saved:
        return None
    log_z, error = saved["verified.evidence"].tolist() or (None, None)
    return VerifiedSurrogate(
        rows=LearntRows.from_arrays(select_by_prefix(saved, "columns."), surrogate),
        accuracy=Accuracy(*saved["verified.errors"].tolist()),
        evidence=Evidence(log_z, error, saved["verified.obstacle"]),
        pool=DrawPool(saved["verified.draws"], saved["verified.row_time"]),
    )
