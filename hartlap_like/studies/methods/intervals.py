"""Each parameter's equal-tailed credible interval, under several corrections at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array, Indices
from ...experiment.directions import parameter_errors
from ...experiment.fitting import Fit, Metric
from ...experiment.problem import Problem
from ...sampling.mixtures import TMixture
from ...stats.forecast import ONE_SIGMA
from ...stats.forms import Form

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
        draws: int = 400,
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
        priors, wanted = self._problem.priors, n / 4
        moments, component_of = self._laplace(data, metric, forms)
        for attempt in range(6):
            proposal = TMixture(moments)
            points = proposal.draw(n * 2**attempt, rng)
            inside = priors.contain(points)
            points = points[inside] if inside.any() else moments[:, 1]
            white = metric(data - self._problem.predict(points))
            chi2 = np.fmin(np.einsum("ij,ij->i", white, white), 1e300)  # NaN gets no weight
            log_weights = np.array([form.log_like(chi2) for form in forms])
            log_weights += priors.log_density(points) - proposal.log_density(points)
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            effective = 1 / np.einsum("ij,ij->i", weights, weights)
            if effective.min() >= wanted:
                return self._summarised(points, weights, "sampled")
            moments = _adapted(moments[component_of], points, weights, effective)
            component_of = np.arange(len(forms))
        return self._summarised(points, weights, "poorly sampled")

    def _laplace(self, data: Array, metric: Metric, forms: Sequence[Form]) -> tuple[Array, Indices]:
        """The posteriors of the model linearised about the truth, as components of a mixture.

        Priors count as Gaussians. Corrections of like width share a component, whose index is
        returned for each.
        """
        truth, priors, k = self._truth, self._problem.priors, len(self._truth.point)
        white = metric(np.vstack([data - truth.prediction, truth.derivatives]))
        products = white @ white.T
        variances = np.array([form.linear_posterior(products[0, 0], k)[0] for form in forms])
        spacing = 1.5 / np.sqrt(k)  # in ln variance; widths must agree better in more dimensions
        levels = np.floor(np.log(variances.max() / variances) / spacing)
        _, first, component_of = np.unique(levels, return_index=True, return_inverse=True)

        centres, prior_precision = priors.as_gaussians
        scaled = products[1:] / variances[first, None, None]
        covariances = np.linalg.inv(scaled[..., 1:] + np.diag(prior_precision))
        force = scaled[..., :1] + (prior_precision * (centres - truth.point))[:, None]
        moments = np.empty((len(first), k + 2, k))
        moments[:, 0], moments[:, 2:] = 1 / len(first), covariances
        moments[:, 1] = (truth.point + (covariances @ force)[..., 0]).clip(priors.low, priors.high)
        return moments, component_of

    def _summarised(self, points: Array, weights: Array, method: str) -> Intervals:
        width = np.empty((len(weights), points.shape[1]))
        for index, values in enumerate(points.T):
            order = values.argsort()
            cumulative = weights.take(order, axis=1).cumsum(axis=1)
            low, high = values[order[(cumulative >= _TAILS[:, None, None]).argmax(axis=2)]]
            width[:, index] = high - low
        return Intervals(weights @ (points < self._truth.point), width, method)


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
