"""ln L where only part of the covariance came from simulations.

In the basis where S = I, let the rest of the covariance be diag(λ): a known extra covariance, or
the Gaussian priors of marginalised templates. A correction scales S alone. For a factor c on S⁻¹,

    ln L(c) = −½ Σ ln(1 + cλ) − ½ c Σ z²/(1 + cλ)

A Student-t is the mean of such Gaussians over c ~ Gamma(m/2, rate ν/2). That integral is taken by
the trapezoid rule in t = ln c, which converges exponentially.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .forms import Form, Gaussian, StudentT

_NEGLIGIBLE = 23.0  # in ln L: one part in 1e10


class _Nodes(NamedTuple):
    """ln of each node's weight, half of its c, and half of its c/(1 + cλ) in a column."""

    log_weights: Array
    half_factors: Array
    half_precisions: Array
    log_rest: float  # a bound on the integral below the last node


class ScaleMixture:
    """ln L under a form, for these `variances` λ."""

    def __init__(self, form: Form, variances: Array) -> None:
        self._form, self._variances = form, variances
        self._tables: list[_Nodes] = []

    def __call__(self, floor: Any, squares: Array) -> Any:
        """`squares` has z² along its last axis, and `floor` is χ² in all other directions."""
        level = 0
        while True:
            if level == len(self._tables):
                self._tables.append(self._nodes(level))
            nodes = self._tables[level]
            terms = nodes.log_weights - squares @ nodes.half_precisions
            if squares.ndim == 1:
                terms -= floor * nodes.half_factors
                lowest = peak = np.maximum.reduce(terms)
            else:
                terms -= floor[:, None] * nodes.half_factors
                peak = terms.max(axis=1)
                lowest = np.min(peak, where=np.isfinite(peak), initial=np.inf)
            # A worse fit needs smaller c. The last table reaches the smallest that there is.
            if not -math.inf < lowest < nodes.log_rest + _NEGLIGIBLE:
                break
            level += 1
        if len(nodes.log_weights) == 1:
            return peak
        return peak + np.log(np.add.reduce(np.exp(terms.T - peak)))

    def _nodes(self, level: int) -> _Nodes:
        form = self._form
        if isinstance(form, Gaussian):
            factors, log_weights = np.array([form.factor]), np.zeros(1)
        else:
            factors, log_weights = _grid(form, level)
        damping = 1 + self._variances[:, None] * factors
        log_weights = log_weights - 0.5 * np.add.reduce(np.log(damping))
        log_rest = -math.inf
        if isinstance(form, StudentT) and factors[-1] > 1e-290:
            # The weights are log-concave in t, so they lie below the line through the last two.
            fall = log_weights[-2] - log_weights[-1]
            log_rest = log_weights[-1] - math.log(fall) if fall > 0 else math.inf
        halves = factors / 2
        return _Nodes(log_weights, halves, halves / damping, log_rest)


@lru_cache(maxsize=64)
def _grid(form: StudentT, level: int) -> tuple[Array, Array]:
    """Nodes downwards from where the Gamma has died away. Each level has twice as many."""
    m, nu = form.exponent, form.dof
    step = min(0.3, 1.2 / math.sqrt(m))  # the integrand's curvature is at most m/2
    top = math.log(m / nu) + min(math.sqrt(100 / m), 1 + math.log1p(100 / m))
    t = top - step * np.arange(min(48 * 2**level, int((top + 680) / step)))
    log_gamma = m / 2 * (t + math.log(nu / 2)) - nu / 2 * np.exp(t) - math.lgamma(m / 2)
    return np.exp(t), log_gamma + math.log(step)
