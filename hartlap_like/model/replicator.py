"""Draw a likelihood anew: its data, and all that was estimated from simulations.

A *trial* repeats an analysis on data whose true parameters are known. A *replica* is the likelihood
that a user would have in one trial, and a *replicator* makes the replicas of one likelihood. The
*mocks* are the user's own simulations. An *extra covariance* is one that is known exactly, and is
added to that of the simulations. Vectors are cut and projected to p numbers, unless they are called
*full-length*.

A likelihood's `nuisances` are the linear amplitudes that it marginalises, each of which multiplies
a *template* vector. A model or a template may hold the mean of `n_averaged` simulations, and is
then noisy too. `with_parts` copies a likelihood with some attributes replaced.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..io.dataset import Dataset
from ..stats.covariance import Covariance, estimate_covariance
from ..stats.wishart import WishartDraw
from .mocks import GaussianMocks, HeldOutMocks, gaussian_mocks, held_out_mocks, table_mocks

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood

# Up to this many bins, drawing each simulation costs little. Beyond it, the sample covariance of
# Gaussian noise is drawn directly from its Wishart distribution.
_MAX_BINS_FOR_SIMULATIONS = 200


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """A study's wishes for the trials of one likelihood. A model takes what applies to its kind.

    Attributes
    ----------
    n_sims
        The number of simulations behind the covariance of each trial, or None if that stays exact.
    k
        The effective number of parameters that the likelihood fits.
    noise
        Where the noise comes from. "gaussian" draws it, and "mocks" picks mocks at random. "each
        mock" takes the mock of the trial's number as the data, and the others as the simulations.
    bias
        For the noise "mocks", by how much their mean exceeds the true model's prediction.
    keeps_simulations
        Whether each replica holds its simulations, so that it can be compressed.
    """

    n_sims: int | None
    k: float
    noise: Literal["gaussian", "mocks", "each mock"] = "gaussian"
    bias: Array | float = 0.0
    keeps_simulations: bool = False


class LikelihoodTruth(NamedTuple):
    """The truth of a trial, as far as it concerns one likelihood.

    Attributes
    ----------
    point
        The true values of the likelihood's free parameters.
    prediction
        What its true model predicts there, of shape (p,).
    """

    point: Array
    prediction: Array


class Replica(NamedTuple):
    """The likelihood of one trial, and one to compare it with.

    Attributes
    ----------
    likelihood
        The likelihood that a user would have in the trial.
    reference
        A likelihood of the same data, if there is one to compare with. It is usually that of
        someone who knows the true covariance and the true model.
    """

    likelihood: Any
    reference: Any


class Replicator(Protocol):
    """The interface of an object that makes one likelihood anew for each trial."""

    @property
    def true_likelihood(self) -> Any:
        """The likelihood whose model the trials take as the true one."""

    @property
    def redrawn_parts(self) -> Sequence[str]:
        """The names of what each trial draws anew beside the data and the covariance.

        They are words for the user, such as "the derivatives".
        """

    def replicate(self, truth: LikelihoodTruth, number: int, rng: np.random.Generator) -> Replica:
        """Return the replica in the trial of this number."""


class GaussianReplicator:
    """The `Replicator` of a likelihood whose data have one covariance.

    The sample covariance understates the errors of a fit by a known factor, so Gaussian noise is
    scaled up by that. The trials' covariances then claim as much as the real one does, and priors
    and nonlinearity weigh as they do in the real analysis.
    """

    def __init__(self, experiment: "DataLikelihood", plan: TrialPlan) -> None:
        """Choose the true covariance, the true model and the source of the noise."""
        as_run = experiment
        experiment = experiment.as_measured()
        dataset = experiment.dataset
        self._experiment = experiment
        self._plan = plan
        # This is the true covariance over the sample covariance. For n simulations it is
        # (n − 1)/(n − p + k − 1). `chi2_weight`, the factor on χ² that calibrates a fit's errors,
        # is the inverse square of that.
        self._inflation = 1.0 if plan.noise == "mocks" else experiment.chi2_weight(plan.k) ** -0.5
        self._true_covariance = dataset.covariance.scaled(self._inflation)
        if plan.noise == "mocks":
            source = table_mocks(dataset, plan.bias)
        elif plan.noise == "each mock":
            source = held_out_mocks(dataset)
        else:
            source = gaussian_mocks(dataset, self._true_covariance)
        self._generator = source.generator
        self._known_mean = source.known_mean
        if as_run.allowance and dataset.reduction.compression:
            # The summaries hold only that part of the true model to which this one was shrunk.
            true_parts = {"model": as_run.model, "nuisances": as_run.nuisances}
        else:
            true_parts = {"model": experiment.model.true_model(experiment)}
        self.true_likelihood = experiment.with_parts(**true_parts, model_noise=None)

        self.redrawn_parts = list(experiment.model.noisy_parts)
        if any(nuisance.n_averaged for nuisance in experiment.nuisances.values()):
            self.redrawn_parts.append("the mean that is marginalised")

    def replicate(self, truth: LikelihoodTruth, number: int, rng: np.random.Generator) -> Replica:
        """Return the replica in the trial of this number."""
        dataset = self._draw_dataset(truth.prediction, number, rng)
        likelihood = self._experiment.with_parts(dataset=dataset)
        if self.redrawn_parts:
            likelihood = self._redraw_model(likelihood, rng).with_model_noise()
        reference = self.true_likelihood.with_parts(
            dataset=self._exact_dataset.with_data(dataset.data)
        )
        return Replica(likelihood, reference)

    def _draw_dataset(self, prediction: Array, number: int, rng: np.random.Generator) -> Dataset:
        """Return new data about the true prediction, and a new covariance unless that is exact."""
        original = self._experiment.dataset
        n_sims = self._plan.n_sims
        generator = self._generator
        if isinstance(generator, HeldOutMocks):
            generator = replace(generator, held_out=number)
        if not n_sims:
            noise = generator.draw(1, rng)[0]
            return original.with_data(prediction + self._add_extra_noise(noise, rng))

        # Only a bootstrap of known regions is repeated as a resampling.
        options: dict[str, Any] = {
            "known_mean": self._known_mean,
            "resampling": "bootstrap" if original.n_regions else None,
            "n_regions": original.n_regions,
        }
        keeps_simulations = self._plan.keeps_simulations
        has_many_bins = len(prediction) > _MAX_BINS_FOR_SIMULATIONS
        covariance: Covariance | None
        if isinstance(generator, GaussianMocks) and has_many_bins and not keeps_simulations:
            noise = generator.draw(1, rng)[0]
            simulations = None
            dof = n_sims - 1 if self._known_mean is None else n_sims
            covariance = WishartDraw(self._true_covariance, dof, rng)
        else:
            vectors = generator.draw(1 + n_sims, rng)
            noise = vectors[0]
            simulations = vectors[1:]
            covariance = None if keeps_simulations else estimate_covariance(simulations, **options)
        return Dataset(
            original.x,
            original.full_data,
            original.reduction,
            simulations=simulations if keeps_simulations else None,
            # This tells the data set how many simulations it had, if it does not keep them.
            n_dropped=n_sims,
            reduced_covariance=covariance,
            reduced_data=prediction + self._add_extra_noise(noise, rng),
            cut_extra_covariance=original.cut_extra_covariance,
            **options,
        )

    def _redraw_model(
        self, likelihood: "DataLikelihood", rng: np.random.Generator
    ) -> "DataLikelihood":
        """Return a likelihood with the model and the templates that new simulations would give."""
        mean_error = self._draw_mean_error(rng)
        nuisances = likelihood.nuisances_with_mean_changed(mean_error)
        model = likelihood.model.redraw(self._experiment, mean_error, rng)
        return likelihood.with_parts(model=model, nuisances=nuisances)

    def _draw_mean_error(self, rng: np.random.Generator) -> Array:
        """Return the full-length error of a new mean of the simulations, or zeros if none is used.

        For n simulations xᵢ and unit Gaussians wᵢ, Σ wᵢ (xᵢ − x̄) / √(n − 1) has their sample
        covariance in all the kept bins, even if there are fewer simulations than bins. That is
        scaled to the error of a mean, and padded with zeros in the bins that are cut.
        """
        dataset = self._experiment.dataset
        n_averaged = self._experiment.n_averaged
        if not n_averaged or dataset.simulations is None:
            return np.zeros(dataset.reduction.full_length)
        n = len(dataset.simulations)
        # The mean also holds any simulations that were set aside to choose a compression.
        n_averaged_in_trial = n_averaged + (self._plan.n_sims or n) - n
        weights = rng.standard_normal(n)
        deviation = (weights - weights.mean()) @ dataset.simulations / np.sqrt(n - 1)
        return dataset.reduction.padded(deviation * np.sqrt(self._inflation / n_averaged_in_trial))

    @cached_property
    def _exact_dataset(self) -> Dataset:
        """The data set of someone who knows the true covariance, with any extra one added."""
        dataset = self._experiment.dataset
        covariance = self._true_covariance
        extra_covariance = dataset.extra_covariance
        if extra_covariance is not None:
            covariance = Covariance(covariance.matrix + extra_covariance, None, covariance.bins)
        exact_dataset = dataset.with_exact_covariance(replace(covariance, dof=None))
        _ = exact_dataset.noise  # This caches the whitening, which every replica then shares.
        return exact_dataset

    @cached_property
    def _extra_covariance_root(self) -> Array:
        """A matrix R for which RᵀR is the extra covariance. It has no rows if there is none."""
        dataset = self._experiment.dataset
        # `rotate` multiplies rows by a matrix W for which WᵀSW = 1 and WᵀEW = diag(variances),
        # where S is the sample covariance and E the extra one. So R = diag(√variances) WᵀS.
        variances = dataset.noise.variances
        if variances is None:
            return np.empty((0, dataset.reduction.reduced_length))
        return np.sqrt(variances)[:, None] * dataset.noise.rotate(dataset.covariance.matrix).T

    def _add_extra_noise(self, vector: Array, rng: np.random.Generator) -> Array:
        """Return a vector plus Gaussian noise of the extra covariance, if there is one."""
        root = self._extra_covariance_root
        return vector + rng.standard_normal(len(root)) @ root
