"""The optimisers that fit a χ² by a constant, the "floor", plus a sum of squared polynomials.

The "unknowns" are one vector: the coefficients of the polynomials, row by row, and then the floor.
The values of the polynomials are called "residuals", since they play the part of the hidden
residuals of the χ². The "errors" are those of the fitted χ² at the points, and the fit minimises
the sum of their squares. A "ridge" adds Σ ridge × unknown² to that sum, which amounts to a Gaussian
prior on each unknown. A fit has a "false peak" where its χ² is far too low, and a "false wall"
where it is far too high.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array, Indices
from ..optimize.levenberg_marquardt import levenberg_marquardt
from ..optimize.normal_equations import NormalEquations
from ..parallel import ParallelMap, Reusable
from .parts import split_into_parts

# The coefficients fall by this factor with each degree, until the points say otherwise.
_PRIOR_DECAY = 0.3
LEAST_NOISE_SD = 0.02  # A smaller error of χ² would not change the acceptance of proposals.

# The polynomials through the guess have a weak ridge, so that they follow it closely.
_START_LINEAR_RIDGE = 1e-6
_START_NOISE_SD = 0.003
# A polynomial of zeros has no gradient, and would stay zero. So if all its coefficients are below
# `_FAINT_COEFFICIENT`, they get random values of up to about `_JITTER_SD`.
_FAINT_COEFFICIENT = 0.02
_JITTER_SD = 0.03
_LINEAR_TIE_BREAK = 1e-3  # The linear terms count this little, to order polynomials with no curve.

_EVIDENCE_PASSES = 5  # A few passes serve, since the next round of learning goes on from there.
# The priors of the constant and the linear terms are fixed, and leave them all but free.
_CONSTANT_PRIOR_VARIANCE = 100
_LINEAR_PRIOR_VARIANCE = 1000
_START_PRIOR_SD = 0.1  # The other priors start at least this wide, so that their terms can grow.
_LEAST_PRIOR_SD = 1e-3  # They stay this wide, so that a term that has shrunk away can return.
_MAX_START_NOISE_SD = 0.3  # A poor start must not pass for noise, or all terms would shrink away.
_LEAST_MEASURED = 0.1  # This avoids a division by zero for terms that the points do not fix.

_MAX_NEWTON_STEPS = 6  # A few steps serve, since the next pass goes on from there.
_START_DAMPING = 1e-4  # The start is usually the last fit, which needs little damping.
# This many refused steps in a row, each of which raises the damping by this factor, together span
# ten decades of damping.
_MAX_REFUSALS = 14
_DAMPING_GROWTH = 6
# A fit has settled if a nearly undamped step gains less than this fraction of the cost.
_SETTLED_GAIN = 0.01
_SETTLED_DAMPING = 1e-3
_LEAST_DAMPING_SCALE = 1e-9  # This damps even an unknown on which no error depends.
_NEWTON_JITTER = 1e-10  # This fraction of the damping's scale keeps the normal equations regular.

# A fit by gradients has a fixed ridge. It leaves the constant and the linear terms all but free.
_GRADIENT_LINEAR_RIDGE = 1e-4
_GRADIENT_NOISE_SD = 0.3
_GRADIENT_JITTER = 1e-9  # This much for each point keeps the curvature regular.
_MAX_GRADIENT_STEPS = 150  # This bounds the time, and the next round goes on from there.


class _MisfitValues(NamedTuple):
    """The misfit at one value of the unknowns.

    Attributes
    ----------
    errors
        The error at each point, (n_points,).
    derivatives
        The derivative of each error with respect to the fitted χ², (n_points,).
    residuals
        The values of the polynomials, (n_polynomials, n_points).
    """

    errors: Array
    derivatives: Array
    residuals: Array


class _RoughCurvature(NamedTuple):
    """The curvature in one polynomial's coefficients, (n_monomials, n_monomials), and the floor."""

    in_coefficients: Array
    in_floor: float


