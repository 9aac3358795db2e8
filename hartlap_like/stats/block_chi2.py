"""The p-value of one block's χ², at the best fit of a whole analysis.

The sample covariance S comes from n simulations of p bins, of which the block has p_b. Its χ² is
taken under its own part of S, with no correction. That χ² is the sum of two terms. The first is
what a fit of the block alone would leave, which has an F distribution. The second is the cost of
the distance between that fit and the whole analysis's. docs/methods/p-values.md has the formula.

Derivatives have the shape (n_params, n_bins), and are whitened by the block's part of S. A
*root* is a matrix R with one column for each parameter, such that RᵀR is a precision.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from .directions import column_lengths, principal_directions
from .p_values import goodness_of_fit

# So many simulations give the distributions of an exact covariance, to five digits.
_N_FOR_EXACT = 1e7
# A block needs more degrees of freedom than this to be tested.
_MIN_DOF = 0.5
# Below this mean, the second term is only rounding.
_NEGLIGIBLE = 1e-6
# The mean over the second term is taken between these tail probabilities, from 1 to 1e-26.
_TAILS = special.expit(np.linspace(14, -60, 400))


def variances_along(derivatives: Array, root: Array) -> Array:
    """Return Jᵀ (RᵀR)⁻¹ J: the covariance of a prediction whose derivatives are J."""
    lengths = column_lengths(root)
    solution = np.linalg.lstsq((root / lengths).T, derivatives / lengths[:, None])[0]
    return solution.T @ solution


def block_p_value(
    chi2: float,
    n: float | None,
    block_derivatives: Array,
    all_dof: float,
    fit_root: Array,
    weight: float,
) -> float | None:
    """Return the probability that a block has a larger χ², or None if the fit leaves it no freedom.

    Parameters
    ----------
    n
        The number of simulations, or None for an exact covariance.
    block_derivatives
        The whitened derivatives in the block.
    all_dof
        The number of all the likelihood's bins, less that of the directions which it can fit.
    fit_root
        The root of the whole fit's precision, with its priors and other likelihoods.
    weight
        The factor on this likelihood's χ² in that fit.
    """
    n = n or _N_FOR_EXACT
    directions, _ = principal_directions(block_derivatives)
    n_directions, n_bins = directions.shape
    block_dof = n_bins - n_directions

    # These are the block's fractions of the whole fit's information, along its own directions. The
    # noise of S inflates the whole's information more than the block's, which is undone here.
    of_fit = weight * variances_along(block_derivatives @ directions.T, fit_root)
    fractions = np.linalg.eigvalsh(of_fit) * (n - block_dof) / (n - all_dof)
    # The whole fit differs from the block's by what else it knows, and by more of that noise.
    from_noise = fractions * max(all_dof - block_dof, 0) / (n - all_dof)
    variances = np.maximum(1 - fractions + from_noise, 0)

    if block_dof + variances.sum() <= _MIN_DOF:
        return None
    if variances.sum() < _NEGLIGIBLE:
        return goodness_of_fit(chi2, n, n_bins, n_directions).value
    noisy_share = min(from_noise.sum() / variances.sum(), 1) ** 2
    noise_dof = 1 / ((1 - noisy_share) / (n - n_bins) + noisy_share / (n - all_dof))
    # The sum of squared Gaussians is taken as a scaled χ² with its mean and variance.
    dof = variances.sum() ** 2 / (variances @ variances)
    second_term = _Chi2Ratio(dof, noise_dof, variances.sum() / dof * noise_dof / (n - n_bins))
    if block_dof == 0:
        return float(second_term.tail(chi2 / (n - 1)))
    # The terms U and V add up as 1 + χ²/(n − 1) = (1 + U)(1 + V).
    second_values = second_term.at_tail((_TAILS[1:] + _TAILS[:-1]) / 2)
    first_values = np.maximum((1 + chi2 / (n - 1)) / (1 + second_values) - 1, 0)
    return float(-np.diff(_TAILS) @ _Chi2Ratio(block_dof, n - block_dof).tail(first_values))


class _Chi2Ratio(NamedTuple):
    """The distribution of `scale` times χ²(`dof`)/χ²(`noise_dof`)."""

    dof: float
    noise_dof: float
    scale: float = 1.0

    def tail(self, value: Array | float) -> Array:
        """Return the probability of a larger value."""
        ratio = value / self.scale * self.noise_dof / self.dof
        return special.fdtrc(self.dof, self.noise_dof, ratio)

    def at_tail(self, probability: Array) -> Array:
        """Return the value that is exceeded with this probability."""
        fraction = special.betaincinv(self.noise_dof / 2, self.dof / 2, probability)
        with np.errstate(divide="ignore"):
            return self.scale * (1 / fraction - 1)
