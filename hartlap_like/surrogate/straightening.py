"""A change of variables that straightens a thin, curved ridge, so that a mixture can cover it.

It takes logarithms if those help. Then it applies a triangular map, which subtracts from each
principal component a polynomial of the wider ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..parallel import Map
from .metropolis import Density
from .monomials import Monomials, log_scales, stretched

_TERMS = (7, 15, 20)  # of the polynomials in the widest one, two and three components
_CLEAR_GAIN = 2.0  # in ln of the volume, below which a mixture follows the ridge by itself
_WORTH_A_TERM = 0.02  # in ln of the variance that is left
_MOST_LEFT = 0.5  # of a component's variance, by a polynomial that is worth subtracting
_LARGEST_LOGARITHM = 200  # far beyond any posterior, and yet its square does not overflow


@dataclass(frozen=True, eq=False)
class Straightening:
    """Without `bends`, it changes nothing.

    Attributes:
        log_scales: as for `Monomials`.
        axes: take a point, less the `centre`, to its principal components with unit variance.
        bends: for each of those, the coefficients of its polynomial.
    """

    log_scales: Array
    centre: Array
    axes: Array
    bends: Array

    @classmethod
    def none(cls) -> "Straightening":
        """The identity."""
        return cls(*np.empty((4, 0, 0)))

    @classmethod
    def of(cls, points: Array, spread: Map = map) -> "Straightening":
        """For the ridge that these lie on, if that is curved over many of its widths."""
        if len(np.unique(points[:, 0])) < 10 * max(_TERMS):
            return cls.none()
        scales = log_scales(points, np.ones(len(points)))
        fits = spread(partial(cls._with_volume, points), np.unique([0 * scales, scales], axis=0))
        best, volume = min(fits, key=itemgetter(1))
        gain = cls.none()._log_volume(points) - volume
        return best if gain > _CLEAR_GAIN else cls.none()

    def straight(self, points: Array) -> Array:
        """The new variables of these points."""
        if not self.bends.size:
            return points
        white = (stretched(points, self.log_scales) - self.centre) @ self.axes
        for index in self._curved[::-1]:
            white[:, index] -= self._bend(white, index)
        return white

    def curved(self, straight: Array) -> Array:
        """The way back."""
        if not self.bends.size:
            return straight
        white, logs = straight.copy(), self.log_scales > 0
        for index in self._curved:
            white[:, index] += self._bend(white, index)
        points = self.centre + white @ np.linalg.inv(self.axes)
        logarithms = points[:, logs].clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        points[:, logs] = np.sinh(logarithms) * self.log_scales[logs]
        return points

    def log_jacobian(self, points: Array) -> Array:
        """What ln of a density of the new variables gains as one of the points."""
        if not self.bends.size:
            return np.zeros(len(points))
        logs = self.log_scales > 0
        slopes = np.log(np.hypot(points[:, logs], self.log_scales[logs]))
        return np.linalg.slogdet(self.axes)[1] - slopes.sum(axis=1)

    def density(self, density: Density) -> Density:
        """A density of the points, as one of the new variables."""
        return partial(self._through, density) if self.bends.size else density

    def undone(self, density: Density, points: Array) -> Array:
        """A density of the new variables, as one of the points."""
        return density(self.straight(points)) + self.log_jacobian(points)

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint stores of it."""
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> "Straightening":
        """The inverse of `arrays`. Format 3 has none."""
        return cls(*(saved[each.name] for each in fields(cls))) if saved else cls.none()

    @classmethod
    def _with_volume(cls, points: Array, scales: Array) -> tuple["Straightening", float]:
        fit = cls._fitted(points, scales)
        return fit, fit._log_volume(points)

    @classmethod
    def _fitted(cls, points: Array, scales: Array) -> "Straightening":
        points = stretched(points, scales)
        centre, sd = points.mean(axis=0), points.std(axis=0) + 1e-300
        _, spreads, directions = np.linalg.svd((points - centre) / sd, full_matrices=False)
        if not spreads[-1] > 0:
            return cls.none()
        axes = directions.T / spreads / sd[:, None] * np.sqrt(len(points))
        white, bends = (points - centre) @ axes, np.zeros((len(sd), max(_TERMS)))
        for index in range(1, len(sd)):
            fit, left = _simplest_fit(_terms(white, index), white[:, index])
            if 0 < left < _MOST_LEFT:
                bends[index, : len(fit)] = fit
        return cls(scales, centre, axes, bends)

    @property
    def _curved(self) -> Indices:
        return np.flatnonzero(self.bends.any(axis=1))

    def _log_volume(self, points: Array) -> float:
        """The entropy of the Gaussian in the new variables that covers them, less a constant."""
        straight = self.straight(points)
        root = np.diagonal(np.linalg.qr(straight - straight.mean(axis=0), "r"))
        return float(np.log(np.abs(root) + 1e-300).sum() - self.log_jacobian(points).mean())

    def _bend(self, white: Array, index: int) -> Array:
        terms = _terms(white, index)
        return self.bends[index, : len(terms)] @ terms

    def _through(self, density: Density, straight: Array) -> Array:
        points = self.curved(straight)
        return density(points) - self.log_jacobian(points)


def _simplest_fit(terms: Array, values: Array) -> tuple[Array, float]:
    """Coefficients of the first few terms, and the variance that they leave.

    Terms that only fit the scatter would swing beyond the points, and so hide the ridge's ends.
    """
    root = np.asarray(np.linalg.qr(np.vstack([terms, values]).T, "r"))
    left = np.cumsum(root[::-1, -1] ** 2)[-2::-1] / len(values)
    count = 1 + np.argmin(left * np.exp(_WORTH_A_TERM * np.arange(len(left))))
    return np.linalg.lstsq(root[:count, :count], root[:count, -1])[0], left[count - 1]


def _terms(white: Array, index: int) -> Array:
    count = min(index, len(_TERMS))
    plain = Monomials(np.zeros(count), np.eye(count), count, _TERMS[count - 1], np.zeros(count))
    return plain(white[:, :count])
