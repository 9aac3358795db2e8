"""The test of a surrogate: its estimate of the errors, its points, and its draws."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.surrogate.accuracy import WeightedValues, measure_accuracy
from hartlap_like.surrogate.particles import Particles

N_POINTS = 20_000
Q = stats.norm(0, 2)


def errors_against_a_unit_gaussian(true, rng, n_points=N_POINTS, column_error=0):
    points = Q.rvs((n_points, 1), rng)
    log_q = Q.logpdf(points[:, 0])
    return measure_accuracy(
        WeightedValues(true.logpdf(points[:, 0]) - log_q, points),
        WeightedValues(
            stats.norm.logpdf(points[:, 0]) - log_q,
            points + column_error * rng.normal(size=points.shape),
        ),
        stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)[:, None],
    )


def test_a_shift_is_measured(rng):
    accuracy = errors_against_a_unit_gaussian(stats.norm(0.1), rng)
    assert accuracy.mean_error == pytest.approx(0.1, rel=4 / np.sqrt(N_POINTS) + 0.01)


def test_a_wrong_width_is_measured(rng):
    accuracy = errors_against_a_unit_gaussian(stats.norm(0, 1.1), rng)
    assert accuracy.width_error == pytest.approx((1.1**2 - 1) / 2, rel=8 / np.sqrt(N_POINTS) + 0.01)


def test_noise_in_a_learnt_column_is_measured(rng):
    accuracy = errors_against_a_unit_gaussian(stats.norm(), rng, column_error=0.2)
    assert accuracy.row_error == pytest.approx(0.2, rel=4 / np.sqrt(N_POINTS))


def test_a_small_test_seldom_understates_an_error_by_half(rng):
    stated = [
        errors_against_a_unit_gaussian(stats.norm(0.05), rng, 80).mean_error for _ in range(200)
    ]
    assert np.mean(2 * np.array(stated) < 0.05) < 0.05


def test_particles_reach_the_ends_of_a_ridge_that_doubles_back(rng):
    def log_density(points):
        a, b, c = points.T
        return -(a**2 + ((b - a**2) / 0.1) ** 2 + ((c - a * b) / 0.3) ** 2) / 2

    a = 0.3 * rng.normal(size=400)
    start = np.column_stack([a, a**2 + 0.1 * rng.normal(size=400), 0.3 * rng.normal(size=400)])
    particles = Particles.from_density(log_density, start, rng)
    particles = Particles.from_density(log_density, particles.points, rng)
    # The 2500 particles are worth at least 1000 independent draws.
    assert np.mean(np.abs(particles.points[:, 0]) > 2) == pytest.approx(0.0455, abs=4 * 0.0066)
    assert np.abs(particles.points[:, 0]).max() > 2.8
