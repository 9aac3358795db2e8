import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import hartlap_like as hl
from hartlap_like.stats.weights import pareto_k

from helpers import EMCEE, LIKE, TOP, LineFit, command, load_chain, report, write_config

WIDE = {"prior": {"min": -20, "max": 20}}
SAMPLER = {"sampler": {EMCEE: {"ess": 6000, "seed": 1}}, "output": "c/run"}


def assert_is_the_posterior_of(info, result, name=LIKE):
    """Cobaya reads the new chain, and its rows and weights are those of a run on `info`."""
    old = cobaya.load_samples("c/run", combined=True).data
    new = cobaya.load_samples(str(result["root"]), combined=True).data
    model = cobaya.get_model(info)
    sampled = list(result["params"])
    rows = np.arange(0, len(new), len(new) // 20)
    direct = [model.logposterior(point) for point in new[sampled].to_numpy()[rows]]
    index = list(model.likelihood).index(name)
    np.testing.assert_allclose(
        new[f"chi2__{name}"][rows], [-2 * d.loglikes[index] for d in direct], atol=1e-4
    )
    ratios = np.log(new.weight[rows]) - old.minuslogpost[rows] - [d.logpost for d in direct]
    assert np.ptp(ratios) < 1e-4
    assert load_chain(result["root"]).std(sampled[0]) == pytest.approx(
        result["params"][sampled[0]]["sd"]
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new", "options"),
    [
        ("hartlap", "matched", {"type": "lss"}),
        ("matched", "none", {"bin_range": [1, 12], "known_mean": np.linspace(2, 7, 12)}),
        ("percival2022", "sellentin_heavens", {"normalised": True}),
        ("matched", "hartlap", {"marginalise": {"c": {"template": [1, 0] * 6}}}),
    ],
)
def test_our_chain_needs_neither_its_files_nor_its_code(line, old, new, options):
    Path("data").mkdir()
    np.savetxt("data/sims.txt", line.simulations)
    Path("data/my_model.py").write_text("def f(x, a, b):\n    return a * x + b\n")
    files = {"simulations": "data/sims.txt", "model": "my_model:f", "python_path": "data"}
    cobaya.run(line.info(correction=old, **options | files) | SAMPLER)
    shutil.rmtree("data")
    result = report("reweight", "c/run", "--correction", new)
    k = result["likelihoods"][LIKE]["n_params"]
    assert (result["root"], k) == (f"c/run.post.{new}", 2 + ("marginalise" in options))
    assert_is_the_posterior_of(line.info(correction=new, **options), result)
    assert Path(result["figure"]).exists()
    assert "exists" in command("reweight", "c/run", "--correction", new, status=1)


@pytest.mark.long
def test_k_from_the_chain_is_calibrates_and_the_errors_are_a_direct_runs(line):
    params = {"a": WIDE, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 0.1}}}
    info = line.info(params)
    info["likelihood"]["other"] = "lambda a: -0.5 * ((a - 2) / 0.1) ** 2"
    cobaya.run(info | SAMPLER)
    result = hl.reweight("c/run", correction="matched").as_dict()
    k = hl.calibrate(info).as_dict()["likelihoods"][LIKE]["n_params"]
    assert result["likelihoods"][LIKE]["n_params"] == pytest.approx(k, abs=0.011)
    assert (result["root"], len(list(Path("c").glob("*post*")))) == (None, 0)
    info["likelihood"][LIKE] |= {"correction": "matched", "n_params": k}
    direct = cobaya.run(info | {"sampler": {EMCEE: {"ess": 20_000, "seed": 2}}})[1].samples()
    tolerance = 4 * np.sqrt(1 / result["ess"] + 1 / 20_000)
    assert result["params"]["a"]["sd"] == pytest.approx(direct["a"].std(), rel=tolerance)
    given = hl.reweight("c/run", correction="matched", n_params=0.5).as_dict()
    assert given["likelihoods"][LIKE]["n_params"] == 0.5


@pytest.mark.long
@pytest.mark.parametrize("applied", ["hartlap", "sellentin_heavens", 0.5])
def test_someone_elses_likelihood_is_reweighted_and_reweighted_again(line, applied):
    def theirs(a, b):
        chi2 = line.chi2(a, b)
        forms = {
            "hartlap": -line.hartlap * chi2 / 2,
            "sellentin_heavens": -20 * np.log1p(chi2 / 39),
        }
        return 7 + forms.get(applied, -chi2 / 4)

    params = {"a": WIDE, "b": WIDE}
    cobaya.run({"likelihood": {"theirs": theirs}, "params": params} | SAMPLER)
    words = "reweight", "c/run", "--correction", "matched", "--output", "new one"
    assert "give --n-sims, --n-bins, --already-applied" in command(*words, status=1)
    words += "--n-sims", 40, "--n-bins", 12, "--already-applied", applied, "--log-normalisation"
    assert "chi2 would be negative" in command(*words, -9, status=1)
    result = report(*words, 7)
    for correction in ("matched", "percival2014"):
        ours = line.info(correction=correction)["likelihood"][LIKE] | {"class": LIKE}
        assert_is_the_posterior_of(
            {"likelihood": {"theirs": ours}, "params": params}, result, "theirs"
        )
        result = report("reweight", result["root"], "--correction", "percival2014")


