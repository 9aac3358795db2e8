"""The time of one call, and of a batch."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cobaya
import numpy as np
from cobaya.functions import chi_squared
from cobaya.likelihood import Likelihood
from scipy.linalg import blas

from hartlap_like.arrays import Array
from hartlap_like.cobaya.likelihood import experiment_of
from hartlap_like.cobaya.posterior import ModelEvaluator, build_posterior
from hartlap_like.model import toy
from hartlap_like.model.rows import evaluate_batch

from .common import LIKE, QUIET, Row, in_turns

_MINIMAL = "a minimal likelihood"


class Minimal(Likelihood):
    """The least that a Cobaya likelihood of a line can be."""

    x: Any = None
    data: Any = None
    precision: Any = None

    def get_requirements(self) -> list[str]:
        return ["a", "b"]

    def logp(self, a: float, b: float, _derived: Any = None) -> float:
        return -0.5 * chi_squared(self.precision, self.data - (a * self.x + b))


def _models(p: int, rng: np.random.Generator) -> list[Any]:
    x = toy.bin_centres(p)
    covariance = toy.true_covariance("correlated", p)
    n = 5 * p
    shared = {"x": x, "data": toy.true_mean("line", x) + 0.1 * rng.normal(size=p)}
    precision = (n - p - 2) / (n - 1) * np.linalg.inv(covariance)
    params = {"a": {"prior": [-9, 9]}, "b": {"prior": [-9, 9]}}
    return [
        cobaya.get_model({"likelihood": likelihood, "params": params}, debug=QUIET)
        for likelihood in (
            {LIKE: shared | {"covariance": covariance, "n_sims": n, "model": "line"}},
            {"minimal": shared | {"external": Minimal, "precision": precision}},
        )
    ]


def _each(model: Any, points: Array) -> list[float]:
    return [model.logposterior(point).logpost for point in points]


def measure(seeds: range) -> Iterator[Row]:
    for p in (30, 300, 3000):
        times = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            (ours, theirs) = _models(p, rng)
            points = rng.normal(size=(32, 2))
            batch = partial(evaluate_batch, build_posterior(ModelEvaluator(ours)))
            triangle = experiment_of(ours.likelihood[LIKE]).dataset.covariance.whiten.matrix
            np.testing.assert_allclose(_each(ours, points), _each(theirs, points), rtol=1e-8)
            np.testing.assert_allclose(-batch(points).rows[:, 1], _each(theirs, points), rtol=1e-8)
            works = [
                partial(_each, ours, points),
                partial(_each, theirs, points),
                partial(batch, points),
            ]
            works.append(partial(blas.dtrmm, 1.0, triangle, rng.normal(size=(32, p)).T, lower=1))
            times.append(np.array(in_turns(*works, rounds=15 if p == 3000 else 300)) * 1e6 / 32)
        table = np.array(times)
        yield Row(f"One call, p = {p}", _MINIMAL, "µs", table[:, [0, 1]].tolist(), 1.2, 1.0, False)
    work = "A point in a batch of 32, p = 3000"
    yield Row(work, _MINIMAL, "µs", table[:, [2, 1]].tolist(), 1 / 3, None, False)
    yield Row(work, "a bare triangular product", "µs", table[:, [2, 3]].tolist(), None, 1.0, False)
