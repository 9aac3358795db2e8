"""Which linear combinations of the bins to keep.

Nothing is lost if the rough covariance C is the true one. If it is not, errors only widen, provided
that C is independent of the simulations which then give the summaries' covariance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Mask
from ...experiment.directions import principal_directions
from ...experiment.fitting import Fit, Fitter
from ...stats.covariance import Covariance
from ...stats.noise import Metric
from .recipes import Recipe

_REACH = 5  # errors from the fiducial point, at which the model's bend is measured
_BEND = 0.7  # in units of the noise, there. A smaller one is not worth a summary
_MOST_BENDS = 3


@dataclass(frozen=True, eq=False)
class Summaries:
    """The `projection`, with unit covariance under C, and what was left out or added."""

    projection: Array
    pinned: int = 0
    bends: int = 0


@dataclass(frozen=True, eq=False)
class Tangent:
    """An analysis at its fiducial point.

    Attributes:
        metrics: each likelihood's whitening, by C for those that are compressed.
        known: rows R with RᵀR the precision from the priors and from all other terms.
    """

    fitter: Fitter
    fit: Fit
    metrics: Mapping[str, Metric]
    bins: Mapping[str, slice]
    known: Array
    linear: bool = False

    def summaries(self, name: str, recipe: Recipe, rough: Covariance) -> Summaries:
        """Those of one likelihood."""
        directions = principal_directions(self._white[name])[0]
        if not recipe.adaptive or not len(directions):
            return Summaries((directions @ rough.whiten.matrix).T)
        measured = self._measured(name, directions, recipe)
        room = min(_MOST_BENDS, (recipe.most - len(measured)) // 3)
        bends = self._bends(name, measured)[: max(room, 0)]
        projection = (np.vstack([measured, bends]) @ rough.whiten.matrix).T
        return Summaries(projection, len(directions) - len(measured), len(bends))

    @cached_property
    def _white(self) -> dict[str, Array]:
        return {
            n: metric(self.fit.derivatives[:, self.bins[n]]) for n, metric in self.metrics.items()
        }

    @cached_property
    def _spread(self) -> Array:
        """Rows R with RᵀR the posterior's covariance, without what nothing constrains."""
        rows = np.vstack([*(white.T for white in self._white.values()), self.known])
        lengths = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1)
        _, values, right = np.linalg.svd(rows / lengths, full_matrices=False)
        return right[values > 1e-7] / values[values > 1e-7, None] / lengths

    def _measured(self, name: str, directions: Array, recipe: Recipe) -> Array:
        """The directions in which this likelihood has a share of the precision that is worth it.

        Leaving out a share s widens one error by s/2. Keeping it widens k errors by 1/(2n) each.
        Likelihoods divide what may be left out, so that they cannot all leave it to each other.
        """
        _, values, right = np.linalg.svd(self._spread @ self._white[name] @ directions.T, False)
        shares = values**2
        least = np.clip(shares.sum() / (recipe.n_kept or np.inf), 0.02, 0.2) * shares[0]
        least /= len(self.metrics)
        count = max(min(np.sum(shares >= least), recipe.most), np.sum(shares > 0.5), 1)
        return right[:count] @ directions

    def _bends(self, name: str, measured: Array) -> Array:
        """The directions beside those, in which the model leaves its tangent most."""
        if self.linear:
            return measured[:0]
        white = self.metrics[name](self._departures[:, self.bins[name]])
        _, values, right = np.linalg.svd(white - white @ measured.T @ measured, False)
        return right[np.abs(white @ right.T).max(axis=0, initial=0) * (values > 1e-6) > _BEND]

    @cached_property
    def _departures(self) -> Array:
        """From the tangent, at both ends of each parameter's range in the posterior."""
        covariance = self._spread.T @ self._spread
        variances = np.diagonal(covariance)[: self.fitter.problem.n_own]
        used = np.flatnonzero(variances > 0)
        shifts = _REACH * covariance[used] / np.sqrt(variances[used, None])
        first, reached = self._departed(shifts)
        whitened = (metric(first[:, self.bins[name]]) for name, metric in self.metrics.items())
        sizes = np.sqrt(sum(np.sum(white**2, axis=1) for white in whitened))
        # Where one side is straight, so is the other.
        return np.vstack([first, self._departed(-shifts[(sizes > _BEND / 3) | ~reached])[0]])

    def _departed(self, shifts: Array) -> tuple[Array, Mask]:
        """At each shift, or as far along it as the priors allow; and whether that was all of it."""
        fit, priors = self.fit, self.fitter.problem.priors
        if not len(shifts):
            return fit.derivatives[:0], np.empty(0, bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.abs(np.where(shifts > 0, priors.high, priors.low) - fit.point) / np.abs(
                shifts
            )
        shares = np.fmin.reduce(room, axis=1, initial=1)
        points = (fit.point + shifts * shares[:, None]).clip(priors.low, priors.high)
        found = (
            self.fitter.predict(points) - fit.prediction - (points - fit.point) @ fit.derivatives
        )
        finite = np.isfinite(found).all(axis=1, keepdims=True)
        return np.where(finite, found, 0), (shares == 1) & finite[:, 0]
