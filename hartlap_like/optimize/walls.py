"""Find the walls of the region in which a cost is finite, although only inside or outside is known.

A *wall* is a hard cut of the prior, or the edge of the region in which a model works. A *test*
takes points, (n_points, n_params), and returns whether each lies on the allowed side of one wall.

A point's *gauge* is its distance from a point well inside, over that of the wall along the same
ray. It is below 1 inside and above 1 outside, and for a flat wall it is a linear function. So it
turns a test into a constraint that has a gradient. That needs each ray to cross the wall only once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..stats.directions import column_lengths

WallTest = Callable[[Array], Mask]

# A ray is followed to this many times the point's distance, since a further wall does not matter.
_REACH = 2
_N_HALVINGS = 26  # These place a wall finely enough for finite differences of the gauge.
# A plane is fitted to this many points for each parameter, which this many halvings have placed. It
# is then confirmed at a point if the wall lies within this fraction of where it says.
_PLANE_POINTS_PER_PARAM = 4
_N_PLANE_HALVINGS = 36
_PLANE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Wall:
    """One wall, seen from an allowed point `inside`. `low` and `high` bound the parameters.

    `plane` is a guess at the wall, as `fit_plane` gives it. Wherever two tests confirm it, it saves
    a bisection.
    """

    test: WallTest
    inside: Array
    low: Array
    high: Array
    plane: Array | None = None

    def gauge(self, points: Array) -> Array:
        """Return the gauge of each point. It errs towards the outside."""
        multiples = self._confirmed_multiples(points)
        is_unknown = np.isnan(multiples)
        if is_unknown.any():
            multiples[is_unknown] = self._bisected_multiples(points[is_unknown], _N_HALVINGS)
        return 1 / multiples

    def fit_plane(self, outside: Array) -> Array:
        """Return the plane through the wall, where the rays to some points beyond it cross it.

        It has a normal and then an offset, and point @ normal + offset is positive on the allowed
        side. For a flat wall it is exact, if there are at least as many points as parameters.
        """
        outside = outside[: _PLANE_POINTS_PER_PARAM * len(self.inside)]
        offsets = outside - self.inside
        on_wall = offsets * self._bisected_multiples(outside, _N_PLANE_HALVINGS)[:, None]
        scales = column_lengths(offsets)
        gradient = np.linalg.lstsq(on_wall / scales, np.ones(len(on_wall)))[0] / scales
        return np.append(-gradient, 1 + gradient @ self.inside)

    def pull_inside(self, point: Array) -> Array:
        """Return a point itself if it is allowed, and otherwise where its ray meets the wall."""
        if self.test(point[None])[0]:
            return point
        return self._along_rays(point[None], 1 / self.gauge(point[None]))[0]

    def _confirmed_multiples(self, points: Array) -> Array:
        """Return the multiple of each offset that meets the plane, or NaN if no wall is there."""
        multiples = np.full(len(points), np.nan)
        if self.plane is None:
            return multiples
        normal = self.plane[:-1]
        gauges = (self.inside - points) @ normal / (self.inside @ normal + self.plane[-1])
        rows = np.flatnonzero(gauges > 1 / _REACH)
        if len(rows):
            before, beyond = np.outer(
                [1 - _PLANE_TOLERANCE, 1 + _PLANE_TOLERANCE], 1 / gauges[rows]
            )
            is_confirmed = self.test(self._along_rays(points[rows], before))
            is_confirmed &= ~self.test(self._along_rays(points[rows], beyond))
            multiples[rows[is_confirmed]] = before[is_confirmed]
        return multiples

    def _bisected_multiples(self, points: Array, n_halvings: int) -> Array:
        """Return the largest multiple of each point's offset that is allowed, up to the reach."""
        allowed = np.zeros(len(points))
        forbidden = np.full(len(points), float(_REACH))
        is_clear = self.test(self._along_rays(points, forbidden)) & self.test(points)
        allowed[is_clear] = _REACH
        rows = np.flatnonzero(~is_clear)
        for _ in range(n_halvings if len(rows) else 0):
            middle = (allowed[rows] + forbidden[rows]) / 2
            is_allowed = self.test(self._along_rays(points[rows], middle))
            allowed[rows[is_allowed]] = middle[is_allowed]
            forbidden[rows[~is_allowed]] = middle[~is_allowed]
        return allowed.clip(min=2.0**-n_halvings)

    def _along_rays(self, points: Array, multiples: Array) -> Array:
        """Return the points with their offsets from `inside` multiplied, kept within the bounds."""
        return np.clip(
            self.inside + multiples[:, None] * (points - self.inside), self.low, self.high
        )
