"""The rows of a chain at points where the theory was never called.

A row holds −ln P of the posterior, the parameters, the derived parameters, the priors, and each
likelihood's χ² = −2 ln L. The surrogate, a cheap approximation of the posterior, gives −ln P. The
priors are cheap, and so are the derived parameters that are functions of other columns, so those
are worked out exactly. The rest are the "learnt columns": the outputs of theory codes, and each χ²
if there are several.

Those are fitted by polynomials near each mode. A χ² curves as sharply as ln P does, which a
polynomial could not follow. So the fit may also use "features" of the surrogate: its total χ², and
the χ² of each likelihood that shows its residuals, data − model, and not just its value.

Points are in the walkers' coordinates (the parameters, with a logarithm where the prior is
log-uniform), and have the shape (n_points, n_params).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..mcmc.coordinates import Coordinates
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.posterior import Posterior
from .learning_state import LearningState
from .polynomials import ResidualPolynomials
from .prefixes import add_prefix, select_by_prefix
from .regression import Polynomials
from .surrogate import Surrogate, nearest_mode
from .training_set import Target, TrainingSet

# The surrogate is tested down to `tested_depth` below the highest ln P, and the columns are fitted
# down to this many times that. No row lies lower, and points that do would only bend the fit.
_DEPTH_FACTOR = 3


@dataclass(frozen=True, eq=False)
class LearntRows:
    """A function from points to the chain's rows, which calls no theory.

    Attributes
    ----------
    surrogate
        The approximation of ln P, up to a constant.
    log_constant
        That constant.
    polynomials
        For each mode, the fit to the learnt columns. There are none without such columns.
    """

    surrogate: Surrogate
    log_constant: float
    polynomials: Sequence[Polynomials] = ()

    @classmethod
    def fit(cls, state: LearningState, surrogate: Surrogate, target: Target) -> Self:
        """Fit the learnt columns to all evaluations, for a surrogate of the state's modes."""
        evaluations = target.all_evaluations()
        log_densities = evaluations.log_posterior(target.prior)
        best = log_densities.argmax()
        # `log_densities` lack the prior's normalisation, which the chain's −ln P column has. Their
        # difference at the best point, in the coordinates, is the `log_constant`.
        log_jacobian = target.coordinates.log_jacobian(evaluations.points[best])
        best_log_density = log_jacobian - evaluations.rows[best, MINUS_LOG_POSTERIOR]
        unfitted = cls(surrogate, float(best_log_density - log_densities[best]))
        if not unfitted._learnt_names:
            return unfitted

        lowest = log_densities[best] - _DEPTH_FACTOR * state.tested_depth
        is_high = np.minimum(log_densities, surrogate(evaluations.points)) > lowest
        mode_indices = nearest_mode(state.modes, evaluations.points)
        fits = []
        for index, mode in enumerate(state.modes):
            nearby = evaluations.select(is_high & (mode_indices == index))
            training = TrainingSet.from_evaluations(target, mode, nearby, None, state.edges[index])
            fits.append(unfitted._fit_columns(index, training))
        return replace(unfitted, polynomials=fits)

    def __call__(self, points: Array) -> Array:
        """Return the rows at points where the surrogate is not zero, (n_points, n_columns)."""
        posterior = self._posterior
        parameters = self._coordinates.to_parameters(points)
        log_priors = self._log_priors(parameters)
        values_by_name = dict(zip(posterior.prior.names, parameters.T, strict=True))
        total_chi2 = self._total_chi2(points, log_priors)
        values_by_name |= self._learnt_columns(points, total_chi2)

        # The last likelihood takes what the others leave, so that each row adds up to its ln P.
        *other_names, last_name = self._chi2_names
        other_chi2 = sum(values_by_name[name] for name in other_names)
        values_by_name[last_name] = total_chi2 - other_chi2
        log_likes = [-values_by_name[name] / 2 for name in self._chi2_names]

        # This adds to the dictionary the fixed parameters, and the derived ones that are functions
        # of its entries.
        posterior.framework.recipes.fill_in(values_by_name, len(points))
        derived = [
            np.broadcast_to(values_by_name[name], len(points))
            for name in posterior.framework.derived
        ]
        values = np.column_stack([*derived, *log_priors, *log_likes])
        return posterior.columns.make_rows(parameters, values)

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores beside the surrogate, under names that never change."""
        arrays: dict[str, Any] = {"constant": self.log_constant}
        for index, polynomials in enumerate(self.polynomials):
            arrays |= add_prefix(polynomials.arrays(), f"{index}.")
        return arrays

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], surrogate: Surrogate) -> Self:
        """Rebuild the function around its surrogate, from what `arrays` gave."""
        polynomials = []
        for index in range(len(surrogate.modes)):
            arrays = select_by_prefix(saved, f"{index}.")
            if arrays:
                polynomials.append(Polynomials.from_arrays(arrays, surrogate.cuts.coordinates))
        return cls(surrogate, saved["constant"], polynomials)

    @property
    def _posterior(self) -> Posterior:
        """The true posterior, which gives the columns, the priors and the derived functions."""
        return self.surrogate.cuts.posterior

    @property
    def _coordinates(self) -> Coordinates:
        """The map between points and parameters."""
        return self.surrogate.cuts.coordinates

    @property
    def _chi2_names(self) -> list[str]:
        """The names of the likelihoods' χ² columns."""
        return [f"chi2__{name}" for name in self._posterior.likelihoods]

    @cached_property
    def _learnt_names(self) -> list[str]:
        """The names of the learnt columns: derived parameters, and then all χ² but the last."""
        framework = self._posterior.framework
        recipes = framework.recipes
        exact_names = {*recipes.functions, *recipes.constants}
        # These derived parameters are neither functions nor constants, so a theory gives them.
        outputs = [name for name in framework.derived if name not in exact_names]
        available = {*self._posterior.prior.names, *outputs, *self._chi2_names}
        # A function of something that is no column of the chain has to be learnt too.
        others = [
            name for name in framework.derived if not recipes.ultimate_inputs(name) <= available
        ]
        return [*outputs, *others, *self._chi2_names[:-1]]

    def _log_priors(self, parameters: Array) -> list[Array]:
        """Return ln of the one-dimensional priors together, and then of each external prior."""
        prior = self._posterior.prior
        external = [-term.chi2_at(parameters, prior.names) / 2 for term in prior.external.values()]
        return [prior.log_density(parameters), *external]

    def _total_chi2(self, points: Array, log_priors: Sequence[Array]) -> Array:
        """Return the surrogate's −2 ln of all the likelihoods together, given ln of each prior."""
        log_density = self.surrogate(points) + self.log_constant
        log_posterior = log_density - self._coordinates.log_jacobian(points)
        return -2 * (log_posterior - sum(log_priors))

    def _features(self, mode_index: int, points: Array, total_chi2: Array) -> Array:
        """Return the features at points near one mode, (n_features, n_points).

        A likelihood with residuals gives two: their sum of squares, and the −2 ln L of that.
        """
        features = [total_chi2]
        for part in self.surrogate.local_surrogates[mode_index].parts.values():
            if isinstance(part, ResidualPolynomials):
                for term, squares in zip(part.terms, part.sums_of_squares(points), strict=True):
                    # `form` is the Gaussian or Student-t that gives ln L from the squares.
                    features += [squares, -2 * term.form.log_like(squares)]
        return np.array(features)

    def _fit_columns(self, mode_index: int, training: TrainingSet) -> Polynomials:
        """Fit the learnt columns near one mode, each in units of its own scatter.

        A column that has no value at some of the points gets none anywhere.
        """
        names = self._posterior.columns.names
        values = training.evaluations.rows[:, [names.index(name) for name in self._learnt_names]]
        is_defined = np.isfinite(values).all(axis=0)
        values = np.where(is_defined, values, 0)
        # A training weight falls from 1 as ln P drops. Its square multiplies a point's error here,
        # and its fourth power, in `bulk_weights`, picks out the posterior's bulk.
        known = replace(training.regression_points, weights=training.weights**2)
        log_priors = self._log_priors(self._coordinates.to_parameters(known.points))
        total_chi2 = self._total_chi2(known.points, log_priors)
        features = self._features(mode_index, known.points, total_chi2)

        feature_means = np.average(features, 1, known.bulk_weights)
        means = np.average(values, 0, known.bulk_weights)
        sd = np.sqrt(np.average((values - means) ** 2, 0, known.bulk_weights))
        scores = (values - means) / np.where(sd > 0, sd, 1)
        fit = Polynomials.fit(known, scores, features - feature_means[:, None])

        # The coefficients are converted to take the features, and give the columns, as they are.
        coefficients = fit.coefficients * sd[:, None]
        coefficients[:, 0] += means - coefficients[:, -len(features) :] @ feature_means
        coefficients[~is_defined] = np.nan
        return replace(fit, coefficients=coefficients)

    def _learnt_columns(self, points: Array, total_chi2: Array) -> dict[str, Array]:
        """Return the learnt columns by name, given the points and the surrogate's χ² at them."""
        values = np.empty((len(self._learnt_names), len(points)))
        mode_indices = nearest_mode(self.surrogate.modes, points)
        for index, polynomials in enumerate(self.polynomials):
            is_near = mode_indices == index
            if is_near.any():
                nearby = points[is_near]
                features = self._features(index, nearby, total_chi2[is_near])
                values[:, is_near] = polynomials(nearby, features)
        return dict(zip(self._learnt_names, values, strict=True))
