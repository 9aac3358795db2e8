"""Where the user's own mocks lie against the truth, when the trials of `coverage` draw from them.

The trials take their data and simulations from an experiment's own mocks if it has enough of them.
The misfit of the mocks is their mean less the model's prediction at the truth. The trials may move
the mocks, by taking out the part of the misfit that a change of some parameters would fit. The part
that remains is the bias of the model. An error is a parameter's posterior standard deviation.
An experiment is a likelihood with its data and model, and a finding is a warning.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from ...errors import listing
from ...findings import Finding
from ...model.mocks import mock_mean
from ...model.posterior import Posterior
from ...optimize.laplace import PosteriorFit
from ...optimize.least_squares import Fitter
from ...optimize.maximise import maximise_conditional
from ...stats.circular import nearest_to
from ...stats.directions import column_lengths, least_squares_coefficients, parameter_errors
from .settings import TrialSettings

# A bias of this many errors lowers a coverage of 68.3% by two percentage points.
_NOTICEABLE_BIAS_IN_ERRORS = 0.3
# The fit to the mocks' mean is off by this many of its own errors one time in 1000, by chance.
_SIGNIFICANT_BIAS_IN_ERRORS_OF_MEAN = 3.3
# Directions of the parameters that are this much weaker than the strongest count as degenerate,
# and the mocks are not moved along them.
_DEGENERACY_CUTOFF = 1e-6


def with_mocks_as_data(posterior: Posterior, settings: Mapping[str, TrialSettings]) -> Posterior:
    """Return the posterior with the mocks' mean as the data, wherever the trials draw from them."""
    replacements = {}
    for name in _names_drawn_from_mocks(settings):
        experiment = settings[name].experiment
        replacements[name] = experiment.with_data(mock_mean(experiment.dataset))
    return posterior.with_experiments(replacements)


