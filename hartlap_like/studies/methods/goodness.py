"""The goodness of a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...arrays import Array
from ...experiment.directions import principal_directions
from ...experiment.fitting import Fit
from ...inputs.dataset import Dataset
from ...stats.covariance import Covariance
from ...stats.forecast import goodness_of_fit, goodness_with_extra
from ...stats.noise import Metric
from .diagnostics import FALSE_ALARM


def of_fit(dataset: Dataset, fit: Fit, pull: Array | None) -> tuple[float, float | None]:
    """How many parameters the data fitted, and the chance of a worse fit, if any bins are left.

    With the rows of a `pull` on the fit, the data fit only their share of each parameter.
    """
    noise, n, p = dataset.noise, dataset.n_effective, dataset.reduction.n_out
    white = noise.rotate(fit.derivatives)
    directions = principal_directions(white)[0]
    if n is not None and noise.variances is not None and len(directions) < p:
        left = linalg.null_space(directions)
        variances, basis = np.linalg.eigh(left.T * noise.variances @ left)
        residual = noise.rotate(dataset.data - fit.prediction) @ left @ basis
        return len(directions), goodness_with_extra(residual**2, variances.clip(0), n)
    k = float(len(directions))
    if pull is not None:
        weighted = np.hstack([noise.metric()(fit.derivatives), pull.T])
        k = float(np.sum(principal_directions(weighted)[0][:, :p] ** 2))
    return k, goodness_of_fit(fit.chi2, n, p, k) if p - k > 0.5 else None


class Test(NamedTuple):
    """A p-value, its step if it is a rank, and whether the fit is poor beyond doubt."""

    p_value: float | None
    resolution: float | None = None
    poor: bool = False


def uncompressed(dataset: Dataset, fit: Fit, rough: Covariance) -> Test:
    """Rank the data's misfit among those of simulations which the rough covariance has not seen.

    Each is what the model's tangent leaves of it. Without simulations it is the usual test.
    """
    n, p, residual = dataset.n_effective, rough.n_bins, dataset.data - fit.prediction
    if not dataset.can_split:
        if n is not None and n <= p:
            return Test(None)
        chi2 = _left(dataset.noise.metric(), fit.derivatives, residual[None])[0]
        p_value = of_fit(dataset, replace(fit, chi2=chi2), None)[1]
        return Test(p_value, None, p_value is not None and p_value < FALSE_ALARM)
    if len(principal_directions(rough.whiten(fit.derivatives))[0]) == p:
        return Test(None)
    simulations = dataset.scaled_simulations
    assert simulations is not None
    count = len(simulations)
    noises = (simulations - simulations.mean(axis=0)) * np.sqrt(count / (count - 1))
    if dataset.extra is not None:
        rng = np.random.default_rng(0)
        noises += rng.multivariate_normal(
            np.zeros(p), dataset.extra, count, "ignore", method="eigh"
        )
    own, *others = np.cbrt(_left(rough.whiten, fit.derivatives, np.vstack([residual, noises])))
    p_value = (1 + np.count_nonzero(others >= own)) / (count + 1)
    # A rank cannot tell a bad fit from an awful one. The cube root of a χ² is nearly Gaussian.
    excess = (own - np.mean(others)) / (np.std(others, ddof=1) * np.sqrt(1 + 1 / count))
    beyond = p_value <= max(FALSE_ALARM, 1 / (count + 1))
    return Test(
        p_value, 1 / (count + 1), bool(beyond and special.stdtr(count - 1, -excess) < FALSE_ALARM)
    )


def _left(metric: Metric, derivatives: Array, residuals: Array) -> Array:
    """The least χ² of each row, over all changes of the parameters."""
    directions, white = principal_directions(metric(derivatives))[0], metric(residuals)
    return np.sum((white - white @ directions.T @ directions) ** 2, axis=1)
