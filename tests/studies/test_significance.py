"""Detections: the exact test, where it fails, and the simulated null."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import command, report

X = np.linspace(0, 1, 24)


def exact(line, b=1.0):
    """The gain in χ² from freeing b, and its p-value, by plain algebra."""
    weighted = np.linalg.solve(line.s, line.x)
    left = line.chi2(*line.solution()[0])
    gain = line.chi2(weighted @ (line.data - b) / (weighted @ line.x), b) - left
    dof = line.n - line.p + 1
    return gain, stats.f(1, dof).sf(gain / (line.n - 1 + left) * dof)


def peak(x, height, centre, base):
    return height * np.exp(-(((x - centre) / 0.04) ** 2) / 2) + base


def search(noise, height=0.0, **options):
    priors = {"height": (0, 50), "centre": (0, 1), "base": (-50, 50)}
    data = peak(X, height, 0.6, 1) + noise[0]
    return hl.Experiment(
        x=X, data=data, simulations=noise[1:], model=peak, priors=priors, **options
    )


def assert_simulated(found, expected):
    simulated = found["simulated"]
    assert simulated["p_value"] == pytest.approx(expected, abs=4 * simulated["p_value_error"])


@pytest.mark.parametrize("b", [1.0, 0.2, -9.0])
@pytest.mark.parametrize("correction", ["hartlap", "matched"])
def test_a_linear_model_is_exact(line, b, correction):
    result = hl.significance(line.experiment(correction=correction), {"b": b}).as_dict()
    (gain, chance) = exact(line, b)
    assert (result["method"], result["warnings"]) == ("exact", [])
    assert result["delta_chi2"] == pytest.approx(gain, rel=1e-6)
    assert result["p_value"] == pytest.approx(chance, rel=1e-5)
    assert result["usual"]["sigma"] == pytest.approx(np.sqrt(line.hartlap * gain), rel=1e-6)


def test_a_null_of_all_parameters_has_the_p_value_of_the_f_test(line):
    left = line.chi2(*line.solution()[0])
    both = hl.significance(line.experiment(), {"a": 2, "b": 1}).as_dict()
    dof = line.n - line.p
    assert both["p_value"] == pytest.approx(
        stats.f(2, dof).sf((line.chi2() - left) / (line.n - 1 + left) * dof / 2)
    )


def test_a_null_of_a_marginalised_parameter_or_one_with_a_prior_is_exact(line):
    options = {"model": {"templates": {"a": line.x}}, "priors": None}
    marginalised = line.experiment(**options, marginalise={"b": {"template": np.ones(12)}})
    with_prior = line.experiment(priors={"a": None, "b": stats.norm(3, 0.1)})
    for experiment in (marginalised, with_prior):
        result = hl.significance(experiment, {"b": 1}).as_dict()
        assert (result["method"], result["p_value"]) == (
            "exact",
            pytest.approx(exact(line)[1], rel=1e-5),
        )


def test_trials_reproduce_the_exact_test(line):
    result = hl.significance(line.experiment(), {"b": 1}, trials=600).as_dict()
    assert (result["method"], result["simulated"]["source"]) == ("exact", "gaussian")
    assert_simulated(result, exact(line)[1])


def test_jobs_do_not_change_the_trials(line):
    few = [
        hl.significance(line.experiment(), {"b": 1}, trials=40, jobs=jobs).as_dict()
        for jobs in (1, 2)
    ]
    assert few[0] == few[1]
    assert few[0]["simulated"]["source"] == "mocks"


@pytest.mark.long
def test_a_null_on_the_edge_halves_the_p_value(line):
    b = line.solution()[0][1] - 0.25
    experiment = line.experiment(priors={"a": (-20, 20), "b": (b, 20)})
    assert (
        "the fit lies at or near a bound of b"
        in hl.significance(experiment, {"b": b}).as_dict()["inexact"]
    )
    result = hl.significance(experiment, {"b": b}, trials=600).as_dict()
    assert result["method"] == "simulated"
    assert_simulated(result, exact(line, b)[1] / 2)


@pytest.mark.long
def test_priors_and_other_likelihoods_with_exact_covariances_give_a_gaussian(line):
    options = {"simulations": None, "covariance": line.sigma, "correction": "none"}
    params = {"a": {"prior": {"dist": "norm", "loc": 2, "scale": 0.1}}, "b": {"prior": [-20, 20]}}
    info = line.info(params, **options)
    info["likelihood"]["other"] = "lambda a, b: -((a + b - 3.1) ** 2) / (2 * 0.2**2)"
    design = np.vstack(
        [
            np.linalg.solve(np.linalg.cholesky(line.sigma), np.c_[line.x, np.ones(12), line.data]),
            [10, 0, 20],
            [5, 5, 15.5],
        ]
    )
    covariance = np.linalg.inv(design[:, :2].T @ design[:, :2])
    sigma = abs((covariance @ design[:, :2].T @ design[:, 2])[1] - 1.1) / np.sqrt(covariance[1, 1])
    result = hl.significance(info, {"b": 1.1}, trials=1000).as_dict()
    assert len(result["inexact"]) == 2
    assert result["linear"]["sigma"] == pytest.approx(sigma, abs=0.01)
    assert_simulated(result, 2 * stats.norm.sf(sigma))


def test_a_weak_prior_changes_the_exact_significance_little(line):
    experiment = line.experiment(priors={"a": stats.norm(2, 30), "b": None}, n_sims=20)
    flat, result = (
        hl.significance(e, {"b": -1}).as_dict() for e in (line.experiment(n_sims=20), experiment)
    )
    assert (flat["method"], result["method"]) == ("exact", "approximate")
    assert result["sigma"] == pytest.approx(flat["sigma"], rel=0.02)


def test_a_wrapped_likelihood_is_approximate(line):
    hidden = {"hidden": {"external": lambda a, b: -line.chi2(a, b) / 2}}
    wrapper = {"likelihood": hidden, "n_sims": line.n, "n_bins": line.p, "correction": "matched"}
    wrapper |= {"already_applied": "none", "log_normalisation": 0}
    info = line.info() | {"likelihood": {"hartlap_like.CorrectedLikelihood": wrapper}}
    result = hl.significance(info, {"b": 0.2}).as_dict()
    assert result["method"] == "approximate"
    assert result["sigma"] == pytest.approx(stats.norm.isf(exact(line, 0.2)[1] / 2), rel=0.1)
    assert result["usual"]["sigma"] ** 2 == pytest.approx(
        line.hartlap * exact(line, 0.2)[0], rel=1e-3
    )


def test_a_peak_of_free_position_has_no_p_value_without_trials(rng):
    experiment = search(rng.normal(size=(61, 24)), 3.5)
    result = hl.significance(experiment, {"height": 0}).as_dict()
    assert (result["p_value"], result["method"]) == (None, "none")
    assert "no effect to centre (the look-elsewhere effect)" in result["inexact"][0]


def test_the_search_finds_the_highest_peak(rng):
    experiment = search(rng.normal(size=(61, 24)), 3.5)
    result = hl.significance(experiment, {"height": 0}).as_dict()
    whiten = np.linalg.inv(np.linalg.cholesky(experiment.dataset.covariance.matrix))
    ones = whiten @ np.ones(24)
    data = whiten @ experiment.dataset.data
    bumps = peak(X, 1, np.linspace(0, 1, 2001)[:, None], 0) @ whiten.T
    bumps -= np.outer(bumps @ ones, ones) / (ones @ ones)
    assert result["delta_chi2"] == pytest.approx(
        np.max(bumps @ data / np.linalg.norm(bumps, axis=1)) ** 2, abs=0.02
    )


def test_a_compressed_search_for_a_peak_is_refused(rng):
    experiment = search(rng.normal(size=(61, 24)), 3.5)
    with pytest.raises(hl.InputError, match="Test the uncompressed analysis"):
        hl.significance(hl.compress(experiment).experiment, {"height": 0})


@pytest.mark.long
def test_the_simulated_p_values_of_a_peak_are_uniform(rng):
    count = 200
    runs = [
        hl.significance(
            search(rng.normal(size=(41, 24))), {"height": 0}, trials=19, seed=seed
        ).as_dict()
        for seed in range(count)
    ]
    simulated, local = np.transpose([(run["p_value"], run["linear"]["p_value"]) for run in runs])
    assert np.mean(simulated < 0.051) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 / count))
    assert stats.kstest(simulated, "uniform").statistic < 0.05 + 1.95 / np.sqrt(count)
    assert np.mean(local < 0.05) > 0.15


def test_a_strong_signal_gives_a_bound(rng):
    result = hl.significance(search(rng.normal(size=(61, 24)), 30), {"height": 0}, trials=99)
    assert result.as_dict()["simulated"]["is_bound"]
    assert "< 0.010" in str(result)
    assert len(result.figure().axes[0].lines) == 3


def test_heavy_tailed_mocks_overrule_the_gaussian(rng):
    mocks = rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 4))
    level = 6.0
    mocks[:9] += 8
    experiment = hl.Experiment(
        data=np.full(4, level), simulations=mocks, model={"templates": {"a": np.ones(4)}}
    )
    result = hl.significance(experiment, {"a": 0}, trials=400).as_dict()
    assert (result["method"], result["simulated"]["source"]) == ("simulated", "mocks")
    assert_simulated(result, np.mean(np.abs(mocks[:, 0]) > level))


def test_after_compression_the_p_value_is_that_of_students_t(line):
    small = hl.compress(line.experiment(n_sims=12)).experiment
    dataset = small.dataset
    result = hl.significance(small, {"b": 1}).as_dict()
    inverse = np.linalg.inv(np.c_[line.x, np.ones(12)].T @ dataset.reduction.projection)[:, 1]
    t = (dataset.data @ inverse - 1) / np.sqrt(inverse @ dataset.covariance.matrix @ inverse)
    assert result["p_value"] == pytest.approx(2 * stats.t(dataset.n_sims - 1).sf(abs(t)), rel=1e-5)


def test_a_null_that_the_projection_has_dropped_is_refused(line):
    with pytest.raises(hl.InputError, match="The projection has dropped that direction"):
        hl.significance(line.experiment(projection=line.x[:, None]), {"b": 1})


def test_the_command_gives_the_exact_p_value_and_a_figure(line):
    result = report("significance", line.write(), "--null", "b=1", "--trials", 20, "--linearise")
    assert result["p_value"] == pytest.approx(exact(line)[1], rel=1e-5)
    assert Path(result["figure"]).stat().st_size > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--null", "b=30"], "b = 30 is outside the priors"),
        (["--null", "c=0"], "parameter"),
        (["--null", "b=1", "--max-calls", 1], "failed, since its budget"),
    ],
)
def test_a_bad_null_is_refused(line, words, message):
    params = {"a": {"prior": [0.1, 20], "ref": 15}, "b": {"prior": [-5, 5], "ref": 4}}
    line.write(params=params, model="numpy_model:f", python_path=".")
    Path("numpy_model.py").write_text("def f(x, a, b):\n    return a * x**b\n")
    assert message in command("significance", "run.yaml", *words, status=1)


def test_a_failed_mock_is_named_in_the_result(line):
    mocks = np.vstack([line.simulations, np.full(line.p, -999)])
    result = hl.significance(line.experiment(simulations=mocks), {"b": 0}).as_dict()
    assert f"Simulation row {line.n} is" in result["warnings"][0]
