"""Repeat an analysis, and count how often each correction's intervals hold the truth."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Indices
from ...experiment.fitting import Fit
from ...experiment.priors import Pull
from ...experiment.problem import Problem
from ...stats.forecast import ONE_SIGMA
from ...stats.forms import Gaussian
from ...stats.noise import Noise
from .intervals import POOR, IntervalFinder, Term
from .pipelines import Pipeline

LEVELS = np.union1d(np.arange(1, 50) / 50, [ONE_SIGMA, 0.95])
_WIDTH_UNITS = 2**24  # to an expected error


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
    pipeline: Pipeline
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
        members = self.pipeline.members
        noises, drawn = zip(*(member.draw(rng) for member in members.values()), strict=True)
        data = truth.prediction + np.concatenate(noises)
        centres = self.scattered @ truth.point + rng.standard_normal(len(self.scattered))
        ideal = [Term(m.bins, Noise(m.known), [Gaussian(1.0)]) for m in members.values()]
        pull = Pull(self.claimed[:, None] * self.scattered, self.claimed * centres)
        terms = self.pipeline.terms(data, dict(zip(members, drawn, strict=True)), pull)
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
