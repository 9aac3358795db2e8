"""Figure 1, and the log-normal curve of figure 3: the trace of the inverse covariance."""

import math

import numpy as np

from ...arrays import Array
from ...model import toy
from ...stats.covariance import sample_covariance

N_SIMS = 60
FINE_BINS = 240

# Each number of bins that joining 2, 3, ... 120 of the fine ones can give.
BIN_COUNTS = sorted({FINE_BINS // joined for joined in range(2, FINE_BINS // 2 + 1)})
INVERTIBLE_COUNTS = [p for p in BIN_COUNTS if p < N_SIMS - 2]


def rebinning(p: int) -> Array:
    """The matrix that averages the fine bins into p equal groups, and drops those left over."""
    joined = FINE_BINS // p
    return (np.arange(FINE_BINS)[:, None] // joined == np.arange(p)) / joined


def inverse_trace(simulations: Array) -> Array:
    """tr S⁻¹ for each ensemble of shape (n, p), or that of the pseudo-inverse if S is singular.

    The pseudo-inverse is here only to show its bias, as the paper does.
    """
    n, p = simulations.shape[-2:]
    covariances = sample_covariance(simulations)
    if p < n - 1:
        return np.linalg.inv(covariances).trace(axis1=-2, axis2=-1)
    singular_values = np.linalg.svd(covariances, compute_uv=False, hermitian=True)
    return np.sum(1 / singular_values[..., : n - 1], axis=-1)


def gaussian_trial(count: int, rng: np.random.Generator) -> Array:
    """Estimated over true trace, with shape (count, noise models, `BIN_COUNTS`)."""
    mean = toy.true_mean("line", toy.bin_centres(FINE_BINS))
    ratios = np.empty((count, len(toy.NOISE_MODELS), len(BIN_COUNTS)))
    for row, noise in enumerate(toy.NOISE_MODELS):
        sigma = toy.true_covariance(noise, FINE_BINS)
        fine = mean + rng.standard_normal((count, N_SIMS, FINE_BINS)) @ np.linalg.cholesky(sigma).T
        for column, p in enumerate(BIN_COUNTS):
            average = rebinning(p)
            true_trace = np.linalg.inv(average.T @ sigma @ average).trace()
            ratios[:, row, column] = inverse_trace(fine @ average) / true_trace
    return ratios


def log_normal_trial(count: int, rng: np.random.Generator) -> Array:
    """The same for log-normal noise, with shape (count, 2, `INVERTIBLE_COUNTS`).

    First with such noise in each of the p bins, and then in the fine bins before rebinning.
    """
    noise = np.exp(rng.standard_normal((count, N_SIMS, FINE_BINS)) - 0.5)
    variance = math.e - 1
    ratios = np.empty((count, 2, len(INVERTIBLE_COUNTS)))
    for column, p in enumerate(INVERTIBLE_COUNTS):
        ratios[:, 0, column] = inverse_trace(noise[..., :p]) * variance / p
        joined = FINE_BINS // p
        ratios[:, 1, column] = inverse_trace(noise @ rebinning(p)) * variance / (joined * p)
    return ratios
