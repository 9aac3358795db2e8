"""Trace a profile: the least cost at each value of one quantity.

The *cost* is −2 ln L, with the priors that have a peak, and a *quantity* is a fitted or a derived
parameter. A *node* is the best fit with the quantity held at one value. A *branch* is the nodes
that are reached from one low point, by small steps to both sides. The profile is the lowest branch
at each value. Its *height* is the difference from the least cost, as the χ² that has the same
p-value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...optimize.constrained import Pin, difference_steps
from .landscape import Landscape, Node, Quantity

# A curve is followed until its height passes this, which is 3σ. Noise seldom takes a fit further.
DEPTH = 9
# A step aims to raise the root of the height by this much, and is halved if it does twice that.
_AIMED_RISE = 0.3
_MAX_STEP_GROWTH = 2
# No step is shorter than this fraction of the quantity's error, which so places a hard cut.
_MIN_STEP = 1e-4
# A branch that is still low this many errors away, or after this many attempts, is not constrained.
_MAX_DISTANCE = 1e4
_MAX_ATTEMPTS = 300
# Nor is one whose fits fail only this many errors away, as a ratio's do. Such a branch ends within
# the second number of the failure, as a fraction of that distance.
_FAR_DISTANCE = 20
_FAR_GAP = 0.3
_LEAST_STEPS_ACROSS = 25  # A plateau between two bounds takes this many steps, so that dips show.
_BAND_WIDTHS = np.arange(1, 21) / 5  # A forbidden band may end after so many errors.
_RIDGE_DISTANCES = np.arange(1, 7) / 2  # Jumps are sought this many errors from the best fit.
_STRAY_DISTANCE = 3  # A fit should end within this many errors of its start.
_LOWER_COST = 2e-3  # A node below the best fit by this much shows a lower minimum.
# A quantity has a turning point where its gradient gives less than this fraction of its error.
_TURNING_GRADIENT = 0.1
_MAX_RESTARTS = 10  # Each new minimum starts the tracing again, but only so often.
# Each end of a curve is fitted again from this many draws, whose errors are widened by this factor.
_N_FRESH_STARTS = 8
_START_WIDENING = 2.5
_UNDERCUT = 0.01  # A point this far below a curve shows a further branch.
_MAX_EXTRA_BRANCHES = 4  # So many may be found in that way.


class NewMinimum(Exception):
    """A curve has led to a further minimum of a provisional landscape, which this holds."""


class Range(NamedTuple):
    """The values between which a quantity is followed."""

    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class ProfileCurve:
    """The profile of one quantity.

    Attributes
    ----------
    landscape
        The cost, with its minima.
    scale
        About the quantity's error.
    branches
        The nodes of each, in order of value.
    """

    quantity: Quantity
    landscape: Landscape
    scale: float
    branches: Sequence[Sequence[Node]]

    def value_of(self, node: Node) -> float:
        """Return the quantity's value at a node."""
        return self.quantity.at(node.point)

    def nodes(self) -> list[Node]:
        """Return the profile's nodes, in order of value."""
        if len(self.branches) == 1:
            return list(self.branches[0])
        values = np.unique([self.value_of(node) for branch in self.branches for node in branch])
        return [self.node_at(value) for value in values]

    def node_at(self, value: float) -> Node:
        """Return the lowest node at a value, or the nearest node if no branch reaches it."""
        candidates = []
        misses = []
        for branch in self.branches:
            values = np.array([self.value_of(node) for node in branch])
            nearest = branch[np.abs(values - value).argmin()]
            misses.append((np.abs(values - value).min(), nearest))
            if not values[0] <= value <= values[-1]:
                continue
            points = np.array([node.point for node in branch])
            start = np.array([np.interp(value, values, column) for column in points.T])
            pin = Pin(self.quantity.function, value, self.scale)
            is_known = value in values
            node = nearest if is_known else self.landscape.fit(start, nearest, [pin])
            node = node or self.landscape.fit(nearest.point, nearest, [pin])
            if node is None:
                raise _failure(self.quantity, value)
            candidates.append(node)
        if not candidates:
            return min(misses, key=lambda miss: miss[0])[1]
        return min(candidates, key=lambda node: node.cost)

    def node_below(self, reach: Range, depth: float) -> Node | None:
        """Return the lowest node of any other curve that lies below this one, or None.

        Only nodes within `reach`, and with a height under `depth`, count.
        """
        landscape = self.landscape
        points = np.vstack([landscape.best.point, *landscape.visited.values()])
        points = points[landscape.cost.prior.contains(points)]
        values = self.quantity.function(points)
        costs = landscape.cost(points)
        for index in np.argsort(costs):
            node = Node(points[index], costs[index], landscape)
            value = values[index]
            if landscape.calibrated(node) > depth or not reach.low <= value <= reach.high:
                continue
            least_cost = node.cost + _UNDERCUT
            # The interpolation spares most of the fits.
            if self._rough_cost(value) > least_cost and self.node_at(value).cost > least_cost:
                return node
        return None

    def _rough_cost(self, value: float) -> float:
        """Return about the profile's cost at a value, which is infinite beyond all branches."""
        least_cost = self.landscape.best.cost
        roots = []
        for branch in self.branches:
            values = [self.value_of(node) for node in branch]
            rises = np.maximum([node.cost - least_cost for node in branch], 0)
            roots.append(np.interp(value, values, np.sqrt(rises), np.inf, np.inf))
        return least_cost + min(roots) ** 2


