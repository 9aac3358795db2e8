"""Calls and errors of runs with `exact: false`: `python -m benchmarks.inexact`.

Each seed draws new data too. The errors are those of the rows, so they include the Monte Carlo
errors of the rows and of the right answer, which are about 0.01 sd each.
"""

import time
from collections.abc import Sequence
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import cobaya
import numpy as np

from .common import EMCEE, QUIET
from .reference import Answer, answer
from .slow import command_line
from .targets import Target, curved_targets, targets

# An exact chain that takes over from a failed surrogate is cut short, since it is not measured.
_MAX_STEPS = 1
_MONTE_CARLO_MARGIN = 0.02  # The worst mean of a perfect surrogate's rows is off by about this.


class InexactRun(NamedTuple):
    """What one run cost, and its worst errors, which are NaN if no surrogate passed its test."""

    calls: int
    seconds: float
    stated_error: float = np.nan
    mean_error: float = np.nan
    width_error: float = np.nan
    tail_error: float = np.nan
    evidence_error: float = np.nan


def run_inexact(target: Target, right: Answer, seed: int, *, black_box: bool) -> InexactRun:
    """Sample a target's surrogate, and compare the rows with the right answer."""
    target.calls.clear()
    options = {"exact": False, "seed": seed, "max_steps": _MAX_STEPS}
    info = target.info(black_box=black_box) | {"sampler": {EMCEE: options}}
    start = time.process_time()
    products = cobaya.run(info, debug=QUIET)[1].products()
    seconds = time.process_time() - start
    if products["surrogate_error"] is None:
        return InexactRun(len(target.calls), seconds)

    points = products["sample"][list(target.params)].to_numpy()
    scores = (points - right.draws.mean(axis=0)) / right.draws.std(axis=0)
    low, high = np.quantile(right.draws, [0.025, 0.975], axis=0)
    tails = np.array([np.mean(points < low, axis=0), np.mean(points > high, axis=0)])
    return InexactRun(
        calls=len(target.calls),
        seconds=seconds,
        stated_error=products["surrogate_error"],
        mean_error=np.abs(scores.mean(axis=0)).max(),
        width_error=np.abs(scores.std(axis=0) - 1).max(),
        tail_error=np.abs(tails - 0.025).max(),
        evidence_error=abs(products["logZ"] - right.log_evidence),
    )


def _both_ways(name: str, seed: int) -> list[InexactRun]:
    target = (targets() | curved_targets())[name].draw(seed)
    right = answer(target)
    return [run_inexact(target, right, seed, black_box=box) for box in (False, True)]


def _row(runs: Sequence[InexactRun]) -> str:
    calls, seconds, stated, mean, width, tail, evidence = np.transpose(runs)
    n_understated = np.sum(mean > 2 * stated + _MONTE_CARLO_MARGIN)
    return (
        f"{np.median(calls):,.0f} ({calls.max():,.0f}) | {seconds.max():.0f} | "
        f"{np.isfinite(stated).sum()} | {np.nanmax(mean):.3f} | {np.nanmax(width):.1%} | "
        f"{100 * np.nanmax(tail):.1f} | {np.nanmax(evidence):.3f} | {n_understated}"
    )


def main() -> None:
    chosen, seeds, jobs = command_line("inexact", targets() | curved_targets(), 10)
    with get_context("fork").Pool(jobs) as pool:
        for name in chosen:
            with_residuals, black_box = zip(
                *pool.map(partial(_both_ways, name), seeds, 1), strict=True
            )
            print(f"| {name} | {_row(with_residuals)} |")
            print(f"| as a black box | {_row(black_box)} |", flush=True)


if __name__ == "__main__":
    main()
