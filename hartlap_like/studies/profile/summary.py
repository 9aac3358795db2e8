"""Reduce a traced profile to the numbers that a result holds, and say what is doubtful in them.

A *node* is the best fit with the parameter held at one value. Its *height* is its Δχ², as the χ² of
one degree of freedom that has the same p-value. An interval holds the values whose height is below
a *threshold*. A *finding* is a warning.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import listing
from ...findings import Finding
from ...stats.feldman_cousins import plain_thresholds
from .branches import trace_curve
from .curve import ProfileCurve
from .following import is_blocked
from .intervals import LEVELS, Segment, excess_over, find_segments
from .landscape import Landscape
from .likelihood import CostLaw
from .marginals import Marginal
from .tracing import TracedParam

# A bound has changed a threshold if that is off by this fraction, which moves an end by 1%.
_CHANGED_THRESHOLD = 0.02
# The profile and the posterior disagree beyond this many of the posterior's sd.
_DISAGREEMENT = 0.5


class Piece(NamedTuple):
    """One piece of an interval, and whether each end is set by the priors and not by the data."""

    low: float
    high: float
    is_low_bound: bool
    is_high_bound: bool

    @classmethod
    def from_segment(cls, curve: ProfileCurve, segment: Segment) -> "Piece":
        """Return the numbers of a segment. An end that nothing sets is infinite."""
        values = []
        for sign, end in zip((-1, 1), segment, strict=True):
            is_open = end.is_bound and not is_blocked(
                curve.landscape, curve.quantity, curve.scale, end.node
            )
            is_angle = (
                curve.quantity.place is not None
                and curve.landscape.cost.prior.periods[curve.quantity.place]
            )
            values.append(sign * np.inf if is_open and not is_angle else end.value)
        return cls(values[0], values[1], segment.low.is_bound, segment.high.is_bound)

    @classmethod
    def spanning(cls, pieces: Sequence["Piece"]) -> "Piece":
        """Return the range from the start of the first piece to the end of the last."""
        return cls(pieces[0].low, pieces[-1].high, pieces[0].is_low_bound, pieces[-1].is_high_bound)


@dataclass(frozen=True, eq=False)
class ParamProfile:
    """One parameter's profile.

    Attributes
    ----------
    best_fit
        The value of each fitted parameter at the best fit, and of this one.
    values, delta_chi2, heights, thresholds
        The parameter, Δχ², the height and each level's threshold at each node.
    others
        The other fitted parameters at each node.
    intervals, usual
        The pieces of the interval at each level, and the same for the usual interval. That is
        empty if Hartlap's factor does not exist.
    law, method
        The distribution that turns Δχ² into a height, and what has given the thresholds.
    other_minima
        The value and the height of each further minimum that has a branch.
    is_cut_short
        Whether the curve was followed only near the parameter's own prior.
    hides_parameter
        Whether the data ignore some parameter along a low part of the curve.
    marginal
        The parameter's posterior in a finished chain, if there is one.
    """

    name: str
    best_fit: Mapping[str, float]
    values: Array
    delta_chi2: Array
    heights: Array
    thresholds: Array
    others: Mapping[str, Array]
    intervals: Sequence[Sequence[Piece]]
    usual: Sequence[Sequence[Piece]]
    law: str
    method: str
    other_minima: Sequence[tuple[float, float]]
    is_cut_short: bool
    hides_parameter: bool
    marginal: Marginal | None

    @classmethod
    def from_traced(cls, traced: TracedParam, marginal: Marginal | None) -> "ParamProfile":
        """Return the numbers of a traced profile."""
        curve = traced.curve
        landscape = curve.landscape
        name = curve.quantity.name
        best = landscape.best
        fitted_names = landscape.cost.prior.names
        columns = np.array([node.point for node in traced.nodes]).T
        branch_nodes = {node for branch in curve.branches for node in branch}
        return cls(
            name=name,
            best_fit=dict(zip(fitted_names, best.point, strict=True))
            | {name: curve.value_of(best)},
            values=np.array([curve.value_of(node) for node in traced.nodes]),
            delta_chi2=np.array(
                [landscape.law.delta_chi2(node.cost, best.cost) for node in traced.nodes]
            ),
            heights=np.array([landscape.calibrated(node) for node in traced.nodes]),
            thresholds=np.array([traced.thresholds(node) for node in traced.nodes]),
            others={
                key: column
                for key, column in zip(fitted_names, columns, strict=True)
                if key != name
            },
            intervals=[
                [Piece.from_segment(curve, part) for part in segments]
                for segments in traced.intervals
            ],
            usual=_usual_intervals(traced),
            law=landscape.law.name,
            method=_method(traced),
            other_minima=[
                (curve.value_of(minimum), landscape.calibrated(minimum))
                for minimum in landscape.minima[1:]
                if minimum in branch_nodes
            ],
            is_cut_short=traced.is_cut_short,
            hides_parameter=traced.thresholds.hides_parameter,
            marginal=marginal,
        )

    @property
    def best(self) -> float:
        """The parameter's value at the best fit."""
        return self.best_fit[self.name]

    def posterior_offsets(self) -> dict[str, float]:
        """Return by how many sd the posterior's mean and its 68.3% ends lie above the profile's.

        An end that the priors set is left out, and so is the mean if the best fit lies there.
        """
        marginal = self.marginal
        if marginal is None:
            return {}
        interval = Piece.spanning(self.intervals[0])
        offsets = {}
        if not (interval.is_low_bound or interval.is_high_bound):
            offsets["mean"] = marginal.mean - self.best
        if not interval.is_low_bound:
            offsets["lower end"] = marginal.low68 - interval.low
        if not interval.is_high_bound:
            offsets["upper end"] = marginal.high68 - interval.high
        return {what: offset / marginal.sd for what, offset in offsets.items()}

    @property
    def disagrees(self) -> bool:
        """Whether the posterior's mean, or an end of its interval, is far from the profile's."""
        return any(abs(offset) > _DISAGREEMENT for offset in self.posterior_offsets().values())

    def findings(self) -> Iterator[Finding]:
        """Yield a finding for further minima, a flat profile, and a disagreement."""
        if self.other_minima:
            minima = listing(
                f"{value:.4g} ({height:.1f} higher)" for value, height in self.other_minima
            )
            yield Finding(
                "profile-branches", f"chi2 has further minima, with {self.name} = {minima}."
            )
        widest = Piece.spanning(self.intervals[0])
        if widest.is_low_bound and widest.is_high_bound and len(self.intervals[0]) == 1:
            where = "near its prior" if self.is_cut_short else "within its bounds"
            text = f"the data do not constrain {self.name} {where}, so its ends are no measurement."
            yield Finding("flat-profile", text)
        if self.hides_parameter and self.method != "trials":
            text = f"at some values of {self.name}, the best fit does not depend on some parameter."
            yield Finding("hidden-in-profile", text)
        if self.disagrees:
            offsets = listing(
                f"{what} {size:+.1f}" for what, size in self.posterior_offsets().items()
            )
            text = f"the posterior of {self.name} is offset from its profile, in sd: {offsets}."
            yield Finding("profile-unlike-posterior", text)


