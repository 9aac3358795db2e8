"""The log-likelihood where only part of the covariance came from simulations.

In the basis where the sample covariance S is the identity, let the rest of the covariance be
diag(λ): a known extra covariance, or the Gaussian priors of marginalised templates. A correction
scales S alone. For a factor c on S⁻¹, and a residual with the components z,

    ln L(c) = −½ Σ ln(1 + cλ) − ½ c Σ z²/(1 + cλ)

A Student-t with the exponent m and ν degrees of freedom is the mean of such Gaussians over
c ~ Gamma(m/2, rate ν/2). That integral is taken by the trapezoid rule in t = ln c, which converges
exponentially. Its nodes run downwards in c, and a worse fit needs them to run further.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .forms import Form, Gaussian, StudentT

# A term that is this far below the largest in ln L is one part in 1e10, and may be left out.
_NEGLIGIBLE = 23.0
# The first grid has this many nodes, and each further grid has twice as many as the one before.
_FIRST_N_NODES = 48
# The step in t is this over √m, since the integrand's curvature is at most m/2.
_STEP_TIMES_ROOT_M = 1.2
# The step is at most this, since the integrand is far from Gaussian at small m.
_MAX_STEP = 0.3
# The nodes start where the Gamma's log-density is below its peak by at least a quarter of this.
_UPPER_TAIL = 100
# The nodes stop at this t, shortly before c underflows.
_MIN_LOG_FACTOR = -680
# A grid that gets below this c has reached that end, and so leaves out nothing.
_SMALLEST_FACTOR = 1e-290
# Grids are kept for this many forms and lengths, since varying templates ask for them at each call.
_N_CACHED_GRIDS = 64


class _QuadratureNodes(NamedTuple):
    """The nodes of the integral over c. A Gaussian likelihood has only one.

    Attributes
    ----------
    log_weights : ndarray
        The logarithm of each node's weight, with the term −½ Σ ln(1 + cλ) included.
    half_factors : ndarray
        c/2 at each node.
    half_precisions : ndarray
        ½ c/(1 + cλ), of shape (n_variances, n_nodes).
    log_remainder : float
        The logarithm of a bound on the integral below the last node.
    """

    log_weights: Array
    half_factors: Array
    half_precisions: Array
    log_remainder: float


class ScaleMixture:
    """The function ln L for a Gaussian or Student-t `form`, with the added `variances` λ."""

    def __init__(self, form: Form, variances: Array) -> None:
        self._form = form
        self._variances = variances
        self._grids: list[_QuadratureNodes] = []  # Ever longer ones are made as they are needed.

    def __call__(self, other_chi2: Any, squares: Array) -> Any:
        """Return ln L for one residual, or for each of several.

        Parameters
        ----------
        other_chi2 : float or ndarray
            The χ² in all directions that have no added variance, with one value for each residual.
        squares : ndarray
            z² along the others, of shape (n_variances,) or (n_residuals, n_variances).
        """
        n_doublings = 0
        while True:
            if n_doublings == len(self._grids):
                self._grids.append(self._build_nodes(n_doublings))
            nodes = self._grids[n_doublings]
            log_terms = nodes.log_weights - squares @ nodes.half_precisions
            if squares.ndim == 1:
                log_terms -= other_chi2 * nodes.half_factors
                peak = np.maximum.reduce(log_terms)
                lowest_peak = peak
            else:
                log_terms -= other_chi2[:, None] * nodes.half_factors
                peak = log_terms.max(axis=1)
                lowest_peak = np.min(peak, where=np.isfinite(peak), initial=np.inf)
            # A worse fit needs smaller c. The longest grid reaches the smallest that there is.
            needs_more_nodes = -math.inf < lowest_peak < nodes.log_remainder + _NEGLIGIBLE
            if not needs_more_nodes:
                break
            n_doublings += 1
        if len(nodes.log_weights) == 1:
            return peak
        return peak + np.log(np.add.reduce(np.exp(log_terms.T - peak)))

    def _build_nodes(self, n_doublings: int) -> _QuadratureNodes:
        """Return the nodes of the grid whose length has been doubled `n_doublings` times."""
        form = self._form
        if isinstance(form, Gaussian):
            factors = np.array([form.factor])
            log_weights = np.zeros(1)
        else:
            factors, log_weights = _gamma_grid(form, n_doublings)
        widening = 1 + self._variances[:, None] * factors
        log_weights = log_weights - 0.5 * np.add.reduce(np.log(widening))
        log_remainder = -math.inf
        if isinstance(form, StudentT) and factors[-1] > _SMALLEST_FACTOR:
            # The weights are log-concave in t, so they lie below the line through the last two.
            fall = log_weights[-2] - log_weights[-1]
            log_remainder = log_weights[-1] - math.log(fall) if fall > 0 else math.inf
        half_factors = factors / 2
        return _QuadratureNodes(log_weights, half_factors, half_factors / widening, log_remainder)


@lru_cache(maxsize=_N_CACHED_GRIDS)
def _gamma_grid(form: StudentT, n_doublings: int) -> tuple[Array, Array]:
    """Return falling values of c, and ln of their weights in a mean over Gamma(m/2, rate ν/2).

    They are evenly spaced in t = ln c, downwards from where the Gamma has died away.
    """
    m = form.exponent
    nu = form.dof
    step = min(_MAX_STEP, _STEP_TIMES_ROOT_M / math.sqrt(m))
    above_peak = min(math.sqrt(_UPPER_TAIL / m), 1 + math.log1p(_UPPER_TAIL / m))
    t_max = math.log(m / nu) + above_peak
    n_nodes = min(_FIRST_N_NODES * 2**n_doublings, int((t_max - _MIN_LOG_FACTOR) / step))
    t = t_max - step * np.arange(n_nodes)
    log_density = m / 2 * (t + math.log(nu / 2)) - nu / 2 * np.exp(t) - math.lgamma(m / 2)
    return np.exp(t), log_density + math.log(step)
