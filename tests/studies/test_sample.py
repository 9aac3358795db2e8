"""`sample`: the sampler of `cobaya run`, as a function."""

import subprocess
import sys
from pathlib import Path

import cobaya
import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from hartlap_like import parallel

from helpers import EMCEE, LIKE, assert_moments, chain_bytes, load_chain

WIDE = {"a": (-20, 20), "b": (-20, 20)}


def power_law(x, a, b):
    return a * x**b


def points_of(result):
    return np.transpose([result.samples[name] for name in result.sampled])


@pytest.mark.parametrize("priors", [WIDE, None])
@pytest.mark.parametrize("surrogate", [False, True])
def test_a_line_under_hartlaps_factor_has_the_posterior_of_the_closed_form(line, priors, surrogate):
    result = hl.sample(line.experiment(priors=priors), ess=1000, seed=1, surrogate=surrogate)
    best, covariance = line.solution()
    sd = np.sqrt(np.diag(covariance) / line.hartlap)
    assert_moments(points_of(result), best, sd, 1000)
    numbers = result.as_dict()
    assert numbers["converged"]
    assert numbers["ess"] >= 1000
    assert numbers["params"]["a"]["mean"] == pytest.approx(result.samples.mean("a"))
    assert numbers["params"]["a"]["sd"] == pytest.approx(result.samples.std("a"))
    # The Monte Carlo error of a 2.5% quantile is 2.7 sd over the root of the ESS.
    ends = stats.norm(best[0], sd[0]).interval(0.95)
    assert numbers["params"]["a"]["interval95"] == pytest.approx(ends, abs=4 * 0.085 * sd[0])


def test_sample_prints_and_draws_its_result_and_writes_nothing(line):
    result = hl.sample(line.experiment(), ess=300, seed=1)
    assert "95% interval" in str(result)
    assert len(result.figure().axes) == 3
    assert not list(Path().iterdir())


def test_sampling_an_experiment_never_imports_cobaya():
    code = """
import sys, numpy as np, hartlap_like as hl
x, mocks = np.arange(5.0), np.random.default_rng(1).normal(size=(30, 5))
experiment = hl.Experiment(x=x, data=2 * x, simulations=mocks, model="line")
result = hl.sample(experiment, ess=200, seed=1, surrogate=True, output="c/run")
result.figure().savefig("triangle.png")
print(result, "cobaya" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == "False"


@pytest.mark.long
@pytest.mark.parametrize("surrogate", [False, True])
def test_sample_gives_the_same_chain_and_calls_as_cobaya(line, surrogate):
    options = {"ess": 500, "seed": 3, "surrogate": surrogate}
    model = {"model": power_law, "correction": "matched"}
    info = line.info({name: {"prior": [0, 6]} for name in "ab"}, **model)
    experiment = line.experiment(priors=dict.fromkeys("ab", (0, 6)), **model)
    products = cobaya.run(info | {"sampler": {EMCEE: options}}, output="c/theirs")[1].products()
    ours = hl.sample(experiment, output="c/ours", **options)
    assert ours.calls == products["calls"][LIKE] == hl.sample(info, **options).calls
    np.testing.assert_allclose(
        *(load_chain(f"c/{r}").samples[:, :2] for r in ("ours", "theirs")), 1e-6
    )
    ours, theirs = (
        {p.name.partition(".")[2] for p in Path("c").glob(f"{r}.*")} for r in ("ours", "theirs")
    )
    assert theirs - ours <= {"input.yaml", "updated.dill_pickle", "as_run.yaml"}


@pytest.mark.long
def test_a_surrogate_takes_under_two_calls_for_each_effective_sample(line):
    """A run's calls scatter by a tenth, and so their mean by 3%."""
    priors = dict.fromkeys("ab", (0, 6))
    experiment = line.experiment(priors=priors, model=power_law, correction="matched")
    runs = (hl.sample(experiment, ess=500, seed=seed, surrogate=True) for seed in range(1, 11))
    assert np.mean([run.calls for run in runs]) < 1000


@pytest.mark.long
@pytest.mark.parametrize(
    ("surrogate", "start_method"), [(False, "fork"), (True, "fork"), (True, "spawn")]
)
def test_jobs_share_the_calls_and_change_no_row(line, surrogate, start_method, monkeypatch):
    def model(x, a, b):
        import os

        Path(f"process_{os.getpid()}").touch()
        return a * x + b

    monkeypatch.setattr(parallel, "START_METHOD", start_method)
    options = {"ess": 300, "seed": 1, "surrogate": surrogate}
    one = hl.sample(line.experiment(model=model), output="one", **options)
    three = hl.sample(line.experiment(model=model), output="three", jobs=3, **options)
    assert len(list(Path().glob("process_*"))) == 3
    assert chain_bytes("one") == chain_bytes("three")
    assert one.calls == three.calls