@dataclass(frozen=True, eq=False)
class SquaresMisfit(Reusable):
    """The errors of a fitted χ², as a function of the unknowns.

    With f the fitted χ², c the true one and s the `scale`, the error at a point is

        s ln[(s + f) / (s + c)] × s / [s + min(f, c)].

    That is f − c near the minimum, and counts for less from about s above it. The last factor has
    the lower of the two values, so that neither a false peak nor a false wall is let off.

    Attributes
    ----------
    design
        The monomials at the points, (n_monomials, n_points).
    degrees
        The degree of each monomial.
    chi2
        The true χ² at each point, less the least one.
    scale
        How far above its minimum the χ² must still be fitted well.
    """

    design: Array
    degrees: Indices
    chi2: Array
    scale: float

    def __call__(self, unknowns: Array) -> _MisfitValues:
        """Return the errors at the points, with what their derivatives need."""
        scale = self.scale
        residuals = self.coefficients(unknowns).astype(self.design.dtype) @ self.design
        fitted_chi2 = unknowns[-1] + np.einsum("ij,ij->j", residuals, residuals)
        # The floor may be negative, but the logarithm needs s + f > 0.
        fitted_chi2 = np.maximum(fitted_chi2, -scale / 2)
        fitted_weights = scale / (scale + fitted_chi2)
        true_weights = scale / (scale + self.chi2)
        log_ratios = np.log(true_weights / fitted_weights)
        errors = scale * log_ratios * np.maximum(fitted_weights, true_weights)
        # With w = s / (s + χ²) and L = `log_ratios`, the derivative of an error by f is
        # w_f² (1 − L) where f < c, and w_f w_c elsewhere.
        is_too_low = fitted_weights > true_weights
        factors = np.where(is_too_low, fitted_weights * (1 - log_ratios), true_weights)
        return _MisfitValues(errors, fitted_weights * factors, residuals)

    def coefficients(self, unknowns: Array) -> Array:
        """Return the coefficients among the unknowns, (n_polynomials, n_monomials)."""
        return unknowns[:-1].reshape(-1, len(self.design))

    def split(self) -> list["SquaresMisfit"]:
        """Return the misfits of parts of the points, in single precision for twice the speed."""
        designs = split_into_parts(self.design, axis=1)
        return [
            replace(self, design=design.astype(np.float32), chi2=chi2)
            for design, chi2 in zip(designs, split_into_parts(self.chi2), strict=True)
        ]

    def rough_curvature(self, unknowns: Array) -> _RoughCurvature:
        """Return the Gauss–Newton curvature of half the squared errors.

        The curvature in the coefficients is averaged over the polynomials.
        """
        _, derivatives, residuals = self(unknowns)
        jacobian = self.design * (derivatives * np.sqrt(4 * np.mean(residuals**2, axis=0)))
        return _RoughCurvature(jacobian @ jacobian.T, float(derivatives @ derivatives))

    def gradient_and_cost(self, unknowns: Array) -> Array:
        """Return the gradient of half the sum of the squared errors, followed by that half sum.

        Both are in one array, (n_unknowns + 1,), which can be summed over parts of the points.
        """
        errors, derivatives, residuals = self(unknowns)
        in_residuals = residuals * (2 * errors * derivatives).astype(residuals.dtype)
        in_coefficients = (self.design @ in_residuals.T).T.ravel()
        return np.concatenate([in_coefficients, [errors @ derivatives, errors @ errors / 2]])


def starting_unknowns(
    misfit: SquaresMisfit,
    guess: Array,
    weights: Array,
    n_polynomials: int,
    rng: np.random.Generator,
) -> Array:
    """Return the unknowns of polynomials through a guess at the residuals (n_guessed, n_points).

    A rotation among the polynomials leaves the sum of their squares as it is. They are rotated so
    that the first ones curve most, which lets the higher terms of the others shrink away. The
    points' `weights` are 1 at the posterior's peak, and fall away from it.
    """
    degrees = misfit.degrees
    weighted_design = misfit.design * weights**2
    nonlinear_ridge = (_START_NOISE_SD / _PRIOR_DECAY ** (degrees - 1.0)) ** 2
    ridge = np.where(degrees < 2, _START_LINEAR_RIDGE, nonlinear_ridge)
    gram = weighted_design @ weighted_design.T + np.diag(ridge)
    coefficients = np.zeros((n_polynomials, len(degrees)))
    coefficients[: len(guess)] = np.linalg.solve(gram, weighted_design @ (guess * weights**2).T).T

    is_faint = np.abs(coefficients).max(axis=1) < _FAINT_COEFFICIENT
    jitter = _JITTER_SD * rng.standard_normal((is_faint.sum(), len(degrees)))
    # A high power is huge at a far point, where even a small coefficient would spoil the start.
    largest_values = np.abs(misfit.design * weights).max(axis=1)
    coefficients[is_faint] += jitter / np.maximum(_PRIOR_DECAY**-degrees, largest_values)

    nonlinear = coefficients * np.where(degrees > 1, 1, _LINEAR_TIE_BREAK * degrees)
    rotation = np.linalg.eigh(nonlinear @ nonlinear.T).eigenvectors.T[::-1]
    coefficients = rotation @ coefficients

    unexplained = misfit.chi2 - np.sum((coefficients @ misfit.design) ** 2, axis=0)
    floor = np.median(unexplained[weights >= np.median(weights)])
    return np.append(coefficients.ravel(), np.clip(floor, -n_polynomials, 0))


