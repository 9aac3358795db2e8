"""The intervals of `forecast`: `python -m benchmarks.forecast`. `measure` times it.

With `pip install CompressedFisher`, that runs on the same inputs.
"""

import logging
import tracemalloc
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import hartlap_like as hl
from hartlap_like.arrays import Array

from .common import Row, timed


@dataclass(frozen=True)
class Trial:
    """Polynomial templates in white noise, whose seeds are not matched. All steps are 1."""

    slopes: Array
    simulations: Array
    plus: Array
    minus: Array

    @classmethod
    def draw(
        cls,
        rng: np.random.Generator,
        ratio: float,
        n: int = 1000,
        m: int = 100,
        p: int = 100,
        k: int = 5,
    ) -> "Trial":
        """The false over the true information has this `ratio` for the median parameter."""
        slopes = np.linspace(0, 1, p) ** np.arange(k)[:, None]
        slopes *= np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())[:, None]  # like errors
        fisher = slopes @ slopes.T
        noises = np.logspace(-12, 3, 1500)[:, None, None] * np.eye(k)
        gains = np.linalg.inv(fisher).diagonal() / np.linalg.inv(fisher + noises).diagonal(0, 1, 2)
        noise = np.interp(1 + ratio, np.median(gains, axis=1), noises[:, 0, 0])
        slopes = slopes * np.sqrt(p / (2 * m * noise))
        plus, minus = (sign * slopes[:, None] + rng.normal(size=(k, m, p)) for sign in (1, -1))
        return cls(slopes, rng.normal(size=(n, p)), plus, minus)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.linalg.inv(self.slopes @ self.slopes.T).diagonal())

    def options(self) -> dict[str, Any]:
        sides = enumerate(zip(self.plus, self.minus, strict=True))
        derivatives = {f"c{i}": {"plus": a, "minus": b, "step": 1} for i, (a, b) in sides}
        return {"simulations": self.simulations, "model": {"derivatives": derivatives}}

    def usual(self) -> Array:
        (n, p) = self.simulations.shape
        mean = np.mean(self.plus - self.minus, axis=1) / 2
        fisher = mean @ np.linalg.solve(np.cov(self.simulations.T), mean.T) * (n - p - 2) / (n - 1)
        return np.sqrt(np.linalg.inv(fisher).diagonal())

    def scatter(self, *, halved: bool) -> Array:
        """Return the scatter of a fit weighted by all seeds, or by every other one."""
        mean = np.mean((self.plus - self.minus)[:, :: 1 + halved], axis=1)
        weights = np.linalg.solve(np.cov(self.simulations.T), mean.T)
        return np.linalg.norm(weights @ np.linalg.inv(self.slopes @ weights), axis=0)

    def compressed_fisher(self) -> Array:
        """Return CompressedFisher's two errors, with half of all simulations for the weights."""
        from CompressedFisher import gaussianFisher

        names = [f"c{i}" for i in range(len(self.slopes))]
        theirs = gaussianFisher(names, self.plus.shape[1], deriv_finite_dif_accuracy=2)
        theirs.initailize_covmat(self.simulations, store_covmat_sims=True)
        theirs.initailize_mean(self.simulations)
        sides = dict(zip(names, np.stack([self.minus, self.plus], axis=1), strict=True))
        theirs.initailize_deriv_sims(sides, dict.fromkeys(names, 1.0))
        theirs.generate_deriv_sim_splits(0.5)
        theirs.generate_covmat_sim_splits(0.5)
        methods = theirs.compute_compressed_fisher_forecast, theirs.compute_combined_fisher_forecast
        return np.sqrt([method(names).diagonal() for method in methods])


def scores(ratio: float, trials: int, **sizes: int) -> dict[str, Array]:
    """Score each trial and parameter: errors over the true one, `attained` over the scatter."""
    rng = np.random.default_rng(1)
    rows = []
    for _ in range(trials):
        trial = Trial.draw(rng, ratio, **sizes)
        params = hl.forecast(hl.Experiment(**trial.options())).as_dict()["params"].values()
        usual, sd, low, high, attained = (
            np.array([np.inf if entry[key] is None else entry[key] for entry in params])
            for key in ("usual_sd", "sd", "sd_low", "sd_high", "attained_sd")
        )
        flagged = np.array([not entry["converged"] for entry in params])
        row = {"usual": usual / trial.errors, "sd": sd / trial.errors, "flagged": flagged}
        row |= {"holds": (low < trial.errors) & (trial.errors < high), "high": high / trial.errors}
        if len(trial.simulations) > trial.slopes.shape[1]:
            row |= {"width": high / low, "attained": attained / trial.scatter(halved=flagged.any())}
            with suppress(ImportError):
                theirs = trial.compressed_fisher() / trial.errors
                row |= {"compressed": theirs[0], "combined": theirs[1]}
        rows.append(row)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def measure(seeds: range) -> Iterator[Row]:
    times = []
    memory = []
    for seed in seeds:
        trial = Trial.draw(np.random.default_rng(seed), 0.3, 15_000, 500, 1000, 6)

        def ours(trial: Trial = trial) -> Array:
            entries = hl.forecast(hl.Experiment(**trial.options())).as_dict()["params"]
            return np.array([entry["usual_sd"] for entry in entries.values()])

        (seconds, entries) = timed(ours)
        (usual_seconds, expected) = timed(trial.usual)
        np.testing.assert_allclose(entries, expected, 1e-5)
        times.append([seconds, usual_seconds])
        tracemalloc.start()
        ours()
        size = trial.simulations.nbytes + 2 * trial.plus.nbytes
        memory.append([tracemalloc.get_traced_memory()[1] / 1e6, size / 1e6])
        tracemalloc.stop()
    work = "`forecast`, n = 15,000, p = 1000, 6 parameters and 500 seeds"
    yield Row(work, "the usual forecast", "s", times, 5, 3, False)
    yield Row("Peak memory of that", "its input", "MB", memory, 3, 2, False)


def main() -> None:
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    for ratio in (0.03, 0.3, 1, 3):
        ratio_scores = scores(ratio, 300)
        cells = [
            f"{np.mean(ratio_scores[key]):.1%}"
            if ratio_scores[key].dtype == bool
            else f"{np.median(ratio_scores[key]):.2f}"
            for key in (
                "usual",
                "sd",
                "holds",
                "width",
                "flagged",
                "attained",
                "compressed",
                "combined",
            )
            if key in ratio_scores
        ]
        print(f"| {ratio:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
