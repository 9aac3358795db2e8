"""Model a χ² whose residuals are hidden, as a constant plus a sum of squared polynomials.

A polynomial fitted to the χ² itself dives to false peaks between and beyond its points. A sum of
squares cannot go below its constant, and bends as a χ² does.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array, Indices
from .normal_equations import NormalEquations
from .polynomials import Terms

_FEW_UNKNOWNS, _FEW_POINTS = 1100, 3000  # for which Newton's steps are quick
_MOST_UNKNOWNS, _MOST_POINTS = 7000, 9000
_PASSES, _STEPS = 5, 6
_LEAST_NOISE, _LEAST_WIDTH = 0.02, 1e-3
_FALL = 0.3  # of the coefficients from one degree to the next, before the points say otherwise


@dataclass(frozen=True, eq=False)
class Squares:
    """`floor` + |`coefficients` @ `terms`|²."""

    terms: Terms
    coefficients: Array
    floor: float

    def __call__(self, points: Array) -> Array:
        return self.floor + np.sum(self.hidden(points) ** 2, axis=0)

    def hidden(self, points: Array) -> Array:
        """Its guess at the residuals, with one column a point."""
        return self.terms.sums(self.coefficients, points)


def reach_of(d: int) -> float:
    """How far above its least a χ² of d parameters is still to be fitted well."""
    return 2 * d + 10


def fit_squares(
    points: Array,
    costs: Array,
    weights: Array,
    slow: Indices,
    guess: Array,
    rng: np.random.Generator,
) -> Squares:
    """From a `guess` at the hidden residuals. Points of little weight are left out."""
    d, count = points.shape[1], points.shape[1] + 2
    near = np.flatnonzero(weights >= min(0.03, np.sort(weights)[::-1][: 10 * d * d][-1]))
    large = count * math.comb(d + 3, 3) > _FEW_UNKNOWNS and len(near) > 1.4 * _FEW_UNKNOWNS
    most_unknowns = _MOST_UNKNOWNS if large else _FEW_UNKNOWNS
    most_points = _MOST_POINTS if large else _FEW_POINTS
    kept = np.sort(near[np.argsort(rng.random(len(near)) / weights[near])[:most_points]])
    points, costs, weights, guess = points[kept], costs[kept], weights[kept], guess[:, kept]
    terms = Terms.of(points, weights**4, slow, min(most_unknowns, 2 * len(points)) // count)
    misfit = _Misfit(
        terms(points) * terms.sizes[:, None], terms.degrees, costs - costs.min(), reach_of(d)
    )
    start = misfit.start(guess, weights, count, rng)
    unknowns = _by_gradients(misfit, start) if large else _by_evidence(misfit, start)
    return Squares(terms, misfit.coefficients(unknowns) * terms.sizes, unknowns[-1] + costs.min())


@dataclass(frozen=True, eq=False)
class _Misfit:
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

    def start(self, guess: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
        """Polynomials through the guess, turned so that the first ones bend most."""
        degrees, weighted = self.degrees, self.design * weights**2
        ridge = np.where(degrees < 2, 1e-6, (0.003 / _FALL ** (degrees - 1.0)) ** 2)
        rows = np.zeros((count, len(degrees)))
        rows[: len(guess)] = np.linalg.solve(
            weighted @ weighted.T + np.diag(ridge), weighted @ (guess * weights**2).T
        ).T
        faint = np.abs(rows).max(axis=1) < 0.02  # a row of zeros would stay one
        rows[faint] += 0.03 * rng.standard_normal((faint.sum(), len(degrees))) * _FALL**degrees
        bends = rows * np.where(degrees > 1, 1, 1e-3 * degrees)
        rows = np.linalg.eigh(bends @ bends.T)[1].T[::-1] @ rows
        gaps = self.costs - np.sum((rows @ self.design) ** 2, axis=0)
        floor = np.median(gaps[weights >= np.median(weights)])
        return np.r_[rows.ravel(), np.clip(floor, -count, 0)]


def _by_evidence(misfit: _Misfit, unknowns: Array) -> Array:
    """For few points, where any freedom that they leave over raises false walls just beyond them.

    So the terms of each degree in each polynomial have a Gaussian prior, whose width the evidence
    sets (MacKay 1992), and most of them shrink away.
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
    """A few of Levenberg and Marquardt's steps. Also gives the curvature."""

    def total(unknowns: Array) -> float:
        return float(np.sum(misfit(unknowns)[0] ** 2) + ridge @ unknowns**2)

    damping, now = 1e-4, total(unknowns)
    for _ in range(_STEPS):
        errors, slopes, hidden = misfit(unknowns)
        rows = np.vstack([*(2 * slopes * each * misfit.design for each in hidden), slopes])
        gradient, diagonal = rows @ errors + ridge * unknowns, np.einsum("ij,ij->i", rows, rows)
        # Alike for all residuals, or those that are still small would take wild steps.
        each = misfit.coefficients(diagonal).mean(axis=0)
        sizes = np.r_[np.tile(each, len(hidden)), diagonal[-1]] + 1e-9
        normal = NormalEquations(rows, ridge + 1e-10 * sizes)
        for _ in range(14):
            trial = unknowns - normal.solve(damping * sizes, gradient)
            if (new := total(trial)) < now:
                break
            damping *= 6
        else:
            break
        unknowns, damping, gain, now = trial, damping / 8, 1 - new / now, new
        if gain < 0.01 and damping < 1e-3:
            break
    return unknowns, normal.curvature


def _by_gradients(misfit: _Misfit, unknowns: Array) -> Array:
    """For many points and terms, under a fixed prior: L-BFGS, in terms that are made orthogonal."""
    _, slopes, hidden = misfit(unknowns)
    ridge = np.where(misfit.degrees < 2, 1e-4, (0.3 / _FALL ** (misfit.degrees - 2.0)) ** 2)
    weighted = misfit.design * slopes * np.sqrt(4 * np.mean(hidden**2, axis=0))
    root = linalg.cholesky(weighted @ weighted.T + np.diag(ridge + 1e-9 * len(slopes)), lower=True)
    back, unit = linalg.inv(root), 1 / np.linalg.norm(slopes)
    quick = _Misfit(misfit.design.astype(np.float32), misfit.degrees, misfit.costs, misfit.scale)

    def moved(steps: Array) -> Array:
        return unknowns + np.r_[(misfit.coefficients(steps) @ back).ravel(), unit * steps[-1]]

    def total(steps: Array) -> tuple[float, Array]:
        errors, slopes, hidden = quick(trial := moved(steps))
        rows = misfit.coefficients(trial)
        pulls = hidden * (2 * errors * slopes).astype(np.float32)
        gradient = (quick.design @ pulls.T).T + ridge * rows
        value = errors @ errors + np.sum(ridge * rows**2)
        return float(value / 2), np.r_[(gradient @ back.T).ravel(), unit * errors @ slopes]

    def stop_at_noise(intermediate_result: optimize.OptimizeResult) -> None:
        if 2 * intermediate_result.fun < len(slopes) * _LEAST_NOISE**2:
            raise StopIteration

    options = {"method": "L-BFGS-B", "callback": stop_at_noise, "options": {"maxiter": 150}}
    return moved(optimize.minimize(total, 0 * unknowns, jac=True, **options).x)
