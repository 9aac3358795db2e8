"""The right answer to a target, by importance sampling that owes nothing to the package."""

import warnings
from typing import NamedTuple

import emcee
import numpy as np
from scipy import optimize, special, stats
from scipy.cluster import vq

from hartlap_like.arrays import Array

from .targets import Target

_PRIOR_SHARE = 0.1  # of the draws, so that no mode or tail can be missed


class Answer(NamedTuple):
    """Draws from a posterior, its ln Z, and its highest ln P."""

    draws: Array
    log_evidence: float
    peak: float


def reference(target: Target, ess: int = 30_000) -> Array:
    """Draws from its posterior with at least this effective sample size."""
    return answer(target, ess).draws


def answer(target: Target, ess: int = 30_000) -> Answer:
    """Return the right answer, from importance weights with at least this effective sample size."""
    rng = np.random.default_rng(0)
    points = _rough_draws(target, rng)
    for _ in range(8):
        drawn, log_weights = _weighted_draws(target, _components(points), 30_000, rng)
        points = _resampled(drawn, log_weights / 2, 6000)  # flattened, to reach along the tails
    components = _components(points)
    batches = []
    for _ in range(100):
        batches.append(_weighted_draws(target, components, 30_000, rng))
        drawn, log_weights = map(np.concatenate, zip(*batches, strict=True))
        if 1 / np.sum(special.softmax(log_weights) ** 2) > ess:
            draws = _resampled(drawn, log_weights, 5 * ess)
            log_evidence = special.logsumexp(log_weights) - np.log(len(batches))
            return Answer(target.wrapped(draws), log_evidence, _peak(target, draws))
    raise RuntimeError("the reference's proposals do not fit this target")


def _peak(target: Target, draws: Array) -> float:
    """Find the peak by scipy's least squares from the best draw, with a penalty beyond the cut."""
    gaussian = np.array([len(given) == 2 for given in target.params.values()])
    means, sd = np.array([(prior.mean(), prior.std()) for prior in target.priors]).T

    def residuals(point: Array) -> Array:
        misfit = (target.predict(point[None])[0] - target.data) / target.noise
        beyond = 1e4 * target.beyond_the_cut(point[None])
        return np.r_[misfit, ((point - means) / sd)[gaussian], beyond]

    bounds = np.transpose([prior.support() for prior in target.priors])
    start = draws[target.log_posterior(draws).argmax()]
    best = optimize.least_squares(residuals, start, bounds=bounds, x_scale=draws.std(axis=0)).x
    return float((target.log_like(best[None]) + target.log_prior(best[None]))[0])


def _rough_draws(target: Target, rng: np.random.Generator) -> Array:
    """Draw by emcee's own moves from the square root of the posterior."""
    d = len(target.truth)
    start = target.truth + 1e-3 * rng.normal(size=(200, d))
    start[::2, 0] *= -1 if target.mirrored else 1
    move = emcee.moves.DEMove(sigma=0.5)
    sampler = emcee.EnsembleSampler(
        200, d, lambda points: target.log_posterior(points) / 2, moves=move, vectorize=True
    )
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(start, 30 * d + 300)
    return sampler.get_chain(discard=15 * d + 150, thin=d, flat=True)


def _components(points: Array) -> list:
    """Student-t densities over cells of the points."""
    d = points.shape[1]
    count = int(np.clip(2000 // d**2, 1, 24)) if d < 15 else 1
    with warnings.catch_warnings(action="ignore"):
        cells = vq.kmeans2(points / points.std(axis=0), count, minit="++", seed=0)[1]
    groups = [points[cells == cell] for cell in range(count)]
    return [
        stats.multivariate_t(members.mean(axis=0), np.cov(members.T), df=2 + d)
        for members in groups
        if len(np.unique(members, axis=0)) > 4 * d
    ]


def _weighted_draws(
    target: Target, components: list, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    n_per_component = int((1 - _PRIOR_SHARE) * count / len(components))
    wide = int(_PRIOR_SHARE * count)
    from_prior = np.column_stack([prior.rvs(wide, rng) for prior in target.priors])
    points = np.vstack([from_prior, *(one.rvs(n_per_component, rng) for one in components)])
    terms = [np.log(n_per_component) + one.logpdf(points) for one in components]
    terms.append(np.log(wide) + target.log_prior(points))
    return points, target.log_posterior(points) - special.logsumexp(terms, axis=0)


def _resampled(points: Array, log_weights: Array, count: int) -> Array:
    """Resample at even steps of the summed weights, which adds next to no noise."""
    return points[
        special.softmax(log_weights).cumsum().searchsorted((np.arange(count) + 0.5) / count)
    ]
