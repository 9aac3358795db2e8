"""Minimise a cheap cost near a known mode, with functions of the parameters held at given values.

The search for a mode, in maximise.py, is built to spare calls, and keeps only to bounds. A profile
starts from its result, and must then hold a derived parameter and slide along hard cuts. That takes
a method for general constraints, which is scipy's sequential quadratic programming (Kraft 1988).

The *cost* is −2 ln of a likelihood at rows of points, (n_points, n_params), and is infinite where
that is zero. A *wall* is the edge of such a region. A *pin* holds one function at a value. A wall's
*gauge* is a smooth function that is 1 on the wall, and less inside.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Array, Mask
from .walls import Wall, WallTest

RowFunction = Callable[[Array], Array]

# A finite difference is this fraction of its parameter's error with all the others fixed.
_DIFFERENCE_STEP = 0.02
_CONSTRAINT_STEP_FACTOR = 0.1  # A constraint's steps are shorter, since a ratio curves sharply.
_NUDGE = 0.1  # A search starts this many errors from the given point.
_COST_TOLERANCE = 1e-7
_MAX_ITERATIONS = 150
# A search along a wall that has taken this many iterations is asked whether its pins can hold at
# all.
_PATIENCE = 12
_ITERATION_LIMIT_STATUS = 9  # scipy reports this if those did not suffice.
_PIN_TOLERANCE = 1e-5  # A pin holds if it is off by less than this fraction of its scale.
# scipy holds constraints to the cost's tolerance, which finite differences cannot give a curved
# pin. So it sees a pin in units of this many scales.
_PIN_SLACK = 30
# scipy sees each bound this many errors further out. With a pin right on a bound, rounding would
# make the two seem at odds, and the search would stop where it stands.
_BOUND_SLACK = 1e-6
_WALL_MARGIN = 1e-6  # A solution stays this far below a gauge of 1, which is above its rounding.
_N_DRAWS = 64  # This many draws about a point show which side of a wall is allowed.
# In a corner that leaves no room for differences, they are taken these fractions of the way inside.
_INWARD_FRACTIONS = (1e-3, 1e-2, 0.1)


class Pin(NamedTuple):
    """A function of rows of points, the value at which it is held, and about its error."""

    function: RowFunction
    value: float
    scale: float


class Minimum(NamedTuple):
    """Where a search has ended, and whether the pins hold there and the search has converged."""

    point: Array
    cost: float
    is_found: bool


class _NewWall(Exception):
    """A search has stepped beyond an unknown wall. This holds the wall's test, and the point."""


class _Diverged(Exception):
    """A search has lost its way, as it does if no point meets the pins."""


@dataclass(frozen=True, eq=False)
class ConstrainedProblem:
    """A cost with the parameters' bounds, and the tests of any hard cuts that need no cost."""

    cost: RowFunction
    low: Array
    high: Array
    cuts: Sequence[WallTest] = ()
    # This has the plane that fits each wall which a search has met, by the wall's test.
    _planes: dict[WallTest, Array | None] = field(default_factory=dict)

    def known_walls(self) -> list[WallTest]:
        """Return the tests of the hard cuts, and of the model's failures if any was met."""
        return [*self.cuts, self._works] if self._works in self._planes else list(self.cuts)

    def minimise(self, start: Array, covariance: Array, pins: Sequence[Pin] = ()) -> Minimum:
        """Return the nearest minimum under some pins. `covariance` is that of a Gaussian like it.

        Walls are dear to follow, so each joins the constraints only once a step has crossed it.
        """
        start = self._nudged(start.clip(self.low, self.high), covariance)
        walls: list[Wall] = []
        inside = None
        while True:
            try:
                return _Sqp(self, start, covariance, pins, walls).run()
            except _NewWall as crossing:
                inside = self.point_inside(start, covariance) if inside is None else inside
                test, beyond = crossing.args
                self._planes.setdefault(test, None)
                if inside is None or any(wall.test == test for wall in walls):
                    return Minimum(start, np.inf, is_found=False)
                walls.append(self._wall_with_plane(test, inside, beyond, covariance))
            except _Diverged:
                return Minimum(start, np.inf, is_found=False)

    def point_inside(self, point: Array, covariance: Array) -> Array | None:
        """Return an allowed point near a given one, away from the walls, or None if none shows."""
        draws = self._draws_about(point, covariance)
        allowed = draws[np.isfinite(self.cost(draws))]
        if not len(allowed):
            return None
        mean = allowed.mean(axis=0)
        return mean if np.isfinite(self.cost(mean[None])[0]) else allowed[0]

    def broken_test(self, point: Array) -> WallTest:
        """Return the test of the wall that makes the cost infinite at a point."""
        return next((cut for cut in self.cuts if not cut(point[None])[0]), self._works)

    def _draws_about(self, point: Array, covariance: Array) -> Array:
        """Return some fixed draws from a Gaussian about a point, within the bounds."""
        unit_draws = np.random.default_rng(0).standard_normal((_N_DRAWS, len(point)))
        return (point + unit_draws @ np.linalg.cholesky(covariance).T).clip(self.low, self.high)

    def _wall_with_plane(
        self, test: WallTest, inside: Array, beyond: Array, covariance: Array
    ) -> Wall:
        """Return a wall between two points. Its plane is fitted where it was first met."""
        wall = Wall(test, inside, self.low, self.high)
        if self._planes[test] is None:
            draws = self._draws_about(wall.pull_inside(beyond), covariance)
            outside = draws[~test(draws)]
            self._planes[test] = wall.fit_plane(outside) if len(outside) else None
        return replace(wall, plane=self._planes[test])

    def _nudged(self, point: Array, covariance: Array) -> Array:
        """Return a point a little off a given one, within the bounds.

        A symmetry can make a saddle of the start, where the gradient is zero and a search would
        end.
        """
        direction = np.random.default_rng(0).standard_normal(len(point))
        offset = np.linalg.cholesky(covariance) @ direction * _NUDGE / np.linalg.norm(direction)
        is_inside = (point + offset >= self.low) & (point + offset <= self.high)
        return (point + np.where(is_inside, offset, -offset)).clip(self.low, self.high)

    def _works(self, points: Array) -> Mask:
        """Return whether the cost is finite at each point, or a hard cut is why it is not."""
        works = np.isfinite(self.cost(points))
        for cut in self.cuts:
            works |= ~cut(points)
        return works


