"""How small a variance the digits of stored numbers can still tell from zero.

Rounding lifts the zero eigenvalue of a singular covariance about half of the time, and always if
it is the simulations that were rounded. The inverse then exists, and is noise. Each public function
returns a *resolution*: a variance r for every bin, such that a combination u of the bins is
unresolved if its variance is below Σ u² r.

The format in which the numbers were stored is inferred from a sample of them. It has a fixed number
of significant digits or of decimals, or it is single precision. A *step* is the gap between
neighbouring numbers of that format.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Array, Indices

# This many values are enough to tell the format.
_SAMPLE_SIZE = 2000
# This many of them rule out most formats at once.
_QUICK_SAMPLE_SIZE = 8
# The sample's indices are kept for this many sizes of table, since trials repeat the same sizes.
_N_CACHED_SIZES = 8
# This many rows and columns are enough to tell whether a matrix repeats its elements.
_CORNER_SIZE = 40
# The mean squared step of a bin is taken over about this many simulations, to save time.
_N_ROWS_FOR_STEPS = 16

# More digits than this leave no trace beside the rounding of the factorisation.
_MAX_DIGITS = 12
# A matrix that repeats its elements, with at most this many digits, comes from a formula.
_MAX_FORMULA_DIGITS = 5
# Whole numbers in a covariance are taken as exact if they have at most this many digits.
_MAX_COUNT_DIGITS = 3
# Numbers with fewer digits than this were typed by someone, and are exact.
_MIN_ROUNDED_DIGITS = 3
# Numbers with just that many digits were typed too, unless there are this many distinct ones.
_MIN_SHORT_VALUES = 20
# Longer numbers show a format once there are this many distinct ones.
_MIN_LONG_VALUES = 3

# Errors within half a step move a variance by 0.4 steps rms at most, and this is six times that.
_RESOLUTION_IN_STEPS = 2.5
# The noise from rounding exceeds the bound that is put on it with this probability.
_TAIL_PROBABILITY = 1e-4
# A printed number lies within half a step of the original. This adds a margin for the arithmetic.
_HALF_STEP = 0.51
# A quotient counts as whole within this relative error, which is that of double precision.
_WHOLE_TOLERANCE = 1e-14
# Zero has no logarithm, so smaller magnitudes are raised to this.
_SMALLEST_MAGNITUDE = 1e-280


def matrix_resolution(matrix: Array) -> Array:
    """Return the resolution of a covariance whose elements were stored with limited digits."""
    corner = matrix[:_CORNER_SIZE, :_CORNER_SIZE]
    off_diagonal = corner[np.triu_indices_from(corner, 1)]
    repeats_elements = len(np.unique(np.abs(off_diagonal))) <= len(corner) - 1
    sample = _sample_magnitudes(matrix)
    n_digits = _n_significant_digits(sample)
    if repeats_elements and 1 <= n_digits <= _MAX_FORMULA_DIGITS:
        return np.zeros(len(matrix))
    steps = _format_steps(np.diagonal(matrix), sample, may_be_counts=n_digits <= _MAX_COUNT_DIGITS)
    return _RESOLUTION_IN_STEPS * steps


def simulations_resolution(simulations: Array) -> Array:
    """Return the resolution of the covariance of n stored simulations of p bins.

    Rounding adds noise of variance step²/12. A bin's variance about its regression on the others is
    then that times χ²/(n − 1), for a χ² with n − p degrees of freedom. The resolution is twice a
    high quantile of this.
    """
    n, p = simulations.shape
    row_stride = max(1, n // _N_ROWS_FOR_STEPS)
    steps = _format_steps(simulations[::row_stride], _sample_magnitudes(simulations))
    high_quantile = special.chdtri(max(n - p, 1), _TAIL_PROBABILITY) / (n - 1)
    return 2 * high_quantile * np.mean(steps**2, axis=0) / 12


def _sample_magnitudes(table: Array) -> Array:
    """Return distinct magnitudes above zero from all over a table, in rising order."""
    values = table.flat[_sample_indices(table.size)] if table.size > _SAMPLE_SIZE else table.ravel()
    return np.unique(np.abs(values[values != 0]))


@lru_cache(_N_CACHED_SIZES)
def _sample_indices(size: int) -> Indices:
    """Return scattered indices below `size`, which are the same at every call."""
    return np.sort(np.random.default_rng(0).integers(size, size=_SAMPLE_SIZE))


def _n_significant_digits(sample: Array) -> int:
    """Return the fewest digits that hold every value, or 0 if there are too many to matter."""
    largest = sample[-_QUICK_SAMPLE_SIZE:]
    if not _fits_in_digits(largest, _MAX_DIGITS):
        return 0
    for n_digits in range(1, _MAX_DIGITS + 1):
        if _fits_in_digits(largest, n_digits) and _fits_in_digits(sample, n_digits):
            return n_digits
    return 0


def _format_steps(values: Array, sample: Array, *, may_be_counts: bool = True) -> Array:
    """Return the step of the sample's format at each of the values, or 0 where they are exact.

    If the values `may_be_counts`, whole numbers are taken as exact.
    """
    magnitudes = np.abs(values)
    n_digits = _n_significant_digits(sample)
    coarsest_step = _last_digit_value(_largest_with_all_digits(sample, n_digits), n_digits)
    are_counts = may_be_counts and _are_multiples(sample, np.ones(1)) and np.all(coarsest_step <= 1)
    min_values = _MIN_SHORT_VALUES if n_digits == _MIN_ROUNDED_DIGITS else _MIN_LONG_VALUES
    are_typed = n_digits < _MIN_ROUNDED_DIGITS or len(sample) < min_values

    steps = np.zeros_like(magnitudes)
    sample_steps = np.zeros_like(sample)
    if not (are_typed or are_counts):
        # A fixed number of decimals gives small values the step of the largest.
        has_fixed_decimals = _are_multiples(sample, coarsest_step)
        steps += coarsest_step if has_fixed_decimals else _last_digit_value(magnitudes, n_digits)
        sample_steps = _last_digit_value(sample, n_digits)
    # The numbers may have been held in single precision, whether or not they were printed later.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.all(np.abs(sample - sample.astype(np.float32)) <= _HALF_STEP * sample_steps):
            steps = np.fmax(steps, np.spacing(magnitudes.astype(np.float32)))
    return steps


def _largest_with_all_digits(sample: Array, n_digits: int) -> Array:
    """Return the largest value that needs all its digits, or else the largest, as an array of one.

    A value that ends in zeros says less: 1000 does not tell that 999 was rounded.
    """
    for value in sample[::-1, None]:
        if not _fits_in_digits(value, n_digits - 1):
            return value
    return sample[-1:]


def _fits_in_digits(magnitudes: Array, n_digits: int) -> bool:
    """Return whether all magnitudes can be written with `n_digits` significant digits."""
    return _are_multiples(magnitudes, _last_digit_value(magnitudes, n_digits))


def _last_digit_value(magnitudes: Array, n_digits: int) -> Array:
    """Return what the last of `n_digits` significant digits counts, such as 0.01 for 3.14."""
    leading_power = np.floor(np.log10(np.maximum(magnitudes, _SMALLEST_MAGNITUDE)))
    return 10.0 ** (leading_power - n_digits + 1)


def _are_multiples(magnitudes: Array, steps: Array) -> bool:
    """Return whether each magnitude is a whole multiple of its step."""
    quotients = magnitudes / steps
    return bool(np.all(np.abs(quotients - np.rint(quotients)) <= _WHOLE_TOLERANCE * quotients))
