"""Forecasts, against closed forms and against the true errors of many trials."""

import json
from pathlib import Path

import cobaya
import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks.forecast import Trial, scores

from helpers import EMCEE, LIKE, command, load_chain, long, report, said, write_config
from suites import Suite


def column(result, key):
    numbers = result if isinstance(result, dict) else result.as_dict()
    return np.array([entry[key] for entry in numbers["params"].values()], dtype=float)


def test_exact_derivatives_have_the_interval_of_a_chi2_distribution(line):
    result = hl.forecast(line.experiment(data=None))
    (n, p) = (line.n, line.p)
    raw = line.solution()[1]
    dof = n - 1 - p + 2
    np.testing.assert_allclose(column(result, "usual_sd") ** 2, raw.diagonal() / line.hartlap)
    np.testing.assert_allclose(result.as_dict()["covariance"], raw * (n - 1) / (dof - 2))
    np.testing.assert_allclose(
        result.as_dict()["fisher"] @ raw, np.eye(2) * (dof - 2) / 39, 0, 1e-9
    )
    for key, level in (("sd_low", 0.975), ("sd_high", 0.025)):
        expected = raw.diagonal() * (n - 1) / stats.chi2(dof).ppf(level)
        np.testing.assert_allclose(column(result, key) ** 2, expected)
    ratios = column(result, "attained_sd") / column(result, "sd")
    np.testing.assert_allclose(ratios**2, (n - 2) / (n - p + 2 - 2))
    assert column(result, "converged").all()


@pytest.fixture
def exact_options(line):
    """The options of a forecast with the true covariance."""
    return {"simulations": None, "data": None, "covariance": line.sigma, "correction": "none"}


@pytest.fixture
def true_fisher(line):
    return np.linalg.inv(line.solution(line.sigma)[1])


def test_an_exact_covariance_gives_errors_without_an_interval(line, exact_options):
    variances = line.solution(line.sigma)[1].diagonal()
    result = hl.forecast(line.experiment(**exact_options), n_sims=30)
    for key in ("sd", "sd_low", "sd_high", "usual_sd"):
        np.testing.assert_allclose(column(result, key) ** 2, variances)


def test_planned_simulations_widen_the_attained_error(line, exact_options):
    variances = line.solution(line.sigma)[1].diagonal()
    result = hl.forecast(line.experiment(**exact_options), n_sims=30)
    np.testing.assert_allclose(column(result, "attained_sd") ** 2, variances * 28 / 18)


def test_a_fixed_parameter_gives_the_conditional_error(line, exact_options, true_fisher):
    fixed = hl.forecast(line.experiment(**exact_options, priors={"a": (-9, 9), "b": 1}))
    assert column(fixed, "sd") == pytest.approx(true_fisher[0, 0] ** -0.5)


def test_a_gaussian_prior_and_a_black_box_add_their_information(line, exact_options, true_fisher):
    params = {"a": {"prior": [-9, 9]}, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 0.2}}}
    info = line.info(params, **exact_options)
    info["likelihood"]["other"] = "lambda a: -0.5 * ((a - 2) / 0.1) ** 2"
    fisher = report("forecast", write_config(info))["fisher"]
    np.testing.assert_allclose(fisher, true_fisher + np.diag([100, 25]), 1e-4)


def test_a_peaked_prior_adds_information_and_a_loguniform_one_none(
    line, exact_options, true_fisher
):
    priors = {"a": stats.t(50, 2, 0.1), "b": stats.loguniform(0.1, 9)}
    fisher = hl.forecast(line.experiment(**exact_options, priors=priors)).as_dict()["fisher"]
    np.testing.assert_allclose(fisher - true_fisher, np.diag([98, 0]), atol=0.1)


def test_two_experiments_add_their_information(line, exact_options, true_fisher):
    two = [line.experiment(**exact_options), line.experiment(**exact_options, covariance_scale=0.5)]
    np.testing.assert_allclose(hl.forecast(two).as_dict()["fisher"], 3 * true_fisher)


