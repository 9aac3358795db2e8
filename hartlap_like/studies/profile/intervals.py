"""The intervals of a profile: the values whose height lies below a threshold.

A profile has a *node*, which is a best fit, at each value of its *quantity*. A node's *height* is
its Δχ², as the χ² of one degree of freedom that has the same p-value for a linear model. Far from
any bound the thresholds are that χ²'s quantiles. Near a bound or a hard cut, they are those of
Feldman and Cousins (1998), for the model linearised at the node.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...arrays import Array, Mask
from ...optimize.walls import Wall
from ...stats.expectations import ONE_SIGMA
from ...stats.feldman_cousins import MAX_DISTANCE, plain_thresholds, thresholds_near_bounds
from ...stats.gaussian import GaussianApproximation
from .curve import DEPTH, ProfileCurve
from .landscape import Node, information_of

LEVELS = (ONE_SIGMA, 0.95)

_END_TOLERANCE = 1e-5  # An end is placed to this fraction of the quantity's error.
# The priors' widths count with this weight, which only keeps the linearised model's errors finite.
_WIDEST_WEIGHT = 1e-4
# The data ignore a parameter if its prior narrows its error by this much.
_UNCONSTRAINED_RATIO = 10
# A bound that is nearer than this many errors is taken where the linear model puts it. The distance
# of any other is checked, by a move that stops just short of it.
_LEAST_CHECKED_DISTANCE = 0.05
_ALMOST_ONE = 1 - 1e-6
_N_WALL_DRAWS = 200  # A hard cut is sought in this many directions.


class IntervalEnd(NamedTuple):
    """One end of an interval. `is_bound` says that the data do not set it, but the priors do."""

    value: float
    is_bound: bool
    node: Node


class Segment(NamedTuple):
    """One piece of an interval. A profile with several branches may have several."""

    low: IntervalEnd
    high: IntervalEnd


def excess_over(height: float, n_held: int, node: Node) -> float:
    """Return by how much the root of a node's height exceeds that of a given one.

    The node's height is that of a χ² with `n_held` degrees of freedom.
    """
    return float(np.sqrt(node.landscape.calibrated(node, n_held)) - np.sqrt(height))


def find_segments(
    curve: ProfileCurve, nodes: Sequence[Node], excess: Callable[[Node], float]
) -> list[Segment]:
    """Return the ranges of the quantity in which a function of its node is not positive."""
    is_inside = [excess(node) <= 0 for node in nodes]
    values = [curve.value_of(node) for node in nodes]
    ends = [IntervalEnd(values[0], True, nodes[0])] if is_inside[0] else []
    for index, (before, after) in enumerate(pairwise(is_inside)):
        if before != after:
            known = {values[place]: nodes[place] for place in (index, index + 1)}
            value = optimize.brentq(
                lambda value, known=known: excess(known.get(value) or curve.node_at(value)),
                *known,
                xtol=_END_TOLERANCE * curve.scale,
            )
            ends.append(IntervalEnd(value, False, known.get(value) or curve.node_at(value)))
    if is_inside[-1]:
        ends.append(IntervalEnd(values[-1], True, nodes[-1]))
    return [Segment(low, high) for low, high in zip(ends[::2], ends[1::2], strict=True)]


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The thresholds of one curve's heights, at both levels.

    Attributes
    ----------
    low, high
        The bounds of the parameters that the user's priors set.
    factors
        For each level, some values of the quantity, and the factors on the threshold that trials
        have measured there. Without trials it is empty.
    """

    curve: ProfileCurve
    low: Array
    high: Array
    factors: Sequence[tuple[Array, Array]] = ()
    _of_linear_model: dict[Node, Array] = field(default_factory=dict)

    def __call__(self, node: Node) -> Array:
        """Return the threshold of each level at a node."""
        thresholds = self.of_linear_model(node)
        if not self.factors:
            return thresholds
        value = self.curve.value_of(node)
        return thresholds * [np.interp(value, *measured) for measured in self.factors]

    def intervals(self, nodes: Sequence[Node]) -> list[list[Segment]]:
        """Return the pieces of the interval at each level."""
        return [
            find_segments(self.curve, nodes, partial(self._excess, level))
            for level in range(len(LEVELS))
        ]

    def of_linear_model(self, node: Node) -> Array:
        """Return the thresholds at a node, for the model that is linearised there."""
        if node not in self._of_linear_model:
            self._of_linear_model[node] = self._construct(node)
        return self._of_linear_model[node]

    def _excess(self, level: int, node: Node) -> float:
        """Return by how much the root of a node's height exceeds that of a level's threshold."""
        return excess_over(self(node)[level], 1, node)

    @cached_property
    def hides_parameter(self) -> bool:
        """Whether the data ignore a parameter at some low node, but see it at the best fit.

        That happens to a signal's position where its amplitude is zero. No linear model then holds,
        so no bound is allowed to lower a threshold.
        """
        landscape = self.curve.landscape
        is_seen = ~_is_unconstrained(landscape.best)
        nodes = [node for branch in self.curve.branches for node in branch]
        low_nodes = [node for node in nodes if landscape.calibrated(node) < DEPTH]
        return any(np.any(is_seen & _is_unconstrained(node)) for node in low_nodes)

    def _construct(self, node: Node) -> Array:
        """Return Feldman and Cousins' thresholds, with the node as the truth."""
        root = np.linalg.cholesky(_linear_model(node).covariance)
        direction = node.landscape.gradient(self.curve.quantity.function, node) @ root
        if not direction.any() or self.hides_parameter:  # There is no linear model.
            return plain_thresholds(LEVELS)
        identity = np.eye(len(root))
        gradients = [*identity, *-identity]
        rooms = [*(self.high - node.point), *(node.point - self.low)]
        for gradient, room in self._cuts_near(node):
            gradients.append(gradient)
            rooms.append(room)
        normals = np.array(gradients) @ root
        lengths = np.linalg.norm(normals, axis=1)
        normals /= lengths[:, None]
        distances = np.maximum(rooms, 0) / lengths
        for index in np.flatnonzero(
            (distances > _LEAST_CHECKED_DISTANCE) & (distances < MAX_DISTANCE)
        ):
            move = distances[index] * root @ normals[index]
            distances[index] = max(distances[index], _measured_length(node, move))
        return thresholds_near_bounds(
            direction / np.linalg.norm(direction), normals, distances, LEVELS
        )

    def _cuts_near(self, node: Node) -> Iterator[tuple[Array, float]]:
        """Yield each wall near a node as the g and room of g·(point − node) ≤ room."""
        landscape = self.curve.landscape
        problem = landscape.cost.problem
        tests = problem.known_walls()
        if not tests:
            return
        directions = np.random.default_rng(0).standard_normal((_N_WALL_DRAWS, len(node.point)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        offsets = MAX_DISTANCE * directions @ np.linalg.cholesky(node.covariance).T
        probes = (node.point + offsets).clip(problem.low, problem.high)
        for test in tests:
            beyond = probes[~test(probes)]
            inside = problem.point_inside(node.point, node.covariance) if len(beyond) else None
            if inside is None:
                continue
            wall = Wall(test, inside, problem.low, problem.high)
            on_wall = wall.pull_inside(beyond[wall.gauge(beyond).argmax()])
            gradient = landscape.gradient(wall.gauge, node, at=on_wall)
            if gradient.any():
                yield gradient, float(gradient @ (on_wall - node.point))


def _linear_model(node: Node) -> GaussianApproximation:
    """Return the Gaussian with which estimates would scatter about a node, without any bound."""
    widest = node.landscape.widest.weighted(_WIDEST_WEIGHT)
    return information_of(node.as_truth).with_added_precision(widest)


def _is_unconstrained(node: Node) -> Mask:
    """Return whether each parameter's error at a node is far wider than its prior."""
    linear_model = _linear_model(node)
    prior_limited = linear_model.with_added_precision(node.landscape.widest)
    return linear_model.errors > _UNCONSTRAINED_RATIO * prior_limited.errors


def _measured_length(node: Node, move: Array) -> float:
    """Return the length in errors of a move from a node, by the cost's curvature along it.

    A linear model can put a bound far too near, as it does zero for a logarithm. The result is zero
    if the move leaves the allowed region.
    """
    cost = node.landscape.cost
    points = node.point + np.outer([0.5, 1], move) * _ALMOST_ONE
    if not cost.prior.contains(points).all():
        return 0.0
    halfway, end = cost(points)
    if not np.isfinite([halfway, end]).all():
        return 0.0
    return float(np.sqrt(max(2 * (node.cost - 2 * halfway + end), 0)))
