"""The search for the mode of a posterior P, which the studies and the sampler share.

The search minimises −2 ln P in two parts. The *objective* is a sum of squares: the χ² of the
experiments and of the Gaussian terms. A least-squares `Fitter` minimises that in few calls of the
model. All other terms give only their value, and are expanded by finite differences. They are the
*external* terms, such as other packages' likelihoods, and the *remainder* of each experiment whose
density is not Gaussian, which is its −2 ln L less its sum of squares.

An *experiment* is a likelihood that compares data with a prediction, and the *forward model* gives
the predictions of all of them. A `Tangent` is a point, with the prediction and its derivatives
there. A *cost* is a term of −2 ln P, and an `Expander` gives the second-order Taylor expansions of
some costs. The enumeration `Cost` is something else: it says how slow a call is. A `Memo` is a
function of rows of points that caches its values.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, Indices
from ..errors import format_point
from ..model.cost import Cost
from ..model.forward import ForwardModel, PredictionParts, Tangent
from ..model.memo import Memo
from ..model.posterior import Posterior
from ..model.prior import Prior
from ..stats.gaussian import GaussianApproximation
from .curvature import Expander
from .derivatives import NoPrediction
from .external import ExternalCosts, fit_with_external
from .laplace import PosteriorFit, objective_of
from .least_squares import Fitter
from .objective import Fit, Objective


@dataclass(frozen=True, eq=False)
class Search:
    """A search for the minimum of −2 ln P.

    Attributes
    ----------
    fitter
        Calls the model, and minimises sums of squares.
    objective
        The part of −2 ln P that is a sum of squares.
    value_costs
        The terms that give only their value, or None if there are none.
    """

    fitter: Fitter
    objective: Objective
    value_costs: ExternalCosts | None = None

    @classmethod
    def from_residuals(
        cls,
        prior: Prior,
        gaussian: GaussianApproximation,
        residuals: Callable[[Array], Array],
        n_residuals: int,
        other_cost: Callable[[Array], Array] | None,
        start: Array,
    ) -> "Search":
        """Return the search of a posterior whose calls are slow, and give residuals, not bins.

        Parameters
        ----------
        gaussian
            The part of the prior that is a sum of squares.
        residuals
            Takes rows of points to whitened residuals, of shape (n_points, n_residuals).
        other_cost
            Takes rows of points to all else in −2 ln P, of shape (n_points, 1). It is None if
            there is nothing else.
        start
            The only point from which the fitter starts.
        """
        # The residuals serve as the prediction of a model, whose data are zero and have unit noise.
        parts = partial(_residuals_as_parts, residuals, n_residuals)
        # `unwrapped` moves the bounds of periodic parameters far away, so the fit can go round.
        model = ForwardModel(prior.unwrapped, len(start), parts, Cost.THEORY)
        # No call goes to measure numerical noise, since this search only guides an exact chain.
        fitter = Fitter(model, np.ones(n_residuals), starts=start[None], jitter=0.0)
        objective = Objective(np.zeros(n_residuals), np.asarray, [gaussian])
        if other_cost is None:
            return cls(fitter, objective)
        expander = Expander(other_cost, np.arange(len(start)), model.prior)
        return cls(fitter, objective, ExternalCosts(expander, weights=np.ones(1), slow=True))

    def run(
        self,
        start: Array,
        *,
        precise: bool = False,
        other_starts: bool = False,
        nearest: Tangent | None = None,
    ) -> Fit:
        """Return the best fit that the search finds.

        Parameters
        ----------
        start
            The point at which the `value_costs` are first expanded. They must be finite there.
        precise
            Whether to expand those costs again for as long as that gains anything.
        other_starts
            Whether to try the fitter's other starts even if the first fit is good.
        nearest
            A tangent at `start`. With it, the search only descends to the nearest minimum.
        """
        if self.value_costs is not None:
            return fit_with_external(
                self.fitter,
                self.objective,
                self.value_costs,
                start,
                thorough=precise,
                other_starts=other_starts,
                local=nearest is not None,
            )
        if nearest is not None:
            return self.fitter.descend(self.objective, nearest)
        return self.fitter.fit(self.objective, thorough=other_starts)


def maximise(
    posterior: Posterior, fitter: Fitter, *, thorough: bool = False, start: Tangent | None = None
) -> PosteriorFit:
    """Find the mode of a posterior, with its marginalised amplitudes as parameters.

    A χ² whose covariance is from simulations is multiplied by the factor that gives calibrated
    errors, in place of the user's correction. Any other density enters as it is.

    Parameters
    ----------
    fitter
        A fitter of the posterior's forward model.
    thorough
        Whether to try several starts even if the first fit is good.
    start
        A tangent from which only to descend to the nearest mode, as in a trial on mock data.
    """
    if not posterior.forward.names:
        return approximate_at(posterior, fitter, np.empty(0))
    terms = _ValueTerms(posterior, fitter)
    objective = objective_of(posterior).plus(*terms.gaussians.values())
    search = Search(fitter, objective, terms.costs(terms.external_names))
    first_point = terms.allowed_start(search.value_costs) if start is None else start.point
    fit = search.run(first_point, other_starts=thorough, nearest=start)

    # A prior that is neither flat nor Gaussian enters as a Gaussian like it, if it matters beside
    # the errors of the first fit. If none does, that Gaussian's `root` has no rows.
    prior_term = terms.posterior_fit(fit).non_gaussian_prior_term()
    if len(prior_term.root):
        search = replace(search, objective=objective.plus(prior_term))
        fit = search.run(first_point, other_starts=thorough, nearest=start)

    # The remainders come last. Far from the mode, the Gaussian that is like a density is a better
    # guide than the density itself.
    if terms.remainder_names:
        all_costs = terms.costs([*terms.external_names, *terms.remainder_names])
        search = replace(search, value_costs=all_costs)
        point = terms.allowed_start(all_costs, preferred=[fit.mean, first_point])
        fit = search.run(point, precise=True, nearest=fitter.tangent(point))
    return terms.posterior_fit(fit)


def maximise_conditional(
    values: Mapping[str, float], free_fit: PosteriorFit, fitter: Fitter, max_calls: int
) -> PosteriorFit:
    """Find the mode of a posterior where some of its parameters are fixed at these values.

    Parameters
    ----------
    free_fit
        The fit with all parameters free, from which the search starts.
    fitter
        The fitter that made the free fit.
    max_calls
        The budget of this search.

    Returns
    -------
    PosteriorFit
        The Laplace approximation about that mode, in all the parameters, the fixed ones included.
    """
    posterior = free_fit.posterior
    names = posterior.forward.names
    conditional = posterior.fixed(**values)
    is_free = [name not in values for name in names]
    conditional_fitter = Fitter(
        conditional.forward,
        posterior.sd,
        max_calls=max_calls,
        starts=np.vstack([free_fit.fit.mean, fitter.starts])[:, is_free],
        on_calls=fitter.on_calls,
        jitter=fitter.jitter,
    )
    conditional_fit = maximise(conditional, conditional_fitter, thorough=True).fit
    full_point = conditional.parameter_values(names, conditional_fit.mean)
    result = approximate_at(posterior, fitter, full_point)
    # A fit's `shortfall` says why it may not have converged, or is None.
    return replace(result, fit=replace(result.fit, shortfall=conditional_fit.shortfall))


def approximate_at(posterior: Posterior, fitter: Fitter, point: Array) -> PosteriorFit:
    """Return the Laplace approximation about a point that was chosen, and not fitted."""
    terms = _ValueTerms(posterior, fitter)
    objective = objective_of(posterior).plus(*terms.gaussians.values())
    if len(point):
        fit = fitter.laplace_at(objective, point)
    else:  # A posterior without free parameters has no derivatives to take.
        prediction = fitter.predict(point[None])[0]
        fit = objective.fit_at([], Tangent(point, prediction, np.empty((0, len(prediction)))))
    costs = terms.costs(terms.external_names)
    if costs is not None:
        # Each term becomes the Gaussian that has the positive directions of its curvature.
        gaussians = [expansion.information() for expansion in costs.expander(point)]
        fit = replace(fit, external=gaussians)
    return terms.posterior_fit(fit)


class _ValueTerms:
    """The terms of a posterior that are no part of its experiments' sum of squares.

    Attributes
    ----------
    gaussians
        The external terms that are known to be Gaussian, and so need no expansion, by name.
    external_names
        The other external terms, except those whose parameters are all fixed.
    remainder_names
        The experiments that have a remainder and a free parameter.
    """

    def __init__(self, posterior: Posterior, fitter: Fitter) -> None:
        """Sort the posterior's terms into Gaussians, other external terms and remainders."""
        self._posterior = posterior
        self._fitter = fitter
        # Each term's χ² is remembered by the values of its own parameters alone.
        self._remembered_chi2: dict[str, Memo[float]] = {}
        self.gaussians: dict[str, GaussianApproximation] = {}
        self.external_names: list[str] = []
        free_indices = posterior.parameter_indices
        for name, term in posterior.external_terms.items():
            if term.gaussian and posterior.fixed_values:
                self.gaussians[name] = term.gaussian.conditioned(posterior.fixed_values)
            elif term.gaussian:
                self.gaussians[name] = term.gaussian
            elif len(free_indices[name]):
                self.external_names.append(name)
                self._remembered_chi2[name] = Memo(term.chi2_of_rows or partial(map, term.chi2))
        self.remainder_names = [
            name
            for name, experiment in posterior.experiments.items()
            if not experiment.is_gaussian and len(free_indices[name])
        ]

    def costs(self, names: Sequence[str]) -> ExternalCosts | None:
        """Return some terms as the `value_costs` of a search, or None if no names are given.

        The names of external terms must come before those of remainders.
        """
        if not names:
            return None
        posterior = self._posterior
        remembered_costs = Memo(partial(self._costs_at, names))
        involved: Indices = np.unique(
            np.concatenate([posterior.parameter_indices[name] for name in names])
        )
        expander = Expander(
            lambda points: np.array(remembered_costs(points)),
            involved,
            posterior.forward.prior,
            # A likelihood may have numerical noise, but a prior is taken to have none.
            may_be_noisy=any(name in posterior.likelihoods for name in self.external_names),
        )
        external_terms = [
            posterior.external_terms[name] for name in names if name in self.external_names
        ]
        n_remainders = len(names) - len(external_terms)
        weights = [term.chi2_weight() for term in external_terms] + [1.0] * n_remainders
        slow = any(term.cost is Cost.THEORY for term in external_terms)
        return ExternalCosts(expander, np.array(weights), slow)

    def allowed_start(self, costs: ExternalCosts | None, preferred: Sequence[Array] = ()) -> Array:
        """Return the first point at which all the costs are finite, or raise `NoPrediction`.

        The `preferred` points are tried first, and then the fitter's starts.
        """
        starts = [*preferred, *self._fitter.starts]
        if costs is None:
            return starts[0]
        for start in starts:
            if np.isfinite(costs.expander.values(start)).all():
                return start
        names = [*self.external_names, *self.remainder_names]
        zero_term = names[int(np.argmax(costs.expander.values(starts[0])))]
        where = format_point(self._posterior.forward.prior.values_by_name(starts[0]))
        raise NoPrediction(
            f"{zero_term} is zero at {where}. Move `ref` to where it is not; `stop_at_error: true` "
            "shows any error that it hides."
        )

    def posterior_fit(self, fit: Fit) -> PosteriorFit:
        """Return the fit with a Gaussian for every external term, in the posterior's order."""
        # The fit may hold Gaussians for the remainders too, which follow and are left out.
        expanded = dict(zip(self.external_names, fit.external, strict=False))
        gaussians = self.gaussians | expanded
        flat = GaussianApproximation(fit.names, fit.mean, np.empty((0, len(fit.mean))))
        external = [gaussians.get(name, flat) for name in self._posterior.external_terms]
        return PosteriorFit(self._posterior, replace(fit, external=external))

    def _costs_at(self, names: Sequence[str], points: Array) -> Iterator[list[float]]:
        """Yield the cost of each named term at each point.

        A point at which some external likelihood is not yet cached counts as one call in the
        fitter's report of progress.
        """
        posterior = self._posterior
        memos = self._remembered_chi2
        for name, memo in memos.items():
            term = posterior.external_terms[name]
            if term.chi2_of_rows:
                memo(posterior.parameter_values(term.params, points))
        # The other terms take the points one at a time, so that they share a theory's results.
        for point_as_row in points[:, None]:
            arguments = {
                name: posterior.parameter_values(
                    posterior.external_terms[name].params, point_as_row
                )
                for name in memos
            }
            likelihood_names = memos.keys() & posterior.likelihoods.keys()
            is_new = not all(memos[name].has_all(arguments[name]) for name in likelihood_names)
            self._fitter.on_calls(int(is_new))
            costs = []
            for name in names:
                if name in memos:
                    costs.append(memos[name](arguments[name])[0])
                else:
                    costs.append(self._remainder(name, point_as_row))
            yield costs

    def _remainder(self, name: str, point_as_row: Array) -> float:
        """Return an experiment's −2 ln L less its sum of squares, at a point of shape (1, d)."""
        posterior = self._posterior
        residual = posterior.data - self._fitter.predict(point_as_row)[0]
        whiten = posterior.metrics[name]
        sum_of_squares = np.sum(whiten(residual[posterior.bin_slices[name]]) ** 2)
        return float(-2 * posterior.experiment_log_like(name, point_as_row)[0] - sum_of_squares)


def _residuals_as_parts(
    residuals: Callable[[Array], Array], n_residuals: int, points: Array
) -> PredictionParts:
    """Return the residuals as a forward model's predictions, with an empty array of templates."""
    predictions = residuals(points) if n_residuals else points[:, :0]
    return predictions, predictions[:0]
