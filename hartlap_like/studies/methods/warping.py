"""Coordinates in which the informative priors are Gaussian, whatever their shape.

Importance sampling from Student-t densities fails on a posterior with several edges or skewed
directions. Mapping each such prior's quantiles to a Gaussian's removes both.
"""

import numpy as np
from scipy import special

from ...arrays import Array, Mask
from ...experiment.priors import Priors, Pull

_SIGMAS = np.linspace(-7, 7, 1401)
_INFORMATIVE = 0.1  # a prior's share of what is known of its parameter


def informative(priors: Priors, errors: Array) -> Mask:
    """Which priors are not Gaussian, and matter beside the posterior's errors."""
    return ~priors.is_gaussian & (priors.precision * errors**2 > _INFORMATIVE)


class Warp:
    """A warped coordinate has the centre and spread of its parameter's prior.

    Attributes:
        pull: the priors of the warped coordinates.
        rest: the priors that are neither warped nor Gaussian.
    """

    def __init__(self, priors: Priors, errors: Array) -> None:
        warped = informative(priors, errors)
        centres, precision = priors.as_gaussians
        rows = np.diag(np.sqrt(precision))[warped]
        self.pull = Pull(rows, rows @ centres)
        left = zip(priors.distributions, warped | priors.is_gaussian, strict=True)
        self.rest = Priors([None if gone else prior for prior, gone in left])
        self._tables = {
            index: (
                centres[index] + _SIGMAS / np.sqrt(precision[index]),
                priors.distributions[index].ppf(special.ndtr(_SIGMAS)),
            )
            for index in np.flatnonzero(warped)
        }

    def parameters(self, coordinates: Array) -> Array:
        """Rows of coordinates to rows of parameters."""
        points = coordinates.copy() if self._tables else coordinates
        for index, table in self._tables.items():
            points[:, index] = np.interp(coordinates[:, index], *table)
        return points

    def coordinates(self, points: Array) -> Array:
        """The way back, but no further than 3σ into a prior's tail."""
        coordinates, near = points.copy(), np.abs(_SIGMAS) <= 3
        for index, (warped, plain) in self._tables.items():
            coordinates[:, index] = np.interp(points[:, index], plain[near], warped[near])
        return coordinates
