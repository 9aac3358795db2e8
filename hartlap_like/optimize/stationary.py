"""Points from which to go on, where a fit may have stopped only because its gradient vanishes."""

import numpy as np
from scipy import stats

from ..arrays import Array, Mask
from ..model.prior import Prior
from ..stats.gaussian import GaussianApproximation

_PROBES = 6  # a Latin hypercube, so an angle is tried in every sixth of its range
_UNMEASURED = 0.9  # an error over its prior's scale, above which the fit has learnt nothing
_SHORTENINGS = 4.0 ** -np.arange(3)  # of a step that would gain a χ² of 1 if its curvature held


def unmeasured(fit: GaussianApproximation, prior: Prior) -> Mask:
    """The parameters of which a fit has learnt nothing."""
    return fit.errors >= _UNMEASURED * prior.scales


def probes(fit: GaussianApproximation, prior: Prior, loose: Mask) -> Array:
    """Rows with the `loose` parameters drawn from their priors; or none, if there are no such.

    One may have no effect only here, as a phase at an amplitude of zero. So each of the others is
    also moved by its error.
    """
    if not loose.any():
        return np.empty((0, len(loose)))
    quantiles = stats.qmc.LatinHypercube(len(loose), seed=0).random(_PROBES)
    with np.errstate(divide="ignore"):
        steps = np.where(loose, 0, 1 / np.linalg.norm(fit.root, axis=0))
    points = fit.mean + steps * np.sign(quantiles - 0.5)
    for index in np.flatnonzero(loose):
        drawn = prior.distributions[index] or stats.norm(fit.mean[index])
        points[:, index] = drawn.ppf(quantiles[:, index])
    return prior.reflected(points)


def down_from_saddle(point: Array, curvature: Array, prior: Prior) -> Array:
    """Rows to either side along the most negative curvature of a χ²; or none, if it has none."""
    scale = np.sqrt(np.abs(curvature.diagonal()))
    scale = np.where(scale > 0, scale, 1 / np.where(prior.scales < np.inf, prior.scales, 1))
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    if values[0] > -1e-3:
        return np.empty((0, len(point)))
    step = vectors[:, 0] / scale / np.sqrt(-values[0])
    return prior.reflected(point + np.outer(np.outer(_SHORTENINGS, [1, -1]), step))
