"""Coordinates in which the informative priors are Gaussian, whatever their shape.

Importance sampling from Student-t densities fails on a posterior with several edges or skewed
directions. Mapping each such prior's quantiles to a Gaussian's removes both.
"""

import numpy as np
from scipy import special

from ...arrays import Array
from ...model.prior import Prior

_SIGMAS = np.linspace(-7, 7, 1401)


class Gaussianisation:
    """A warped coordinate has the centre and spread of its parameter's prior.

    Attributes:
        gaussian: the priors of the warped coordinates.
        rest: the priors that are neither warped nor Gaussian.
    """

    def __init__(self, prior: Prior, errors: Array) -> None:
        warped = prior.informative(errors)
        self.gaussian, self.rest = (
            prior.as_gaussian(warped),
            prior.without(warped | prior.is_gaussian),
        )
        self._tables = {
            index: (
                prior.centres[index] + _SIGMAS * prior.scales[index],
                prior.distributions[index].ppf(special.ndtr(_SIGMAS)),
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
