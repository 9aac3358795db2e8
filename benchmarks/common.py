"""Timing, the table's rows, and the check that a fast answer is the right one."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np

from hartlap_like.arrays import Array

LIKE = "hartlap_like.HartlapLikelihood"
EMCEE = "hartlap_like.Emcee"
QUIET = 40  # Cobaya's log level for errors only


@dataclass(frozen=True)
class Row:
    """One comparison, with a pair (ours, theirs) for each seed.

    The pairs, `must` and `aim` are rates if `more_is_better`, and otherwise costs. The printed
    ratio is always our cost over theirs.
    """

    work: str
    against: str
    unit: str
    pairs: Sequence[Sequence[float]]
    must: float | None
    aim: float | None = None
    more_is_better: bool = True

    def as_cost(self, ratio: Any) -> Any:
        return 1 / ratio if self.more_is_better else ratio

    @property
    def ratios(self) -> Array:
        return self.as_cost(np.divide(*np.transpose(self.pairs)))

    def meets(self, target: float | None) -> bool:
        return target is None or float(np.median(self.ratios)) <= self.as_cost(target)

    def __str__(self) -> str:
        def short(value: float) -> str:
            return f"{float(f'{value:.3g}'):,g}"

        verdict = (
            "MISSED"
            if not self.meets(self.must)
            else "met"
            if self.meets(self.aim)
            else "aim missed"
        )
        low, median, high = map(short, np.quantile(self.ratios, [0, 0.5, 1]))
        cells = [
            *(self.work, self.against),
            *(f"{short(value)} {self.unit}" for value in np.median(self.pairs, axis=0)),
            f"**{median}** ({low} to {high})",
            *(
                "-" if target is None else f"≤ {short(self.as_cost(target))}"
                for target in (self.must, self.aim)
            ),
            verdict,
        ]
        return f"| {' | '.join(cells)} |"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds on the clock, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def work_for(seconds: float) -> None:
    """Keep a core busy, which sleeping would not."""
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass


def in_turns(*works: Callable[[], Any], rounds: int) -> list[float]:
    """The median time of each work. They take turns, so that a busy moment slows all alike."""
    return np.median([[timed(work)[0] for work in works] for _ in range(rounds)], axis=0).tolist()


def read_walkers(root: str, n_walkers: int, d: int) -> Array:
    """Our chain files as (steps, walkers, d)."""
    tables = [np.loadtxt(f"{root}.{number}.txt", usecols=range(2, 2 + d)) for number in range(1, 5)]
    return np.hstack([table.reshape(-1, n_walkers // 4, d) for table in tables])


def checked_ess(chain: Array, mean: Array, sd: Array) -> float:
    """The effective samples in (steps, walkers, d), by emcee's estimator for every sampler.

    Raises if the chain misses the exact mean or width by five Monte Carlo errors.
    """
    points = chain.reshape(-1, chain.shape[2])
    ess = len(points) / emcee.autocorr.integrated_time(chain, tol=0).clip(min=1).max()
    misses = np.r_[(points.mean(axis=0) - mean) / sd, points.std(axis=0) / sd - 1] * np.sqrt(ess)
    if np.abs(misses).max() > 5:
        raise RuntimeError(f"wrong posterior: means and widths are off by {misses} errors")
    return float(ess)
