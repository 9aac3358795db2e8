"""Importance weights: their effective sample size, and the weight of their tail."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array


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


def pareto_k(log_ratios: Array) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest ratios.

    Ratios have a variance only below 0.5, and above 0.7 no practical number of rows gives sound
    means (Vehtari et al. 2024). The estimator is Zhang and Stephens's (2009).
    """
    count = int(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios))))
    top = np.sort(np.partition(log_ratios, -count - 1)[-count - 1 :])
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    if excess[-1] < 1e-6:  # the largest are all alike
        return -np.inf
    if (quartile := excess[count // 4]) <= 0:
        quartile = excess[excess > 0][0]
    size = 30 + int(np.sqrt(count))
    thetas = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-thetas / shapes) - shapes - 1)
    shape = float(np.log1p(-(special.softmax(profile) @ thetas) * excess).mean())
    # A plateau of nearly equal ratios may have any shape. Hill's estimator sees that it is low.
    return min(shape, float(np.mean(top[1:] - top[0]))) if excess[-1] < 0.3 else shape
