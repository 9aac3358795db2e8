"""The third stage: move the walkers until the chain has enough effective samples."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..mcmc.ensemble import Evaluate
from ..mcmc.run import plain_steps
from ..mcmc.state import ChainState
from ..mcmc.stopping import measured
from ..model.rows import Extras
from ..surrogate.run import surrogate_steps
from .state import Context, SamplerState

_SPARE_RESULTS = 8  # of the slow components, beside two for each walker of a process
_SAME = 1e-8  # the rounding by which a batch may differ from its points one by one


def sample(state: SamplerState, context: Context) -> Iterator[SamplerState]:
    """The state after each step, until the chain ends or its transition fails or is dropped."""
    chain, cache, goal, log = state.chain, context.cache, context.options.goal, context.log
    assert chain is not None
    if state.transition:
        steps = surrogate_steps(
            chain, state.transition, cache.slow_rows, goal, log, cache.pool.starmap
        )
        for moved, transition in steps:
            yield replace(state, chain=moved, transition=transition)
        return
    fast = ~context.posterior.slow if context.options.slow else None
    for moved in plain_steps(chain, _evaluation(chain, context), goal, log, fast):
        yield replace(state, chain=moved)


def finished(state: SamplerState, context: Context) -> SamplerState:
    """With the ESS of a chain that ran out of steps measured once more."""
    chain, transition = state.chain, state.transition
    assert chain is not None
    if chain.converged:
        return state
    ceiling = transition.most_ess if transition else math.inf
    return replace(state, chain=measured(chain, ceiling))


def _evaluation(chain: ChainState, context: Context) -> Evaluate:
    """How the plain moves call the posterior."""
    cache, posterior = context.cache, context.posterior
    if context.options.slow:
        cache.keep_results(2 * len(chain.rows) // cache.pool.size + _SPARE_RESULTS)
        return partial(cache.slow_rows, extras=Extras.NONE, pinned=not posterior.slow.all())
    obstacle, batched = posterior.framework.obstacle, partial(cache.rows, batched=True)
    if obstacle is None and not np.allclose(batched(chain.parameters), chain.rows, _SAME, _SAME):
        obstacle = "batches disagree with the posterior of single points on the starting walkers"
    if obstacle is None:
        context.log.info("Taking the batched path: half of the ensemble in one call.")
        return batched
    context.log.info("Taking the general path, since %s.", obstacle)
    return cache.rows