def difference_steps(covariance: Array) -> Array:
    """Return each parameter's step for finite differences, given the parameters' covariance."""
    errors = np.sqrt(covariance.diagonal())
    precisions = np.linalg.inv(covariance / errors / errors[:, None]).diagonal()
    return _DIFFERENCE_STEP * errors / np.sqrt(precisions)


def gradient_of(
    function: RowFunction, point: Array, steps: Array, low: Array, high: Array
) -> Array:
    """Return a function's gradient, by differences of second order that stay within the bounds.

    They are central, unless one side is beyond a bound or has no value. With no room on either
    side, that component is NaN.
    """

    def values_at(points: Array) -> Array:
        """Return the function at some points, with NaN outside the bounds and in place of inf."""
        is_inside = np.all((points >= low) & (points <= high), axis=1)
        values = np.full(len(points), np.nan)
        if is_inside.any():
            values[is_inside] = function(points[is_inside])
        return np.where(np.isfinite(values), values, np.nan)

    moves = np.diag(steps)
    above, below = np.split(values_at(np.vstack([point + moves, point - moves])), 2)
    gradient = (above - below) / (2 * steps)
    one_sided = np.flatnonzero(np.isnan(gradient))
    if len(one_sided):
        signs = np.where(np.isnan(above), -1, 1)[one_sided]
        near = np.where(np.isnan(above), below, above)[one_sided]
        centre, *far = values_at(np.vstack([point, point + 2 * signs[:, None] * moves[one_sided]]))
        gradient[one_sided] = (
            signs * (4 * near - 3 * centre - np.array(far)) / (2 * steps[one_sided])
        )
    return gradient