def fit_by_evidence(misfit: SquaresMisfit, unknowns: Array, least_noise_sd: float) -> Array:
    """Return the best unknowns from a start, under priors whose widths the evidence sets.

    This is for few points, where any freedom that they leave over raises false walls just beyond
    them. So the terms of each degree in each polynomial form a group with one Gaussian prior, and
    most groups shrink away. That is automatic relevance determination (MacKay 1992). Each pass fits
    the unknowns, and then updates the priors' variances and the noise.
    """
    n_polynomials = len(misfit.coefficients(unknowns))
    degrees = np.tile(misfit.degrees, n_polynomials)
    polynomial_indices = np.arange(n_polynomials).repeat(len(misfit.design))
    groups = polynomial_indices * (degrees.max() + 1) + degrees
    decay = _PRIOR_DECAY ** np.maximum(degrees - 2, 0)

    variances = _group_variances(unknowns, groups, np.bincount(groups))
    variances += (_START_PRIOR_SD * decay) ** 2
    rms_error = np.sqrt(np.mean(misfit(unknowns).errors ** 2))
    noise_sd = np.clip(rms_error, least_noise_sd, _MAX_START_NOISE_SD)
    for _ in range(_EVIDENCE_PASSES):
        variances[degrees == 0] = _CONSTANT_PRIOR_VARIANCE
        variances[degrees == 1] = _LINEAR_PRIOR_VARIANCE
        ridge = noise_sd**2 * np.append(1 / variances, 0)  # The floor has no prior.
        unknowns, curvature = _fit_by_newton(misfit, unknowns, ridge)

        # MacKay's γ = 1 − ridge × (curvature⁻¹)ᵢᵢ is how far the points, and not the prior, fix
        # an unknown.
        inverse_cholesky, _ = linalg.lapack.dtrtri(linalg.cholesky(curvature, check_finite=False))
        measured = 1 - ridge * np.sum(inverse_cholesky**2, axis=1)
        n_measured = np.bincount(groups, measured[:-1]).clip(0) + _LEAST_MEASURED
        variances = _group_variances(unknowns, groups, n_measured)
        variances += (_LEAST_PRIOR_SD * decay) ** 2
        dof = max(len(misfit.chi2) - measured.sum(), 1)
        noise_sd = max(np.sqrt(np.sum(misfit(unknowns).errors ** 2) / dof), least_noise_sd)
    return unknowns


def _group_variances(unknowns: Array, groups: Indices, group_sizes: Array | Indices) -> Array:
    """Return, for each coefficient, the sum of the squares in its group over the group's size."""
    return (np.bincount(groups, unknowns[:-1] ** 2) / group_sizes)[groups]


class _NewtonFit(NamedTuple):
    """The unknowns after some steps, and the curvature with the ridge where the last began."""

    unknowns: Array
    curvature: Array


def _fit_by_newton(misfit: SquaresMisfit, unknowns: Array, ridge: Array) -> _NewtonFit:
    """Take a few Levenberg–Marquardt steps from the unknowns, under a fixed ridge."""

    def cost(trial: Array) -> float:
        """Return the sum of the squared errors and of the ridge's penalty."""
        return float(np.sum(misfit(trial).errors ** 2) + ridge @ trial**2)

    linearise = partial(_LinearisedMisfit, misfit, ridge)
    n_accepted = 0  # The first iterate is the start, which counts as accepted.
    n_refusals = 0
    for iterate in levenberg_marquardt(cost, linearise, unknowns, _START_DAMPING):
        if iterate.refused:
            n_refusals += 1
        else:
            n_accepted += 1
            n_refusals = 0
        has_settled = (
            not iterate.refused
            and iterate.gain < _SETTLED_GAIN * iterate.cost
            and iterate.damping < _SETTLED_DAMPING
        )
        if has_settled or n_accepted > _MAX_NEWTON_STEPS or n_refusals == _MAX_REFUSALS:
            break
        # This is cached, and the next step uses it too. The last one gives the curvature.
        linearised = iterate.linearisation()
    return _NewtonFit(iterate.point, linearised.normal_equations.curvature)


