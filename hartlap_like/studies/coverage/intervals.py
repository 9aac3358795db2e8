"""Each parameter's equal-tailed credible interval, under several corrections at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ...arrays import Array, Indices
from ...mcmc.mixtures import TMixture, moments_of
from ...model.cost import Cost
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


_DRAWS = 400  # of each posterior, at first
# From the prior: at first, and at most; and the effective samples that they must give.
_PRIOR_DRAWS, _MOST_PRIOR_DRAWS, _ENOUGH = 1000, 30_000, 100


@dataclass(frozen=True, eq=False)
class Intervals:
    """Arrays with one row per correction, and one column per fitted and then derived parameter.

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


@dataclass(frozen=True, eq=False)
class TrialPosterior:
    """The posteriors of one trial, one for each correction, apart from the priors of other shapes.

    Attributes:
        truth: the tangent of the `model` at the true point.
        gaussians: any Gaussian priors first, and then the terms that show no data.
    """

    model: ForwardModel
    truth: Tangent
    data: Array
    terms: Sequence[Term]
    gaussians: Sequence[GaussianApproximation]

    def log_likes(self, points: Array) -> Array:
        """Return ln L of all the terms, of shape (n_corrections, n_points)."""
        needs_residuals = not all(term.own_log_like for term in self.terms)
        residuals = self.data - self.model.predict(points) if needs_residuals else points[:, :0]
        return np.sum([term.log_likes(points, residuals) for term in self.terms], axis=0)


