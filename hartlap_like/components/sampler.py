"""The Cobaya sampler."""

import math
import re
import sys
from functools import partial
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from threadpoolctl import threadpool_limits

from .. import __version__
from ..arrays import Array
from ..errors import InputError, whole_number
from ..sampling.journal import Journal
from ..sampling.moves import Mixture
from ..sampling.storage import SIDE_FILES, Store, split_among_files
from .internals import collection_of
from .leading import Leader, cache_slow_results
from .ledger import Ledger
from .posterior import Posterior
from .ranks import Ranks
from .reporting import as_logged_errors
from .speeds import counting, declared_slow, slow_parameters

# On a resume. Earlier releases stored the last one as false.
_MAY_CHANGE = ("ess", "max_steps", "seed", "surrogate", "supports_periodic_params")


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
    surrogate: Any  # has no default, since Cobaya resumes no run whose stored input lacks one

    _at_resume_prefer_new = [*Sampler._at_resume_prefer_new, *_MAY_CHANGE]  # noqa: RUF012

    def initialize(self) -> None:
        self.converged = False
        self._calls: dict[str, int] = {}
        self._ess = 0.0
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
            choice = getattr(self, "surrogate", None)
            if choice not in (True, False, "auto", None):
                raise InputError(f"surrogate must be true, false or auto; got {choice!r}.")
            # Moves that are asked for by name are meant to be used.
            usual = bool(declared_slow(self.model)) and self.moves is None
            self._surrogate = usual if choice in ("auto", None) else bool(choice)
            if self.n_walkers is None:
                for_speed = (
                    min(self.ess / 150, 1024)
                    if self._posterior.is_cheap and not self._surrogate
                    else 0
                )
                self.n_walkers = 8 * math.ceil(max(32, 4 * d, for_speed) / 8)
            self.n_walkers = whole_number(
                f"n_walkers, for {d} parameters,", self.n_walkers, 2 * d + 2
            )

    def run(self) -> None:
        posterior, model = self._posterior, self.model
        root = self.output.add_suffix("", ".") if self.output else None
        functions: dict[str, Any] = {"general": posterior.one_by_one, "batched": posterior.batched}
        ledger = None
        if self._surrogate or declared_slow(model):
            journal = Journal(root, mpi.rank() or 0) if root else None
            ledger = Ledger(posterior, slow_parameters(model), posterior.counts, journal)
        slow: dict[str, Any] = (
            {"slow": ledger.compute, "cache": partial(cache_slow_results, model)} if ledger else {}
        )
        ranks = Ranks(functions | slow, posterior.counts)
        # Threads only slow down small matrices, and a resume must repeat their rounding.
        threads = 1 if posterior.is_cheap or self._surrogate else None
        with counting(model, posterior.counts), threadpool_limits(threads, "blas"):
            if mpi.is_main_process():
                with ranks.leading(), as_logged_errors(self.log):
                    self._lead(ranks, ledger, Store(root, posterior.columns) if root else None)
            else:
                ranks.serve()
        outcome = mpi.share((self._chain, self.converged, self.n_walkers, self._calls, self._ess))
        self._chain, self.converged, self.n_walkers, self._calls, self._ess = outcome

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The chain of all walkers, without burn-in: one collection, or getdist's samples."""
        if not self._chain.size:
            message = (
                "Burn-in has not ended, so there are no samples yet. Raise max_steps, and resume."
            )
            if to_getdist or skip_samples:
                raise LoggedError(self.log, message)
            self.log.warning("%s", message)
        if to_getdist:
            tables = split_among_files(self._chain)
            first, *rest = (self._collection(t, i, skip_samples) for i, t in enumerate(tables, 1))
            return first.to_getdist(combine_with=rest)
        return self._collection(self._chain.reshape(-1, self._chain.shape[2]), 1, skip_samples)

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, as `samples` gives it, whether it `converged`, its `ess`, and the `calls`."""
        return {
            "sample": self.samples(**options),
            "converged": self.converged,
            "ess": self._ess,
            "calls": self._calls,
        }

    def get_version(self) -> str:
        return __version__

    def set_checkpoint_info(self, checkpoint_info: Any) -> None:
        """The .checkpoint file is only a summary; a run resumes from its state file."""

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list:
        start = re.escape(output.prefix + "." if output.prefix else "")
        names = SIDE_FILES[:2] if minimal else SIDE_FILES
        patterns = [re.compile(f"{start}{name}$") for name in names]
        return [(pattern, None) for pattern in (output.collection_regexp(), *patterns)]

    def _lead(self, ranks: Ranks, ledger: Ledger | None, store: Store | None) -> None:
        assert self.n_walkers is not None
        leader = Leader(
            self.get_name(),
            self._posterior,
            ranks,
            ledger,
            store,
            self.ess,
            self._max_steps,
            self.log,
        )
        resume = bool(self.output and self.output.is_resuming())
        run = leader.start(
            self.n_walkers,
            self._mixture,
            self.random_state,
            surrogate=self._surrogate,
            resume=resume,
        )
        leader.finish(run)
        self._chain, self.converged, self._ess = run.chain(), run.converged, run.ess
        self.n_walkers, self._calls = len(run.rows), leader.calls

    def _collection(self, table: Array, number: int, skip: float) -> SampleCollection:
        collection = collection_of(self.model, table, str(number))
        return collection.skip_samples(skip, inplace=True)
