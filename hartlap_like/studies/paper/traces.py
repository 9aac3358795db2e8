"""The experiments of Hartlap, Simon & Schneider (2007) on the trace of the inverse covariance.

They compare tr S⁻¹, where S is the sample covariance of `N_SIMS` simulations, with the true trace.
Figure 1 has Gaussian noise, and a part of figure 3 has log-normal noise. The simulations are drawn
in `FINE_BINS` *fine bins*, whose neighbours are averaged to give p bins.
"""

import math

import numpy as np

from ...arrays import Array
from ...model import toy
from ...stats.covariance import sample_covariance

N_SIMS = 60
FINE_BINS = 240

# Each number p of bins that joining 2, 3, ... 120 of the fine bins can give.
BIN_COUNTS = sorted({FINE_BINS // n_joined for n_joined in range(2, FINE_BINS // 2 + 1)})

# The numbers of bins at which Hartlap's factor is positive.
INVERTIBLE_COUNTS = [p for p in BIN_COUNTS if p < N_SIMS - 2]


def rebinning_matrix(p: int) -> Array:
    """Return the (FINE_BINS, p) matrix that averages the fine bins in p equal groups.

    Fine bins that are left over at the end are dropped.
    """
    n_joined = FINE_BINS // p
    group_of_fine_bin = np.arange(FINE_BINS)[:, None] // n_joined
    return (group_of_fine_bin == np.arange(p)) / n_joined


def inverse_trace(simulations: Array) -> Array:
    """Return tr S⁻¹ for each set of simulations, in an array of shape (..., n, p).

    For p ≥ n - 1 it is the trace of the pseudo-inverse, from the n - 1 nonzero singular values.
    The pseudo-inverse is here only to show its bias, as the paper does.
    """
    n, p = simulations.shape[-2:]
    covariances = sample_covariance(simulations)
    if p < n - 1:
        return np.linalg.inv(covariances).trace(axis1=-2, axis2=-1)
    singular_values = np.linalg.svd(covariances, compute_uv=False, hermitian=True)
    return np.sum(1 / singular_values[..., : n - 1], axis=-1)


def gaussian_trial(n_repetitions: int, rng: np.random.Generator) -> Array:
    """Draw sets of Gaussian simulations, and return their tr S⁻¹ over the true trace.

    Returns
    -------
    ndarray, shape (n_repetitions, len(toy.NOISE_MODELS), len(BIN_COUNTS))
        The ratio under each of the paper's three true covariances, at each number of bins.
    """
    mean = toy.true_mean("line", toy.bin_centres(FINE_BINS))
    ratios = np.empty((n_repetitions, len(toy.NOISE_MODELS), len(BIN_COUNTS)))
    for row, noise_model in enumerate(toy.NOISE_MODELS):
        covariance = toy.true_covariance(noise_model, FINE_BINS)
        white_noise = rng.standard_normal((n_repetitions, N_SIMS, FINE_BINS))
        simulations = mean + white_noise @ np.linalg.cholesky(covariance).T
        for column, p in enumerate(BIN_COUNTS):
            rebinning = rebinning_matrix(p)
            true_trace = np.linalg.inv(rebinning.T @ covariance @ rebinning).trace()
            ratios[:, row, column] = inverse_trace(simulations @ rebinning) / true_trace
    return ratios


def log_normal_trial(n_repetitions: int, rng: np.random.Generator) -> Array:
    """Draw sets of log-normal simulations, and return their tr S⁻¹ over the true trace.

    The noise is independent between the bins, with a mean of 1 and a variance of e - 1.

    Returns
    -------
    ndarray, shape (n_repetitions, 2, len(INVERTIBLE_COUNTS))
        The first ratio has such noise in each of the p bins. The second has it in the fine bins,
        which are then averaged.
    """
    noise = np.exp(rng.standard_normal((n_repetitions, N_SIMS, FINE_BINS)) - 0.5)
    variance = math.e - 1
    ratios = np.empty((n_repetitions, 2, len(INVERTIBLE_COUNTS)))
    for column, p in enumerate(INVERTIBLE_COUNTS):
        ratios[:, 0, column] = inverse_trace(noise[..., :p]) * variance / p
        n_joined = FINE_BINS // p
        rebinned = noise @ rebinning_matrix(p)
        ratios[:, 1, column] = inverse_trace(rebinned) * variance / (n_joined * p)
    return ratios
