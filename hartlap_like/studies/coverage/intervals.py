"""Each parameter's equal-tailed credible interval, under several corrections at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array, Indices
from ...mcmc.mixtures import TMixture, moments_of
from ...model.forward import ForwardModel, Tangent
from ...optimize.objective import Objective
from ...stats.expectations import ONE_SIGMA
from ...stats.forms import Gaussian
from ...stats.gaussian import GaussianApproximation
from ...stats.noise import Metric
from ...stats.weights import effective_sample_size
from ..trials.term import Term
from .warping import Gaussianisation

POOR = "poorly sampled"

_TAILS = np.array([1 - ONE_SIGMA, 1 + ONE_SIGMA]) / 2
_NEGLIGIBLE = 1e-3  # posterior mass beyond the prior's bounds


@dataclass(frozen=True, eq=False)
class Intervals:
    """Arrays with one row per correction and one column per parameter.

    Attributes:
        below: the posterior probability below the truth.
        width: the width of the 68% interval.
        method: "exact", "sampled", or "poorly sampled".
        estimates: of a sampled one, the interval's start, the mean and its end, in a last axis.
    """

    below: Array
    width: Array
    method: str
    estimates: Array | None = None


class IntervalFinder:
    """Finds posteriors near a known truth, for any data and covariances.

    A linear model has a Gaussian posterior under Gaussian terms, and a Student-t one under a single
    Student-t. Any other is integrated by importance sampling, from the posteriors of the linearised
    model. Gaussian priors and external terms come with each trial, and the other priors
    from the model.
    """

    def __init__(self, model: ForwardModel, truth: Tangent, objective: Objective) -> None:
        self._model, self._prior = model, model.prior.without(model.prior.is_gaussian)
        expected = objective.fit_at(model.names, truth)
        self._proper = bool(np.isfinite(expected.errors).all())
        self.errors = expected.given(self._prior.information()).errors
        self._as_gaussian = self._prior.as_gaussian()
        self._warp = Gaussianisation(model.prior, self.errors)
        self.linear = bool(
            np.isfinite(self.errors).all() and self._is_linear(truth, objective.metric)
        )

    def __call__(
        self,
        truth: Tangent,
        data: Array,
        terms: Sequence[Term],
        gaussians: Sequence[GaussianApproximation],
        rng: np.random.Generator,
        draws: int = 400,
    ) -> Intervals:
        exact = None
        if self.linear and self._proper and not self._prior.shaped.any():
            if len(terms) == 1 and terms[0].noise.variances is None and not gaussians:
                exact = self._exact(truth, *_alone(truth, data, terms[0]))
            elif all(isinstance(form, Gaussian) for term in terms for form in term.forms):
                shifts, covariances = _linearised(truth, data, terms, gaussians)
                exact = self._exact(truth, shifts, np.sqrt(covariances.diagonal(0, 1, 2)), np.inf)
        return exact or self.sampled(truth, data, terms, gaussians, rng, draws)

    def _is_linear(self, truth: Tangent, metric: Metric) -> bool:
        """Whether the model is linear to a thousandth of the noise, out to some ten errors."""
        offsets = (
            10 * self.errors * np.random.default_rng(0).standard_normal((12, len(self.errors)))
        )
        points = np.clip(truth.point + offsets, self._prior.low, self._prior.high)
        return truth.holds(points, self._model.predict(points), metric, absolute=1e-3)

    def _exact(
        self, truth: Tangent, shift: Array, scale: Array, dof: Array | float
    ) -> Intervals | None:
        """Those of a Student-t. None if the prior's bounds cut into a posterior."""
        best = truth.point + shift
        margin = np.minimum(best - self._prior.low, self._prior.high - best)
        if not special.stdtr(dof, -margin / scale).max() < _NEGLIGIBLE:
            return None
        width = 2 * scale * special.stdtrit(dof, _TAILS[1])
        return Intervals(special.stdtr(dof, -shift / scale), width, "exact")

    def sampled(
        self,
        truth: Tangent,
        data: Array,
        terms: Sequence[Term],
        gaussians: Sequence[GaussianApproximation],
        rng: np.random.Generator,
        n: int,
        log_likes: Callable[[Array], Array] | None = None,
    ) -> Intervals:
        """From n draws or more. With `log_likes` at rows of points, the terms only place those."""
        rest, wanted = self._warp.rest, n / 4
        moments, component_of = self._laplace(truth, data, terms, gaussians)
        for attempt in range(6):
            proposal = TMixture(moments)
            drawn = proposal.draw(n * 2**attempt, rng)
            inside = rest.contains(drawn)
            drawn = drawn[inside] if inside.any() else moments[:, 1]
            points = self._warp.parameters(drawn)
            if log_likes:
                log_weights = log_likes(points)
            else:
                residuals = data - self._model.predict(points)
                log_weights = np.sum([term.log_likes(residuals) for term in terms], axis=0)
            log_weights += rest.log_density(drawn) - proposal.log_density(drawn)
            log_weights -= (
                sum((g.chi2(points) for g in gaussians), self._warp.gaussian.chi2(drawn)) / 2
            )
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            effective = effective_sample_size(weights)
            if effective.min() >= wanted:
                return summarised(truth.point, points, weights, "sampled")
            moments = _adapted(moments[component_of], drawn, weights, effective)
            component_of = np.arange(len(weights))
        return summarised(truth.point, points, weights, POOR)

    def _laplace(
        self,
        truth: Tangent,
        data: Array,
        terms: Sequence[Term],
        gaussians: Sequence[GaussianApproximation],
    ) -> tuple[Array, Indices]:
        """The posteriors of the model linearised about the truth, as components of a mixture.

        All priors count as Gaussians. Corrections of like volume share a component, whose index is
        returned for each.
        """
        prior, k = self._prior, len(truth.point)
        shifts, covariances = _linearised(truth, data, terms, [*gaussians, self._as_gaussian])
        volumes = np.linalg.slogdet(covariances)[1]
        # Widths must agree better in more dimensions.
        levels = np.floor((volumes.max() - volumes) / (1.5 * np.sqrt(k)))
        _, first, component_of = np.unique(levels, return_index=True, return_inverse=True)
        means = self._warp.coordinates((truth.point + shifts[first]).clip(prior.low, prior.high))
        return moments_of(
            np.full(len(first), 1 / len(first)), means, covariances[first]
        ), component_of


