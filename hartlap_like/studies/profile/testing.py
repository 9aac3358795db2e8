"""Test a learnt posterior by new calls of the true one, which then join those to learn from.

The *cost* is −2 ln L, with the priors that have a peak. A *node* is a best fit with a parameter
held, and its *height* is its Δχ², as the χ² that has the same p-value. A *tracer* follows the
curves of the learnt posterior, within *limits* that keep it near the known calls. Points are those
of the posterior's forward model, (n_points, n_params).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...optimize.constrained import difference_steps
from ...optimize.numerical_noise import scatter_about_parabola
from ...surrogate.acquisition import step_outwards
from ...surrogate.metropolis import explore
from .branches import NewMinimum
from .calls import MAX_DEPTH, TEMPERATURE, KnownCalls
from .curve import DEPTH, ProfileCurve
from .cuts import node_at_distance
from .landscape import Landscape, Node, Quantity
from .learnt import LearntPosterior, posterior_of_calls
from .likelihood import ProfileCost
from .tracing import ProfileTracer, TracedParam

# The curves are tested up to this height, and their Δχ² may be off by the tolerance.
_TESTED_HEIGHT = 7
TOLERANCE = 0.025
# Points this many errors beside the nodes may be off by this, in the root mean square. A ridge is
# then misplaced by so little that its curve is too high by about the first tolerance at most.
_DISTANCE_BESIDE = 0.5
_TOLERANCE_BESIDE = 0.07
_CONTOUR_TOLERANCE = 0.1  # This moves a contour by under 3%.
# The tolerances grow by this many times the theory's numerical noise, which is measured at these
# fractions of an error from the best fit.
NOISE_MARGIN = 3.5
_NOISE_OFFSETS = np.sqrt([0, 2, 3, 5, 7, 11, 13, 17]) % 1 / 5
# A test has this many random nodes of each curve, beside its outermost and the intervals' ends.
_N_NODES_PER_CURVE = 2
_N_CONTOUR_NODES = 16
# Where a curve is this near to a cut, in the units of its edge, so many more nodes are tested.
_CLIFF_WIDTH = 0.5
_N_CLIFF_NODES = 6
# If a curve is off by this much, its worst node gets so many further calls for each parameter,
# which are chosen from the third number of candidates.
_POOR_ERROR = 0.2
_POINTS_PER_PARAM = 4
_N_CANDIDATES = 400
# Draws come from this many walkers, after this many stages of Metropolis steps.
_N_WALKERS = 200
_N_STAGES = 3
_OUTWARD_DIVISOR = 4  # One in this many calls of such a round lies beyond the known low points.
_MAX_DRAW_ERROR = 3  # In the mean error of draws, a worse one counts as this.


class CurveTest(NamedTuple):
    """The largest error of Δχ² at the nodes that were tested, and whether all errors were small.

    The error is infinite if the curves could not be traced, or if they ran into the limits.
    """

    error: float
    has_passed: bool


def mean_error_of_draws(known: KnownCalls, model: LearntPosterior, size: int) -> float:
    """Call the true posterior at widened draws from a learnt one, and return the mean error."""
    cost = ProfileCost.with_weights(
        model.applied_to(known.posterior).with_prior(known.limited_prior())
    )

    def log_density(points: Array) -> Array:
        """Return the tempered ln P of the learnt posterior."""
        return -_cost_anywhere(cost, points) / (2 * TEMPERATURE)

    better_half = np.argsort(-log_density(known.points))[: len(known.points) // 2]
    starts = known.points[known.rng.choice(better_half, _N_WALKERS)]
    draws = np.unique(explore(log_density, starts, known.rng, _N_STAGES).points, axis=0)
    # A learnt cost may rise too soon beyond its points. These steps owe nothing to it.
    outward = step_outwards(
        known.points[known.depths() < DEPTH], size // _OUTWARD_DIVISOR, known.rng
    )
    draws = known.rng.permutation(draws)[: size - len(outward)]
    calls = known.call(draws, partial(_cost_anywhere, cost))
    if len(outward):
        known.call(outward, partial(_cost_anywhere, cost))
    true_costs = known.true_costs(cost, calls)
    errors = _scaled_errors(cost(calls.points), true_costs, true_costs.min())
    return float(errors.clip(max=_MAX_DRAW_ERROR).mean())


@dataclass(frozen=True, eq=False)
class CurveTester:
    """The tests of one tracer's curves. `noise` is the true cost's numerical noise."""

    known: KnownCalls
    tracer: ProfileTracer
    noise: float

    def test_curves(self, names: Sequence[str]) -> CurveTest:
        """Trace some parameters, call the true posterior on their curves and beside, and compare.

        The calls beside a curve show whether its nodes lie off the true ridge.
        """
        try:
            traced = self.tracer.trace(names)
        except NewMinimum as found:
            self._call_at_minima(*found.args)
            return CurveTest(math.inf, has_passed=False)
        except InputError:
            return CurveTest(math.inf, has_passed=False)
        pairs = [self._errors_of_curve(param) for param in traced.values()]
        on_curves, beside = map(np.concatenate, zip(*pairs, strict=True))
        towards_cuts = traced[names[0]].towards_cuts
        near_cuts = [self._errors_towards_cut(curve) for curve in towards_cuts]
        for towards_cut, param in product(towards_cuts, traced.values()):
            near_cuts.append(self._errors_along_cut(towards_cut, param))
        nodes = [node for param in traced.values() for node in param.nodes]
        if any(_height(node) < _TESTED_HEIGHT and self._is_at_limit(node) for node in nodes):
            return CurveTest(math.inf, has_passed=False)
        margin = NOISE_MARGIN * self.noise
        # One point that falls off a cliff beside a curve says little about the ridge.
        beside = beside.clip(max=3 * (_TOLERANCE_BESIDE + margin))
        is_ridge_right = np.sqrt(np.mean(beside**2)) < _TOLERANCE_BESIDE + margin
        error = float(np.concatenate([on_curves, *near_cuts]).max())
        return CurveTest(error, bool(is_ridge_right and error < TOLERANCE + margin))

    def test_contours(self, names: Sequence[str]) -> bool:
        """Call the true posterior on two parameters' contours, and return whether they hold."""
        try:
            contours = self.tracer.contours(*names)
        except NewMinimum as found:
            self._call_at_minima(*found.args)
            return False
        except InputError:
            return False
        nodes = [node for outlines in contours for outline in outlines for node in outline.nodes]
        confined = [node for node in nodes if self._is_at_limit(node)]
        chosen = self._spread_out(nodes, _N_CONTOUR_NODES) + confined[:1] + confined[-1:]
        quantities = [Quantity.from_name(name, self.tracer.cost.posterior) for name in names]
        errors, _ = self._errors([nodes[0].landscape.best, *chosen], [], quantities)
        return not confined and errors.max() < _CONTOUR_TOLERANCE + NOISE_MARGIN * self.noise

    def measure_noise(self) -> float:
        """Return the true cost's scatter about a parabola, on a short line from the best fit."""
        best = self.tracer.common.best
        cost = self.tracer.cost
        inside = cost.problem.point_inside(best.point, best.covariance)
        assert inside is not None
        direction = inside - best.point
        direction /= np.linalg.norm(np.linalg.solve(np.linalg.cholesky(best.covariance), direction))
        points = best.point + np.outer(_NOISE_OFFSETS, direction)
        calls = self.known.call(points, partial(_cost_anywhere, cost))
        if not np.array_equal(calls.points, points):  # A bound or a cut has broken the line.
            return 0.0
        return scatter_about_parabola(_NOISE_OFFSETS, self.known.true_costs(cost, calls))

    def _call_at_minima(self, landscape: Landscape) -> None:
        """Call the true posterior at some minima and beside them, which removes any false one."""
        beside = [self._beside(node) for node in landscape.minima for _ in node.point]
        self._errors(landscape.minima, beside, [])

    def _errors_of_curve(self, param: TracedParam) -> tuple[Array, Array]:
        """Return the errors at one curve's ends and at random nodes, and those beside it."""
        ends = [end.node for segments in param.intervals for part in segments for end in part]
        low_nodes = [node for node in param.nodes if _height(node) < 2 * DEPTH]
        tested = [node for node in low_nodes if _height(node) < _TESTED_HEIGHT]
        # Calls at the limits move those further out.
        confined = [node for node in low_nodes if self._is_at_limit(node)]
        chosen = self._spread_out(low_nodes, _N_NODES_PER_CURVE) + confined[:1] + confined[-1:]
        nodes = list(
            dict.fromkeys([param.curve.landscape.best, *ends, tested[0], tested[-1], *chosen])
        )
        beside = [self._beside(node) for node in (*ends[-2:], tested[0], tested[-1])]
        return self._errors(nodes, beside, [param.curve.quantity])

    def _errors_towards_cut(self, curve: ProfileCurve) -> Array:
        """Return the errors at the nodes nearest a cut, and at random ones."""
        branch_nodes = [node for branch in curve.branches for node in branch]
        tested = [node for node in branch_nodes if _height(node) < _TESTED_HEIGHT]
        tested.sort(key=curve.value_of)
        nearest = tested[:_N_NODES_PER_CURVE]
        chosen = self._spread_out(tested, _N_NODES_PER_CURVE)
        nodes = list(dict.fromkeys([curve.landscape.best, *nearest, *chosen]))
        # The calls beside the nodes teach the cliff, but need not agree on its height.
        on_curve, _ = self._errors(nodes, [self._beside(node) for node in nearest], [])
        return on_curve

    def _errors_along_cut(self, towards_cut: ProfileCurve, param: TracedParam) -> Array:
        """Return the errors of a curve where it runs along a cut.

        At some nodes the fit is also held on the cut, and at a random distance from it. An error
        there counts as far as it could take the true cost below the curve.
        """
        near = [
            node
            for node in param.nodes
            if _height(node) < _TESTED_HEIGHT and towards_cut.value_of(node) < _CLIFF_WIDTH
        ]
        if not near:
            return np.empty(0)
        nodes = self._spread_out(near, _N_CLIFF_NODES)
        points = []
        rises = []
        for node in nodes:
            for distance in (0, _CLIFF_WIDTH * self.known.rng.random() ** 2):
                moved = node_at_distance(towards_cut, distance, param.curve, node)
                if moved and moved.cost < node.cost + DEPTH:
                    points.append(moved.point)
                    rises.append(moved.cost - node.cost)
        on_curve, off_curve = self._errors([param.curve.landscape.best, *nodes], points, [])
        return np.r_[on_curve, off_curve - rises]

    def _errors(
        self, nodes: Sequence[Node], beside: Sequence[Array], quantities: Sequence[Quantity]
    ) -> tuple[Array, Array]:
        """Call the true posterior, and return the errors of Δχ² at some nodes and at other points.

        The first node is the best fit. If a held quantity is derived, its own error counts too, by
        the curve's slope.
        """
        landscape = nodes[0].landscape
        cost = landscape.cost
        # The nodes lie within the hard cuts, so only points beside them can go uncalled.
        points = np.array([*(node.point for node in nodes), *beside])
        calls = self.known.call(points, partial(_cost_anywhere, cost))
        costs = cost(calls.points)
        true_costs = self.known.true_costs(cost, calls)
        errors = _scaled_errors(costs - costs[0] + true_costs[0], true_costs, true_costs[0])
        heights = np.array([_height(node) for node in nodes])
        on_curve = errors[: len(nodes)]
        node_points = calls.points[: len(nodes)]
        for quantity in quantities:
            if quantity.place is None:
                true = Quantity.from_name(
                    quantity.name, posterior_of_calls(calls, self.known.posterior)
                )
                offsets = np.abs(quantity.function(node_points) - true.function(node_points))
                scale = landscape.scale_of(quantity, landscape.best)
                on_curve = on_curve + np.nan_to_num(2 * np.sqrt(heights) * offsets / scale)
        is_tested = heights < _TESTED_HEIGHT
        worst = int(np.argmax(on_curve * is_tested))
        if on_curve[worst] > _POOR_ERROR + NOISE_MARGIN * self.noise:
            self._call_around(nodes[worst])
        return on_curve[is_tested], errors[len(nodes) :]

    def _call_around(self, node: Node) -> None:
        """Call the true posterior about a node, where the learnt one is not much higher."""
        cost = partial(_cost_anywhere, node.landscape.cost)
        rng = self.known.rng
        n_params = len(node.point)
        offsets = (
            rng.standard_normal((_N_CANDIDATES, n_params)) @ np.linalg.cholesky(node.covariance).T
        )
        candidates = node.point + offsets * rng.random((_N_CANDIDATES, 1))
        is_low = cost(candidates) < node.cost + n_params
        if is_low.any():
            self.known.call(candidates[is_low][: _POINTS_PER_PARAM * n_params], cost)

    def _spread_out(self, nodes: Sequence[Node], size: int) -> list[Node]:
        """Return one random node from each of so many equal stretches of a list."""
        places = (np.arange(size) + self.known.rng.random(size)) * len(nodes) / size
        return [nodes[place] for place in np.unique(places.astype(int))]

    def _beside(self, node: Node) -> Array:
        """Return a point in a random direction from a node."""
        direction = self.known.rng.standard_normal(len(node.point))
        direction *= _DISTANCE_BESIDE / np.linalg.norm(direction)
        return node.point + np.linalg.cholesky(node.covariance) @ direction

    def _is_at_limit(self, node: Node) -> bool:
        """Return whether a node lies at a bound that is not the user's, but only a limit."""
        limited = self.tracer.cost.prior
        users = self.tracer.prior
        steps = difference_steps(node.covariance)
        is_at_low = (node.point - steps < limited.low) & (limited.low > users.low)
        is_at_high = (node.point + steps > limited.high) & (limited.high < users.high)
        return bool(np.any(is_at_low | is_at_high))


def _cost_anywhere(cost: ProfileCost, points: Array) -> Array:
    """Return a cost at any points. Beyond its bounds it is infinite."""
    is_inside = cost.prior.contains(points)
    costs = np.full(len(points), np.inf)
    if is_inside.any():
        costs[is_inside] = cost(points[is_inside])
    return costs


def _scaled_errors(costs: Array, true_costs: Array, least_cost: float) -> Array:
    """Return the errors of some costs, scaled down where both lie above any curve."""
    with np.errstate(invalid="ignore"):
        rises = np.minimum(costs, true_costs) - least_cost
        errors = np.abs(costs - true_costs) / np.maximum(rises / DEPTH, 1) ** 2
    both_fail = np.isinf(costs) & np.isinf(true_costs)
    return np.where(both_fail, 0, np.fmin(errors, MAX_DEPTH))


def _height(node: Node) -> float:
    """Return the height of a node at which one parameter is held."""
    return node.landscape.calibrated(node)