def test_a_curved_model_is_taken_at_the_simulations_mean_or_where_it_is_asked(line):
    simulations = line.simulations - line.simulations.mean(axis=0) + 3 * line.x**0.5
    priors = {"a": (0, 9), "b": (-3, 3)}
    experiment = line.experiment(
        data=None, simulations=simulations, model="power_law", priors=priors
    )
    for fiducial, a, b in ((None, 3, 0.5), ({"a": 1, "b": 2}, 1, 2)):
        result = hl.forecast(experiment, fiducial=fiducial)
        slopes = np.array([line.x**b, a * line.x**b * np.log(line.x)])
        usual = np.linalg.inv(slopes @ np.linalg.solve(line.s, slopes.T) * line.hartlap)
        np.testing.assert_allclose(column(result, "fiducial"), [a, b], 0, 0.01)
        np.testing.assert_allclose(column(result, "usual_sd") ** 2, usual.diagonal(), 0.02)


def test_the_estimate_is_the_jackknife_of_the_products_of_different_seeds(rng):
    """The jackknife is done by brute force, with fewer seeds for one parameter."""
    trial = Trial.draw(rng, 0.2, m=14, p=12, k=2)
    options = trial.options() | {"simulations": None, "covariance": np.eye(12)}
    options["model"]["derivatives"]["c1"] |= {
        "plus": trial.plus[1, :9],
        "minus": trial.minus[1, :9],
    }
    seed_derivatives = (trial.plus - trial.minus) / 2

    def information(without=None):
        seeds = [[s for s in range(m) if s != without] for m in (14, 9)]
        fisher = [
            [
                np.mean(
                    [
                        seed_derivatives[a, s] @ seed_derivatives[b, t]
                        for s in seeds[a]
                        for t in seeds[b]
                        if s != t
                    ]
                )
                for b in (0, 1)
            ]
            for a in (0, 1)
        ]
        return 1 / np.linalg.inv(fisher).diagonal()

    left_out = np.array([information(seed) for seed in range(14)])
    expected = 14 * information() - 13 * left_out.mean(axis=0)
    reach = stats.t(8).ppf(0.975) * np.sqrt(13 * left_out.var(axis=0))
    result = hl.forecast(hl.Experiment(**options))
    np.testing.assert_allclose(column(result, "sd") ** -2, expected, 0.01)
    np.testing.assert_allclose(column(result, "sd_low") ** -2, expected + reach, 0.01)


def at_least(found, share):
    """Within three errors, as if a trial's parameters told only as much as one."""
    return found.mean() > share - 3 * np.sqrt(share * (1 - share) / len(found))


@pytest.mark.parametrize("ratio", [0.03, long(0.3), 1, long(3)])
def test_the_interval_holds_the_true_error(ratio):
    outcomes = scores(ratio, 100, n=300, m=60, p=60, k=3)
    assert at_least(outcomes["holds"], 0.95)
    assert np.median(outcomes["usual"]) == pytest.approx((1 + ratio) ** -0.5, abs=0.04)
    if ratio < 1:
        assert outcomes["flagged"].mean() < 0.05
        for key in ("sd", "attained"):
            assert np.mean(outcomes[key]) == pytest.approx(
                1, abs=0.01 + 3 * np.std(outcomes[key]) / 10
            )
    else:
        assert at_least(outcomes["flagged"], 0.95)


@pytest.mark.parametrize("ratio", [0.01, long(2)])
def test_fewer_simulations_than_bins_bound_the_error_from_above(ratio):
    outcomes = scores(ratio, 20, n=50, m=40, p=80, k=2)
    assert np.isinf(outcomes["usual"]).all()
    assert at_least(outcomes["holds"], 0.95)
    assert outcomes["flagged"].mean() == (ratio > 1)
    assert ratio > 1 or 0.9 < np.median(outcomes["sd"]) < 1.25


def test_fewer_simulations_than_bins_may_be_planned(rng):
    trial = Trial.draw(rng, 0.01, n=400, m=40, p=80, k=2)
    result = hl.forecast(hl.Experiment(**trial.options()), n_sims=60)
    np.testing.assert_allclose(column(result, "sd"), trial.errors, 0.15)
    np.testing.assert_allclose(column(result, "attained_sd"), 1.05 * trial.errors, 0.45)


@pytest.mark.long
def test_the_range_holds_for_differences_from_the_covariances_own_simulations(rng):
    """Their noise is in S too, which the interval allows for."""
    held = []
    for _ in range(150):
        simulations, plus = rng.normal(size=(2, 150, 60))
        model = {"derivatives": {"a": {"plus": 0.3 * plus + 0.15, "step": 1}}}
        entries = hl.forecast(hl.Experiment(simulations=simulations, model=model)).as_dict()[
            "params"
        ]["a"]
        held.append(entries["sd_low"] < 1 / (0.15 * np.sqrt(60)) < (entries["sd_high"] or np.inf))
    assert at_least(np.array(held), 0.95)


