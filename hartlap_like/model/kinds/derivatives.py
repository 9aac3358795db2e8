"""A linear model whose slopes are finite differences of simulations.

The model is centre + Σᵢ (θᵢ − fiducialᵢ) × slopeᵢ. Each slope is a mean over *seeds*, which are the
random seeds of the simulations at the parameter's values *plus* and *minus* a step. The *centre* is
a known mean, the mean of the covariance's simulations, or the mean of the *midpoints* of plus and
minus. Slopes have the shape (n_params, n_kept), in the bins that the cuts keep.

The noise of the slopes adds false information to their Fisher matrix, for which model_noise.py
allows. A *trial* repeats the analysis with new data and simulations.

An `experiment` is the likelihood that holds the model. `n_averaged` is the number of the
covariance's simulations if the centre is their mean, and else None. `centre_modes` is None unless
the centre is made of midpoints. It is then a matrix R, (n_seeds, n_kept), and RᵀR is the centre's
covariance. A *compression* projects the bins on a few *summaries*, which the slopes helped choose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.cuts import Reduction
from ...io.differences import Differences, modes_of_means, read_differences
from ...stats.seeds import SeedDerivatives, noise_fractions, signal_fractions
from ..cost import Cost
from ..model_noise import LinearTerms, linear_prediction
from ..models import Model, NoisySlopes
from .reading import LoadedModel, Reading

if TYPE_CHECKING:
    from ..data_likelihood import DataLikelihood


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivativeModel(Model):
    """A linear model with noisy slopes, about the centre that io/centres.py chooses.

    Attributes
    ----------
    slopes
        The measured finite differences, with their Fisher matrix and the noise in that.
    """

    slopes: NoisySlopes

    def predicting_with(self, function: Callable[..., Any]) -> NoReturn:
        """Refuse the `predict` of a Cobaya subclass."""
        raise InputError("`derivatives` make the prediction. Remove yours, or `model`.")

    # The model's noise.

    @property
    def noisy_slopes(self) -> NoisySlopes:
        """The measured slopes, whose noise a forecast must remove."""
        return self.slopes

    @property
    def noisy_parts(self) -> tuple[str, ...]:
        """The names of the model's parts that come from simulations."""
        if self.n_averaged or self.slopes.differences.centre_modes is not None:
            return "the derivatives", "their centre"
        return ("the derivatives",)

    @property
    def linear_terms(self) -> LinearTerms:
        """The centre and the slopes, with each seed's part in their noise."""
        differences = self.slopes.differences
        modes = np.pad(self._slope_modes, [(0, 0), (1, 0), (0, 0)])
        if differences.centre_modes is not None:
            padding = [(0, 0), (0, len(differences.names)), (0, 0)]
            modes = np.vstack([modes, np.pad(differences.centre_modes[:, None], padding)])
        # A one-sided slope subtracts m of the n simulations whose mean is the centre. If both sides
        # are equally noisy, its covariance with that mean is −m step/(2n) times its variance.
        loadings = None
        if self.n_averaged:
            shares = differences.is_one_sided * differences.is_present.sum(axis=0) / self.n_averaged
            loadings = -shares * differences.steps / 2
        origin = dict(zip(differences.names, differences.fiducial, strict=True))
        holds_mean = [bool(self.n_averaged), *[False] * len(origin)]
        return LinearTerms(origin, holds_mean, modes, loadings)

    # Trials.

    def true_model(self, experiment: "DataLikelihood") -> Self:
        """Return the model that trials take as true: the same centre, with shrunk slopes."""
        slope_changes = self._true_slopes(experiment) - self.slopes.differences.slopes
        no_centre_change = 0 * slope_changes[0]
        return self._with_changes(experiment, no_centre_change, slope_changes)

    def redraw(
        self, experiment: "DataLikelihood", mean_error: Array, rng: np.random.Generator
    ) -> Self:
        """Return the model that new seeds would give, by a multiplier bootstrap of the real ones.

        `mean_error` is the error of a new mean of the covariance's simulations, in all the bins. It
        moves the centre only if the centre is that mean.
        """
        differences = self.slopes.differences
        reduction = experiment.dataset.reduction
        seed_weights = rng.standard_normal(len(self._slope_modes))
        slope_changes = np.tensordot(seed_weights, self._slope_modes, 1)
        # The new noise is added to the true slopes, unless a compression has chosen the summaries.
        # Those keep the noise that they were chosen with, and the likelihood shrinks them by s as
        # before. What it then misses has 1 + f times the seeds' variance, for the noise fraction f.
        if reduction.compression is None:
            slope_changes += self._true_slopes(experiment) - differences.slopes
        else:
            fractions, signals = self._noise_and_signal_fractions
            factors = np.sqrt(1 + fractions.clip(max=1)) / signals
            slope_changes = self._scaled_by_direction(slope_changes, factors)
        centre_change = reduction.cut(mean_error if self.n_averaged else 0 * mean_error)
        if differences.centre_modes is not None:
            mode_weights = rng.standard_normal(len(differences.centre_modes))
            centre_change = mode_weights @ differences.centre_modes
        return self._with_changes(experiment, centre_change, slope_changes)

    def with_mean_changed(self, experiment: "DataLikelihood", change: Array) -> Self:
        """Return the model with its centre moved, if that is the mean of the simulations."""
        if not self.n_averaged:
            return self
        no_slope_changes = 0 * self.slopes.differences.slopes
        centre_change = experiment.dataset.reduction.cut(change)
        return self._with_changes(experiment, centre_change, no_slope_changes)

    def _true_slopes(self, experiment: "DataLikelihood") -> Array:
        """Return the measured slopes, shrunk by the fraction of their information that is noise.

        Along a direction in which the signal is the fraction s of the information, the slopes are
        multiplied by √s. If `compress` has chosen the summaries by the measured slopes, only the
        part of the true ones along those is left, and the factor is s.
        """
        _, signals = self._noise_and_signal_fractions
        is_compressed = bool(experiment.dataset.reduction.compression)
        factors = signals if is_compressed else np.sqrt(signals)
        return self._scaled_by_direction(self.slopes.differences.slopes, factors)

    @property
    def _noise_and_signal_fractions(self) -> tuple[Array, Array]:
        """The fractions f and s of the information that are noise and signal, by direction."""
        fractions, _ = noise_fractions(self.slopes.fisher, self.slopes.noise)
        return fractions, signal_fractions(fractions, len(self.slopes.differences.centre))

    def _scaled_by_direction(self, slopes: Array, factors: Array) -> Array:
        """Return slopes times one factor along each direction of those fractions."""
        _, directions = noise_fractions(self.slopes.fisher, self.slopes.noise)
        return np.asarray(np.linalg.solve(directions.T, factors[:, None] * (directions.T @ slopes)))

    def _with_changes(
        self, experiment: "DataLikelihood", centre_change: Array, slope_changes: Array
    ) -> Self:
        """Return the model with changes added to its centre and its slopes, in the kept bins."""
        differences = self.slopes.differences
        reduction = experiment.dataset.reduction
        return self.plus(_linear_function(differences, centre_change, slope_changes, reduction))

    @cached_property
    def _slope_modes(self) -> Array:
        """Each seed's part in the noise of the slopes, of shape (n_seeds, n_params, n_kept).

        Their sum with unit Gaussian weights scatters as the slopes do.
        """
        differences = self.slopes.differences
        return modes_of_means(differences.values, differences.is_present)


