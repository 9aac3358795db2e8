"""The basis of monomials in which the surrogate's polynomials are written.

A point becomes the variables of the monomials in three steps.

1. A column that keeps one sign may be replaced by asinh(column / scale), which is its logarithm
   away from zero. Power laws and exponentials are far simpler in logarithms.
2. One more column is added for each "edge", which is a plane beyond which the posterior is zero.
   The column holds the inverse of the distance to that plane.
3. The columns are centred and whitened.

The surrogate is a cheap approximation of the posterior. A "slow" parameter is one whose change
needs a new call of an expensive theory. The slow variables come first, and if not all monomials of
a degree fit in, those of the slow variables are preferred.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices
from ..stats.polynomials import exponents, monomials

# A column still counts as keeping one sign if this fraction of the weight lies beyond zero.
_STRAY_FRACTION = 0.003
# The values of such a column are at least this many of its scales, where asinh is near a logarithm.
_SCALES_FROM_ZERO = 3
# The inverse distance to an edge has its pole this many sd of the posterior beyond that edge. The
# logarithm that took its place up to format 4 of the checkpoints has it at the second number.
_POLE_DISTANCE = 0.15
_FORMAT_4_POLE_DISTANCE = 0.075
_CACHE_SIZE = 100_000  # This many numbers fit the processor's cache.
_CORRELATION_JITTER = 1e-9  # This keeps the correlation matrix of collinear points regular.
_LEAST_SD = 1e-300  # This avoids a division by zero for a constant column.


def no_edges() -> Array:
    """Return an empty table of edges."""
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Monomials:
    """The monomials of the variables (columns − `centre`) @ `whitening`, in order of degree.

    Attributes
    ----------
    centre
        The mean of the columns, (n_variables,), where n_variables = n_params + n_edges.
    whitening
        The matrix (n_variables, n_variables) that makes them uncorrelated, with unit variance.
    n_slow
        The number of slow variables, which come first.
    max_terms
        The most monomials that there may be. Those of degrees 0 and 1 are always there.
    log_scales
        The scale in asinh(column / scale), (n_params,). A column with a zero stays as it is.
    edges
        The planes (n_edges, n_params + 1). Each row has a normal, and then an offset, such that
        point @ normal + offset is the distance in sd of the posterior, positive where allowed.
    has_log_edges
        Whether the edges' columns are logarithms of the distances, as in older checkpoints.
    """

    centre: Array
    whitening: Array
    n_slow: int
    max_terms: int
    log_scales: Array
    edges: Array = field(default_factory=no_edges)
    has_log_edges: bool = False

    @classmethod
    def from_points(
        cls,
        points: Array,
        weights: Array,
        slow_columns: Indices,
        max_terms: int,
        use_logarithms: bool = False,
        edges: Array | None = None,
    ) -> "Monomials":
        """Return the basis whose variables are whitened for weighted points (n_points, n_params).

        The whitening is triangular, so that the slow variables depend on the slow columns alone.
        The distances to the edges count as slow.
        """
        n_params = points.shape[1]
        scales = log_scales(points, weights) if use_logarithms else np.zeros(n_params)
        if edges is None:
            edges = no_edges()
        columns = _columns(points, scales, edges)
        slow_columns = np.concatenate([slow_columns, n_params + np.arange(len(edges))])
        fast_columns = np.setdiff1d(np.arange(columns.shape[1]), slow_columns)
        order = np.concatenate([slow_columns, fast_columns])

        centre = np.average(columns, 0, weights)
        covariance = np.atleast_2d(np.cov(columns[:, order].T, aweights=weights, bias=True))
        sd = np.sqrt(np.diagonal(covariance)) + _LEAST_SD
        correlation = covariance / sd / sd[:, None]
        cholesky = linalg.cholesky(correlation + _CORRELATION_JITTER * np.eye(len(sd)))
        whitening = np.empty_like(covariance)
        whitening[order] = linalg.inv(cholesky) / sd[:, None]
        return cls(centre, whitening, len(slow_columns), max_terms, scales, edges)

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the basis, under names that never change."""
        return {
            "centre": self.centre,
            "whiten": self.whitening,
            "n_slow": self.n_slow,
            "most": self.max_terms,
            "log_scales": self.log_scales,
            "edges": self.edges,
            "log_edges": self.has_log_edges,
        }

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> "Monomials":
        """Rebuild a basis from a checkpoint. The older format 3 has no logarithms or edges."""
        return cls(
            centre=saved["centre"],
            whitening=saved["whiten"],
            n_slow=saved["n_slow"],
            max_terms=saved["most"],
            log_scales=saved.get("log_scales", 0 * saved["centre"]),
            edges=saved.get("edges", no_edges()),
            has_log_edges=bool(saved.get("log_edges", True)),
        )

    @property
    def degrees(self) -> Indices:
        """The degree of each monomial, (n_terms,)."""
        return exponents(len(self.centre), self.n_slow, self.max_terms).sum(axis=1)

    @property
    def sizes(self) -> Array:
        """The size of each monomial, (n_terms,), with every parameter in units of its own sd.

        A theory curves on the scale of its parameters, and not within the width of a thin ridge.
        So a variable that runs across such a ridge is small, and so are its powers. The constant
        and the linear terms have the size 1, which no monomial exceeds.
        """
        # Row i is the change of the columns when variable i changes by 1.
        unit_steps = np.linalg.inv(self.whitening)
        column_sd = np.linalg.norm(unit_steps, axis=0)
        variable_sizes = np.linalg.norm(unit_steps / column_sd, axis=1).clip(max=1)
        monomial_sizes = monomials(variable_sizes[:, None], self.n_slow, self.max_terms)[:, 0]
        return np.where(self.degrees < 2, 1, monomial_sizes)

    def __call__(self, points: Array) -> Array:
        """Return the monomials (n_terms, n_points) at the points (n_points, n_params)."""
        return monomials(self.whitened(points).T.copy(), self.n_slow, self.max_terms)

    def columns(self, points: Array) -> Array:
        """Return the columns (n_points, n_variables) at the points, before their whitening."""
        return _columns(points, self.log_scales, self.edges, self.has_log_edges)

    def whitened(self, points: Array) -> Array:
        """Return the variables (n_points, n_variables) at the points (n_points, n_params)."""
        return (self.columns(points) - self.centre) @ self.whitening

    def sums(self, coefficients: Array, points: Array) -> Array:
        """Evaluate polynomials in this basis, block by block to stay in the processor's cache.

        The coefficients have the shape (n_polynomials, n_terms), and the result has the shape
        (n_polynomials, n_points).
        """
        n_blocks = len(points) * coefficients.shape[1] // _CACHE_SIZE + 1
        return np.hstack([coefficients @ self(block) for block in np.array_split(points, n_blocks)])


