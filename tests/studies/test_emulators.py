"""An emulator in Cobaya, and in each study."""

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theory import Theory

import hartlap_like as hl

from helpers import EMCEE, LIKE, chain_bytes, command, load_chain, long, report, said, write_config
from suites import Suite


@pytest.fixture
def suite(rng):
    return Suite(rng)


class Doubling(Theory):
    params = {"half": None}  # noqa: RUF012

    def get_can_provide_params(self):
        return ["a"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"a": 2 * params["half"]}


def test_parameters_reach_it_directly_or_through_a_function_or_a_theory(suite):
    expected = suite.experiment().log_like([0.4, 0.2])
    table = suite.write_table()
    info = suite.info({"params": table}, prefix="s_")
    half = {"prior": [-0.5, 0.5]}
    info["params"] = {"half": half | {"drop": True}, "s_a": "lambda half: 2 * half", "s_b": 0.2}
    assert cobaya.get_model(info).loglike([0.2])[0] == pytest.approx(expected, abs=1e-3)
    info = suite.info({"params": {"file": table, "columns": ["a", "b"]}})
    info |= {"theory": {"doubling": Doubling}, "params": {"half": half, "b": {"prior": [-1, 1]}}}
    assert cobaya.get_model(info).loglike([0.2, 0.2])[0] == pytest.approx(expected, abs=1e-3)
    assert "a has no prior of its own" in " ".join(str(hl.coverage(info, trials=3)).split())
    assert list(hl.check(info).as_dict()["emulator_share"]) == ["a", "b"]
    info["likelihood"][LIKE]["model"]["emulator"]["params"] = table
    with pytest.raises(LoggedError, match=r"a is computed by doubling.*`columns`"):
        cobaya.get_model(info)


@pytest.mark.long
@pytest.mark.parametrize("surrogate", [False, True])
def test_a_run_with_another_likelihood_resumes_and_is_post_processed(suite, surrogate):
    info = suite.info() | {"output": "run"}
    info["likelihood"]["other"] = "lambda b: -0.5 * (b / 0.1) ** 2"
    options = {"seed": 1, "surrogate": surrogate}
    cobaya.run(write_config(info | {"sampler": {EMCEE: options | {"ess": 300}}}))
    before = chain_bytes("run")
    cobaya.run(write_config(info | {"sampler": {EMCEE: options | {"ess": 2000}}}), resume=True)
    assert all(map(bytes.startswith, chain_bytes("run"), before))

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 200)] * 2), -1).reshape(-1, 2)
    weights = np.exp(suite.experiment().log_like(grid) - 0.5 * (grid[:, 1] / 0.1) ** 2)
    chain = load_chain("run")
    mean = np.average(grid, 0, weights)
    for name, expected in zip("ab", mean, strict=True):
        assert chain.mean(name) == pytest.approx(expected, abs=4 * chain.std(name) / np.sqrt(2000))
    stored = hl.compare(chains=["run"]).as_dict()["chains"]["run"]
    assert stored["log_evidence"] == pytest.approx(np.log(weights.mean()), abs=0.1)
    assert r"from 60 simulations by Bayesian polynomial" in " ".join(hl.cite("run").text.split())

    like = {LIKE: suite.options(bin_range=[0, 15])}
    post = {"suffix": "cut", "remove": {"likelihood": {LIKE: None}}, "add": {"likelihood": like}}
    rows = cobaya.run({"output": "run", "post": post})[1].samples(combined=True)[:5]
    expected = suite.experiment(bin_range=[0, 15]).log_like(rows[["a", "b"]].to_numpy())
    np.testing.assert_allclose(rows[f"chi2__{LIKE}"], -2 * expected, atol=1e-4)


