"""Two MPI ranks against one. This file is also the program that each rank runs."""

import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cobaya
import numpy as np

from .common import EMCEE, QUIET, Row, checked_ess, read_walkers, timed, work_for
from .reference import reference
from .targets import targets

_SLOW = {name: replace(target, seconds=0.05) for name, target in targets().items()}


def _gaussian(u: float, v: float) -> float:
    work_for(0.005)
    return -0.5 * (u**2 + v**2)


def _seconds(n_ranks: int, seed: int, case: str) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "COBAYA_NOMPI"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    mpirun = Path(sys.executable).with_name("mpirun")
    words = [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(n_ranks)]
    words += [sys.executable, "-m", "benchmarks.ranks", str(seed), case]
    seconds = max(map(float, subprocess.check_output(words, env=environment).split()))
    right = reference(_SLOW[case]) if case in _SLOW else np.array([[-1, -1], [1, 1]])
    checked_ess(read_walkers("ranks", 32, right.shape[1]), right.mean(axis=0), right.std(axis=0))
    return seconds


def measure(seeds: range) -> Iterator[Row]:
    for case, text, must in (
        ("plain", "5 ms a call", 1.7),
        ("nearly Gaussian", "50 ms a call, nearly Gaussian", 1.8),
        ("a thin banana", "50 ms a call, a thin banana", 1.8),
        ("products of biases", "50 ms a call, a black box of 8 parameters", 1.8),
    ):
        pairs = [[60 / _seconds(n_ranks, seed, case) for n_ranks in (2, 1)] for seed in seeds]
        yield Row(f"Runs on 2 MPI ranks, {text}", "1 rank", "/min", pairs, must, 1.95)


if __name__ == "__main__":
    params = {name: {"prior": [-20, 20], "ref": [0, 1]} for name in "uv"}
    info = {"likelihood": {"gaussian": _gaussian}, "params": params}
    ess = 1500
    if sys.argv[2] in _SLOW:
        info = _SLOW[sys.argv[2]].info(black_box=sys.argv[2] == "products of biases")
        ess = 1000
    info |= {"sampler": {EMCEE: {"ess": ess, "seed": int(sys.argv[1])}}, "output": "ranks"}
    cobaya.mpi.sync_processes()
    sys.stdout.write(f"{timed(lambda: cobaya.run(info, force=True, debug=QUIET))[0]}\n")