def trace_curve(
    landscape: Landscape, quantity: Quantity, reach: Range, depth: float
) -> ProfileCurve:
    """Follow a quantity from each low minimum, until the height passes `depth`.

    Any point below this curve, of an earlier one or of a fit from afar, starts a further branch. A
    dip in a branch shows another minimum, which joins those of the `landscape`. If that is
    provisional, `NewMinimum` is then raised.
    """
    for _ in range(_MAX_RESTARTS):
        scale = landscape.scale_of(quantity, landscape.best)
        tracer = _Tracer(landscape, quantity, scale, reach, depth)
        branches: list[list[Node]] = []
        for minimum in landscape.minima:
            if landscape.calibrated(minimum) < depth and not _is_on_any(minimum, branches, tracer):
                branches.append(tracer.branch_through(minimum))
        for point in _low_points_on_ridges(landscape, depth) if quantity.place is None else ():
            start = tracer.node_off_branches(point, branches)
            if start:
                branches.append(tracer.branch_through(start))
        landscape.visited[f"{quantity.name}, afresh"] = tracer.refitted_ends(branches)
        branches = tracer.with_lower_branches(branches)
        dips = [node for branch in branches for node in _dips(branch, landscape)]
        if not any([landscape.add_minimum(node.point) for node in dips]):  # noqa: C419
            break
        if landscape.is_provisional:
            raise NewMinimum(landscape)
    points = [node.point for branch in branches for node in branch]
    landscape.visited[quantity.name] = np.array(points)
    return ProfileCurve(quantity, landscape, scale, branches)


def _low_points_on_ridges(landscape: Landscape, depth: float) -> Array:
    """Return points below a height, on the line from the best fit that each parameter would follow.

    They show the values of a derived quantity that lie beyond a jump, as a ratio has where its
    denominator is zero.
    """
    best = landscape.best
    ridges = best.covariance / np.sqrt(best.covariance.diagonal())[:, None]
    offsets = np.multiply.outer(_RIDGE_DISTANCES, ridges).reshape(-1, len(ridges))
    points = best.point + np.vstack([offsets, -offsets])
    points = points[landscape.cost.prior.contains(points)]
    costs = landscape.cost(points) if len(points) else ()
    return points[[landscape.law.calibrated(cost, best.cost) < depth for cost in costs]]


def _is_on_any(minimum: Node, branches: Sequence[Sequence[Node]], tracer: "_Tracer") -> bool:
    """Return whether a branch has passed through a minimum already, as along a flat valley."""
    if not branches:
        return False
    curve = ProfileCurve(tracer.quantity, tracer.landscape, tracer.scale, branches)
    value = curve.value_of(minimum)
    node = curve.node_at(value)
    offset = np.linalg.solve(np.linalg.cholesky(minimum.covariance), node.point - minimum.point)
    return bool(np.linalg.norm(offset) < _AIMED_RISE and node.cost < minimum.cost + _LOWER_COST)