class IntervalFinder:
    """Finds posteriors near a known truth, for any data and covariances.

    A linear model has a Gaussian posterior under Gaussian terms, and a Student-t one under a single
    Student-t. Any other is integrated by importance sampling, from the posteriors of the linearised
    model.

    Args:
        model: the true one, with the priors as they look from the truth.
        prior_first: try weighted draws from the prior, which find every mode of a wide posterior.

    Attributes:
        derive: may be set to what gives the derived parameters at rows of points.
    """

    def __init__(
        self,
        model: ForwardModel,
        truth: Tangent,
        objective: Objective,
        *,
        prior_first: bool = False,
    ) -> None:
        self._model, self._prior = model, model.prior.without(model.prior.is_gaussian)
        expected = objective.fit_at(model.names, truth)
        self._proper = bool(np.isfinite(expected.errors).all())
        self.errors = expected.given(self._prior.information()).errors
        self._as_gaussian = self._prior.as_gaussian()
        self._warp = Gaussianisation(model.prior, self.errors)
        self._prior_first = prior_first
        self.derive: Callable[[Array], Array] | None = None
        self.linear = bool(
            np.isfinite(self.errors).all() and self._is_linear(truth, objective.metric)
        )

    def __call__(self, posterior: TrialPosterior, rng: np.random.Generator) -> Intervals:
        if self._prior_first:
            wide = self._from_the_prior(posterior, rng)
            return wide or self.sampled(posterior, rng, _PRIOR_DRAWS)
        exact = self._closed_form(posterior)
        if exact is None:
            return self.sampled(posterior, rng, _DRAWS)
        if self.derive is None:
            return exact
        sampled = self.sampled(posterior, rng, _DRAWS)
        n_fitted = len(self.errors)
        sampled.below[:, :n_fitted] = exact.below
        sampled.width[:, :n_fitted] = exact.width
        return Intervals(sampled.below, sampled.width, POOR if sampled.method == POOR else "exact")

    def _closed_form(self, posterior: TrialPosterior) -> Intervals | None:
        if not (self.linear and self._proper) or self._prior.shaped.any():
            return None
        truth = posterior.truth
        terms = posterior.terms
        if len(terms) == 1 and terms[0].noise.variances is None and not posterior.gaussians:
            return self._exact(truth, *_alone(truth, posterior.data, terms[0]))
        if not all(isinstance(form, Gaussian) for term in terms for form in term.forms):
            return None
        shifts, covariances = _linearised(truth, posterior.data, terms, posterior.gaussians)
        return self._exact(truth, shifts, np.sqrt(covariances.diagonal(0, 1, 2)), np.inf)

    def _from_the_prior(
        self, posterior: TrialPosterior, rng: np.random.Generator
    ) -> Intervals | None:
        """Return None if the posterior is too narrow for such draws, or they are too dear."""
        prior = self._model.prior
        if not all(prior.distributions) or posterior.model.cost > Cost.FUNCTION:
            return None
        gaussians = posterior.gaussians
        shift = np.zeros(len(prior.names))
        if prior.is_gaussian.any():
            shift = np.where(prior.is_gaussian, gaussians[0].mean - prior.centres, 0)
            gaussians = gaussians[1:]
        count = _PRIOR_DRAWS
        while count <= _MOST_PRIOR_DRAWS:
            points = np.column_stack([each.ppf(rng.random(count)) for each in prior.distributions])
            points += shift
            log_weights = posterior.log_likes(points) - sum(g.chi2(points) for g in gaussians) / 2
            weights = special.softmax(log_weights, axis=1)
            effective = effective_sample_size(weights).min()
            if effective >= _ENOUGH:
                kept = weights.max(axis=0) > 1e-3 / count
                return self._summarised(posterior, points[kept], weights[:, kept], "sampled")
            count = int(2 * count * _ENOUGH / effective)
        return None

    def _summarised(
        self, posterior: TrialPosterior, points: Array, weights: Array, method: str
    ) -> Intervals:
        """Return the intervals, from one row of normalised weights for each correction."""
        points = np.vstack([posterior.truth.point, points])
        if self.derive:
            points = np.hstack([points, self.derive(points)])
        truth, points = points[0], points[1:]
        low, mean, high, below = np.empty((4, len(weights), len(truth)))
        for index, values in enumerate(points.T):
            own_weights = weights
            if not (defined := np.isfinite(values)).all():  # a derived one may not be, in a tail
                own_weights = weights * defined / (weights @ defined)[:, None].clip(min=1e-300)
                values = np.where(defined, values, 0)
            order = values.argsort()
            cumulative = own_weights.take(order, axis=1).cumsum(axis=1)
            ends = (cumulative >= _TAILS[:, None, None]).argmax(axis=2)
            low[:, index], high[:, index] = values[order[ends]]
            mean[:, index] = own_weights @ values
            # An interval that ends on an atom at the truth, as of a clipped parameter, holds it.
            least = own_weights @ (values < truth[index])
            below[:, index] = np.clip(0.5, least, own_weights @ (values <= truth[index]))
        return Intervals(below, high - low, method, np.stack([low, mean, high], axis=-1))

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

    def sampled(self, posterior: TrialPosterior, rng: np.random.Generator, n: int) -> Intervals:
        """Return the intervals by importance sampling, from n draws or more."""
        gaussians = posterior.gaussians
        rest, wanted = self._warp.rest, n / 4
        moments, component_of = self._laplace(posterior)
        for attempt in range(6):
            proposal = TMixture(moments)
            drawn = proposal.draw(n * 2**attempt, rng)
            inside = rest.contains(drawn)
            drawn = drawn[inside] if inside.any() else moments[:, 1]
            points = self._warp.parameters(drawn)
            log_weights = posterior.log_likes(points)
            log_weights += rest.log_density(drawn) - proposal.log_density(drawn)
            log_weights -= (
                sum((g.chi2(points) for g in gaussians), self._warp.gaussian.chi2(drawn)) / 2
            )
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            effective = effective_sample_size(weights)
            if effective.min() >= wanted:
                return self._summarised(posterior, points, weights, "sampled")
            moments = _adapted(moments[component_of], drawn, weights, effective)
            component_of = np.arange(len(weights))
        return self._summarised(posterior, points, weights, POOR)

    def _laplace(self, posterior: TrialPosterior) -> tuple[Array, Indices]:
        """The posteriors of the model linearised about the truth, as components of a mixture.

        All priors count as Gaussians. Corrections of like volume share a component, whose index is
        returned for each.
        """
        truth = posterior.truth
        prior, k = self._prior, len(truth.point)
        gaussians = [*posterior.gaussians, self._as_gaussian]
        shifts, covariances = _linearised(truth, posterior.data, posterior.terms, gaussians)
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
    k = len(truth.point)
    white = term.noise.rotate(np.vstack([truth.derivatives, data - truth.prediction]))
    triangle = lapack.dgeqrf(white.T)[0]  # R of the QR, with other numbers below its diagonal
    root = np.triu(lapack.dtrtri(triangle[:k, :k])[0])
    shift = root @ triangle[:k, k]
    chi2 = triangle[k, k] ** 2 if len(triangle) > k else 0.0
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
