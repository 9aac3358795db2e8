"""Start or resume a run, take it through its stages, and keep its files.

The stages are `find_modes`, `learn` and `sample`. The second learns a "surrogate", which is a cheap
approximation of the posterior P, and builds the "transition" that proposes from it. A run that need
not be exact samples the surrogate itself, with `verify` and `draw_rows` in place of the last two.

A run with files writes a "checkpoint" every few seconds, with its whole state. If its calls are
slow, it also writes each one to a "journal", from which a resume replays those since the last
checkpoint. A "row" has the chain's columns at one point.
"""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError
from ..findings import Finding, report
from ..mcmc.convergence import gelman_rubin
from ..mcmc.coordinates import Coordinates
from ..mcmc.files import N_FILES, RunFiles
from ..mcmc.state import ChainState
from ..model.columns import MINUS_LOG_POSTERIOR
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
from .options import SAMPLER_NAME, SamplerOptions
from .probe import build_probe
from .product_files import ProductFiles, surrogate_entries
from .products import compute_products
from .progress import Progress
from .resuming import FULL_DIGITS, EarlierRows, ForbiddenPoints, first_allowed_row
from .sample import sample, with_final_ess
from .start import draw_seed, place_walkers, require_varying_chi2
from .state import RunContext, SamplerState
from .state_format import (
    STATE_VERSION,
    calls_from_arrays,
    read_surrogate_use,
    state_from_arrays,
    state_to_arrays,
)
from .verify import verify

# A resume checks the journal's rows down to this far below the highest ln P. Further out, a theory
# code's noise may pass for a change.
_MAX_CHECKED_DEPTH = 100
# A resume that draws more rows from a surrogate samples nothing true, so it checks this many rows.
# Other data can leave ln P at a single one as it was.
_N_CHECKED_FOR_SURROGATE = 4


def _do_nothing() -> None:
    """Do nothing, as the default of a callback."""


@dataclass(frozen=True)
class FileSettings:
    """Where a run keeps its files, and whether it resumes from them.

    Attributes
    ----------
    root
        The start of the files' names, such as "chains/line.".
    resume
        Whether to go on from the files of an earlier run.
    sampler
        The name under which the .checkpoint file lists the run.
    on_accepted, on_refused
        One of these is called once the files are known to suit the input, or not to.
    """

    root: str
    resume: bool = False
    sampler: str = SAMPLER_NAME
    on_accepted: Callable[[], None] = _do_nothing
    on_refused: Callable[[], None] = _do_nothing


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
        return _Driver(pool, _with_earlier_surrogate(options, files), files, log).run(rng)

    if world is not None and options.is_slow:
        probe = None  # Each rank has run the whole script, so no slow call goes to compare them.
    else:
        probe = build_probe(posterior, is_slow=options.is_slow)
    # Threads only slow down small matrices, and a resume must repeat their rounding.
    n_threads = 1 if posterior.is_cheap or options.surrogate else None
    with threadpool_limits(n_threads, "blas"):
        return run_in_pool(
            drive, posterior, jobs=options.jobs, world=world, identity=identity, probe=probe
        )


def _with_earlier_surrogate(options: SamplerOptions, files: FileSettings | None) -> SamplerOptions:
    """Turn the surrogate on for the resume of a run that had one, unless the user has said no.

    `exact: false` turns it on too, so a resume with `exact: true` would otherwise lose it.
    """
    if not (files and files.resume and options.is_surrogate_open):
        return options
    try:
        use = read_surrogate_use(files.root)
        was_learning = use is None and Journal(files.root).read_header() is not None
    except InputError:
        return options  # The resume itself refuses a run whose state is damaged or missing.
    if was_learning or (use and use.has_surrogate):
        return replace(options, surrogate=True, is_slow=True, is_surrogate_open=False)
    return options


