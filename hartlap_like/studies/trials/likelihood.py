"""What an analysis makes of the data and simulations of one trial: a term for each likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...compression.compression import Compression
from ...io.cuts import Reduction
from ...io.dataset import Dataset
from ...model.experiment import Experiment
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.laplace import PosteriorFit
from ...optimize.least_squares import Fitter
from ...stats.counting import ParameterCount
from ...stats.covariance import Covariance, estimate_covariance
from ...stats.forms import Form, Gaussian
from ...stats.noise import Metric, Noise
from .mocks import GaussianMocks, MockGenerator, gaussian_mocks, own_mocks
from .settings import TrialSettings
from .term import Term

_MANY_BINS = 200  # up to here, drawing each simulation costs little


@dataclass(frozen=True, eq=False)
class TrialLikelihood:
    """One likelihood whose data are drawn anew.

    Attributes:
        mocks: gives simulations, and the data less the model's true value and the extra noise.
        covariance: the true one, without the extra covariance.
        corrections: one for each row of the result.
        k: see `Term`.
    """

    settings: TrialSettings
    bins: slice
    mocks: MockGenerator
    known_mean: Array | None
    covariance: Covariance
    corrections: Sequence[str]
    k: float

    @classmethod
    def of(
        cls, name: str, settings: TrialSettings, rows: Sequence[str], best: PosteriorFit
    ) -> "TrialLikelihood":
        """What a run would refuse is refused here, before the trials.

        S understates the errors of a fit by a known factor, so Gaussian mocks are scaled up by
        that. The trials' covariances then claim as much as S does, and priors and nonlinearity
        weigh as they do in the real analysis.
        """
        experiment, bins, corrections = (
            settings.experiment,
            best.posterior.bins[name],
            settings.corrections(rows),
        )
        dataset, k = experiment.dataset, best.n_params.get(name, len(experiment.fitted))
        covariance = dataset.covariance
        if settings.from_mocks:
            mocks = own_mocks(dataset, best.fit.tangent.mapped(lambda vectors: vectors[..., bins]))
        else:
            covariance = covariance.scaled(experiment.weight(k) ** -0.5)
            mocks = gaussian_mocks(dataset, covariance)
        if compression := settings.compression:  # every row must allow for the summaries
            n, p = settings.counts()
            most = min(compression.most, *(n + p - settings.fewest(c) for c in corrections))
            settings = replace(settings, compression=replace(compression, most=most))
        found = cls(settings, bins, *mocks, covariance, corrections, k)
        if settings.n_sims:
            count = found._count
            found._forms(count.at(min(k, count.p)) if compression else count, None)
        return found

    @cached_property
    def known(self) -> Term:
        """The likelihood of one who knows the true covariance."""
        noise = Noise.of(self.covariance.whiten, self._extra)
        whiten = noise.rotate if noise.variances is None else noise.metric()
        return Term(self.bins, Noise(whiten), [Gaussian(1.0)])

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The noise of new data, and new simulations."""
        vectors = self.mocks.draw(1 + (self.settings.n_sims or 0), rng)
        return self._with_extra_noise(vectors[0], rng), vectors[1:]

    def draw_term(self, rng: np.random.Generator) -> tuple[Array, Term]:
        """The noise of new data, and the likelihood that new simulations give."""
        mocks, n = self.mocks, self.settings.n_sims and self._count.n
        if not n:
            exact = self._forms(self.settings.experiment.count, None)
            return self.draw(rng)[0], replace(self.known, forms=exact, k=self.k)
        if isinstance(mocks, GaussianMocks) and len(mocks.mean) > _MANY_BINS:
            vector, whiten = mocks.draw(1, rng)[0], mocks.whitening(round(n) - 1, rng)
            data = self._with_extra_noise(vector, rng)
        else:
            data, simulations = self.draw(rng)
            options: dict[str, Any] = {"known_mean": self.known_mean, **self._resampling}
            whiten = estimate_covariance(simulations, **options).whiten
        noise = Noise.of(whiten, self._extra)
        forms = (
            self._plain_forms if self._extra is None else self._forms(self._count, noise.variances)
        )
        return data, Term(self.bins, noise, forms, self.k)

    def experiment_with(self, data: Array, simulations: Array) -> Experiment:
        """The experiment as a user would have it, who had these data and simulations."""
        original, p = self.settings.experiment, len(data)
        dataset = Dataset(None, data, Reduction(p, np.arange(p)), extra=self._extra)
        if not self.settings.n_sims:
            return original.but(dataset=replace(dataset, reduced_covariance=self.covariance))
        dataset = replace(
            dataset, simulations=simulations, known_mean=self.known_mean, **self._resampling
        )
        return original.but(dataset=dataset).with_settings(
            correction=self.corrections[0], chosen=True
        )

    def term_of(self, experiment: Experiment) -> Term:
        """The likelihood of such an experiment, which may have been compressed since."""
        dataset, noise = experiment.dataset, experiment.dataset.noise
        rotate = partial(_after, dataset.reduction.project, noise.rotate)
        forms = self._forms(experiment.count, noise.variances)
        k = experiment.k if self.settings.compression else self.k
        return Term(self.bins, Noise(rotate, noise.variances), forms, k)

    @property
    def _resampling(self) -> dict[str, Any]:
        """Only a bootstrap of known regions is repeated as such."""
        n_regions = self.settings.experiment.dataset.n_regions
        return {"resampling": "bootstrap", "n_regions": n_regions} if n_regions else {}

    @cached_property
    def _count(self) -> ParameterCount:
        n, p = self.settings.counts()
        return replace(
            self.settings.experiment.count, n=self.settings.experiment.dataset.worth(n, p), p=p
        )

    def _forms(self, count: ParameterCount, variances: Array | None) -> list[Form]:
        if count.n is None:
            return [Gaussian(1.0)] * len(self.corrections)
        region_dims = self.settings.experiment.settings.region_dims
        return [count.form(name, region_dims, variances) for name in self.corrections]

    @cached_property
    def _plain_forms(self) -> list[Form]:
        return self._forms(self._count, None)

    @cached_property
    def _extra(self) -> Array | None:
        return self.settings.experiment.dataset.extra_covariance

    @cached_property
    def _extra_root(self) -> Array:
        """Rows R with RᵀR the extra covariance."""
        dataset = self.settings.experiment.dataset
        if (variances := dataset.noise.variances) is None:
            return np.empty((0, dataset.reduction.n_out))
        return np.sqrt(variances)[:, None] * dataset.noise.rotate(dataset.covariance.matrix).T

    def _with_extra_noise(self, vector: Array, rng: np.random.Generator) -> Array:
        return vector + rng.standard_normal(len(self._extra_root)) @ self._extra_root


def compressed_terms(
    posterior: Posterior, likelihoods: Mapping[str, TrialLikelihood], starts: Array, truth: Array
) -> list[Term]:
    """Of a trial's posterior, after `compress` has been run on it."""
    settings = {n: c for n, each in likelihoods.items() if (c := each.settings.compression)}

    def compressed(starts: Array) -> Compression:
        return Compression.of(
            posterior, settings, Fitter(posterior.forward, posterior.sd, starts=starts)
        )

    try:
        found = compressed(starts)
    except NoPrediction:  # where a user would move `ref`
        found = compressed(truth[None])
    experiments = posterior.experiments | found.experiments
    return [each.term_of(experiments[name]) for name, each in likelihoods.items()]


def _after(project: Metric, rotate: Metric, vectors: Array) -> Array:
    return rotate(project(vectors))
