"""Repeat an experiment, and count how often each correction's intervals hold the truth."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...experiment.fitting import Metric
from ...stats.covariance import Covariance, estimate_covariance
from ...stats.forecast import ONE_SIGMA
from ...stats.forms import Form
from .intervals import IntervalFinder
from .summaries import ledoit_wolf, n_for_covariance, projection_for

LEVELS = np.union1d(np.arange(1, 50) / 50, [ONE_SIGMA, 0.95])


class Universe(Protocol):
    """Where simulations and data come from."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """n independent vectors."""


@dataclass(frozen=True, eq=False)
class GaussianUniverse:
    """Gaussian vectors."""

    mean: Array
    covariance: Covariance

    @cached_property
    def _root(self) -> Array:
        return linalg.cholesky(self.covariance.matrix)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self._root


@dataclass(frozen=True, eq=False)
class MockUniverse:
    """Rows of a table of mocks, none twice in one trial."""

    mocks: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.mocks[rng.choice(len(self.mocks), n, replace=False)]


@dataclass(frozen=True, eq=False)
class Pipeline:
    """What an analysis does with its simulations.

    Given the model's `derivatives`, it compresses: with the `rough` covariance, or else with one
    from half of the simulations.
    """

    n_sims: int
    known_mean: Array | None = None
    derivatives: Array | None = None
    rough: Covariance | None = None

    @property
    def n_for_covariance(self) -> int:
        """How many simulations go into S."""
        splits = self.derivatives is not None and self.rough is None
        return n_for_covariance(self.n_sims) if splits else self.n_sims

    def metric(self, simulations: Array) -> Metric:
        """The whitening that these simulations give."""
        if self.derivatives is None:
            return estimate_covariance(simulations, known_mean=self.known_mean).whiten
        n = self.n_for_covariance
        weights = projection_for(self.derivatives, self.rough or ledoit_wolf(simulations[n:]))
        mean = None if self.known_mean is None else self.known_mean @ weights
        whiten = estimate_covariance(simulations[:n] @ weights, known_mean=mean).whiten
        return lambda vectors: whiten(vectors @ weights)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Arrays over corrections and parameters; `held` also runs over `LEVELS`."""

    held: Array
    mean_width: Array
    trials: int
    methods: Counter[str]


def measure_coverage(
    universe: Universe,
    pipeline: Pipeline,
    finder: IntervalFinder,
    forms: Mapping[str, Form],
    trials: int,
    rng: np.random.Generator,
    on_trial: Callable[[], object] = lambda: None,
) -> Coverage:
    """Draw data and simulations, fit, and count. Only sums are kept, so memory does not grow."""
    held, width = np.zeros(()), np.zeros(())
    methods: Counter[str] = Counter()
    for _ in range(trials):
        vectors = universe.draw(pipeline.n_sims + 1, rng)
        found = finder(vectors[0], pipeline.metric(vectors[1:]), list(forms.values()), rng)
        held = held + (np.abs(2 * found.below - 1)[..., None] < LEVELS)
        width = width + found.width
        methods[found.method] += 1
        on_trial()
    return Coverage(held / trials, width / trials, trials, methods)
