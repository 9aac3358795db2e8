"""The runs in yaml/, on simulated and on real data."""

import subprocess
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load, yaml_load_file
from getdist.cobaya_interface import get_range

from helpers import (
    BIN,
    EMCEE,
    LIKE,
    assert_moments,
    command,
    load_chain,
    report,
    write_config,
)

pytestmark = pytest.mark.usefixtures("examples")


def by_quadrature(model, log_like_of_chi2, covariance):
    """The mean and sd of (a, b), summed on a grid."""
    x, data = np.loadtxt(f"yaml/data/{model}/data.txt").T
    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 4, 400) - shift for shift in (0, 1)]), -1)
    a, b = grid.reshape(-1, 2).T[..., None]
    residuals = data - (a * x + b if model == "line" else a * x**b)
    chi2 = np.sum(residuals @ np.linalg.inv(covariance) * residuals, axis=1)
    weights = np.exp(log_like_of_chi2(chi2))
    mean = np.average(grid.reshape(-1, 2), 0, weights)
    return mean, np.sqrt(np.average((grid.reshape(-1, 2) - mean) ** 2, 0, weights))


def sample_covariance(model):
    return np.cov(np.loadtxt(f"yaml/data/{model}/simulations.txt").T)


@pytest.mark.parametrize("model", ["line", "power_law"])
@pytest.mark.parametrize(("kind", "factor"), [("true", 1), ("none", 1), ("hartlap", 28 / 59)])
def test_the_simulated_examples_agree_with_quadrature(model, kind, factor):
    cobaya.run(f"yaml/{model}_{kind}.yaml")
    true = np.loadtxt(f"yaml/data/{model}/true_covariance.txt")
    covariance = true if kind == "true" else sample_covariance(model)
    mean, sd = by_quadrature(model, lambda chi2: -0.5 * factor * chi2, covariance)
    assert_moments(load_chain(f"chains/{model}_{kind}").samples[:, :2], mean, sd, 20_000)


@pytest.mark.parametrize("model", ["line", "power_law"])
def test_the_example_data_are_what_simulate_writes(model):
    command("simulate", "--model", model, "--output", "again")
    for path in Path("yaml/data", model).iterdir():
        np.testing.assert_allclose(np.loadtxt(path), np.loadtxt(Path("again", path.name)), 0, 1e-8)


@pytest.mark.long
def test_post_reweights_the_example_to_the_student_t():
    cobaya.run("yaml/line_hartlap.yaml")
    cobaya.run("yaml/line_reweighted.yaml")
    result = report("compare", "--chains", "chains/line_hartlap.post.sellentin_heavens")
    (chain,) = result["chains"].values()
    mean, sd = by_quadrature("line", lambda c: -30 * np.log1p(c / 59), sample_covariance("line"))
    for name, expected, width in zip("ab", mean, sd, strict=True):
        assert chain["params"][name]["mean"] == pytest.approx(expected, abs=4 * width / 20_000**0.5)
        assert chain["params"][name]["sd"] == pytest.approx(width, rel=4 / 30_000**0.5)
    assert not result["warnings"]


@pytest.mark.long
def test_compare_warns_when_post_runs_out_of_samples():
    cobaya.run("yaml/line_none.yaml", override={"sampler": {EMCEE: {"ess": 10_000}}})
    info = yaml_load_file("yaml/line_reweighted.yaml") | {"output": "chains/line_none"}
    info["post"]["suffix"] = info["post"]["add"]["likelihood"][LIKE]["correction"] = "matched"
    cobaya.run(info)
    (warning,) = report("compare", "--chains", "chains/line_none.post.matched")["warnings"]
    assert "too small to trust" in warning


@pytest.mark.long
@pytest.mark.parametrize(
    ("n_sims", "correction", "a", "b", "area", "raw_chi2"),
    [
        (None, "hartlap", (433.9, 24.4), (-1.5726, 0.0286), 0.784, 32.207081),
        (40, "none", (444.6, 19.0), (-1.5569, 0.0221), 0.360, 51.072232),
        (40, "hartlap", (446.0, 28.1), (-1.5559, 0.0325), 0.780, 51.072232),
        (40, "matched", (449.0, 41.8), (-1.5535, 0.0479), 1.624, 51.072232),
    ],
)
def test_the_boss_example_gives_its_reference_posterior(
    public_data, n_sims, correction, a, b, area, raw_chi2
):
    info = yaml_load_file("yaml/boss.yaml")
    info["likelihood"][LIKE] |= {"n_sims": n_sims, "correction": correction}
    info["params"]["raw_chi2"] = None
    subprocess.run([BIN / "cobaya", "run", write_config(info)], check=True, capture_output=True)
    chain = report("compare", "--chains", "chains/boss")["chains"]["boss"]
    for name, (mean, sd) in {"a": a, "b": b}.items():
        assert chain["params"][name] == pytest.approx({"mean": mean, "sd": sd}, abs=0.05 * sd)
    assert chain["area68"] == pytest.approx(area, rel=0.05)
    assert cobaya.get_model(info).loglike([430, -1.575])[1][0] == pytest.approx(raw_chi2, abs=1e-6)


