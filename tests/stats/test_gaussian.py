import numpy as np
import pytest
from scipy import stats

from hartlap_like.stats.gaussian import GaussianApproximation
from hartlap_like.stats.weights import WeightSums, effective_sample_size

from helpers import assert_moments


def test_its_density_is_scipys_gaussian(rng):
    root = rng.normal(size=(5, 3))
    mean = rng.normal(size=3)
    points = rng.normal(size=(4, 3))
    gaussian = GaussianApproximation("abc", mean, root)
    covariance = np.linalg.inv(root.T @ root)
    log_density = -gaussian.chi2(points) / 2 - gaussian.log_volume - 1.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(
        log_density, stats.multivariate_normal(mean, covariance).logpdf(points)
    )
    np.testing.assert_allclose(gaussian.covariance, covariance)


def test_multiplying_by_a_weighted_copy_narrows_it(rng):
    root = rng.normal(size=(5, 3))
    mean = rng.normal(size=3)
    gaussian = GaussianApproximation("abc", mean, root)
    covariance = np.linalg.inv(root.T @ root)
    np.testing.assert_allclose(
        gaussian.with_added_precision(gaussian.weighted(3)).covariance, covariance / 4
    )


def test_its_draws_have_its_moments(rng):
    root = rng.normal(size=(5, 3))
    mean = rng.normal(size=3)
    gaussian = GaussianApproximation("abc", mean, root)
    covariance = np.linalg.inv(root.T @ root)
    assert_moments(gaussian.draw(4000, rng), mean, np.sqrt(np.diag(covariance)), 4000)


def test_weights_in_parts_have_the_effective_sample_size_of_all(rng):
    weights = rng.exponential(size=100)
    sums = WeightSums().plus(np.log(weights[:30]) - 900).plus(np.log(weights[30:]) - 900)
    expected = weights.sum() ** 2 / np.sum(weights**2)
    assert sums.effective_sample_size == pytest.approx(expected)
    assert effective_sample_size(weights) == pytest.approx(expected)
