"""The posterior P in the walkers' coordinates, as the stages before the chain see it.

"Points" are in those coordinates, and have the shape (n_points, n_params). A "row" has the chain's
columns at one point, and a "table" is rows followed by the likelihoods' whitened residuals. The
likelihoods that show no residuals, and the external priors, are together the "black box". An
external prior is a function of several parameters, and has a "hard cut" where it is zero. A
"surrogate" is a cheap approximation of P, which is fitted to the evaluations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..mcmc.convergence import log_post_drop
from ..mcmc.coordinates import Coordinates
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.prior import Prior
from ..model.walls import is_on_plateau
from ..surrogate.region import Cuts
from ..surrogate.surrogate import Surrogate
from ..surrogate.training_set import Evaluations, ResidualTerm
from .cache import NumberedTable
from .state import RunContext


class DensitiesAndRows(NamedTuple):
    """The logarithm of the posterior of the coordinates at some points, and the chain's rows."""

    log_densities: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class CachedTarget:
    """The `Target` that a surrogate learns from. The run's cache stores all of its evaluations."""

    context: RunContext
    coordinates: Coordinates

    @cached_property
    def prior(self) -> Prior:
        """The prior of the coordinates."""
        return self.coordinates.transform_prior(self.context.posterior.prior)

    @property
    def n_params(self) -> int:
        """The number of sampled parameters."""
        return len(self.prior.names)

    @property
    def is_slow(self) -> Mask:
        """The mask (n_params,) of the parameters whose change needs an expensive theory's call."""
        return self.context.posterior.is_slow

    @property
    def residual_terms(self) -> list[ResidualTerm]:
        """Each likelihood's number of residuals r, and its ln L as a function of Σ r².

        They are in the order of the table's residuals. The black box has no entry.
        """
        densities = self.context.posterior.residual_densities.values()
        return [ResidualTerm(density.n_residuals, density.residual_form) for density in densities]

    @property
    def black_box_likelihoods(self) -> list[str]:
        """The names of the likelihoods that give only their value."""
        posterior = self.context.posterior
        return [name for name in posterior.likelihoods if name not in posterior.residual_densities]

    @property
    def cuts(self) -> Cuts:
        """The hard cuts of the external priors, before any of them has been found."""
        return Cuts(self.context.posterior, self.coordinates)

    def evaluate(self, points: Array) -> Evaluations:
        """Evaluate and cache the posterior at the points, and return its residuals and ln L there.

        In the points that are returned, each angle is wrapped into one period.
        """
        evaluations = self._as_evaluations(self._table_at(points))
        return replace(evaluations, points=self.coordinates.wrapped(points))

    def all_evaluations(self) -> Evaluations:
        """Return all stored evaluations whose coordinates are finite.

        If several points share one χ² far above the least, a code has used that value to mean
        "forbidden". The posterior then counts as zero there.
        """
        stored = self.context.cache.stored_table()
        is_forbidden = is_on_plateau(self.context.posterior.columns.chi2_by_term(stored.table))
        stored.table[is_forbidden, MINUS_LOG_POSTERIOR] = np.inf
        evaluations = self._as_evaluations(stored)
        return evaluations.select(np.all(np.isfinite(evaluations.points), axis=1))

    def best_log_density(self) -> float:
        """Return ln of the posterior of the coordinates, at the stored point with the highest P."""
        table = self.context.cache.stored_table().table
        best_row = table[np.argmin(table[:, MINUS_LOG_POSTERIOR])]
        point = self.coordinates.from_parameters(self.context.posterior.columns.points(best_row))
        return float(self.coordinates.log_jacobian(point) - best_row[MINUS_LOG_POSTERIOR])

    def shortfalls(
        self, surrogate: Surrogate, tail: float, fast_tail: float | None = None
    ) -> Array:
        """Return by how much a surrogate's ln P is too low, at each high point that is stored.

        A point is high if ln P > max ln P − Δ, where Δ is such that a Gaussian in as many
        parameters has the mass `tail` at the points that are not high. Any `fast_tail` takes its
        place for the points that only vary the fast parameters of an earlier one.
        """
        evaluations = self.all_evaluations()
        log_densities = evaluations.log_posterior(self.prior)
        depths = np.full(len(log_densities), log_post_drop(self.n_params, fast_tail or tail))
        _, first_of_each_call = np.unique(evaluations.groups, return_index=True)
        depths[first_of_each_call] = log_post_drop(self.n_params, tail)
        is_high = log_densities > log_densities.max() - depths
        return log_densities[is_high] - surrogate(evaluations.points[is_high])

    def evaluate_rows(self, points: Array) -> DensitiesAndRows:
        """Evaluate the posterior at the points, and return its logarithm and the chain's rows."""
        rows = self._table_at(points).table[:, : len(self.context.posterior.columns.names)]
        log_densities = self.coordinates.log_jacobian(points) - rows[:, MINUS_LOG_POSTERIOR]
        return DensitiesAndRows(log_densities, rows)

    def _table_at(self, points: Array) -> NumberedTable:
        """Ask the cache for the table at the points, and log the progress if that is due."""
        table = self.context.cache.table(self.coordinates.to_parameters(points))
        self.context.progress.log_before_chain()
        return table

    def _as_evaluations(self, numbered: NumberedTable) -> Evaluations:
        """Split a table into points, residuals, the ln L of those, and the black box's χ².

        Points that share one call of a slow theory have the same number in `groups`.
        """
        posterior = self.context.posterior
        columns = posterior.columns
        table = numbered.table
        is_zero = ~(table[:, MINUS_LOG_POSTERIOR] < np.inf)
        black_box_chi2 = columns.chi2(table, self.black_box_likelihoods, posterior.prior.external)
        with np.errstate(invalid="ignore", divide="ignore"):
            points = self.coordinates.from_parameters(columns.points(table))
        return Evaluations(
            points=points,
            groups=numbered.entry_numbers,
            residuals=np.where(is_zero[:, None], np.nan, table[:, len(columns.names) :]),
            log_like=np.where(
                is_zero, -np.inf, -columns.chi2(table, posterior.residual_densities) / 2
            ),
            black_box_chi2=np.where(is_zero, np.inf, black_box_chi2),
            rows=table[:, : len(columns.names)],
        )