def test_it_names_the_derivative_at_fault_and_the_seeds_that_it_needs(rng):
    x = np.linspace(-1, 1, 50)
    noise = rng.normal(size=(5, 3000, 50))

    def forecast(seeds):
        sides = {"a": {"plus": noise[0, :30] + 1, "minus": noise[0, :30] - 1, "step": 1}}
        sides["b"] = {
            "plus": noise[1, :seeds] + x / 8,
            "minus": noise[2, :seeds] - x / 8,
            "step": 1,
        }
        return hl.forecast(hl.Experiment(simulations=noise[3], model={"derivatives": sides}))

    result = forecast(40)
    numbers = result.as_dict()
    assert not column(numbers, "converged").any()
    # False over true information is 1/(2 m) over the mean of (x/8)², and should be a quarter.
    assert numbers["seeds_needed"] == {"b": pytest.approx(128 / np.mean(x**2), rel=0.6)}
    assert "for b, which has 40" in " ".join(str(result).split())
    assert column(forecast(numbers["seeds_needed"]["b"]), "converged").all()
    assert len(result.figure().axes) == 5


def test_parameters_may_reach_the_derivatives_through_a_function(rng):
    trial = Trial.draw(rng, 0.2, n=200, m=30, p=20, k=2)
    direct = hl.forecast(hl.Experiment(**trial.options()))
    params = {
        "u": {"prior": [0.1, 9], "drop": True},
        "c0": "lambda u: np.log(2 * u)",
        "c1": {"prior": [-9, 9]},
    }
    result = hl.forecast({"likelihood": {LIKE: trial.options()}, "params": params})
    slope = 1 / result.fiducial["u"]
    for key in ("sd", "sd_high", "attained_sd"):
        u, c1, c0 = column(result, key)
        np.testing.assert_allclose([slope * u, c1], column(direct, key), 1e-4)
        assert c0 == pytest.approx(column(direct, key)[0], rel=1e-2)


def test_an_emulator_gives_only_what_it_attains(rng):
    suite = Suite(rng, n=300)
    result = hl.forecast(suite.experiment(), fiducial={"a": 0, "b": 0})
    np.testing.assert_allclose(column(result, "attained_sd"), 1.05 * suite.errors, 0.15)
    assert [result.as_dict()["params"]["a"][key] for key in ("sd_low", "sd_high")] == [0, None]


@pytest.mark.parametrize("noise", ["suite", long("simulations"), long("covariance")])
def test_an_emulator_needs_no_data(rng, noise):
    suite = Suite(rng)
    given = {"simulations": suite.draw(100), "covariance": suite.sigma, "suite": None}[noise]
    options = {} if given is None else {noise: given}
    fiducial = {"a": 0.1, "b": 0}
    expected = hl.forecast(suite.experiment(**options), fiducial=fiducial)
    without = suite.experiment(data=None, **options)
    attained = column(hl.forecast(without, fiducial=fiducial), "attained_sd")
    assert attained == pytest.approx(column(expected, "attained_sd"))
    for study in (hl.check, hl.sample, hl.coverage):
        with pytest.raises(hl.InputError, match="data is missing"):
            study(without)


def write_quijote(rng, matched=True, seeds=range(12)):
    """Write folders of seeds with P = 10 (1 + a + b k). 1% of each box's noise is its own."""
    k = np.linspace(0.1, 1, 10)
    noise = rng.normal(size=(3, 60, 10))
    points = {"fiducial": 0 * k, "a_p": 0.1 + 0 * k, "a_m": -0.1 + 0 * k, "b_p": 0.1 * k}
    for name, shift in points.items():
        for seed in range(60) if name == "fiducial" else seeds:
            seed_noise = noise[0 if matched or name == "fiducial" else 1 + (name == "a_m"), seed]
            Path(name, str(seed)).mkdir(parents=True)
            spectrum = 10 * (1 + shift) + seed_noise + 0.01 * rng.normal(size=10)
            np.savetxt(f"{name}/{seed}/Pk.txt", np.transpose([k, spectrum]))
    files = {name: {"file": f"{name}/*/Pk.txt", "columns": 1} for name in points}
    derivatives = {
        "a": {"plus": files["a_p"], "minus": files["a_m"], "step": 0.1, "fiducial": 0.3},
        "b": {"plus": files["b_p"], "step": 0.1},
    }
    like = {"simulations": files["fiducial"], "model": {"derivatives": derivatives}}
    return {"likelihood": {LIKE: like}, "params": {name: {"prior": [-3, 3]} for name in "ab"}}