def _dips(branch: Sequence[Node], landscape: Landscape) -> list[Node]:
    """Return the nodes that lie in a dip of a branch, and are no known minimum."""
    costs = np.array([np.nan, *(node.cost for node in branch), np.nan])
    rises = np.array([costs[:-2], costs[2:]]) - costs[1:-1]
    is_dip = ~np.any(rises < 0, axis=0) & np.any(rises > _LOWER_COST, axis=0)
    is_dip |= costs[1:-1] < landscape.best.cost - _LOWER_COST
    dips = [node for node, is_one in zip(branch, is_dip, strict=True) if is_one]
    return [node for node in dips if node not in landscape.minima]


def _failure(quantity: Quantity, value: float) -> InputError:
    """Return the error for a fit that has failed with a quantity held at a value."""
    return InputError(
        f"the fit with {quantity.name} = {value:.6g} failed. Make the model smooth there, narrow "
        "the priors, or try --surrogate if it has numerical noise."
    )


@dataclass(frozen=True, eq=False)
class _Tracer:
    """What follows a quantity from a minimum. The fields are as in `trace_curve`."""

    landscape: Landscape
    quantity: Quantity
    scale: float
    reach: Range
    depth: float

    def branch_through(self, start: Node) -> list[Node]:
        """Return the nodes to both sides of one, in order of value."""
        lower_side = self.follow(start, -1)
        return [*lower_side[::-1], start, *self.follow(start, 1)]

    def refitted_ends(self, branches: Sequence[Sequence[Node]]) -> Array:
        """Return the points to which fits lead from scattered starts, at both ends of a curve.

        Where two branches cross, the one that has become lower mostly stays so further out.
        """
        landscape = self.landscape
        best = landscape.best
        nodes = [node for branch in branches for node in branch]
        low_nodes = [node for node in nodes if landscape.calibrated(node) < self.depth]
        low_nodes.sort(key=lambda node: self.quantity.at(node.point))
        # Draws along the correlations would keep to the valley that is known.
        uncorrelated = np.diag(best.covariance.diagonal())
        starts = best.draw(_N_FRESH_STARTS, _START_WIDENING**2 * uncorrelated)
        starts = starts[landscape.cost(starts) < np.inf]
        points = [best.point]
        for end in dict.fromkeys([low_nodes[0], low_nodes[-1]]):
            pin = Pin(self.quantity.function, self.quantity.at(end.point), self.scale)
            fits = [landscape.fit(start, best, [pin]) for start in starts]
            points += [fit.point for fit in fits if fit]
        return np.array(points)

    def with_lower_branches(self, branches: list[list[Node]]) -> list[list[Node]]:
        """Return some branches, and one through each point of other curves that lies below them."""
        for _ in range(_MAX_EXTRA_BRANCHES):
            curve = ProfileCurve(self.quantity, self.landscape, self.scale, branches)
            below = curve.node_below(self.reach, self.depth)
            if below is None:
                break
            pin = Pin(self.quantity.function, curve.value_of(below), self.scale)
            start = self.landscape.fit(below.point, below, [pin]) or below
            branches = [*branches, self.branch_through(start)]
        return branches

    def node_off_branches(self, point: Array, branches: Sequence[Sequence[Node]]) -> Node | None:
        """Return the node at a point's value, or None if a branch has it or the fit fails."""
        value = self.quantity.at(point)
        if not self.reach.low <= value <= self.reach.high:  # This holds for NaN too.
            return None
        margin = _AIMED_RISE * self.scale
        for branch in branches:
            low = self.quantity.at(branch[0].point)
            high = self.quantity.at(branch[-1].point)
            if low - margin <= value <= high + margin:
                return None
        pin = Pin(self.quantity.function, value, self.scale)
        return self.landscape.fit(point, self.landscape.best, [pin])

    def follow(self, minimum: Node, sign: int) -> list[Node]:
        """Return the nodes to one side of a minimum, which is the upper one for the `sign` +1.

        If a value cannot be reached, the gap to it is halved until the last one that can is known.
        """
        nodes = [minimum]
        min_step = _MIN_STEP * self.scale
        origin = self.quantity.at(minimum.point)
        end = self.reach.high if sign > 0 else self.reach.low
        room = min(sign * (end - origin), _MAX_DISTANCE * self.scale)
        distance = 0.0  # This is that of the last node from the minimum.
        unreached = np.inf
        step = _AIMED_RISE * self.landscape.scale_of(self.quantity, minimum)
        for _ in range(_MAX_ATTEMPTS):
            if room - distance < min_step or self.landscape.calibrated(nodes[-1]) > self.depth:
                break
            gap = unreached - distance
            step = min(step, (self.reach.high - self.reach.low) / _LEAST_STEPS_ACROSS)
            target = min(distance + step, room, unreached if gap < min_step else distance + gap / 2)
            node = self._step_to(origin + sign * target, nodes)
            beyond = self._beyond_band(nodes[-1], sign) if node is None and gap < min_step else None
            if beyond:
                nodes.append(beyond)
                distance = abs(self.quantity.at(beyond.point) - origin)
                unreached = np.inf
                continue
            is_far = distance > _FAR_DISTANCE * self.scale
            if node is None and is_far and gap < _FAR_GAP * distance:
                break
            if node is None and gap < min_step:
                if not is_blocked(self.landscape, self.quantity, self.scale, nodes[-1]):
                    raise _failure(self.quantity, self.quantity.at(nodes[-1].point))
                break
            if node is None:
                unreached = target
                continue
            rise = abs(self._root_height(node) - self._root_height(nodes[-1]))
            step = target - distance
            if rise > 2 * _AIMED_RISE and step > min_step:
                step /= 2
                continue
            nodes.append(node)
            distance = target
            unreached = unreached if unreached > distance else np.inf
            step = max(step * min(_AIMED_RISE / max(rise, 1e-9), _MAX_STEP_GROWTH), min_step)
        else:
            if distance < _FAR_DISTANCE * self.scale:
                raise _failure(self.quantity, self.quantity.at(nodes[-1].point))
        return nodes[1:]

    def _beyond_band(self, last: Node, sign: int) -> Node | None:
        """Return a node past the end of a branch, if it has only met a forbidden band."""
        landscape = self.landscape
        if not landscape.cost.cuts:
            return None
        ridge = last.covariance @ landscape.gradient(self.quantity.function, last) / self.scale
        points = last.point + sign * np.outer(_BAND_WIDTHS, ridge)
        points = points[landscape.cost.prior.contains(points)]
        allowed = points[landscape.cost(points) < np.inf] if len(points) else points
        if (
            not len(allowed)
            or sign * (self.quantity.at(allowed[0]) - self.quantity.at(last.point)) <= 0
        ):
            return None
        pin = Pin(self.quantity.function, self.quantity.at(allowed[0]), self.scale)
        return landscape.fit(allowed[0], last, [pin])

    def _root_height(self, node: Node) -> float:
        """Return the root of a node's height, which is about its distance in errors."""
        return float(np.sqrt(self.landscape.calibrated(node)))

    def _step_to(self, value: float, nodes: Sequence[Node]) -> Node | None:
        """Return the node at a value, from a start that continues the line of the last two."""
        last = nodes[-1]
        start = last.point
        for earlier, later in pairwise(nodes[-2:]):
            values = [self.quantity.at(node.point) for node in (earlier, later)]
            fraction = min((value - values[1]) / (values[1] - values[0]), _MAX_STEP_GROWTH)
            start = later.point + fraction * (later.point - earlier.point)
        step = abs(value - self.quantity.at(last.point))
        pins = [Pin(self.quantity.function, value, max(self.scale, step))]
        node = self.landscape.fit(start, last, pins)
        if node is None:
            return None
        # A fit that ends both far away and far above has gone astray, and must not end an interval.
        offset = np.linalg.solve(np.linalg.cholesky(last.covariance), node.point - start)
        has_jumped = self._root_height(node) > self._root_height(last) + 2 * _AIMED_RISE
        return None if has_jumped and np.linalg.norm(offset) > _STRAY_DISTANCE else node


def is_blocked(landscape: Landscape, quantity: Quantity, scale: float, node: Node) -> bool:
    """Return whether a bound, a wall or a turning point keeps a quantity from going past a node."""
    prior = landscape.cost.prior
    moves = np.diag(difference_steps(node.covariance))
    neighbours = np.vstack([node.point + moves, node.point - moves])
    if not prior.contains(neighbours).all() or np.isinf(landscape.cost(neighbours)).any():
        return True
    gradient: Array = landscape.gradient(quantity.function, node)
    is_turning = np.sqrt(gradient @ node.covariance @ gradient) < _TURNING_GRADIENT * scale
    return bool(is_turning or np.isnan(quantity.function(neighbours)).any())
