"""Bridge sampling, between densities whose integrals are known."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.stats.bridge import BridgePoints, bridge_integral

LOG_Z = 7.0
RUNS = 80


def estimate(g, rng, change=lambda x: 0 * x, rough=lambda x: 0 * x):
    """P is e^7 times a half-normal density."""

    def points(x):
        log_ratios = LOG_Z + stats.halfnorm.logpdf(x) - g.logpdf(x)
        return BridgePoints(log_ratios, np.arange(len(x)) % 16, rough(x))

    drawn = g.rvs(100, rng)
    return bridge_integral(points(np.abs(rng.normal(size=400))), points(drawn), change(drawn), 1)


def assert_calibrated(found, right):
    z = np.array(
        [(bridge_estimate.log_value - right) / bridge_estimate.error for bridge_estimate in found]
    )
    assert abs(z.mean()) < 4 / np.sqrt(RUNS)
    # An error from 16 groups makes z a Student-t, whose square has a mean of 1.15 and an sd of 1.8.
    assert np.mean(z**2) == pytest.approx(1.15, abs=4 * 1.8 / np.sqrt(RUNS))


@pytest.mark.parametrize(
    "g",
    [stats.norm(0.5, 1), stats.halfnorm(scale=0.6), stats.uniform(0, 1)],
    ids=["partly outside", "too narrow", "without the tail"],
)
def test_the_integral_and_its_error_are_calibrated(g, rng):
    assert_calibrated([estimate(g, rng) for _ in range(RUNS)], LOG_Z)


def test_a_rough_change_gives_the_integral_of_another_density(rng):
    g = stats.halfnorm(scale=1.1)

    def change(x):
        return -(x**2) / 2

    def rough(x):
        return -0.7 * x

    estimates = [estimate(g, rng, change, rough) for _ in range(RUNS)]
    assert_calibrated(estimates, LOG_Z - np.log(2) / 2)


def test_densities_that_never_meet_have_no_overlap(rng):
    assert estimate(stats.norm(-9, 1), rng).overlap == 0
    assert estimate(stats.norm(9, 0.5), rng).overlap < 1
