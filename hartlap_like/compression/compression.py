"""Compress several likelihoods of a posterior together: for `compress`, and in `coverage`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import InputError, blaming, naming
from ..io.projections import ScoreCompression
from ..model.experiment import Experiment
from ..model.forward import Tangent
from ..model.posterior import Posterior
from ..optimize.laplace import PosteriorFit
from ..optimize.least_squares import Fitter
from ..optimize.maximise import maximise
from ..stats.covariance import Covariance
from ..stats.noise import Metric, blockwise, projector
from ..stats.rough import LEDOIT_WOLF
from .scores import Scores, Summaries
from .settings import CompressionSettings

_SAME_K = 0.02  # an effective k within this share of the counted one is not written


@dataclass(frozen=True, eq=False)
class Compression:
    """What became of the likelihoods in `summaries`.

    Attributes:
        rough: the best fit of the posterior in which they have their rough covariances.
        weights: of the candidates in each of those.
        fiducial: the model where the summaries were chosen.
    """

    original: Posterior
    settings: Mapping[str, CompressionSettings]
    rough: PosteriorFit
    weights: Mapping[str, Mapping[str, float]]
    fiducial: Tangent
    summaries: Mapping[str, Summaries]

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        settings: Mapping[str, CompressionSettings],
        fitter: Fitter,
        *,
        at_start: bool = False,
    ) -> "Compression":
        """The fiducial point is the best fit, where all settings are adaptive.

        Otherwise, or `at_start`, it is the fitter's first start.
        """
        at_start = at_start or not all(each.adaptive for each in settings.values())
        start, stand_ins, weights = fitter.tangent(fitter.starts[0], central=at_start), {}, {}
        for name, experiment in posterior.experiments.items():
            dataset = experiment.dataset
            if name in settings or not experiment.has_inverse:  # which may be compressed later
                with blaming(dataset.origin):
                    own = settings.get(name) or _for_the_fit(experiment)
                    derivatives = start.derivatives[:, posterior.bins[name]]
                    covariance, weights[name] = own.rough(dataset.scaled_simulations, derivatives)
                    stand_ins[name] = experiment.but(dataset=dataset.taken_as_exact(covariance))
                    _ = covariance.whiten
        rough = maximise(posterior.with_likelihoods(stand_ins), fitter, thorough=not at_start)
        fiducial = start if at_start else rough.fit.tangent
        known = rough.prior.information(sure=True).given(*rough.external.values())
        scores = Scores(rough.posterior, fitter, fiducial, known)
        summaries = {name: scores.summaries(name, each) for name, each in settings.items()}
        if not all(each.projection.size for each in summaries.values()):
            where = naming(posterior.forward.prior.named(fiducial.point))
            raise InputError(f"no parameter changes the model at {where}.")
        return cls(posterior, settings, rough, weights, fiducial, summaries)

    def rough_covariance(self, name: str) -> Covariance:
        """That of one likelihood's data."""
        return self.rough.posterior.experiments[name].dataset.covariance

    @cached_property
    def compressed(self) -> PosteriorFit:
        """The same best fit, in the compressed posterior with its counted k."""
        experiments = {}
        for name, summaries in self.summaries.items():
            old = self.original.experiments[name]
            kept = old.dataset.first(self.settings[name].n_kept)
            n_aside = (old.dataset.n_sims or 0) - (kept.n_sims or 0)
            origin = ScoreCompression(n_aside, LEDOIT_WOLF in self.weights[name])
            dataset = kept.projected(summaries.projection, origin)
            correction = old.settings.correction if old.settings.chosen else "matched"
            experiments[name] = old.but(dataset=dataset).with_settings(correction=correction)
            experiments[name].require_inverse()
        project, posterior = self._projected({}), self.rough.posterior.with_likelihoods(experiments)
        return self.rough.under(
            replace(posterior, forward=posterior.forward.mapped(project)), project
        )

    @cached_property
    def experiments(self) -> dict[str, Experiment]:
        """The compressed ones, with the effective k wherever the counted one may mislead."""
        posterior, found = self.compressed.posterior, {}
        flat_and_alone = posterior.has_one_term and not posterior.forward.prior.shaped.any()
        for name in self.summaries:
            new, k = posterior.experiments[name], self.compressed.n_params.get(name)
            counted = flat_and_alone and new.settings.n_params is None
            stays = k is None or (counted and abs(k - new.k) <= _SAME_K * new.k)
            found[name] = new if stays else new.with_settings(n_params=k)
        return found

    @property
    def metric(self) -> Metric:
        """The whitening of the whole vector that sees only the summaries."""
        return self._projected(self.rough.posterior.metrics)

    def _projected(self, others: Mapping[str, Metric]) -> Metric:
        own = {n: projector(each.projection) for n, each in self.summaries.items()}
        bins = self.original.bins
        return blockwise({**dict.fromkeys(bins, np.asarray), **others, **own}, bins)


def _for_the_fit(experiment: Experiment) -> CompressionSettings:
    dataset = experiment.dataset
    if not dataset.can_split or dataset.reduction.projection is not None:
        experiment.require_inverse()
    return CompressionSettings.of(experiment, dataset.n_sims, None, None)