def test_nseries_has_too_few_mocks_for_all_its_bins(public_data):
    mocks = public_data / "Spectra-Without-Windows/pk/data/nseries/pk_nseries*_fkp.txt"
    options = {"data": "mean", "simulations": {"file": mocks, "columns": [1, 2, 3]}}
    with pytest.raises(
        LoggedError, match="at least 237 simulations for 234 bins, and there are 84"
    ):
        cobaya.get_model({"likelihood": {LIKE: options}})


@pytest.mark.parametrize(
    ("bins", "raw", "corrected"), [([2, 12], 14.255153, 14.057912), ([2, 15], 17.973916, 17.657394)]
)
def test_act_gives_the_collaborations_chi2(public_data, bins, raw, corrected):
    changes = {"likelihood": {LIKE: {"bin_range": bins}}, "params": {"raw_chi2": None}}
    value, (chi2,) = cobaya.get_model("yaml/act_amplitude.yaml", override=changes).loglike([1.0])
    assert (chi2, -2 * value) == pytest.approx((raw, corrected), abs=1e-6)


@pytest.mark.long
def test_act_with_camb_gives_its_chi2_and_counts_five_parameters(public_data, caplog):
    pytest.importorskip("camb")
    model = cobaya.get_model("yaml/act_camb.yaml")
    point = {"H0": 67.36, "omch2": 0.12, "As": 2.1e-9, "ombh2": 0.02237, "ns": 0.9649}
    assert list(point) == list(model.parameterization.sampled_params())
    chi2 = -2 * model.loglike(point)[0]
    assert chi2 == pytest.approx(14.08, abs=0.01)
    for name in ("H0", "omch2", "As"):
        assert abs(-2 * model.loglike(point | {name: 0.95 * point[name]})[0] - chi2) > 0.1
    assert "k = 5 fitted parameters: H0, omch2, As, ombh2, ns" in caplog.text


@pytest.mark.long
def test_the_bao_tutorial_gives_the_results_in_its_text(public_data, examples):
    def alpha(config):
        _, sampler = cobaya.run(config, override={"sampler": {EMCEE: {"ess": 3000}}})
        assert sampler.converged
        low, high = np.quantile(sampler.samples()["alpha"], [0.1587, 0.8413])
        return (low + high) / 2, (high - low) / 2

    fit = report("check", "yaml/boss_bao.yaml")["fit"]
    # The least chi2 of the data alone is 54.5. The prior of Sigma adds about its squared pull.
    assert fit["raw_chi2"] == pytest.approx(54.5 + fit["prior_pulls"]["Sigma"] ** 2, abs=0.1)
    assert alpha("yaml/boss_bao.yaml") == pytest.approx((0.978, 0.018), abs=0.002)
    small = report("compress", "yaml/boss_bao_60.yaml", "--output", "bao")
    assert (small["n_sims"], small["n_summaries"], small["warnings"]) == (40, 9, [])
    # One draw of 40 mocks fixes an error to 11%, and its rough covariance moves the peak by 0.3σ.
    # This draw lies within both, and the chain adds 2% of σ to each.
    centre = pytest.approx(0.978, abs=0.32 * 0.018)
    error = pytest.approx(1.05 * 0.018, rel=0.13)
    assert alpha(small["config"]) == (centre, error)
    hartlap = alpha("yaml/boss_bao_80.yaml")
    assert hartlap[0] != centre
    assert hartlap[1] != error
    roots = "chains/2048_mocks", "bao/chains/compressed"
    chains = report("compare", "--chains", *roots, "--labels", "all", "60 $", "--params", "alpha")
    assert list(chains["chains"]) == ["all", "60 $"]


def test_getdist_reads_the_priors_of_every_example():
    for path in Path("yaml").glob("*.yaml"):
        for entry in yaml_load(path.read_text().replace("${", "")).get("params", {}).values():
            low, high, *_ = get_range(entry)
            assert low is None or high is None or low <= high
