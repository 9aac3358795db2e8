from pathlib import Path

import numpy as np
import pytest

from hartlap_like.parallel import run_in_pool
from hartlap_like.studies.paper import lensing, traces
from hartlap_like.studies.paper.monte_carlo import MonteCarloExperiment, monte_carlo_mean

from helpers import report


@pytest.mark.long
def test_a_quick_run_agrees_with_the_closed_forms_and_the_paper():
    result = report("paper", "--quick", "--output", "out")
    curves = {(c["figure"], c["case"], c["quantity"]): c for c in result["curves"]}

    def agrees(key, p, expected, slack=0.0):
        index = curves[key]["p"].index(p)
        return abs(curves[key]["value"][index] - expected) < 4 * curves[key]["error"][index] + slack

    for noise, pseudo in {"constant": 2.1, "linear": 4.9, "correlated": 3.6}.items():
        for p in (30, 48):
            assert agrees((1, noise, "uncorrected"), p, (58 - p) / 59)
            assert agrees((1, noise, "corrected"), p, 1)
        assert agrees((1, noise, "pseudo-inverse"), 120, pseudo, 0.05)
    for p in (30, 48, 52):
        assert agrees((2, "line", "sqrt det F^-1"), p, (60 - p) / (58 - p))
        assert agrees((2, "line", "marginalised ln L"), p, (58 - p) / (59 - p))
    for p in (10, 30):
        assert agrees((3, "bootstrap", "corrected"), p, 1, 0.01)
        assert agrees((3, "log-normal", "corrected"), p, 0.62, 0.02)
    for key, curve in curves.items():
        for p, expected in zip(curve["p"], curve["closed_form"], strict=True):
            assert expected is None or agrees(key, p, expected)
    assert all(Path(figure).stat().st_size > 10_000 for figure in result["figures"])
    assert "up to 30% too large" in Path("out/table.md").read_text()


def test_a_seed_gives_one_result_on_any_number_of_cores():
    def mean(jobs, seed):
        experiment = MonteCarloExperiment("test", traces.log_normal_trial, 25, 4)
        return run_in_pool(
            lambda pool: monte_carlo_mean(pool, seed, experiment), None, jobs=jobs
        ).mean

    np.testing.assert_array_equal(mean(1, 5), mean(2, 5))
    assert np.all(mean(1, 5) != mean(1, 6))


def test_the_pseudo_inverse_is_numpys(rng):
    simulations = rng.normal(size=(10, 25))
    expected = np.linalg.pinv(np.cov(simulations.T)).trace()
    assert traces.inverse_trace(simulations) == pytest.approx(expected)


def test_pair_counts_follow_the_distribution_of_distances_in_a_square(rng):
    counts = lensing.pair_count_trial(60, rng)[:, :120].sum(axis=1) / (500 * 499 / 2)
    within_half = np.pi / 4 - 8 / 3 / 8 + 1 / 32
    assert counts.mean() == pytest.approx(within_half, abs=4 * counts.std() / 60**0.5)
