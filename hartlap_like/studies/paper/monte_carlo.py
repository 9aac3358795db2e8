"""Average an experiment over many repetitions, on any number of processes with one result."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ...arrays import Array

Trial = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True)
class Repeated:
    """`trial(count, rng)` returns one result a row for `count` repetitions, at most `batch`."""

    name: str
    trial: Trial
    repetitions: int
    batch: int


@dataclass(frozen=True, eq=False)
class Average:
    """A mean over repetitions, and its Monte Carlo error."""

    mean: Array
    error: Array


@contextmanager
def averager(jobs: int, seed: int) -> Iterator[Callable[[Repeated], Average]]:
    """A function that averages experiments on a pool of processes.

    Each batch has its own random stream and sums are added in the batches' order, so the result
    does not depend on `jobs`.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, mp_context=context) as pool:

        def average(experiment: Repeated) -> Average:
            total, size = experiment.repetitions, experiment.batch
            counts = [min(size, total - done) for done in range(0, total, size)]
            streams = np.random.SeedSequence([seed, *experiment.name.encode()]).spawn(len(counts))
            tasks = [(experiment.trial, *task) for task in zip(counts, streams, strict=True)]
            sums = np.zeros(())
            with tqdm(total=total, desc=experiment.name, mininterval=1) as bar:
                results = map(_sums, tasks) if jobs == 1 else pool.map(_sums, tasks)
                for count, result in zip(counts, results, strict=True):
                    sums = sums + result
                    bar.update(count)
            mean, square = sums / total
            return Average(mean, np.sqrt(np.maximum(square - mean**2, 0) / (total - 1)))

        yield average


def _sums(task: Sequence[Any]) -> Array:
    trial, count, stream = task
    with threadpool_limits(1):
        results = trial(count, np.random.default_rng(stream))
    return np.stack([results.sum(axis=0), (results**2).sum(axis=0)])
