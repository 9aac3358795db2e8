"""Start or resume a run, take it through its stages, and keep its files."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError
from ..mcmc.convergence import gelman_rubin
from ..mcmc.coordinates import Coordinates
from ..mcmc.files import N_FILES, Store
from ..mcmc.state import ChainState
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.posterior import Posterior
from ..parallel import Pool, run_in_pool
from . import progress
from .cache import EvaluationCache
from .journal import Journal
from .learn import learn, learn_again
from .maximise import maximise
from .options import SAMPLER_NAME, SamplerOptions
from .progress import Progress
from .sample import finished, sample
from .start import place_walkers, seed_from
from .state import Context, SamplerState
from .state_format import STATE_VERSION, arrays_of, calls_from, state_from

_SAME_POSTERIOR = 0.01  # in ln P: above a theory code's noise, and far below what moves a contour
_WALKERS_TO_COMPARE = 4  # on a resume; or one, where calls are expensive


@dataclass(frozen=True)
class Files:
    """Where a run keeps them.

    Attributes:
        root: the start of their names, such as "chains/line.".
        sampler: the name under which the .checkpoint file lists the run.
    """

    root: str
    resume: bool = False
    sampler: str = SAMPLER_NAME


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `chain` has shape (steps, walkers, columns). `calls` are those of each component."""

    chain: Array
    converged: bool
    ess: float
    calls: Mapping[str, int]
    slow_calls: int


def run_sampler(
    posterior: Posterior,
    options: SamplerOptions,
    rng: np.random.Generator,
    claim_files: Callable[[], Files | None],
    log: logging.Logger,
    world: Any = None,
    identity: Any = None,
) -> Outcome:
    """Sample a posterior.

    Every rank of an MPI `world` must call it, and gets the outcome. Only the first claims files.
    """

    def drive(pool: Pool[Posterior]) -> Outcome:
        return _Driver(pool, options, claim_files(), log).run(rng)

    # Threads only slow down small matrices, and a resume must repeat their rounding.
    with threadpool_limits(1 if posterior.is_cheap or options.surrogate else None, "blas"):
        return run_in_pool(drive, posterior, jobs=options.jobs, world=world, identity=identity)


