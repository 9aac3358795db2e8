"""Take a run through its stages, from its start or from where it was stopped.

The stages are `find_modes`, `learn` and `sample`. The second learns a "surrogate", which is a cheap
approximation of the posterior P, and builds the "transition" that proposes from it. A run that need
not be exact samples the surrogate itself, with `verify` and `draw_rows` in place of the last two.

A run with files writes a "checkpoint" every few seconds, with its whole state. `saving.py` writes
it, and `restoring.py` reads it. A "row" has the chain's columns at one point. A run with slow
calls also writes each one to a "journal", from which a resume replays them.

`verify` learns a surrogate and tests it against true calls. It sets `state.verified` if the test is
passed, and else `state.has_failed_test`. Without a transition, the walkers take the "plain moves"
of an ensemble sampler. `options.is_surrogate_open` means that the run has no surrogate only because
no component says that it is slow.
"""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError
from ..findings import Finding, collect, collecting, report
from ..mcmc.coordinates import Coordinates
from ..model.posterior import Posterior
from ..parallel import Pool, run_in_pool
from ..surrogate.accuracy import Accuracy
from . import progress
from .best_fit import BestFit
from .cache import EvaluationCache
from .draw import draw_rows
from .evidence import Evidence
from .journal import Journal
from .learn import learn, learn_again, start_exact_chain
from .modes import find_modes
from .options import SamplerOptions
from .probe import build_probe
from .products import compute_products
from .progress import Progress
from .restoring import RunRestorer, with_earlier_surrogate
from .sample import sample, with_final_ess
from .saving import FileSettings, RunSaver
from .start import place_walkers, require_varying_chi2
from .state import RunContext, SamplerState
from .stored_findings import lasting_findings
from .verify import verify


@dataclass(frozen=True, eq=False)
class SamplerOutcome:
    """All that a run of the sampler gives.

    Attributes
    ----------
    chain
        The recorded rows, (n_steps, n_walkers, n_columns).
    converged, ess
        Whether the chain reached its goal, and its effective sample size.
    calls
        How often each component, a theory or a likelihood, was computed.
    n_slow_calls
        The most calls of any slow component, or of any component if none is slow.
    options
        The options as they were at the end. They have no surrogate if the run gave that up.
    evidence
        ln Z, or the reason why there is none.
    best_fit
        The maximum of the posterior, or None if the chain has not converged.
    accuracy
        The errors of the surrogate from which the rows are drawn, or None for an exact chain.
    """

    chain: Array
    converged: bool
    ess: float
    calls: Mapping[str, int]
    n_slow_calls: int
    options: SamplerOptions
    evidence: Evidence = field(default_factory=Evidence)
    best_fit: BestFit | None = None
    accuracy: Accuracy | None = None


def run_sampler(
    posterior: Posterior,
    options: SamplerOptions,
    rng: np.random.Generator,
    claim_files: Callable[[], FileSettings | None],
    log: logging.Logger,
    world: Any = None,
    identity: Any = None,
) -> SamplerOutcome:
    """Sample a posterior.

    Parameters
    ----------
    posterior, options, rng, log
        What to sample and how, the source of all random numbers, and the logger for messages.
    claim_files
        A function that prepares the run's files and says where they are, or returns None for a run
        without files. Only the first process calls it.
    world
        An MPI communicator. Every rank of it must call this function, and gets the outcome.
    identity
        A description of the problem, which all ranks must share.
    """

    def drive(pool: Pool[Posterior]) -> SamplerOutcome:
        """Run the sampler in the first process, which hands out the calls to the others."""
        files = claim_files()
        # The checkpoints list the findings in this collection. Cobaya's `run` opens none.
        with collecting() as findings:
            if files and files.resume:
                collect(lasting_findings(files.root))
            outcome = _Driver(pool, with_earlier_surrogate(options, files), files, log).run(rng)
        collect(findings)
        return outcome

    if world is not None and options.is_slow:
        probe = None  # Each rank has run the whole script, so no slow call goes to compare them.
    else:
        # The pool uses this to check that all processes give the same rows at a few points.
        probe = build_probe(posterior, is_slow=options.is_slow)
    # Threads only slow down small matrices, and a resume must repeat their rounding.
    n_threads = 1 if posterior.is_cheap or options.surrogate else None
    with threadpool_limits(n_threads, "blas"):
        return run_in_pool(
            drive, posterior, jobs=options.jobs, world=world, identity=identity, probe=probe
        )


