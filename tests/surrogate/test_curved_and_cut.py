"""What follows a posterior where polynomials cannot: a process, a region, and a straightening."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.mcmc.coordinates import Coordinates
from hartlap_like.model.combining import posterior_of_experiments
from hartlap_like.studies.subject import Subject
from hartlap_like.surrogate.monomials import Monomials
from hartlap_like.surrogate.particles import Particles
from hartlap_like.surrogate.process import GaussianProcess
from hartlap_like.surrogate.region import Cuts, WorkingRegion, edges_near
from hartlap_like.surrogate.regression import Polynomials, RegressionPoints
from hartlap_like.surrogate.straightening import Straightening

WIDTH = 1e-4


def power_law(points):
    """Normalised. ln x is a unit Gaussian times 0.2, and ln y lies within `WIDTH` of 3 ln x."""
    with np.errstate(invalid="ignore", divide="ignore"):
        u, v = np.log(points).T
        log_density = stats.norm.logpdf(u, 0, 0.2) + stats.norm.logpdf(v, 3 * u, WIDTH) - u - v
    return np.nan_to_num(log_density, nan=-np.inf)


def on_power_law(u, rng):
    return np.exp(np.column_stack([u, 3 * u + WIDTH * rng.normal(size=len(u))]))


def test_a_straightening_has_its_inverse(rng):
    points = on_power_law(0.2 * rng.normal(size=2000), rng)
    ridge = Straightening.from_points(points)
    straight = ridge.straight(points)
    assert ridge.log_scales.all()
    np.testing.assert_allclose(ridge.curved(straight), points, rtol=1e-9)


def test_a_straightening_has_its_jacobian(rng):
    points = on_power_law(0.2 * rng.normal(size=2000), rng)
    ridge = Straightening.from_points(points)
    steps = 1e-6 * np.eye(2)[:, None]
    slopes = [(ridge.straight(points + h) - ridge.straight(points - h)) / 2e-6 for h in steps]
    by_differences = np.linalg.slogdet(np.stack(slopes, axis=1))[1]
    np.testing.assert_allclose(ridge.log_jacobian(points), by_differences, atol=1e-4)
    np.testing.assert_allclose(
        ridge.log_density_at(ridge.density(power_law), points), power_law(points), 1e-6
    )


def test_a_gaussian_is_left_as_it_is(rng):
    points = rng.multivariate_normal([5, 5], [[1, 0.999], [0.999, 1]], 2000)
    assert Straightening.from_points(points).straight(points) is points


def test_particles_reach_the_ends_of_a_very_thin_ridge(rng):
    particles = Particles.from_density(power_law, on_power_law(rng.uniform(0, 0.1, 600), rng), rng)
    error = 1 / np.sqrt(1000)  # its last draws are worth more than that many
    assert particles.log_norm == pytest.approx(0, abs=4 * error)
    for side in (1, -1):
        beyond = np.mean(side * np.log(particles.points[:, 0]) > 1.96 * 0.2)
        assert beyond == pytest.approx(0.025, abs=4 * np.sqrt(0.025) * error)


@pytest.mark.parametrize("corrects", [True, False])
def test_a_process_follows_a_cliff_that_a_gaussian_lacks(corrects, rng):
    def gaussian(points):
        return -np.sum(points**2, axis=1) / 2 if corrects else None

    def true(points):
        return -np.sum(points**2, axis=1) / 2 - np.exp(3 * (points[:, 0] - 1))

    known = 1.5 * rng.normal(size=(150, 2))
    new = rng.normal(size=(500, 2))
    variables = Monomials.from_points(known, np.exp(true(known) / 2), np.arange(2), 0)
    process = GaussianProcess.fit(known, true(known), variables, gaussian(known), None, rng)
    stored = GaussianProcess.from_arrays(process.arrays(), None)
    misses = np.abs(stored(new, gaussian(new)) - true(new))
    assert np.average(misses, weights=np.exp(true(new))) < 0.02


def test_interpolation_follows_an_oblique_cliff_better_than_polynomials_and_is_stored(rng):
    def residuals(points):
        return np.column_stack([np.tanh(2 * points.sum(axis=1)), points[:, 0]])

    points = rng.normal(size=(80, 3))
    new = 0.7 * rng.normal(size=(300, 3))
    coordinates = Coordinates.identity(3)
    ones = np.ones(80)
    known = RegressionPoints(points, coordinates, ones, ones, np.arange(80), np.ones(3, dtype=bool))
    polynomials = Polynomials.fit(known, residuals(points))
    interpolated = polynomials.interpolated(known, residuals(points))
    stored = Polynomials.from_arrays(interpolated.arrays(), coordinates)
    np.testing.assert_array_equal(stored(new), interpolated(new))
    assert (
        np.std(stored(new).T - residuals(new)) < 0.01 < np.std(polynomials(new).T - residuals(new))
    )


def test_the_region_where_a_theory_works_is_learnt_from_its_failures(rng):
    def works(points):
        return points[:, 1] < points[:, 0] ** 2 / 2 + 0.3

    known = 1.3 * rng.normal(size=(300, 3))
    new = rng.normal(size=(4000, 3))
    region = WorkingRegion.fit(
        known[works(known)], np.ones(works(known).sum()), known[~works(known)]
    )
    chances = np.exp(region(new))
    assert chances[works(new)].mean() > 0.97
    assert chances[~works(new)].mean() < 0.15


def test_a_flat_boundary_gives_an_edge_and_a_round_one_does_not(line, rng):
    posterior = posterior_of_experiments([line.experiment()])
    cuts = Cuts(posterior, Coordinates.from_prior(posterior.prior))
    points = rng.normal(size=(900, 2))

    def edges(works):
        return edges_near(points, cuts, posterior.prior, points[works], points[~works])

    (edge,) = edges(points.sum(axis=1) < 1)
    np.testing.assert_allclose(edge, np.array([-1, -1, 1]) / np.sqrt(2), atol=0.05)
    assert len(edges(np.hypot(*points.T) < 2)) == 0


def test_a_flat_cut_gives_its_exact_plane(rng):
    info = {
        "likelihood": {"box": "lambda a, b: -a**2 - b**2"},
        "params": {name: {"prior": {"min": -9, "max": 9}} for name in "ab"},
        "prior": {"cut": "lambda a, b: 0 if a + 2 * b < 3 else -np.inf"},
    }
    posterior = Subject.load(info).posterior
    points = rng.normal(size=(500, 2))
    points = points[points @ [1, 2] < 3]
    cuts = Cuts(posterior, Coordinates.identity(2), ["cut"])
    (edge,) = edges_near(points, cuts, posterior.prior, points, points[:0])
    np.testing.assert_allclose(edge, np.array([-1, -2, 3]) / np.std(points @ [1, 2]), rtol=1e-7)


def test_a_basis_of_format_4_keeps_the_logarithm_of_the_distance_to_its_edge():
    saved = {"centre": np.zeros(2), "whiten": np.eye(2), "n_slow": 2, "most": 3}
    saved |= {"log_scales": np.zeros(1), "edges": np.array([[-1.0, 2.0]])}
    basis = Monomials.from_arrays(Monomials.from_arrays(saved).arrays())
    np.testing.assert_allclose(basis.whitened(np.array([[0.5]])), [[0.5, np.log(1.575)]])
