"""Give a likelihood a mock in place of its data, and take that mock out of all that it has learnt.

A *mock* is one simulated data vector, in the bins that the cuts keep and before any projection. It
may be one of the likelihood's own simulations. It would then be fitted too well, unless it is left
out of the covariance, and out of any mean of the simulations that the model holds.

`left_out` is the index of that simulation, or None. A likelihood's `n_averaged` is the number of
simulations in a mean that its model or a template holds, or None. ν is the degrees of freedom of
the sample covariance S.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..arrays import Array
from ..io.dataset import Dataset
from ..stats.left_out import LeftOutCovariance

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood


class DataExchanger(Protocol):
    """The interface of an object that gives one likelihood other data."""

    @property
    def dataset(self) -> Dataset:
        """The likelihood's data and simulations, in the bins that the cuts keep."""

    @property
    def left_out_text(self) -> str:
        """The words for what is left out with a simulation, to follow "fitted with"."""

    @property
    def covariance_deviations(self) -> Array | None:
        """Each simulation's part d of the covariance, or None if more than that is left out."""

    def as_stored(self, mocks: Array) -> Array:
        """Return rows of mocks as `dataset` would hold them, which may be by their logarithms."""

    def with_mock(self, mock: Array, left_out: int | None = None) -> Any:
        """Return the likelihood with a stored mock as its data, and without one simulation."""


class GaussianExchanger:
    """The `DataExchanger` of a likelihood whose data have one covariance."""

    def __init__(self, experiment: "DataLikelihood") -> None:
        self._experiment = experiment.as_measured()
        self.dataset = self._experiment.dataset
        self.left_out_text = "the covariance of all the others"

    @property
    def covariance_deviations(self) -> Array | None:
        """Each simulation's part d of the covariance, or None if the model has noise too."""
        return None if self._experiment.model_noise else self._deviations

    def as_stored(self, mocks: Array) -> Array:
        """Return the mocks as they are."""
        return mocks

    def with_mock(self, mock: Array, left_out: int | None = None) -> Any:
        """Return the likelihood with a mock as its data, and without one simulation."""
        experiment = self._experiment
        data = self.dataset.reduction.project(mock)
        if left_out is None:
            return experiment.with_data(data)
        # The covariance of the other simulations is (ν S − d dᵀ)/(ν − 1), for this one's d.
        dataset = replace(
            self.dataset,
            simulations=None,
            n_dropped=len(self._deviations) - 1,  # This keeps the count of the other simulations.
            reduced_covariance=LeftOutCovariance(
                self.dataset.factorised_covariance(), self._deviations[left_out]
            ),
            reduced_data=data,
            has_data=True,
        )
        likelihood = experiment.with_parts(dataset=dataset)
        if not experiment.n_averaged:
            return likelihood.with_model_noise()
        assert self.dataset.simulations is not None
        assert self.dataset.full_mean is not None
        reduction = self.dataset.reduction
        deviation = self.dataset.simulations[left_out] - reduction.cut(self.dataset.full_mean)
        # Without this simulation the mean moves by −deviation/(n − 1). A mock that was scaled to a
        # larger volume shares the mean's noise, so the mean then moves as far as makes their
        # difference as noisy as that of new data. Cut bins are padded with 0.
        n = experiment.n_averaged
        scale = self.dataset.covariance_scale
        step = np.sqrt((scale + 1 / (n - 1)) * n / (n - 1)) - np.sqrt(scale)
        mean_change = reduction.padded(-step * deviation)
        return likelihood.with_parts(
            model=experiment.model.with_mean_changed(experiment, mean_change),
            nuisances=experiment.nuisances_with_mean_changed(mean_change),
        ).with_model_noise()

    @cached_property
    def _deviations(self) -> Array:
        """Each simulation's projected vector d, whose d dᵀ it adds to ν times the covariance."""
        dataset = self.dataset
        simulations = dataset.simulations
        assert simulations is not None
        if dataset.known_mean is None:
            n = len(simulations)
            deviations = (simulations - simulations.mean(axis=0)) * np.sqrt(n / (n - 1))
        else:
            deviations = simulations - dataset.known_mean
        return np.sqrt(dataset.covariance_scale) * dataset.reduction.project(deviations)
