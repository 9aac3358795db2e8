"""Draw marginalised amplitudes from their posterior, given the other parameters.

An amplitude multiplies a *template*, a vector that is added to the prediction, and has a flat or a
Gaussian prior. Under a Gaussian likelihood with the factor c on χ², the amplitudes are Gaussian. A
Student-t is a mean of such Gaussians over c, so c and the amplitudes are drawn in turn, by Gibbs
sampling. The extra covariance of `Noise`, diag(λ), enters as one more Gaussian vector.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .forms import Form, Gaussian, StudentT
from .marginal import MeanAndSd
from .noise import Noise

# The Gibbs sampler runs until this fraction of its start is left, within the limits that follow.
_MEMORY = 1e-3
_SWEEP_LIMITS = (8, 200)


def draw_amplitudes(
    form: Form,
    noise: Noise,
    residuals: Array,
    templates: Array,
    priors: Sequence[MeanAndSd],
    rng: np.random.Generator,
) -> Array:
    """Return one draw of the amplitudes for each row of residuals, as (n_rows, n_amplitudes).

    Parameters
    ----------
    form
        The form of ln L, before any amplitude is marginalised.
    residuals
        The data less the prediction without its templates, of shape (n_rows, p).
    templates
        Of shape (n_amplitudes, p), or (n_rows, n_amplitudes, p) if they vary.
    """
    n_rows, p = residuals.shape
    white_residuals = noise.rotate(residuals)
    white_templates = noise.rotate(templates.reshape(-1, p)).reshape(-1, len(priors), p)
    variances = np.zeros(p) if noise.variances is None else noise.variances
    conditional = _Conditional(white_residuals, white_templates, priors, variances)
    if isinstance(form, Gaussian):
        return conditional.draw(np.full((n_rows, 1), form.factor), rng)

    factors = np.full((n_rows, 1), form.exponent / form.dof)
    for _ in range(_n_sweeps(form, len(priors) + int(np.count_nonzero(variances)))):
        amplitudes = conditional.draw(factors, rng)
        misfits = white_residuals - (amplitudes[:, None] @ white_templates)[:, 0]
        if noise.variances is not None:  # This takes a draw of the extra noise from the misfit.
            widening = 1 + factors * variances
            misfits = rng.normal(misfits / widening, np.sqrt(variances / widening))
        chi2 = np.sum(misfits**2, axis=1, keepdims=True)
        factors = rng.gamma(form.exponent / 2, 2 / (form.dof + chi2))
    return amplitudes


def _n_sweeps(form: StudentT, n_drawn: int) -> int:
    """Return the number of Gibbs sweeps. Each keeps at most n_drawn/m of the memory of c."""
    fewest, most = _SWEEP_LIMITS
    if n_drawn >= form.exponent:
        return most
    return int(np.clip(math.log(_MEMORY) / math.log(n_drawn / form.exponent), fewest, most))


class _Conditional:
    """The Gaussian posterior of the amplitudes in each row, given that row's factor c.

    The residuals, (n_rows, p), and the templates, (1 or n_rows, n_amplitudes, p), are in the basis
    where the sample covariance is the identity and the extra one has the diagonal `variances`.
    """

    def __init__(
        self, residuals: Array, templates: Array, priors: Sequence[MeanAndSd], variances: Array
    ) -> None:
        self._residuals = residuals
        self._templates = templates
        self._variances = variances
        means, sds = np.transpose([prior or (0, np.inf) for prior in priors])
        self._prior_precision = np.diag(sds**-2.0)
        self._prior_pull = means / sds**2

    def draw(self, factors: Array, rng: np.random.Generator) -> Array:
        """Return one draw for each row, given its factor in an array of shape (n_rows, 1)."""
        weights = factors / (1 + factors * self._variances)
        weighted = self._templates * weights[:, None]
        precisions = weighted @ self._templates.mT + self._prior_precision
        pulls = weighted @ self._residuals[..., None] + self._prior_pull[:, None]
        roots = np.linalg.cholesky(precisions)
        whitened = np.linalg.solve(roots, pulls) + rng.standard_normal(pulls.shape)
        return np.linalg.solve(roots.mT, whitened)[..., 0]
