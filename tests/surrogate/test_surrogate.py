"""The parts of the surrogate, on plain functions."""

import copy

import numpy as np
import pytest
from scipy import stats

from hartlap_like.mcmc.mixtures import TMixture
from hartlap_like.optimize.normal_equations import NormalEquations
from hartlap_like.surrogate.acquisition import choose_least_certain, with_fast_draws
from hartlap_like.surrogate.metropolis import MetropolisKernel
from hartlap_like.surrogate.monomials import Monomials
from hartlap_like.surrogate.particles import Particles
from hartlap_like.surrogate.regression import regress
from hartlap_like.surrogate.squares import fit_squares


def parabola(width):
    """x is a unit Gaussian, and y lies within `width` of x². Its integral is 2π `width`."""
    return lambda p: -(p[:, 0] ** 2 + ((p[:, 1] - p[:, 0] ** 2) / width) ** 2) / 2


def on_parabola(x, width, rng):
    return np.column_stack([x, x**2 + width * rng.normal(size=len(x))])


@pytest.mark.parametrize(("n_local", "n_independent"), [(60, 0), (0, 7), (6, 20)])
def test_a_kernel_is_reversible_whatever_the_mixture(n_local, n_independent, rng):
    n = 10_000
    start = on_parabola(rng.normal(size=n), 0.5, rng)
    narrow = [[0.7, 0.7], [1, 1], [0.02, 0], [0, 0.02]]
    wide = [[0.3, 0.3], [-1, 0], [1, 0], [0, 2]]
    kernel = MetropolisKernel(
        parabola(0.5), TMixture(np.array([narrow, wide])), n_local, n_independent
    )
    points, log_densities = map(
        np.concatenate, zip(*(kernel(p, rng) for p in np.split(start, 40)), strict=True)
    )
    np.testing.assert_array_equal(log_densities, parabola(0.5)(points))
    assert np.mean(np.abs(points - start)) > 0.3
    for unit in (points[:, 0], (points[:, 1] - points[:, 0] ** 2) / 0.5):
        assert stats.kstest(unit, "norm").statistic < 1.95 / np.sqrt(n)  # p = 0.001
    # As many go from each region to another as come back.
    then, now = (np.digitize(positions[:, 0], [-1, 0, 0.8, 1.2]) for positions in (start, points))
    flows = np.bincount(5 * then + now, minlength=25).reshape(5, 5)
    assert np.all(np.abs(flows - flows.T) <= 4 * np.sqrt(flows + flows.T))


def test_particles_reach_the_ends_of_a_ridge_from_one_flank(rng):
    particles = Particles.from_density(
        parabola(0.02), on_parabola(rng.uniform(0.5, 0.6, 300), 0.02, rng), rng
    )
    error = 1 / np.sqrt(1000)  # its last draws are worth more than that many
    assert particles.log_norm == pytest.approx(np.log(2 * np.pi * 0.02), abs=4 * error)
    for side in (1, -1):
        assert np.mean(side * particles.points[:, 0] > 1.96) == pytest.approx(
            0.025, abs=0.63 * error
        )


def elsewhere(function, *arguments):
    """A map that works on copies, and on the last part first."""
    tasks = [copy.deepcopy((function, item)) for item in zip(*arguments, strict=True)]
    return [work(*item) for work, item in reversed(tasks)][::-1]


def test_particles_do_not_depend_on_who_works_on_their_parts():
    def particles(parallel_map):
        rng = np.random.default_rng(1)
        return Particles.from_density(
            parabola(1), rng.normal(size=(300, 2)), rng, 1, parallel_map
        ).points

    np.testing.assert_array_equal(particles(elsewhere), particles(map))
    assert len(np.unique(particles(map), axis=0)) > 1250  # so the parts' draws differ


def test_the_least_known_points_lie_beyond_the_known_ones_and_apart(rng):
    candidates = rng.uniform(-1, 1, (500, 2))
    known = rng.uniform(-1, [0, 1], (100, 2))
    chosen = candidates[choose_least_certain(candidates, np.ones(500), known, np.ones(100), 4)]
    assert chosen[:, 0].min() > 0.3
    assert np.ptp(chosen[:, 1]) > 1.5


