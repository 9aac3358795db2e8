"""The distributions of test statistics under a covariance from simulations.

One F distribution serves a null test, a goodness of fit, a detection and the search for outliers.
It is exact for Gaussian, independent simulations and a linear model (Hotelling 1931).

The covariance S comes from n simulations of p bins, and k parameters are fitted. Every χ² is taken
under S with no correction. n is None for a covariance that is exact.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from ..arrays import Array

# A tail probability below this is about to underflow, and is integrated in logarithms.
_UNDERFLOW = 1e-280
# The slope of such a tail is measured over this small step in the logarithm of the statistic.
_SLOPE_STEP = 1e-4
# The tail is integrated over this many e-folds, beyond which nothing is left in double precision.
_N_E_FOLDS = 40
# The integrand is smooth, so one Gauss–Legendre node for each e-fold is enough.
_N_QUADRATURE_NODES = 40
# A count of simulations contradicts a p-value if it is less probable than this, in both tails.
_CONTRADICTION_LEVEL = 1e-3
# This many steps are ample for the fixed-point iteration of the factor on S⁻¹.
_N_ITERATIONS = 200
# The simulations' fraction of the variance is kept above this, since it is a divisor.
_MIN_SIMULATED_FRACTION = 1e-4


@dataclass(frozen=True, order=True)
class PValue:
    """A p-value, held as its logarithm so that `sigma` stays accurate where it underflows."""

    log: float

    @classmethod
    def from_tail(cls, distribution: Any, statistic: float, *dofs: float) -> "PValue":
        """Return the probability of a larger statistic, under `chi2` or `f` of `scipy.stats`."""
        # These functions are far quicker than the distributions' own `sf`.
        tail = special.chdtrc if distribution is stats.chi2 else special.fdtrc
        probability = tail(*dofs, max(statistic, 0))
        if probability > _UNDERFLOW:
            return cls(math.log(probability))
        return cls(_log_far_tail(distribution, statistic, dofs))

    @classmethod
    def from_rank(cls, n_above: int, n_others: int) -> "PValue":
        """Return (n_above + 1)/(n_others + 1), where `n_above` of the other draws exceed the data.

        The data count as one of the draws, so the p-value is never zero (Phipson & Smyth 2010).
        """
        return cls(math.log((n_above + 1) / (n_others + 1)))

    @property
    def value(self) -> float:
        """The probability."""
        return math.exp(self.log)

    @property
    def sigma(self) -> float:
        """The distance from a Gaussian's mean beyond which its two tails hold this probability."""
        return abs(float(special.ndtri_exp(self.log - math.log(2))))

    def bonferroni(self, n_tests: int) -> "PValue":
        """Return Bonferroni's bound min(1, n_tests × value) on any of the tests doing as badly."""
        return PValue(min(self.log + math.log(n_tests), 0))


def _log_far_tail(distribution: Any, statistic: float, dofs: tuple[float, ...]) -> float:
    """Return ln of the probability of a larger statistic, by integrating the density.

    The variable of integration counts e-folds: it is the logarithm of the statistic, scaled so that
    the density falls by a factor of about e in each unit.
    """
    log_density = distribution.logpdf(statistic, *dofs)
    fall = log_density - distribution.logpdf(statistic * math.exp(_SLOPE_STEP), *dofs)
    e_fold = _SLOPE_STEP / fall

    def relative_density(n_e_folds: float) -> float:
        """Return the density of the statistic's logarithm, over that at the start of the tail."""
        log_density_there = distribution.logpdf(statistic * math.exp(n_e_folds * e_fold), *dofs)
        return math.exp(log_density_there - log_density + n_e_folds * e_fold)

    integrand = np.vectorize(relative_density)
    area, _ = integrate.fixed_quad(integrand, 0, _N_E_FOLDS, n=_N_QUADRATURE_NODES)
    return log_density + math.log(statistic * e_fold * area)


