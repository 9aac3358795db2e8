"""One likelihood of a sampled analysis, bin by bin: its best fit, its band and its amplitudes.

An *experiment* is a likelihood of ours, which may compare only summaries of its bins. Its `binned`
form compares them all. A point of that form's `forward` model holds the experiment's sampled
parameters θ, and then the amplitudes of its templates. A `Tangent` is a point, with the prediction
and its derivatives there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError
from ...model.binned import BinnedLikelihood
from ...model.data_likelihood import DataLikelihood
from ...model.experiment import Experiment
from ...model.forward import Tangent, add_templates
from ...stats.amplitudes import draw_amplitudes
from ...stats.block_chi2 import variances_along
from ...stats.directions import least_squares_coefficients
from ...stats.expectations import ONE_SIGMA
from .chain import SampledAnalysis

# So many rows give the band's ends and the amplitudes' sd to about 3% of an error.
_N_ROWS_FOR_BAND = 2000
# Rows are worked out in batches of this size, which bounds the memory that their templates take.
_BATCH_SIZE = 250
# Derivatives of the bins take steps of this fraction of the chain's sd.
_STEP_FRACTION = 0.1


class Spread(NamedTuple):
    """The ends of the prediction's 68.3% band in each bin, and each amplitude's mean and sd.

    The amplitudes' moments are NaN if the bins have no inverse covariance to measure them with.
    """

    low: Array
    high: Array
    amplitude_means: Array
    amplitude_sds: Array


@dataclass(frozen=True, eq=False)
class BinnedFit:
    """The experiment called `name` in a sampled analysis, at the best fit of that analysis."""

    analysis: SampledAnalysis
    name: str

    @property
    def experiment(self) -> Experiment:
        """The likelihood as it was sampled."""
        return self.analysis.posterior.experiments[self.name]

    @cached_property
    def binned(self) -> BinnedLikelihood:
        """The comparison of its data with its model in every bin."""
        return self.experiment.model.in_bins(self.experiment, self._best_params)

    @property
    def compares_bins(self) -> bool:
        """Whether the likelihood compares the bins themselves, and not summaries of them."""
        return self.binned.likelihood is self.experiment

    @property
    def amplitude_names(self) -> list[str]:
        """The names of the amplitudes, with the likelihood's where the fit needs that too."""
        posterior = self.analysis.posterior
        indices = posterior.parameter_indices[self.name][len(self.experiment.params) :]
        names = [posterior.forward.names[index] for index in indices]
        prefix = f"{self.name}." if len(posterior.experiments) > 1 else ""
        return names or [prefix + name for name in self.binned.likelihood.nuisances]

    @cached_property
    def tangent(self) -> Tangent:
        """The best point of the binned `forward` model, with the bins and their derivatives."""
        run_fit = self.analysis.run_fit
        point = run_fit.point_of(self.name)
        if self.compares_bins:
            joint = run_fit.best.tangent_of(self.name)
            return Tangent(point, joint.prediction, joint.derivatives[self._fitted_indices])

        params = self._best_params
        forward = self.binned.likelihood.forward
        columns = self.analysis.posterior.sampled_indices[self.name]
        steps = _STEP_FRACTION * self.analysis.points[:, columns].std(axis=0)
        steps = np.where(params + steps > self.experiment.prior.high, -steps, steps)
        parts = forward.predict_parts(np.vstack([params, params + np.diag(steps)]))
        predictions, templates = parts
        if templates.ndim == 3:  # They vary, and these are the ones at the best fit.
            templates = templates[0]
        amplitudes = point[len(params) :]
        if len(amplitudes) < len(templates):  # The model has allowed for them itself.
            with_templates = self.experiment.predict(params)
            amplitudes = least_squares_coefficients(templates.T, with_templates - predictions[0])
        bins = add_templates(parts, np.tile(amplitudes, (len(params) + 1, 1)))
        # A step across a hard cut gives NaN, and that parameter then counts as fixed.
        slopes = np.nan_to_num((bins[1:] - bins[0]) / steps[:, None])
        return Tangent(np.append(params, amplitudes), bins[0], np.vstack([slopes, templates]))

    def spread(self) -> Spread:
        """Return the band and the amplitudes' moments, by rows of the chain if calls are quick."""
        if self.analysis.is_slow:
            return self._linear_spread()
        rows = self.analysis.draw_rows(_N_ROWS_FOR_BAND)
        amplitudes, bins = self.draw(rows, np.random.default_rng(0))
        low, high = np.nanquantile(bins, [(1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2], axis=0)
        if not self.can_draw_amplitudes:
            amplitudes = np.full_like(amplitudes, np.nan)
        return Spread(low, high, amplitudes.mean(axis=0), amplitudes.std(axis=0))

    @property
    def can_draw_amplitudes(self) -> bool:
        """Whether there is an inverse covariance, which the amplitudes' posterior needs."""
        return self._marginalising.has_inverse

    def draw(self, rows: Indices, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a draw of the amplitudes at each of these rows, and the bins that they give.

        The shapes are (n_rows, n_amplitudes) and (n_rows, n_kept). Each row takes a call of the
        model. Amplitudes that cannot be drawn stay at the best fit.
        """
        batches = np.split(rows, range(_BATCH_SIZE, len(rows), _BATCH_SIZE))
        amplitudes, bins = zip(*(self._draw_batch(batch, rng) for batch in batches), strict=True)
        return np.vstack(amplitudes), np.vstack(bins)

    def _draw_batch(self, rows: Indices, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return what `draw` does, for rows that are few enough to be worked out at once."""
        parts = self.binned.likelihood.forward.predict_parts(self._rows_of_params(rows))
        predictions, templates = parts
        likelihood = self._marginalising
        if not (likelihood.nuisances and self.can_draw_amplitudes):
            best = self.tangent.point[len(self.experiment.params) :]
            amplitudes = np.tile(best, (len(rows), 1))
            return amplitudes, add_templates(parts, amplitudes)
        if not np.isfinite(predictions).all():
            raise InputError(f"the model of {self.name} now fails at some rows of the chain.")
        dataset = likelihood.dataset
        project = dataset.reduction.project
        amplitudes = draw_amplitudes(
            likelihood.density.form,
            dataset.noise,
            dataset.data - project(predictions),
            project(templates),
            [nuisance.prior for nuisance in likelihood.nuisances.values()],
            rng,
        )
        return amplitudes, add_templates(parts, amplitudes)

    def _linear_spread(self) -> Spread:
        """Return the band and the amplitudes' moments of the linearised fit, which take no call."""
        root = self.analysis.run_fit.best.fit.root
        indices = self._fitted_indices
        tangent = self.tangent
        derivatives = np.zeros((root.shape[1], len(tangent.prediction)))
        derivatives[indices] = tangent.derivatives[: len(indices)]
        sd = np.sqrt(variances_along(derivatives, root).diagonal())
        n_params = len(self.experiment.params)
        amplitudes = tangent.point[n_params:]
        amplitude_sds = np.full_like(amplitudes, np.nan)
        if self.experiment.nuisances:
            amplitude_sds = self.analysis.run_fit.best.fit.errors[indices[n_params:]]
        return Spread(tangent.prediction - sd, tangent.prediction + sd, amplitudes, amplitude_sds)

    @property
    def _marginalising(self) -> DataLikelihood:
        """The likelihood that gives the amplitudes' posterior: the sampled one, if it has them."""
        return self.experiment if self.experiment.nuisances else self.binned.likelihood

    @property
    def _fitted_indices(self) -> Indices:
        """The places of the experiment's parameters and amplitudes among those of the whole fit."""
        return self.analysis.run_fit.best.posterior.parameter_indices[self.name]

    @property
    def _best_params(self) -> Array:
        """The experiment's sampled parameters at the best fit."""
        return self.analysis.run_fit.point_of(self.name)[: len(self.experiment.params)]

    def _rows_of_params(self, rows: Indices) -> Array:
        """Return the experiment's sampled parameters in these rows, (n_rows, n_params)."""
        columns = self.analysis.posterior.sampled_indices[self.name]
        return self.analysis.points[rows][:, columns]