def _method(traced: TracedParam) -> str:
    """Return the name of what has set the thresholds at the intervals' ends."""
    if traced.thresholds.factors:
        return "trials"
    plain = plain_thresholds(LEVELS)
    for level, segments in enumerate(traced.intervals):
        for end in (end for segment in segments for end in segment):
            if abs(traced.thresholds(end.node)[level] / plain[level] - 1) > _CHANGED_THRESHOLD:
                return "feldman_cousins"
    return traced.curve.landscape.law.name


def _usual_intervals(traced: TracedParam) -> list[list[Piece]]:
    """Return the intervals in which Δχ², with Hartlap's factor, is below 1 and below 3.84."""
    curve = traced.curve
    ours = curve.landscape
    thresholds = plain_thresholds(LEVELS)
    nodes = traced.nodes
    if ours.cost.forms:
        cost = ours.cost.under_hartlap()
        if cost is None:
            return []
        landscape = Landscape(cost, CostLaw("chi2"), ours.widest, ours.jitter)
        landscape.visited = dict(ours.visited)
        for minimum in ours.minima:
            landscape.add_minimum(minimum.point)
        curve = trace_curve(landscape, curve.quantity, traced.reach, thresholds[-1])
        nodes = curve.nodes()
    intervals = [
        find_segments(curve, nodes, partial(excess_over, height, 1)) for height in thresholds
    ]
    return [[Piece.from_segment(curve, part) for part in segments] for segments in intervals]
