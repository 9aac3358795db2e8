"""Each parameter's equal-tailed credible interval, under several corrections at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from .fitting import Fit, Metric, Problem, parameter_errors
from .forecast import ONE_SIGMA
from .forms import Form
from .mixtures import TMixture

_TAILS = np.array([1 - ONE_SIGMA, 1 + ONE_SIGMA]) / 2
_NEGLIGIBLE = 1e-3  # posterior mass beyond the prior's bounds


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
    """Finds posteriors near a known truth, for any data and covariance.

    A linear model with flat priors has a Gaussian or Student-t posterior. Any other is integrated
    by importance sampling, with the priors, from the posteriors of the linearised model.
    """

    def __init__(self, problem: Problem, truth: Fit, metric: Metric) -> None:
        self._problem, self._truth = problem, truth
        errors = parameter_errors(metric(truth.derivatives))
        self._closed_form = bool(
            problem.priors.all_flat
            and np.isfinite(errors).all()
            and self._is_linear(metric, errors)
        )

    def __call__(
        self,
        data: Array,
        metric: Metric,
        forms: Sequence[Form],
        rng: np.random.Generator,
        draws: int = 1024,
    ) -> Intervals:
        exact = self._exact(data, metric, forms) if self._closed_form else None
        return exact or self._sampled(data, metric, forms, rng, draws)

    def _is_linear(self, metric: Metric, errors: Array) -> bool:
        """Whether the model is linear to a thousandth of the noise, out to some ten errors."""
        truth, priors = self._truth, self._problem.priors
        offsets = 10 * errors * np.random.default_rng(0).standard_normal((12, len(errors)))
        points = np.clip(truth.point + offsets, priors.low, priors.high)
        linear = truth.prediction + (points - truth.point) @ truth.derivatives
        return bool(np.abs(metric(self._problem.predict(points) - linear)).max() < 1e-3)

    def _exact(self, data: Array, metric: Metric, forms: Sequence[Form]) -> Intervals | None:
        """None if the prior's bounds cut into a posterior."""
        truth, priors = self._truth, self._problem.priors
        basis, triangle = np.linalg.qr(metric(truth.derivatives).T)
        root = np.linalg.inv(triangle)
        residual = metric(data - truth.prediction)
        fitted = residual @ basis
        shift, chi2 = root @ fitted, float(np.sum((residual - basis @ fitted) ** 2))
        variance, dof = np.array([f.linear_posterior(chi2, len(shift)) for f in forms]).T[..., None]
        scale = np.sqrt(variance) * np.linalg.norm(root, axis=1)
        best = truth.point + shift
        margin = np.minimum(best - priors.low, priors.high - best)
        if not special.stdtr(dof, -margin / scale).max() < _NEGLIGIBLE:
            return None
        width = 2 * scale * special.stdtrit(dof, _TAILS[1])
        return Intervals(special.stdtr(dof, -shift / scale), width, "exact")

    def _sampled(
        self, data: Array, metric: Metric, forms: Sequence[Form], rng: np.random.Generator, n: int
    ) -> Intervals:
        priors, wanted = self._problem.priors, n / 8
        moments = self._laplace(data, metric, forms)
        for _ in range(5):
            proposal = TMixture(moments)
            points = proposal.draw(n, rng)
            points = points[priors.contain(points)]
            n *= 2
            if not len(points):
                continue
            chi2 = np.sum(metric(data - self._problem.predict(points)) ** 2, axis=1)
            log_weights = np.array(
                [form.log_like(np.nan_to_num(chi2, nan=1e300)) for form in forms]
            )
            log_weights += priors.log_density(points) - proposal.log_density(points)
            weights = special.softmax(log_weights, axis=1)
            effective = 1 / np.sum(weights**2, axis=1)
            if effective.min() >= wanted:
                return self._summarised(points, weights, "sampled")
            moments = _adapted(moments, points, weights, effective)
        return self._summarised(points, weights, "poorly sampled")

    def _laplace(self, data: Array, metric: Metric, forms: Sequence[Form]) -> Array:
        """One component a correction, from two Gauss-Newton steps and Gaussian-like priors."""
        truth, priors = self._truth, self._problem.priors
        centres, prior_precision = priors.as_gaussians
        point, prediction, derivatives = truth.point, truth.prediction, truth.derivatives
        for step in range(2):
            if step:
                prediction, derivatives = self._problem.linearised(point, truth.steps)
            design, residual = metric(derivatives), metric(data - prediction)
            posteriors = [f.linear_posterior(float(residual @ residual), len(point)) for f in forms]
            strength = 1 / np.array(posteriors)[:, :1]
            precision = strength[..., None] * (design @ design.T) + np.diag(prior_precision)
            covariances = np.linalg.inv(precision)
            force = strength * (design @ residual) + prior_precision * (centres - point)
            means = point + (covariances @ force[..., None])[..., 0]
            means = np.clip(means, priors.low, priors.high)
            point = means.mean(axis=0)
        shares = np.full_like(means, 1 / len(forms))
        return np.concatenate([shares[:, None], means[:, None], covariances], axis=1)

    def _summarised(self, points: Array, weights: Array, method: str) -> Intervals:
        width = np.empty((len(weights), points.shape[1]))
        for index, values in enumerate(points.T):
            order = np.argsort(values)
            cumulative = np.cumsum(weights[:, order], axis=1)
            low, high = (values[order[np.argmax(cumulative >= t, axis=1)]] for t in _TAILS)
            width[:, index] = high - low
        return Intervals(weights @ (points < self._truth.point), width, method)


def _adapted(moments: Array, points: Array, weights: Array, effective: Array) -> Array:
    """Move each component to its weighted points, as far as their number can be trusted."""
    means = weights @ points
    deviations = points - means[:, None]
    covariances = (deviations * weights[..., None]).mT @ deviations
    trust = (effective / (effective + 5))[:, None, None]
    adapted = moments.copy()
    adapted[:, 1] = means
    adapted[:, 2:] = trust * covariances + (1 - trust) * moments[:, 2:]
    return adapted