@pytest.mark.long
def test_the_camels_example_finds_its_truth(public_data, examples):
    sampler = {EMCEE: {"seed": 1, "ess": 300}}
    cobaya.run(cobaya.yaml.yaml_load_file("yaml/camels.yaml") | {"sampler": sampler})
    chain = load_chain("chains/camels")
    for name, truth in (("Omega_m", 0.3026), ("sigma_8", 0.9394)):
        assert abs(chain.mean(name) - truth) < 2 * chain.std(name)
    assert chain.std("Omega_m") < 0.8 * 0.4 / np.sqrt(12)


def test_check_passes_a_sound_analysis(rng):
    suite = Suite(rng, n=300)
    result = report("check", write_config(suite.info()))
    assert result["recommendation"].startswith("Nothing found")
    assert result["held_out_error"] == pytest.approx(1, abs=0.05)
    assert result["fit"]["params"] == pytest.approx(
        {"a": 0.2, "b": -0.1}, abs=4 * suite.errors.max()
    )


@pytest.mark.long
def test_the_emulators_share_is_what_the_true_model_would_gain(rng):
    """Against the scatter of the best fit, for weights and a regression that are noisy."""
    shares = []
    ratios = []
    for _ in range(15):
        suite = Suite(rng, n=40, p=300)
        experiment = suite.experiment(covariance=suite.sigma)
        result = hl.check(experiment).as_dict()
        emulator = experiment.model.emulator
        shares.append(result["emulator_share"]["b"])
        at = [*result["fit"]["params"].values()] + 1e-4 * np.eye(3, 2, -1)
        (here, *beside) = emulator.predict(at)[0]
        (true, *near) = suite.model(at)
        estimator = np.linalg.pinv((beside - here) / 1e-4)[:, 1]
        weights = emulator.weights @ estimator
        slopes = (near - true) / 1e-4
        ideal = np.linalg.inv(slopes @ np.linalg.solve(suite.sigma, slopes.T))[1, 1]
        bias = true @ weights - here @ estimator
        ratios.append((weights @ suite.sigma @ weights + bias**2) / ideal)
    tolerance = 3 * np.hypot(np.std(shares), np.std(ratios) / np.mean(ratios) ** 2) / np.sqrt(15)
    assert np.mean(shares) == pytest.approx(1 - 1 / np.mean(ratios), abs=tolerance)
    assert np.mean(shares) > 0.2


def test_check_finds_priors_and_a_fit_beyond_the_nodes(suite, caplog):
    data = suite.model(np.array([[1.6, 0]]))[0] + suite.draw(1)[0]
    result = hl.check(suite.experiment(data=data, priors={"a": (-3, 3), "b": (-1, 1)})).as_dict()
    assert (result["prior_beyond_nodes"], result["fit_beyond_nodes"]) == (True, True)
    assert "beyond the range of the nodes in a (" in caplog.text


def test_check_finds_data_that_ask_for_parameters_beyond_the_nodes(suite):
    data = suite.model(np.array([[1.6, 0]]))[0] + suite.draw(1)[0]
    result = hl.check(suite.experiment(data=data)).as_dict()
    assert not result["prior_beyond_nodes"]
    assert "ask for parameters beyond the nodes" in result["recommendation"]


@pytest.mark.parametrize("noise", [1, 0])
def test_check_finds_data_unlike_the_nodes(rng, noise, caplog):
    suite = Suite(rng, noise=noise)
    options = {} if noise else {"simulations": suite.draw(60)}
    spike = 6 * np.eye(20)[7]
    result = hl.check(suite.experiment(data=suite.data + spike, **options)).as_dict()
    assert result["data_p_value"] == pytest.approx(1 / 61)
    assert "unlike the simulations" in result["recommendation"]
    assert "unlike any node" in caplog.text


@pytest.mark.parametrize("noise", [1, 0])
def test_check_finds_a_node_unlike_the_others(rng, noise):
    suite = Suite(rng, noise=noise)
    options = {} if noise else {"simulations": suite.draw(60)}
    spike = 6 * np.eye(20)[7]
    suite.vectors[11] += spike
    assert hl.check(suite.experiment(**options)).as_dict()["outlier_names"] == ["row 11"]


