"""The threshold of a profile near a bound, for a linear model (Feldman & Cousins 1998).

The estimates of the parameters scatter about the truth as a unit Gaussian z, in whitened
coordinates with the truth at the origin. A *bound* allows only the points y with n·y ≤ b, for its
unit *normal* n and its *distance* b. The statistic is the least |z − y|² among the allowed y that
have the true value of the profiled parameter, less the least among all that are allowed. Without
bounds it is a χ² of one degree of freedom, and near one it is smaller.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import special

from ..arrays import Array
from .sobol import SobolGenerator

# A bound further than this many errors from the truth changes no threshold.
MAX_DISTANCE = 4
# Only this many of the nearest bounds count, since the work doubles with each.
_MAX_BOUNDS = 6
_N_DRAWS = 2**13  # These quasi-random draws give a threshold to about 0.3%.
_PARALLEL_ANGLE = 1e-3  # A smaller angle is only the error of finite differences.
_TOLERANCE = 1e-8  # A point counts as on a bound within this distance.


def plain_thresholds(levels: Sequence[float]) -> Array:
    """Return the thresholds without any bound, which are the quantiles of a χ²(1)."""
    return special.chdtri(1, 1 - np.array(levels))


def thresholds_near_bounds(
    direction: Array, normals: Array, distances: Array, levels: Sequence[float]
) -> Array:
    """Return the statistic's quantile at each level.

    None is below that of a truth on one bound. Between two bounds that the data can hardly tell
    apart, the construction would otherwise rule out parts of the range by mere noise.

    Parameters
    ----------
    direction
        The unit vector along which the profiled parameter grows, (n_params,).
    normals, distances
        The bounds, of shapes (n_bounds, n_params) and (n_bounds,).

    Examples
    --------
    >>> thresholds_near_bounds(np.ones(1), -np.ones((1, 1)), np.zeros(1), [0.95]).round(1)
    array([2.7])
    """
    nearest = np.argsort(distances)[:_MAX_BOUNDS]
    nearest = nearest[distances[nearest] < MAX_DISTANCE]
    if not len(nearest):
        return plain_thresholds(levels)
    normals = _with_parallels_exact(normals, direction)
    # Only the span of these vectors matters, so they are rotated into it.
    direction, *rotated = np.linalg.qr(np.column_stack([direction, normals[nearest].T])).R.T
    normals = np.array(rotated)
    distances = distances[nearest]
    generator = SobolGenerator(_N_DRAWS, len(direction), np.random.default_rng(0))
    draws = generator.standard_normal((_N_DRAWS, len(direction)))
    conditional = _least_squared_distances(draws, normals, distances, direction[None])
    free = _least_squared_distances(draws, normals, distances, normals[:0])
    # The same draws without bounds show their own error, which is taken out.
    errors = np.quantile((draws @ direction) ** 2, levels) - plain_thresholds(levels)
    thresholds = np.quantile(conditional - free, levels) - errors
    return np.maximum(thresholds, special.ndtri(levels) ** 2)


def _with_parallels_exact(normals: Array, direction: Array) -> Array:
    """Return the normals, of which any that all but lies along the direction is made to do so.

    Such a bound limits the parameter itself. With the slightest tilt, it would also rule out half
    of the points that share a true value on it.
    """
    parallels = np.outer(np.sign(normals @ direction), direction)
    is_parallel = np.linalg.norm(normals - parallels, axis=1) < _PARALLEL_ANGLE
    return np.where(is_parallel[:, None], parallels, normals)


def _least_squared_distances(draws: Array, normals: Array, distances: Array, held: Array) -> Array:
    """Return each draw's squared distance from the allowed points y for which `held` @ y is zero.

    The nearest point lies on some set of the bounds, so every set is tried.
    """
    least = np.full(len(draws), np.inf)
    for size in range(min(len(normals), draws.shape[1]) + 1):
        for active in map(list, combinations(range(len(normals)), size)):
            planes = np.vstack([held, normals[active]])
            offsets = np.r_[np.zeros(len(held)), distances[active]]
            moves = (offsets - draws @ planes.T) @ np.linalg.pinv(planes, rcond=_TOLERANCE).T
            points = draws + moves
            is_allowed = np.all(points @ normals.T <= distances + _TOLERANCE, axis=1)
            is_allowed &= np.all(np.abs(points @ held.T) <= _TOLERANCE, axis=1)
            least = np.where(is_allowed, np.minimum(least, np.sum(moves**2, axis=1)), least)
    return least
