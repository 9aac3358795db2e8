"""Set-up from 2048 mock files, shaped like BOSS's: 15 lines of header, then 78 rows of 4."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hartlap_like import HartlapLikelihood
from hartlap_like.arrays import Array
from hartlap_like.cobaya.likelihood import experiment_of

from .common import Row, in_turns


def _ours() -> Array:
    first = "mocks/pk0.txt"
    options = {"x": {"file": first, "columns": 0}, "data": "mean", "model": "power_law"}
    like = HartlapLikelihood(options | {"simulations": {"file": "mocks/pk*.txt", "columns": 1}})
    return experiment_of(like).dataset.covariance.matrix


def _loop() -> Array:
    return np.cov([np.loadtxt(path)[:, 1] for path in Path("mocks").glob("pk*.txt")], rowvar=False)


def measure(seeds: range) -> Iterator[Row]:
    Path("mocks").mkdir()
    k = 0.0125 + 0.005 * np.arange(78)
    header = "A setting: 0.310\n" * 14 + "k P0 P2 P4"
    pairs = []
    for seed in seeds:
        for number, spectra in enumerate(
            1e4 * np.random.default_rng(seed).normal(size=(2048, 78, 3))
        ):
            np.savetxt(
                f"mocks/pk{number}.txt", np.c_[k, spectra], "%.4f\t%.8e\t%.8e\t%.8e", header=header
            )
        np.testing.assert_allclose(_ours(), _loop(), atol=1e-3)
        pairs.append(in_turns(_ours, _loop, rounds=5))
    yield Row("Set-up from 2048 files", "`numpy.loadtxt` and `cov`", "s", pairs, 1.2, 0.5, False)
