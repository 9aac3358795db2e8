"""Compress several likelihoods of a posterior together, for `compress` and for `coverage`.

Each likelihood's bins are replaced by a few linear *summaries*. Those are chosen at a *fiducial*
point, with a *rough* covariance: an approximate one, from simulations that are set aside or from
the user. The remaining simulations give the covariance of the summaries.

The correction for that covariance depends on k, the number of fitted parameters. The *counted* k is
simply their number, and the *effective* k allows for what priors and other likelihoods fit.

An `Experiment` is a likelihood whose data and model are known here. An *external* term is another
package's likelihood, or a prior of several parameters. A `Tangent` is the model's prediction and
derivatives at one point. A `Metric` is a linear map of vectors of bins.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError, error_prefix, format_point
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
from .scores import ScoreSelector, Summaries
from .settings import CompressionSettings, correction_after_compression

# An effective k within this fraction of the counted one need not replace it.
_K_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Compression:
    """The summaries of some likelihoods of a posterior, with all that went into choosing them.

    All mappings are by the name of the likelihood.

    Attributes
    ----------
    original
        The posterior before compression.
    settings
        How each likelihood is compressed.
    rough_fit
        The posterior in which those likelihoods have their rough covariances, with its best fit.
    estimator_weights
        For each rough covariance, the weight of each estimator that is averaged in it.
    fiducial
        The model's prediction and derivatives at the point where the summaries were chosen.
    summaries
        The summaries of each likelihood that is compressed.
    """

    original: Posterior
    settings: Mapping[str, CompressionSettings]
    rough_fit: PosteriorFit
    estimator_weights: Mapping[str, Mapping[str, float]]
    fiducial: Tangent
    summaries: Mapping[str, Summaries]

    @classmethod
    def from_posterior(
        cls,
        posterior: Posterior,
        settings: Mapping[str, CompressionSettings],
        fitter: Fitter,
        *,
        at_start: bool = False,
    ) -> "Compression":
        """Choose the summaries of the likelihoods that `settings` names.

        The fiducial point is the best fit under the rough covariances. If `at_start` is true, or
        any of the settings is not adaptive, it is the fitter's first starting point instead.
        Settings are adaptive if they let that point and the number of summaries follow the data.
        """
        at_start = at_start or not all(setting.is_adaptive for setting in settings.values())
        start = fitter.tangent(fitter.starts[0], central=at_start)
        rough_posterior, weights = _with_rough_covariances(posterior, settings, start)
        rough = maximise(rough_posterior, fitter, thorough=not at_start)
        fiducial = start if at_start else rough.fit.tangent

        # This is the precision on the parameters from the priors and the external terms. A
        # direction that these pin down needs no summary.
        other_terms = rough.prior.information(allow_for_tails=True).with_added_precision(
            *rough.external.values()
        )
        selector = ScoreSelector(rough.posterior, fitter, fiducial, other_terms)
        summaries = {name: selector.summaries(name, setting) for name, setting in settings.items()}
        if not all(summary.projection.size for summary in summaries.values()):
            where = format_point(posterior.forward.prior.values_by_name(fiducial.point))
            raise InputError(f"no parameter changes the model at {where}.")
        return cls(posterior, settings, rough, weights, fiducial, summaries)

    def rough_covariance(self, name: str) -> Covariance:
        """Return the rough covariance of one likelihood's bins."""
        return self.rough_fit.posterior.experiments[name].dataset.covariance

    @cached_property
    def compressed_fit(self) -> PosteriorFit:
        """The compressed posterior with its counted k, about the best fit of the rough one."""
        experiments = {name: self._compress_experiment(name) for name in self.summaries}
        project = self._blockwise_projection({})
        posterior = self.rough_fit.posterior.with_likelihoods(experiments)
        posterior = replace(posterior, forward=posterior.forward.mapped(project))
        return self.rough_fit.in_posterior(posterior, project)

    @cached_property
    def experiments(self) -> dict[str, Experiment]:
        """The compressed experiments, each with its effective k as the setting `n_params`.

        The counted k stays only if the likelihood stands alone under flat priors, the user has set
        no `n_params`, and the two values of k nearly agree.
        """
        posterior = self.compressed_fit.posterior
        is_alone_with_flat_priors = (
            posterior.has_one_term and not posterior.forward.prior.is_shaped.any()
        )
        experiments = {}
        for name in self.summaries:
            experiment = posterior.experiments[name]
            effective_k = self.compressed_fit.effective_k.get(name)
            if effective_k is not None:
                is_counted_k_enough = (
                    is_alone_with_flat_priors
                    and experiment.settings.n_params is None
                    and abs(effective_k - experiment.k) <= _K_TOLERANCE * experiment.k
                )
                if not is_counted_k_enough:
                    experiment = experiment.with_settings(n_params=effective_k)
            experiments[name] = experiment
        return experiments

    @property
    def metric(self) -> Metric:
        """The map from all the posterior's bins to whitened values that see only the summaries.

        The summaries have unit rough covariance. Likelihoods that are not compressed keep all their
        bins, whitened.
        """
        return self._blockwise_projection(self.rough_fit.posterior.metrics)

    def _compress_experiment(self, name: str) -> Experiment:
        """Return one experiment in its summaries, without the simulations that were set aside."""
        original = self.original.experiments[name]
        remaining = original.dataset.with_first_simulations(self.settings[name].n_kept)
        n_aside = (original.dataset.n_sims or 0) - (remaining.n_sims or 0)
        # This records how the rough covariance was made, and is kept with the projection.
        origin = ScoreCompression(n_aside, LEDOIT_WOLF in self.estimator_weights[name])
        dataset = remaining.projected(self.summaries[name].projection, origin)
        # This is the correction that the user has named, or else "matched".
        correction = correction_after_compression(original)
        experiment = original.with_parts(dataset=dataset).with_settings(correction=correction)
        experiment.require_inverse()
        if original.model_noise is None:
            return experiment
        noise = original.model_noise.after_compression(original.as_measured())
        return experiment.with_parts(model_noise=noise).with_model_noise()

    def _blockwise_projection(self, other_maps: Mapping[str, Metric]) -> Metric:
        """Return the map of all the bins that takes each compressed likelihood's to its summaries.

        The bins of any other likelihood go through its entry in `other_maps`, or stay as they are.
        """
        bins = self.original.bin_slices
        maps: dict[str, Metric] = dict.fromkeys(bins, np.asarray)
        maps.update(other_maps)
        for name, summaries in self.summaries.items():
            maps[name] = projector(summaries.projection)
        return blockwise(maps, bins)


