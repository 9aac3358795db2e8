"""Least squares together with terms that give only their value: Newton's method on those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..model.forward import Tangent
from ..model.prior import Prior
from ..stats.directions import column_lengths
from ..stats.gaussian import GaussianApproximation
from .curvature import Expander, Expansion
from .least_squares import TOLERANCE, Fitter
from .objective import Fit, Objective
from .stationary import down_from_saddle, probes, unmeasured

_MOST_EXPANSIONS, _IF_THOROUGH = 8, 32  # each costs about d² calls
# Gains of χ² that end the search. On a curved ridge, gains below 1 can still be far from the mode.
_ENOUGH, _ENOUGH_IF_THOROUGH = 1, 0.05
_ENOUGH_IF_CHEAP = 0.001  # in a thorough search that runs no theory code
_MOST_ESCAPES = 3  # from saddles, and from points where a parameter has no effect
_HALVINGS = 9  # of a step that does not gain


@dataclass(frozen=True, eq=False)
class ExternalCosts:
    """The terms, their weights, and whether a theory code runs for any of them."""

    expand: Expander
    weights: Array
    slow: bool

    def __call__(self, point: Array) -> float:
        return float(self.weights @ self.expand.values(point))

    def total(self, fitter: Fitter, objective: Objective, point: Array) -> float:
        """Their sum with an objective."""
        return fitter.cost(objective, point) + self(point)

    def added_to(self, objective: Objective, expansions: Sequence[Expansion]) -> Objective:
        """The objective, with Gaussians in the terms' place."""
        pairs = zip(expansions, self.weights, strict=True)
        return objective.plus(*(each.descent().weighted(weight) for each, weight in pairs))


def fit_with_external(
    fitter: Fitter,
    objective: Objective,
    external: ExternalCosts,
    point: Array,
    *,
    thorough: bool = False,
    other_starts: bool = False,
    local: bool = False,
) -> Fit:
    """Fit with the terms' expansions about a point, and expand again only where those fail.

    A step that goes as its expansion says ends the search. A `thorough` one goes on for as long as
    it gains. With `other_starts`, the first fit tries those even if it is not poor. A `local` one
    tries no start but the point.
    """
    prior, descend = fitter.model.prior, partial(_newton, fitter, objective, external, thorough)
    total = partial(external.total, fitter, objective)

    fit, curvature = descend(point, point if local else None, other_starts)
    for _ in range(_MOST_ESCAPES):
        loose = unmeasured(fit, prior) & np.isin(range(len(point)), external.expand.involved)
        others = chain(down_from_saddle(fit.mean, curvature, prior), probes(fit, prior, loose))
        enough = total(fit.mean) - _ENOUGH_IF_THOROUGH
        if fit.shortfall or (lower := next((p for p in others if total(p) < enough), None)) is None:
            break
        found = descend(lower, lower, False)
        if not total(found[0].mean) < enough:
            break
        fit, curvature = found
    return fit


def _newton(
    fitter: Fitter,
    objective: Objective,
    external: ExternalCosts,
    thorough: bool,
    point: Array,
    start: Array | None,
    other_starts: bool,
) -> tuple[Fit, Array]:
    """The fit, and the whole curvature there, which may be negative."""
    total = partial(external.total, fitter, objective)

    def finished(
        fit: Fit, expansions: Sequence[Expansion], shortfall: str | None
    ) -> tuple[Fit, Array]:
        known = [each.information() for each in expansions]
        weighted = map(GaussianApproximation.weighted, known, external.weights)
        own, whole = (
            objective.fit_at(fit.names, fit.tangent),
            external.added_to(objective, expansions),
        )
        theirs = np.tensordot(external.weights, [each.curvature for each in expansions], 1)
        root = own.given(*weighted).root
        found = Fit(fit.names, fit.mean, root, fit.tangent, whole, shortfall, known)
        return found, own.root.T @ own.root + theirs

    enough: float = _ENOUGH
    if thorough:
        enough = _ENOUGH_IF_THOROUGH if external.slow else _ENOUGH_IF_CHEAP
    for attempt in range(_IF_THOROUGH if thorough else _MOST_EXPANSIONS):
        expansions = external.expand(point)
        local = external.added_to(objective, expansions)
        fit = fitter.fit(local, point if attempt else start, thorough=other_starts)
        misses = external.expand.values(fit.mean) - [each(fit.mean) for each in expansions]
        trusted = not thorough and all(each.is_convex for each in expansions)
        settled = trusted or total(point) - total(fit.mean) < enough
        if external.weights @ np.abs(misses) < 1 and settled:
            return finished(fit, expansions, fit.shortfall)
        # Shorten the step until it gains: past a hard cut, or out of the expansion's range.
        halved = (point + (fit.mean - point) / 2**times for times in range(1, _HALVINGS + 1))
        steps = chain([fit.mean], fitter.damped_steps(local, point), halved)
        last, point = point, next((p for p in steps if total(p) < total(point)), point)
        fit = fit if np.array_equal(point, fit.mean) else fitter.at(local, point)
        if total(last) - total(point) < enough:
            break
    if external.slow:
        shortfall = "the other likelihoods are far from Gaussian. Set `ref` nearer to the best fit"
        return finished(fit, expansions, shortfall)
    for _ in range(_MOST_EXPANSIONS):
        point = _nelder_mead(objective, fit.tangent, fitter.model.prior, external)
        if not total(point) < total(fit.mean) - TOLERANCE:
            break
        fit = fitter.at(objective, point)
    return finished(fit, external.expand(fit.mean), fit.shortfall)


def _nelder_mead(
    objective: Objective, tangent: Tangent, prior: Prior, external: ExternalCosts
) -> Array:
    """The best point for a tangent and cheap terms that may have kinks and walls."""
    rows = np.vstack([objective.metric(tangent.derivatives).T, np.diag(np.sqrt(prior.precision))])
    lengths = column_lengths(rows)
    _, values, directions = np.linalg.svd(rows / lengths, full_matrices=False)
    axes = directions / values.clip(1e-3)[:, None] / lengths
    residuals = objective.residuals(tangent.point, tangent.prediction)
    slopes = objective.jacobian(tangent.derivatives) @ axes.T

    def total(steps: Array) -> float:
        point = tangent.point + steps @ axes
        if not prior.contains(point[None])[0]:
            return np.inf
        return float(np.sum((residuals + slopes @ steps) ** 2) + external(point))

    simplex = np.vstack([np.zeros(len(axes)), np.eye(len(axes))])
    options = {"initial_simplex": simplex, "adaptive": len(axes) > 2, "xatol": 0.01, "fatol": 1e-3}
    found = optimize.minimize(total, simplex[0], method="Nelder-Mead", options=options)
    return tangent.point + found.x @ axes