def nested_test(
    delta_chi2: float, chi2_min: float, n: float | None, p: int, k: float, q: float
) -> PValue:
    """Return the probability that freeing q of k parameters lowers χ² by `delta_chi2` or more.

    `chi2_min` is the χ² that remains with all k free. With d = n − p + k − q, the statistic
    Δχ²/(n − 1 + χ²min) × d/q has the distribution F(q, d). Under an exact covariance, Δχ² has the
    distribution χ²(q).

    >>> round(nested_test(1.96**2, 0, None, 10, 1, 1).value, 3)
    0.05
    """
    if n is None:
        return PValue.from_tail(stats.chi2, delta_chi2, q)
    dof = n - p + k - q
    return PValue.from_tail(stats.f, delta_chi2 / (n - 1 + chi2_min) * dof / q, q, dof)


def goodness_of_fit(chi2_min: float, n: float | None, p: int, k: float) -> PValue:
    """Return the probability of a larger χ²min. With k = 0 this is a null test.

    It tests the model against one that has a free parameter for every bin. So
    χ²min/(n − 1) × (n − p + k)/(p − k) has the distribution F(p − k, n − p + k).
    """
    return nested_test(chi2_min, 0, n, p, p, p - k)


def leverage_p_values(leverages: Array, dof: int, p: int) -> Array:
    """Return the p-value of a null test of each of some vectors against all the others.

    A vector's leverage is χ²/(ν + χ²), under the others' covariance with ν = `dof`. It has the
    distribution Beta(p/2, (ν − p + 1)/2), and one factorisation gives the leverages of all.
    """
    return special.betainc(max(dof - p + 1, 1) / 2, p / 2, 1 - leverages.clip(max=1))


def excess_probability(n_above: int, n_others: int, expected: PValue) -> float:
    """Return the binomial probability that `n_above` or more of the simulations exceed the data.

    There are `n_others` simulations, and each does so with the `expected` probability.
    """
    return float(special.bdtrc(n_above - 1, n_others, expected.value))


def count_contradicts(n_above: int, n_others: int, expected: PValue) -> bool:
    """Return whether too many or too few simulations exceed the data for the `expected` p-value."""
    lower_tail = float(special.bdtr(n_above, n_others, expected.value))
    upper_tail = excess_probability(n_above, n_others, expected)
    return min(lower_tail, upper_tail) < _CONTRADICTION_LEVEL / 2


def goodness_of_fit_with_extra(
    squares: Array, variances: Array, n: float, more_chi2: float = 0.0, more_dof: float = 0.0
) -> float:
    """Return the probability of a worse fit, where a known extra covariance E is added to S.

    χ² = Σ c z²/(1 + cλ) is taken under S/c + E, with the c that makes that inverse unbiased in a
    large matrix. For d directions, c = (n − d + e)/(n − 1), where e = Σ cλ/(1 + cλ) counts those
    that E accounts for. Over its number of terms, χ² has about an F distribution, whose second
    number of degrees of freedom is (n − d + e)/(1 − e/d)². That is exact without E, and where E
    dominates.

    Parameters
    ----------
    squares : ndarray
        The squared residuals z² in the d directions that the fit leaves, in the basis where S is
        the identity and E is diagonal.
    variances : ndarray
        The diagonal λ of E in that basis.
    n : float
        The number of simulations.
    more_chi2, more_dof : float
        A calibrated χ² in other directions, and its degrees of freedom.
    """
    d = len(squares)
    n_extra_modes = 0.0
    for _ in range(_N_ITERATIONS):
        factor = (n - d + n_extra_modes) / (n - 1)
        n_extra_modes = float(np.sum(factor * variances / (1 + factor * variances)))
    chi2 = np.sum(factor * squares / (1 + factor * variances)) + more_chi2
    simulated_fraction = max(1 - n_extra_modes / max(d, 1), _MIN_SIMULATED_FRACTION)
    covariance_dof = (n - d + n_extra_modes) / simulated_fraction**2
    n_terms = d + more_dof
    return float(special.fdtrc(n_terms, covariance_dof, chi2 / n_terms))
