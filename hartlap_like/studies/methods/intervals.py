"""Each parameter's equal-tailed credible interval, under several corrections at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array, Indices
from ...experiment.directions import parameter_errors
from ...experiment.fitting import Fit
from ...experiment.priors import Pull
from ...experiment.problem import Problem
from ...sampling.mixtures import TMixture
from ...stats.forecast import ONE_SIGMA
from ...stats.forms import Form, Gaussian
from ...stats.noise import Metric, Noise
from ...stats.scale_mixture import ScaleMixture
from .warping import Warp

POOR = "poorly sampled"

_TAILS = np.array([1 - ONE_SIGMA, 1 + ONE_SIGMA]) / 2
_NEGLIGIBLE = 1e-3  # posterior mass beyond the prior's bounds


@dataclass(frozen=True, eq=False)
class Term:
    """One likelihood in one trial: its `bins` of the vector, and its form under each correction.

    `k` is about how many parameters it fits, which only helps to place the samples.
    """

    bins: slice
    noise: Noise
    forms: Sequence[Form]
    k: float = 0

    def log_likes(self, residuals: Array) -> Array:
        """One row a form, and one column a residual. NaN gets no weight."""
        squares = np.fmin(self.noise.rotate(residuals[:, self.bins]) ** 2, 1e200)
        if (variances := self.noise.variances) is None:
            chi2 = squares.sum(axis=1)
            return np.array([form.log_like(chi2) for form in self.forms])
        floor = np.zeros(len(squares))
        found = {form: ScaleMixture(form, variances)(floor, squares) for form in set(self.forms)}
        return np.array([found[form] for form in self.forms])

    def precisions(self, squares: Array) -> Array:
        """For each form: the curvature along each direction of `noise`, near this residual."""
        variances = np.zeros(1) if self.noise.variances is None else self.noise.variances
        power, dof, factors = np.array(
            [
                (0, 1, form.factor) if isinstance(form, Gaussian) else (form.exponent, form.dof, 1)
                for form in self.forms
            ]
        ).T[..., None]
        # For a Student-t, the mean scale given the residual, of which E takes a share.
        for _ in range(1 if self.noise.variances is None else 12):
            own = 1 / (1 + factors * variances)
            spread = dof + np.sum(own * (own * squares), 1, keepdims=True)
            spread += np.sum(own * variances, 1, keepdims=True)
            factors = np.where(power > 0, np.maximum(power - self.k, 1) / spread, factors)
        return factors / (1 + factors * variances)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Arrays with one row a correction and one column a parameter.

    Attributes:
        below: the posterior probability below the truth.
        width: the width of the 68% interval.
        method: "exact", "sampled", or "poorly sampled".
    """

    below: Array
    width: Array
    method: str


