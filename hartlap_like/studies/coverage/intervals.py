"""Each parameter's equal-tailed credible interval in one trial, under several corrections at once.

A trial has new data about a known truth, which is given as a tangent: the true point, with the
model's prediction and derivatives there. Each correction of the likelihood gives another posterior.
The interval of level L holds the truth if the posterior probability P below the truth has
|2P − 1| < L, so that one probability serves for all levels.

A mixture's `moments` have shape (n_components, k + 2, k) for k parameters. For each component they
hold a row that repeats its weight, a row with its mean, and then its covariance. `ess` is the
effective sample size of weighted points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Array, Indices
from ...mcmc.mixtures import TMixture, pack_moments
from ...model.cost import Cost
from ...model.forward import ForwardModel, Tangent
from ...optimize.objective import Objective
from ...stats.expectations import ONE_SIGMA
from ...stats.forms import Gaussian
from ...stats.gaussian import GaussianApproximation
from ...stats.noise import Metric
from ...stats.weights import effective_sample_size
from ..trials.term import Term
from .amplitudes import AmplitudeDrawer, find_amplitudes
from .linear import StudentTMarginals, gaussian_posteriors, single_term_marginals
from .warping import Gaussianisation

# These are the methods by which intervals are found, as the JSON names them.
EXACT = "exact"
SAMPLED = "sampled"
POORLY_SAMPLED = "poorly sampled"

# The 68.3% interval ends at these cumulative probabilities.
_END_PROBABILITIES = np.array([1 - ONE_SIGMA, 1 + ONE_SIGMA]) / 2
# A closed form ignores the prior's bounds, so less than this probability may lie beyond one.
_MAX_PROBABILITY_BEYOND_BOUND = 1e-3

# A model counts as linear if its tangent holds, to this fraction of the noise, at some random
# points. They scatter by many errors, so that they reach beyond the posterior of any trial.
_LINEARITY_TOLERANCE = 1e-3
_N_LINEARITY_POINTS = 12
_LINEARITY_REACH_IN_ERRORS = 10

# Importance sampling starts with few draws, since it runs in every trial.
_N_DRAWS = 400
# It succeeds if the ess is at least this fraction of the first number of draws.
_MIN_ESS_FRACTION = 0.25
# Each attempt doubles the draws, so the attempts are limited to bound the cost of a trial.
_MAX_ATTEMPTS = 6
# An adapted proposal counts its previous covariance as this many points, so that a few heavy
# weights cannot collapse it.
_ESS_OF_PREVIOUS_COVARIANCE = 5
# Corrections whose posteriors are alike share a component of the proposal. They are grouped by
# ln det of their covariance, in steps of this times √k, so that each width must agree better in
# more dimensions.
_LOG_DET_STEP = 1.5

# Most draws from the prior miss the posterior, so that method starts with more.
_N_PRIOR_DRAWS = 1000
# A posterior that needs more draws from the prior is narrow enough for importance sampling.
_MAX_PRIOR_DRAWS = 30_000
# The draws from the prior must give the same ess as importance sampling does.
_MIN_PRIOR_ESS = 100
# Draws below this fraction of the mean weight cannot move an interval, and are dropped.
_NEGLIGIBLE_RELATIVE_WEIGHT = 1e-3

# This keeps a sum of weights that is zero from being a divisor.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Intervals:
    """The intervals of one trial. The parameters are the fitted ones, and then the derived ones.

    Attributes
    ----------
    probability_below
        The posterior probability below the truth, of shape (n_corrections, n_params).
    width
        The width of the 68.3% interval, of the same shape.
    method
        "exact", "sampled", or "poorly sampled".
    estimates
        The lower end of that interval, the posterior mean and the upper end, of shape
        (n_corrections, n_params, 3). It is None if a closed form was used.
    """

    probability_below: Array
    width: Array
    method: str
    estimates: Array | None = None


class TrialPosterior(NamedTuple):
    """The posteriors of one trial, one for each correction, without any non-Gaussian priors.

    Attributes
    ----------
    truth
        The tangent of the `model` at the true point.
    data
        The data of all experiments, in one vector.
    terms
        The ln L of each experiment, with its form under each correction.
    gaussians
        The Gaussian priors as one entry, if there are any, and then the likelihoods that show no
        data.
    """

    model: ForwardModel
    truth: Tangent
    data: Array
    terms: Sequence[Term]
    gaussians: Sequence[GaussianApproximation]

    def log_likes(self, points: Array, residuals: Array | None = None) -> Array:
        """Return the summed ln L of the `terms`, of shape (n_corrections, n_points).

        The `residuals`, which are the data less the prediction, are worked out unless given.
        """
        if all(term.non_gaussian_log_like for term in self.terms):
            residuals = points[:, :0]  # No term reads the residuals, so the model is not called.
        elif residuals is None:
            residuals = self.data - self.model.predict(points)
        return np.sum([term.log_likes(points, residuals) for term in self.terms], axis=0)


class IntervalFinder:
    """A function that finds the intervals of trials near one truth, for any data and covariances.

    A linear model has a Gaussian posterior under Gaussian terms, and a Student-t one under a single
    Student-t. Any other posterior is integrated by importance sampling, with a proposal that starts
    from the posteriors of the linearised model.

    Parameters
    ----------
    model
        The true model, with the priors as they look from the truth.
    objective
        The χ² of the real analysis, from whose curvature the expected errors come.
    try_prior_draws
        Try weighted draws from the prior first, which find every mode of a wide posterior. No
        closed form is then used.

    Attributes
    ----------
    errors
        The expected posterior standard deviation of each fitted parameter.
    is_linear
        Whether the model is linear wherever the posteriors of the trials may lie.
    compute_derived
        None, or a function that the caller sets, from rows of points to rows of derived parameters.
    """

    def __init__(
        self,
        model: ForwardModel,
        truth: Tangent,
        objective: Objective,
        *,
        try_prior_draws: bool = False,
    ) -> None:
        self._model = model
        # The Gaussian priors move from trial to trial, so each `TrialPosterior` brings its own.
        self._fixed_prior = model.prior.unbounded_flat(model.prior.is_gaussian)
        expected_fit = objective.fit_at(model.names, truth)
        self._is_proper_without_bounds = bool(np.isfinite(expected_fit.errors).all())
        self.errors = expected_fit.with_added_precision(self._fixed_prior.information()).errors
        self._fixed_prior_as_gaussian = self._fixed_prior.as_gaussian()
        self._warp = Gaussianisation(model.prior, self.errors)
        self._try_prior_draws = try_prior_draws
        self.compute_derived: Callable[[Array], Array] | None = None
        has_finite_errors = bool(np.isfinite(self.errors).all())
        self.is_linear = has_finite_errors and self._tangent_holds(truth, objective.metric)
        self._is_amplitude = np.zeros(len(truth.point), dtype=bool)
        if not self.is_linear:
            self._is_amplitude = find_amplitudes(model, truth.point)

    def __call__(self, posterior: TrialPosterior, rng: np.random.Generator) -> Intervals:
        """Return the intervals of one trial, by the first method that applies."""
        if self._try_prior_draws:
            intervals = self._sample_from_prior(posterior, rng)
            if intervals is None:
                return self.importance_sample(posterior, rng, _N_PRIOR_DRAWS)
            return intervals
        exact = self._closed_form_intervals(posterior)
        if exact is None:
            return self.importance_sample(posterior, rng, _N_DRAWS)
        if self.compute_derived is None:
            return exact

        # The derived parameters need samples, but the fitted ones keep their closed forms.
        intervals = self.importance_sample(posterior, rng, _N_DRAWS)
        n_fitted = len(self.errors)
        intervals.probability_below[:, :n_fitted] = exact.probability_below
        intervals.width[:, :n_fitted] = exact.width
        method = POORLY_SAMPLED if intervals.method == POORLY_SAMPLED else EXACT
        return Intervals(intervals.probability_below, intervals.width, method)

    def importance_sample(
        self, posterior: TrialPosterior, rng: np.random.Generator, n_draws: int
    ) -> Intervals:
        """Return the intervals by importance sampling, from `n_draws` points or more.

        All corrections weight the same points. Those are drawn from a mixture of Student-t
        densities, in coordinates in which the informative priors are Gaussian. While some
        correction has too small an ess, the mixture is adapted and the draws are doubled. The
        amplitudes of templates that vary are no part of the mixture, and are drawn after the rest.
        """
        min_ess = n_draws * _MIN_ESS_FRACTION
        moments, component_of_correction = self._first_proposal(posterior)
        _, corrections = np.unique(component_of_correction, return_index=True)
        for attempt in range(_MAX_ATTEMPTS):
            coordinates, log_proposal = self._draw(moments, n_draws * 2**attempt, rng)
            points = self._warp.to_parameters(coordinates)
            residuals = None
            if self._is_amplitude.any():
                drawer = AmplitudeDrawer(*posterior, self._is_amplitude, corrections)
                points, residuals, log_conditional = drawer(points, rng)
                coordinates = np.where(self._is_amplitude, points, coordinates)
                log_proposal += log_conditional
            log_likes = posterior.log_likes(points, residuals)
            weights = self._importance_weights(
                posterior, log_likes, log_proposal, coordinates, points
            )
            ess = effective_sample_size(weights)
            if ess.min() >= min_ess:
                return self._weighted_intervals(posterior, points, weights, SAMPLED)
            # From here on, each correction has a component of its own.
            moments = _adapt_moments(moments[component_of_correction], coordinates, weights, ess)
            component_of_correction = np.arange(len(weights))
        return self._weighted_intervals(posterior, points, weights, POORLY_SAMPLED)

    def _tangent_holds(self, truth: Tangent, metric: Metric) -> bool:
        """Return whether the model is linear to a thousandth of the noise, out to ten errors."""
        rng = np.random.default_rng(0)
        unit_offsets = rng.standard_normal((_N_LINEARITY_POINTS, len(self.errors)))
        offsets = _LINEARITY_REACH_IN_ERRORS * self.errors * unit_offsets
        points = np.clip(truth.point + offsets, self._fixed_prior.low, self._fixed_prior.high)
        predictions = self._model.predict(points)
        return truth.reproduces(points, predictions, metric, absolute=_LINEARITY_TOLERANCE)

    def _closed_form_intervals(self, posterior: TrialPosterior) -> Intervals | None:
        """Return the fitted parameters' intervals in closed form, or None if they have none."""
        if not (self.is_linear and self._is_proper_without_bounds):
            return None
        if self._fixed_prior.is_shaped.any():  # Some prior is neither flat nor Gaussian.
            return None
        truth = posterior.truth
        terms = posterior.terms
        if len(terms) == 1 and terms[0].noise.variances is None and not posterior.gaussians:
            marginals = single_term_marginals(truth, posterior.data, terms[0])
        elif all(isinstance(form, Gaussian) for term in terms for form in term.forms):
            posteriors = gaussian_posteriors(truth, posterior.data, terms, posterior.gaussians)
            marginals = posteriors.marginals()
        else:
            return None
        return self._student_t_intervals(truth, marginals)

    def _student_t_intervals(
        self, truth: Tangent, marginals: StudentTMarginals
    ) -> Intervals | None:
        """Return the intervals of these marginals, or None if the prior's bounds cut into one."""
        shifts, scales, dofs = marginals
        centres = truth.point + shifts
        prior = self._fixed_prior
        distances_to_bound = np.minimum(centres - prior.low, prior.high - centres)
        probabilities_beyond = special.stdtr(dofs, -distances_to_bound / scales)
        if not probabilities_beyond.max() < _MAX_PROBABILITY_BEYOND_BOUND:  # NaN fails too.
            return None
        width = 2 * scales * special.stdtrit(dofs, _END_PROBABILITIES[1])
        below = special.stdtr(dofs, -shifts / scales)
        return Intervals(below, width, EXACT)

    def _sample_from_prior(
        self, posterior: TrialPosterior, rng: np.random.Generator
    ) -> Intervals | None:
        """Return the intervals from draws of the prior, weighted by the likelihood.

        The result is None if some prior is improper, if the model is too slow for many draws, or if
        the posterior is too narrow for them.
        """
        prior = self._model.prior
        if not all(prior.distributions) or posterior.model.cost > Cost.FUNCTION:
            return None
        other_gaussians = posterior.gaussians
        prior_shift = np.zeros(len(prior.names))
        if prior.is_gaussian.any():
            # The draws follow the Gaussian priors to this trial's centres, so those give no weight.
            gaussian_priors, *other_gaussians = posterior.gaussians
            prior_shift = np.where(prior.is_gaussian, gaussian_priors.mean - prior.centres, 0)

        n_draws = _N_PRIOR_DRAWS
        while n_draws <= _MAX_PRIOR_DRAWS:
            points = np.column_stack(
                [distribution.ppf(rng.random(n_draws)) for distribution in prior.distributions]
            )
            points += prior_shift
            log_likes = posterior.log_likes(points)
            other_chi2 = sum(gaussian.chi2(points) for gaussian in other_gaussians)
            weights = special.softmax(log_likes - other_chi2 / 2, axis=1)
            ess = effective_sample_size(weights).min()
            if ess >= _MIN_PRIOR_ESS:
                keep = weights.max(axis=0) > _NEGLIGIBLE_RELATIVE_WEIGHT / n_draws
                return self._weighted_intervals(posterior, points[keep], weights[:, keep], SAMPLED)
            n_draws = int(2 * n_draws * _MIN_PRIOR_ESS / ess)  # This aims at twice the least ess.
        return None

    def _first_proposal(self, posterior: TrialPosterior) -> tuple[Array, Indices]:
        """Return a mixture's `moments`, and the index of the component of each correction.

        The components are the posteriors of the model linearised about the truth, with all priors
        taken as Gaussians. Corrections whose posteriors have a like volume share a component.
        """
        truth = posterior.truth
        prior = self._fixed_prior
        k = len(truth.point)
        gaussians = [*posterior.gaussians, self._fixed_prior_as_gaussian]
        shifts, covariances = gaussian_posteriors(truth, posterior.data, posterior.terms, gaussians)
        log_dets = np.linalg.slogdet(covariances).logabsdet
        groups = np.floor((log_dets.max() - log_dets) / (_LOG_DET_STEP * np.sqrt(k)))
        _, first_of_group, component_of_correction = np.unique(
            groups, return_index=True, return_inverse=True
        )
        centres = (truth.point + shifts[first_of_group]).clip(prior.low, prior.high)
        means = self._warp.to_coordinates(centres)
        n_components = len(first_of_group)
        equal_weights = np.full(n_components, 1 / n_components)
        moments = pack_moments(equal_weights, means, covariances[first_of_group])
        return moments, component_of_correction

    def _draw(self, moments: Array, n_draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the draws of a mixture that lie within the bounds, and ln of its density there.

        The amplitudes that are drawn later are left at zero.
        """
        is_drawn = ~self._is_amplitude
        proposal = TMixture(moments[:, np.r_[True, True, is_drawn]][:, :, is_drawn])
        coordinates = np.zeros((n_draws, len(is_drawn)))
        coordinates[:, is_drawn] = proposal.draw(n_draws, rng)
        is_inside = self._warp.remaining_prior.contains(coordinates)
        # If no draw lies inside the bounds, the components' means stand in.
        coordinates = coordinates[is_inside] if is_inside.any() else moments[:, 1]
        return coordinates, proposal.log_density(coordinates[:, is_drawn])

    def _importance_weights(
        self,
        posterior: TrialPosterior,
        log_likes: Array,
        log_proposal: Array,
        coordinates: Array,
        points: Array,
    ) -> Array:
        """Return posterior over proposal, of shape (n_corrections, n_points). Each row sums to 1.

        The `points` are the parameters at the `coordinates` that the proposal has drawn.
        """
        log_prior = self._warp.remaining_prior.log_density(coordinates)
        log_weights = log_likes + (log_prior - log_proposal)
        gaussian_chi2 = self._warp.warped_prior.chi2(coordinates)
        for gaussian in posterior.gaussians:
            gaussian_chi2 = gaussian_chi2 + gaussian.chi2(points)
        log_weights -= gaussian_chi2 / 2
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights

    def _weighted_intervals(
        self, posterior: TrialPosterior, points: Array, weights: Array, method: str
    ) -> Intervals:
        """Return the intervals of the fitted and the derived parameters, from weighted points.

        `weights` has shape (n_corrections, n_points), and each of its rows sums to 1.
        """
        # The truth goes in front, so that one call gives its derived parameters too.
        rows = np.vstack([posterior.truth.point, points])
        if self.compute_derived:
            rows = np.hstack([rows, self.compute_derived(rows)])
        true_values = rows[0]
        samples = rows[1:]

        low, mean, high, below = np.empty((4, len(weights), len(true_values)))
        for index, column in enumerate(samples.T):
            values, value_weights = _drop_undefined(column, weights)
            low[:, index], high[:, index] = _interval_ends(values, value_weights)
            mean[:, index] = value_weights @ values
            below[:, index] = _probability_below(true_values[index], values, value_weights)
        return Intervals(below, high - low, method, np.stack([low, mean, high], axis=-1))


def _drop_undefined(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return one parameter's samples and their weights, with no weight on any that is not finite.

    A derived parameter may have no value in a tail of the posterior.
    """
    is_defined = np.isfinite(values)
    if is_defined.all():
        return values, weights
    totals = (weights @ is_defined)[:, None].clip(min=_TINY)
    return np.where(is_defined, values, 0), weights * is_defined / totals


def _interval_ends(values: Array, weights: Array) -> Array:
    """Return the lower and the upper end of the 68.3% interval, of shape (2, n_corrections).

    These are the weighted quantiles of `np.quantile(method="inverted_cdf")`. That function would
    sort the values again for each row of weights, which is five to ten times slower for five
    corrections, in the innermost loop of the trials. It also fails where a derived parameter
    leaves all weights zero.
    """
    order = values.argsort()
    cumulative = weights.take(order, axis=1).cumsum(axis=1)
    first_to_reach = (cumulative >= _END_PROBABILITIES[:, None, None]).argmax(axis=2)
    return values[order[first_to_reach]]


def _probability_below(true_value: float, values: Array, weights: Array) -> Array:
    """Return the posterior probability below the true value, for each row of weights.

    Samples may equal the true value, as those of a clipped parameter do. An interval that ends on
    them holds the truth, so their weight is split to bring the result as near to 1/2 as it can be.
    """
    strictly_below = weights @ (values < true_value)
    below_or_equal = weights @ (values <= true_value)
    return np.clip(0.5, strictly_below, below_or_equal)


def _adapt_moments(moments: Array, points: Array, weights: Array, ess: Array) -> Array:
    """Return `moments` in which each component has moved to its row of weighted points.

    A component takes the points' mean, and their covariance as far as their ess can be trusted.
    """
    means = weights @ points
    deviations = points - means[:, None]
    covariances = (deviations * weights[..., None]).mT @ deviations
    trust = (ess / (ess + _ESS_OF_PREVIOUS_COVARIANCE))[:, None, None]
    adapted = moments.copy()
    adapted[:, 0] = 1 / len(means)
    adapted[:, 1] = means
    adapted[:, 2:] = trust * covariances + (1 - trust) * moments[:, 2:]
    return adapted