def log_scales(points: Array, weights: Array) -> Array:
    """Return the scale in asinh(column / scale) for each column of some weighted points.

    The scale is zero for a column that does not keep one sign where the weight is.
    """
    order = points.argsort(axis=0)
    sorted_points = np.take_along_axis(points, order, 0)
    cumulative = weights[order].cumsum(axis=0) / weights.sum()
    low_indices = np.argmax(cumulative >= _STRAY_FRACTION, axis=0)
    high_indices = np.argmax(cumulative >= 1 - _STRAY_FRACTION, axis=0)
    low, high = np.take_along_axis(sorted_points, np.array([low_indices, high_indices]), 0)
    distance_from_zero = np.minimum(np.abs(low), np.abs(high))
    return np.where(low * high > 0, distance_from_zero / _SCALES_FROM_ZERO, 0)


def with_logarithms(points: Array, scales: Array) -> Array:
    """Return the points with asinh(column / scale) in each column whose scale is not zero."""
    if not scales.any():
        return points
    is_logarithmic = scales > 0
    points = points.copy()
    points[:, is_logarithmic] = np.arcsinh(points[:, is_logarithmic] / scales[is_logarithmic])
    return points


def inverse_distances(points: Array, edges: Array) -> Array:
    """Return about the inverse of each point's distance to each edge, (n_points, n_edges).

    A cut is often put where a theory diverges, so ln L falls off a cliff beside it. In this
    variable the cliff is a gentle slope.
    """
    if not len(edges):
        return points[:, :0]
    return 1 / (_distances(points, edges) + _POLE_DISTANCE)


def _distances(points: Array, edges: Array) -> Array:
    """Return each point's distance to each edge in sd of the posterior, or zero beyond it."""
    return np.maximum(points @ edges[:, :-1].T + edges[:, -1], 0)


def _columns(points: Array, scales: Array, edges: Array, has_log_edges: bool = False) -> Array:
    """Return the columns that are whitened: the parameters or their logarithms, then the edges'."""
    columns = with_logarithms(points, scales)
    if not len(edges):
        return columns
    if has_log_edges:
        return np.hstack([columns, np.log(_distances(points, edges) + _FORMAT_4_POLE_DISTANCE)])
    return np.hstack([columns, inverse_distances(points, edges)])
