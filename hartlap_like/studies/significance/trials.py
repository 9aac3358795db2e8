"""Simulate the null: new data and new simulations, fitted as the real ones were."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...model.forward import ForwardModel, Tangent
from ...optimize.least_squares import Fitter
from ...optimize.objective import Objective
from ...stats.forms import Form, Gaussian, StudentT
from ...stats.gaussian import GaussianApproximation
from ...stats.noise import blockwise
from ..trials.likelihood import TrialLikelihood
from ..trials.mocks import HeldOutMocks
from ..trials.settings import TrialSettings
from ..trials.term import Term
from .fits import Fits, others_cost
from .search import Null, Scan


def _form(fits: Fits, name: str, n_sims: int | None) -> Form:
    """That under which −2 Δ ln L is a function of the F statistic alone, and nearly a χ².

    Its exponent is Bartlett's (1938) factor for a likelihood ratio.
    """
    experiment = fits.at_null.posterior.experiments[name]
    if n_sims is None:
        return Gaussian(1.0)
    n, p = experiment.dataset.worth(n_sims, experiment.p), experiment.p
    k = experiment.count.at(fits.at_null.n_params[name]).k(experiment.dataset.noise.variances)
    return StudentT(max(n - p + k - 1 - len(fits.null.values) / 2, 0.5), n - 1)


def observed_statistic(fits: Fits) -> float:
    """The likelihood ratio of the real data."""
    posterior = fits.free.posterior
    terms = [
        Term(posterior.bins[name], each.dataset.noise, [_form(fits, name, each.dataset.n_sims)])
        for name, each in posterior.experiments.items()
    ]
    predictions = np.array([each.fit.tangent.prediction for each in (fits.at_null, fits.free)])
    others = others_cost(fits.at_null) - others_cost(fits.free)
    return max(_gain(terms, posterior.data - predictions) + others, 0.0)


@dataclass(frozen=True, eq=False)
class NullTrials:
    """Trials are numbered. The first `n_own` each take one of the user's mocks as their data.

    Attributes:
        own: the likelihoods for those, with one simulation fewer. The others are `gaussian`.
        forms: of each likelihood, by its name and its number of simulations.
        scattered: the Gaussian priors and the external terms, whose centres are drawn anew.
    """

    model: ForwardModel
    noise: Array
    truth: Tangent
    null: Null
    scan: Scan
    gaussian: Mapping[str, TrialLikelihood]
    own: Mapping[str, TrialLikelihood]
    forms: Mapping[tuple[str, int | None], Form]
    n_own: int
    scattered: Sequence[GaussianApproximation]
    seed: int

    @classmethod
    def of(cls, fits: Fits, most_own: int, seed: int, *, linearise: bool) -> "NullTrials":
        """About the fit at the null."""
        best, gaussian, own = fits.at_null, {}, {}
        posterior, truth = best.posterior, best.fit.tangent
        for name, experiment in posterior.experiments.items():
            dataset, n = experiment.dataset, experiment.dataset.n_sims
            settings = TrialSettings(experiment, n, varied=True)
            gaussian[name] = TrialLikelihood.of(name, settings, ["matched"], best)
            if n and dataset.can_split and n - 1 > experiment.p + 2:
                mocks, known_mean = HeldOutMocks.of(dataset)
                fewer = replace(settings, n_sims=n - 1)
                own[name] = replace(
                    gaussian[name], settings=fewer, mocks=mocks, known_mean=known_mean
                )
        counts = [each.settings.experiment.dataset.n_sims or 0 for each in own.values()]
        n_own = min([*counts, most_own]) if counts else 0
        terms = (posterior.forward.prior.gaussian_term, best.shaped_term(), *best.external.values())
        model = posterior.forward.linearised(truth) if linearise else posterior.forward
        scattered = [term for term in terms if len(term.root)]
        sizes = ((name, each.settings.n_sims) for name, each in [*gaussian.items(), *own.items()])
        return cls(
            model=model,
            noise=posterior.sd,
            truth=truth,
            null=fits.null,
            scan=fits.scan,
            gaussian=gaussian,
            own=own,
            forms={key: _form(fits, *key) for key in sizes},
            n_own=n_own,
            scattered=scattered,
            seed=seed,
        )

    def run(self, numbers: Iterable[int]) -> list[float]:
        """The statistic of each. A trial has its own random numbers, which its number fixes."""
        return [
            self._trial(number, np.random.default_rng([self.seed, number])) for number in numbers
        ]

    def _trial(self, number: int, rng: np.random.Generator) -> float:
        likelihoods = dict(self.gaussian)
        for name, each in self.own.items() if number < self.n_own else ():
            assert isinstance(each.mocks, HeldOutMocks)
            likelihoods[name] = replace(each, mocks=replace(each.mocks, held_out=number))
        drawn = {name: each.draw_term(rng) for name, each in likelihoods.items()}
        data = self.truth.prediction + np.concatenate([[], *(noise for noise, _ in drawn.values())])
        terms = {
            name: replace(drawn[name][1], forms=[self.forms[name, each.settings.n_sims]])
            for name, each in likelihoods.items()
        }
        weights = {name: each.settings.experiment.weight() for name, each in likelihoods.items()}
        metric = blockwise(
            {name: term.noise.metric(weights[name]) for name, term in terms.items()},
            {name: term.bins for name, term in terms.items()},
        )
        others = [each.scattered_about(self.truth.point, rng) for each in self.scattered]
        objective, fitter = Objective(data, metric, others), Fitter(self.model, self.noise)
        at_null = fitter.descend(objective.plus(self.null.as_term(self.model.prior)), self.truth)
        free = fitter.descend(objective, fitter.tangent(self.scan.best_start(objective)))
        predictions = np.array([each.tangent.prediction for each in (at_null, free)])
        gain = sum(each.chi2(at_null.mean) - each.chi2(free.mean) for each in others)
        return max(_gain(terms.values(), data - predictions) + float(gain), 0.0)


def _gain(terms: Iterable[Term], residuals: Array) -> float:
    """Twice what ln L gains from the first residual to the second."""
    return float(sum(2 * np.diff(term.log_likes(residuals)[0])[0] for term in terms))
