"""The noise of the simulations' mean, where the model holds that mean."""

import cobaya
import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import LIKE

N = 30
SCALE = 0.04
DOUBT = "The model holds the mean of 30 simulations, whose own noise has 83%"


def small_boxes(rng, **changes):
    options = {
        "data": 10 + np.sqrt(SCALE) * rng.normal(size=5),
        "simulations": 10 + rng.normal(size=(N, 5)),
        "covariance_scale": SCALE,
        "model": {"templates": {"a": "mean"}},
    }
    return options | changes


def test_a_noisy_mean_is_warned_of_at_set_up(rng, caplog):
    hl.Experiment(**small_boxes(rng))
    assert DOUBT in caplog.text


def test_a_noisy_mean_is_warned_of_beside_a_p_value(rng):
    options = small_boxes(rng)
    experiment = hl.Experiment(**options)
    fixed = hl.Experiment(**options, priors={"a": 1})
    for result in (hl.significance(experiment, {"a": 1}), hl.null_test(fixed)):
        assert DOUBT in result.as_dict()["warnings"][0]


def test_a_noisy_mean_fails_check(rng):
    options = small_boxes(rng)
    experiment = hl.Experiment(**options)
    assert "!!  mean" in str(hl.check(experiment))


def test_a_noisy_mean_is_warned_of_under_cobaya(rng, caplog):
    options = small_boxes(rng)
    cobaya.get_model({"likelihood": {LIKE: options}, "params": {"a": {"prior": [0, 2]}}})
    assert DOUBT in caplog.text


def test_derivatives_are_about_that_mean_too(rng, caplog):
    noise = rng.normal(size=(10, 5))
    sides = {"plus": 11 + noise, "minus": 9 + noise, "step": 1}
    hl.Experiment(**small_boxes(rng, model={"derivatives": {"a": sides}}))
    assert DOUBT in caplog.text


@pytest.mark.parametrize(
    "changes", [{"covariance_scale": 1}, {"data": "mean"}, {"model": {"templates": {"a": [1] * 5}}}]
)
def test_there_is_no_warning_where_it_does_not_matter(rng, caplog, changes):
    hl.Experiment(**small_boxes(rng, **changes))
    assert "holds the mean" not in caplog.text


@pytest.mark.long
def test_the_cure_that_it_names_makes_the_p_values_uniform(rng):
    def p_values(scale):
        experiments = (
            hl.Experiment(**small_boxes(rng, covariance_scale=scale)) for _ in range(200)
        )
        return [
            hl.significance(experiment, {"a": 1}).as_dict()["p_value"] for experiment in experiments
        ]

    assert stats.kstest(p_values(SCALE), "uniform").pvalue < 0.01
    assert stats.kstest(p_values(SCALE + 1 / N), "uniform").pvalue > 0.001