def _alone(truth: Tangent, data: Array, term: Term) -> tuple[Array, Array, Array]:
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


def _linearised(
    truth: Tangent, data: Array, terms: Sequence[Term], gaussians: Sequence[GaussianApproximation]
) -> tuple[Array, Array]:
    """For each correction: the Gaussian posterior's distance from the truth, and its covariance."""
    stacked = np.vstack([data - truth.prediction, truth.derivatives])
    known = [np.column_stack([-each.residuals(truth.point), each.root]) for each in gaussians]
    products = sum((rows.T @ rows for rows in known), np.zeros(()))
    for term in terms:
        white = term.noise.rotate(stacked[:, term.bins])
        products = products + (white * term.precisions(white[0] ** 2)[:, None]) @ white.T
    scale = 1 / np.sqrt(products.diagonal(0, 1, 2)[:, 1:, None])
    covariances = np.linalg.inv(products[:, 1:, 1:] * scale * scale.mT) * scale * scale.mT
    return (covariances @ products[:, 1:, :1])[..., 0], covariances


def summarised(truth: Array, points: Array, weights: Array, method: str) -> Intervals:
    """From one row of normalised weights for each correction."""
    low, high = np.empty((2, len(weights), points.shape[1]))
    for index, values in enumerate(points.T):
        order = values.argsort()
        cumulative = weights.take(order, axis=1).cumsum(axis=1)
        ends = (cumulative >= _TAILS[:, None, None]).argmax(axis=2)
        low[:, index], high[:, index] = values[order[ends]]
    estimates = np.stack([low, weights @ points, high], axis=-1)
    return Intervals(weights @ (points < truth), high - low, method, estimates)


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