@pytest.mark.long
def test_a_tempered_mcmc_chain_loses_its_burn_in_once(line):
    best, covariance = line.solution()
    options = {"temperature": 2, "max_samples": 6000, "Rminus1_stop": 0, "seed": 1}
    options |= {"covmat": covariance, "covmat_params": ["a", "b"]}
    params = {name: WIDE | {"ref": value} for name, value in zip("ab", best.tolist(), strict=True)}
    cobaya.run(
        line.info(params, correction="none") | {"sampler": {"mcmc": options}, "output": "hot/"}
    )
    result = report("reweight", "hot/", "--correction", "hartlap")
    sd = np.sqrt(covariance[0, 0] / line.hartlap)
    assert result["params"]["a"]["sd"] == pytest.approx(sd, rel=4 / np.sqrt(result["ess"]))
    (chain,) = report("compare", "--chains", result["root"])["chains"].values()
    assert (result["burn_in"], chain["burn_in"], chain["temperature"]) == (0.3, 0, 1)
    assert chain["params"]["a"]["sd"] == pytest.approx(result["params"]["a"]["sd"])


def test_a_chain_of_version_0_1_is_reweighted_with_or_without_its_input_files(examples):
    shutil.copytree(TOP / "tests/stored/format_1", "c")
    for path in Path("c").iterdir():
        path.rename(path.with_name(path.name.replace("line_hartlap", "run")))
    result = report("reweight", "c/run", "--correction", "none")
    info = cobaya.yaml.yaml_load_file("yaml/line_none.yaml")
    assert_is_the_posterior_of({key: info[key] for key in ("likelihood", "params")}, result)
    shutil.rmtree("yaml")
    words = "reweight", "c/run", "--correction", "none", "--force"
    assert "give --n-sims and --n-bins" in command(*words, status=1)
    assert report(*words, "--n-sims", 60, "--n-bins", 30) == result


def test_templates_that_vary_take_raw_chi2(line):
    class Varying(hl.HartlapLikelihood):
        def nuisance_templates(self, a, b):
            return {"c": a * self.x**2}

    params = {"a": {"prior": [1, 3]}, "b": WIDE, "raw_chi2": None}
    info = line.info(params, external=Varying, marginalise={"c": None}, correction="matched")
    cobaya.run(info | SAMPLER | {"sampler": {EMCEE: {"ess": 2000, "seed": 1}}})
    result = hl.reweight("c/run", correction="hartlap", output="out").as_dict()
    new = np.genfromtxt(f"{result['root']}.1.txt", names=True)[0]
    info["likelihood"][LIKE]["correction"] = "hartlap"
    assert new["chi2"] == pytest.approx(
        -2 * cobaya.get_model(info).loglike([new["a"], new["b"]])[0]
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"correction": "none"},
            "too small: .* Pareto k is .* with `correction: matched` and `n_params: 2`",
        ),
        ({"extra_covariance": [0.01] * 48}, "has an extra_covariance.*Use Cobaya's `post`"),
        ({"marginalise": {"c": {"template": [1] * 48, "prior": [0, 1]}}}, "with Gaussian priors"),
        ({"correction": "matched", "damage": True}, f"has no column chi2__{LIKE}"),
    ],
)
def test_a_refusal_of_reweight_writes_nothing(rng, options, message):
    damage = options.pop("damage", False)
    cobaya.run(LineFit(rng, p=48, n=60).info(**options) | SAMPLER)
    for path in Path("c").glob("run.?.txt") if damage else ():
        path.write_text(path.read_text().replace("chi2__", "other_"))
    with pytest.raises(hl.InputError, match=message):
        hl.reweight("c/run", correction="matched", output="out")
    assert not Path("out").exists()


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.8])
def test_pareto_k_is_the_shape_of_a_pareto_tail(shape, rng):
    ratios = 1 + stats.genpareto(shape).rvs(100_000, random_state=rng)
    assert pareto_k(ratios) == pytest.approx(shape, abs=4 * (1 + abs(shape)) / 948**0.5)


def test_pareto_k_of_equal_weights_is_minus_infinity():
    assert pareto_k(np.ones(100)) == -np.inf