def test_jobs_change_no_row_of_a_cobaya_input(line):
    info = line.info(model=power_law, speed=1) | {"sampler": {EMCEE: {"ess": 300, "seed": 1}}}
    info["params"] = {"a": {"prior": [0, 6]}, "b": {"prior": [0, 6]}}
    info["params"]["c"] = {"derived": "lambda a: 2 * a"}
    one, two = (hl.sample(info, jobs=jobs, output=f"c/{jobs}") for jobs in (1, 2))
    assert chain_bytes("c/1") == chain_bytes("c/2")
    assert one.as_dict()["calls_by_component"] == two.as_dict()["calls_by_component"]
    assert two.params["c"].mean == pytest.approx(2 * two.params["a"].mean)


@pytest.mark.parametrize("surrogate", [False, True])
def test_an_interrupted_run_resumes_to_the_same_chain(line, surrogate):
    calls = []

    def model(x, a, b):
        calls.append(a)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return a * x + b

    options = {"ess": 300, "seed": 1, "surrogate": surrogate, "resume": True}
    stop = None
    hl.sample(line.experiment(model=model), output="whole", **options)
    stop = 3 * len(calls) // 2
    with pytest.raises(KeyboardInterrupt):
        hl.sample(line.experiment(model=model), output="cut", **options)
    hl.sample(line.experiment(model=model), output="cut", **options)
    assert chain_bytes("whole") == chain_bytes("cut")


def test_an_unfinished_run_has_no_samples_and_says_so(line):
    options = {"ess": 300, "seed": 1, "output": "c/run"}
    unfinished = hl.sample(line.experiment(), max_steps=5, **options)
    assert unfinished.samples is None
    assert "NOT CONVERGED" in str(unfinished)


def test_an_existing_run_is_not_overwritten_unasked(line):
    options = {"ess": 300, "seed": 1, "output": "c/run"}
    hl.sample(line.experiment(), max_steps=5, **options)
    with pytest.raises(hl.InputError, match="Go on with resume=True"):
        hl.sample(line.experiment(), **options)


def test_a_resume_of_another_posterior_is_refused(line):
    options = {"ess": 300, "seed": 1, "output": "c/run"}
    hl.sample(line.experiment(), max_steps=5, **options)
    with pytest.raises(hl.InputError, match="correction was hartlap and is now matched"):
        hl.sample(line.experiment(correction="matched"), resume=True, **options)
    with pytest.raises(hl.InputError, match="posterior has changed"):
        hl.sample(line.experiment(data=line.data + 1), resume=True, **options)


def test_a_resumed_run_equals_a_forced_one_which_spares_other_files(line):
    options = {"ess": 300, "seed": 1, "output": "c/run"}
    hl.sample(line.experiment(), max_steps=5, **options)
    assert hl.sample(line.experiment(), resume=True, **options).converged
    resumed = chain_bytes("c/run")
    Path("c/run.notes.txt").touch()
    hl.sample(line.experiment(), force=True, **options)
    assert chain_bytes("c/run") == resumed
    assert Path("c/run.notes.txt").exists()


def test_its_files_serve_getdist_compare_and_reweight(line):
    priors = {"a": (-20, 20), "b": stats.norm(1, 5)}
    result = hl.sample(line.experiment(priors=priors), ess=3000, seed=1, output="c/run")
    assert load_chain("c/run").mean("a") == pytest.approx(result.params["a"].mean)
    assert load_chain("c/run").ranges.getLower("a") == -20
    compared = hl.compare(chains=["c/run"]).as_dict()["chains"]["run"]
    assert compared["params"]["a"]["sd"] == pytest.approx(result.params["a"].sd, rel=1e-3)
    narrower = hl.reweight("c/run", correction="none").as_dict()["params"]["a"]
    assert narrower["sd"] / narrower["old_sd"] == pytest.approx(
        line.hartlap**0.5, rel=4 / 6000**0.5
    )


def test_a_parameter_that_nothing_constrains_is_refused(line):
    experiment = line.experiment(model=lambda x, a, b: a * x, priors=None)
    with pytest.raises(hl.InputError, match="nothing constrains b"):
        hl.sample(experiment, seed=1)


@pytest.mark.long
def test_an_error_in_another_process_arrives_as_itself(line):
    def model(x, a, b):
        import multiprocessing

        return a * x + b if multiprocessing.parent_process() is None else 1 / 0

    with pytest.raises(ZeroDivisionError):
        hl.sample(line.experiment(model=model), seed=1, jobs=2)