def test_folders_of_seeds_give_a_table_and_a_figure(rng):
    config = write_config(write_quijote(rng, seeds=[3, 5, *range(20, 30)]))
    assert "95% interval" in said("forecast", config, "--output", "out")
    result = json.loads(Path("out/forecast.json").read_text())
    assert Path(result["figure"]).exists()
    assert result["noise_share"] < 0.01
    slopes = 10 * np.array([np.ones(10), np.linspace(0.1, 1, 10)])
    true = np.linalg.inv(slopes @ slopes.T).diagonal() ** 0.5
    np.testing.assert_allclose(column(result, "sd"), true, 3 / np.sqrt(2 * 50))


def test_studies_that_need_data_refuse_an_input_without_them(rng):
    config = write_config(write_quijote(rng, seeds=[3, 5, *range(20, 30)]))
    for words in (["check"], ["compress"]):
        assert "data is missing" in command(*words, config, status=1)


@pytest.fixture
def last_box_as_data(rng):
    """A Cobaya input of derivatives from folders of seeds, whose last fiducial box is the data."""
    info = write_quijote(rng)
    info["likelihood"][LIKE] |= {
        "data": {"file": "fiducial/59/Pk.txt", "columns": 1},
        "exclude_sims": 59,
        "bin_range": [1, 10],
    }
    return info


def test_derivatives_give_the_likelihood_of_a_linear_model(last_box_as_data):
    experiment = hl.Experiment(**last_box_as_data["likelihood"][LIKE])
    tables = {
        n: np.array(
            [np.loadtxt(f"{n}/{s}/Pk.txt")[1:, 1] for s in range(60 if n == "fiducial" else 12)]
        )
        for n in ("fiducial", "a_p", "a_m", "b_p")
    }
    *simulations, data = tables["fiducial"]
    a = np.mean(tables["a_p"] - tables["a_m"], 0) / 0.2
    b = np.mean(tables["b_p"] - simulations[:12], 0) / 0.1
    residual = data - np.mean(simulations, 0) - 0.2 * a - 0.1 * b
    chi2 = residual @ np.linalg.solve(np.cov(np.transpose(simulations)), residual)
    assert experiment.log_like(a=0.5, b=0.1) == pytest.approx(-chi2 / 2 * (59 - 9 - 2) / 58)


def test_check_passes_derivatives_from_matched_seeds(last_box_as_data):
    assert "ok derivatives" in said("check", write_config(last_box_as_data))


def test_derivatives_are_compressed_and_sampled_like_any_other_model(last_box_as_data):
    like = last_box_as_data["likelihood"][LIKE]
    config = write_config(last_box_as_data | {"sampler": {EMCEE: {"ess": 300, "seed": 1}}})
    command("compress", config, "--output", "small")
    compressed = hl.compress(hl.Experiment(**like, priors=dict.fromkeys("ab", (-3, 3)))).experiment
    model = cobaya.get_model("small/compressed.yaml")
    assert model.loglike([0.5, 0.1])[0] == pytest.approx(compressed.log_like([0.5, 0.1]), 1e-4)
    assert "would hide it" in command("forecast", "small/compressed.yaml", status=1)
    cobaya.run("small/compressed.yaml")
    assert load_chain("small/chains/compressed").mean("a") == pytest.approx(0.3, abs=0.3)


def test_noisy_derivatives_are_warned_of_at_set_up(rng, caplog):
    info = write_quijote(rng, matched=False)
    info["likelihood"][LIKE]["data"] = "mean"
    hl.Experiment(**info["likelihood"][LIKE])
    assert "The noise of the derivatives of" in caplog.text


def test_noisy_derivatives_fail_check(rng):
    info = write_quijote(rng, matched=False)
    info["likelihood"][LIKE]["data"] = "mean"
    config = write_config(info)
    assert "!! derivatives" in said("check", config)


