"""The sampled distribution, on plain functions."""

import logging
from collections import deque
from types import SimpleNamespace

import emcee
import numpy as np
import pytest
from scipy import signal, stats

from hartlap_like.mcmc.clustering import fit_mixture
from hartlap_like.mcmc.convergence import autocorrelation_time, drift_p_value
from hartlap_like.mcmc.coordinates import Coordinates
from hartlap_like.mcmc.ensemble import BatchedSampler
from hartlap_like.mcmc.mixtures import TMixture
from hartlap_like.mcmc.move_mixture import MoveMixture
from hartlap_like.mcmc.moves import DifferentialEvolution, Stretch, StudentTMove
from hartlap_like.mcmc.run import run_ensemble_chain
from hartlap_like.mcmc.state import ChainState
from hartlap_like.mcmc.stopping import Goal
from hartlap_like.sampler.progress import Progress

from helpers import assert_moments

ROOT = np.array([[1e-6, 0, 0], [900.0, 400, 0], [-1, 2, 0.5]])  # correlated, on unlike scales
SD = np.linalg.norm(ROOT, axis=1)


def gaussian(points):
    return -0.5 * np.sum(np.linalg.solve(ROOT, points.T) ** 2, axis=0)


def curved(points):
    return -0.5 * points[:, 0] ** 2 - 2 * (points[:, 1] - points[:, 0] ** 2) ** 2


def draw_curved(rng, n):
    x, y = rng.normal(size=(2, n))
    return np.column_stack([x, x**2 + y / 2])


def as_rows(log_density):
    return lambda points: np.column_stack([np.ones(len(points)), -log_density(points), points])


def sample(log_density, start, ess=20_000, moves=None, max_steps=20_000):
    evaluate = as_rows(log_density)
    goal = Goal(ess, max_steps)
    log = logging.getLogger()
    plain = Coordinates.identity(start.shape[1])
    first = ChainState.start(evaluate(start), plain, MoveMixture.parse(moves), 1)
    run = deque(run_ensemble_chain(first, evaluate, goal, log), maxlen=1).pop()
    Progress(None, SimpleNamespace(goal=goal, exact=True), log).log_end(run, None, None)
    return run, run.chain()[:, :, 2:].reshape(-1, start.shape[1])


@pytest.mark.long
@pytest.mark.parametrize("name", ["de", "stretch", "student_t", "learned_t"])
@pytest.mark.parametrize("target", ["gaussian", "curved"])
def test_each_move_leaves_the_target_as_it_is(name, target, rng):
    """Many small ensembles start in equilibrium; a bias of 2% in width is five errors or more."""
    log_density = gaussian if target == "gaussian" else curved

    def draw(n):
        return rng.normal(size=(n, 3)) @ ROOT.T if target == "gaussian" else draw_curved(rng, n)

    lesson = 1.2 * draw(4000) + 0.2 * draw(1)  # deliberately not the target
    move = {
        "de": DifferentialEvolution(),
        "stretch": Stretch(),
        "student_t": StudentTMove(),
        "learned_t": StudentTMove(fit_mixture(lesson.reshape(100, 40, -1), np.zeros((100, 40)))),
    }[name]
    # Only the move fitted to the other half could go wrong for small ensembles alone.
    walkers, ensembles, steps = (40, 900, 12) if name == "student_t" else (40_000, 1, 120)
    evaluate = as_rows(log_density)
    finals = []
    moved = []
    for seed in range(ensembles):
        start = draw(walkers)
        rows = evaluate(start)
        state = emcee.State(start, -rows[:, 1], rows, np.random.RandomState(seed).get_state())
        ensemble = BatchedSampler(walkers, Coordinates.identity(start.shape[1]), evaluate, [move])
        final = ensemble.run_mcmc(state, steps, store=False).coords
        finals.append(final)
        moved.append((final != start).any(axis=1))
    points = np.vstack(finals)
    assert np.mean(moved) > 0.8
    if target == "gaussian":
        white = np.linalg.solve(ROOT, points.T).T
    else:
        white = np.column_stack([points[:, 0], 2 * (points[:, 1] - points[:, 0] ** 2)])
    assert 4 / np.sqrt(2 * len(white)) < 0.015
    assert_moments(white, 0, 1, len(white))


@pytest.mark.parametrize("distance", [0, 1000])
def test_a_correlated_gaussian_is_sampled_from_the_prior_and_from_far_away(distance, rng):
    start_width = 1e-3 if distance else 10
    run, points = sample(gaussian, SD * (distance + start_width * rng.normal(size=(64, 3))), 50_000)
    assert run.converged
    assert_moments(np.linalg.solve(ROOT, points.T).T, 0, 1, 50_000)


def test_twenty_dimensions_are_sampled_with_tuning_that_goes_on(rng):
    _, points = sample(lambda p: -0.5 * np.sum(p**2, axis=1), 3 * rng.normal(size=(80, 20)), 20_000)
    assert_moments(points, 0, 1, 20_000)
    assert abs(points.std() - 1) < 4 / np.sqrt(2 * 20 * 10_000)  # squares decorrelate half as fast


def test_a_curved_target_has_its_moments(rng):
    _, points = sample(curved, rng.uniform(-5, 5, (64, 2)))
    assert_moments(points, [0, 1], [1, 1.5], 20_000, kurtosis=[3, 12.5])


