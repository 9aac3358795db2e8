"""The kind of surrogate for a χ² whose residuals are hidden: a sum of squared polynomials.

A polynomial fitted to the χ² itself dives to false peaks between and beyond its points. A sum of
squares cannot go below its constant, and curves as a χ² does.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array, Indices
from ..mcmc.coordinates import Coordinates
from ..optimize.levenberg_marquardt import levenberg_marquardt
from ..optimize.normal_equations import NormalEquations
from ..parallel import Map, Reusable
from .monomials import Monomials
from .parts import split
from .training_set import TrainingSet, chi2_scale

_FEW_UNKNOWNS, _FEW_POINTS = 1100, 3000  # for which Newton's steps are quick
_MOST_UNKNOWNS, _MOST_POINTS = 7000, 9000  # for which a fit by gradients takes seconds
_PASSES, _STEPS = 5, 6  # of the evidence, and of each fit in it. The next round goes on from there
_REFUSALS, _DAMPING_GROWTH = 14, 6  # in a row, which together span ten decades of damping
_LEAST_NOISE = 0.02  # in χ²: a better fit would not change the acceptance
_LEAST_WIDTH = 1e-3  # of a coefficient's prior, so that a term that has shrunk away can return
_FALL = 0.3  # of the coefficients from one degree to the next, before the points say otherwise
_GOOD_FIT = 0.05  # a mean miss that other variables would hardly improve on
_EARLY = 300  # slow points, by which it is clear whether logarithms help
_POOR_FIT, _QUICK_FIT = 1, 2000  # the mean miss and the points at which a fresh start is worth it


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """A `SurrogateKind`, whose χ² is `floor` + |`coefficients` @ `monomials`|²."""

    monomials: Monomials
    coefficients: Array
    floor: float

    @classmethod
    def fit(
        cls, training: TrainingSet, last: Any, rng: np.random.Generator, spread: Map
    ) -> "SumOfSquares | None":
        """From the last fit. That can stick, so a poor one competes with a fresh start."""
        if not training.known.hidden_chi2_varies:
            return None
        points, costs, weights = training.known.points, training.known.hidden_chi2, training.weights
        slow, scale = np.flatnonzero(training.target.slow), chi2_scale(points.shape[1])

        def fitted(guess: Array, logarithms: bool) -> tuple[float, SumOfSquares]:
            squares = fit_squares(
                points, costs, weights, slow, guess, rng, logarithms, training.edges, spread
            )
            misses = np.abs(squares.chi2(points) - costs).clip(max=scale)
            return float(np.average(misses, weights=weights**4)), squares

        guess = last.hidden(points) if last else training.mode.residuals(points).T
        logarithms = bool(last and last.monomials.log_scales.any())
        found = [fitted(guess, logarithms)]
        early = len(np.unique(training.known.groups)) < _EARLY and len(points) < _QUICK_FIT
        if found[0][0] > _GOOD_FIT and early and training.allows_logarithms:
            found.append(fitted(guess, not logarithms))
        if min(each[0] for each in found) > _POOR_FIT and len(points) < _QUICK_FIT:
            logarithms = training.allows_logarithms and not logarithms
            white = Monomials.of(points, weights**8, slow, 0, logarithms).white(points)
            found.append(fitted((white - white[weights.argmax()]).T, logarithms))
        return min(found, key=lambda each: each[0])[1]

    def __call__(self, points: Array) -> Array:
        return -self.chi2(points) / 2

    def chi2(self, points: Array) -> Array:
        """At each row."""
        return self.floor + np.sum(self.hidden(points) ** 2, axis=0)

    def hidden(self, points: Array) -> Array:
        """Its guess at the residuals, with one column per point."""
        return self.monomials.sums(self.coefficients, points)

    def arrays(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, "floor": self.floor} | self.monomials.arrays()

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        return cls(Monomials.from_arrays(saved), saved["coefficients"], saved["floor"])


def fit_squares(
    points: Array,
    costs: Array,
    weights: Array,
    slow: Indices,
    guess: Array,
    rng: np.random.Generator,
    logarithms: bool = False,
    edges: Array | None = None,
    spread: Map = map,
) -> SumOfSquares:
    """From a `guess` at the hidden residuals. Points of little weight are left out."""
    d, count = points.shape[1], points.shape[1] + 2
    near = np.flatnonzero(weights >= min(0.03, np.sort(weights)[::-1][: 10 * d * d][-1]))
    large = count * math.comb(d + 3, 3) > _FEW_UNKNOWNS and len(near) > 1.4 * _FEW_UNKNOWNS
    most_unknowns = _MOST_UNKNOWNS if large else _FEW_UNKNOWNS
    most_points = _MOST_POINTS if large else _FEW_POINTS
    kept = np.sort(near[np.argsort(rng.random(len(near)) / weights[near])[:most_points]])
    points, costs, weights, guess = points[kept], costs[kept], weights[kept], guess[:, kept]
    most = min(most_unknowns, 2 * len(points)) // count
    terms = Monomials.of(points, weights**4, slow, most, logarithms, edges)
    misfit = _Misfit(
        terms(points) * terms.sizes[:, None], terms.degrees, costs - costs.min(), chi2_scale(d)
    )
    start = misfit.start(guess, weights, count, rng)
    unknowns = _by_gradients(misfit, start, spread) if large else _by_evidence(misfit, start)
    return SumOfSquares(
        terms, misfit.coefficients(unknowns) * terms.sizes, unknowns[-1] + costs.min()
    )


@dataclass(frozen=True, eq=False)
class _Misfit(Reusable):
    """The errors of the `costs`, which count less from `scale` above the least.

    The unknowns are the coefficients, row by row, and then the floor.
    """

    design: Array
    degrees: Indices
    costs: Array
    scale: float

    def __call__(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The errors, their slopes in the fitted cost, and the hidden residuals."""
        scale = self.scale
        hidden = self.coefficients(unknowns).astype(self.design.dtype) @ self.design
        fitted = np.maximum(unknowns[-1] + np.einsum("ij,ij->j", hidden, hidden), -scale / 2)
        # An error matters by the lower of the two costs, so no false peak or wall is let off.
        own, true = scale / (scale + fitted), scale / (scale + self.costs)
        ratio = np.log(true / own)
        slopes = own * np.where(own > true, own * (1 - ratio), true)
        return scale * ratio * np.maximum(own, true), slopes, hidden

    def coefficients(self, unknowns: Array) -> Array:
        return unknowns[:-1].reshape(-1, len(self.design))

    def parts(self) -> list["_Misfit"]:
        """Those of parts of the points, in single precision, which is twice as quick."""
        each = zip(split(self.design, axis=1), split(self.costs), strict=True)
        return [replace(self, design=own.astype(np.float32), costs=costs) for own, costs in each]

    def curvature(self, unknowns: Array) -> tuple[Array, float]:
        """Roughly: in the coefficients of any one polynomial, and in the floor."""
        _, slopes, hidden = self(unknowns)
        weighted = self.design * (slopes * np.sqrt(4 * np.mean(hidden**2, axis=0)))
        return weighted @ weighted.T, float(slopes @ slopes)

    def gradient(self, unknowns: Array) -> Array:
        """That of half the sum of the squared errors, and after it that half."""
        errors, slopes, hidden = self(unknowns)
        sensitivities = hidden * (2 * errors * slopes).astype(hidden.dtype)
        own = (self.design @ sensitivities.T).T.ravel()
        return np.concatenate([own, [errors @ slopes, errors @ errors / 2]])

    def start(self, guess: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
        """Polynomials through the guess, turned so that the first ones curve most."""
        degrees, weighted = self.degrees, self.design * weights**2
        ridge = np.where(degrees < 2, 1e-6, (0.003 / _FALL ** (degrees - 1.0)) ** 2)
        rows = np.zeros((count, len(degrees)))
        rows[: len(guess)] = np.linalg.solve(
            weighted @ weighted.T + np.diag(ridge), weighted @ (guess * weights**2).T
        ).T
        faint = np.abs(rows).max(axis=1) < 0.02  # a row of zeros would stay one
        rows[faint] += 0.03 * rng.standard_normal((faint.sum(), len(degrees))) * _FALL**degrees
        nonlinear = rows * np.where(degrees > 1, 1, 1e-3 * degrees)
        rows = np.linalg.eigh(nonlinear @ nonlinear.T)[1].T[::-1] @ rows
        gaps = self.costs - np.sum((rows @ self.design) ** 2, axis=0)
        floor = np.median(gaps[weights >= np.median(weights)])
        return np.r_[rows.ravel(), np.clip(floor, -count, 0)]


def _by_evidence(misfit: _Misfit, unknowns: Array) -> Array:
    """For few points, where any freedom that they leave over raises false walls just beyond them.

    So the terms of each degree in each polynomial have a Gaussian prior, whose width the evidence
    sets, and most of them shrink away: automatic relevance determination (MacKay 1992).
    """
    count = len(misfit.coefficients(unknowns))
    degrees = np.tile(misfit.degrees, count)
    groups = np.arange(count).repeat(len(misfit.design)) * (degrees.max() + 1) + degrees
    fall = _FALL ** np.maximum(degrees - 2, 0)

    def mean_squares(counts: Array | Indices) -> Array:
        return (np.bincount(groups, unknowns[:-1] ** 2) / counts)[groups]

    variances = mean_squares(np.bincount(groups)) + (0.1 * fall) ** 2
    noise = np.clip(np.sqrt(np.mean(misfit(unknowns)[0] ** 2)), _LEAST_NOISE, 0.3)
    for _ in range(_PASSES):
        variances = np.select([degrees == 0, degrees == 1], [100, 1000], variances)
        ridge = noise**2 * np.r_[1 / variances, 0]
        unknowns, curvature = _by_newton(misfit, unknowns, ridge)
        root = linalg.cholesky(curvature, check_finite=False)
        # Of each unknown, the share that the points fix and the prior does not.
        measured = 1 - ridge * np.sum(linalg.lapack.dtrtri(root)[0] ** 2, axis=1)
        variances = mean_squares(np.bincount(groups, measured[:-1]).clip(0) + 0.1)
        variances += (_LEAST_WIDTH * fall) ** 2
        spare = max(len(misfit.costs) - measured.sum(), 1)
        noise = max(np.sqrt(np.sum(misfit(unknowns)[0] ** 2) / spare), _LEAST_NOISE)
    return unknowns


def _by_newton(misfit: _Misfit, unknowns: Array, ridge: Array) -> tuple[Array, Array]:
    """A few damped steps. Also gives the curvature."""

    def total(unknowns: Array) -> float:
        return float(np.sum(misfit(unknowns)[0] ** 2) + ridge @ unknowns**2)

    steps = refusals = 0
    for now in levenberg_marquardt(total, partial(_Steps, misfit, ridge), unknowns, 1e-4):
        steps, refusals = (steps, refusals + 1) if now.refused else (steps + 1, 0)
        settled = not now.refused and now.gain < 0.01 * now.cost and now.damping < 1e-3
        if settled or steps > _STEPS or refusals == _REFUSALS:
            break
        local = now.linearisation()
    return now.point, local.normal.curvature


class _Steps:
    """The `Linearisation` of a misfit with a ridge. Each step costs far more than its trial."""

    def __init__(self, misfit: _Misfit, ridge: Array, unknowns: Array) -> None:
        errors, slopes, hidden = misfit(unknowns)
        rows = np.vstack([*(2 * slopes * each * misfit.design for each in hidden), slopes])
        self._unknowns, self._gradient = unknowns, rows @ errors + ridge * unknowns
        # Alike for all residuals, or those that are still small would take wild steps.
        diagonal = np.einsum("ij,ij->i", rows, rows)
        each = misfit.coefficients(diagonal).mean(axis=0)
        self._sizes = np.r_[np.tile(each, len(hidden)), diagonal[-1]] + 1e-9
        self.normal = NormalEquations(rows, ridge + 1e-10 * self._sizes)

    def step(self, damping: float) -> tuple[Array, float]:
        shift = self.normal.solve(damping * self._sizes, self._gradient)
        return self._unknowns - shift, float(
            shift @ (self._gradient + damping * self._sizes * shift)
        )

    def raised(self, damping: float, promised: float) -> float:
        return _DAMPING_GROWTH * damping


def _by_gradients(misfit: _Misfit, unknowns: Array, spread: Map) -> Array:
    """For many points and terms, under a fixed prior: L-BFGS, in terms that are made orthogonal."""
    parts, n = misfit.parts(), len(misfit.costs)
    ridge = np.where(misfit.degrees < 2, 1e-4, (0.3 / _FALL ** (misfit.degrees - 2.0)) ** 2)
    each = spread(partial(_Misfit.curvature, unknowns=unknowns), parts)
    curvature, of_floor = map(sum, zip(*each, strict=True))
    root = linalg.cholesky(curvature + np.diag(ridge + 1e-9 * n), lower=True)
    back, unit = linalg.inv(root), of_floor**-0.5

    def moved(steps: Array) -> Array:
        return unknowns + np.r_[(misfit.coefficients(steps) @ back).ravel(), unit * steps[-1]]

    def total(steps: Array) -> tuple[float, Array]:
        rows = misfit.coefficients(trial := moved(steps))
        found = np.sum([*spread(partial(_Misfit.gradient, unknowns=trial), parts)], axis=0)
        gradient = (misfit.coefficients(found[:-1]) + ridge * rows) @ back.T
        return found[-1] + np.sum(ridge * rows**2) / 2, np.r_[gradient.ravel(), unit * found[-2]]

    def stop_at_noise(intermediate_result: optimize.OptimizeResult) -> None:
        if 2 * intermediate_result.fun < n * _LEAST_NOISE**2:
            raise StopIteration

    options = {"method": "L-BFGS-B", "callback": stop_at_noise, "options": {"maxiter": 150}}
    return moved(optimize.minimize(total, 0 * unknowns, jac=True, **options).x)
