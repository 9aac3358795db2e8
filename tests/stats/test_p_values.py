"""The distributions of test statistics, and ranks."""

import numpy as np
import pytest
from scipy import special, stats

from hartlap_like.stats.p_values import PValue, goodness_of_fit, nested_test
from hartlap_like.stats.ranks import contrasts, leave_one_out_scores


@pytest.mark.parametrize("sigma", [0.3, 3, 10, 30, 40, 300])
def test_sigma_is_accurate_far_into_the_tail(sigma):
    assert nested_test(sigma**2, 0, None, 9, 1, 1).sigma == pytest.approx(sigma, rel=1e-6)


@pytest.mark.parametrize("gain", [5, 500, 5e3, 5e6])
def test_the_tail_of_two_parameters_has_a_closed_form(gain):
    n = 1000
    p = 100
    k = 6
    left = 90
    expected = -(n - p + k - 2) / 2 * np.log1p(gain / (n - 1 + left))
    assert nested_test(gain, left, n, p, k, 2).log == pytest.approx(expected, rel=1e-6)


def test_one_bin_gives_students_t():
    assert goodness_of_fit(2.5**2, 8, 1, 0).value == pytest.approx(2 * stats.t(7).sf(2.5))
    assert PValue.from_rank(0, 99).sigma == pytest.approx(-special.ndtri(0.005))


@pytest.mark.parametrize(
    ("n", "p", "k", "q", "usual"),
    [
        (100, 50, 1, 1, (0.161, 0.036)),
        (60, 30, 4, 2, (0.167, 0.036)),
        (400, 100, 3, 1, (0.087, 0.0092)),
        (1000, 100, 6, 2, (0.066, 0.0047)),
    ],
)
def test_false_alarms_come_at_the_rates_of_the_exact_and_the_usual_test(n, p, k, q, usual, rng):
    """The templates are the last k bins, so each least χ² is that of the bins before them."""
    count = 4000
    white = rng.normal(size=(4000, p))
    roots = np.sqrt(rng.chisquare(n - 1 - np.arange(p), (count, p)))
    for row in range(p):  # forward substitution with Bartlett's factor of a Wishart matrix
        white[:, row] += np.linalg.norm(white[:, :row], axis=1) * rng.normal(size=count)
        white[:, row] /= roots[:, row]
    chi2 = (n - 1) * np.cumsum(white**2, axis=1)
    left = chi2[:, p - k - 1]
    gains = chi2[:, p - k + q - 1] - chi2[:, p - k - 1]
    exact = np.array(
        [nested_test(*pair, n, p, k, q).value for pair in zip(gains, left, strict=True)]
    )
    assert stats.kstest(exact, "uniform").pvalue > 1e-3
    hartlap = stats.chi2(q).sf((n - p - 2) / (n - 1) * gains)
    for level, expected in zip((0.05, 0.0027), usual, strict=True):
        assert np.mean(exact < level) == pytest.approx(level, abs=4 * np.sqrt(level / count))
        assert np.mean(hartlap < level) == pytest.approx(
            expected, abs=4 * np.sqrt(expected / count)
        )


@pytest.mark.parametrize("centred", [True, False])
def test_each_score_is_a_test_against_all_the_others(centred, rng):
    rows = rng.normal(size=(12, 4)) + 1
    others = rows[1:] - centred * rows[1:].mean(axis=0)
    residual = rows[0] - centred * rows[1:].mean(axis=0)
    dof = 11 - centred
    chi2 = residual @ np.linalg.solve(others.T @ others / dof, residual) / (1 + centred / 11)
    expected = stats.f(4, dof - 3).sf(chi2 * (dof - 3) / (4 * dof))
    assert leave_one_out_scores(rows, centred=centred)[0] == pytest.approx(expected)


def test_contrasts_are_orthonormal_and_free_of_the_mean():
    weights = contrasts(np.eye(7))
    np.testing.assert_allclose(weights @ weights.T, np.eye(6), atol=1e-14)
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-14)
