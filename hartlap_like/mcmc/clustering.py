"""Fit a mixture of Student-t densities to where the walkers have been."""

import warnings

import numpy as np
from scipy import special
from scipy.cluster import vq

from ..arrays import Array
from .mixtures import TMixture, moments_of, single_component

_MOST_COMPONENTS = 8  # more would slow each step more than they help
_POINTS_TO_FIT = 2000  # 250 for each of those
_CLEAR_GAIN = 0.03  # in the mean ln density of held-out points: above the noise of so many
_NO_CAUTION = 1e-4  # only keeps a covariance from being singular


def fit_mixture(chain: Array, minus_log_posterior: Array) -> Array:
    """The `moments` for a chain of shape (steps, walkers, d).

    Components are doubled for as long as a fit to half of the walkers then describes the other
    half clearly better. A Gaussian posterior keeps one.
    """
    rng = np.random.default_rng(0)  # so that the fit is a function of the chain alone
    training, testing = (
        _with_tails(chain[:, half::2], minus_log_posterior[:, half::2], rng) for half in (0, 1)
    )
    best = single_component(chain.reshape(-1, chain.shape[2]))
    try:
        score, count = TMixture(single_component(training)).log_density(testing).mean(), 2
        while count <= _MOST_COMPONENTS:
            moments = _refined(
                _fitted(_cells(training / training.std(axis=0), count), training), training, 8
            )
            new_score = TMixture(moments).log_density(testing).mean()
            if new_score < score + _CLEAR_GAIN:
                break
            best = _refined(moments, np.vstack([training, testing]), 3)
            score, count = new_score, 2 * count
    except np.linalg.LinAlgError:  # too few distinct points for more components
        pass
    return best


def fit_closely(points: Array, count: int) -> Array:
    """The `moments` of so many components, for points of which there is no lack.

    They are first cut across the parameters whose squares foretell most: those that curve a ridge.
    """
    plain = (points - points.mean(axis=0)) / points.std(axis=0)
    curving = np.linalg.norm(np.linalg.qr(plain)[0].T @ plain**2, axis=0) / np.sqrt(len(points))
    few = slice(None, None, max(len(points) // (25 * count + 10 * points.shape[1] ** 2), 1))
    first = _fitted(_cells(plain[few] * (curving + 0.01), count), points[few], _NO_CAUTION)
    return _refined(_refined(first, points[few], 2, _NO_CAUTION), points, 3, _NO_CAUTION)


def _with_tails(chain: Array, minus_log_posterior: Array, rng: np.random.Generator) -> Array:
    """Points of the chain, half of them drawn as from a flattened posterior.

    That puts components far out along curved tails, where walkers would otherwise stick.
    """
    points = chain.reshape(-1, chain.shape[2])
    weights = special.softmax(1.5 / (1 + chain.shape[2]) * minus_log_posterior.ravel())
    weights = np.minimum(weights, len(weights) ** -0.5)  # no one point may rule the fit
    return rng.choice(points, _POINTS_TO_FIT, p=(weights / weights.sum() + 1 / len(weights)) / 2)


def _cells(points: Array, count: int) -> Array:
    """A first guess at which points belong to which component, by k-means."""
    with warnings.catch_warnings(action="ignore"):  # an empty cell does no harm
        _, cell = vq.kmeans2(points, count, minit="++", seed=0)
    return (cell == np.arange(count)[:, None]).astype(float)


def _refined(moments: Array, points: Array, iterations: int, caution: float = 1) -> Array:
    """Steps of expectation-maximisation (Dempster, Laird & Rubin 1977)."""
    for _ in range(iterations):
        moments = _fitted(
            special.softmax(TMixture(moments).log_terms(points)[:-1], axis=0), points, caution
        )
    return moments


def _fitted(shares: Array, points: Array, caution: float = 1) -> Array:
    """Components with these shares of each point, and a few points' worth of the whole."""
    whole, d = single_component(points)[0], points.shape[1]
    counts = shares.sum(axis=1)[:, None] + 1
    means = (shares @ points + whole[1]) / counts
    deviations = points.T.copy() - means[..., None]  # a long last axis is far quicker
    scatter = (deviations * shares[:, None]) @ deviations.mT
    covariances = (scatter + caution * d * whole[2:]) / (counts[..., None] + d)
    return moments_of(counts[:, 0] / counts.sum(), means, covariances)
