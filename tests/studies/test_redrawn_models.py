"""A trial draws anew all that came from simulations, as a whole new analysis would."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import long
from suites import Suite

GRID = np.linspace(-1, 3, 4001)
OPTIONS = {"correction": "matched", "priors": {"a": (-10, 10)}}


def noisy_slopes(rng, n_seeds):
    """The true slope is 1 in every bin, and so are the data."""
    plus, minus = rng.normal(size=(2, n_seeds, 30))
    sides = {"plus": plus + 0.1, "minus": minus - 0.1, "step": 0.1}
    data, *simulations = rng.normal(size=(101, 30))
    model = {"derivatives": {"a": sides}}
    return hl.Experiment(data=data + 1, simulations=simulations, model=model, **OPTIONS)


def noisy_mean(rng):
    """The mean of 12 small boxes has eight times the variance of the data."""
    simulations = 3 + rng.normal(size=(12, 3))
    data = 3 + 0.1 * rng.normal(size=3)
    model = {"templates": {"a": "mean"}}
    options = OPTIONS | {"covariance_scale": 0.01}
    return hl.Experiment(data=data, simulations=simulations, model=model, **options)


def noisy_centre(rng):
    """The slopes are exact, and only the four seeds' own mean gives the centre."""
    boxes = 3 * rng.normal(size=(4, 30))
    model = {"derivatives": {"a": {"plus": boxes + 0.1, "minus": boxes - 0.1, "step": 0.1}}}
    data, *simulations = rng.normal(size=(101, 30))
    covariance = np.cov(np.transpose(simulations))
    return hl.Experiment(data=data + 1, covariance=covariance, n_sims=100, model=model, **OPTIONS)


ANALYSES = {
    "slopes of 10 seeds": lambda rng: noisy_slopes(rng, 10),
    "slopes of 300 seeds": lambda rng: noisy_slopes(rng, 300),
    "compressed slopes": lambda rng: hl.compress(noisy_slopes(rng, 10)).experiment,
    "mean": noisy_mean,
    "centre": noisy_centre,
}


def holds_the_truth(experiment):
    log_like = experiment.log_like(a=GRID)
    weights = np.exp(log_like - log_like.max())
    return abs(2 * weights[GRID < 1].sum() / weights.sum() - 1) < 0.6827


@pytest.mark.parametrize(
    "name",
    [
        "slopes of 10 seeds",
        "mean",
        *map(long, ["slopes of 300 seeds", "compressed slopes", "centre"]),
    ],
)
def test_coverage_is_that_of_whole_new_analyses(name, rng):
    count = 120
    expected = np.mean([holds_the_truth(ANALYSES[name](rng)) for _ in range(count)])
    assert expected > 0.683 - 3.5 * 0.465 / np.sqrt(count)
    measured = []
    for seed in range(8):
        options = {"trials": 40, "truth": {"a": 1}, "corrections": "matched", "seed": seed}
        result = hl.coverage(ANALYSES[name](rng), **options).as_dict()
        measured.append(result["corrections"]["matched"]["params"]["a"]["coverage68"])
    error = np.hypot(
        np.sqrt(max(expected * (1 - expected), 1 / count) / count), stats.sem(measured)
    )
    assert np.mean(measured) == pytest.approx(expected, abs=3.5 * error)


def test_the_reference_knows_the_true_model(rng):
    result = hl.coverage(noisy_slopes(rng, 10), trials=300, truth={"a": 1}).as_dict()
    held = result["known_covariance"]["params"]["a"]["coverage68"]
    assert held == pytest.approx(0.683, abs=3.5 * 0.465 / 300**0.5)


def test_a_marginalised_mean_is_drawn_anew_and_allowed_for(rng):
    x = np.linspace(0, 1, 4)
    options = OPTIONS | {"covariance_scale": 0.01, "marginalise": {"c": {"template": "mean"}}}
    simulations = 3 + rng.normal(size=(20, 4))
    model = {"templates": {"a": x}}
    experiment = hl.Experiment(data=3 + x, simulations=simulations, model=model, **options)
    result = hl.coverage(experiment, trials=200, corrections="matched").as_dict()
    held = result["corrections"]["matched"]["params"]["a"]["coverage68"]
    assert held == pytest.approx(0.683, abs=3.5 * 0.465 / 200**0.5)


