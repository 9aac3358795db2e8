"""How small a variance the digits of stored numbers can still tell from zero.

Rounding lifts the zero eigenvalue of a singular covariance about half of the time, and always if
it is the simulations that were rounded. The inverse then exists, and is noise. Each function
returns a *resolution*: a variance r for every bin, such that a combination u of the bins is
unresolved if its variance is below Σ u² r.
"""

import numpy as np
from scipy import special

from ..arrays import Array

_SAMPLE = 2000  # values that tell the format
_MOST_DIGITS = 12  # more leave no trace beside the rounding of the factorisation


def matrix_resolution(matrix: Array) -> Array:
    """Of a stored covariance.

    Errors within half a step move a variance by 0.4 steps rms at most, so this is six times that.
    """
    return 2.5 * _steps(np.diagonal(matrix), _sample(matrix))


def simulations_resolution(simulations: Array) -> Array:
    """Of the covariance of stored simulations, to which rounding adds noise of variance step²/12.

    A bin's variance about its regression on the others is a χ² with n − p degrees of freedom.
    """
    n, p = simulations.shape
    steps = _steps(simulations[:: max(1, n // 16)], _sample(simulations))
    chance = special.chdtri(max(n - p, 1), 1e-4) / (n - 1)
    return 2 * chance * np.mean(steps**2, axis=0) / 12


def _sample(table: Array) -> Array:
    """Distinct magnitudes, from all over a table."""
    places = np.random.default_rng(0).integers(table.size, size=_SAMPLE)
    chosen = table.flat[places] if table.size > _SAMPLE else table.ravel()
    return np.unique(np.abs(chosen[chosen != 0]))


def _steps(values: Array, sample: Array) -> Array:
    """The gap between neighbouring numbers of the sample's format, at each of the values."""
    magnitudes = np.abs(values)
    steps, slack = np.zeros_like(magnitudes), np.zeros_like(sample)
    digits = next((d for d in range(1, _MOST_DIGITS + 1) if _on(sample, _unit(sample, d))), 0)
    coarsest = _unit(sample[-1:], digits)
    # Counts are exact. So are numbers that are short and few, which someone typed.
    counts = _on(sample, np.ones(1)) and np.all(coarsest <= 1)
    if digits >= 3 and len(sample) >= (20 if digits == 3 else 3) and not counts:
        # A fixed number of decimals gives small values the step of the largest.
        steps = np.maximum(_unit(magnitudes, digits), coarsest if _on(sample, coarsest) else 0)
        slack = _unit(sample, digits)
    with np.errstate(over="ignore", invalid="ignore"):
        if np.all(np.abs(sample - sample.astype(np.float32)) <= 0.51 * slack):
            steps = np.fmax(steps, np.spacing(magnitudes.astype(np.float32)))
    return steps


def _unit(magnitudes: Array, digits: int) -> Array:
    """The value of the last of so many significant digits."""
    return 10.0 ** (np.floor(np.log10(np.maximum(magnitudes, 1e-280))) - digits + 1)


def _on(values: Array, grid: Array) -> bool:
    counts = values / grid
    return bool(np.all(np.abs(counts - np.rint(counts)) <= 1e-14 * counts))
