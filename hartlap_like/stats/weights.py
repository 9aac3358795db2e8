"""Importance weights: their effective sample size, and the weight of their tail."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

_ABOVE_HILL = 2  # in a tail that has set in, the two estimators agree far better than this


def effective_sample_size(weights: Array) -> Any:
    """Kish's (Σw)²/Σw² along the last axis: how many rows of equal weight are as good.

    >>> float(effective_sample_size(np.array([2.0, 2.0, 0.0])))
    2.0
    """
    return _kish(weights.sum(axis=-1), np.einsum("...i,...i->...", weights, weights))


@dataclass(frozen=True)
class WeightSums:
    """The number of weights so far, and ln of their sum and of the sum of their squares."""

    count: float = 0
    log_sum: float = -math.inf
    log_sum_of_squares: float = -math.inf

    def plus(self, log_weights: Array) -> "WeightSums":
        """With these weights too."""
        first, second = (np.logaddexp.reduce(power * log_weights) for power in (1, 2))
        return WeightSums(
            self.count + len(log_weights),
            np.logaddexp(self.log_sum, first),
            np.logaddexp(self.log_sum_of_squares, second),
        )

    @property
    def effective_sample_size(self) -> float:
        """Zero if all weights are."""
        if self.log_sum == -math.inf:
            return 0.0
        return _kish(math.exp(self.log_sum - self.log_sum_of_squares / 2), 1.0)


def _kish(total: Any, squares: Any) -> Any:
    return total**2 / squares


def pareto_k(weights: Array) -> float:
    """The shape of a generalised Pareto distribution that ArviZ fits to the largest weights.

    Weights have a variance only below 0.5, and above 0.7 no practical number of rows gives sound
    means (Vehtari et al. 2024). That fit knows no scale, so it may find any shape on a plateau of
    nearly equal weights. Hill's (1975) estimator sees how little they rise, and sets a limit.
    """
    from arviz_stats.base import array_stats

    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    top = np.sort(weights)[-count - 1 :]
    if top[-1] <= top[0] * (1 + 1e-6):  # the largest are all alike
        return -np.inf
    with np.errstate(all="ignore"):  # ties at the start of the tail give NaN, and zeros inf
        hill = np.mean(np.log(top[1:] / top[0]))
        fitted = array_stats.pareto_khat((weights / top[-1])[None], r_eff=1, tail="right")
    return float(np.fmin(fitted, _ABOVE_HILL * hill))
