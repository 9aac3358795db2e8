"""What a fit minimises, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..model.forward import Tangent
from ..stats.gaussian import GaussianApproximation
from ..stats.noise import Metric


@dataclass(frozen=True, eq=False)
class Objective:
    """The χ² of a prediction against the `data` under a `metric`, plus that of Gaussian `terms`."""

    data: Array
    metric: Metric
    terms: Sequence[GaussianApproximation] = ()

    def plus(self, *terms: GaussianApproximation) -> "Objective":
        """With more terms."""
        return replace(self, terms=[*self.terms, *terms])

    def residuals(self, points: Array, predictions: Array) -> Array:
        """Whose squares add up to it: for a point, or for rows of them."""
        parts = [self.metric(predictions - self.data), *(t.residuals(points) for t in self.terms)]
        return np.concatenate(parts, axis=-1)

    def __call__(self, points: Array, predictions: Array) -> Array:
        """Its value, which is infinite where there is no prediction."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.sum(self.residuals(points, predictions) ** 2, axis=-1)
        return np.where(np.isnan(values), np.inf, values)

    def jacobian(self, derivatives: Array) -> Array:
        """Of the residuals, with one column per parameter."""
        return np.vstack([self.metric(derivatives).T, *(term.root for term in self.terms)])

    def fit_at(self, names: Sequence[str], tangent: Tangent, shortfall: str | None = None) -> "Fit":
        """The Gauss-Newton approximation about a point."""
        root = self.jacobian(tangent.derivatives)
        return Fit(names, tangent.point, root, tangent, self, shortfall)


@dataclass(frozen=True, eq=False)
class Fit(GaussianApproximation):
    """The Laplace approximation: its `mean` is the best point, and its precision the curvature.

    Attributes:
        tangent: the model there.
        shortfall: why this may not be the minimum of the `objective`, or None.
        external: the curvature of each term that gives only its value, without any weight.
    """

    tangent: Tangent
    objective: Objective
    shortfall: str | None = None
    external: Sequence[GaussianApproximation] = ()

    @property
    def data_chi2(self) -> float:
        """The χ² of the data alone."""
        objective = self.objective
        return float(np.sum(objective.metric(objective.data - self.tangent.prediction) ** 2))

    def findings(self) -> list[Finding]:
        """Return a finding if this may not be the minimum."""
        if self.shortfall is None:
            return []
        return [Finding("unconverged-fit", f"the fit did not converge: {self.shortfall}.")]
