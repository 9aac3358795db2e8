"""Repeat a whole analysis: every likelihood is drawn anew, and so is every prior's centre.

One repetition is a trial. Its truth is a `Tangent`: the true point, with the true models'
prediction and derivatives there. An experiment is a likelihood whose data we can see, and its
`Replicator` draws a replica of it, with new data and new simulations. An external term, such as
someone else's likelihood, shows no data. In a trial it is replaced by its Gaussian approximation,
whose centre scatters about the truth as that of a new measurement would. The centres of Gaussian
priors scatter in the same way. A study that fits the user's mocks as they are keeps all of those as
they are written instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.experiment import Experiment
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...model.replicator import LikelihoodTruth, Replica, Replicator
from ...optimize.laplace import PosteriorFit
from ...stats.gaussian import GaussianApproximation

# The priors that are neither flat nor Gaussian may enter a trial as one term of this name.
_OTHER_PRIORS = "priors of other shapes"


@dataclass(frozen=True, eq=False)
class Replication:
    """An analysis to repeat.

    Attributes
    ----------
    true_posterior
        The analysis's posterior, with the models that the trials take as true.
    replicators
        The replicator of each experiment, by name.
    external_gaussians
        The Gaussian approximation of each external term, with calibrated errors. With None, the
        external terms and the priors stay as they are written.
    overstatements
        The factor by which an external term's own correction overstates its precision. It is 1 for
        a term that is not listed.
    """

    true_posterior: Posterior
    replicators: Mapping[str, Replicator]
    external_gaussians: Mapping[str, GaussianApproximation] | None = None
    overstatements: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_replicators(
        cls,
        posterior: Posterior,
        replicators: Mapping[str, Replicator],
        external_gaussians: Mapping[str, GaussianApproximation],
        overstatements: Mapping[str, float] | None = None,
    ) -> "Replication":
        """Return the replication of a posterior, without the Gaussians that constrain nothing."""
        true_experiments = {
            name: replicator.true_likelihood for name, replicator in replicators.items()
        }
        true_posterior = posterior.with_experiments(true_experiments)
        informative_gaussians = {
            name: gaussian for name, gaussian in external_gaussians.items() if len(gaussian.root)
        }
        return cls(true_posterior, replicators, informative_gaussians, overstatements or {})

    @classmethod
    def from_fit(
        cls, posterior: Posterior, best: PosteriorFit, replicators: Mapping[str, Replicator]
    ) -> "Replication":
        """Return the replication of a posterior, with its other terms as they look from a fit.

        A prior that is neither flat nor Gaussian is made flat. If it matters to the fit, a Gaussian
        that resembles it takes its place, so that each trial can draw its centre anew.
        """
        prior = posterior.forward.prior
        flattened = posterior.with_prior(prior.flattened(prior.is_shaped & ~prior.is_gaussian))
        gaussians = {_OTHER_PRIORS: best.non_gaussian_prior_term(), **best.external}
        return cls.from_replicators(flattened, replicators, gaussians)

    def with_linear_models(self, tangent: Tangent) -> "Replication":
        """Return a copy in which the tangent replaces the true models.

        Its trials call only the models that are drawn anew.
        """
        return replace(self, true_posterior=self.true_posterior.linearised(tangent))

    def replicate(self, truth: Tangent, index: int, rng: np.random.Generator) -> "Trial":
        """Draw the trial with this index about its truth."""
        posterior = self.true_posterior
        replicas = {}
        for name, replicator in self.replicators.items():
            point = posterior.parameter_values(posterior.experiments[name].params, truth.point)
            prediction = truth.prediction[posterior.bin_slices[name]]
            replicas[name] = replicator.replicate(LikelihoodTruth(point, prediction), index, rng)
        if self.external_gaussians is None:
            return Trial(index, truth, rng, replicas, posterior, None, {})
        prior = posterior.forward.prior
        if prior.is_gaussian.any():
            centres = prior.gaussian_term.draw_measurement(truth.point, rng).mean
            posterior = posterior.with_prior(prior.recentred(centres))
        external_gaussians = {
            name: gaussian.draw_measurement(truth.point, rng)
            for name, gaussian in self.external_gaussians.items()
        }
        return Trial(
            index, truth, rng, replicas, posterior, external_gaussians, self.overstatements
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """One repetition of an analysis.

    Attributes
    ----------
    index
        The trial's number, counted from 0.
    truth
        The true point, with the true models' prediction and derivatives there.
    rng
        The trial's generator, from which a statistic may take further random numbers.
    replicas
        For each experiment, the `likelihood` that the user would have, and a `reference` with the
        same data. The reference usually knows the true covariance and the true model.
    _true_posterior, _external_gaussians, _overstatements
        The fields of `Replication`, with this trial's centres for the priors and the Gaussians.
    """

    index: int
    truth: Tangent
    rng: np.random.Generator
    replicas: Mapping[str, Replica]
    _true_posterior: Posterior
    _external_gaussians: Mapping[str, GaussianApproximation] | None
    _overstatements: Mapping[str, float]

    def posterior(self, **replacements: Experiment) -> Posterior:
        """Return the posterior that the user would have, with any experiments replaced by name."""
        likelihoods = {name: replica.likelihood for name, replica in self.replicas.items()}
        posterior = self._true_posterior
        if self._external_gaussians is not None:
            claimed_gaussians = {
                name: gaussian.weighted(self._overstatements.get(name, 1))
                for name, gaussian in self._external_gaussians.items()
            }
            posterior = posterior.with_gaussians(claimed_gaussians)
        return posterior.with_experiments(likelihoods | replacements)

    def reference_posterior(self) -> Posterior:
        """Return the posterior of one who knows all that can be known of the noise and models."""
        likelihoods = {name: replica.reference for name, replica in self.replicas.items()}
        assert self._external_gaussians is not None
        posterior = self._true_posterior.with_gaussians(self._external_gaussians)
        return posterior.with_experiments(likelihoods)

    def has_true_models(self, posterior: Posterior) -> bool:
        """Return whether a posterior of this trial has the true models, whose tangent is `truth`.

        It has not if a model was drawn anew, as an emulator is.
        """
        return posterior.forward.predict_parts is self._true_posterior.forward.predict_parts
