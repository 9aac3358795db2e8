"""Monomials of many variables, of which the first are slow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices
from ..stats.polynomials import exponents, monomials

_STRAY = 0.003  # of the weight, which may lie beyond zero
_CLIFF = 0.075  # the narrowest one that is resolved, in widths of the posterior
_CACHED = 100_000  # numbers that fit the processor's cache


def no_edges() -> Array:
    """An empty table of planes."""
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Monomials:
    """Up to `most` monomials of (point − `centre`) @ `whiten`, whose first `n_slow` are slow.

    A column whose `log_scales` is not zero is first replaced by asinh(column / that), which is its
    logarithm away from zero. Power laws and exponentials are far simpler in logarithms. The
    `log_distances` to any `edges` follow as further columns.
    """

    centre: Array
    whiten: Array
    n_slow: int
    most: int
    log_scales: Array
    edges: Array = field(default_factory=no_edges)

    @classmethod
    def of(
        cls,
        points: Array,
        weights: Array,
        slow: Indices,
        most: int,
        logarithms: bool = False,
        edges: Array | None = None,
    ) -> "Monomials":
        """Whitened so that the slow variables depend on the slow columns alone."""
        scales = log_scales(points, weights) * logarithms
        edges = no_edges() if edges is None else edges
        slow = np.r_[slow, points.shape[1] + np.arange(len(edges))]
        points = _columns(points, scales, edges)
        order = np.r_[slow, np.setdiff1d(np.arange(points.shape[1]), slow)]
        centre = np.average(points, 0, weights)
        spread = np.atleast_2d(np.cov(points[:, order].T, aweights=weights, bias=True))
        sd = np.sqrt(np.diagonal(spread)) + 1e-300
        root = linalg.cholesky(spread / sd / sd[:, None] + 1e-9 * np.eye(len(sd)))
        whiten = np.empty_like(spread)
        whiten[order] = linalg.inv(root) / sd[:, None]
        return cls(centre, whiten, len(slow), most, scales, edges)

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint stores of them."""
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> "Monomials":
        """The inverse of `arrays`."""
        own = saved["centre"], saved["whiten"], saved["n_slow"], saved["most"]
        # Format 3 has neither of these.
        return cls(
            *own, saved.get("log_scales", 0 * saved["centre"]), saved.get("edges", no_edges())
        )

    @property
    def degrees(self) -> Indices:
        """Of each monomial."""
        return exponents(len(self.centre), self.n_slow, self.most).sum(axis=1)

    @property
    def sizes(self) -> Array:
        """Of each monomial, with every parameter in units of its own spread.

        A theory curves on the scale of its parameters, and not within the width of a thin ridge.
        """
        steps = np.linalg.inv(self.whiten)
        sizes = np.linalg.norm(steps / np.linalg.norm(steps, axis=0), axis=1).clip(max=1)
        return np.where(self.degrees < 2, 1, self._monomials(sizes[:, None])[:, 0])

    def __call__(self, points: Array) -> Array:
        """One row per monomial, and one column per point."""
        return self._monomials(self.white(points).T.copy())

    def white(self, points: Array) -> Array:
        """The variables, with one row per point."""
        return (_columns(points, self.log_scales, self.edges) - self.centre) @ self.whiten

    def sums(self, coefficients: Array, points: Array) -> Array:
        """One row for each row of `coefficients`, and one column per point."""
        blocks = np.array_split(points, len(points) * coefficients.shape[1] // _CACHED + 1)
        return np.hstack([coefficients @ self(block) for block in blocks])

    def _monomials(self, white: Array) -> Array:
        return monomials(white, self.n_slow, self.most)


def log_scales(points: Array, weights: Array) -> Array:
    """For each column that keeps one sign where the weight is; and zero for the others."""
    order = points.argsort(axis=0)
    below = weights[order].cumsum(axis=0) / weights.sum()
    places = [np.argmax(below >= share, axis=0) for share in (_STRAY, 1 - _STRAY)]
    low, high = np.take_along_axis(np.take_along_axis(points, order, 0), np.array(places), 0)
    return np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)) / 3, 0)


def stretched(points: Array, scales: Array) -> Array:
    """With asinh(column / scale) for each column whose scale is not zero."""
    if not scales.any():
        return points
    points, logs = points.copy(), scales > 0
    points[:, logs] = np.arcsinh(points[:, logs] / scales[logs])
    return points


def log_distances(points: Array, edges: Array) -> Array:
    """To each plane, whose row has its normal and then its offset, in widths of the posterior.

    A cut is often put where a theory diverges, so ln L falls off a cliff beside it. In this
    variable the cliff is a gentle slope.
    """
    if not len(edges):
        return points[:, :0]
    return np.log((points @ edges[:, :-1].T + edges[:, -1]).clip(min=0) + _CLIFF)


def _columns(points: Array, scales: Array, edges: Array) -> Array:
    own = stretched(points, scales)
    return np.hstack([own, log_distances(points, edges)]) if len(edges) else own