def test_fast_draws_share_their_leads_slow_values_and_follow_them(rng):
    particles = rng.multivariate_normal([5, -3], [[1, 0.99], [0.99, 1]], 2000)
    points = with_fast_draws(particles[:500], particles, np.array([True, False]), rng, None)
    np.testing.assert_array_equal(points[:, 0], particles[:500, 0].repeat(3))
    standardised = (points[:, 1] + 3 - 0.99 * (points[:, 0] - 5)) / np.sqrt(1 - 0.99**2)
    assert stats.kstest(standardised, "norm").statistic < 1.95 * np.sqrt(1 / 1500 + 1 / 2000)


@pytest.mark.parametrize("n_points", [10, 90])
def test_a_damped_step_is_right_with_fewer_points_than_unknowns_and_more(n_points, rng):
    rows = rng.normal(size=(30, n_points))
    (ridge, damping, gradient) = rng.random((3, 30))
    equations = NormalEquations(rows, ridge)
    curvature = rows @ rows.T + np.diag(ridge)
    right = np.linalg.solve(curvature + np.diag(damping), gradient)
    np.testing.assert_allclose(equations.solve(damping, gradient), right, rtol=1e-9)
    np.testing.assert_allclose(equations.curvature, curvature)


def test_a_regression_survives_one_point_very_far_out(rng):
    points = np.vstack([rng.normal(size=(59, 2)), [300, -200]])
    terms = Monomials.from_points(points[:-1], np.ones(59), np.arange(2), 28)
    values = points[:, :1] * points[:, 1:]
    coefficients, _ = regress(terms, points, values, np.ones(60), np.arange(60))
    np.testing.assert_allclose(terms.sums(coefficients, points[:-1]).T, values[:-1], atol=0.01)


def fitted_to(cost, points, guess, rng, parallel_map=map):
    costs = cost(points)
    d = points.shape[1]
    weights = 1 / (1 + (costs - costs.min()) / (2 * d + 10))
    return fit_squares(points, costs, weights, np.arange(d), guess, rng, parallel_map=parallel_map)


def test_squares_stay_exact_when_far_points_are_added(rng):
    def cost(points):
        return 4 * (points[:, 0] - points[:, 1]) ** 2

    points = rng.normal(size=(200, 3))
    first = fitted_to(cost, points, points.T, rng)
    points = np.vstack([points, [[0.5, 0, 17], [-1, 0, -15]]])
    second = fitted_to(cost, points, first.residuals(points), rng)
    np.testing.assert_allclose(second.chi2(points[:200]), cost(points[:200]), atol=0.1)


def test_squares_raise_no_wall_where_the_points_of_a_ridge_end(rng):
    def cost(points):
        return 7 - 2 * parabola(0.1)(points)

    points = on_parabola(rng.uniform(-1, 1, 80), 0.2, rng)
    squares = fitted_to(cost, points, (points / [1, 0.1]).T, rng)
    for _ in range(2):  # as in the rounds of learning
        squares = fitted_to(cost, points, squares.residuals(points), rng)
    far = on_parabola(np.linspace(-2, 2, 50), 0.1, rng)  # twice as far
    np.testing.assert_allclose(squares.chi2(far), cost(far), atol=2)


def test_squares_of_quadratic_residuals_get_no_higher_terms(rng):
    points = on_parabola(rng.normal(size=150), 0.2, rng)
    guess = np.array([points[:, 0], (points[:, 1] - points[:, 0] ** 2) / 0.1])
    squares = fitted_to(lambda points: -2 * parabola(0.1)(points), points, guess, rng)
    assert squares.monomials.degrees.max() == 2


def test_a_sum_of_squares_of_many_parameters_is_learnt_alike_in_any_process(rng):
    def cost(points):
        return np.sum((points + 0.15 * points * np.roll(points, 1, axis=1)) ** 2, axis=1)

    points = 1.2 * rng.normal(size=(3000, 8))
    new = rng.normal(size=(500, 8))
    squares, shared = (
        fitted_to(cost, points, points.T, copy.deepcopy(rng), parallel_map)
        for parallel_map in (map, elsewhere)
    )
    np.testing.assert_array_equal(shared.coefficients, squares.coefficients)
    assert np.std(squares.chi2(new) - cost(new)) < 0.1 * np.std(np.sum(new**2, axis=1) - cost(new))
