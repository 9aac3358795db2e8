"""Average a random experiment over many repetitions, which run in batches on several processes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ...arrays import Array
from ...parallel import Pool
from ..common import progress_bar, progress_callback

# A function of (n_repetitions, rng), whose result has the repetitions along its first axis.
BatchFunction = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True)
class MonteCarloExperiment:
    """A random experiment, and how often to repeat it.

    Attributes
    ----------
    name : str
        The label of its progress counter. It also enters the seed, so that experiments differ.
    run_batch : callable
        `run_batch(n, rng)` returns the results of n repetitions, along the first axis.
    n_repetitions : int
        The number of repetitions in all.
    batch_size : int
        The largest number of repetitions in one call of `run_batch`.
    """

    name: str
    run_batch: BatchFunction
    n_repetitions: int
    batch_size: int


@dataclass(frozen=True, eq=False)
class MonteCarloMean:
    """The average of an experiment's results.

    Attributes
    ----------
    mean, error : ndarray
        The mean over the repetitions and its standard error, each shaped like one result.
    """

    mean: Array
    error: Array


def monte_carlo_mean(
    pool: Pool[None], seed: int, experiment: MonteCarloExperiment
) -> MonteCarloMean:
    """Run all repetitions of an experiment on a pool of processes, and return their mean.

    Each batch has a separate random stream, and the batches' sums are added in a fixed order. So
    the result does not depend on the number of processes.
    """
    n_total = experiment.n_repetitions
    batch_size = experiment.batch_size
    sizes = [min(batch_size, n_total - start) for start in range(0, n_total, batch_size)]
    streams = np.random.SeedSequence([seed, *experiment.name.encode()]).spawn(len(sizes))
    tasks = [
        (experiment.run_batch, size, stream) for size, stream in zip(sizes, streams, strict=True)
    ]
    with progress_bar(experiment.name, "repetitions", n_total) as counter, threadpool_limits(1):
        sums = pool.map(_batch_sums, tasks, on_progress=progress_callback(counter, batch_size))
        mean, mean_square = np.sum(sums, axis=0) / n_total
    variance = np.maximum(mean_square - mean**2, 0)
    return MonteCarloMean(mean, np.sqrt(variance / (n_total - 1)))


def _batch_sums(pool_state: None, task: tuple[BatchFunction, int, np.random.SeedSequence]) -> Array:
    """Run one batch, and return the sum of its results stacked on the sum of their squares.

    `Pool.map` passes the object that its processes hold as `pool_state`, and here they hold none.
    """
    run_batch, n_repetitions, stream = task
    results = run_batch(n_repetitions, np.random.default_rng(stream))
    return np.stack([results.sum(axis=0), (results**2).sum(axis=0)])
