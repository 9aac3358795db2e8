"""Calls of a slow theory, and the chains' errors: `python -m benchmarks.slow`.

Each seed draws new data too. A z is an error over what the reported ESS predicts for it.
"""

import argparse
import logging
import os
import re
import time
from collections.abc import Sequence
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import cobaya
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from hartlap_like.arrays import Array

from .common import EMCEE, QUIET
from .reference import Answer, answer
from .targets import Target, targets

ESS = 1000


def z_scores(points: Array, right: Array, ess: float) -> Array:
    """Return the z-scores of the means, widths and two 2.5% tails, one column per parameter."""
    mean = right.mean(axis=0)
    sd = right.std(axis=0)
    kurtosis = stats.kurtosis(right, fisher=False)
    low, high = np.quantile(right, [0.025, 0.975], axis=0)
    tails = np.array([np.mean(points < low, axis=0), np.mean(points > high, axis=0)])
    misses = (
        (points.mean(axis=0) - mean) / sd,
        (points.std(axis=0) / sd - 1) / np.sqrt((kurtosis - 1) / 4),
    )
    return np.vstack([*misses, (tails - 0.025) / np.sqrt(0.025 * 0.975)]) * np.sqrt(ess)


class Run(NamedTuple):
    """What one run cost, and its errors. The `shortfall` is that of its best fit, in χ²."""

    calls: int
    seconds: float
    z: Array
    evidence_error: float
    evidence_sd: float
    shortfall: float


def ours(target: Target, right: Answer, seed: int, *, black_box: bool = False) -> tuple[Run, Array]:
    """Also gives its rows."""
    target.calls.clear()
    info = target.info(black_box=black_box) | {"sampler": {EMCEE: {"ess": ESS, "seed": seed}}}
    start = time.process_time()
    products = cobaya.run(info, debug=QUIET)[1].products()
    seconds = time.process_time() - start
    points = products["sample"][list(target.params)].to_numpy()
    if not products["converged"] or (
        target.mirrored
        and not np.ptp(np.sign(points[:, 0]))
        and np.mean(right.draws[:, 0] * points[0, 0] < 0) > 0.005
    ):
        raise RuntimeError(f"seed {seed} did not converge, or lost a mode")
    z = z_scores(points, right.draws, products["ess"])
    evidence = products["logZ"] - right.log_evidence, products["logZstd"]
    shortfall = 2 * (right.peak + products["minimum"]["minuslogpost"])
    return Run(len(target.calls), seconds, z, *evidence, shortfall), points


def _both_ways(name: str, seed: int) -> list[Run]:
    target = targets()[name].draw(seed)
    right = answer(target)
    return [ours(target, right, seed, black_box=box)[0] for box in (False, True)]


def _row(runs: Sequence[Run]) -> str:
    calls, seconds, z, errors, sd, shortfalls = map(np.array, zip(*runs, strict=True))
    scatter = (np.sqrt(np.mean(part**2)) for part in (z[:, 0], z[:, 1], z[:, 2:], errors / sd))
    ms_per_call = 1e3 * seconds / calls
    return (
        f"{np.median(calls):,.0f} ({calls.max():,}) | "
        f"{np.median(ms_per_call):.0f} ({ms_per_call.max():.0f}) | "
        f"{', '.join(f'{value:.1f}' for value in scatter)} | {np.abs(z).max():.1f} | "
        f"{np.abs(errors).max():.3f} | {shortfalls.max():.3f}"
    )


def command_line(name: str, cases: dict[str, Any], seeds: int) -> tuple[dict[str, Any], range, int]:
    """The cases, the seeds and the number of processes that it asks for."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}")
    parser.add_argument("--only", default="", help="targets whose name matches this expression")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    args = parser.parse_args()
    os.environ["COBAYA_NOMPI"] = "1"
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    chosen = {name: case for name, case in cases.items() if re.search(args.only, name)}
    return chosen, range(1, args.seeds + 1), args.jobs


def main() -> None:
    chosen, seeds, jobs = command_line("slow", targets(), 10)
    with get_context("fork").Pool(jobs) as pool:
        for name, target in chosen.items():
            outcomes = pool.map(partial(_both_ways, name), seeds, 1)
            for label, runs in zip(
                (name, "as a black box"), zip(*outcomes, strict=True), strict=True
            ):
                sizes = f"{len(target.slow)} + {len(target.fast)}"
                print(f"| {label} | {sizes} | {_row(runs)} |", flush=True)


if __name__ == "__main__":
    main()
