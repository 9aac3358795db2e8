"""Repeat a whole analysis: every likelihood is drawn anew, and so is every prior's centre."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.experiment import Experiment
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...model.replicator import OwnTruth, Replica, Replicator
from ...stats.gaussian import GaussianApproximation


@dataclass(frozen=True, eq=False)
class Replication:
    """An analysis to repeat.

    Attributes:
        true: its posterior, with the models that the trials take as true.
        gaussians: the terms that show no data. Their centres scatter about the truth, as those of
            the Gaussian priors do.
        overstated: the factor by which its own correction overstates the precision of such a term.
    """

    true: Posterior
    replicators: Mapping[str, Replicator]
    gaussians: Mapping[str, GaussianApproximation]
    overstated: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        replicators: Mapping[str, Replicator],
        gaussians: Mapping[str, GaussianApproximation],
        overstated: Mapping[str, float] | None = None,
    ) -> "Replication":
        """Return the replication of a posterior, given a replicator for each experiment."""
        true = _with_experiments(posterior, {name: each.true for name, each in replicators.items()})
        informative = {name: gaussian for name, gaussian in gaussians.items() if len(gaussian.root)}
        return cls(true, replicators, informative, overstated or {})

    def linearised(self, tangent: Tangent) -> "Replication":
        """Return the replication that calls no model but those that are drawn anew."""
        return replace(self, true=self.true.linearised(tangent))

    def replicate(self, truth: Tangent, number: int, rng: np.random.Generator) -> "Trial":
        """Return one trial, given the true models' tangent at its truth."""
        true = self.true
        replicas = {}
        for name, replicator in self.replicators.items():
            point = true.columns_of(true.experiments[name].params, truth.point)
            own_truth = OwnTruth(point, truth.prediction[true.bins[name]])
            replicas[name] = replicator.replicate(own_truth, number, rng)
        prior = true.forward.prior
        if prior.is_gaussian.any():
            centres = prior.gaussian_term.scattered_about(truth.point, rng).mean
            true = true.with_prior(prior.recentred(centres))
        gaussians = {
            name: gaussian.scattered_about(truth.point, rng)
            for name, gaussian in self.gaussians.items()
        }
        return Trial(truth, rng, replicas, true, gaussians, self.overstated)


@dataclass(frozen=True, eq=False)
class Trial:
    """One repetition of an analysis. Its statistic may take further random numbers from `rng`."""

    truth: Tangent
    rng: np.random.Generator
    replicas: Mapping[str, Replica]
    _true: Posterior
    _gaussians: Mapping[str, GaussianApproximation]
    _overstated: Mapping[str, float]

    def posterior(self, **replaced: Experiment) -> Posterior:
        """Return the posterior that the user would have, or that with other likelihoods."""
        likelihoods = {name: replica.likelihood for name, replica in self.replicas.items()}
        claimed = {
            name: gaussian.weighted(self._overstated.get(name, 1))
            for name, gaussian in self._gaussians.items()
        }
        return _with_experiments(self._true.with_gaussians(claimed), likelihoods | replaced)

    def reference(self) -> Posterior:
        """Return the posterior of one who knows all that can be known of the noise and models."""
        likelihoods = {name: replica.reference for name, replica in self.replicas.items()}
        return _with_experiments(self._true.with_gaussians(self._gaussians), likelihoods)

    def has_true_models(self, posterior: Posterior) -> bool:
        """Return whether `truth` is the tangent of one of the trial's posteriors too."""
        return posterior.forward.parts is self._true.forward.parts


def _with_experiments(posterior: Posterior, experiments: Mapping[str, Experiment]) -> Posterior:
    """Return a posterior with other experiments. Its forward model is kept, if theirs are."""
    old = posterior.experiments
    other_models = {
        name: experiment
        for name, experiment in experiments.items()
        if experiment.model is not old[name].model
        or experiment.nuisances is not old[name].nuisances
    }
    posterior = posterior.with_likelihoods(experiments)
    return posterior.with_models(other_models) if other_models else posterior
