"""Repeat an analysis, and count how often each correction's intervals hold the truth."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...model.experiment import Experiment
from ...model.external import ExternalTerm
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...stats.expectations import ONE_SIGMA
from ...stats.gaussian import GaussianApproximation
from ..trials.likelihood import TrialLikelihood, compressed_terms
from .intervals import POOR, IntervalFinder
from .truth import Truth

LEVELS = np.union1d(np.arange(1, 50) / 50, [ONE_SIGMA, 0.95])
_WIDTH_UNITS = 2**24  # to an expected error
_PRIORS = ""  # the name of the Gaussian priors' term, which no likelihood can have
_MOST_REDRAWS = 100  # of a truth, before the fixed one stands in
_STEP = 0.03  # in errors, for the derivatives at a drawn truth, which only place the samples


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over trials. They are whole numbers, so that the order of the trials cannot matter.

    The arrays run over the corrections and then the known covariance, and over the parameters.
    `held` also runs over `LEVELS`.
    """

    held: Any = 0
    width: Any = 0
    methods: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.held + other.held, self.width + other.width, self.methods + other.methods)


@dataclass(frozen=True, eq=False)
class Trials:
    """An analysis to repeat.

    Attributes:
        posterior: its forward model is the one that the trials call.
        external: its external terms as Gaussians, whose centres scatter about the truth as those
            of its Gaussian priors do.
        overstated: the factor by which its own correction overstates each one's precision.
        starts: from which a fit in a trial starts.
    """

    posterior: Posterior
    likelihoods: Mapping[str, TrialLikelihood]
    external: Mapping[str, GaussianApproximation]
    overstated: Mapping[str, float]
    starts: Array
    truth: Truth
    finder: IntervalFinder
    seed: int

    def run(self, numbers: Iterable[int]) -> Tally:
        """Each trial has its own stream of random numbers, which its number fixes."""
        return sum((self._trial(np.random.default_rng([self.seed, i])) for i in numbers), Tally())

    def _trial(self, rng: np.random.Generator) -> Tally:
        truth, likelihoods = self._truth(rng), self.likelihoods.values()
        compresses = any(each.settings.compression for each in likelihoods)
        draws = (each.draw(rng) if compresses else each.draw_term(rng) for each in likelihoods)
        noises, drawn = zip(*draws, strict=True)
        data = truth.prediction + np.concatenate(noises)
        true = {name: g.scattered_about(truth.point, rng) for name, g in self._gaussians.items()}
        claimed = {name: g.weighted(self.overstated.get(name, 1)) for name, g in true.items()}
        terms: Sequence[Any] = drawn
        if compresses:
            posterior = self._posterior_with(data, drawn, claimed)
            terms = compressed_terms(posterior, self.likelihoods, self.starts, truth.point)
        found = self.finder(truth, data, terms, list(claimed.values()), rng)
        known = self.finder(truth, data, [e.known for e in likelihoods], list(true.values()), rng)
        held = np.abs(2 * np.vstack([found.below, known.below]) - 1)[..., None] < LEVELS
        width = np.vstack([found.width, known.width]) * (_WIDTH_UNITS / self.finder.errors)
        method = known.method if known.method == POOR else found.method
        return Tally(held.astype(np.intp), np.rint(width).astype(np.intp), Counter([method]))

    @cached_property
    def _gaussians(self) -> dict[str, GaussianApproximation]:
        """Those that know anything."""
        every = {_PRIORS: self.posterior.forward.prior.gaussian_term, **self.external}
        return {name: each for name, each in every.items() if len(each.root)}

    def _posterior_with(
        self,
        data: Array,
        simulations: Sequence[Any],
        gaussians: Mapping[str, GaussianApproximation],
    ) -> Posterior:
        """That of one trial."""
        model, terms = self.posterior.forward, dict[str, Experiment | ExternalTerm]()
        for (name, each), own in zip(self.likelihoods.items(), simulations, strict=True):
            terms[name] = each.experiment_with(data[each.bins], own)
        for name, gaussian in gaussians.items():
            if name == _PRIORS:
                centres = np.where(model.prior.is_gaussian, gaussian.mean, model.prior.centres)
                model = replace(model, prior=replace(model.prior, centres=centres))
            else:
                places, names = self.posterior.places[name], self.posterior.external[name].names
                own = GaussianApproximation(names, gaussian.mean[places], gaussian.root[:, places])
                terms[name] = ExternalTerm(names, own.chi2)
        prior = replace(self.posterior.prior, external={})
        return replace(self.posterior, prior=prior, likelihoods=terms, forward=model)

    def _truth(self, rng: np.random.Generator) -> Tangent:
        """A point where the model fails is never reached in a run either, so it is drawn again."""
        fixed, prior, drawn = self.truth.tangent, self.truth.prior, self.truth.drawn
        for _ in range(_MOST_REDRAWS if len(drawn) else 0):
            point = fixed.point.copy()
            point[drawn] = [prior.distributions[i].rvs(random_state=rng) for i in drawn]
            if self.finder.linear:
                return Tangent(point, fixed(point), fixed.derivatives)
            steps = np.copysign(_STEP * self.finder.errors, prior.centres - point)
            values = self.posterior.forward.predict(np.vstack([point, point + np.diag(steps)]))
            if np.isfinite(values).all():
                return Tangent(point, values[0], (values[1:] - values[0]) / steps[:, None])
        return fixed
