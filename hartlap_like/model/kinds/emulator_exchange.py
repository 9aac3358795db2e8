"""Give an emulator's likelihood a mock in place of its data.

An emulator learns from a *suite* of simulations at different parameters, and reduces the bins to a
few *summaries*. The suite's data set may have further simulations at one point, which give the
covariance and help to choose the summaries. A mock that is one of those must be left out of both.
To train an emulator anew for each would be slow, so they are left out in folds.

A *mock* is one simulated vector of bins. `left_out` is its index among those simulations, or None
if it is not one of them. Simulation i belongs to the fold i % N_FOLDS.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...emulator.emulator import Emulator
from ...emulator.mocks import N_FOLDS


class SuiteExchanger:
    """The `DataExchanger` of an emulator's likelihood.

    Parameters
    ----------
    emulator
        The emulator that has learnt from all simulations.
    likelihood_of
        The function that returns the user's likelihood with any emulator as its model.
    """

    left_out_text = f"an emulator that had not seen its fold, which is one of {N_FOLDS}"

    covariance_deviations = None  # A simulation that is left out changes the summaries too.

    def __init__(self, emulator: Emulator, likelihood_of: Callable[[Emulator], Any]) -> None:
        self.dataset = emulator.suite.dataset
        extra = self.dataset.cut_extra_covariance
        if emulator.suite.is_log and extra is not None:  # This makes it that of the logarithms.
            bins = np.exp(emulator.data_in_bins)
            self.dataset = replace(self.dataset, cut_extra_covariance=extra / np.outer(bins, bins))
        self._emulator = emulator
        self._likelihood_of = likelihood_of
        self._likelihood_by_fold = {None: likelihood_of(emulator)}

    def as_stored(self, mocks: Array) -> Array:
        """Return the mocks, or their logarithms if those are learnt. They may then be NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(mocks) if self._emulator.suite.is_log else mocks

    def with_mock(self, mock: Array, left_out: int | None = None) -> Any:
        """Return the likelihood with a mock's summaries as its data, and without the mock's fold.

        `mock` comes from `as_stored`. A fold's emulator is trained on first use, and then kept.
        """
        fold: Any = None if left_out is None else left_out % N_FOLDS
        if fold not in self._likelihood_by_fold:
            self._likelihood_by_fold[fold] = self._likelihood_of(self._train_without(fold))
        likelihood = self._likelihood_by_fold[fold]
        emulator = likelihood.model.emulator
        suite = replace(emulator.suite, dataset=emulator.suite.dataset.with_data(mock))
        return likelihood.with_data(replace(emulator, suite=suite).data_summaries)

    def _train_without(self, fold: int) -> Emulator:
        """Return an emulator whose covariance is from the simulations of the other folds."""
        simulations = self.dataset.simulations
        assert simulations is not None
        is_kept = np.arange(len(simulations)) % N_FOLDS != fold
        suite = self._emulator.suite
        dataset = replace(suite.dataset, simulations=simulations[is_kept], ids=None)
        return self._emulator.retrain(replace(suite, dataset=dataset))
