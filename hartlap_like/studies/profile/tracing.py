"""Trace all that the user asks for on one posterior, whose model may be the true or a learnt one.

The *cost* is −2 ln L, with the priors that have a peak. A *landscape* is such a cost with its
minima. A profiled parameter's own prior only sets its bounds, so one with a peaked prior has a
landscape of its own. A *node* is a best fit with some parameters held, and its *height* is its Δχ²,
as the χ² that has the same p-value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from ...model.posterior import Posterior
from ...model.prior import Prior
from ...optimize.constrained import RowFunction
from ...optimize.least_squares import Fitter
from ...optimize.maximise import approximate_at
from ..common import CallCount
from .branches import node_below, trace_curve
from .contour import Outline, trace_contours
from .curve import DEPTH, ProfileCurve, Range
from .cuts import curves_towards_cuts
from .intervals import Segment, Thresholds
from .landscape import Landscape, Node, Quantity
from .likelihood import CostLaw, ProfileCost

# If the data alone leave a parameter an error of over this many widths of its own peaked prior,
# they do not constrain it. It is then followed over only the second number of widths, to either
# side.
_UNCONSTRAINED_WIDTHS = 30
_FOLLOWED_WIDTHS = 5
_MAX_RETRACINGS = 4  # A landscape that shows ever more minima is traced only so often.


@dataclass(frozen=True, eq=False)
class TracedParam:
    """One parameter's curve, with its nodes in order, its thresholds and its intervals.

    `reach` has the values between which it may lie. `is_cut_short` says that those are near its own
    prior, since the data do not constrain it. `towards_cuts` has the curves that lead from the best
    fit to each nearby hard cut, which all parameters share.
    """

    curve: ProfileCurve
    nodes: list[Node]
    thresholds: Thresholds
    intervals: list[list[Segment]]
    reach: Range
    is_cut_short: bool
    towards_cuts: Sequence[ProfileCurve]


@dataclass(frozen=True, eq=False)
class ProfileTracer:
    """The tracer of the profiles of one posterior.

    Attributes
    ----------
    common
        The landscape of the cost with all the peaked priors.
    prior
        The user's priors. The cost may have narrower bounds, which set no threshold.
    """

    common: Landscape
    prior: Prior

    @classmethod
    def from_start(
        cls,
        posterior: Posterior,
        start: Array,
        jitter: float | None,
        count: CallCount,
        limited: Prior | None = None,
        penalty: RowFunction | None = None,
    ) -> "ProfileTracer":
        """Return the tracer whose first minimum lies near a point. `count` gains its calls.

        `limited` is the posterior's prior with narrower bounds, within which all fits then stay.
        Any `penalty` is added to the cost.
        """
        users_prior = posterior.forward.prior
        posterior = posterior.with_prior(limited) if limited else posterior
        fitter = Fitter(
            posterior.forward, posterior.sd, starts=start[None], jitter=jitter, on_calls=count.add
        )
        best = approximate_at(posterior, fitter, start)
        prior = posterior.forward.prior
        cost = replace(ProfileCost.from_fit(best, count), penalty=penalty)
        cost = cost.with_prior(
            prior.flattened(prior.is_shaped & ~(prior.is_peaked & ~_has_pole(prior)))
        )
        widest = prior.information(~cost.prior.is_shaped)
        common = Landscape(cost, CostLaw.from_fit(cost, best), widest, fitter.jitter)
        common.add_minimum(start)
        return cls(common, users_prior)

    @property
    def cost(self) -> ProfileCost:
        """The cost with all the peaked priors."""
        return self.common.cost

    def trace(self, names: Sequence[str], depth: float = DEPTH) -> dict[str, TracedParam]:
        """Return each parameter's curve and intervals, all about the same best fit.

        If one curve finds a further minimum, or passes below another, all are traced again.
        """
        for _ in range(_MAX_RETRACINGS):
            known_minima = list(self.common.minima)
            curves = {name: self._curve([name], depth) for name in names}
            towards_cuts = curves_towards_cuts(self.common)
            is_settled = self.common.minima == known_minima
            if is_settled and not any(_is_undercut(curve, depth) for curve in curves.values()):
                break
        prior = self.prior
        is_angle = prior.periods > 0
        low = np.where(is_angle, -np.inf, prior.low)
        high = np.where(is_angle, np.inf, prior.high)
        traced = {}
        for name, curve in curves.items():
            nodes = curve.nodes()
            thresholds = Thresholds(curve, low, high)
            is_cut_short = self._short_range(name) is not None
            reach = _reach(curve.landscape, curve.quantity)
            traced[name] = TracedParam(
                curve,
                nodes,
                thresholds,
                thresholds.intervals(nodes),
                reach,
                is_cut_short,
                towards_cuts,
            )
        return traced

    def contours(self, first: str, second: str) -> list[list[Outline]]:
        """Return the outlines of two parameters' contours, at each level."""
        curve = self._curve([first, second], DEPTH)
        quantity = Quantity.from_name(second, self.cost.posterior)
        return trace_contours(curve, quantity, _reach(curve.landscape, quantity))

    def _curve(self, names: Sequence[str], depth: float) -> ProfileCurve:
        """Return the first parameter's curve, without the peaked priors of any that is named."""
        landscape = self._landscape_without_priors(names)
        quantity = Quantity.from_name(names[0], self.cost.posterior)
        return trace_curve(landscape, quantity, _reach(landscape, quantity), depth)

    def _landscape_without_priors(self, names: Sequence[str]) -> Landscape:
        """Return the landscape in which some parameters keep only the bounds of their priors."""
        prior = self.cost.prior
        is_freed = np.isin(prior.names, names) & prior.is_shaped
        if not is_freed.any():
            return self.common
        low = prior.low.copy()
        high = prior.high.copy()
        for index in np.flatnonzero(is_freed):
            low[index], high[index] = self._short_range(prior.names[index]) or (
                low[index],
                high[index],
            )
        cost = self.cost.with_prior(replace(prior.flattened(is_freed), low=low, high=high))
        freed_widths = prior.information(is_freed).weighted(_UNCONSTRAINED_WIDTHS**-2)
        widest = self.common.widest.with_added_precision(freed_widths)
        law = CostLaw.from_fit(cost, self.common.best.laplace)
        landscape = Landscape(cost, law, widest, self.common.jitter)
        landscape.visited = self.common.visited
        landscape.is_provisional = self.common.is_provisional
        for minimum in self.common.minima:
            landscape.add_minimum(minimum.point.clip(low, high))
        return landscape

    def _short_range(self, name: str) -> Range | None:
        """Return where to follow a parameter that only its own peaked prior constrains, or None."""
        prior = self.cost.prior
        if name not in prior.names or not prior.is_shaped[prior.names.index(name)]:
            return None
        index = prior.names.index(name)
        best = self.common.best
        own_prior = best.laplace.prior
        precision_with_prior = best.information.errors[index] ** -2
        precision_of_data = precision_with_prior - own_prior.precision[index]
        if precision_of_data > own_prior.precision[index] / _UNCONSTRAINED_WIDTHS**2:
            return None
        half_width = _FOLLOWED_WIDTHS * own_prior.scales[index]
        centre = best.point[index]
        return Range(
            max(centre - half_width, prior.low[index]), min(centre + half_width, prior.high[index])
        )


def _is_undercut(curve: ProfileCurve, depth: float) -> bool:
    """Return whether another curve has passed below this one, under the height `depth`."""
    return node_below(curve, _reach(curve.landscape, curve.quantity), depth) is not None


def _has_pole(prior: Prior) -> Mask:
    """Return whether each parameter's density is infinite at a bound, and so is no penalty."""
    with np.errstate(all="ignore"):
        return np.array(
            [
                distribution is not None and np.inf in distribution.logpdf(distribution.support())
                for distribution in prior.distributions
            ]
        )


def _reach(landscape: Landscape, quantity: Quantity) -> Range:
    """Return a quantity's bounds. An angle's lie half a period from the best fit."""
    index = quantity.place
    if index is None:
        return Range()
    prior = landscape.cost.prior
    half_period = prior.periods[index] / 2
    if half_period:
        best = landscape.best.point[index]
        return Range(best - half_period, best + half_period)
    return Range(prior.low[index], prior.high[index])