class _Driver:
    """The work of a run's first process: to run the stages, and say when to save."""

    def __init__(
        self,
        pool: Pool[Posterior],
        options: SamplerOptions,
        files: FileSettings | None,
        log: logging.Logger,
    ) -> None:
        self._files = files
        self._options = options
        self._log = log
        self._posterior = pool.resident
        journal = Journal(files.root) if files and options.is_slow else None
        self._cache = EvaluationCache(pool, journal)
        run_progress = Progress(self._cache, options, log)
        self._context = RunContext(self._cache, options, log, run_progress)
        self._saver = RunSaver(files, self._cache) if files else None
        self._restorer = RunRestorer(self._context, journal)

    def run(self, rng: np.random.Generator) -> SamplerOutcome:
        """Start or resume the run, sample until it ends, and work out its products."""
        state = self._follow_exact_option(self._resume_or_start(rng))
        if not state.verified:
            state = self._sample_exactly(state)
        elif not state.placed_chain.converged:
            state = draw_rows(state, self._context)
        return self._finish(state)

    def _follow_exact_option(self, state: SamplerState) -> SamplerState:
        """Go over to the other kind of chain, if a resume has changed `exact`.

        An exact chain stays if it has converged, or if it has no surrogate that could pass a test.
        """
        chain = state.placed_chain
        if self._options.exact:
            if state.verified:
                self._log.info("The surrogate's rows are set aside, and the exact chain begins.")
                return start_exact_chain(state, self._context)
            return state
        if state.verified or state.has_failed_test:
            return state
        if chain.converged or not state.transition:
            self._log.info("The chain is exact, and stays so.")
            return state
        return verify(state, self._context, chain.side_rng())

    def _sample_exactly(self, state: SamplerState) -> SamplerState:
        """Move the walkers until the chain ends, and refit any surrogate when that is due.

        `sample` stops early for a refit. A transition `has_failed` if a few proposals hold nearly
        all the weight P / (proposal density). The chain may not end with such a transition.
        """
        self._log_ensemble(state)
        while True:
            state = self._sample_with_checkpoints(state)
            has_failed = state.transition and state.transition.has_failed
            if self._options.goal.is_over(state.placed_chain) and not has_failed:
                return state
            if state.transition:
                state = learn_again(state, self._context)

    def _resume_or_start(self, rng: np.random.Generator) -> SamplerState:
        """Return the state from which the chain goes on: a checkpoint's, or a new one at step 0."""
        files = self._files or FileSettings("")
        store = self._saver.store if self._saver else None
        try:
            resumed_state, rng = self._restorer.starting_point(files, store, rng)
        except InputError:
            files.on_refused()
            raise
        files.on_accepted()
        if self._saver:
            self._saver.remove_products(self._log)
        return resumed_state or self._start_chain(rng)

    def _start_chain(self, rng: np.random.Generator) -> SamplerState:
        """Run the stages before the chain, and return the state at its step 0."""
        prior = self._posterior.prior
        context = self._context
        state = SamplerState(Coordinates.from_prior(prior))
        # A prior without bounds says nothing of where to start, so even a cheap run fits first.
        # The kind None is a flat prior without bounds.
        has_unbounded_prior = prior.is_of_kind(None).any()
        if self._options.is_slow or has_unbounded_prior:
            state = find_modes(state, context, rng)
        if not self._options.exact:
            state = verify(state, context, rng)
        elif self._options.surrogate and state.modes:
            state = learn(state, context, rng)
            if state.transition:
                context.progress.log_saving_if_inexact()
        if state.chain is None:
            state = place_walkers(state, context, rng)
        require_varying_chi2(state.placed_chain.rows, context)
        return state

    def _sample_with_checkpoints(self, state: SamplerState) -> SamplerState:
        """Run the stage `sample`, with a checkpoint when another step would make one overdue."""
        self._save_checkpoint(state)
        time_of_save = time.monotonic()
        time_of_step = time_of_save
        first_step = state.placed_chain.step
        first_calls = self._cache.n_slow_calls
        steps = sample(state, self._context)
        for state in steps:
            self._restorer.check_for_a_new_cut()
            now = time.monotonic()
            step_duration = now - time_of_step
            if self._options.is_surrogate_open:
                self._context.progress.watch_for_slow_calls(step_duration)
            if (now - time_of_save) + step_duration > progress.INTERVAL:
                self._save_checkpoint(state)
                chain = state.placed_chain
                n_calls = self._cache.n_slow_calls - first_calls
                self._context.progress.log_chain_progress(
                    chain, n_calls / (chain.step - first_step)
                )
                time_of_save = now
            time_of_step = now
        return state

    def _finish(self, state: SamplerState) -> SamplerOutcome:
        """Save the last checkpoint, work out the evidence and the best fit, and log the end."""
        state = with_final_ess(state)
        self._save_checkpoint(state)
        chain = state.placed_chain
        accuracy = state.verified.accuracy if state.verified else None
        products = compute_products(state, self._context)
        if self._saver:
            self._saver.save_products(products, accuracy)
        self._context.progress.log_end(chain, state.transition, accuracy)
        return SamplerOutcome(
            chain=chain.chain(),
            converged=chain.converged,
            ess=chain.ess,
            calls=self._cache.calls,
            n_slow_calls=self._cache.n_slow_calls,
            options=replace(
                self._options, surrogate=state.transition is not None, exact=accuracy is None
            ),
            evidence=products.evidence,
            best_fit=products.best_fit,
            accuracy=accuracy,
        )

    def _log_ensemble(self, state: SamplerState) -> None:
        """Log the numbers of walkers and processes, and warn if some processes will stay idle."""
        n_walkers = len(state.placed_chain.rows)
        n_processes = self._cache.pool.size
        self._log.info("%d walkers on %d process(es).", n_walkers, n_processes)
        # The plain moves take half of the walkers at a time, and the transition takes all.
        n_moving = n_walkers if state.transition else n_walkers // 2
        if n_processes > n_moving:
            text = "There are too few walkers to move at a time, so some ranks stay idle."
            report(Finding("idle-ranks", text), self._log)

    def _save_checkpoint(self, state: SamplerState) -> None:
        """Bring the files up to date, and let go of the evaluations that are no longer needed."""
        # This refuses a resume whose posterior is now zero where the chain has earlier rows.
        self._restorer.check_for_a_new_cut()
        if self._saver:
            self._saver.save_checkpoint(state)
        # With a transition the evaluations stay, since its surrogate may have to be learnt again.
        if state.transition is None:
            self._cache.forget_entries()
