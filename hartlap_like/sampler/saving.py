"""Keep the files of a run up to date.

A "checkpoint" is the run's whole state, with the rows of its chain so far. A "row" has the chain's
columns at one point. The "products" are the evidence and the best fit of a converged chain.

The file ROOT.checkpoint holds only a summary, in Cobaya's format. If the rows are drawn from a
"surrogate", a cheap approximation of the posterior, `state.verified` is set and the files give the
surrogate's `accuracy`.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml

from ..findings import collected
from ..mcmc.convergence import gelman_rubin
from ..mcmc.files import N_FILES, RunFiles
from ..surrogate.accuracy import Accuracy
from .cache import EvaluationCache
from .options import SAMPLER_NAME
from .product_files import ProductFiles, surrogate_entries
from .products import RunProducts
from .resuming import ForbiddenPoints
from .state import SamplerState
from .state_format import state_to_arrays
from .stored_findings import findings_entry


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


class RunSaver:
    """The writer of one run's checkpoints and products.

    Attributes
    ----------
    store
        The files of the chain and of the state. A resume reads them through this same object.
    """

    def __init__(self, files: FileSettings, cache: EvaluationCache) -> None:
        self.store = RunFiles(files.root, cache.posterior.columns.names)
        self._cache = cache
        self._sampler_name = files.sampler
        self._forbidden_points = ForbiddenPoints(files.root)
        self._product_files = ProductFiles(files.root)
        self._summary: dict[str, Any] = {}  # This is what the .checkpoint file last said.

    def remove_products(self, log: logging.Logger) -> None:
        """Remove the products of an earlier run, and rename stale results of Cobaya's `minimize`.

        Such a result is stale if a call of the posterior at its point no longer reproduces it.
        """
        self._product_files.remove()
        self._product_files.set_aside_stale_minima(self._cache, log)

    def save_products(self, products: RunProducts, accuracy: Accuracy | None) -> None:
        """Write the evidence and the best fit, and add their calls to the .checkpoint file."""
        posterior = self._cache.posterior
        self._product_files.write(products.evidence, products.best_fit, posterior, accuracy)
        self.store.save_summary(self._summary_text())

    def save_checkpoint(self, state: SamplerState) -> None:
        """Write the posterior's zeros, the rows, the state, the summary and the covariance.

        The zeros are points at which the posterior was zero, which a resume tries again.
        Cobaya's grid tools read `converged` and `Rminus1_last`, and look for the .covmat.
        """
        self._forbidden_points.save(self._cache.zero_points)
        chain = state.placed_chain
        r_minus_1 = math.inf
        covariance = np.empty(0)
        if len(chain.recorded) > 1:
            # The first column of the series is −ln P, and the others are the parameters.
            # `wrapped` moves periodic ones into the period that the walkers use.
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
        self.store.save(chain, state_to_arrays(state, self._cache), self._summary_text())
        if r_minus_1 < math.inf:
            self.store.save_covariance(covariance)

    def _summary_text(self) -> str:
        """Return the YAML of the .checkpoint file: the last summary, the calls and warnings."""
        summary = self._summary | {"calls": self._cache.calls} | findings_entry(collected())
        return yaml.safe_dump({"sampler": {self._sampler_name: summary}}, sort_keys=False)
