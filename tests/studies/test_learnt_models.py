"""`coverage` and `significance` on a learnt model, against the same trials on the true one."""

from functools import partial
from inspect import getsource
from pathlib import Path

import numpy as np
import pytest
from cobaya.theory import Theory
from scipy import stats

import hartlap_like as hl

from helpers import LIKE, long, report, write_config

X = np.linspace(0.2, 3, 12)
SD = 0.25
CALLS = []


def decay(x, a, b):
    CALLS.append((a, b))
    return a * np.exp(-b * x)


class Decay(Theory):
    params = {"a": None, "b": None, "area": {"derived": True}}  # noqa: RUF012
    speed = 1

    def calculate(self, state, want_derived=True, **params):
        state["points"] = decay(X, **params)
        state["derived"] = {"area": params["a"] / params["b"]}

    def get_points(self):
        return self.current_state["points"]


def vectors():
    data, *simulations = 2 * np.exp(-X) + SD * np.random.default_rng(1).normal(size=(41, len(X)))
    return {"x": X, "data": data, "simulations": np.array(simulations), "correction": "matched"}


def experiment(**options):
    given = {"model": decay, "priors": {"a": (0, 20), "b": (0.1, 10)}}
    return hl.Experiment(**vectors() | given | options)


def cobaya_input(**options):
    params = {"a": {"prior": [0, 20], "ref": 2}, "b": {"prior": [0.1, 10], "ref": 1}, "area": None}
    likelihood = vectors() | {"model": {"theory": "points"}} | options
    return {"theory": {"decay": Decay}, "likelihood": {LIKE: likelihood}, "params": params}


@pytest.fixture(autouse=True)
def _forget_calls():
    CALLS.clear()


def matched(result):
    return result["corrections"]["matched"]["params"]


def assert_same_trials(learnt, true, trials):
    """Both runs have the same data and draws, so only a trial at an interval's end can differ."""
    for name, entry in matched(true).items():
        for key in ("coverage68", "coverage95"):
            assert matched(learnt)[name][key] == pytest.approx(entry[key], abs=2.01 / trials)
        assert matched(learnt)[name]["width_ratio"] == pytest.approx(entry["width_ratio"], rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        long({"priors": {"a": stats.loguniform(0.1, 20), "b": stats.norm(1, 0.3)}}),
        long({"priors": {"a": (0, 20), "b": (0.8, 1.2)}}),
        long({"x_range": [0, 2.5], "marginalise": {"c": {"template": X, "prior": [0, 0.02]}}}),
        long({"projection": np.vander(X, 4), "extra_covariance": np.full(len(X), 0.01)}),
    ],
)
def test_a_learnt_model_covers_as_the_true_one_does(options):
    cover = partial(hl.coverage, experiment(**options), trials=40, corrections="matched")
    learnt = cover(surrogate=True).as_dict()
    assert learnt["calls"] == len(CALLS) < 500
    assert learnt["surrogate_error"] < 0.05
    true = cover().as_dict()
    assert true["surrogate_error"] is None
    assert_same_trials(learnt, true, 40)


def test_trials_that_compress_call_no_model():
    hl.coverage(experiment(), trials=1, compress=True, surrogate=True)
    n_calls = len(CALLS)
    hl.coverage(experiment(), trials=5, compress=True, surrogate=True)
    assert len(CALLS) == 2 * n_calls


@pytest.mark.long
def test_a_slow_theory_and_its_outputs_are_learnt_by_default():
    cover = partial(hl.coverage, cobaya_input(), trials=30, corrections="matched")
    learnt = cover().as_dict()
    assert len(CALLS) < 500
    assert "area" in matched(learnt)
    assert_same_trials(learnt, cover(surrogate=False).as_dict(), 30)


