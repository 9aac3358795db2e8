"""simulate, compare, demo, plan, and what all commands share."""

import json
import subprocess
import sys
from pathlib import Path

import cobaya
import numpy as np
import pytest
from getdist import MCSamples
from scipy import stats

from hartlap_like.studies.compare.chain import Chain

from helpers import BIN, EMCEE, command, report, said

AREA68, AREA95 = np.pi * stats.chi2(2).ppf([0.6827, 0.95])


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        ("constant", np.eye(3)),
        ("linear", np.diag([0.75, 0.5, 0.25])),
        ("correlated", 1 / np.array([[1, 1.05, 1.1], [1.05, 1, 1.05], [1.1, 1.05, 1]])),
    ],
)
def test_simulate_draws_from_the_papers_models(noise, expected):
    words = "--covariance", noise, "--n-bins", 3, "--n-sims", 20_000, "--sigma", 1
    files = report("simulate", "--model", "power_law", *words)["files"]
    np.testing.assert_allclose(np.loadtxt(files["true_covariance"]), expected, rtol=1e-9)
    x = np.loadtxt(files["data"])[:, 0]
    simulations = np.loadtxt(files["simulations"])
    np.testing.assert_allclose(simulations.mean(axis=0), 2 * x**1.5, atol=4 / 20_000**0.5)
    np.testing.assert_allclose(np.cov(simulations.T), expected, atol=4 * (2 / 20_000) ** 0.5)


@pytest.mark.long
def test_compare_agrees_with_the_closed_forms(line):
    np.savetxt("true.txt", line.sigma)
    config = line.write(extra={"sampler": {EMCEE: {"ess": 40_000, "seed": 1}}})
    result = report("compare", config, "--true-covariance", "true.txt", "--output", "out")
    best, estimated = line.solution()
    size, true_size = (np.sqrt(np.linalg.det(c)) for c in (estimated, line.solution(line.sigma)[1]))
    t_reach = (39 + line.chi2(*best)) * 2 * stats.f(2, 29).ppf([0.6827, 0.95]) / 29
    areas = {
        "true": true_size * np.array([AREA68, AREA95]),
        "none": size * np.array([AREA68, AREA95]),
        "hartlap": size * np.array([AREA68, AREA95]) / line.hartlap,
        "matched": size * np.pi * t_reach,
    }
    assert list(result["chains"]) == list(areas)
    for name, (inner, outer) in areas.items():
        chain = result["chains"][name]
        assert (chain["area68"], chain["area95"]) == pytest.approx((inner, outer), rel=0.05)
        assert chain["area68_ratio"] == pytest.approx(inner / areas["true"][0], rel=0.05)
    assert result["chains"]["none"]["expected_area68_ratio"] == pytest.approx(28 / 39)
    assert result["chains"]["hartlap"]["expected_area68_ratio"] == pytest.approx(28 / 26)


def test_compare_reads_its_own_output_back(line):
    np.savetxt("true.txt", line.sigma)
    config = line.write(extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}})
    result = report("compare", config, "--true-covariance", "true.txt", "--output", "out")
    assert json.loads(Path("out/compare.json").read_text()) == result
    assert Path("out/triangle.pdf").exists()

    again = report("compare", "--chains", "out/none", "out/true", "--reference", "out/true")
    assert again["chains"] == {name: result["chains"][name] for name in ("true", "none")}


def test_compare_does_not_overwrite_its_output(line):
    config = line.write(extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}})
    command("compare", config, "--corrections", "none", "--output", "out")
    assert "--force" in command("compare", config, "--output", "out", status=1)


def test_compare_takes_the_mean_as_data_with_cuts_and_one_parameter(line):
    np.savetxt("true.txt", line.sigma)
    params = {"a": {"prior": {"min": 0, "max": 4}}, "b": 1}
    extra = {"sampler": {EMCEE: {"seed": 1}}}
    config = line.write(params=params, data="mean", x_range=[1, 3], extra=extra)
    chains = report("compare", config, "--true-covariance", "true.txt", "--corrections", "none")[
        "chains"
    ]
    weights = np.linalg.solve(line.sigma[3:, 3:], line.x[3:])
    sd = (weights @ line.x[3:]) ** -0.5
    mean = sd**2 * weights @ (line.simulations.mean(axis=0)[3:] - 1)
    assert chains["true"]["params"]["a"] == pytest.approx(
        {"mean": mean, "sd": sd}, abs=4 * sd / 100
    )
    assert chains["true"]["area68"] is None


@pytest.mark.long
def test_chains_of_cobayas_mcmc_lose_their_burn_in_and_short_ones_get_a_warning(line):
    cobaya.run(
        line.info()
        | {
            "sampler": {"mcmc": {"max_samples": 300, "max_tries": 10_000, "seed": 1}},
            "output": "c/m",
        }
    )
    text = said("compare", "--chains", "c/m")
    assert "Dropped as burn-in: 30% of m" in text
    assert "too small to trust" in text


