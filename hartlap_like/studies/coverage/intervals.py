"""Each parameter's equal-tailed credible interval in one trial, under several corrections at once.

A trial has new data about a known truth, which is given as a tangent: the true point, with the
model's prediction and derivatives there. Each correction of the likelihood gives another posterior.
The interval of level L holds the truth if the posterior probability P below the truth has
|2P − 1| < L, so that one probability serves for all levels. `ess` is the effective sample size
of weighted points.

A trial's `posterior` is the ln L of its experiments, `log_likes`, times its `gaussians`. Those are
the Gaussian priors as one entry, if there are any, and then the likelihoods that show no data. Each
trial draws their centres anew.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array, Mask
from ...model.cost import Cost
from ...model.forward import ForwardModel, Tangent
from ...optimize.objective import Objective
from ...stats.expectations import ONE_SIGMA
from ...stats.weights import effective_sample_size
from ..trials.importance import TrialIntegrator, drop_undefined, probability_below
from ..trials.posterior import TrialPosterior

# These are the methods by which intervals are found, as the JSON names them.
EXACT = "exact"
SAMPLED = "sampled"
POORLY_SAMPLED = "poorly sampled"

# The 68.3% interval ends at these cumulative probabilities.
_END_PROBABILITIES = np.array([1 - ONE_SIGMA, 1 + ONE_SIGMA]) / 2

# Importance sampling starts with few draws, since it runs in every trial.
_N_DRAWS = 400
# Most draws from the prior miss the posterior, so that method starts with more.
_N_PRIOR_DRAWS = 1000
# A posterior that needs more draws from the prior is narrow enough for importance sampling.
_MAX_PRIOR_DRAWS = 30_000
# The draws from the prior must give the same ess as importance sampling does.
_MIN_PRIOR_ESS = 100
# Draws below this fraction of the mean weight cannot move an interval, and are dropped.
_NEGLIGIBLE_RELATIVE_WEIGHT = 1e-3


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


class IntervalFinder:
    """A function that finds the intervals of trials near one truth, for any data and covariances.

    Parameters
    ----------
    model
        The true model. Its prior has one period of each angle, and any Gaussian approximation of
        that prior is taken near the truth.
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
        self._integrator = TrialIntegrator(model, truth, objective)
        self._try_prior_draws = try_prior_draws
        self.errors = self._integrator.errors
        self.is_linear = self._integrator.is_linear
        self.compute_derived: Callable[[Array], Array] | None = None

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
        """Return the intervals by importance sampling, from `n_draws` points or more."""
        draws, is_well_sampled = self._integrator.importance_sample(posterior, rng, n_draws)
        method = SAMPLED if is_well_sampled else POORLY_SAMPLED
        return self._weighted_intervals(posterior, draws.points, draws.weights, method)

    def _closed_form_intervals(self, posterior: TrialPosterior) -> Intervals | None:
        """Return the fitted parameters' intervals in closed form, or None if they have none."""
        marginals = self._integrator.closed_form(posterior)
        if marginals is None:
            return None
        # Each marginal is a Student-t, whose centre lies at the truth plus its shift.
        shifts, scales, dofs = marginals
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
            # The draws are shifted to this trial's centres of the Gaussian priors. They then follow
            # those priors, so the weights leave them out.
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
                return self._weighted_intervals(
                    posterior, points[keep], weights[:, keep], SAMPLED, are_draws_few=True
                )
            n_draws = int(2 * n_draws * _MIN_PRIOR_ESS / ess)  # This aims at twice the least ess.
        return None

    def _weighted_intervals(
        self,
        posterior: TrialPosterior,
        points: Array,
        weights: Array,
        method: str,
        *,
        are_draws_few: bool = False,
    ) -> Intervals:
        """Return the intervals of the fitted and the derived parameters, from weighted points.

        `weights` has shape (n_corrections, n_points), and each of its rows sums to 1. If the
        draws are few, the probability below the truth allows for its own noise.
        """
        # The truth goes in front, so that one call gives its derived parameters too.
        rows = np.vstack([posterior.truth.point, points])
        if self.compute_derived:
            rows = np.hstack([rows, self.compute_derived(rows)])
        true_values = rows[0]
        samples = rows[1:]

        low, mean, high, below = np.empty((4, len(weights), len(true_values)))
        for index, column in enumerate(samples.T):
            values, value_weights = drop_undefined(column, weights)
            low[:, index], high[:, index] = _interval_ends(values, value_weights)
            mean[:, index] = value_weights @ values
            below[:, index] = probability_below(true_values[index], values, value_weights)
            if are_draws_few:
                is_below = values < true_values[index]
                below[:, index] = _mid_rank(below[:, index], is_below, value_weights)
        return Intervals(below, high - low, method, np.stack([low, mean, high], axis=-1))


def _mid_rank(probabilities: Array, is_below: Mask, weights: Array) -> Array:
    """Return (S P + ½)/(S + 1), for each probability P below the truth that S draws have given.

    The truth's rank among S draws takes S + 1 values, so P itself lies in the tails too often: a
    right 95% interval from 100 draws holds 94%. For weighted draws, S is P (1 − P) / Var P.
    """
    variances = np.sum((weights * (is_below - probabilities[:, None])) ** 2, axis=1)
    inverse_sizes = variances / (probabilities * (1 - probabilities)).clip(min=1e-12)
    return (probabilities + inverse_sizes / 2) / (1 + inverse_sizes)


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
