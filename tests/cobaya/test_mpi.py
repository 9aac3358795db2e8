import json
import os
import shutil
import subprocess
from pathlib import Path

import cobaya
import numpy as np
import pytest

from helpers import BIN, EMCEE, chain_bytes, report, write_config
from suites import Suite

MPIRUN = shutil.which("mpirun", path=BIN)
pytestmark = pytest.mark.skipif(not MPIRUN, reason="the mpich package is not installed")

MODELS = """
from cobaya import mpi

calls = 0

def straight(x, a, b):
    global calls
    calls += 1
    if calls == 1:
        open(f"called_on_{mpi.rank()}", "w").close()
    return a * x + b

def fails_on(rank):
    def model(x, a, b):
        if mpi.rank() == rank and calls > 100:
            raise ValueError("a bug on one rank")
        return straight(x, a, b)
    return model

def differs(x, a, b):
    return a * x + b + 0.1 * mpi.rank()

fails_on_0, fails_on_1 = fails_on(0), fails_on(1)
"""


def mpirun(ranks, *words, program="cobaya-run"):
    Path("models.py").write_text(MODELS)
    environment = {k: v for k, v in os.environ.items() if k != "COBAYA_NOMPI"}
    words = [MPIRUN, "-n", str(ranks), BIN / program, *words]
    # The time limit only turns a hang into a failure.
    return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=200)


@pytest.mark.long
def test_ranks_share_the_walkers_and_may_change_on_a_resume(line):
    def config(root, **options):
        extra = {"sampler": {EMCEE: {"ess": 2000, "seed": 1} | options}, "output": root}
        return line.write(extra=extra, model="models:straight")

    assert mpirun(1, config("c/one")).returncode == 0
    assert not Path("called_on_1").exists()
    assert mpirun(2, config("c/two")).returncode == 0
    assert Path("called_on_1").exists()
    assert "NOT CONVERGED" in mpirun(2, config("c/resumed", max_steps=80)).stdout
    assert "Converged" in mpirun(1, config("c/resumed"), "--resume").stdout
    assert chain_bytes("c/one") == chain_bytes("c/two") == chain_bytes("c/resumed")


@pytest.mark.long
@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_on_one_rank_ends_the_job(line, rank):
    result = mpirun(
        2, line.write(extra={"sampler": {EMCEE: None}}, model=f"models:fails_on_{rank}")
    )
    assert result.returncode != 0
    assert "a bug on one rank" in result.stdout + result.stderr
    assert "Aborting MPI" not in result.stdout


@pytest.mark.long
def test_ranks_with_different_models_are_refused(line):
    result = mpirun(2, line.write(extra={"sampler": {EMCEE: None}}, model="models:differs"))
    assert result.returncode != 0
    assert "the MPI ranks do not share one model" in result.stdout + result.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    "study",
    [
        "coverage --trials 70",
        "significance --null a=2 --trials 70",
        "fit-mocks",
        "shifts --x-max 2",
        "profile --params a --trials 20",
        "profile --params a --surrogate",
    ],
)
def test_ranks_and_jobs_share_the_trials_and_change_no_number(line, study):
    Path("models.py").write_text(MODELS)
    params = {"a": {"prior": [-9, 9]}, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 0.1}}}
    config = line.write(params=params, model="models:straight")
    name, *flags = study.split()
    words = name, config, *flags, "--output", "out", "--force"
    shared = json.loads(mpirun(2, *words, "--json", program="hartlap-like").stdout)
    assert shared == report(*words) == report(*words, "--jobs", 3)


@pytest.mark.long
def test_one_rank_writes_the_report(line):
    config = line.write(extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}})
    words = "report", config, "--output", "out", "--force"
    shared = json.loads(mpirun(2, *words, "--json", program="hartlap-like").stdout)
    assert shared["latex"] == report(*words)["latex"]


@pytest.mark.long
def test_every_rank_trains_the_same_emulator(rng):
    info = Suite(rng).info() | {"sampler": {EMCEE: {"ess": 500, "seed": 1}}}
    config = write_config(info | {"output": "two"})
    assert mpirun(2, config).returncode == 0
    cobaya.run(info | {"output": "one"})
    np.testing.assert_allclose(np.loadtxt("two.1.txt"), np.loadtxt("one.1.txt"), 1e-6)
    words = "coverage", config, "--output", "out", "--force"
    assert json.loads(mpirun(2, *words, "--json", program="hartlap-like").stdout) == report(*words)


@pytest.mark.long
def test_the_documented_example_equals_a_serial_run(examples):
    assert mpirun(2, "yaml/line_hartlap.yaml").returncode == 0
    cobaya.run("yaml/line_hartlap.yaml", output="serial/line")
    for ours, serial in zip(
        chain_bytes("chains/line_hartlap"), chain_bytes("serial/line"), strict=True
    ):
        # Products of matrices of other shapes may round differently, in the last digit written.
        np.testing.assert_allclose(
            np.loadtxt(ours.splitlines()), np.loadtxt(serial.splitlines()), 1e-6
        )


@pytest.mark.long
def test_ranks_share_the_calls_of_sample(line):
    np.save("table.npy", [line.x, line.data, *line.simulations])
    script = """
import sys, numpy as np, hartlap_like as hl, models
x, data, *mocks = np.load("table.npy")
experiment = hl.Experiment(x=x, data=data, simulations=mocks, model=models.straight)
assert hl.sample(experiment, ess=300, seed=1, surrogate=True, output=sys.argv[1]).converged
"""
    for ranks in (1, 2):
        done = mpirun(ranks, "-c", script, f"c/{ranks}", program="python")
        assert done.returncode == 0, done.stderr
    assert Path("called_on_1").exists()
    assert chain_bytes("c/1") == chain_bytes("c/2")