class _RoughPosterior(NamedTuple):
    """A posterior in which rough covariances stand in for some likelihoods' own."""

    posterior: Posterior  # It takes the rough covariances as exact.
    weights: dict[str, dict[str, float]]  # By likelihood, the weight of each estimator.


def _with_rough_covariances(
    posterior: Posterior, settings: Mapping[str, CompressionSettings], tangent: Tangent
) -> _RoughPosterior:
    """Give a rough covariance to each likelihood that `settings` names, or that has no inverse.

    One without an inverse may be compressed later, but must take part in the fit already. The
    derivatives in `tangent` tell for which directions the covariances should be good.
    """
    stand_ins = {}
    weights = {}
    for name, experiment in posterior.experiments.items():
        if name not in settings and experiment.has_inverse:
            continue
        dataset = experiment.dataset
        with error_prefix(dataset.origin):
            setting = settings.get(name) or _default_settings(experiment)
            derivatives = tangent.derivatives[:, posterior.bin_slices[name]]
            covariance, weights[name] = setting.rough_covariance(
                dataset.scaled_simulations, derivatives
            )
            stand_ins[name] = experiment.with_parts(
                dataset=dataset.with_exact_covariance(covariance)
            )
            _ = covariance.whiten  # This raises here if the matrix is singular.
    return _RoughPosterior(posterior.with_likelihoods(stand_ins), weights)


def _default_settings(experiment: Experiment) -> CompressionSettings:
    """Return the settings that give a rough covariance to an experiment that has no inverse.

    That takes independent simulations and no projection. Otherwise the experiment's own reason for
    having no inverse is raised.
    """
    dataset = experiment.dataset
    if not dataset.has_independent_sims or dataset.reduction.projection is not None:
        experiment.require_inverse()
    return CompressionSettings.from_experiment(experiment, dataset.n_sims, None, None)