class _Driver:
    """The work of a run's first process: the stages, the checks of a resume, and the files."""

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
        self._store = RunFiles(files.root, pool.resident.columns.names) if files else None
        self._journal = Journal(files.root) if files and options.is_slow else None
        self._forbidden_points = ForbiddenPoints(files.root) if files else None
        self._product_files = ProductFiles(files.root) if files else None
        self._summary: dict[str, Any] = {}  # This is what the .checkpoint file last said.
        # After a resume, these rows have yet to be checked against a new cut of the posterior.
        self._unchecked_rows: EarlierRows | None = None
        self._cache = EvaluationCache(pool, self._journal)
        run_progress = Progress(self._cache, options, log)
        self._context = RunContext(self._cache, options, log, run_progress)

    def run(self, rng: np.random.Generator) -> SamplerOutcome:
        """Start or resume the run, sample until it ends, and work out its products."""
        state = self._follow_exact_option(self._resume_or_start(rng))
        if not state.verified:
            state = self._sample_exactly(state)
        elif not _chain_of(state).converged:
            state = draw_rows(state, self._context)
        return self._finish(state)

    def _follow_exact_option(self, state: SamplerState) -> SamplerState:
        """Go over to the other kind of chain, if a resume has changed `exact`.

        An exact chain stays if it has converged, or if it has no surrogate that could pass a test.
        """
        chain = _chain_of(state)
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
        """Move the walkers until the chain ends, and refit any surrogate when that is due."""
        self._log_ensemble(state)
        while True:
            state = self._sample_with_checkpoints(state)
            has_failed = state.transition and state.transition.has_failed
            if self._options.goal.is_over(_chain_of(state)) and not has_failed:
                return state
            if state.transition:
                state = learn_again(state, self._context)

    def _resume_or_start(self, rng: np.random.Generator) -> SamplerState:
        """Return the state from which the chain goes on: a checkpoint's, or a new one at step 0.

        A slow run that was killed before its first checkpoint starts again, from its journal.
        """
        files = self._files or FileSettings("")
        store = self._store
        resumed_state = None
        try:
            header = self._journal.read_header() if self._journal and files.resume else None
            if store and files.resume and (store.has_state or header is None):
                resumed_state = self._load_checkpoint(store)
            elif self._options.is_slow:
                rng = self._prepare_slow_start(rng, header)
        except InputError:
            files.on_refused()
            raise
        files.on_accepted()
        if self._product_files:
            self._product_files.remove()
            self._product_files.set_aside_stale_minima(self._cache, self._log)
        return resumed_state or self._start_chain(rng)

    def _start_chain(self, rng: np.random.Generator) -> SamplerState:
        """Run the stages before the chain, and return the state at its step 0."""
        prior = self._posterior.prior
        context = self._context
        state = SamplerState(Coordinates.from_prior(prior))
        # A prior without bounds says nothing of where to start, so even a cheap run fits first.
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
        require_varying_chi2(_chain_of(state).rows, context)
        return state

    def _sample_with_checkpoints(self, state: SamplerState) -> SamplerState:
        """Run the stage `sample`, with a checkpoint when another step would make one overdue."""
        self._save_checkpoint(state)
        time_of_save = time.monotonic()
        time_of_step = time_of_save
        first_step = _chain_of(state).step
        first_calls = self._cache.n_slow_calls
        steps = sample(state, self._context)
        for state in steps:
            self._check_for_a_new_cut()
            now = time.monotonic()
            step_duration = now - time_of_step
            if self._options.is_surrogate_open:
                self._context.progress.watch_for_slow_calls(step_duration)
            if (now - time_of_save) + step_duration > progress.INTERVAL:
                self._save_checkpoint(state)
                chain = _chain_of(state)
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
        chain = _chain_of(state)
        accuracy = state.verified.accuracy if state.verified else None
        evidence, best_fit = compute_products(state, self._context)
        if self._product_files and self._store:
            self._product_files.write(evidence, best_fit, self._posterior, accuracy)
            self._store.save_summary(self._summary_text())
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
            evidence=evidence,
            best_fit=best_fit,
            accuracy=accuracy,
        )

    def _log_ensemble(self, state: SamplerState) -> None:
        """Log the numbers of walkers and processes, and warn if some processes will stay idle."""
        n_walkers = len(_chain_of(state).rows)
        n_processes = self._cache.pool.size
        self._log.info("%d walkers on %d process(es).", n_walkers, n_processes)
        # The plain moves take half of the walkers at a time, and the transition takes all.
        n_moving = n_walkers if state.transition else n_walkers // 2
        if n_processes > n_moving:
            text = "There are too few walkers to move at a time, so some ranks stay idle."
            report(Finding("idle-ranks", text), self._log)

    def _prepare_slow_start(
        self, rng: np.random.Generator, header: Mapping[str, Any] | None
    ) -> np.random.Generator:
        """Return the generator of a slow run, whose seed the journal keeps.

        If the journal has the `header` of an earlier run, which reached no checkpoint, the seed is
        that run's. Its evaluations are checked, and will be replayed.
        """
        seed = draw_seed(rng)
        columns = self._posterior.columns.names
        if header is None:
            if self._journal:
                self._journal.write_header(seed, columns)
            return np.random.default_rng(seed)

        seed = header["seed"]
        if header["columns"] != columns:
            raise InputError(
                "the parameters have changed since the run began. Restore them to resume."
            )
        rows = self._cache.restore(n_entries=0, calls={})
        minus_log_post = rows[:, MINUS_LOG_POSTERIOR]
        high_rows = rows[minus_log_post < minus_log_post.min(initial=np.inf) + _MAX_CHECKED_DEPTH]
        if len(high_rows):
            self._check_earlier_rows(EarlierRows(self._cache, high_rows[::-1], len(high_rows)))
        self._drop_repaired_failures(rows)
        self._log.info("Resuming the start, from the evaluations that were made.")
        return np.random.default_rng(seed)

    def _load_checkpoint(self, store: RunFiles) -> SamplerState:
        """Return the stored state, after checking that the posterior has not changed since."""
        saved = store.load(STATE_VERSION)
        state = state_from_arrays(saved, self._posterior)
        chain = store.restore(saved, _chain_of(state))
        n_entries, calls = calls_from_arrays(saved)
        rows_to_replay = self._cache.restore(n_entries, calls)

        # The walkers' rows are stored exactly, and the recorded ones with the digits of the files.
        recorded_rows = chain.chain().reshape(-1, chain.rows.shape[1])
        digits = chain.record.digits if chain.record else FULL_DIGITS
        # Of a chain that is drawn from a surrogate, only the walkers' rows are true ones.
        rows = chain.rows if state.verified else np.vstack([chain.rows, recorded_rows])
        earlier_rows = EarlierRows(self._cache, rows, len(chain.rows), digits)
        if state.verified and not self._options.exact:
            earlier_rows = replace(earlier_rows, n_compared_if_slow=_N_CHECKED_FOR_SURROGATE)
        self._check_earlier_rows(earlier_rows)
        if state.verified and self._options.exact:
            self._unchecked_rows = None  # No row will be kept that a new cut could remove.
        if self._forbidden_points:
            self._forbidden_points.require_still_zero(self._cache, is_slow=self._options.is_slow)
        self._drop_repaired_failures(rows_to_replay)

        self._log.info("Resuming at step %d.", chain.step)
        # A resume may ask for more samples, or for no surrogate.
        chain = replace(chain, converged=chain.converged and chain.ess >= self._options.ess)
        state = replace(state, chain=chain)
        if self._options.surrogate:
            return state
        if state.verified:
            state = start_exact_chain(state, self._context)
        return replace(state, transition=None)

    def _check_earlier_rows(self, earlier_rows: EarlierRows) -> None:
        """Refuse a changed posterior, and keep the rows for the later check against a new cut."""
        earlier_rows.require_same_posterior(is_slow=self._options.is_slow)
        self._unchecked_rows = earlier_rows

    def _check_for_a_new_cut(self) -> None:
        """Refuse a new cut, at the first zero of the posterior after a resume.

        This must run before any row is written that such a cut has changed.
        """
        if self._unchecked_rows and len(self._cache.zero_points):
            self._unchecked_rows.require_no_new_cut(self._cache.zero_points[-1])
            self._unchecked_rows = None

    def _drop_repaired_failures(self, rows_to_replay: Array) -> None:
        """Replay none of the journal's failures, if some of those points succeed in this run.

        That is safe, since no row of the chain rests on them.
        """
        is_finite = rows_to_replay[:, MINUS_LOG_POSTERIOR] < np.inf
        zero_points = self._posterior.columns.points(rows_to_replay[~is_finite])
        if first_allowed_row(self._cache, zero_points, is_slow=True) is not None:
            self._log.info("Calls that failed before now succeed, so all of those are made again.")
            self._cache.drop_failures()

    def _save_checkpoint(self, state: SamplerState) -> None:
        """Bring the files up to date, and let go of the evaluations that are no longer needed."""
        self._check_for_a_new_cut()
        if self._store and self._forbidden_points:
            self._forbidden_points.save(self._cache.zero_points)
            self._save_chain(self._store, state)
        # With a transition the evaluations stay, since its surrogate may have to be learnt again.
        if state.transition is None:
            self._cache.forget_entries()

    def _save_chain(self, store: RunFiles, state: SamplerState) -> None:
        """Write the chain's rows, the state, the summary and the parameters' covariance.

        Cobaya's grid tools read `converged` and `Rminus1_last`, and look for the .covmat.
        """
        chain = _chain_of(state)
        r_minus_1 = math.inf
        covariance = np.empty(0)
        if len(chain.recorded) > 1:
            # The first column of the series is −ln P, and the others are the parameters.
            points = chain.coordinates.wrapped(chain.series()[:, :, 1:])
            r_minus_1, covariance = gelman_rubin(points, N_FILES)
        self._summary = {
            "converged": chain.converged,
            "steps": chain.step,
            "ess": round(chain.ess),
            "Rminus1_last": r_minus_1,
        }
        if state.verified:
            self._summary |= surrogate_entries(state.verified.accuracy)
        store.save(chain, state_to_arrays(state, self._cache), self._summary_text())
        if r_minus_1 < math.inf:
            store.save_covariance(covariance)

    def _summary_text(self) -> str:
        """Return the YAML of the .checkpoint file: the last summary, and the calls so far."""
        assert self._files is not None
        summary = self._summary | {"calls": self._cache.calls}
        return yaml.safe_dump({"sampler": {self._files.sampler: summary}}, sort_keys=False)


def _chain_of(state: SamplerState) -> ChainState:
    """Return the chain of a state whose walkers have been placed."""
    assert state.chain is not None
    return state.chain
