"""The Cobaya sampler."""

import math
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump
from threadpoolctl import threadpool_limits

from .. import __version__
from ..arrays import Array
from ..errors import InputError, whole_number
from ..sampling.convergence import gelman_rubin
from ..sampling.moves import Mixture
from ..sampling.run import Run
from ..sampling.storage import N_FILES, SIDE_FILES, Store, split_among_files
from .internals import collection_of
from .posterior import Posterior
from .ranks import Ranks
from .reporting import as_logged_errors
from .starting import starting_rows

CHECKPOINT_SECONDS = 10.0


class Emcee(Sampler):
    r"""
    Ensemble MCMC sampler on emcee \cite{ForemanMackey:2012ig}, with differential-evolution and
    Student-t proposals, which stops on the effective sample size.
    """

    # The options are described in Emcee.yaml.
    ess: int
    max_steps: Any
    n_walkers: int | None
    moves: Any
    seed: Any

    _at_resume_prefer_new = [*Sampler._at_resume_prefer_new, "ess", "max_steps", "seed"]  # noqa: RUF012

    def initialize(self) -> None:
        self.converged = False
        self._posterior = Posterior(self.model)
        self._chain = np.empty((0, 0, len(self._posterior.columns)))
        d = len(self._posterior.sampled)
        with as_logged_errors(self.log):
            if d == 0:
                raise InputError("no parameter has a prior, so there is nothing to sample.")
            self.ess = whole_number("ess", self.ess)
            steps = sys.maxsize if self.max_steps == math.inf else self.max_steps
            self._max_steps = whole_number("max_steps", steps)
            self._mixture = Mixture.parse(self.moves)
            if self.n_walkers is None:
                for_speed = min(self.ess / 150, 1024) if self._posterior.is_cheap else 0
                self.n_walkers = 8 * math.ceil(max(32, 4 * d, for_speed) / 8)
            self.n_walkers = whole_number(
                f"n_walkers, for {d} parameters,", self.n_walkers, 2 * d + 2
            )

    def run(self) -> None:
        posterior = self._posterior
        ranks = Ranks({"general": posterior.one_by_one, "batched": posterior.batched})
        if mpi.is_main_process():
            # Threads only slow down small matrices.
            threads = threadpool_limits(1 if posterior.is_cheap else None)
            with threads, ranks.leading(), as_logged_errors(self.log):
                self._lead(ranks)
        else:
            ranks.serve()
        outcome = mpi.share((self._chain, self.converged, self.n_walkers))
        self._chain, self.converged, self.n_walkers = outcome

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The chain of all walkers, without burn-in: one collection, or getdist's samples."""
        if to_getdist:
            tables = split_among_files(self._chain)
            first, *rest = (self._collection(t, i, skip_samples) for i, t in enumerate(tables, 1))
            return first.to_getdist(combine_with=rest)
        return self._collection(self._chain.reshape(-1, self._chain.shape[2]), 1, skip_samples)

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, as `samples` gives it, and whether the run `converged`."""
        return {"sample": self.samples(**options), "converged": self.converged}

    def get_version(self) -> str:
        return __version__

    def set_checkpoint_info(self, checkpoint_info: Any) -> None:
        """The .checkpoint file is only a summary; a run resumes from its state file."""

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list:
        start = re.escape(output.prefix + "." if output.prefix else "")
        names = SIDE_FILES[:1] if minimal else SIDE_FILES
        patterns = [re.compile(f"{start}{name}$") for name in names]
        return [(pattern, None) for pattern in (output.collection_regexp(), *patterns)]

    def _lead(self, ranks: Ranks) -> None:
        """Run the sampler, on rank 0."""
        posterior = self._posterior
        general, batched = (
            partial(posterior.within_bounds, partial(ranks.evaluate, path))
            for path in ("general", "batched")
        )
        store = Store(self.output.add_suffix("", "."), posterior.columns) if self.output else None
        if store and self.output.is_resuming():
            run = store.restore(self.log)
            self._require_same_posterior(run, general)
            self.log.info("Resuming at step %d.", run.step)
        else:
            assert self.n_walkers is not None
            rows = starting_rows(self.model, general, self.n_walkers, self.random_state)
            seed = self.random_state.integers(2**32, size=4)
            run = Run.start(rows, len(posterior.sampled), self._mixture, seed, self.log)
        self.n_walkers = len(run.rows)
        self.log.info("%d walkers on %d process(es).", self.n_walkers, mpi.size())
        if mpi.size() > self.n_walkers // 2:
            self.log.warning("Half of the walkers move at a time, so some ranks stay idle.")
        evaluate = batched if self._batches_agree(run, batched) else general

        self._checkpoint(run, store)
        last_saved = last_step = time.monotonic()
        for _ in run.steps(evaluate, self.ess, self._max_steps):
            now = time.monotonic()
            if (now - last_saved) + (now - last_step) > CHECKPOINT_SECONDS:
                self._checkpoint(run, store)
                self.log.info("%s", run.status(self.ess))
                last_saved = now
            last_step = now
        self._checkpoint(run, store)
        self._chain, self.converged = run.chain(), run.converged
        run.report(self.ess, self._max_steps)

    def _batches_agree(self, run: Run, batched: Callable[[Array], Array]) -> bool:
        obstacle = self._posterior.obstacle
        if obstacle is None and not np.allclose(batched(run.points), run.rows, 1e-8, 1e-8):
            obstacle = "batches disagree with Cobaya's own posterior on the starting walkers"
        if obstacle is None:
            self.log.info("Taking the batched path: half of the ensemble in one call.")
        else:
            self.log.info("Taking the general path, since %s.", obstacle)
        return obstacle is None

    def _require_same_posterior(self, run: Run, general: Callable[[Array], Array]) -> None:
        now, then = general(run.points[:4])[:, 1], run.rows[:4, 1]
        if not np.allclose(now, then, rtol=1e-10, atol=0.01):
            raise InputError(
                f"the posterior has changed since the checkpoint: -ln P of a walker was "
                f"{then[0]:.6g} and is {now[0]:.6g}. Restore the data, model and priors, or start "
                "again under another `output` or with --force."
            )

    def _checkpoint(self, run: Run, store: Store | None) -> None:
        """Cobaya's grid tools read `converged` and `Rminus1_last`, and look for the .covmat."""
        if not store:
            return
        spread, covariance = math.inf, None
        if len(run.recorded) > 1:
            points = np.array([rows[:, 2 : 2 + run.n_params] for rows in run.recorded])
            spread, covariance = gelman_rubin(points, N_FILES)
        summary = {"converged": run.converged, "steps": run.step, "ess": round(run.ess)}
        text = yaml_dump({"sampler": {self.get_name(): summary | {"Rminus1_last": spread}}})
        store.save(run, text, covariance if spread < math.inf else None)

    def _collection(self, table: Array, number: int, skip: float) -> SampleCollection:
        collection = collection_of(self.model, table, str(number))
        return collection.skip_samples(skip, inplace=True)