def test_a_mode_at_the_priors_edge_is_sampled(rng):
    def exponential(points):
        return np.where((points > 0).all(axis=1), -points.sum(axis=1), -np.inf)

    _, points = sample(exponential, rng.uniform(0, 20, (128, 2)))
    assert_moments(points, 1, 1, 20_000, kurtosis=9)


def test_two_modes_get_their_weights(rng):
    def two_modes(points):
        first, second = (-0.5 * np.sum((points - centre) ** 2, axis=1) for centre in (5, -5))
        return np.logaddexp(first + np.log(3), second)

    _, points = sample(two_modes, rng.uniform(-20, 20, (64, 2)), 10_000)
    assert np.mean(points[:, 0] > 0) == pytest.approx(0.75, abs=4 * np.sqrt(0.75 * 0.25 / 10_000))


@pytest.mark.long
def test_the_first_mode_found_does_not_take_all_walkers(rng):
    def two_modes(points):
        return np.logaddexp(*(-0.5 * np.sum((points - c) ** 2, axis=1) for c in (5, -5)))

    starts = rng.uniform(-20, 20, (50, 32, 5))
    sides = [sample(two_modes, start, max_steps=150)[0].points[:, 0] > 0 for start in starts]
    lost = sum(side.all() or not side.any() for side in sides)
    assert stats.binom(50, 0.02).sf(lost - 1) > 0.01


@pytest.mark.long
def test_four_walkers_do_not_end_their_burn_in_on_the_way(rng):
    for start in 1e4 + 0.01 * rng.normal(size=(20, 4, 1)):
        run, points = sample(lambda p: -0.5 * p[:, 0] ** 2, start, 200)
        assert run.converged
        assert np.abs(points).max() < stats.norm.isf(1e-4 / (40 * len(points)))


def test_a_walker_in_a_negligible_mode_is_rescued(rng, caplog):
    def with_a_pit(points):
        return np.logaddexp(*(-0.5 * np.sum((points - c) ** 2, axis=1) - c for c in (0, 300)))

    start = rng.normal(size=(32, 2))
    start[7] = 300
    _, points = sample(with_a_pit, start, 2000, moves="stretch")
    assert "Walkers 7 were stuck" in caplog.text
    assert_moments(points, 0, 1, 2000)


def test_a_stuck_walker_is_named_and_prevents_convergence(rng, caplog):
    def with_a_spike(points):
        return np.where((points == 4).all(axis=1), 50, -0.5 * np.sum(points**2, axis=1))

    start = rng.normal(size=(32, 2))
    start[3] = 4
    run, _ = sample(with_a_spike, start, 1000, max_steps=500)
    assert not run.converged
    assert caplog.text.count("Walkers 3 are stuck") == 2  # on the way, and at the end
    assert "NOT CONVERGED: max_steps = 500 came first" in caplog.text


def test_the_autocorrelation_time_of_an_autoregression_is_right(rng):
    chain = signal.lfilter([1], [1, -0.8], rng.normal(size=(4200, 100, 1)), axis=0)[200:]
    error = 9 * np.sqrt(2 * (2 * 30 + 1) / chain.size)  # Sokal's, for a sum over some 30 lags
    assert autocorrelation_time(chain)[0] == pytest.approx(9, abs=4 * error)
    assert autocorrelation_time(chain + 5 * (np.arange(100) % 2)[:, None])[0] > 1000


def test_drift_is_found_at_the_stated_rate(rng):
    alarms = sum(drift_p_value(rng.normal(size=(20, 16, 2))) < 0.05 for _ in range(2000))
    assert stats.binom(2000, 0.05).sf(alarms - 1) > 1e-3
    assert drift_p_value(rng.normal(size=(40, 64, 2)) * np.linspace(1, 2, 40)[:, None, None]) < 1e-7


def test_the_mixtures_density_is_scipys(rng):
    covariance = np.array([[2.0, 0.6], [0.6, 1]])
    mixture = TMixture(np.vstack([[1, 1], [3, -1], covariance])[None])
    points = mixture.draw(20_000, rng)
    narrow, wide = (stats.multivariate_t([3, -1], covariance, df=dof) for dof in (18, 3))
    expected = np.log(0.9 * narrow.pdf(points) + 0.1 * wide.pdf(points))
    np.testing.assert_allclose(mixture.log_density(points), expected, rtol=1e-10)


def test_the_mixtures_draws_follow_its_density(rng):
    covariance = np.array([[2.0, 0.6], [0.6, 1]])
    mixture = TMixture(np.vstack([[1, 1], [3, -1], covariance])[None])
    points = mixture.draw(20_000, rng)
    cdf = lambda y: 0.9 * stats.t(18, -1).cdf(y) + 0.1 * stats.t(3, -1).cdf(y)  # noqa: E731
    assert stats.kstest(points[:, 1], cdf).pvalue > 1e-3


def test_a_step_leaves_the_state_that_it_came_from_as_it_was(rng):
    """The chain can then be taken up again from any of its states."""
    evaluate = as_rows(curved)
    goal = Goal(300, 2000)
    log = logging.getLogger()
    rows = evaluate(rng.normal(size=(32, 2)))
    first = ChainState.start(rows, Coordinates.identity(2), MoveMixture.parse(None), 1)
    states = [first, *run_ensemble_chain(first, evaluate, goal, log)]
    assert states[-1].converged
    for state in states[:: len(states) // 5]:
        again = [state, *run_ensemble_chain(state, evaluate, goal, log)]
        np.testing.assert_array_equal(again[-1].chain(), states[-1].chain())
