"""Repeat an analysis, and count how often each correction's intervals hold the truth."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ...arrays import Array, Indices
from ...experiment.fitting import Fit
from ...experiment.priors import Pull
from ...experiment.problem import Problem
from ...stats.covariance import Covariance, estimate_covariance
from ...stats.forecast import ONE_SIGMA
from ...stats.forms import Form, Gaussian
from ...stats.noise import Metric, Noise
from .intervals import POOR, IntervalFinder, Term
from .summaries import ledoit_wolf, n_for_covariance, projection_for, with_extra
from .universes import Universe

LEVELS = np.union1d(np.arange(1, 50) / 50, [ONE_SIGMA, 0.95])
_WIDTH_UNITS = 2**24  # to an expected error


@dataclass(frozen=True, eq=False)
class Pipeline:
    """What an analysis does with its simulations, beside which it may have an `extra` covariance.

    Given the model's `derivatives`, it compresses: with the `rough` covariance, or else with one
    from half of the simulations.
    """

    n_sims: int
    known_mean: Array | None = None
    extra: Array | None = None
    derivatives: Array | None = None
    rough: Covariance | None = None

    @property
    def n_for_covariance(self) -> int:
        """How many simulations go into S."""
        splits = self.derivatives is not None and self.rough is None
        return n_for_covariance(self.n_sims) if splits else self.n_sims

    def noise(self, simulations: Array) -> Noise:
        """What these simulations make of the noise."""
        if self.derivatives is None:
            whiten = estimate_covariance(simulations, known_mean=self.known_mean).whiten
            return Noise.of(whiten, self.extra)
        n = self.n_for_covariance
        rough = with_extra(self.rough or ledoit_wolf(simulations[n:]), self.extra)
        weights = projection_for(self.derivatives, rough)
        mean = None if self.known_mean is None else self.known_mean @ weights
        whiten = estimate_covariance(simulations[:n] @ weights, known_mean=mean).whiten
        noise = Noise.of(whiten, None if self.extra is None else weights.T @ self.extra @ weights)
        return Noise(partial(_after, weights, noise.rotate), noise.variances)


@dataclass(frozen=True, eq=False)
class Member:
    """One likelihood whose data are drawn anew.

    Attributes:
        universe: gives simulations, and the data less the model's true value and the extra noise.
        extra_root: rows whose product is the extra covariance.
        known: the whitening by the whole true covariance.
        pipeline: None if the covariance is exact.
        forms: gives one form a correction, for `Noise.variances`.
        k: see `Term`.
    """

    bins: slice
    universe: Universe
    extra_root: Array
    known: Metric
    pipeline: Pipeline | None
    forms: Callable[[Array | None], Sequence[Form]]
    k: float

    @cached_property
    def _plain_forms(self) -> Sequence[Form]:
        return self.forms(None)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Term]:
        """The noise of new data, and the likelihood from new simulations."""
        vectors = self.universe.draw(1 + (self.pipeline.n_sims if self.pipeline else 0), rng)
        noise = self.pipeline.noise(vectors[1:]) if self.pipeline else Noise(self.known)
        forms = self._plain_forms if noise.variances is None else self.forms(noise.variances)
        extra = rng.standard_normal(len(self.extra_root)) @ self.extra_root
        return vectors[0] + extra, Term(self.bins, noise, forms, self.k)


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over trials. They are whole numbers, so that the order of the trials cannot matter.

    The arrays run over the corrections and then the known covariance, and over the parameters.
    `held` also runs over `LEVELS`.
    """

    held: Indices | int = 0
    width: Indices | int = 0
    methods: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.held + other.held, self.width + other.width, self.methods + other.methods)


@dataclass(frozen=True, eq=False)
class Trials:
    """An analysis to repeat.

    Attributes:
        scattered: rows of the Gaussian terms, whose centres scatter about the truth.
        claimed: the factor by which the analysis overstates each of those rows.
        drawn: the parameters whose truth is drawn from the prior.
    """

    problem: Problem
    truth: Fit
    members: Sequence[Member]
    scattered: Array
    claimed: Array
    drawn: Indices
    finder: IntervalFinder
    seed: int

    def run(self, numbers: Iterable[int]) -> Tally:
        """Each trial has its own stream of random numbers, which its number fixes."""
        return sum((self._trial(np.random.default_rng([self.seed, i])) for i in numbers), Tally())

    def _trial(self, rng: np.random.Generator) -> Tally:
        truth = self._truth(rng)
        noises, terms = zip(*(member.draw(rng) for member in self.members), strict=True)
        data = truth.prediction + np.concatenate(noises)
        centres = self.scattered @ truth.point + rng.standard_normal(len(self.scattered))
        ideal = [Term(m.bins, Noise(m.known), [Gaussian(1.0)]) for m in self.members]
        pull = Pull(self.claimed[:, None] * self.scattered, self.claimed * centres)
        found = self.finder(truth, data, terms, pull, rng)
        known = self.finder(truth, data, ideal, Pull(self.scattered, centres), rng)
        held = np.abs(2 * np.vstack([found.below, known.below]) - 1)[..., None] < LEVELS
        width = np.vstack([found.width, known.width]) * (_WIDTH_UNITS / self.finder.errors)
        method = known.method if known.method == POOR else found.method
        return Tally(held.astype(np.intp), np.rint(width).astype(np.intp), Counter([method]))

    def _truth(self, rng: np.random.Generator) -> Fit:
        """A point where the model fails is never reached in a run either, so it is drawn again."""
        truth, problem = self.truth, self.problem
        for _ in range(100 * bool(len(self.drawn))):
            point = truth.point.copy()
            point[self.drawn] = [
                problem.priors.distributions[i].rvs(random_state=rng) for i in self.drawn
            ]
            if self.finder.linear:
                prediction = truth.prediction + (point - truth.point) @ truth.derivatives
                return Fit(point, prediction, truth.derivatives, 0)
            steps = np.copysign(0.03 * self.finder.errors, problem.priors.as_gaussians[0] - point)
            values = problem.predict(np.vstack([point, point + np.diag(steps)]))
            if np.isfinite(values).all():
                return Fit(point, values[0], (values[1:] - values[0]) / steps[:, None], 0)
        return truth


def _after(weights: Array, rotate: Metric, vectors: Array) -> Array:
    return rotate(vectors @ weights)