def read_derivatives(option: Any, reading: Reading) -> LoadedModel:
    """Read `model: {derivatives: option}`.

    The slopes and the centre are always those of the bins and of all the simulations, even after
    `compress`.
    """
    loader, dataset = reading.loader.without_projection(reading.dataset)
    differences = read_differences(option, dataset, loader)
    # With too few simulations for an inverse, this uses a shrinkage estimate of the covariance.
    whiten = dataset.invertible_covariance().whiten
    seeds = SeedDerivatives.from_derivatives(differences.values, differences.is_present, whiten)
    model = DerivativeModel(
        _linear_function(differences, differences.centre, differences.slopes, dataset.reduction),
        required=tuple(differences.names),
        cost=Cost.VECTORISED,
        n_averaged=differences.n_averaged,
        slopes=NoisySlopes(differences, fisher=seeds.mean @ seeds.mean.T, noise=seeds.noise),
    )
    return reading.with_model(model)


def _linear_function(
    differences: Differences, centre: Array, slopes: Array, reduction: Reduction
) -> Callable[..., Any]:
    """Return the function that predicts all the bins, from a centre and slopes in the kept ones.

    `differences` gives only the parameters' names and their fiducial values.
    """
    fiducial = dict(zip(differences.names, differences.fiducial, strict=True))
    padded_centre = reduction.padded(centre)
    padded_slopes = list(reduction.padded(slopes))
    return partial(linear_prediction, padded_centre, fiducial, padded_slopes)
