"""The priors of the coordinates, in a form that is quick enough to be sampled a million times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from .coordinates import Coordinates

_QUANTILES = special.ndtr(np.linspace(-7, 7, 2001))


class QuickPriors:
    """Bounds, Gaussians, and a table for any other shape. Constants are left out."""

    def __init__(self, distributions: Sequence[Any], coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        ends = np.transpose([each.support() for each in distributions]).astype(float)
        angular = coordinates.periods > 0
        self.low, self.high = np.where(
            angular, coordinates.cuts + np.outer([0, 1], coordinates.periods), coordinates.of(ends)
        )
        self.centres, self.precision = np.zeros((2, len(distributions)))
        self._tables = {}
        for index, each in enumerate(distributions):
            if each.dist.name in ("norm", "truncnorm") and not angular[index]:
                given = (
                    dict(zip(("loc", "scale"), each.args[each.dist.numargs :], strict=False))
                    | each.kwds
                )
                self.centres[index], self.precision[index] = (
                    given.get("loc", 0),
                    given.get("scale", 1) ** -2,
                )
            elif each.dist.name != "uniform" and not coordinates.logarithmic[index]:
                places = each.ppf(_QUANTILES)
                self._tables[index] = (
                    places,
                    np.nan_to_num(each.logpdf(places), posinf=700, neginf=-700),
                )

    def __call__(self, points: Array) -> Array:
        """ln of the density at each row."""
        total = self.shaped(points) - (points - self.centres) ** 2 @ self.precision / 2
        return np.where(((points >= self.low) & (points <= self.high)).all(axis=1), total, -np.inf)

    def shaped(self, points: Array) -> Array:
        """The part of it from the tables."""
        total = np.zeros(len(points))
        values = self.coordinates.parameters(points) if self._tables else points
        for index, table in self._tables.items():
            total += np.interp(values[:, index], *table, left=-np.inf, right=-np.inf)
        return total

    def reflected(self, points: Array) -> Array:
        """Brought inside the bounds."""
        points = np.where(points < self.low, 2 * self.low - points, points)
        points = np.where(points > self.high, 2 * self.high - points, points)
        margin = 1e-6 * np.nan_to_num(self.high - self.low, posinf=0)
        return points.clip(self.low + margin, self.high - margin)
