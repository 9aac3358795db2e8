import numpy as np
import pytest
from scipy import linalg

from hartlap_like.stats.rough import ledoit_wolf, structured_covariance
from hartlap_like.stats.rough.candidates import CANDIDATES
from hartlap_like.stats.rough.layout import BinLayout


def width(rough, design, sigma):
    """Return the width of the estimators that the rough covariance gives, over the best one."""
    weights, best = (np.linalg.solve(matrix, design.T).T for matrix in (rough.matrix, sigma))
    estimators = np.linalg.solve(weights @ design.T, weights)
    ratios = np.diag(estimators @ sigma @ estimators.T) / np.diag(np.linalg.inv(best @ design.T))
    return np.sqrt(ratios).mean()


def widths(sigma, design, layout, rng, n=30):
    outcomes = []
    for _ in range(12):
        rows = rng.multivariate_normal(np.zeros(len(sigma)), sigma, n)
        roughs = (
            structured_covariance(rows, design, layout, np.arange(len(sigma)))[0],
            ledoit_wolf(rows),
        )
        outcomes.append([width(rough, design, sigma) for rough in roughs])
    return np.transpose(outcomes)


@pytest.mark.parametrize("name", CANDIDATES)
def test_a_candidate_knows_its_determinant(name, rng):
    layout = BinLayout.from_blocks(np.repeat([0, 1, 2, 3], [9, 1, 14, 6]), None)
    rows = rng.normal(size=(12, 30)).cumsum(axis=1)
    whiten = CANDIDATES[name](rows - rows.mean(axis=0), layout)
    assert whiten.log_det == pytest.approx(-2 * np.linalg.slogdet(whiten(np.eye(30)))[1])


def test_the_regression_finds_an_autoregressive_covariance(rng):
    sigma = linalg.toeplitz(0.8 ** np.arange(40))
    rows = rng.multivariate_normal(np.zeros(40), sigma, 4000)
    whiten = CANDIDATES["very smooth errors, nearest bin"](
        rows, BinLayout.from_blocks(np.zeros(40, int), None)
    )
    white = whiten(np.eye(40))
    np.testing.assert_allclose(white.T @ sigma @ white, np.eye(40), atol=4 * (2 / 4000) ** 0.5)


def test_blocks_of_unequal_length_are_matched_by_x_even_if_interleaved(rng):
    x = np.r_[1:41, 11:31, 1:26] / 40
    blocks = np.repeat([0, 1, 2], [40, 20, 25])
    across = 0.8 ** np.abs(blocks[:, None] - blocks) * 0.5 ** (40 * np.abs(x[:, None] - x))
    sigma = across / np.outer(x, x)
    design = np.array([blocks == 0, (blocks > 0) * x])
    order = np.argsort(x, kind="stable")
    layout = BinLayout.from_blocks(blocks[order], x[order])
    ours, shrunk = widths(sigma[order][:, order], design[:, order], layout, rng).mean(axis=1)
    assert ours - 1 < (shrunk - 1) / 3


def test_it_loses_nothing_where_bins_have_no_order(rng):
    modes = rng.normal(size=(4, 60))
    sd = rng.lognormal(size=60)
    sigma = (np.eye(60) + 0.3 * modes.T @ modes) * np.outer(sd, sd)
    layout = BinLayout.from_blocks(np.zeros(60, int), None)
    gaps = np.subtract(*widths(sigma, rng.normal(size=(3, 60)) * sd, layout, rng))
    assert gaps.mean() < 2 * gaps.std() / len(gaps) ** 0.5


def test_a_rough_covariance_survives_rare_counts_dependent_bins_and_degenerate_parameters(rng):
    rows = rng.normal(size=(10, 12))
    rows[:, 0] = np.arange(10) == 3
    rows[:, -1] = -rows[:, :-1].sum(axis=1)
    design = np.array([np.ones(12), np.zeros(12), 2 * np.ones(12)])
    rough, weights = structured_covariance(
        rows, design, BinLayout.from_blocks(np.zeros(12, int), None), np.arange(12)
    )
    assert np.isfinite(rough.whiten.log_det)
    assert sum(weights.values()) == pytest.approx(1, abs=0.05)
