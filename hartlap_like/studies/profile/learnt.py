"""The slow parts of a posterior, learnt from calls along its profiles.

Those parts are the predictions of the *experiments*, whose data we can see, the theories' outputs
that derived parameters need, and the χ² of each *black box*, which is someone else's likelihood and
gives only that. Points are those of the posterior's forward model, (n_points, n_params).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...model.cost import Cost
from ...model.posterior import Posterior
from ...stats.kernel_regression import KernelRegression
from ...surrogate.learnt_function import LearntFunction
from ...surrogate.learnt_theory import (
    LearntTheory,
    inputs_of_outputs,
    names_to_learn,
    outputs_to_learn,
    true_values_at,
)
from ...surrogate.region import WorkingRegion
from ...surrogate.squares import SumOfSquares, fit_squares
from ...surrogate.training_set import chi2_scale
from ..trials.stored_calls import SlowCalls
from .cuts import edges_of_cuts

# Hard cuts are sought, and the remainder of a black box is learnt, at the points whose cost is
# within this of the least.
_LOW_DEPTH = 25
_MAX_REMAINDER_POINTS = 1200  # More would make it slow, so the latest are taken.
_LEAST_LEEWAY = 1  # Two fits of a χ² may differ by this much more than at any of their points.
_HARMLESS_VARIANCE = 0.1  # A regression that is this certain makes no false valley.


def posterior_of_calls(calls: SlowCalls, posterior: Posterior) -> Posterior:
    """Return the posterior that looks up some calls, and so knows only their points."""

    def lookup(names: Sequence[str], table: Array) -> Any:
        """Return the function that finds rows of a table by the named parameters."""
        parameters = posterior.parameter_values(names, calls.points)
        rows = {point.tobytes(): row for point, row in zip(parameters, table, strict=True)}
        return lambda points: np.array([rows[point.tobytes()] for point in points])

    values = calls.values
    stacks = {
        name: lookup(posterior.experiments[name].params, table)
        for name, table in values.stacks.items()
    }
    outputs = lookup(inputs_of_outputs(posterior), values.outputs) if values.outputs.size else None
    terms = posterior.external_terms
    chi2 = {name: lookup(terms[name].params, table) for name, table in calls.chi2.items()}
    return _with_black_boxes(LearntTheory(stacks, {}, outputs).applied_to(posterior), chi2)


def black_box_names(posterior: Posterior) -> list[str]:
    """Return the black boxes to learn: the slow ones, or all if none says that it is slow."""
    framework = posterior.framework
    return [
        name
        for name, term in posterior.external_terms.items()
        if name in posterior.likelihoods
        if not framework.declares_slow
        or term.cost is Cost.THEORY
        or name in framework.slow_components
    ]


def has_parts_to_learn(posterior: Posterior) -> bool:
    """Return whether anything is called one point at a time, and so may be slow."""
    return bool(
        names_to_learn(posterior) or outputs_to_learn(posterior) or black_box_names(posterior)
    )


def call_at(posterior: Posterior, points: Array) -> SlowCalls:
    """Call all the slow parts at each point in turn, so that they share each call of a theory."""
    calls = []
    for point in points:
        values = true_values_at(posterior, point)
        chi2 = {
            name: np.array([posterior.external_chi2(name, point)])
            for name in black_box_names(posterior)
        }
        calls.append(SlowCalls(values, chi2))
    return SlowCalls.join(calls)


@dataclass(frozen=True, eq=False)
class LearntChi2:
    """A black box's χ²: a sum of squared polynomials, and a regression of what that leaves.

    Attributes
    ----------
    rival, leeway
        Another such sum, and by how much it may lie higher. Any more is added to the χ², since a
        valley that only one fit has is likely to be false.
    remainder
        The regression, in the variables of the sum's polynomials.
    limit
        The largest size of the remainder, which keeps it from making valleys far from its points.
    region
        The region in which the black box works, if it has ever failed.
    """

    squares: SumOfSquares
    rival: SumOfSquares
    leeway: float
    remainder: KernelRegression
    limit: float
    region: WorkingRegion | None

    @classmethod
    def fit(
        cls, points: Array, chi2: Array, depths: Array, edges: Array, last: "LearntChi2 | None"
    ) -> "LearntChi2":
        """Fit the χ² at some points. `depths` has the whole cost there, less its least value.

        `edges` has the planes of nearby hard cuts, at which a χ² often has a cliff. The fit is
        tried both with and without the logarithms of the parameters, and both afresh and from the
        `last`. The best of those is then made precise.
        """
        works = np.isfinite(chi2)
        n_params = points.shape[1]
        weights = 1 / (1 + depths[works] / chi2_scale(n_params))
        region = None if works.all() else WorkingRegion.fit(points[works], weights, points[~works])
        points = points[works]
        chi2 = chi2[works]
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights**4))
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        guesses = [_first_guess(points @ whitening, chi2, weights)]
        if last:
            guesses.append(last.squares.residuals(points))
        rng = np.random.default_rng(0)
        columns = np.arange(n_params)
        fits = [
            fit_squares(points, chi2, weights, columns, guess, rng, use_logarithms, edges)
            for guess in guesses
            for use_logarithms in (False, True)
        ]
        squares, rival, *_ = sorted(fits, key=lambda fit: fit.mean_error(points, chi2, weights))
        use_logarithms = bool(squares.monomials.log_scales.any())
        guess = squares.residuals(points)
        squares = fit_squares(
            points, chi2, weights, columns, guess, rng, use_logarithms, edges, precise=True
        )
        # A regression needs some points, however deep they lie.
        near_depth = max(_LOW_DEPTH, np.sort(depths[works])[: 2 * n_params + 1][-1])
        near = np.flatnonzero(depths[works] <= near_depth)[-_MAX_REMAINDER_POINTS:]
        misses = (chi2 - squares.chi2(points))[near]
        remainder = KernelRegression.fit(squares.monomials.whitened(points[near]), misses[:, None])
        leeway = _LEAST_LEEWAY + np.max((rival.chi2(points) - chi2)[near], initial=0)
        return cls(squares, rival, leeway, remainder, 3 * np.abs(misses).max() + 1e-300, region)

    def __call__(self, points: Array) -> Array:
        """Return the χ² at rows of points, which is infinite where the black box would fail."""
        remainder = self.remainder(self.squares.monomials.whitened(points))[:, 0]
        chi2 = self.squares.chi2(points) + self.limit * np.tanh(remainder / self.limit)
        chi2 += _smooth_excess(self.rival.chi2(points) - chi2, self.leeway)
        return np.where(self.region.contains(points), chi2, np.inf) if self.region else chi2


def _first_guess(points: Array, chi2: Array, weights: Array) -> Array:
    """Return linear residuals, (n_params, n_points), whose squares are about the best parabola."""
    offsets = points - points[chi2.argmin()]
    n_params = points.shape[1]
    products = (offsets[:, None] * offsets[..., None]).reshape(len(points), -1)
    design = np.column_stack([np.ones(len(points)), offsets, products])
    coefficients = np.linalg.lstsq(design * weights[:, None] ** 2, chi2 * weights**2)[0]
    gradient = coefficients[1 : 1 + n_params]
    curvatures, axes = np.linalg.eigh(coefficients[1 + n_params :].reshape(n_params, n_params))
    roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-2))
    return (offsets @ axes * roots + gradient @ axes / (2 * roots)).T


@dataclass(frozen=True, eq=False)
class LearntPosterior:
    """The learnt predictions and outputs, and each black box's learnt χ². It can be pickled."""

    theory: LearntTheory
    black_boxes: Mapping[str, LearntChi2]

    @classmethod
    def fit(
        cls, posterior: Posterior, calls: SlowCalls, depths: Array, last: "LearntPosterior | None"
    ) -> "LearntPosterior":
        """Fit some calls. `depths` has the cost at each, less its least value."""
        near_points = calls.points[depths < _LOW_DEPTH]
        black_boxes = {}
        for name, chi2 in calls.chi2.items():
            params = posterior.external_terms[name].params
            points = posterior.parameter_values(params, calls.points)
            edges = edges_of_cuts(posterior, params, near_points)
            earlier = last.black_boxes[name] if last else None
            black_boxes[name] = LearntChi2.fit(points, chi2, depths, edges, earlier)
        edges_by_name = {
            name: edges_of_cuts(posterior, posterior.experiments[name].params, near_points)
            for name in calls.values.stacks
        }
        return cls(LearntTheory.fit(posterior, calls.values, edges_by_name), black_boxes)

    def applied_to(self, posterior: Posterior) -> Posterior:
        """Return the posterior in which the learnt parts stand for the true ones."""
        return _with_black_boxes(self.theory.applied_to(posterior), self.black_boxes)

    def penalty_for(self, posterior: Posterior) -> Callable[[Array], Array]:
        """Return the function that adds to χ² wherever the learnt predictions are in doubt.

        Far from its points a regression returns to their mean, which fits the data well. The χ² to
        expect there is higher, by the regression's variance.
        """
        functions = []
        for name, function in self.theory.stacks.items():
            n_params = len(posterior.experiments[name].params)
            functions.append((posterior.parameter_indices[name][:n_params], function))
        return partial(_doubt, functions)


def _doubt(functions: Sequence[tuple[Indices, LearntFunction]], points: Array) -> Array:
    """Return the summed variance of some functions of the points' columns, less a harmless part."""
    variances = [function.variance(points[:, columns]) for columns, function in functions]
    return _smooth_excess(sum(variances, np.zeros(len(points))), _HARMLESS_VARIANCE)


def _smooth_excess(values: Array, threshold: float) -> Array:
    """Return about by how much each value exceeds a threshold, or zero, with no kink between."""
    excess = np.maximum(values - threshold, 0)
    return excess**2 / (excess + threshold)


def _with_black_boxes(
    posterior: Posterior, functions: Mapping[str, Callable[[Array], Array]]
) -> Posterior:
    """Return a posterior in which some black boxes have other functions from points to χ²."""
    terms = {
        name: replace(
            posterior.external_terms[name],
            chi2=partial(_at_one_point, function),
            chi2_of_rows=function,
            cost=Cost.VECTORISED,
        )
        for name, function in functions.items()
    }
    return posterior.with_likelihoods(terms)


def _at_one_point(function: Callable[[Array], Array], point: Array) -> float:
    """Return a function of rows of points at one point."""
    return float(function(point[None])[0])
