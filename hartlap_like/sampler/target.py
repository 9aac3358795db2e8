"""The posterior in the walkers' coordinates, as the stages before the chain see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from ..mcmc.coordinates import Coordinates
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.prior import Prior
from ..model.walls import on_plateau
from ..surrogate.region import Cuts
from ..surrogate.training_set import Evaluations, ResidualTerm
from .state import Context


@dataclass(frozen=True, eq=False)
class CachedTarget:
    """A `Target`, all of whose evaluations are kept."""

    context: Context
    coordinates: Coordinates

    @cached_property
    def prior(self) -> Prior:
        return self.coordinates.transformed(self.context.posterior.prior)

    @property
    def slow(self) -> Mask:
        return self.context.posterior.slow

    @property
    def terms(self) -> list[ResidualTerm]:
        densities = self.context.posterior.residuals.values()
        return [ResidualTerm(density.n_residuals, density.residual_form) for density in densities]

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.context.posterior, self.coordinates)

    def evaluate(self, points: Array) -> Evaluations:
        return replace(self._split(*self._tables(points)), points=self.coordinates.wrapped(points))

    def known(self) -> Evaluations:
        tables, groups = self.context.cache.known()
        tables[on_plateau(self.context.posterior.columns.terms(tables)), MINUS_LOG_POSTERIOR] = (
            np.inf
        )
        known = self._split(tables, groups)
        return known.where(np.all(np.isfinite(known.points), axis=1))

    def highest(self) -> float:
        """ln of the posterior of the coordinates, at the best point so far."""
        tables, columns = self.context.cache.known()[0], self.context.posterior.columns
        best = tables[np.argmin(tables[:, MINUS_LOG_POSTERIOR])]
        volume = self.coordinates.log_volume(self.coordinates.of(columns.points(best)))
        return float(volume - best[MINUS_LOG_POSTERIOR])

    def rows(self, points: Array) -> tuple[Array, Array]:
        """ln of the posterior of the coordinates at these points, and the chain's rows."""
        rows = self._tables(points)[0][:, : len(self.context.posterior.columns.names)]
        return self.coordinates.log_volume(points) - rows[:, MINUS_LOG_POSTERIOR], rows

    @property
    def hidden_likelihoods(self) -> list[str]:
        """Those that give only their value."""
        posterior = self.context.posterior
        return [name for name in posterior.likelihoods if name not in posterior.residuals]

    def _tables(self, points: Array) -> tuple[Array, Indices]:
        found = self.context.cache.tables(self.coordinates.parameters(points))
        self.context.progress.before_the_chain()
        return found

    def _split(self, tables: Array, groups: Indices) -> Evaluations:
        posterior = self.context.posterior
        columns, zero = posterior.columns, ~(tables[:, MINUS_LOG_POSTERIOR] < np.inf)
        hidden = columns.chi2(tables, self.hidden_likelihoods, posterior.prior.external)
        with np.errstate(invalid="ignore", divide="ignore"):
            points = self.coordinates.of(columns.points(tables))
        return Evaluations(
            points,
            groups,
            np.where(zero[:, None], np.nan, tables[:, len(columns.names) :]),
            np.where(zero, -np.inf, -columns.chi2(tables, posterior.residuals) / 2),
            np.where(zero, np.inf, hidden),
        )