@pytest.mark.long
def test_simulated_p_values_allow_for_a_noisy_mean(rng):
    results = [hl.significance(noisy_mean(rng), {"a": 1}, trials=39).as_dict() for _ in range(60)]
    assert {result["method"] for result in results} == {"simulated"}
    assert stats.kstest([run["p_value"] for run in results], "uniform").pvalue > 0.001


def beside_a_precise_measurement(suite):
    """An emulator, and a second experiment that pins down a to 0.002."""
    data, *simulations = 0.2 + 0.004 * suite.rng.normal(size=(41, 4))
    precise = hl.Experiment(
        data=data,
        simulations=simulations,
        model={"templates": {"a": np.ones(4)}},
        correction="matched",
    )
    return [suite.experiment(), precise]


def test_held_out_nodes_keep_the_other_likelihoods(rng):
    suite = Suite(rng, n=120)
    result = hl.coverage(beside_a_precise_measurement(suite)).as_dict()
    params = result["corrections"]["emulator"]["params"]
    assert params["a"]["rms_error"] == pytest.approx(0.002, rel=0.4)
    for entry in params.values():
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])


def test_an_emulator_behind_a_function_keeps_the_other_likelihoods(rng):
    info = Suite(rng).info()
    half = {"prior": [-0.5, 0.5], "drop": True}
    info["params"] = {"half": half, "a": "lambda half: 2 * half", "b": {"prior": [-1, 1]}}
    info["likelihood"]["other"] = "lambda b: -0.5 * (b / 0.001) ** 2"
    result = hl.coverage(info, trials=2).as_dict()
    params = result["corrections"]["emulator"]["params"]
    assert (result["source"], list(params)) == ("gaussian", ["half", "b", "a"])
    assert params["b"]["mean_width"] == pytest.approx(0.002, rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("noise", [1, 0])
def test_new_suites_cover_a_given_truth(rng, noise):
    suite = Suite(rng, noise=noise)
    experiment = suite.experiment(**({} if noise else {"simulations": suite.draw(60)}))
    result = hl.coverage(experiment, truth={"a": 0.3, "b": 0}, trials=300).as_dict()
    for entry in result["corrections"]["as_configured"]["params"].values():
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])


@pytest.mark.long
@pytest.mark.parametrize(("p", "noise"), [(20, 1), (100, 1), (20, 0)])
def test_the_p_values_of_an_emulator_are_uniform(rng, p, noise):
    null_tests = []
    detections = []
    for _ in range(40):
        suite = Suite(rng, p=p, noise=noise)
        options = {} if noise else {"simulations": suite.draw(100)}
        fixed = suite.experiment(priors={"a": 0.2, "b": -0.1}, **options)
        null_tests.append(hl.null_test(fixed).as_dict()["p_value"])
        detections.append(
            hl.significance(suite.experiment(**options), {"a": 0.2}).as_dict()["p_value"]
        )
    assert stats.kstest(null_tests, "uniform").pvalue > 0.001
    assert stats.kstest(detections, "uniform").pvalue > 0.001


def test_a_null_test_sees_a_misfit_that_the_summaries_do_not(rng):
    suite = Suite(rng, n=150)
    ripple = 0.5 * (-1) ** np.arange(20)
    experiment = suite.experiment(data=suite.data + ripple, priors={"a": 0.2, "b": -0.1})
    assert experiment.evaluate({"a": 0.2, "b": -0.1})[1] < stats.chi2.isf(0.001, experiment.p)
    assert hl.null_test(experiment).as_dict()["p_value"] < 0.01


def far_from_the_fiducial_point(rng, **options):
    """The slopes' noise is a twentieth of their information, and a = 8 is far from 0."""
    plus, minus = rng.normal(size=(2, 10, 30))
    model = {"derivatives": {"a": {"plus": plus + 1, "minus": minus - 1, "step": 1}}}
    data, *simulations = rng.normal(size=(601, 30))
    return hl.Experiment(data=data + 8, simulations=simulations, model=model, **OPTIONS | options)


def test_a_p_value_is_exact_only_where_the_model_has_little_noise(rng):
    far = far_from_the_fiducial_point(rng)
    near = far.with_data(far.dataset.data - 8)
    assert hl.significance(near, {"a": 0}).as_dict()["method"] == "exact"
    assert hl.significance(far, {"a": 8}).as_dict()["method"] == "approximate"
    assert far.dataset.model_noise == pytest.approx(8**2 / (2 * 10), rel=3.5 * np.sqrt(2 / 270))