@pytest.mark.parametrize(("n", "noise"), [(200, 1), long(30, 0)])
def test_coverage_of_held_out_nodes_is_nominal(rng, n, noise):
    suite = Suite(rng, n=n, noise=noise)
    info = suite.info(**({} if noise else {"simulations": suite.draw(200)}))
    info["params"]["b"] = {"prior": {"dist": "norm", "loc": 0, "scale": 0.3}}
    result = report("coverage", write_config(info), "--trials", 200)
    assert (result["source"], result["trials"], result["n_sims"]) == ("nodes", 200, 0.9 * n)
    for entry, error in zip(
        result["corrections"]["emulator"]["params"].values(), suite.errors, strict=True
    ):
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])
        assert entry["rms_error"] == pytest.approx(error, rel=0.25)


def test_posteriors_too_narrow_for_draws_from_the_prior_cover(rng):
    suite = Suite(rng, n=150)
    vectors = suite.model(suite.nodes) + 0.01 * suite.draw(150)
    result = hl.coverage(suite.experiment({"vectors": vectors}, data=vectors[0]), jobs=2).as_dict()
    entry = result["corrections"]["emulator"]["params"]["a"]
    assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])
    # The curvature is far above the noise, and must not count as noise in the summaries' weights.
    assert 0.8 < entry["rms_error"] / (0.01 * suite.errors[0]) < 2


def test_other_studies_say_why_they_do_not_apply(suite):
    config = write_config(suite.info())
    for words in (["compress"], ["calibrate"], ["compare"]):
        assert "the model is an emulator" in command(words[0], config, *words[1:], status=1)


def test_coverage_refuses_options_that_held_out_nodes_cannot_honour(suite):
    config = write_config(suite.info())
    assert "Leave out --corrections" in command("coverage", config, "--compress", status=1)
    assert "leaves 54" in command("coverage", config, "--n-sims", 55, status=1)


def test_coverage_says_that_a_fixed_parameter_follows_the_nodes(suite):
    assert "was fixed at each node's value" in said(
        "coverage",
        write_config(suite.info() | {"params": {"a": {"prior": [-1, 1]}, "b": 0}}),
        "--trials",
        3,
    )


def test_studies_pass_over_an_emulator_beside_another_likelihood(suite, line):
    both = [suite.experiment(), line.experiment(prefix="l_", priors=None)]
    assert list(hl.calibrate(both).as_dict()["likelihoods"]) == ["experiment_1"]
    assert hl.compress(both).experiments[0].model.emulator is both[0].model.emulator
    assert "n_nodes" in hl.check(both).as_dict()["likelihoods"]["experiment_0"]
    assert hl.coverage(both, likelihood=1, trials=5).as_dict()["source"] == "gaussian"


def test_vectors_in_another_order_are_pointed_out(suite, caplog):
    shuffled = suite.experiment({"vectors": suite.rng.permutation(suite.vectors)})
    assert "no summary clearly depends" in caplog.text
    assert "!!  nodes" in str(hl.check(shuffled))


def test_a_coarse_grid_is_pointed_out(suite, caplog):
    suite.nodes = np.stack(np.meshgrid(*[[-1.0, 0, 1]] * 2), -1).reshape(-1, 2)
    suite.experiment({"vectors": suite.model(suite.nodes), "noise": 0}, covariance=suite.sigma / 99)
    assert "a, b takes too few values" in caplog.text


@pytest.mark.parametrize("reach", [0.5, 1.5])
def test_check_follows_the_priors_through_a_function(suite, reach):
    params = {
        "half": {"prior": [-reach, reach], "drop": True},
        "a": "lambda half: 2 * half",
        "b": 0,
    }
    result = hl.check(suite.info() | {"params": params}).as_dict()
    assert result["prior_beyond_nodes"] == (reach > 0.5)
