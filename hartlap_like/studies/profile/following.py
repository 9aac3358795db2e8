"""Follow one branch of a profile, by small steps from a low point.

A *quantity* is a fitted or a derived parameter, and a *node* is the best fit with that held at one
value. A *branch* is the nodes that such steps reach. A node's *height* is its Δχ², as the χ² that
has the same p-value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...optimize.constrained import Pin, difference_steps
from .curve import Range, fit_failure
from .landscape import Landscape, Node, Quantity

# A step aims to raise the root of the height by this much, and is halved if it does twice that.
AIMED_RISE = 0.3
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
_STRAY_DISTANCE = 3  # A fit should end within this many errors of its start.
# A quantity has a turning point where its gradient gives less than this fraction of its error.
_TURNING_GRADIENT = 0.1


@dataclass(frozen=True, eq=False)
class BranchTracer:
    """What follows a quantity on a landscape, within its `reach` and up to the height `depth`.

    `scale` is about the quantity's error.
    """

    landscape: Landscape
    quantity: Quantity
    scale: float
    reach: Range
    depth: float

    def branch_through(self, start: Node) -> list[Node]:
        """Return the nodes to both sides of one, in order of value."""
        lower_side = self.follow(start, -1)
        return [*lower_side[::-1], start, *self.follow(start, 1)]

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
        step = AIMED_RISE * self.landscape.scale_of(self.quantity, minimum)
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
                    raise fit_failure(self.quantity, self.quantity.at(nodes[-1].point))
                break
            if node is None:
                unreached = target
                continue
            rise = abs(self._root_height(node) - self._root_height(nodes[-1]))
            step = target - distance
            if rise > 2 * AIMED_RISE and step > min_step:
                step /= 2
                continue
            nodes.append(node)
            distance = target
            unreached = unreached if unreached > distance else np.inf
            step = max(step * min(AIMED_RISE / max(rise, 1e-9), _MAX_STEP_GROWTH), min_step)
        else:
            if distance < _FAR_DISTANCE * self.scale:
                raise fit_failure(self.quantity, self.quantity.at(nodes[-1].point))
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
        has_jumped = self._root_height(node) > self._root_height(last) + 2 * AIMED_RISE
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