@dataclass(frozen=True, eq=False)
class MockPlacement:
    """How the trials place the mocks about the truth.

    Mocks whose truth the user has given stay as they are, so that any bias of the model stays in.
    Otherwise the truth is only a fit, which priors and other data have pulled. That pull must not
    pass for a bias of the model, so the mocks are moved until their own fit is the truth.

    Attributes
    ----------
    best
        The fit to the mocks' mean, with the priors as they are written.
    at_truth
        The same fit, with the parameters that the user has given held at their true values.
    is_given
        Whether the user has given each parameter a true value.
    settings
        What the trials do with each experiment, by name.
    """

    best: PosteriorFit
    at_truth: PosteriorFit
    is_given: Mask
    settings: Mapping[str, TrialSettings]

    @classmethod
    def from_fit(
        cls,
        best: PosteriorFit,
        fitter: Fitter,
        true_values: Mapping[int, float],
        settings: Mapping[str, TrialSettings],
    ) -> "MockPlacement":
        """Return the placement for the user's true values, which go by the parameters' indices."""
        names = best.fit.names
        is_given = np.isin(range(len(names)), list(true_values))
        at_truth = best
        if true_values and _names_drawn_from_mocks(settings):
            values_by_name = {names[index]: value for index, value in true_values.items()}
            at_truth = maximise_conditional(values_by_name, best, fitter, fitter.budget)
        return cls(best, at_truth, is_given, settings)

    def settings_with_bias(self) -> dict[str, TrialSettings]:
        """Return the settings of each experiment, with the bias that its mocks keep.

        That is misfit − J δ, for the model's derivatives J and the `_parameter_shift` δ.
        """
        settings = dict(self.settings)
        for name in _names_drawn_from_mocks(settings):
            removed_misfit = self._parameter_shift(name) @ self.at_truth.derivatives(name)
            settings[name] = replace(settings[name], bias=self._misfit(name) - removed_misfit)
        return settings

    def notes(self) -> Iterator[str]:
        """Yield a sentence that says whether the coverage includes the bias of the model."""
        if not _names_drawn_from_mocks(self.settings):
            return
        if not self.is_given.any():
            yield (
                "The truth is the fit to the mocks' mean, so a bias of the model cannot show. To "
                "include it, give the values at which the mocks were made as --truth."
            )
        elif self._is_movable.any():
            given_names = listing(np.array(self.best.fit.names)[self.is_given])
            yield (
                f"The figures include any bias of the model in {given_names}. In the other "
                "parameters, the mocks are moved to agree with the other likelihoods."
            )
        else:
            yield "The mocks are used as they are, so the figures include any bias of the model."

    def findings(self, errors: Array) -> Iterator[Finding]:
        """Yield the warnings of the fit at the truth, and any that the mocks fit far from it.

        `errors` are those of the whole analysis, against which a distance counts as far.
        """
        yield from self.at_truth.fit.findings()
        names = _names_drawn_from_mocks(self.settings)
        if names and self.is_given.any():
            fewest_mocks = min(self._n_mocks(name) for name in names)
            yield from self._findings_for_given_truth(errors, fewest_mocks)
            return
        for name in names:
            yield from self._findings_for_fitted_truth(errors, name)

    def _findings_for_given_truth(self, errors: Array, n_mocks: int) -> Iterator[Finding]:
        """Yield a finding if the free fit to the mocks' mean is far from the user's values."""
        offsets = self.best.fit.mean - self.at_truth.fit.mean
        periods = self.best.posterior.forward.prior.periods
        offsets = nearest_to(0, offsets, periods)  # An angle's offset is the short way round.
        errors_of_mean = errors / np.sqrt(n_mocks)
        far_values = self._describe_far_values(offsets * self.is_given, errors, errors_of_mean)
        if far_values:
            yield Finding(
                "mocks-fit-elsewhere",
                f"with the priors as they are written, the mocks' mean fits {far_values}.",
                "If the mocks were made at that truth, the analysis is biased. The figures hold "
                "that bias, except for the pull of Gaussian priors, whose centres the trials move.",
            )

    def _findings_for_fitted_truth(self, errors: Array, name: str) -> Iterator[Finding]:
        """Yield a finding if one experiment's mocks, fitted alone, lie far from the truth."""
        whiten = self.at_truth.posterior.metrics[name]
        whitened_derivatives = whiten(self.at_truth.derivatives(name))
        marginal_errors = parameter_errors(whitened_derivatives)
        # Where the experiment alone leaves a degeneracy, the error with all else fixed stands in.
        conditional_errors = 1 / column_lengths(whitened_derivatives.T)
        errors_alone = np.where(marginal_errors < np.inf, marginal_errors, conditional_errors)
        errors_of_mean = errors_alone / np.sqrt(self._n_mocks(name))
        far_values = self._describe_far_values(self._parameter_shift(name), errors, errors_of_mean)
        if far_values:
            of_whom = f" of {name}" if len(self.settings) > 1 else ""
            yield Finding(
                "mocks-fit-elsewhere",
                f"without priors and other data, the mean of the mocks{of_whom} fits about "
                f"{far_values}.",
                "The trials move the mocks to the truth, so they do not show that pull. Give the "
                "values at which the mocks were made as --truth.",
            )

    def _describe_far_values(self, offsets: Array, errors: Array, errors_of_mean: Array) -> str:
        """Return a phrase with the values that lie far from the truth, or "" if none does.

        An offset is far if it both matters beside the `errors`, and is significant beside the
        errors of a fit to the mocks' mean.
        """
        limits = np.maximum(
            _NOTICEABLE_BIAS_IN_ERRORS * errors,
            _SIGNIFICANT_BIAS_IN_ERRORS_OF_MEAN * errors_of_mean,
        )
        fit = self.at_truth.fit
        return listing(
            f"{fit.names[index]} = {fit.mean[index] + offsets[index]:.4g} "
            f"({offsets[index] / errors[index]:+.1f} errors from the truth)"
            for index in np.flatnonzero(np.abs(offsets) > limits).tolist()
        )

    @property
    def _is_movable(self) -> Mask:
        """Whether the mocks are moved along each parameter.

        They are never moved along a given parameter. If some are given and there are no other data
        to agree with, they are not moved at all.
        """
        n_likelihoods = len(self.best.posterior.likelihoods)
        has_other_data = n_likelihoods > len(_names_drawn_from_mocks(self.settings))
        if self.is_given.any() and not has_other_data:
            return np.zeros_like(self.is_given)
        return ~self.is_given

    def _misfit(self, name: str) -> Array:
        """Return the mean of an experiment's mocks, less its prediction at the truth."""
        dataset = self.settings[name].experiment.dataset
        return mock_mean(dataset) - self.at_truth.tangent_of(name).prediction

    def _parameter_shift(self, name: str) -> Array:
        """Return the change of the movable parameters that best fits an experiment's misfit."""
        whiten = self.settings[name].experiment.dataset.noise.metric()
        whitened_jacobian = whiten(self.at_truth.derivatives(name)).T * self._is_movable
        return least_squares_coefficients(
            whitened_jacobian, whiten(self._misfit(name)), _DEGENERACY_CUTOFF
        )

    def _n_mocks(self, name: str) -> int:
        """Return how many mocks an experiment has."""
        n_mocks = self.settings[name].experiment.dataset.n_sims
        assert n_mocks is not None
        return n_mocks


def _names_drawn_from_mocks(settings: Mapping[str, TrialSettings]) -> list[str]:
    """Return the names of the experiments whose trials draw from their own mocks."""
    return [name for name in settings if settings[name].draws_from_mocks]