class _Driver:
    """What the first process does."""

    def __init__(
        self,
        pool: Pool[Posterior],
        options: SamplerOptions,
        files: Files | None,
        log: logging.Logger,
    ) -> None:
        self._files, self._options, self._log, self._posterior = files, options, log, pool.held
        self._store = Store(files.root, pool.held.columns.names) if files else None
        self._journal = Journal(files.root) if files and options.slow else None
        self._cache = EvaluationCache(pool, self._journal)
        self._context = Context(self._cache, options, log, Progress(self._cache, options.goal, log))

    def run(self, rng: np.random.Generator) -> Outcome:
        resume, store = bool(self._files and self._files.resume), self._store
        head = self._journal.head() if self._journal and resume else None
        if store and resume and (store.has_state or head is None):
            state = self._resumed(store)
        else:
            state = self._started(self._seeded(rng, head))
        self._announce(state)
        while True:
            state = self._sampled(state)
            if state.transition and state.transition.has_failed:
                state = learn_again(state, self._context)
            elif self._options.goal.ends(_chain_of(state)):
                break
        self._checkpoint(state := finished(state, self._context))
        chain, cache = _chain_of(state), self._cache
        self._context.progress.at_the_end(chain, state.transition)
        return Outcome(chain.chain(), chain.converged, chain.ess, cache.calls, cache.slow_calls)

    def _started(self, rng: np.random.Generator) -> SamplerState:
        """The stages before the chain. A prior without bounds says nothing of where to start."""
        prior, context = self._posterior.prior, self._context
        state = SamplerState(Coordinates.for_prior(prior))
        if self._options.slow or prior.are(None).any():
            state = maximise(state, context, rng)
        if self._options.surrogate and state.modes:
            state = learn(state, context, rng)
        return state if state.chain else place_walkers(state, context, rng)

    def _sampled(self, state: SamplerState) -> SamplerState:
        """The stage `sample`, with a checkpoint whenever another step would make one overdue."""
        self._checkpoint(state)
        last_saved = last_step = time.monotonic()
        first_step, first_calls = _chain_of(state).step, self._cache.slow_calls
        steps = sample(state, self._context)
        for state in steps:
            now, chain = time.monotonic(), _chain_of(state)
            if (now - last_saved) + (now - last_step) > progress.INTERVAL:
                self._checkpoint(state)
                calls_a_step = (self._cache.slow_calls - first_calls) / (chain.step - first_step)
                self._context.progress.in_the_chain(chain, calls_a_step)
                last_saved = now
            last_step = now
        return state

    def _announce(self, state: SamplerState) -> None:
        n_walkers, processes = len(_chain_of(state).rows), self._cache.pool.size
        self._log.info("%d walkers on %d process(es).", n_walkers, processes)
        if processes > n_walkers // (1 if state.transition else 2):
            self._log.warning(
                "There are too few walkers to move at a time, so some ranks stay idle."
            )

    def _seeded(
        self, rng: np.random.Generator, head: Mapping[str, Any] | None
    ) -> np.random.Generator:
        """The generator of a slow run, or of the earlier one if that reached no checkpoint."""
        if not self._options.slow:
            return rng
        seed, columns = seed_from(rng), self._posterior.columns.names
        if head is not None:
            seed = head["seed"]
            if head["columns"] != columns:
                raise InputError(
                    "the parameters have changed since the run began. Restore them to resume."
                )
            if (row := self._cache.restore(0, {})) is not None:
                self._require_same_posterior(row)
            self._log.info("Resuming the start, from the evaluations that were made.")
        elif self._journal:
            self._journal.begin(seed, columns)
        return np.random.default_rng(seed)

    def _resumed(self, store: Store) -> SamplerState:
        saved = store.load(STATE_VERSION)
        state = state_from(saved, self._posterior.prior)
        chain = store.restore(saved, _chain_of(state))
        self._cache.restore(*calls_from(saved))
        self._require_same_posterior(chain.rows[: 1 if self._options.slow else _WALKERS_TO_COMPARE])
        self._log.info("Resuming at step %d.", chain.step)
        chain = replace(chain, converged=chain.converged and chain.ess >= self._options.ess)
        transition = state.transition if self._options.surrogate else None
        return replace(state, chain=chain, transition=transition)

    def _require_same_posterior(self, rows: Array) -> None:
        now = self._cache.rows(self._posterior.columns.points(rows))[:, MINUS_LOG_POSTERIOR]
        then = rows[:, MINUS_LOG_POSTERIOR]
        if not np.allclose(now, then, rtol=1e-10, atol=_SAME_POSTERIOR):
            raise InputError(
                f"the posterior has changed since the checkpoint: -ln P of a walker was "
                f"{then[0]:.6g} and is {now[0]:.6g}. Restore the data, model and priors, or start "
                "again under another `output` or with --force."
            )

    def _checkpoint(self, state: SamplerState) -> None:
        """Cobaya's grid tools read `converged` and `Rminus1_last`, and look for the .covmat."""
        chain = _chain_of(state)
        if self._store and self._files:
            spread, covariance = math.inf, np.empty(0)
            if len(chain.recorded) > 1:
                spread, covariance = gelman_rubin(chain.series()[:, :, 1:], N_FILES)
            summary = {
                "converged": chain.converged,
                "steps": chain.step,
                "ess": round(chain.ess),
                "Rminus1_last": spread,
                "calls": self._cache.calls,
            }
            text = yaml.safe_dump({"sampler": {self._files.sampler: summary}}, sort_keys=False)
            self._store.save(chain, arrays_of(state, self._cache), text)
            if spread < math.inf:
                self._store.save_covariance(covariance)
        if state.transition is None:  # or else a surrogate may have to be learnt again
            self._cache.forget()


def _chain_of(state: SamplerState) -> ChainState:
    assert state.chain is not None
    return state.chain
