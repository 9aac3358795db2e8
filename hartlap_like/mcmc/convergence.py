"""Judge a stretch of chain, given as an array of shape (steps, walkers, quantities)."""

import math

import numpy as np
from scipy import fft, linalg, special

from ..arrays import Array, Mask

# Rows are written far enough apart for this autocorrelation time, in rows.
AIMED_TIME = 1.4
_SHORTEST_TIME = 1.15  # a shorter one is mostly the noise of its estimate


def autocorrelation_time(chain: Array) -> Array:
    """The integrated autocorrelation time of each quantity, in steps, and at least 1.

    Deviations are from the mean of all walkers, not from each one's own, so that walkers which
    never meet give a long time. The sum ends by Geyer's (1992) rule, at the first pair of lags
    that is not positive.
    """
    steps = len(chain)
    size = fft.next_fast_len(2 * steps, real=True)
    times = np.ones(chain.shape[2])
    for index in range(len(times)):
        series = chain[:, :, index].T
        spectrum = fft.rfft(series - series.mean(), size)
        power = sum(np.einsum("ij,ij->j", part, part) for part in (spectrum.real, spectrum.imag))
        covariance = fft.irfft(power, size)[:steps]
        if np.ptp(series) > 0:
            pairs = (covariance[0:-1:2] + covariance[1::2]) / covariance[0]
            times[index] = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return times.clip(min=1)


def drift_p_value(chain: Array) -> float:
    """The chance that a settled ensemble differs this much between the stretch's two halves.

    Each walker gives one difference of its level and one of its spread, so that the t-test over
    walkers needs no autocorrelation time.
    """
    half = len(chain) // 2
    centred = chain - chain.mean(axis=(0, 1))
    shifts = np.hstack([v[-half:].mean(0) - v[:half].mean(0) for v in (centred, np.abs(centred))])
    error = shifts.std(axis=0, ddof=1) / math.sqrt(len(shifts))
    varies = error > 1e-12 * np.tile(np.abs(centred).mean(axis=(0, 1)), 2)
    t = np.max(np.abs(shifts.mean(axis=0))[varies] / error[varies], initial=0)
    return min(1.0, shifts.shape[1] * 2 * float(special.stdtr(len(shifts) - 1, -t)))


def gelman_rubin(chain: Array, n_groups: int) -> tuple[float, Array]:
    """Gelman and Rubin's (1992) R − 1 between groups of walkers, and the covariance.

    As in Cobaya's mcmc, it is the largest variance of the groups' means, in units of the
    variance within a group.
    """
    groups = [chain[:, i::n_groups].reshape(-1, chain.shape[2]) for i in range(n_groups)]
    within = np.mean([np.atleast_2d(np.cov(group.T)) for group in groups], axis=0)
    between = np.atleast_2d(np.cov([group.mean(axis=0) for group in groups], rowvar=False))
    covariance = within + between * (1 - 1 / n_groups)
    try:
        return float(linalg.eigvalsh(between, within)[-1]), covariance
    except linalg.LinAlgError:
        return math.inf, covariance


def _began_low(log_posterior: Array, n_params: int) -> bool:
    """Whether the first step lies well below the second half.

    A few walkers that rise at unlike rates can pass the test for drift, but not this one.
    """
    gain = np.median(log_posterior[len(log_posterior) // 2 :]) - np.median(log_posterior[0])
    return bool(gain > 4 + 2 * math.sqrt(n_params))


def drifts(series: Array, false_alarms: float) -> bool:
    """Whether a stretch of −ln P and the points is still on its way to the posterior."""
    n_params = series.shape[2] - 1
    return drift_p_value(series) < false_alarms or _began_low(-series[:, :, 0], n_params)


def thinnest_direction(chain: Array) -> Array:
    """The points along their principal axis of least spread, in units of each parameter's own."""
    points = chain - chain.mean(axis=(0, 1))
    flat = points.reshape(-1, chain.shape[2])
    products = flat.T @ flat
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    axis = np.linalg.eigh(products / lengths / lengths[:, None])[1][:, :1]
    return points @ (axis / lengths[:, None]) * math.sqrt(len(flat))


def depth(n_params: int, tail: float) -> float:
    """How far below its peak ln P of a Gaussian falls with this probability."""
    return float(special.chdtri(n_params, tail)) / 2


def stragglers(log_posterior: Array, n_params: int) -> Mask:
    """Walkers that never came near the others' posterior density, by a margin beyond chance."""
    return log_posterior.max(axis=0) < np.median(log_posterior) - (20 + 2 * n_params)


def respaced(spacing: float, time: float) -> float:
    """How many steps apart to record, if rows `spacing` apart have this autocorrelation time.

    getdist cannot see the correlation of a walker with itself in a file where walkers take turns,
    so rows must be nearly independent. The autocorrelation is taken as exponential.
    """
    aimed, found = (math.log((t - 1) / (t + 1)) for t in (AIMED_TIME, max(time, _SHORTEST_TIME)))
    return max(1.0, round(4 * spacing * aimed / found) / 4)