class IntervalFinder:
    """Finds posteriors near a known truth, for any data and covariances.

    A linear model has a Gaussian posterior under Gaussian terms, and a Student-t one under a single
    Student-t. Any other is integrated by importance sampling, from the posteriors of the linearised
    model. The Gaussian priors come with each trial's `pull`, and the others from the problem.
    """

    def __init__(self, problem: Problem, truth: Fit, metric: Metric, pull: Pull) -> None:
        self._problem, self._priors = problem, problem.priors.without_gaussians()
        rows = np.hstack([metric(truth.derivatives), pull.rows.T])
        self._proper = bool(np.isfinite(parameter_errors(rows)).all())
        bounds = np.diag(np.sqrt(self._priors.precision))
        self.errors = parameter_errors(np.hstack([rows, bounds]))
        self._warp = Warp(problem.priors, self.errors)
        self.linear = bool(np.isfinite(self.errors).all() and self._is_linear(truth, metric))

    def __call__(
        self,
        truth: Fit,
        data: Array,
        terms: Sequence[Term],
        pull: Pull,
        rng: np.random.Generator,
        draws: int = 400,
    ) -> Intervals:
        exact = None
        if self.linear and self._proper and self._priors.all_flat:
            if len(terms) == 1 and terms[0].noise.variances is None and not len(pull.rows):
                exact = self._exact(truth, *_alone(truth, data, terms[0]))
            elif all(isinstance(form, Gaussian) for term in terms for form in term.forms):
                shifts, covariances = _linearised(truth, data, terms, pull)
                exact = self._exact(truth, shifts, np.sqrt(covariances.diagonal(0, 1, 2)), np.inf)
        return exact or self._sampled(truth, data, terms, pull, rng, draws)

    def _is_linear(self, truth: Fit, metric: Metric) -> bool:
        """Whether the model is linear to a thousandth of the noise, out to some ten errors."""
        offsets = (
            10 * self.errors * np.random.default_rng(0).standard_normal((12, len(self.errors)))
        )
        points = np.clip(truth.point + offsets, self._priors.low, self._priors.high)
        linear = truth.prediction + (points - truth.point) @ truth.derivatives
        return bool(np.abs(metric(self._problem.predict(points) - linear)).max() < 1e-3)

    def _exact(
        self, truth: Fit, shift: Array, scale: Array, dof: Array | float
    ) -> Intervals | None:
        """Those of a Student-t. None if the prior's bounds cut into a posterior."""
        best = truth.point + shift
        margin = np.minimum(best - self._priors.low, self._priors.high - best)
        if not special.stdtr(dof, -margin / scale).max() < _NEGLIGIBLE:
            return None
        width = 2 * scale * special.stdtrit(dof, _TAILS[1])
        return Intervals(special.stdtr(dof, -shift / scale), width, "exact")

    def _sampled(
        self,
        truth: Fit,
        data: Array,
        terms: Sequence[Term],
        pull: Pull,
        rng: np.random.Generator,
        n: int,
    ) -> Intervals:
        priors, wanted = self._warp.rest, n / 4
        moments, component_of = self._laplace(truth, data, terms, pull)
        for attempt in range(6):
            proposal = TMixture(moments)
            drawn = proposal.draw(n * 2**attempt, rng)
            inside = priors.contain(drawn)
            drawn = drawn[inside] if inside.any() else moments[:, 1]
            points = self._warp.parameters(drawn)
            residuals = data - self._problem.predict(points)
            log_weights = np.sum([term.log_likes(residuals) for term in terms], axis=0)
            log_weights += priors.log_density(drawn) - proposal.log_density(drawn)
            log_weights -= (pull.chi2(points) + self._warp.pull.chi2(drawn)) / 2
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            effective = 1 / np.einsum("ij,ij->i", weights, weights)
            if effective.min() >= wanted:
                return _summarised(truth, points, weights, "sampled")
            moments = _adapted(moments[component_of], drawn, weights, effective)
            component_of = np.arange(len(weights))
        return _summarised(truth, points, weights, POOR)

    def _laplace(
        self, truth: Fit, data: Array, terms: Sequence[Term], pull: Pull
    ) -> tuple[Array, Indices]:
        """The posteriors of the model linearised about the truth, as components of a mixture.

        All priors count as Gaussians. Corrections of like volume share a component, whose index is
        returned for each.
        """
        priors, k = self._priors, len(truth.point)
        centres, precision = priors.as_gaussians
        bounds = Pull(np.diag(np.sqrt(precision)), np.sqrt(precision) * centres)
        shifts, covariances = _linearised(truth, data, terms, Pull.joined([pull, bounds]))
        volumes = np.linalg.slogdet(covariances)[1]
        # Widths must agree better in more dimensions.
        levels = np.floor((volumes.max() - volumes) / (1.5 * np.sqrt(k)))
        _, first, component_of = np.unique(levels, return_index=True, return_inverse=True)
        moments = np.empty((len(first), k + 2, k))
        moments[:, 0], moments[:, 2:] = 1 / len(first), covariances[first]
        means = (truth.point + shifts[first]).clip(priors.low, priors.high)
        moments[:, 1] = self._warp.coordinates(means)
        return moments, component_of


def _alone(truth: Fit, data: Array, term: Term) -> tuple[Array, Array, Array]:
    """The centre, scale and degrees of freedom of the posteriors, given flat priors."""
    basis, triangle = np.linalg.qr(term.noise.rotate(truth.derivatives).T)
    root = np.linalg.inv(triangle)
    residual = term.noise.rotate(data - truth.prediction)
    fitted = residual @ basis
    shift, chi2 = root @ fitted, float(np.sum((residual - basis @ fitted) ** 2))
    variance, dof = np.array([f.linear_posterior(chi2, len(shift)) for f in term.forms]).T[
        ..., None
    ]
    with np.errstate(invalid="ignore"):  # a Student-t that only the prior's bounds make proper
        return shift, np.sqrt(variance) * np.linalg.norm(root, axis=1), dof


def _linearised(truth: Fit, data: Array, terms: Sequence[Term], pull: Pull) -> tuple[Array, Array]:
    """For each correction: the Gaussian posterior's distance from the truth, and its covariance."""
    stacked = np.vstack([data - truth.prediction, truth.derivatives])
    known = np.column_stack([pull.target - pull.rows @ truth.point, pull.rows])
    products = known.T @ known
    for term in terms:
        white = term.noise.rotate(stacked[:, term.bins])
        products = products + (white * term.precisions(white[0] ** 2)[:, None]) @ white.T
    scale = 1 / np.sqrt(products.diagonal(0, 1, 2)[:, 1:, None])
    covariances = np.linalg.inv(products[:, 1:, 1:] * scale * scale.mT) * scale * scale.mT
    return (covariances @ products[:, 1:, :1])[..., 0], covariances


def _summarised(truth: Fit, points: Array, weights: Array, method: str) -> Intervals:
    width = np.empty((len(weights), points.shape[1]))
    for index, values in enumerate(points.T):
        order = values.argsort()
        cumulative = weights.take(order, axis=1).cumsum(axis=1)
        low, high = values[order[(cumulative >= _TAILS[:, None, None]).argmax(axis=2)]]
        width[:, index] = high - low
    return Intervals(weights @ (points < truth.point), width, method)


def _adapted(moments: Array, points: Array, weights: Array, effective: Array) -> Array:
    """Move each component to its weighted points, as far as their number can be trusted."""
    means = weights @ points
    deviations = points - means[:, None]
    covariances = (deviations * weights[..., None]).mT @ deviations
    trust = (effective / (effective + 5))[:, None, None]
    adapted = moments.copy()
    adapted[:, 0], adapted[:, 1] = 1 / len(means), means
    adapted[:, 2:] = trust * covariances + (1 - trust) * moments[:, 2:]
    return adapted
