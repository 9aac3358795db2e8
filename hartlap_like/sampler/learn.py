"""The second stage: learn a surrogate, and start the walkers as its draws."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..findings import Finding, report
from ..mcmc.convergence import depth
from ..model.walls import NO_WEIGHT
from ..surrogate.learning import learn_surrogate
from ..surrogate.run import GIVEN_UP
from ..surrogate.surrogate import Surrogate
from ..surrogate.transition import SurrogateTransition, transition_for
from .start import chain_at_modes
from .state import Context, SamplerState
from .target import CachedTarget

_DRAWS_A_WALKER = 8  # so a surrogate of which over 7/8 is zero gives way to the plain moves
_TAIL = 0.025  # the mass beyond each end of a 95% interval
_RULED_OUT, _STRAYS = 10, 3  # an error of ln P, and the points at which it may be chance
_RELEARNINGS = 3  # after these, a surrogate that keeps failing is given up


def learn(state: SamplerState, context: Context, rng: np.random.Generator) -> SamplerState:
    """With a transition and the chain's start; or as it was, if no surrogate is of use."""
    found = _learnt(state, context, rng, None)
    return (found and _started(state, context, rng, *found)) or _given_up(state, context)


def learn_again(state: SamplerState, context: Context) -> SamplerState:
    """From all evaluations, those of the chain included.

    The new surrogate shows how much mass the old one lacked. The rows so far stay in the chain only
    if that biases a tail by less than the Monte Carlo error that it will have in the end.
    """
    chain, old, ess = state.chain, state.transition, context.options.ess
    assert chain is not None
    assert old is not None
    if old.has_failed and max(chain.restarts, old.refits) >= _RELEARNINGS:
        return _given_up(state, context)
    context.log.info("The surrogate has wasted %.0f calls, so it learns from the chain.", old.waste)
    rng = chain.generator()
    if (found := _learnt(state, context, rng, old.proposal.surrogate)) is None:
        unchanged = replace(old, refits=old.refits + 1, waste=0.0)
        return _given_up(state, context) if old.has_failed else replace(state, transition=unchanged)
    new, draws = found
    if _cannot_follow(new.proposal.surrogate, CachedTarget(context, state.coordinates)):
        return _given_up(state, context)
    rows_in_the_end = ess * max(chain.row_time, old.expected_time)
    missed, share = (
        new.missed_by(old, draws),
        len(chain.recorded) * len(chain.rows) / rows_in_the_end,
    )
    if missed * min(share, 1) < math.sqrt(_TAIL / ess):
        return replace(state, transition=new.after(old, len(chain.recorded)))
    text = f"The surrogate lacked {missed:.1%} of the posterior."
    report(Finding("surrogate-relearnt", text), context.log)
    return _started(state, context, rng, new, draws) or _given_up(state, context)


def _learnt(
    state: SamplerState, context: Context, rng: np.random.Generator, earlier: Surrogate | None
) -> tuple[SurrogateTransition, Array] | None:
    """A transition, and draws from its surrogate."""
    target, spread = CachedTarget(context, state.coordinates), context.cache.pool.starmap
    ess, count = context.options.ess, _DRAWS_A_WALKER * _n_walkers(state, context)
    with suppress(np.linalg.LinAlgError):  # its particles have collapsed
        learnt = learn_surrogate(target, state.modes, ess, rng, context.log, spread, earlier)
        if learnt and learnt.surrogate:
            return transition_for(learnt.surrogate, learnt.particles, count, rng, spread)
    return None


def _cannot_follow(surrogate: Surrogate, target: CachedTarget) -> bool:
    """Whether it rules out points in the posterior's bulk, although it was fitted to them."""
    known = target.known()
    true = known.log_posterior(target.prior)
    bulk = true > true.max() - depth(len(target.slow), 2 * _TAIL)
    return bool(np.sum(true[bulk] > surrogate(known.points[bulk]) + _RULED_OUT) > _STRAYS)


def _started(
    state: SamplerState,
    context: Context,
    rng: np.random.Generator,
    transition: SurrogateTransition,
    draws: Array,
) -> SamplerState | None:
    """With new walkers among the draws; None if the posterior is zero at too many of those."""
    target, n_walkers = CachedTarget(context, state.coordinates), _n_walkers(state, context)
    true, rows = _until_finite(target, draws[: _DRAWS_A_WALKER * n_walkers], n_walkers)
    if np.count_nonzero(finite := true > -np.inf) < n_walkers:
        return None
    chain = chain_at_modes(state, rows[finite], context, rng)
    transition = transition.expecting(draws[: len(true)], true, chain.step)
    chain = replace(chain, coordinates=state.coordinates)  # those of the surrogate
    return replace(state, transition=transition, chain=chain)


def _given_up(state: SamplerState, context: Context) -> SamplerState:
    report(GIVEN_UP, context.log)
    chain = state.chain and state.chain.restarted(state.chain.rows)
    return replace(state, transition=None, chain=chain)


def _n_walkers(state: SamplerState, context: Context) -> int:
    return len(state.chain.rows) if state.chain else context.options.n_walkers


def _until_finite(target: CachedTarget, points: Array, count: int) -> tuple[Array, Array]:
    """`rows` of the first points, until the posterior is not zero, or as good as, at so many."""
    least = target.highest() - NO_WEIGHT / 2

    def evaluated(points: Array) -> tuple[Array, Array]:
        true, rows = target.rows(points)
        return np.where(true > least, true, -np.inf), rows

    true, rows = evaluated(points[:count])
    while len(true) < len(points) and (lacking := count - np.sum(true > -np.inf)):
        more = evaluated(points[len(true) :][:lacking])
        true, rows = np.r_[true, more[0]], np.vstack([rows, more[1]])
    return true, rows
