"""Integrate out the amplitudes of templates that enter the model linearly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Array
from ..errors import InputError, is_pair, listing
from .forms import Form, Gaussian
from .scale_mixture import ScaleMixture

MeanAndSd = tuple[float, float] | None  # of an amplitude's Gaussian prior; None for a flat one

# Of a row's squared length. Below it the normal equations keep fewer than nine digits.
_LEAST_PIVOT = 1e-7


def as_prior(name: str, prior: Any) -> MeanAndSd:
    """Check the prior of one amplitude."""
    if prior is None:
        return None
    if not (is_pair(prior) and all(map(math.isfinite, prior)) and prior[1] > 0):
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
        shrinkage: 1/(1 + λ) along each of them, for the variance λ of priors and extra covariance.
        amplitudes: from those directions to the Gaussian amplitudes, in units of their priors.
        form, constant: what the flat amplitudes leave of the likelihood.
    """

    offset: Array
    flat: Array
    log_volume: float
    damped: Array
    shrinkage: Array
    amplitudes: Array
    form: Form
    constant: float
    mixture: ScaleMixture

    @classmethod
    def of(
        cls, form: Form, templates: Array, priors: Mapping[str, MeanAndSd], extra: Array
    ) -> "Marginaliser":
        """Prepare whitened templates, one a row, in the order of `priors`.

        `extra` has the whitened modes of an extra covariance: templates with unit priors.
        """
        is_flat = np.array([prior is None for prior in priors.values()])
        mean, sd = np.array([prior or (0.0, 1.0) for prior in priors.values()]).T
        free = templates[is_flat]
        basis, triangle = np.linalg.qr(free.T)
        lengths = np.zeros(len(free))
        lengths[: len(triangle)] = np.abs(np.diagonal(triangle))
        redundant = lengths <= 1e-10 * np.linalg.norm(free, axis=1)
        if redundant.any():
            names = np.array(list(priors))[is_flat]
            raise InputError(
                f"marginalise: the template of {listing(names[redundant])} is zero in the bins "
                f"kept, or a combination of the others among {listing(names)}, so a flat prior "
                "has no finite integral. Remove it, or give it a prior."
            )
        scaled = (templates * sd[:, None])[~is_flat]
        rows = np.vstack([scaled, extra])
        _, spread, damped = np.linalg.svd(rows - rows @ basis @ basis.T, full_matrices=False)
        # More rows than the flat templates leave room for give directions that lie among those.
        room = templates.shape[1] - len(free)
        spread, damped = spread[:room], damped[:room]
        log_volume, (form, constant) = float(np.log(lengths).sum()), form.over_flat(len(free))
        return cls(
            offset=mean @ templates,
            flat=basis.T,
            log_volume=log_volume,
            damped=damped,
            shrinkage=1 / (1 + spread**2),
            amplitudes=damped @ (scaled - scaled @ basis @ basis.T).T,
            form=form,
            constant=constant - log_volume,
            mixture=ScaleMixture(form, spread**2),
        )

    def __call__(self, residuals: Array) -> tuple[Array, Array]:
        """ln L integrated over the amplitudes, and χ² at their uncorrected best fit.

        `residuals` holds whitened vectors along its last axis.
        """
        rest = residuals - self.offset
        rest = rest - rest @ self.flat.T @ self.flat
        along = rest @ self.damped.T
        floor = ((rest - along @ self.damped) ** 2).sum(axis=-1)
        if not len(self.damped):
            return self.constant + self.form.log_like(floor), floor
        penalty = (((along * self.shrinkage) @ self.amplitudes) ** 2).sum(axis=-1)
        chi2 = floor + along**2 @ self.shrinkage - penalty
        return self.constant + self.mixture(floor, along**2), chi2


class VaryingMarginaliser:
    """The same integral for templates that are new at each call, by the normal equations.

    That takes a fraction of the time that a `Marginaliser` takes to prepare, but it loses digits
    where the templates are nearly dependent. It then declines, and a `Marginaliser` must serve.
    """

    def __init__(self, form: Form, priors: Mapping[str, MeanAndSd]) -> None:
        is_flat = np.array([prior is None for prior in priors.values()])
        mean, sd = np.array([prior or (0.0, 1.0) for prior in priors.values()]).T
        self._n_flat = int(is_flat.sum())
        self._has_priors = not is_flat.all()
        self._form: Form
        self._form, self._constant = form.over_flat(self._n_flat)

        # From the rows (residual, templates) to: the flat templates, the others in units of their
        # priors, and the residual less their prior means.
        scaled = np.column_stack([np.zeros(len(sd)), np.diag(sd)])
        self._mixing = np.vstack([scaled[is_flat], scaled[~is_flat], np.r_[1, -mean]])
        self._unit_priors = np.diag(np.r_[np.sort(~is_flat), 0.0])

    def __call__(self, white: Array) -> tuple[float, float] | None:
        """Return ln L and χ² as a `Marginaliser` does, or None to decline.

        `white` has the whitened residual in its first row, and then the whitened templates.
        """
        rows = self._mixing @ white
        gram = rows @ rows.T
        root, failed = lapack.dpotrf(gram + self._unit_priors, 1)  # lower; names cost time
        pivots = root.diagonal().tolist()
        sizes = gram.diagonal().tolist()
        if failed or any(p * p <= _LEAST_PIVOT * s for p, s in zip(pivots, sizes, strict=True)):
            return None
        n_flat = self._n_flat
        constant = self._constant - sum(map(math.log, pivots[:n_flat]))
        penalised = pivots[-1] ** 2
        if not self._has_priors:
            return constant + self._form.log_like(penalised), penalised

        block = np.asfortranarray(root[n_flat:-1, n_flat:-1])
        along = root[-1, n_flat:-1]
        pulls = blas.dtrsv(block, along, 1, 0, 1, 1)  # stride, offset, lower, transposed
        chi2 = penalised - blas.ddot(pulls, pulls)
        if isinstance(self._form, Gaussian):
            return constant + self._gaussian(gram, self._form.factor), chi2
        return constant + self._student(block, along, penalised), chi2

    def _gaussian(self, gram: Array, factor: float) -> float:
        root = lapack.dpotrf(factor * gram + self._unit_priors, 1)[0]
        *pivots, last = root.diagonal().tolist()[self._n_flat :]
        return -last * last / 2 - sum(map(math.log, pivots))

    def _student(self, block: Array, along: Array, penalised: float) -> float:
        """Mix the Gaussians in the basis that makes the priors' covariance diagonal."""
        widened, basis, _ = lapack.dsyev(block @ block.T)
        variances = np.maximum(widened - 1, 1e-12)
        squares = (block @ along @ basis) ** 2 / variances
        floor = penalised - blas.ddot(squares, 1 / widened)
        return ScaleMixture(self._form, variances)(floor, squares)
