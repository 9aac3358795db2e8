"""The BAO table of docs/methods/compression.md: `python -m benchmarks.bao`.

Each trial takes one Patchy mock as the data and others for the covariance. The posterior of alpha
is integrated on a grid, with B and the broadband terms in closed form.
"""

import argparse
import logging
import os
import runpy
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import stats

import hartlap_like as hl
from hartlap_like.arrays import Array

_ALPHA = np.linspace(0.8, 1.2, 201)
_SIGMA = np.linspace(1, 15, 15)
_MONOPOLE = runpy.run_path(str(Path(__file__).parents[1] / "yaml/boss_bao.py"))["monopole"]
ROWS = ("2047 mocks", "80 mocks, `hartlap`", "80 mocks, `matched`", "60 mocks, compressed")


@cache
def inputs() -> tuple[Array, Array, Array, Array]:
    """k, the mocks, the broadband terms, and the model at B = 1 on the grid."""
    folder = Path(os.environ["HARTLAP_LIKE_DATA"], "Spectra-Without-Windows/pk/data/patchy")
    tables = np.array([np.loadtxt(f)[2:58, :2] for f in sorted(folder.glob("*_ngc_z3_fkp.txt"))])
    k = tables[0, :, 0]
    shapes = _MONOPOLE(k, _ALPHA[:, None, None], _SIGMA[:, None], 1)
    return k, tables[..., 1], k ** np.arange(-2, 3)[:, None], shapes


def quantiles(
    data: Array, mocks: Array, correction: str, k: float = 8, weights: Array | None = None
) -> Array:
    """The ends of alpha's 68.3% interval, and between them its median."""
    _, _, broadband, shapes = inputs()
    weights = np.eye(len(data)) if weights is None else weights
    n = len(mocks)
    p = weights.shape[1]
    whiten = weights @ np.linalg.inv(np.linalg.cholesky(np.cov((mocks @ weights).T))).T
    whiten = whiten @ np.linalg.qr((broadband @ whiten).T, "complete")[0][:, len(broadband) :]
    data = data @ whiten
    shapes = shapes @ whiten
    sizes = np.sum(shapes**2, axis=-1)
    chi2 = data @ data - (shapes @ data) ** 2 / sizes
    if correction == "hartlap":
        cost = chi2 * (n - p - 2) / (n - 1)
    else:
        cost = (n - p + 2 * k - 1 - 6) * np.log1p(chi2 / (n - 1))
    cost += np.log(sizes) + ((_SIGMA - 8) / 2) ** 2
    density = np.exp((cost.min() - cost) / 2).sum(axis=1)
    return np.interp(
        stats.norm.cdf([-1, 0, 1]), (density.cumsum() - density / 2) / density.sum(), _ALPHA
    )


def compressed(data: Array, mocks: Array) -> Array:
    """Return the quantiles of the fit after `compress`."""
    k, _, broadband, _ = inputs()
    priors = {"alpha": (0.8, 1.2), "Sigma": stats.norm(8, 2), "B": (-5, 20)}
    terms = {f"a{i}": {"template": template} for i, template in enumerate(broadband)}
    full = hl.Experiment(
        x=k, data=data, simulations=mocks, model=_MONOPOLE, priors=priors, marginalise=terms
    )
    new = hl.compress(full, max_calls=150).experiment
    return quantiles(
        data, new.dataset.simulations, "matched", new.k, new.dataset.reduction.projection
    )


def trial(seed: int, number: int) -> Array:
    mocks = inputs()[1]
    data = mocks[number]
    others = np.random.default_rng([seed, number]).permutation(np.delete(mocks, number, 0))
    intervals = [quantiles(data, others, "hartlap")]
    intervals += [quantiles(data, others[:80], correction) for correction in ("hartlap", "matched")]
    return np.array([*intervals, compressed(data, others[:60])])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bao")
    for flag, default in (("--trials", 2048), ("--seed", 1), ("--jobs", 2)):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    mocks = inputs()[1]
    truth = quantiles(mocks.mean(axis=0), mocks, "hartlap")[1]
    with ProcessPoolExecutor(args.jobs) as pool:
        trials = list(pool.map(partial(trial, args.seed), range(args.trials), chunksize=16))
    print(f"The truth is alpha = {truth:.4f}.\n")
    print("| Covariance | The 68.3% interval holds | Median half-width |\n|---|---|---|")
    for text, (low, _, high) in zip(ROWS, np.transpose(trials, (1, 2, 0)), strict=True):
        held = np.mean((low < truth) & (truth < high))
        print(f"| {text} | {held:.1%} | {np.median(high - low) / 2:.4f} |")


if __name__ == "__main__":
    main()
