"""Two MPI ranks against one. This file is also the program that each rank runs."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import cobaya
import numpy as np

from .common import EMCEE, QUIET, Row, checked_ess, read_walkers, timed


def _slow_gaussian(seconds: float, u: float, v: float) -> float:
    end = time.process_time() + seconds
    while time.process_time() < end:  # work, since sleeping would need no second core
        pass
    return -0.5 * (u**2 + v**2)


def _seconds(n_ranks: int, seed: int, call: float) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "COBAYA_NOMPI"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    mpirun = Path(sys.executable).with_name("mpirun")
    words = [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(n_ranks)]
    words += [sys.executable, "-m", "benchmarks.ranks", str(seed), str(call)]
    seconds = max(map(float, subprocess.check_output(words, env=environment).split()))
    checked_ess(read_walkers("ranks", 32, 2), np.zeros(2), np.ones(2))
    return seconds


def measure(seeds: range) -> Iterator[Row]:
    for call, text, must in ((0.005, "5 ms a call", 1.7), (0.05, "50 ms and a surrogate", 1.8)):
        pairs = [[60 / _seconds(n_ranks, seed, call) for n_ranks in (2, 1)] for seed in seeds]
        yield Row(f"Runs on 2 MPI ranks, {text}", "1 rank", "/min", pairs, must, 1.95)


if __name__ == "__main__":
    call = float(sys.argv[2])
    slow = call > 0.01
    info = {
        "likelihood": {"slow": lambda u, v: _slow_gaussian(call, u, v)},
        "params": {name: {"prior": [-20, 20], "ref": [0, 1]} for name in "uv"},
        "sampler": {
            EMCEE: {"ess": 1000 if slow else 1500, "surrogate": slow, "seed": int(sys.argv[1])}
        },
        "output": "ranks",
    }
    cobaya.mpi.sync_processes()
    sys.stdout.write(f"{timed(lambda: cobaya.run(info, force=True, debug=QUIET))[0]}\n")
