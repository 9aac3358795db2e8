"""Find all the branches of a profile, which is the lowest of them at each value.

The *cost* is −2 ln L, with the priors that have a peak, and a *quantity* is a fitted or a derived
parameter. A *node* is the best fit with the quantity held at one value. A *branch* is the nodes
that small steps reach from one low point. A node's *height* is its Δχ², as the χ² that has the same
p-value.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...optimize.constrained import Pin
from .curve import ProfileCurve, Range
from .following import AIMED_RISE, BranchTracer
from .landscape import Landscape, Node, Quantity

_RIDGE_DISTANCES = np.arange(1, 7) / 2  # Jumps are sought this many errors from the best fit.
_LOWER_COST = 2e-3  # A node below the best fit by this much shows a lower minimum.
_MAX_RESTARTS = 10  # Each new minimum starts the tracing again, but only so often.
# Each end of a curve is fitted again from this many draws, whose errors are widened by this factor.
_N_FRESH_STARTS = 8
_START_WIDENING = 2.5
_UNDERCUT = 0.01  # A point this far below a curve shows a further branch.
_MAX_EXTRA_BRANCHES = 4  # So many may be found in that way.


class NewMinimum(Exception):
    """A curve has led to a further minimum of a provisional landscape, which this holds."""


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
        tracer = BranchTracer(landscape, quantity, scale, reach, depth)
        branches: list[list[Node]] = []
        for minimum in landscape.minima:
            if landscape.calibrated(minimum) < depth and not _is_on_any(minimum, branches, tracer):
                branches.append(tracer.branch_through(minimum))
        for point in _low_points_on_ridges(landscape, depth) if quantity.place is None else ():
            start = _node_off_branches(tracer, point, branches)
            if start:
                branches.append(tracer.branch_through(start))
        landscape.visited[f"{quantity.name}, afresh"] = _refitted_ends(tracer, branches)
        branches = _with_lower_branches(tracer, branches)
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


def _is_on_any(minimum: Node, branches: Sequence[Sequence[Node]], tracer: BranchTracer) -> bool:
    """Return whether a branch has passed through a minimum already, as along a flat valley."""
    if not branches:
        return False
    curve = ProfileCurve(tracer.quantity, tracer.landscape, tracer.scale, branches)
    value = curve.value_of(minimum)
    node = curve.node_at(value)
    offset = np.linalg.solve(np.linalg.cholesky(minimum.covariance), node.point - minimum.point)
    return bool(np.linalg.norm(offset) < AIMED_RISE and node.cost < minimum.cost + _LOWER_COST)


def _dips(branch: Sequence[Node], landscape: Landscape) -> list[Node]:
    """Return the nodes that lie in a dip of a branch, and are no known minimum."""
    costs = np.array([np.nan, *(node.cost for node in branch), np.nan])
    rises = np.array([costs[:-2], costs[2:]]) - costs[1:-1]
    is_dip = ~np.any(rises < 0, axis=0) & np.any(rises > _LOWER_COST, axis=0)
    is_dip |= costs[1:-1] < landscape.best.cost - _LOWER_COST
    dips = [node for node, is_one in zip(branch, is_dip, strict=True) if is_one]
    return [node for node in dips if node not in landscape.minima]


def _node_off_branches(
    tracer: BranchTracer, point: Array, branches: Sequence[Sequence[Node]]
) -> Node | None:
    """Return the node at a point's value, or None if a branch has it or the fit fails."""
    value = tracer.quantity.at(point)
    if not tracer.reach.low <= value <= tracer.reach.high:  # This holds for NaN too.
        return None
    margin = AIMED_RISE * tracer.scale
    for branch in branches:
        low = tracer.quantity.at(branch[0].point)
        high = tracer.quantity.at(branch[-1].point)
        if low - margin <= value <= high + margin:
            return None
    pin = Pin(tracer.quantity.function, value, tracer.scale)
    return tracer.landscape.fit(point, tracer.landscape.best, [pin])


def _refitted_ends(tracer: BranchTracer, branches: Sequence[Sequence[Node]]) -> Array:
    """Return the points to which fits lead from scattered starts, at both ends of a curve.

    Where two branches cross, the one that has become lower mostly stays so further out.
    """
    landscape = tracer.landscape
    best = landscape.best
    nodes = [node for branch in branches for node in branch]
    low_nodes = [node for node in nodes if landscape.calibrated(node) < tracer.depth]
    low_nodes.sort(key=lambda node: tracer.quantity.at(node.point))
    # Draws along the correlations would keep to the valley that is known.
    uncorrelated = np.diag(best.covariance.diagonal())
    starts = best.draw(_N_FRESH_STARTS, _START_WIDENING**2 * uncorrelated)
    starts = starts[landscape.cost(starts) < np.inf]
    points = [best.point]
    for end in dict.fromkeys([low_nodes[0], low_nodes[-1]]):
        pin = Pin(tracer.quantity.function, tracer.quantity.at(end.point), tracer.scale)
        fits = [landscape.fit(start, best, [pin]) for start in starts]
        points += [fit.point for fit in fits if fit]
    return np.array(points)


def _with_lower_branches(tracer: BranchTracer, branches: list[list[Node]]) -> list[list[Node]]:
    """Return some branches, and one through each point of other curves that lies below them."""
    for _ in range(_MAX_EXTRA_BRANCHES):
        curve = ProfileCurve(tracer.quantity, tracer.landscape, tracer.scale, branches)
        below = node_below(curve, tracer.reach, tracer.depth)
        if below is None:
            break
        pin = Pin(tracer.quantity.function, curve.value_of(below), tracer.scale)
        start = tracer.landscape.fit(below.point, below, [pin]) or below
        branches = [*branches, tracer.branch_through(start)]
    return branches


def node_below(curve: ProfileCurve, reach: Range, depth: float) -> Node | None:
    """Return the lowest node of any other curve that lies below a given one, or None.

    Only nodes within `reach`, and with a height under `depth`, count.
    """
    landscape = curve.landscape
    points = np.vstack([landscape.best.point, *landscape.visited.values()])
    points = points[landscape.cost.prior.contains(points)]
    values = curve.quantity.function(points)
    costs = landscape.cost(points)
    for index in np.argsort(costs):
        node = Node(points[index], costs[index], landscape)
        value = values[index]
        if landscape.calibrated(node) > depth or not reach.low <= value <= reach.high:
            continue
        least_cost = node.cost + _UNDERCUT
        # The interpolation spares most of the fits.
        if _rough_cost(curve, value) > least_cost and curve.node_at(value).cost > least_cost:
            return node
    return None


def _rough_cost(curve: ProfileCurve, value: float) -> float:
    """Return about a curve's cost at a value, which is infinite beyond all branches."""
    least_cost = curve.landscape.best.cost
    roots = []
    for branch in curve.branches:
        values = [curve.value_of(node) for node in branch]
        rises = np.maximum([node.cost - least_cost for node in branch], 0)
        roots.append(np.interp(value, values, np.sqrt(rises), np.inf, np.inf))
    return least_cost + min(roots) ** 2
