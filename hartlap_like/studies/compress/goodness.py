"""Test how well the model fits the data before they are compressed.

Compression replaces the bins by *summaries*, a few linear combinations of them. It chooses those
with a *rough* covariance of the bins, which need only be approximate.

The summaries cannot show a poor fit, so the bins are tested. They may have too few simulations for
an inverse covariance. The χ² is therefore taken under the rough covariance, and is ranked among
those of simulations.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...io.dataset import Dataset
from ...model.forward import Tangent
from ...optimize.goodness import Misfit, goodness
from ...stats.covariance import Covariance
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.directions import principal_directions
from ...stats.noise import Metric


class FitTest(NamedTuple):
    """The outcome of a test of the goodness of fit.

    Attributes
    ----------
    p_value : float or None
        None if the data allow no test.
    resolution : float or None
        The step in which the p-value moves, if it is a rank among simulations.
    is_poor : bool
        Whether the fit is poor beyond doubt.
    chi2 : float or None
        The χ² that was tested.
    """

    p_value: float | None
    resolution: float | None = None
    is_poor: bool = False
    chi2: float | None = None


def uncompressed_test(dataset: Dataset, tangent: Tangent, rough_covariance: Covariance) -> FitTest:
    """Test the fit to the bins, by the rank of the data's χ² among those of the simulations.

    Each χ² is the least that the linearised model leaves. A data set without independent
    simulations gets the usual test under its own covariance.

    Parameters
    ----------
    dataset : Dataset
        The uncompressed data, with only the simulations that had no part in the rough covariance.
    tangent : Tangent
        The prediction at the best fit, and its derivatives along the directions that are fitted.
    rough_covariance : Covariance
        The covariance under which χ² is taken.
    """
    p = rough_covariance.n_bins
    residuals = dataset.data - tangent.prediction
    if not dataset.has_independent_sims:
        n = dataset.n_effective  # This counts the simulations, and is None for an exact covariance.
        if n is not None and n <= p:
            return FitTest(None)
        # `metric()` whitens by the data set's own covariance, with any extra one added.
        data_chi2 = _minimum_chi2(dataset.noise.metric(), tangent.derivatives, residuals[None])[0]
        p_value = goodness(dataset, tangent, data_chi2).p_value
        is_poor = p_value is not None and p_value < FALSE_ALARM_RATE
        return FitTest(p_value, is_poor=is_poor, chi2=data_chi2)

    fitted_directions, _ = principal_directions(rough_covariance.whiten(tangent.derivatives))
    if len(fitted_directions) == p:  # The model can fit any data exactly.
        return FitTest(None)
    noise = _simulated_noise(dataset, p)
    chi2 = _minimum_chi2(
        rough_covariance.whiten, tangent.derivatives, np.vstack([residuals, noise])
    )
    # Its `rank` is the fraction of all these χ² that are at least the data's. It `is_poor` if both
    # that rank and a Student-t fitted to the simulations' values put the data far in the tail.
    misfit = Misfit(chi2[0], chi2[1:])
    return FitTest(misfit.rank, 1 / (len(noise) + 1), misfit.is_poor, misfit.chi2)


def _simulated_noise(dataset: Dataset, n_bins: int) -> Array:
    """Return draws of the data's noise from the simulations, with the shape (n_sims, n_bins).

    The factor √(n / (n − 1)) restores the variance that subtracting the mean takes away. Any extra
    covariance, which the simulations lack, is added as Gaussian noise with a fixed seed.
    """
    # The simulations are scaled so that they scatter as the data do.
    simulations = dataset.scaled_simulations
    assert simulations is not None
    n_sims = len(simulations)
    noise = (simulations - simulations.mean(axis=0)) * np.sqrt(n_sims / (n_sims - 1))
    if dataset.cut_extra_covariance is not None:
        rng = np.random.default_rng(0)
        noise += rng.multivariate_normal(
            np.zeros(n_bins),
            dataset.cut_extra_covariance,
            size=n_sims,
            check_valid="ignore",
            method="eigh",
        )
    return noise


def _minimum_chi2(whiten: Metric, derivatives: Array, residuals: Array) -> Array:
    """Return the least χ² of each row of residuals, over all linear changes of the parameters.

    `derivatives` has the shape (n_params, n_bins), and `residuals` (n_rows, n_bins).
    """
    # These orthonormal rows span the whitened derivatives.
    directions, _ = principal_directions(whiten(derivatives))
    white_residuals = whiten(residuals)
    fitted = white_residuals @ directions.T @ directions
    return np.sum((white_residuals - fitted) ** 2, axis=1)
