"""`check` and `coverage` at p = 3000."""

from collections.abc import Iterator
from functools import partial

import cobaya
import numpy as np
from scipy import linalg

import hartlap_like as hl

from .common import LIKE, QUIET, Row, timed

_P = 3000
_N = 6000


def _plain_trial(root: np.ndarray, rng: np.random.Generator) -> None:
    """Draw the simulations, and factorise their covariance."""
    simulations = rng.standard_normal((_N, _P)) @ root
    linalg.cholesky(np.cov(simulations.T))


def measure(seeds: range) -> Iterator[Row]:
    checks = []
    trials = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        x = np.linspace(0.1, 2, _P)
        noise = rng.normal(size=(_N + 1, _P + 1))
        vectors = 2 * x + 1 + noise[:, 1:] + 0.5 * noise[:, :-1]
        for name, values in (("x", x), ("data", vectors[0]), ("simulations", vectors[1:])):
            np.save(name, values)
        options = {name: f"{name}.npy" for name in ("x", "data", "simulations")} | {"model": "line"}
        info = {"likelihood": {LIKE: options}, "params": dict.fromkeys("ab", {"prior": [-9, 9]})}  # noqa: RUF024
        works = (
            partial(hl.check, info, output="big", force=True),
            partial(cobaya.get_model, info, QUIET),
        )
        checks.append([timed(work)[0] for work in works])
        few, many = (timed(partial(hl.coverage, info, trials=count))[0] for count in (1, 41))
        plain = timed(partial(_plain_trial, np.triu(noise[:_P, :_P]) + _P * np.eye(_P), rng))[0]
        trials.append([40 / (many - few), 1 / plain])
    yield Row("`check`, p = 3000 and n = 6000", "the likelihood's set-up", "s", checks, 5, 3, False)
    yield Row("`coverage` there, trials", "drawing the simulations", "/s", trials, 10, 20)
