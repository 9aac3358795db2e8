"""What each device of the surrogate is worth: `python -m benchmarks.devices`.

Each is switched off in turn, and the runs of `inexact` are repeated on the harder targets. A row
has the mean factor on the calls with its error, the factor on the time, the runs in which no
surrogate passed, and those that passed with an error above 0.05 sd in a mean or 5% in a width.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np

from .inexact import InexactRun, run_inexact
from .reference import Answer, answer
from .slow import command_line
from .targets import Target, curved_targets, targets

_CASES = ["a cliff at a cut", *curved_targets()]


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *args, **options: value


def _no_scales(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.zeros(points.shape[1])


# Each device is switched off by giving these names in `hartlap_like.surrogate` other values.
_SWITCHES: dict[str, dict[str, Any]] = {
    "uncertain points": {"rounds._UNCERTAIN_FRACTION": 0},
    "hotter candidates": {
        "rounds._draw_hotter": lambda state, _, i, rng: state.particles[i].points[:1]
    },
    "points in the tails": {"rounds._TAIL_FRACTION": 0},
    "disagreement": {"rounds._LEAST_DISAGREEMENT": 1e6},
    "outward steps": {"rounds._OUTWARD_FRACTION": 0},
    "Gaussian processes": {"selection._MAX_PROCESS_PARAMS": 0},
    "interpolated residuals": {"selection._MAX_INTERPOLATED_POINTS": 0},
    "quadratic squares first": {"squares._NOISE_PEAKS": 0},
    "dropping a false peak": {"learning_state._FALSE_PEAK_HEIGHT": np.inf},
    "the process alone": {"selection._PROCESS_HANDICAP": 1e9},
    "logarithms": {
        f"{module}.log_scales": _no_scales for module in ("monomials", "regression", "training_set")
    },
    "edges": {"region._as_edge": _returning(None)},
    "straightening": {"straightening._LEAST_LOG_VOLUME_GAIN": np.inf},
    "scouts": {"particles._SCOUTING_STEPS": 0},
    "false-peak weights": {"training_set._FALSE_PEAK_WEIGHT": 0},
    "comparison with the last surrogate": {
        "learning_state._compare_with_previous": lambda state, _: state
    },
}


@cache
def _target_and_answer(case: str, seed: int) -> tuple[Target, Answer]:
    target = (targets() | curved_targets())[case].draw(seed)
    return target, answer(target)


def _run(device: str | None, case: str, seed: int, black_box: bool) -> InexactRun:
    with ExitStack() as stack:
        for name, value in _SWITCHES.get(device, {}).items():
            stack.enter_context(mock.patch(f"hartlap_like.surrogate.{name}", value))
        return run_inexact(*_target_and_answer(case, seed), seed, black_box=black_box)


def _row(runs: list[InexactRun], baseline: list[InexactRun]) -> str:
    calls, seconds, stated, mean, width, *_ = np.transpose(runs)
    baseline_calls, baseline_seconds, *_ = np.transpose(baseline)
    log_ratios = np.log(calls / baseline_calls)
    error = log_ratios.std(ddof=1) / np.sqrt(len(runs))
    return (
        f"{np.exp(log_ratios.mean()):.2f} ± {error:.2f} | "
        f"{seconds.sum() / baseline_seconds.sum():.2f} | {np.isnan(stated).sum()} | "
        f"{np.sum(np.maximum(mean, width) > 0.05)}"
    )


def main() -> None:
    chosen, seeds, jobs = command_line("devices", _SWITCHES, 3)
    tasks = list(product(_CASES, seeds, (False, True)))
    with get_context("fork").Pool(jobs) as pool:
        baseline = pool.starmap(partial(_run, None), tasks, 1)
        print(f"| none | {_row(baseline, baseline)} |", flush=True)
        for device in chosen:
            runs = pool.starmap(partial(_run, device), tasks, 1)
            print(f"| {device} | {_row(runs, baseline)} |", flush=True)


if __name__ == "__main__":
    main()