class _Sqp:
    """One run of the method, in coordinates z in which the cost is about z²/2 above its minimum."""

    def __init__(
        self,
        problem: ConstrainedProblem,
        start: Array,
        covariance: Array,
        pins: Sequence[Pin],
        walls: Sequence[Wall],
    ) -> None:
        self._problem = problem
        self._start = start
        self._covariance = covariance
        self._pins = pins
        self._walls = walls
        self._axes = np.linalg.cholesky(covariance / 2).T
        self._steps = difference_steps(covariance)

    def run(self) -> Minimum:
        """Return the minimum, and raise `_NewWall` if a step crosses a wall that is not listed."""
        origin = np.zeros(len(self._start))
        first_cost = self._cost(origin)  # It is subtracted, since a large constant hides changes.
        iterations = count(1)

        def give_up_if_hopeless(z: Array) -> None:
            """End a search whose pins lie beyond a wall, as it would use all its iterations."""
            is_slow = next(iterations) == _PATIENCE
            if is_slow and self._walls and self._pins and not self._can_meet_pins(z):
                raise _Diverged

        result = optimize.minimize(
            lambda z: self._cost(z) - first_cost,
            origin,
            jac=self._cost_gradient,
            method="SLSQP",
            constraints=self._constraints(),
            callback=give_up_if_hopeless,
            options={"ftol": _COST_TOLERANCE, "maxiter": _MAX_ITERATIONS},
        )
        point = self._allowed(self._point(result.x))
        has_converged = result.status != _ITERATION_LIMIT_STATUS
        return Minimum(point, self._finite_cost(point), has_converged and self._meets_pins(point))

    def _meets_pins(self, point: Array) -> bool:
        """Return whether all the pins hold at a point."""
        misses = [(pin.function(point[None])[0] - pin.value) / pin.scale for pin in self._pins]
        return bool(np.all(np.abs(misses) < _PIN_TOLERANCE))

    def _can_meet_pins(self, start: Array) -> bool:
        """Return whether an allowed point near some coordinates meets the pins."""
        result = optimize.minimize(
            lambda z: np.sum((z - start) ** 2) / 2,
            start,
            jac=lambda z: z - start,
            method="SLSQP",
            constraints=self._constraints(),
            options={"ftol": _COST_TOLERANCE, "maxiter": _PATIENCE},
        )
        return self._meets_pins(self._allowed(self._point(result.x)))

    def _point(self, z: Array) -> Array:
        """Return the parameters at some coordinates. Rounding may not take them past a bound."""
        if not np.isfinite(z).all():
            raise _Diverged
        point = self._start + z @ self._axes
        return point.clip(self._problem.low, self._problem.high)

    def _allowed(self, point: Array) -> Array:
        """Return a point, or where it meets the listed walls if it lies beyond any."""
        for wall in self._walls:
            point = wall.pull_inside(point)
        return point

    def _finite_cost(self, point: Array) -> float:
        """Return the cost at a point, or raise `_NewWall` if it is infinite."""
        cost = float(self._problem.cost(point[None])[0])
        if not np.isfinite(cost):
            raise _NewWall(self._problem.broken_test(point), point)
        return cost

    def _cost(self, z: Array) -> float:
        """Return the cost. Just beyond a curved wall, it is continued by its slope at that wall."""
        point = self._point(z)
        allowed = self._allowed(point)
        cost = self._finite_cost(allowed)
        if allowed is point:
            return cost
        return cost + float(self._gradient(self._problem.cost, allowed) @ (point - allowed))

    def _cost_gradient(self, z: Array) -> Array:
        """Return the cost's gradient by the coordinates."""
        return self._axes @ self._gradient(self._problem.cost, self._allowed(self._point(z)))

    def _gradient(self, function: RowFunction, point: Array, step_factor: float = 1) -> Array:
        """Return a function's gradient by the parameters, from a little inside if need be."""
        problem = self._problem
        steps = step_factor * self._steps
        gradient = gradient_of(function, point, steps, problem.low, problem.high)
        if np.isfinite(gradient).all():
            return gradient
        walls = self._walls
        inside = walls[0].inside if walls else problem.point_inside(point, self._covariance)
        if inside is None:
            return np.nan_to_num(gradient)
        for fraction in _INWARD_FRACTIONS:
            moved = point + fraction * (inside - point)
            inner = gradient_of(function, moved, steps, problem.low, problem.high)
            gradient = np.where(np.isfinite(gradient), gradient, inner)
        return np.nan_to_num(gradient)

    def _constraints(self) -> list[dict[str, Any]]:
        """Return the pins, the walls and the finite bounds, as scipy takes them."""
        constraints = [
            self._constraint("eq", pin.function, pin.value, _PIN_SLACK * pin.scale)
            for pin in self._pins
        ]
        for wall in self._walls:
            constraints.append(self._constraint("ineq", wall.gauge, 1 - _WALL_MARGIN, -1))
        errors = np.sqrt(self._covariance.diagonal())
        normals = np.vstack([self._axes.T, -self._axes.T]) / np.tile(errors, 2)[:, None]
        room = np.r_[self._start - self._problem.low, self._problem.high - self._start]
        is_finite = np.isfinite(room)
        normals = normals[is_finite]
        room = (room / np.tile(errors, 2))[is_finite] + _BOUND_SLACK
        if len(room):
            constraints.append(
                {"type": "ineq", "fun": lambda z: room + normals @ z, "jac": lambda z: normals}
            )
        return constraints

    def _constraint(self, kind: str, function: RowFunction, value: float, scale: float) -> dict:
        """Return the constraint that (function − value)/scale is zero, or is not negative."""
        return {
            "type": kind,
            "fun": partial(self._scaled_miss, function, value, scale),
            "jac": partial(self._gradient_of_miss, function, scale),
        }

    def _gradient_of_miss(self, function: RowFunction, scale: float, z: Array) -> Array:
        """Return the gradient of function/scale by the coordinates."""
        gradient = self._gradient(function, self._point(z), _CONSTRAINT_STEP_FACTOR)
        return self._axes @ gradient / scale

    def _scaled_miss(self, function: RowFunction, value: float, scale: float, z: Array) -> float:
        """Return (function − value)/scale at some coordinates."""
        return float(function(self._point(z)[None])[0] - value) / scale
