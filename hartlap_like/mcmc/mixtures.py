"""Mixtures of Student-t densities, from which independent proposals are drawn."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ..arrays import Array, Indices

# A defensive component (Hesterberg 1995), with the heaviest tails that still have a variance.
_WIDE_SHARE, _WIDE_DOF = 0.1, 3


class TMixture:
    """Student-t components, and one more with very heavy tails over all of them.

    A proposal fails wherever the posterior is much denser than it is, which the heavy tails
    prevent. `moments` has shape (components, d + 2, d): for each component a row that repeats its
    weight, a row with its mean, and its covariance.

    Raises `LinAlgError` if a covariance is singular.
    """

    def __init__(self, moments: Array) -> None:
        weights, means, covariances = moments[:, 0, 0], moments[:, 1], moments[:, 2:]
        d = means.shape[1]
        centre = weights @ means
        offsets = means - centre
        spreads = covariances + offsets[:, None] * offsets[..., None]
        overall = np.einsum("k,kij->ij", weights, spreads)
        # Cholesky's method is indifferent to the parameters' units, and so is a triangular inverse.
        roots = np.linalg.cholesky(np.concatenate([covariances, overall[None]]))
        self._means = np.concatenate([means, centre[None]])
        self._roots = roots.mT.copy()
        inverses = np.array([lapack.dtrtri(root)[0].T for root in self._roots])
        self._whiten = inverses.reshape(-1, d)  # for all components in one product
        self._shifts = (inverses @ (self._means - centre)[..., None]).reshape(-1, 1)
        self._dof, log_norms = _tails(len(weights), d)
        shares = np.append(weights * (1 - _WIDE_SHARE), _WIDE_SHARE)
        self._cumulative = shares[:-1].cumsum()
        self._log_peaks = np.log(shares) + log_norms - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)

    def draw(self, n: int, random: Any) -> Array:
        """n independent points."""
        which = np.searchsorted(self._cumulative, random.random(n))
        dof = self._dof[which]
        unit = random.standard_normal((n, self._means.shape[1]))
        unit *= np.sqrt(dof / random.chisquare(dof))[:, None]
        return self._means.take(which, 0) + self.shaped(unit, which)

    def shaped(self, unit: Array, which: Indices) -> Array:
        """Each row of unit variance with the covariance of its component."""
        n, d = unit.shape
        if len(self._roots) > d + 8:
            return np.einsum("ni,nij->nj", unit, self._roots.take(which, 0))
        return (unit @ self._roots).reshape(-1, d).take(which * n + np.arange(n), 0)

    def log_terms(self, points: Array) -> Array:
        """ln of each component's share of the density, with shape (components, points)."""
        dof, d = self._dof[:, None], points.shape[1]
        unit = self._whiten @ np.subtract(points, self._means[-1], order="F").T
        unit -= self._shifts
        unit = unit.reshape(len(dof), d, len(points))
        distance = np.einsum("kij,kij->kj", unit, unit)
        return self._log_peaks[:, None] - (dof + d) / 2 * np.log1p(distance / dof)

    def log_density(self, points: Array) -> Array:
        """ln of the density at each point."""
        return log_sum(self.log_terms(points))


def log_sum(terms: Array) -> Array:
    """ln Σ exp over the first axis, without the overhead of scipy's."""
    peak = terms.max(axis=0)
    return peak + np.log(np.exp(terms - peak).sum(axis=0))


@cache
def _tails(count: int, d: int) -> tuple[Array, Array]:
    """The degrees of freedom of `count` components and the wide one, and ln of their peaks.

    One component means a nearly Gaussian posterior. Several must reach beyond their points.
    """
    dof = np.array([10.0 + 4 * d if count == 1 else 2.0 + d] * count + [_WIDE_DOF])
    peaks = special.gammaln((dof + d) / 2) - special.gammaln(dof / 2) - d / 2 * np.log(np.pi * dof)
    return dof, peaks


def moments_of(weights: Array, means: Array, covariances: Array) -> Array:
    """The `moments` of components with these weights, means and covariances."""
    return np.hstack(
        [np.broadcast_to(weights[:, None, None], means[:, None].shape), means[:, None], covariances]
    )


def single_component(points: Array) -> Array:
    """The `moments` of one component that has the points' mean and covariance."""
    points = np.asfortranarray(points)  # whose columns are far quicker to sum
    mean = points.mean(axis=0)
    deviations = points - mean
    covariance = deviations.T @ deviations / (len(points) - 1)
    return np.vstack([np.ones_like(mean), mean, covariance])[None]
