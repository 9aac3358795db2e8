"""What the studies cost: parallel trials, an extra covariance, a long chain, compression."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cobaya
import numpy as np

import hartlap_like as hl

from .calibration import Toy
from .common import QUIET, Row, in_turns, timed

_ROWS = 1_000_000


def _each(model: cobaya.model.Model, points: np.ndarray) -> None:
    for point in points:
        model.logposterior(point)


def _long_chain(toy: Toy) -> None:
    """A million rows in Cobaya's four files, by repeating a shorter run's."""
    sampler = {"hartlap_like.Emcee": {"ess": 50_000, "seed": 1}}
    cobaya.run(toy.info(200) | {"sampler": sampler, "output": "long"}, force=True, debug=QUIET)
    for path in Path().glob("long.?.txt"):
        header, *lines = path.read_text().splitlines(keepends=True)
        path.write_text(header + "".join(lines[i % len(lines)] for i in range(_ROWS // 4)))


def _read_and_write() -> None:
    for number in range(1, 5):
        np.savetxt(f"copy.{number}.txt", np.loadtxt(f"long.{number}.txt"), "%15.8g")


def _in_three_blocks(p: int, rng: np.random.Generator) -> hl.Experiment:
    x = np.tile(np.linspace(0.1, 2, p // 3), 3)
    noise = rng.normal(size=(61, p + 1))
    data, *simulations = 2 * x**1.5 + noise[:, 1:] + 0.5 * noise[:, :-1]
    options = {"model": lambda x, a, b: a * x**b, "priors": {"a": (0, 9), "b": (-3, 3)}}
    return hl.Experiment(x=x, data=data, simulations=simulations, **options)


def _factorise(tables: dict[str, np.ndarray]) -> None:
    for table in tables.values():
        np.linalg.cholesky(np.cov(table.T))


def _null_tests(seed: int) -> list[float]:
    noise = np.random.default_rng(seed).normal(size=(50, 1001, 100))
    data, tables = (
        {str(n): vectors[i] for n, vectors in enumerate(noise)} for i in (0, slice(1, None))
    )
    works = partial(hl.null_test, data=data, simulations=tables), partial(_factorise, tables)
    return [min(timed(work)[0] for _ in range(3)) for work in works]


def measure(seeds: range) -> Iterator[Row]:
    work = "50 null tests, p = 100, n = 1000"
    against = "covariances and Cholesky factors"
    yield Row(work, against, "s", [*map(_null_tests, seeds)], 10, 5, False)

    jobs = []
    calls = []
    chains = []
    small = []
    large = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        info = Toy(48, 10, rng).info(60, widths=[0.1] * 8)
        trials = partial(hl.coverage, info, trials=3000, seed=seed)
        jobs.append([3000 / t for t in in_turns(partial(trials, jobs=2), trials, rounds=2)])

        toy = Toy(300, 2, rng)
        points = 0.1 * rng.normal(size=(32, 2))
        infos = toy.info(600, extra=0.01 * np.eye(300)), toy.info(600)
        models = (cobaya.get_model(info, debug=QUIET) for info in infos)
        times = in_turns(*(partial(_each, model, points) for model in models), rounds=200)
        calls.append([1e6 * time / 32 for time in times])

        _long_chain(Toy(48, 2, rng))
        work = partial(hl.reweight, "long", correction="hartlap", output="new", force=True)
        chains.append(in_turns(work, _read_and_write, rounds=1))
        for times, p, limit in ((small, 114, 5), (large, 3000, 60)):
            times.append([timed(partial(hl.compress, _in_three_blocks(p, rng)))[0], limit])
    yield Row("`coverage --jobs 2`, trials", "1 job", "/s", jobs, 1.7, 1.9)
    yield Row("One call with `extra_covariance`, p = 300", "one without", "µs", calls, 3, 2, False)
    yield Row("`reweight`, a million rows", "`loadtxt` and `savetxt`", "s", chains, 2, 1, False)
    yield Row("`compress`, n = 60, p = 114", "the limit", "s", small, 1, 0.2, False)
    yield Row("`compress`, n = 60, p = 3000", "the limit", "s", large, 1, 0.2, False)