@pytest.mark.parametrize("edge", [False, True])
def test_areas_are_right_for_thin_and_for_bounded_contours(edge, rng):
    x, y = rng.normal(size=(2, 50_000))
    x = np.abs(x) if edge else x
    ranges = {"x": (0, None)} if edge else {}
    samples = MCSamples(samples=np.c_[x, x + 0.003 * y], names=["x", "y"], ranges=ranges)
    expected = 0.003 * np.array([AREA68, AREA95]) / (2 if edge else 1)
    assert Chain("", samples, 0).areas("y", "x") == pytest.approx(expected, rel=0.05)


@pytest.mark.long
def test_demo_prints_only_json_and_never_overwrites():
    output = subprocess.run(
        [BIN / "hartlap-like", "demo", "--json"], capture_output=True, check=True
    )
    for model in json.loads(output.stdout)["models"].values():
        ratios = {name: chain["area68_ratio"] for name, chain in model["chains"].items()}
        assert ratios["none"] / ratios["hartlap"] == pytest.approx(28 / 59, rel=0.05)
        assert ratios["matched"] > ratios["hartlap"]
        assert Path(model["figure"]).exists()
    assert "Parameters</h2>" in Path("hartlap_output/demo/report.html").read_text("utf-8")
    assert "exists" in command("demo", "--output", "hartlap_output/demo", status=1)


def test_simulate_takes_a_new_folder_each_time():
    first, second = (report("simulate")["files"]["data"] for _ in range(2))
    assert first != second


def test_plan_gives_the_number_of_simulations_needed():
    assert report("plan", "--n-bins", 100, "--n-params", 10)["n_sims_needed"] == 971


def test_plan_gives_the_factor_coverage_and_width_of_a_correction():
    result = report("plan", "--n-bins", 48, "--n-params", 2, "--n-sims", 60)["corrections"]
    assert result["hartlap"]["factor"] == pytest.approx(10 / 59)
    assert result["hartlap"]["coverage68"] == pytest.approx(0.402, abs=5e-4)
    assert result["matched"]["width_ratio"] == pytest.approx(2.20, abs=0.01)


def test_plan_takes_a_number_of_parameters_that_is_not_whole():
    real = report("plan", "--n-bins", 48, "--n-params", 0.7, "--n-sims", 60)["corrections"]
    assert real["matched"]["exponent"] == pytest.approx(12.4)
    assert real["matched"]["coverage68"] == pytest.approx(0.6827, abs=1e-4)


def test_plan_says_how_many_simulations_a_correction_lacks():
    assert "hartlap needs n >= 51" in said("plan", "--n-bins", 48, "--n-params", 2, "--n-sims", 50)


@pytest.mark.parametrize(
    "code",
    [
        "main(['plan', '--n-bins', '9', '--n-params', '2', '--n-sims', '20'])",
        "parser.build_parser().format_help()",
        "h.LogLikelihood([1], h.Covariance.from_matrix([[1]], n_sims=9))([0])",
    ],
)
def test_light_uses_load_neither_cobaya_nor_matplotlib(code):
    script = (
        "import sys, hartlap_like as h; from hartlap_like.cli import main, parser; "
        f"{code}; "
        "print([name for name in ('cobaya', 'matplotlib', 'getdist') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("[]\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check nowhere.yaml", "there is no file nowhere.yaml"),
        ("check broken.yaml", "not a valid Cobaya YAML file"),
        ("check empty.yaml", "empty.yaml"),
        ("check other.yaml", "no hartlap_like.HartlapLikelihood"),
        ("check unknown.yaml", "could not be found"),
        ("coverage nan.yaml", "bin 0 is NaN"),
        ("compare", "give either CONFIG"),
        ("compare --chains nowhere/c", "no chain can be read"),
        ("compare run.yaml --corrections best", "unknown correction 'best'"),
        ("compare run.yaml --true-covariance run.yaml", "--true-covariance (run.yaml)"),
        ("compare run.yaml --params c", "unknown parameter 'c'"),
        ("compress run.yaml --fiducial a=99", "outside the priors"),
        ("compress run.yaml --output run.yaml", "is a file"),
        ("coverage run.yaml --truth a=99", "--truth a = 99 is outside the priors"),
        ("coverage run.yaml --truth a", "--truth takes NAME=VALUE"),
        ("calibrate negative.yaml", "n_params must be a number, 0 or more; got -1"),
        ("calibrate short.yaml", "extra_covariance: it covers 3 bins, and the data have 12"),
        ("check indefinite.yaml", "extra_covariance: it is not positive semi-definite"),
        ("plan --n-bins 2 --n-params=-0.5", "n_params must be a number, 0 or more"),
        ("simulate --model cubic", "line, power_law"),
        ("plan --n-bins 2 --n-params 3", "cannot constrain"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(line, words, message):
    line.write()
    line.write("nan.yaml", data=line.data * np.nan)
    line.write("negative.yaml", n_params=-1)
    line.write("short.yaml", extra_covariance=[1, 2, 3])
    line.write("indefinite.yaml", extra_covariance=line.s - 0.05 * np.eye(12))
    Path("broken.yaml").write_text("likelihood: [\n")
    Path("empty.yaml").write_text("")
    Path("other.yaml").write_text("likelihood: {one: }\n")
    Path("unknown.yaml").write_text("likelihood: {hartlap.Like: {a: 1}}\n")
    assert command(*words.split(), status=1).count(message) == 1
    assert not Path("hartlap_output").exists()
