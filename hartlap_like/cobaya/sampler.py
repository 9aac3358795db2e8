"""The Cobaya sampler."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from .. import __version__
from ..arrays import Array
from ..mcmc.files import SIDE_FILES, split_among_files
from ..parallel import WorkerError
from ..sampler.driver import Files, Outcome, run_sampler
from ..sampler.options import SamplerOptions
from .inputs import InputRecord
from .internals import collection_of
from .posterior import ModelEvaluator, posterior_of
from .reporting import as_logged_errors

# On a resume. Earlier releases stored the last one as false.
_MAY_CHANGE = ("ess", "max_steps", "seed", "surrogate", "jobs", "supports_periodic_params")
_OPTIONS = ("ess", "max_steps", "n_walkers", "moves", "surrogate", "jobs")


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
    # These have no default, since Cobaya resumes no run whose stored input lacks one of those.
    surrogate: Any
    jobs: Any

    _at_resume_prefer_new = [*Sampler._at_resume_prefer_new, *_MAY_CHANGE]  # noqa: RUF012

    def initialize(self) -> None:
        self._evaluator = ModelEvaluator(self.model)
        resuming = self.output and self.output.is_resuming()
        self._earlier_input = resuming and self.output.get_updated_info(use_cache=True)
        with as_logged_errors(self.log):
            self._posterior = posterior_of(self._evaluator)
            given = {name: getattr(self, name, None) for name in _OPTIONS}
            self._options = SamplerOptions.of(self._posterior, **given)
        self.ess, self.n_walkers, self.converged = self._options.ess, self._options.n_walkers, False
        self._outcome = Outcome(
            np.empty((0, 0, len(self._posterior.columns.names))), False, 0, {}, 0
        )

    def run(self) -> None:
        world = mpi.get_mpi_comm() if mpi.more_than_one_process() else None
        with self._evaluator.sampling(), as_logged_errors(self.log):
            try:
                self._outcome = run_sampler(
                    self._posterior, self._options, self.random_state, self._files, self.log, world
                )
            except WorkerError as error:
                if mpi.is_main_process():
                    raise
                raise mpi.OtherProcessError(str(error)) from None
        self.converged, self.n_walkers = self._outcome.converged, self._outcome.chain.shape[1]

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The chain of all walkers, without burn-in: one collection, or getdist's samples."""
        if not (chain := self._outcome.chain).size:
            message = (
                "Burn-in has not ended, so there are no samples yet. Raise max_steps, and resume."
            )
            if to_getdist or skip_samples:
                raise LoggedError(self.log, message)
            self.log.warning("%s", message)
        if to_getdist:
            tables = split_among_files(chain)
            first, *rest = (self._collection(t, i, skip_samples) for i, t in enumerate(tables, 1))
            return first.to_getdist(combine_with=rest)
        return self._collection(chain.reshape(-1, chain.shape[2]), 1, skip_samples)

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, as `samples` gives it, whether it `converged`, its `ess`, and the `calls`."""
        return {
            "sample": self.samples(**options),
            "converged": self.converged,
            "ess": self._outcome.ess,
            "calls": dict(self._outcome.calls),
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

    def _files(self) -> Files | None:
        if not self.output:
            return None
        record, resuming = InputRecord(Path(self.output.file_updated)), self.output.is_resuming()
        if self._earlier_input and not record.path.exists():  # a run of an earlier release
            record.write(yaml_dump(self._earlier_input))
        root, name = self.output.add_suffix("", "."), self.get_name()
        return Files(root, resuming, name, on_accepted=record.write, on_refused=record.restore)

    def _collection(self, table: Array, number: int, skip: float) -> SampleCollection:
        collection = collection_of(self.model, table, str(number))
        return collection.skip_samples(skip, inplace=True)


def outcome_of(sampler: Emcee) -> Outcome:
    """What its run gave."""
    return sampler._outcome
