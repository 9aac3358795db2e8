"""How time and memory grow with the size of the work."""

import shlex
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np

from hartlap_like import HartlapLikelihood

from .common import Row, in_turns
from .sampling import Fit, ours


def _set_up(p: int) -> None:
    HartlapLikelihood(
        {"x": np.arange(p), "data": "mean", "simulations": f"{p}.npy", "model": "line"}
    )


def _command(words: str) -> None:
    subprocess.run([sys.executable, *shlex.split(words)], check=True, capture_output=True)


def measure(seeds: range) -> Iterator[Row]:
    times = []
    memory = []
    chains = []
    starts = []
    for seed in seeds:
        for p in (3000, 300):
            np.save(f"{p}.npy", np.random.default_rng(seed).normal(size=(5 * p, p)))
        times.append(in_turns(partial(_set_up, 3000), partial(_set_up, 300), rounds=1))
        tracemalloc.start()
        _set_up(3000)
        memory.append([tracemalloc.get_traced_memory()[1] / 1e6, 8 * 15_000 * 3000 / 1e6])
        tracemalloc.stop()
        fit = Fit("line", seed)
        chains.append(
            [ours(fit.info, seed, fit.mean, fit.sd, ess=n, n_walkers=256)[1] for n in (2e6, 2e5)]
        )
        plan = partial(_command, "-m hartlap_like plan --n-bins 48 --n-params 2 --n-sims 60")
        starts.append(in_turns(plan, partial(_command, "-c 'import cobaya'"), rounds=1))
    work = "Set-up, p = 3000 and n = 15,000"
    yield Row(work, "a tenth of each", "s", times, 1000, None, False)
    yield Row(f"{work}, peak memory", "the simulations' size", "MB", memory, 3, None, False)
    # Up to a tenth more is within the scatter of the point at which a run stops.
    yield Row("A chain with `ess: 2e6`", "`ess: 2e5`", "s", chains, 11, 10, False)
    yield Row("`hartlap-like plan`", "`import cobaya`", "s", starts, 1, None, False)
