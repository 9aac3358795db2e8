"""A block's p-value is uniform at the best fit of all blocks, by brute-force simulation."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.stats.block_chi2 import block_p_value
from hartlap_like.stats.counting import typical_weight
from hartlap_like.stats.p_values import goodness_of_fit

from helpers import long

P = 24
K = 4


def p_value_of_trial(rng, n, design, truth_root, block, prior_sd):
    data, *simulations = rng.normal(size=(1 + (n or 0), P)) @ truth_root
    covariance = np.cov(np.transpose(simulations)) if n else truth_root.T @ truth_root
    weight = typical_weight(n, P, K) if n else 1.0
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    prior_root = np.diag(1 / prior_sd)
    root = np.vstack([weight**0.5 * whiten @ design, prior_root])
    target = np.r_[weight**0.5 * whiten @ data, rng.normal(size=K)]
    residual = data - design @ np.linalg.lstsq(root, target)[0]
    whiten_block = np.linalg.inv(np.linalg.cholesky(covariance[block, block]))
    chi2 = np.sum((whiten_block @ residual[block]) ** 2)
    return block_p_value(chi2, n, (whiten_block @ design[block]).T, P - K, root, weight)


@pytest.mark.parametrize(
    ("n", "block", "prior_sd"),
    [
        (35, slice(0, 8), np.inf),
        long(None, slice(0, 8), np.inf),
        long(None, slice(8, 11), 0.1),
        long(35, slice(8, 11), np.inf),
        long(35, slice(0, 20), np.inf),
        long(35, slice(0, 8), 0.01),
        long(60, slice(0, 8), 0.5),
    ],
)
def test_the_p_value_is_uniform(n, block, prior_sd, rng):
    design = rng.normal(size=(P, K))
    lags = np.abs(np.subtract.outer(range(P), range(P)))
    truth_root = np.linalg.cholesky(0.6**lags).T
    prior_sds = np.array([prior_sd, prior_sd, np.inf, np.inf])
    trials = 1500
    p_values = np.array(
        [p_value_of_trial(rng, n, design, truth_root, block, prior_sds) for _ in range(trials)]
    )
    for level in (0.01, 0.05, 0.5):
        error = np.sqrt(level * (1 - level) / trials)
        assert np.mean(p_values < level) == pytest.approx(level, abs=3.5 * error)


def test_a_block_of_all_bins_has_the_f_distribution(rng):
    derivatives = rng.normal(size=(K, P))
    p_value = block_p_value(70, 40, derivatives, P - K, 0.5 * derivatives.T, 0.25)
    assert p_value == pytest.approx(goodness_of_fit(70, 40, P, K).value)


@pytest.mark.parametrize("chi2", [5, 30, 90])
def test_parameters_that_priors_pin_down_leave_every_bin_free(chi2, rng):
    derivatives = rng.normal(size=(K, P))
    p_value = block_p_value(chi2, None, derivatives[:, :9], P - K, 1e6 * np.eye(K), 1.0)
    assert p_value == pytest.approx(stats.chi2.sf(chi2, 9), rel=0.02)


def test_a_block_with_a_parameter_for_each_bin_is_not_tested():
    derivatives = np.eye(P)[:3]
    assert block_p_value(0, None, derivatives[:, :3], P - 3, derivatives.T, 1.0) is None
