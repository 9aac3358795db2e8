"""The simulated experiments of Hartlap, Simon & Schneider (2007)."""

import numpy as np

from ..arrays import Array
from ..errors import one_of
from .kinds.functions import BUILT_IN

# The paper leaves these open.
X_MAX = 2.0
SIGMA = 0.25
TRUTH = {"line": {"a": 2.0, "b": 1.0}, "power_law": {"a": 2.0, "b": 1.5}}

EPSILON = 0.05
NOISE_MODELS = ("constant", "linear", "correlated")


def bin_centres(n_bins: int) -> Array:
    """The centres of equal bins from 0 to `X_MAX`."""
    return X_MAX * (np.arange(n_bins) + 0.5) / n_bins


def true_mean(model: str, x: Array) -> Array:
    """The line or the power law at its true parameters."""
    return BUILT_IN[one_of("model", model, TRUTH)](x).function(**TRUTH[model])


def true_covariance(
    noise: str, n_bins: int, sigma: float = SIGMA, epsilon: float = EPSILON
) -> Array:
    """Σ under one of the paper's three models, with bins counted from 1."""
    i = np.arange(1, n_bins + 1)
    if one_of("covariance model", noise, NOISE_MODELS) == "correlated":
        return sigma**2 / (1 + epsilon * np.abs(i - i[:, None]))
    return sigma**2 * np.diag(1 - i / (1 + n_bins) if noise == "linear" else np.ones(n_bins))