@pytest.mark.parametrize(
    ("model", "priors", "k"),
    [
        (lambda x, u, v: u * x + v - 5 * (u - 2) ** 2, ([-20, 20], [-200, 200]), 2),
        (lambda x, u, v: u * x + 1 + 0.01 * np.exp(v), ([-20, 20], [-40, 8]), None),
    ],
)
def test_k_is_found_for_curved_posteriors_and_upper_limits(line, model, priors, k):
    params = {name: {"prior": prior, "ref": 2} for name, prior in zip("uv", priors, strict=True)}
    sampler = {"sampler": {EMCEE: {"ess": 4000, "seed": 1}}, "output": "run"}
    cobaya.run(line.info(params, model=model, correction="matched") | sampler)
    result = hl.reweight("run", correction="matched").as_dict()
    assert result["warnings"] == []
    if k:  # the variance of a χ² of 2 scatters by √(8/ESS)
        assert result["likelihoods"][LIKE]["n_params"] == pytest.approx(
            k, rel=4 * (8 / 4000) ** 0.5
        )


def test_pareto_k_is_arvizs_on_a_tail(rng):
    chi2 = rng.chisquare(2, 30_000)
    widened = np.exp(0.6 * chi2 / 2)  # exactly Pareto, with k = 0.6
    arvizs = array_stats.pareto_khat(widened[None], r_eff=1, tail="right")
    assert pareto_k(widened) == pytest.approx(arvizs)
    assert pareto_k(widened) == pytest.approx(0.6, abs=4 * 1.6 / 519**0.5)


def test_pareto_k_is_low_on_a_plateau_where_arvizs_is_high(rng):
    chi2 = rng.chisquare(2, 30_000)
    plateau = (1 + (16 + chi2) / 39) ** -20 * np.exp(26 / 39 * chi2 / 2)
    arvizs = array_stats.pareto_khat(plateau[None], r_eff=1, tail="right")
    assert pareto_k(plateau) < 0.1 < 0.7 < arvizs


def write_gaussian_chain(rng, rows, d, temperature=1):
    """Independent rows of someone else's unit Gaussian, whose least χ² is 10. Gives the points."""
    names = [f"t{i}" for i in range(d)]
    points = temperature**0.5 * rng.standard_normal((rows, d))
    chi2 = 10 + np.sum(points**2, axis=1)
    prior = np.full(rows, d * np.log(40))
    table = [np.ones(rows), (prior + chi2 / 2) / temperature, points, prior, prior, chi2, chi2]
    header = f"weight minuslogpost {' '.join(names)} minuslogprior minuslogprior__0 chi2 chi2__it"
    np.savetxt("run.1.txt", np.column_stack(table), header=header)
    info = {"likelihood": {"it": {}}, "params": dict.fromkeys(names, WIDE)}
    write_config(info | {"sampler": {"mcmc": {"temperature": temperature}}}, "run.updated.yaml")
    return points


def theirs_to(correction, n, p, **options):
    flags = {"n_sims": n, "n_bins": p, "already_applied": "none", "log_normalisation": 0}
    return hl.reweight("run", correction=correction, burn_in=0, **flags, **options).as_dict()


def test_two_steps_are_judged_as_one(rng):
    write_gaussian_chain(rng, 60_000, 2)
    first = theirs_to("hartlap", 38, 12, output="new")
    second = hl.reweight(first["root"], correction="dodelson_schneider", n_params=2).as_dict()
    direct = theirs_to("dodelson_schneider", 38, 12, n_params=2)
    assert second["pareto_k"] == pytest.approx(direct["pareto_k"], abs=1e-3)
    assert (len(first["warnings"]), len(second["warnings"])) == (0, 1)


def test_a_hot_chain_can_be_widened_up_to_its_own_width(rng):
    write_gaussian_chain(rng, 10_000, 2, temperature=4)
    result = theirs_to("hartlap", 20, 12)
    assert result["params"]["t0"]["sd"] == pytest.approx((19 / 6) ** 0.5, rel=4 / 20_000**0.5)
    assert result["warnings"] == []


def test_weights_on_a_plateau_are_accepted(rng):
    write_gaussian_chain(rng, 30_000, 2)
    root = theirs_to("hartlap", 40, 12, output="new")["root"]
    result = hl.reweight(root, correction="sellentin_heavens").as_dict()
    assert result["params"]["t0"]["sd"] == pytest.approx(
        (49 / 36) ** 0.5, rel=4 / result["ess"] ** 0.5
    )


@pytest.mark.long
def test_k_is_asked_for_only_where_the_correction_takes_it(rng):
    points = write_gaussian_chain(rng, 1000, 20)
    weights = np.exp(31 / 399 * np.sum(points**2, axis=1) / 2)
    result = theirs_to("hartlap", 400, 30, output="new")
    sd = np.sqrt(np.cov(points[:, 0], aweights=weights, ddof=0))
    assert (result["params"]["t0"]["sd"], result["likelihoods"]["it"]["n_params"]) == (
        pytest.approx(sd),
        None,
    )
    with pytest.raises(hl.InputError, match="Give `n_params`"):
        theirs_to("matched", 400, 30)
