"""Which linear combinations of the bins to keep.

The summaries are the scores JᵀC⁻¹d, made orthonormal: MOPED (Heavens, Jimenez & Lahav 2000), or
score compression (Alsing & Wandelt 2018). Nothing is lost if the rough covariance C is the true
one. If it is not, errors only widen, provided that C is independent of the simulations which then
give the summaries' covariance. A few more summaries may follow the model's curvature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from ..model.forward import Tangent
from ..model.posterior import Posterior
from ..optimize.least_squares import Fitter
from ..stats.directions import column_lengths, principal_directions
from ..stats.gaussian import GaussianApproximation
from .settings import CompressionSettings

_REACH = 5  # errors from the fiducial point, at which the model is compared with its tangent
_NONLINEAR = 0.7  # a departure there, in units of the noise. A smaller one is not worth a summary
_MOST_NONLINEAR = 3  # summaries for those, each of which costs S a degree of freedom
_NEGLIGIBLE = (0.02, 0.2)  # the range of the share of precision below which a score is left out


@dataclass(frozen=True, eq=False)
class Summaries:
    """The `projection`, with unit covariance under C.

    Attributes:
        pinned: directions that were left out, since other terms pin them down.
        nonlinear: summaries that were added for the model's curvature.
    """

    projection: Array
    pinned: int = 0
    nonlinear: int = 0


@dataclass(frozen=True, eq=False)
class Scores:
    """A posterior at its fiducial point.

    Attributes:
        rough: the posterior, with C for each likelihood that is compressed.
        known: the precision from the prior and from all external terms.
    """

    rough: Posterior
    fitter: Fitter
    tangent: Tangent
    known: GaussianApproximation

    def summaries(self, name: str, settings: CompressionSettings) -> Summaries:
        """Those of one likelihood."""
        whiten = self.rough.experiments[name].dataset.covariance.whiten.matrix
        directions = principal_directions(self._white[name])[0]
        if not settings.adaptive or not len(directions):
            return Summaries((directions @ whiten).T)
        measured = self._measured(name, directions, settings)
        room = min(_MOST_NONLINEAR, (settings.most - len(measured)) // 3)
        nonlinear = self._nonlinear(name, measured)[: max(room, 0)]
        projection = (np.vstack([measured, nonlinear]) @ whiten).T
        return Summaries(projection, len(directions) - len(measured), len(nonlinear))

    @cached_property
    def _white(self) -> dict[str, Array]:
        return {name: self._whitened(name, self.tangent.derivatives) for name in self.rough.bins}

    def _whitened(self, name: str, vectors: Array) -> Array:
        return self.rough.metrics[name](vectors[:, self.rough.bins[name]])

    @cached_property
    def _spread(self) -> Array:
        """Rows R with RᵀR the posterior's covariance, without what nothing constrains."""
        rows = np.vstack([*(white.T for white in self._white.values()), self.known.root])
        lengths = column_lengths(rows)
        _, values, right = np.linalg.svd(rows / lengths, full_matrices=False)
        return right[values > 1e-7] / values[values > 1e-7, None] / lengths

    def _measured(self, name: str, directions: Array, settings: CompressionSettings) -> Array:
        """The directions in which this likelihood has a share of the precision that is worth it.

        Leaving out a share s widens one error by s/2. Keeping it widens k errors by 1/(2n) each.
        Likelihoods divide what may be left out, so that they cannot all leave it to each other.
        """
        _, values, right = np.linalg.svd(self._spread @ self._white[name] @ directions.T, False)
        shares = values**2
        least = np.clip(shares.sum() / (settings.n_kept or np.inf), *_NEGLIGIBLE) * shares[0]
        least /= len(self._white)
        count = max(min(np.sum(shares >= least), settings.most), np.sum(shares > 0.5), 1)
        return right[:count] @ directions

    def _nonlinear(self, name: str, measured: Array) -> Array:
        """The directions beside those, in which the model leaves its tangent most."""
        white = self._whitened(name, self._departures)
        _, values, right = np.linalg.svd(white - white @ measured.T @ measured, False)
        return right[np.abs(white @ right.T).max(axis=0, initial=0) * (values > 1e-6) > _NONLINEAR]

    @cached_property
    def _departures(self) -> Array:
        """From the tangent, at both ends of each parameter's range in the posterior."""
        covariance = self._spread.T @ self._spread
        variances = np.diagonal(covariance)[: self.fitter.model.n_own]
        used = np.flatnonzero(variances > 0)
        shifts = _REACH * covariance[used] / np.sqrt(variances[used, None])
        first, reached = self._departed(shifts)
        sizes = np.linalg.norm(self.rough.metric(first), axis=1)
        # Where one side is straight, so is the other.
        return np.vstack([first, self._departed(-shifts[(sizes > _NONLINEAR / 3) | ~reached])[0]])

    def _departed(self, shifts: Array) -> tuple[Array, Mask]:
        """At each shift, or as far along it as the prior allows; and whether that was all of it."""
        tangent, prior = self.tangent, self.fitter.model.prior
        if not len(shifts):
            return tangent.derivatives[:0], np.empty(0, bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.abs((np.where(shifts > 0, prior.high, prior.low) - tangent.point) / shifts)
        shares = np.fmin.reduce(room, axis=1, initial=1)
        points = (tangent.point + shifts * shares[:, None]).clip(prior.low, prior.high)
        found = self.fitter.predict(points) - tangent(points)
        finite = np.all(np.isfinite(found), axis=1)
        return np.where(finite[:, None], found, 0), (shares == 1) & finite
