"""What a correction does on average over sets of simulations, in closed form.

All of it holds for a linear model, flat priors and Gaussian, independent simulations, and follows
from three facts about the fit with S in place of Σ, where F = JᵀΣ⁻¹J and F̂ = JᵀS⁻¹J:

1. β = 1/(1 + χ²min/ν) is Beta((n−p+k)/2, (p−k)/2).
2. Given β, the best fit is Gaussian about the truth with covariance F⁻¹/β.
3. Independently, νF̂⁻¹ is Wishart with scale F⁻¹ and ν − p + k degrees of freedom.
"""

import math

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError, positive_number, real_number, whole_number
from .corrections import CORRECTIONS, Counts, correction_named
from .forms import Form, Gaussian

ONE_SIGMA = math.erf(math.sqrt(0.5))
TOLERABLE_MISS = 0.02  # of a coverage, before users are told
_FEWEST_DOF = 0.1  # at n = p + 1 and with k near zero, errors are unbounded


def predicted_coverage(
    correction: str,
    *,
    n_sims: int,
    n_bins: int,
    n_params: float,
    level: float = ONE_SIGMA,
    region_dims: int = 1,
) -> float:
    """Compute how often the credible regions of a correction contain the truth.

    The result is a closed form, which holds for a linear model, flat priors and Gaussian,
    independent simulations.

    Parameters
    ----------
    correction : str
        The name of a correction, as for `Experiment`.
    n_sims : int
        The number n of simulations.
    n_bins : int
        The number p of bins, after any cuts.
    n_params : float
        The number k of fitted parameters.
    level : float, default 0.6827
        The posterior probability that the region holds.
    region_dims : int, default 1
        The number of parameters of the region: 1 for an interval, or 2 for a contour.

    Returns
    -------
    float
        The fraction of repeated experiments in which the region contains the truth.

    See Also
    --------
    coverage : Measure the same for your own model and priors, by simulation.

    Examples
    --------
    >>> import hartlap_like as hl
    >>> round(hl.predicted_coverage("hartlap", n_sims=60, n_bins=48, n_params=2), 3)
    0.402
    """
    if not 0 < level < 1:
        raise InputError(f"level must be a fraction between 0 and 1; got {level!r}.")
    counts = Counts(
        whole_number("n_sims", n_sims),
        whole_number("n_bins", n_bins),
        real_number("n_params", n_params),
        whole_number("region_dims", region_dims),
    )
    return coverage(correction_named(correction).form(counts), counts, level)


def simulations_needed(*, n_bins: int, n_params: float, tolerance: float = 0.05) -> int:
    """Compute how many simulations keep the best fit nearly as precise as it can be.

    Parameters
    ----------
    n_bins : int
        The number p of bins, after any cuts.
    n_params : float
        The number k of fitted parameters.
    tolerance : float, default 0.05
        The fraction by which the scatter of the best fit may exceed that under the true covariance.

    Returns
    -------
    int
        The smallest such number n, which is at least the p + 3 that Hartlap's factor needs.

    Notes
    -----
    For a linear model, the noise of the covariance multiplies the variance of the best fit by (n −
    2)/(n − p + k − 2).

    Examples
    --------
    >>> import hartlap_like as hl
    >>> hl.simulations_needed(n_bins=100, n_params=10)
    971
    """
    p, k = whole_number("n_bins", n_bins), real_number("n_params", n_params)
    if k > p:
        raise InputError(f"{p} bins cannot constrain {k:g} parameters. Check n_bins and n_params.")
    growth = positive_number("tolerance", tolerance) * (2 + tolerance)
    for_scatter = math.ceil(2 + (p - k) * (1 + 1 / growth) - 1e-9)
    return max(for_scatter, CORRECTIONS["hartlap"].fewest(p))


def coverage(form: Form, c: Counts, level: float = ONE_SIGMA) -> float:
    """How often the credible region of q parameters holds the truth."""
    d = max(c.n - c.p + c.k - c.q, _FEWEST_DOF)
    beta, weights = _beta_quadrature(c)
    threshold = _contour(form, c, c.q, level, 1 / beta - 1) * beta / c.nu
    return float(weights @ special.fdtr(c.q, d, threshold * d / c.q))


def width_ratio(form: Form, c: Counts) -> float:
    """The mean width of a 68% interval, over that under the true covariance."""
    beta, weights = _beta_quadrature(c)
    reach = weights @ np.sqrt(_contour(form, c, 1, ONE_SIGMA, 1 / beta - 1))
    return float(reach * fisher_width_ratio(c))


def calibrated_width_ratio(c: Counts) -> float:
    """The `width_ratio` of intervals that hold the truth as often as they claim."""
    return width_ratio(CORRECTIONS["matched"].form(c), c)


def fisher_width_ratio(c: Counts) -> float:
    """The mean of an error from F̂, with no correction, over the error from F."""
    return float(special.poch((c.nu - c.p + c.k) / 2, 0.5) * math.sqrt(2 / c.nu))


def area_ratio(form: Form, c: Counts, data_variance: float = 1.0) -> tuple[float, float]:
    """The mean and standard deviation of a 68% contour's area, over the true covariance's.

    `data_variance` is the data's covariance in units of Σ: 1/n for the simulations' mean.
    """
    beta, weights = _beta_quadrature(c)
    reach = _contour(form, c, 2, ONE_SIGMA, data_variance * (1 / beta - 1))
    reach = reach / special.chdtri(2, 1 - ONE_SIGMA)
    # The root of the determinant of a 2 x 2 Wishart matrix is a gamma variable.
    shape = c.nu - c.p + c.k - 1
    mean = float(weights @ reach) * shape / c.nu
    square = float(weights @ reach**2) * shape * (shape + 1) / c.nu**2
    return mean, math.sqrt(square - mean**2)


def information_bias(c: Counts) -> float:
    """The mean of a parameter's marginal information from F̂, over that from F."""
    return c.nu / (c.nu - c.p + c.k - 2)


def scatter_ratio(c: Counts) -> float:
    """The best fit's scatter about the truth, over that under the true covariance."""
    spare = c.n - c.p + c.k - 2
    return math.sqrt((c.n - 2) / spare) if spare > 0 else math.inf


def _contour(form: Form, c: Counts, q: int, level: float, misfit: Array) -> Array:
    """Δχ² at the edge of the credible region of q parameters, for each `misfit` = χ²min/ν."""
    if isinstance(form, Gaussian):
        return np.full_like(misfit, special.chdtri(q, 1 - level) / form.factor)
    dof = max(form.exponent - c.k, _FEWEST_DOF)
    return c.nu * (1 + misfit) * q * special.fdtri(q, dof, level) / dof


def _beta_quadrature(c: Counts) -> tuple[Array, Array]:
    """Nodes and weights for a mean over β."""
    if c.p - c.k < 1e-6:
        return np.ones(1), np.ones(1)
    # The trapezoid rule in the logit of β's cumulative probability converges exponentially.
    probability = special.expit(np.linspace(-30, 30, 241))
    weights = probability * (1 - probability)
    beta = special.betaincinv((c.n - c.p + c.k) / 2, (c.p - c.k) / 2, probability)
    return beta, weights / weights.sum()
