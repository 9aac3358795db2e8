"""Integrate out the amplitudes of templates that enter the model linearly."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError, is_number, listing
from .forms import Form, Gaussian, StudentT

Prior = tuple[float, float] | None  # mean and standard deviation, or flat


def as_prior(name: str, prior: Any) -> Prior:
    """Check the prior of one amplitude."""
    if prior is None:
        return None
    pair = isinstance(prior, Sequence | np.ndarray) and len(prior) == 2
    if not (pair and all(is_number(v) and math.isfinite(v) for v in prior) and prior[1] > 0):
        raise InputError(
            f"the prior of '{name}' must be [mean, sd] with sd above zero, or absent for a flat "
            f"prior; got {prior!r}."
        )
    return float(prior[0]), float(prior[1])


@dataclass(frozen=True, eq=False)
class Marginaliser:
    """Whitened templates, split into orthonormal directions that integrate one by one.

    Attributes:
        offset: the templates times their prior means.
        flat: rows that span the templates with flat priors.
        log_volume: ½ ln det(TᵀS⁻¹T) of those templates.
        damped: rows, orthogonal to `flat`, along which the Gaussian priors are independent.
        prior_variance: the prior's variance along each of them, in units of the noise.
    """

    offset: Array
    flat: Array
    log_volume: float
    damped: Array
    prior_variance: Array

    @classmethod
    def of(cls, templates: Array, priors: Mapping[str, Prior]) -> "Marginaliser":
        """Prepare whitened templates, one a row, in the order of `priors`."""
        is_flat = np.array([prior is None for prior in priors.values()])
        mean, sd = np.array([prior or (0.0, 1.0) for prior in priors.values()]).T
        free = templates[is_flat]
        basis, triangle = np.linalg.qr(free.T)
        heights = np.zeros(len(free))
        heights[: len(triangle)] = np.abs(np.diagonal(triangle))
        redundant = heights <= 1e-10 * np.linalg.norm(free, axis=1)
        if redundant.any():
            names = np.array(list(priors))[is_flat]
            raise InputError(
                f"marginalise: the template of {listing(names[redundant])} is zero in the bins "
                f"kept, or a combination of the others among {listing(names)}, so a flat prior "
                "has no finite integral. Remove it, or give it a prior."
            )
        scaled = (templates * sd[:, None])[~is_flat]
        _, spread, damped = np.linalg.svd(scaled - scaled @ basis @ basis.T, full_matrices=False)
        return cls(mean @ templates, basis.T, float(np.log(heights).sum()), damped, spread**2)

    def __call__(self, form: Form, residuals: Array) -> tuple[Array, Array]:
        """ln L integrated over the amplitudes, and χ² at their uncorrected best fit.

        `residuals` holds whitened vectors along its last axis.
        """
        rest = residuals - self.offset
        rest = rest - rest @ self.flat.T @ self.flat
        along = rest @ self.damped.T
        rest = rest - along @ self.damped
        floor, pulls = (rest**2).sum(axis=-1), along**2
        chi2 = floor + (pulls / (1 + self.prior_variance) ** 2).sum(axis=-1)
        if isinstance(form, Gaussian):
            return self._log_gaussian(np.array([form.factor]), floor, pulls)[..., 0], chi2
        return self._log_student(form, floor, pulls), chi2

    def _log_gaussian(self, factors: Array, floor: Array, pulls: Array) -> Array:
        """ln of the integral of exp(−c χ²/2), with one c along the last axis for each factor."""
        damping = 1 + np.outer(self.prior_variance, factors)
        return (
            0.5 * len(self.flat) * np.log(2 * np.pi / factors)
            - self.log_volume
            - 0.5 * np.log(damping).sum(axis=0)
            - 0.5 * factors * (floor[..., None] + pulls @ (1 / damping))
        )

    def _log_student(self, form: StudentT, floor: Array, pulls: Array) -> Array:
        """A Student-t is the mean of exp(−c χ²/2) over c ~ Gamma(m/2, rate ν/2)."""
        m, nu, n_flat = form.exponent, form.dof, len(self.flat)
        if not len(self.damped):
            constant = special.gammaln((m - n_flat) / 2) - special.gammaln(m / 2)
            constant += 0.5 * n_flat * math.log(math.pi * nu) - self.log_volume
            return constant - 0.5 * (m - n_flat) * np.log1p(floor / nu)
        # Where prior and data conflict, the integrand has two peaks. Every peak in ln c lies
        # between `low` and `high`, and the tails fall at least as fast as a gamma's of this shape.
        shape = (m - n_flat - len(self.damped)) / 2
        low = math.log(2 * shape / (nu + (floor + pulls.sum(axis=-1)).max()))
        high = math.log((m - n_flat) / (nu + floor.min()))
        tail, step = math.sqrt(60 / shape), min(0.25, 0.8 / math.sqrt(m))
        log_c = np.arange(low - tail - 30 / shape, high + tail, step)
        log_gamma = m / 2 * (log_c + math.log(nu / 2)) - nu / 2 * np.exp(log_c)
        terms = log_gamma + self._log_gaussian(np.exp(log_c), floor, pulls)
        peak = terms.max(axis=-1)
        total = np.exp(terms - peak[..., None]).sum(axis=-1)
        return peak + np.log(total * step) - special.gammaln(m / 2)
