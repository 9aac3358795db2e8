"""What rank 0 does for the sampler: start or resume a run, see it through, and keep its files."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.yaml import yaml_dump

from ..arrays import Array
from ..errors import InputError
from ..sampling import progress
from ..sampling.convergence import gelman_rubin
from ..sampling.moves import Mixture
from ..sampling.run import Run
from ..sampling.storage import N_FILES, Store
from .internals import enlarge_cache
from .ledger import Ledger
from .posterior import Posterior
from .ranks import Ranks
from .speeds import slow_components
from .starting import PeakStart, coordinates_of, starting_rows

CHECKPOINT_SECONDS = 10.0
_RELEARNINGS = 2
_CACHED_WHILE_CLIMBING = 8


@dataclass
class Leader:
    """A slow posterior has a `ledger`, through which all its evaluations go."""

    name: str
    posterior: Posterior
    ranks: Ranks
    ledger: Ledger | None
    store: Store | None
    ess: int
    max_steps: int
    log: logging.Logger
    _earlier_calls: Any = 0
    _last_said: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self._general, self._batched = (
            partial(self.posterior.within_bounds, partial(self.ranks.evaluate, path))
            for path in ("general", "batched")
        )
        if self.ledger:
            self.ledger.share = partial(self.ranks.map, "slow")
            self.ledger.on_progress = self._say_calls
            self._cache(_CACHED_WHILE_CLIMBING)
        self._stage: str | None = "Before the chain"

    @property
    def calls(self) -> dict[str, int]:
        """How often each component has been computed, in this run and in those that it resumes."""
        total = self._earlier_calls + self.ranks.calls + (self.ledger.calls if self.ledger else 0)
        names = (each.get_name() for each in self.posterior.model.components)
        return dict(zip(names, map(int, total), strict=True))

    def start(
        self,
        n_walkers: int,
        mixture: Mixture,
        rng: np.random.Generator,
        *,
        surrogate: bool,
        resume: bool,
    ) -> Run:
        """The run at its last checkpoint, or else a new one."""
        model, ledger = self.posterior.model, self.ledger
        if (
            resume
            and self.store
            and (self.store.has_state or not (ledger and ledger.journal and ledger.journal.head()))
        ):
            return self._resumed(self.store, surrogate)
        if ledger:
            rng = self._seeded(ledger, rng, resume)
            start = PeakStart(model, ledger, rng, self.log, self.ranks.spread)
            return start.run(n_walkers, mixture, self.ess if surrogate else None)
        rows = starting_rows(model, self._general, n_walkers, rng)
        return Run.start(
            rows, coordinates_of(model), mixture, rng.integers(2**32, size=4), self.log
        )

    def finish(self, run: Run) -> None:
        """Move the walkers until the run has converged, or is out of steps."""
        self.log.info("%d walkers on %d process(es).", len(run.rows), mpi.size())
        if mpi.size() > len(run.rows) // (1 if run.guide else 2):
            self.log.warning(
                "There are too few walkers to move at a time, so some ranks stay idle."
            )
        evaluate = (
            self.ledger.rows
            if self.ledger
            else self._batched
            if self._batches_agree(run)
            else self._general
        )
        while True:
            self._follow(run, evaluate)
            if not (self.ledger and run.guide and run.guide.has_failed):
                break
            self._stage = "Learning again"
            rng = np.random.default_rng([*run.random_state[1][:4], run.step])
            start = PeakStart(self.posterior.model, self.ledger, rng, self.log, self.ranks.spread)
            start.again(run, self.ess if run.restarts < _RELEARNINGS else None)
        self._checkpoint(run)
        progress.report(run, self.ess, self.max_steps)
        if self.ledger:
            self.log.info(
                "Calls: %s.", ", ".join(f"{n} of {name}" for name, n in self.calls.items())
            )

    def _follow(self, run: Run, evaluate: Callable[[Array], Array]) -> None:
        self._stage = None
        if ledger := self.ledger:
            run.fast, run.costly, run.spread = ~ledger.slow, True, self.ranks.spread
            ledger.coordinates, ledger.remembers = run.coordinates, run.guide is not None
            ledger.pinned = not (run.guide or ledger.slow.all())
            self._cache(2 * len(run.rows) // mpi.size() + 8 if ledger.pinned else 0)
        self._checkpoint(run)
        last_saved = last_step = time.monotonic()
        first_step, first_calls = run.step, self._slow_calls()
        for _ in run.steps(evaluate, self.ess, self.max_steps):
            now = time.monotonic()
            if (now - last_saved) + (now - last_step) > CHECKPOINT_SECONDS:
                self._checkpoint(run)
                each = (self._slow_calls() - first_calls) / (run.step - first_step)
                self.log.info("%s", progress.status(run, self.ess, self._slow_calls(), each))
                last_saved = now
            last_step = now

    def _seeded(
        self, ledger: Ledger, rng: np.random.Generator, resume: bool
    ) -> np.random.Generator:
        """The generator of a slow run, or of the earlier one if that reached no checkpoint."""
        seed, columns = rng.integers(2**32, size=4).tolist(), self.posterior.columns
        if ledger.journal and resume and (head := ledger.journal.head()):
            seed = head["seed"]
            if head["columns"] != columns:
                raise InputError(
                    "the parameters have changed since the run began. Restore them to resume."
                )
            if entry := ledger.restore(0, ledger.calls):
                self._require_same_posterior(entry.table[:1])
            self.log.info("Resuming the start, from the evaluations that were made.")
        elif ledger.journal:
            ledger.journal.begin(seed, columns)
        return np.random.default_rng(seed)

    def _resumed(self, store: Store, surrogate: bool) -> Run:
        model = self.posterior.model
        run, calls, count = store.restore(self.log, model.prior.pdf, coordinates_of(model))
        earlier = np.array([calls.get(each.get_name(), 0) for each in model.components])
        if self.ledger:
            self.ledger.restore(count, earlier)
        else:
            self._earlier_calls = earlier
        self._require_same_posterior(run.rows[: 1 if self.ledger else 4])
        if run.guide and not surrogate:
            run.guide = None
        self.log.info("Resuming at step %d.", run.step)
        return run

    def _slow_calls(self) -> int:
        calls = self.calls
        return max(calls[each.get_name()] for each in slow_components(self.posterior.model))

    def _say_calls(self) -> None:
        if self._stage and time.monotonic() - self._last_said > CHECKPOINT_SECONDS:
            self._last_said = time.monotonic()
            self.log.info(
                "%s: %d calls so far. The chain will take over %d more.",
                self._stage,
                self._slow_calls(),
                self.ess,
            )

    def _cache(self, size: int) -> None:
        if self.ledger and not self.ledger.slow.all():
            self.ranks.map("cache", [size] * mpi.size(), list(range(mpi.size())))

    def _batches_agree(self, run: Run) -> bool:
        obstacle, points = self.posterior.obstacle, run.rows[:, 2 : 2 + run.n_params]
        if obstacle is None and not np.allclose(self._batched(points), run.rows, 1e-8, 1e-8):
            obstacle = "batches disagree with Cobaya's own posterior on the starting walkers"
        if obstacle is None:
            self.log.info("Taking the batched path: half of the ensemble in one call.")
        else:
            self.log.info("Taking the general path, since %s.", obstacle)
        return obstacle is None

    def _require_same_posterior(self, rows: Array) -> None:
        now, then = self._general(rows[:, 2 : 2 + len(self.posterior.sampled)])[:, 1], rows[:, 1]
        if not np.allclose(now, then, rtol=1e-10, atol=0.01):
            raise InputError(
                f"the posterior has changed since the checkpoint: -ln P of a walker was "
                f"{then[0]:.6g} and is {now[0]:.6g}. Restore the data, model and priors, or start "
                "again under another `output` or with --force."
            )

    def _checkpoint(self, run: Run) -> None:
        """Cobaya's grid tools read `converged` and `Rminus1_last`, and look for the .covmat."""
        if self.store:
            spread, covariance = math.inf, None
            if len(run.recorded) > 1:
                spread, covariance = gelman_rubin(run.series()[:, :, 1:], N_FILES)
            summary = {
                "converged": run.converged,
                "steps": run.step,
                "ess": round(run.ess),
                "Rminus1_last": spread,
            }
            text = yaml_dump({"sampler": {self.name: summary | {"calls": self.calls}}})
            count = self.ledger.count if self.ledger else 0
            self.store.save(run, text, covariance if spread < math.inf else None, self.calls, count)
        if self.ledger:
            self.ledger.checkpointed()


def cache_slow_results(model: Any, size: int) -> None:
    """So that a change of fast parameters alone finds them."""
    for component in slow_components(model):
        enlarge_cache(component, size)