def test_noisy_derivatives_are_warned_of_by_compress_and_in_its_output(rng, caplog):
    info = write_quijote(rng, matched=False)
    info["likelihood"][LIKE]["data"] = "mean"
    config = write_config(info)
    assert "errors may be too small" in said("compress", config, "--output", "small")
    caplog.clear()
    cobaya.get_model("small/compressed.yaml")
    assert "The noise of the derivatives of" in caplog.text


def remove(path):
    return lambda sides: Path(path).unlink()


def rebin(sides):
    for path in Path("a_m").glob("*/Pk.txt"):
        np.savetxt(path, np.loadtxt(path) + np.array([0.03, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d["a"].update(step=0),
            "derivatives of a: step must be a number other than zero",
        ),
        (lambda d: d["a"].update(minus=d["a"]["plus"]), "plus and minus are the same"),
        (lambda d: d["a"].update(minus=np.ones((12, 9))), "length 9, and the data have length 10"),
        (lambda d: d["a"].update(minus=np.eye(10)[:9]), "plus has 12 simulations, and minus has 9"),
        (rebin, "its files have x = 0.13 in bin 0, and those of simulations have 0.1"),
        (remove("a_m/7/Pk.txt"), "minus lacks the seeds 7, which plus has"),
        (remove("a_p/11/Pk.txt"), "plus lacks the seeds 11, which minus has"),
        (remove("fiducial/2/Pk.txt"), "derivatives of b: simulations lacks the seeds 2"),
        (lambda d: d["b"].update(exclude_seeds=[0, 1, 2, 3, 4]), "at least 8 seeds.*b has 7"),
        (lambda d: d.update(b=d["a"]), "a, b are degenerate"),
        (lambda d: d["a"].pop("step"), "step is missing"),
        (lambda d: d["a"].update(fiducial=4), "are at 4, outside its prior"),
        (lambda d: d["a"].update(minus=1e3 * np.sin(np.c_[1:13] * np.arange(1, 11))), "one unit"),
        (lambda d: d["b"].update(plus=np.c_[:12] * np.arange(10)), "seed 0 has 0 in every bin"),
        (lambda d: d["a"].update(steps=1), "unknown field 'steps'"),
    ],
)
def test_bad_derivatives_are_refused(rng, change, message):
    info = write_quijote(rng)
    change(info["likelihood"][LIKE]["model"]["derivatives"])
    with pytest.raises(hl.InputError, match=message):
        hl.forecast(info)


def test_a_failed_seed_is_named_as_exclude_seeds_takes_it(rng):
    info = write_quijote(rng, seeds=range(5, 17))
    np.savetxt("a_m/7/Pk.txt", np.c_[np.linspace(0.1, 1, 10), np.zeros(10)])
    with pytest.raises(hl.InputError, match=r"seed 7 \(a_m/7/Pk.txt\) has 0 in every bin"):
        hl.forecast(info)
    info["likelihood"][LIKE]["model"]["derivatives"]["a"]["exclude_seeds"] = 7
    assert hl.forecast(info).as_dict()["noise_share"] < 0.01


def test_cite_describes_an_input_without_data_as_a_forecast(rng):
    info = write_quijote(rng)
    assert "Fisher matrix" in hl.cite(info).text
    info["likelihood"][LIKE]["data"] = "mean"
    assert "$n = 60$ simulations" in hl.cite(info).text


def test_a_missing_seed_can_be_left_out(rng):
    info = write_quijote(rng)
    Path("a_m/7/Pk.txt").unlink()
    info["likelihood"][LIKE]["model"]["derivatives"]["a"]["exclude_seeds"] = 7
    assert hl.forecast(info).as_dict()["noise_share"] < 0.01


def test_derivatives_without_noise_are_templates(line, caplog):
    slopes = {"a": line.x**2, "b": np.cos(line.x)}
    sides = {
        n: {"plus": [slope] * 8, "minus": [-slope] * 8, "step": 1} for n, slope in slopes.items()
    }
    result = hl.forecast(line.experiment(model={"derivatives": sides}))
    assert "taken to have no noise" in caplog.text
    exact = hl.forecast(line.experiment(model={"templates": slopes}))
    for key in ("sd", "sd_low", "sd_high", "usual_sd", "attained_sd"):
        np.testing.assert_allclose(column(result, key), column(exact, key))