class _LinearisedMisfit:
    """A misfit with a ridge, linearised at some unknowns, as `levenberg_marquardt` needs it.

    To solve for a step costs far more than to try it.
    """

    def __init__(self, misfit: SquaresMisfit, ridge: Array, unknowns: Array) -> None:
        errors, derivatives, residuals = misfit(unknowns)
        # The Jacobian of the errors has the shape (n_unknowns, n_points).
        jacobian = np.vstack(
            [*(2 * derivatives * residual * misfit.design for residual in residuals), derivatives]
        )
        self._unknowns = unknowns
        self._gradient = jacobian @ errors + ridge * unknowns
        # All polynomials are damped alike, or those that are still small would take wild steps.
        diagonal = np.einsum("ij,ij->i", jacobian, jacobian)
        mean_diagonal = misfit.coefficients(diagonal).mean(axis=0)
        scales = np.append(np.tile(mean_diagonal, len(residuals)), diagonal[-1])
        self._damping_scales = scales + _LEAST_DAMPING_SCALE
        self.normal_equations = NormalEquations(
            jacobian, ridge + _NEWTON_JITTER * self._damping_scales
        )

    def step(self, damping: float) -> tuple[Array, float]:
        """Return the unknowns to try under this damping, and the gain that they promise."""
        dampings = damping * self._damping_scales
        shift = self.normal_equations.solve(dampings, self._gradient)
        promised_gain = float(shift @ (self._gradient + dampings * shift))
        return self._unknowns - shift, promised_gain

    def raise_damping(self, damping: float, promised: float) -> float:
        """Return the damping to try after a step was refused, whatever gain that promised."""
        return _DAMPING_GROWTH * damping


def fit_by_gradients(misfit: SquaresMisfit, unknowns: Array, parallel_map: ParallelMap) -> Array:
    """Return the best unknowns from a start, by L-BFGS under a fixed ridge.

    This is for many points and terms. L-BFGS varies a step from the start, in variables that are
    whitened by the rough curvature there.
    """
    parts = misfit.split()
    n_points = len(misfit.chi2)
    nonlinear_ridge = (_GRADIENT_NOISE_SD / _PRIOR_DECAY ** (misfit.degrees - 2.0)) ** 2
    ridge = np.where(misfit.degrees < 2, _GRADIENT_LINEAR_RIDGE, nonlinear_ridge)
    curvatures = list(
        parallel_map(partial(SquaresMisfit.rough_curvature, unknowns=unknowns), parts)
    )
    curvature = sum(part.in_coefficients for part in curvatures)
    curvature = curvature + np.diag(ridge + _GRADIENT_JITTER * n_points)
    unwhitening = linalg.inv(linalg.cholesky(curvature, lower=True))
    floor_unit = sum(part.in_floor for part in curvatures) ** -0.5

    def unknowns_after(step: Array) -> Array:
        """Return the unknowns that a whitened step from the start leads to."""
        coefficient_changes = misfit.coefficients(step) @ unwhitening
        return unknowns + np.append(coefficient_changes.ravel(), floor_unit * step[-1])

    def cost_and_gradient(step: Array) -> tuple[float, Array]:
        """Return half the squared errors and the ridge's penalty, and the gradient in the step."""
        trial = unknowns_after(step)
        coefficients = misfit.coefficients(trial)
        results = parallel_map(partial(SquaresMisfit.gradient_and_cost, unknowns=trial), parts)
        totals = np.sum(list(results), axis=0)
        gradient = totals[:-1]
        cost = totals[-1] + np.sum(ridge * coefficients**2) / 2
        in_coefficients = (misfit.coefficients(gradient) + ridge * coefficients) @ unwhitening.T
        return cost, np.append(in_coefficients.ravel(), floor_unit * gradient[-1])

    def stop_at_noise(intermediate_result: optimize.OptimizeResult) -> None:
        """End the fit once its errors are too small to matter. scipy needs the argument's name."""
        if 2 * intermediate_result.fun < n_points * LEAST_NOISE_SD**2:
            raise StopIteration

    result = optimize.minimize(
        cost_and_gradient,
        0 * unknowns,
        jac=True,
        method="L-BFGS-B",
        callback=stop_at_noise,
        options={"maxiter": _MAX_GRADIENT_STEPS},
    )
    return unknowns_after(result.x)
