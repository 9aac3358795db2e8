"""The table of docs/methods/compression.md: `python -m benchmarks.compression [--only WORD]`.

Widths are measured outside `coverage`: each draw of simulations is compressed, and the posterior
of the new experiment is integrated for new data.
"""

import argparse
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import hartlap_like as hl
from hartlap_like.arrays import Array
from hartlap_like.model import toy

from .calibration import patchy_templates

_TAILS = stats.norm.cdf([-1, 1])


@dataclass
class Case:
    """A linear model whose truth is zero, and `mocks` or else Gaussian simulations."""

    design: Array
    sigma: Array
    x: Array | None = None
    mocks: Array | None = None
    tight: int = 0

    def fisher(self) -> Array:
        """The Fisher matrix of the true covariance; from mocks, with Hartlap's factor."""
        n, p = (np.inf, 0) if self.mocks is None else self.mocks.shape
        return self.design @ np.linalg.solve(self.sigma, self.design.T) * (1 - (p + 1) / (n - 1))

    def precision(self) -> Array:
        """The priors' precision. The last are 10 times narrower than the data's own errors."""
        d = len(self.design)
        return 100 / np.diag(np.linalg.inv(self.fisher())) * (np.arange(d) >= d - self.tight)

    def experiment(self, **noise: Array) -> hl.Experiment:
        names = [f"c{i}" for i in range(len(self.design))]
        priors = [stats.norm(0, value**-0.5) if value else None for value in self.precision()]
        return hl.Experiment(
            x=self.x,
            data=np.zeros(len(self.sigma)),
            model={"templates": dict(zip(names, self.design, strict=True))},
            priors=dict(zip(names, priors, strict=True)),
            correction="matched" if "simulations" in noise else "none",
            **noise,
        )

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        if self.mocks is not None:
            return rng.permutation(self.mocks)[:n]
        return rng.multivariate_normal(np.zeros(len(self.sigma)), self.sigma, n, method="cholesky")

    def widths(self, n: int, rng: np.random.Generator, estimator: str = "auto") -> Array:
        """Return the width of each parameter without a prior, over that with the true covariance.

        The simulations for S are drawn 40 times more, which takes out most of their noise.
        """
        small = hl.compress(
            self.experiment(simulations=self.draw(n, rng)), rough_estimator=estimator
        )
        new = small.experiment
        n_kept = small.as_dict()["n_sims"]
        weights = new.dataset.reduction.projection
        precision = self.precision()
        root = np.linalg.cholesky(self.sigma_of(weights))
        results = [
            _half_widths(self.design @ weights, root, precision, n_kept, new.k, rng)
            for _ in range(40)
        ]
        ideal = np.diag(np.linalg.inv(self.fisher() + np.diag(precision))) ** 0.5
        return (np.mean(results, axis=0) / ideal)[precision == 0]

    def sigma_of(self, weights: Array) -> Array:
        return weights.T @ self.sigma @ weights


def _half_widths(
    design: Array, root: Array, precision: Array, n: int, k: float, rng: np.random.Generator
) -> Array:
    """Under `matched`, for new summaries of covariance root rootᵀ and n new simulations of them.

    The Student-t is a mixture of Gaussians over a scale τ, of which each has a Gaussian posterior.
    """
    p = len(root)
    data, *simulations = rng.standard_normal((n + 1, p)) @ root.T
    data += (
        rng.standard_normal(len(design)) / np.where(precision, precision, np.inf) ** 0.5 @ design
    )
    inverse = np.linalg.inv(np.atleast_2d(np.cov(np.transpose(simulations)))) / (n - 1)
    tau = stats.chi2(n).ppf(0.5) * np.geomspace(0.01, 10, 60)
    covariances = np.linalg.inv(
        tau[:, None, None] * (design @ inverse @ design.T) + np.diag(precision)
    )
    pulls = tau[:, None] * (design @ inverse @ data)
    means = np.einsum("tij,tj->ti", covariances, pulls)
    chi2 = tau * (1 + data @ inverse @ data) - np.sum(means * pulls, axis=1)
    log_weights = (n - p + 2 * k - 1) * np.log(tau) - chi2 + np.linalg.slogdet(covariances)[1]
    weights = np.exp((log_weights - log_weights.max()) / 2)
    weights = weights / weights.sum()
    sds = covariances.diagonal(0, 1, 2) ** 0.5
    grid = weights @ means + np.linspace(-2, 2, 201)[:, None] * (weights @ sds)
    cdf = weights @ stats.norm.cdf(grid[:, None], means, sds)
    return np.array(
        [np.ptp(np.interp(_TAILS, c, g)) / 2 for c, g in zip(cdf.T, grid.T, strict=True)]
    )


def cases() -> Iterator[tuple[str, Case]]:
    folder = os.environ.get("HARTLAP_LIKE_DATA")
    if folder:
        k, mocks, design = patchy_templates(Path(folder))
        mocks = mocks - mocks.mean(axis=0)
        sigma = np.cov(mocks.T)
        order = np.random.default_rng(0).permutation(len(k))
        yield "Patchy, p = 114, 2 amplitudes", Case(design[:2], sigma, k, mocks)
        yield "Patchy, 8 templates", Case(design, sigma, k, mocks)
        yield "The same, 6 tight priors", Case(design, sigma, k, mocks, 6)
        shuffled = Case(design[:, order], sigma[order][:, order], None, mocks[:, order])
        yield "Patchy, 8 templates, bins shuffled", shuffled
        s, xi = np.load(Path(folder, "boss_xi/mocks_postrecon.npy")).astype(float)[:, 5:].T
        s = s[:, 0]
        xi = np.delete(xi.T, 594, axis=0)
        mean = xi.mean(axis=0)
        design = np.array([mean, np.gradient(mean, np.log(s)), s**0, 1 / s, 1 / s**2])
        yield "BOSS ξ(s), p = 35, 5 templates", Case(design, np.cov(xi.T), s, xi - mean)
    x = toy.bin_centres(120)
    yield "Line, p = 120", Case(np.array([x, x**0]), toy.true_covariance("correlated", 120), x)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compression")
    parser.add_argument("--only", default="", help="rows whose description has these words")
    for flag, default in (("--trials", 2000), ("--draws", 100), ("--seed", 1), ("--jobs", 2)):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Data | n | Width (worst) | Under `ledoit_wolf` | Coverage (range) |")
    print("|---" * 5 + "|")
    for text, case in ((text, case) for text, case in cases() if args.only in text):
        for n in (60, 30):
            rng = np.random.default_rng([args.seed, n])
            auto, shrunk = (
                np.mean([case.widths(n, rng, name) for _ in range(args.draws)], axis=0)
                for name in ("auto", "ledoit_wolf")
            )
            noise = (
                {"covariance": case.sigma} if case.mocks is None else {"simulations": case.mocks}
            )
            options = {"trials": args.trials, "jobs": args.jobs, "seed": args.seed + n, "n_sims": n}
            result = hl.coverage(
                case.experiment(**noise), compress=True, corrections="matched", **options
            )
            params = result.as_dict()["corrections"]["matched"]["params"].values()
            held = 100 * np.array([entry["coverage68"] for entry in params])[: len(auto)]
            print(
                f"| {text} | {n} | {auto.mean():.3f} ({auto.max():.3f}) | {shrunk.mean():.2f} | "
                f"{held.mean():.1f} ({held.min():.1f} to {held.max():.1f}) |",
                flush=True,
            )


if __name__ == "__main__":
    main()