@pytest.mark.parametrize("options", [{}, long({"projection": np.vander(X, 4)})])
def test_the_calls_of_a_finished_run_are_reused(options):
    np.savez("vectors.npz", **{key: vectors()[key] for key in ("data", "simulations")})
    files = {key: {"file": "vectors.npz", "key": key} for key in ("data", "simulations")}
    files |= {key: value.tolist() for key, value in ({"x": X} | options).items()}
    source = f"import numpy as np\nfrom cobaya.theory import Theory\nX = np.array({X.tolist()})\n"
    Path("slow.py").write_text(f"{source}CALLS = []\n{getsource(decay)}{getsource(Decay)}")
    info = cobaya_input(**files) | {"theory": {"slow.Decay": {"python_path": "."}}}
    hl.sample(info, ess=300, seed=1, output="c/run")
    afresh = hl.coverage(info, trials=10, corrections="matched").as_dict()
    result = hl.coverage("c/run", trials=10, corrections="matched")
    assert "from the finished run" in " ".join(str(result).split())
    assert result.as_dict()["calls"] < afresh["calls"]
    assert_same_trials(result.as_dict(), afresh, 10)


def test_the_null_has_the_statistics_of_the_true_model():
    test = partial(hl.significance, experiment(), {"b": 0.7}, trials=60)
    learnt = test(surrogate=True)
    assert learnt.as_dict()["calls"] == len(CALLS) < 1000
    assert "a surrogate of the model" in hl.cite(learnt).text
    differences = learnt.simulated.statistics - test().simulated.statistics
    assert np.abs(differences).max() < 0.1


@pytest.mark.long
def test_a_model_that_cannot_be_learnt_is_called_with_a_warning():
    def rough(x, a, b):
        return decay(x, a, b) + 0.1 * SD * np.sin(1e6 * (a + b) * x)

    cover = partial(hl.coverage, experiment(model=rough), trials=3, corrections="matched")
    result = cover(surrogate=True).as_dict()
    assert any("[model-not-learnt]" in text for text in result["warnings"])
    assert matched(result) == matched(cover().as_dict())


@pytest.mark.long
def test_a_model_that_fails_in_a_tail_is_learnt_with_its_edge():
    def failing(x, a, b):
        return decay(x, a, b) if b < 1.6 else np.full(len(x), 1e30)

    cover = partial(hl.coverage, experiment(model=failing), trials=40, corrections="matched")
    learnt = cover(surrogate=True).as_dict()
    assert learnt["surrogate_error"] < 0.05
    assert_same_trials(learnt, cover().as_dict(), 40)


@pytest.mark.long
def test_two_jobs_learn_the_same_model():
    cover = partial(hl.coverage, experiment(), trials=10, surrogate=True)
    assert cover(jobs=2).as_dict() == cover().as_dict()


def test_the_command_has_a_flag_for_each_way(line):
    config = write_config(line.info(model="kinds:line"))
    words = "coverage", config, "--trials", 3, "--force"
    assert report(*words, "--surrogate")["surrogate_error"] < 0.05
    assert report(*words, "--no-surrogate")["surrogate_error"] is None


def test_a_model_cannot_be_both_learnt_and_linearised():
    with pytest.raises(hl.InputError, match="Choose one"):
        hl.coverage(experiment(), surrogate=True, linearise=True)


def test_amplitudes_of_varying_templates_have_their_marginal_posterior():
    """The truth is drawn from the priors, so a right posterior covers exactly."""
    templates = {
        f"c{n}": {"template": partial(lambda n, x, b: np.cos(n * b * x), n), "prior": [0, 0.2]}
        for n in (1, 2, 3)
    }
    exact = {"simulations": None, "covariance": np.full(len(X), SD**2), "n_sims": 1000}
    priors = {"a": stats.norm(2, 0.1), "b": (0.9, 1.1)}
    subject = experiment(**exact, marginalise=templates, priors=priors)
    trials = 300
    result = hl.coverage(subject, trials=trials, corrections="hartlap").as_dict()
    assert result["intervals"] == {"sampled": trials}
    for entry in result["known_covariance"]["params"].values():
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * 0.465 / trials**0.5)
