"""Find which parameters the null hides, and where the data depart most from the null."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...arrays import Array, Mask
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...model.prior import Prior
from ...optimize.derivatives import NoPrediction
from ...optimize.least_squares import Fitter
from ...optimize.objective import Objective
from ...stats.directions import column_lengths

_NO_EFFECT = 1e-3  # of its effect one error away from the null
_SCANNED = 256  # places across the priors of the parameters that have no effect under the null
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Null:
    """The values of some parameters by their places, and the `errors` that set their scale."""

    values: Mapping[int, float]
    errors: Array

    @property
    def tested(self) -> Mask:
        """Which parameters these are."""
        return np.isin(range(len(self.errors)), list(self.values))

    def imposed_on(self, posterior: Posterior) -> Posterior:
        """Return the posterior of the other parameters."""
        names = posterior.forward.names
        return posterior.fixed(**{names[index]: value for index, value in self.values.items()})

    def hides(self, fitter: Fitter, point: Array, noise: Array) -> Mask:
        """The other parameters that move the prediction only away from the null."""
        prior = fitter.model.prior
        room = np.where(prior.high - point > point - prior.low, prior.high, prior.low) - point
        away = point + self.tested * np.clip(room, -self.errors, self.errors)
        at_null, beside = (
            np.linalg.norm(fitter.tangent(each).derivatives / noise, axis=1)
            for each in (point, away)
        )
        return ~self.tested & (at_null < _NO_EFFECT * beside)


@dataclass(frozen=True, eq=False)
class Scan:
    """The model's tangents at the null, across the priors of the parameters that it hides.

    A local fit from the null would find only the nearest bump in the noise.
    """

    points: Array
    prediction: Array
    derivatives: Array
    prior: Prior

    @classmethod
    def of(cls, fitter: Fitter, at_null: Tangent, hidden: Mask) -> "Scan":
        prior, tangents = fitter.model.prior, [at_null]
        design = stats.qmc.Sobol(hidden.sum(), seed=0).random(_SCANNED) if hidden.any() else ()
        for quantiles in design:
            point = at_null.point.copy()
            point[hidden] = [
                (prior.distributions[index] or stats.norm(point[index])).ppf(quantile)
                for index, quantile in zip(np.flatnonzero(hidden), quantiles, strict=True)
            ]
            try:
                tangents.append(fitter.tangent(point))
            except NoPrediction:
                continue
        derivatives = np.array([each.derivatives for each in tangents]) * ~hidden[:, None]
        return cls(
            np.array([each.point for each in tangents]), at_null.prediction, derivatives, prior
        )

    def best_start(self, objective: Objective) -> Array:
        """Where a step along one of the tangents gains most, within the bounds."""
        count, d, p = self.derivatives.shape
        white = objective.metric(self.derivatives.reshape(count * d, p)).reshape(count, d, p)
        roots = (np.broadcast_to(t.root.T, (count, *t.root.T.shape)) for t in objective.terms)
        slopes = np.concatenate([white, *roots], axis=2) * np.any(
            self.derivatives, 2, keepdims=True
        )
        residuals = objective.residuals(self.points, np.broadcast_to(self.prediction, (count, p)))
        lengths = column_lengths(np.moveaxis(slopes, 2, 0))
        unit = slopes / lengths[..., None]
        steps = np.linalg.solve(unit @ unit.mT + _RIDGE * np.eye(d), -unit @ residuals[..., None])
        ends = (self.points + steps[..., 0] / lengths).clip(self.prior.low, self.prior.high)
        moved = ((ends - self.points)[:, None] @ self.derivatives)[:, 0]
        return ends[np.argmin(objective(ends, self.prediction + moved))]
