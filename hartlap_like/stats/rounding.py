"""How small a variance the digits of stored numbers can still tell from zero.

Rounding lifts the zero eigenvalue of a singular covariance about half of the time, and always if
it is the simulations that were rounded. The inverse then exists, and is noise. Each function
returns a *resolution*: a variance r for every bin, such that a combination u of the bins is
unresolved if its variance is below Σ u² r.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Array, Indices

_SAMPLE = 2000  # values that tell the format
_CORNER = 40  # rows that tell whether a matrix repeats its elements
_MOST_DIGITS = 12  # more leave no trace beside the rounding of the factorisation


def matrix_resolution(matrix: Array) -> Array:
    """Of a stored covariance.

    Errors within half a step move a variance by 0.4 steps rms at most, so this is six times that.
    """
    corner = matrix[:_CORNER, :_CORNER]
    patterned = len(np.unique(np.abs(corner[np.triu_indices_from(corner, 1)]))) <= len(corner) - 1
    sample = _sample(matrix)
    if patterned and _digits(sample) in range(1, 6):  # as by a formula, with short coefficients
        return np.zeros(len(matrix))
    return 2.5 * _steps(np.diagonal(matrix), sample, may_count=_digits(sample) < 4)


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
    chosen = table.flat[_places(table.size)] if table.size > _SAMPLE else table.ravel()
    return np.unique(np.abs(chosen[chosen != 0]))


@lru_cache(8)
def _places(size: int) -> Indices:
    return np.sort(np.random.default_rng(0).integers(size, size=_SAMPLE))


def _digits(sample: Array) -> int:
    """The significant digits of its format; 0 if there are too many to matter."""
    parts = sample[-8:], sample  # a few values rule out most formats at once
    if not _on(parts[0], _unit(parts[0], _MOST_DIGITS)):
        return 0
    fitting = (d for d in range(1, _MOST_DIGITS + 1) if all(_on(v, _unit(v, d)) for v in parts))
    return next(fitting, 0)


def _steps(values: Array, sample: Array, *, may_count: bool = True) -> Array:
    """The gap between neighbouring numbers of the sample's format, at each of the values."""
    magnitudes, digits = np.abs(values), _digits(sample)
    steps, slack = np.zeros_like(magnitudes), np.zeros_like(sample)
    # The largest that needs all its digits: 1000 does not tell that 999 was rounded.
    longest = next((v for v in sample[::-1, None] if not _on(v, _unit(v, digits - 1))), sample[-1:])
    coarsest = _unit(longest, digits)
    # Counts are exact. So are numbers that are short and few, which someone typed.
    counts = may_count and _on(sample, np.ones(1)) and np.all(coarsest <= 1)
    if digits >= 3 and len(sample) >= (20 if digits == 3 else 3) and not counts:
        # A fixed number of decimals gives small values the step of the largest.
        steps += coarsest if _on(sample, coarsest) else _unit(magnitudes, digits)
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
