"""The minima of a profile's cost, and the fits that hold some parameters fixed.

The *cost* is −2 ln L, with the priors that have a peak. A *quantity* is a fitted or a derived
parameter. A *node* is the best fit with some quantities held, or with none. A difference of costs
is *calibrated* if it is turned into the χ² that has the same p-value.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, format_point, listing
from ...model.distributions import draw_from
from ...model.posterior import Posterior
from ...model.prior import Prior
from ...optimize.constrained import Pin, RowFunction, difference_steps, gradient_of
from ...optimize.derivatives import NoPrediction
from ...optimize.laplace import PosteriorFit
from ...optimize.least_squares import Fitter
from ...optimize.maximise import approximate_at, maximise
from ...sampler.modes import n_starts_needed
from ...stats.circular import nearest_to
from ...stats.forms import StudentT
from ...stats.gaussian import GaussianApproximation
from ...stats.sobol import SobolGenerator
from .likelihood import CostLaw, ProfileCost

# Other minima are sought by descents from the best few of this many draws from the priors.
_N_PRIOR_DRAWS = 300
_N_DESCENTS = 12
# Two minima are the same if they are closer than this many errors, or have no higher cost between.
_SAME_DISTANCE = 0.05
_NO_BARRIER = 1e-3
_N_BARRIER_POINTS = 7
_PLATEAU_WEIGHT = 1e-8  # This much of the first precision keeps the errors finite on a plateau.
_N_SCALE_DRAWS = 64  # This many draws give the scale of a quantity.


class Quantity(NamedTuple):
    """A parameter to profile. `place` is its index in a point, or None if it is derived."""

    name: str
    function: RowFunction
    place: int | None

    @classmethod
    def from_name(cls, name: str, posterior: Posterior) -> "Quantity":
        """Return the fitted or derived parameter of this name."""
        names = list(posterior.forward.names)
        if name in names:
            return cls(name, partial(_column, names.index(name)), names.index(name))
        derived = replace(posterior.derived, names=[name])
        return cls(name, partial(_first_column_of, derived), None)

    def at(self, point: Array) -> float:
        """Return the value at one point."""
        return float(self.function(point[None])[0])


def _column(index: int, points: Array) -> Array:
    """Return one parameter of each point."""
    return points[:, index]


def _first_column_of(function: RowFunction, points: Array) -> Array:
    """Return the first value that a function gives for each point."""
    return function(points)[:, 0]


@dataclass(frozen=True, eq=False)
class Node:
    """A best fit, with the Laplace approximation there, which is worked out on first use."""

    point: Array
    cost: float
    landscape: "Landscape"

    @cached_property
    def laplace(self) -> PosteriorFit:
        """The approximation of each term of the posterior."""
        return self.landscape.laplace_at(self.point)

    @cached_property
    def information(self) -> GaussianApproximation:
        """The Gaussian with the precision of the likelihoods and of the peaked priors."""
        return information_of(self.laplace)

    @property
    def as_truth(self) -> PosteriorFit:
        """The approximation for data whose true parameters are this node's.

        Away from its minimum, the curvature of someone else's χ² is not its Fisher information, and
        may even be negative. So such terms keep their curvature at the best fit.
        """
        fit = replace(self.laplace.fit, external=self.landscape.best.laplace.fit.external)
        return replace(self.laplace, fit=fit)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of a Gaussian like the likelihood, but no wider than the bounds allow."""
        return self.information.with_added_precision(self.landscape.widest).covariance

    def draw(self, n_points: int, covariance: Array | None = None) -> Array:
        """Return fixed draws about the node, within the bounds. `n_points` is a power of 2.

        They are from a Gaussian that has the node's own covariance, unless another is given.
        """
        covariance = self.covariance if covariance is None else covariance
        n_params = len(self.point)
        generator = SobolGenerator(n_points, n_params, np.random.default_rng(0))
        unit_draws = generator.standard_normal((n_points, n_params))
        draws = self.point + unit_draws @ np.linalg.cholesky(covariance).T
        prior = self.landscape.cost.prior
        return draws.clip(prior.low, prior.high)


def information_of(laplace: PosteriorFit) -> GaussianApproximation:
    """Return the Gaussian with the precision of a fit's likelihoods and of its peaked priors."""
    prior = laplace.prior
    other_priors = prior.information(prior.is_shaped & ~prior.is_gaussian)
    return laplace.fit.with_added_precision(*laplace.external.values(), other_priors)


class Landscape:
    """A cost with its law, and its known minima.

    Parameters
    ----------
    cost, law
        What is minimised, and the distribution of its differences.
    widest
        A Gaussian with the widths of the priors, which keeps steps finite where the data say
        nothing.
    jitter
        The model's numerical noise, as far as it has been measured.

    Attributes
    ----------
    minima
        The distinct minima that have been found, with the lowest first.
    visited
        The points of each curve that has been traced and of its further fits, under their names.
    is_provisional
        Whether the cost is a learnt one that is still being tested, so that a new minimum may be
        false.
    """

    def __init__(
        self, cost: ProfileCost, law: CostLaw, widest: GaussianApproximation, jitter: float | None
    ) -> None:
        self.cost = cost
        self.law = law
        self.widest = widest
        self.jitter = jitter
        self.minima: list[Node] = []
        self.visited: dict[str, Array] = {}
        self.is_provisional = False
        self._weighted_posterior = cost.posterior

    @property
    def best(self) -> Node:
        """The lowest minimum."""
        return self.minima[0]

    def calibrated(self, node: Node, n_held: int = 1) -> float:
        """Return the calibrated Δχ² of a node at which so many quantities are held."""
        return self.law.calibrated(node.cost, self.best.cost, n_held)

    def fit(self, start: Array, near: Node, pins: Sequence[Pin] = ()) -> Node | None:
        """Return the best fit under some pins, or None if none is found. `near` gives the scales.

        A search that has not converged is repeated once, with the scales at which it has ended.
        """
        problem = self.cost.problem
        minimum = problem.minimise(start, near.covariance, pins)
        node = Node(minimum.point, minimum.cost, self)
        if minimum.is_found:
            return node
        if minimum.cost < np.inf:
            with suppress(NoPrediction, np.linalg.LinAlgError):
                minimum = problem.minimise(node.point, node.covariance, pins)
        return Node(minimum.point, minimum.cost, self) if minimum.is_found else None

    def add_minimum(self, start: Array) -> bool:
        """Descend from a point, and keep the minimum if it is new. Return whether it is."""
        first = Node(start, np.nan, self)
        if not self.minima:
            self._require_constrained(first)
            self.widest = self.widest.with_added_precision(
                first.information.weighted(_PLATEAU_WEIGHT)
            )
        node = self.fit(start, first)
        if node is None:
            if self.minima:
                return False
            where = format_point(self.cost.prior.values_by_name(start))
            raise InputError(f"the fit failed near {where}. Make the model smooth, or move `ref`.")
        if self.minima:
            point = nearest_to(self.best.point, node.point, self.cost.prior.periods)
            node = Node(point, node.cost, self)
        twin = next((known for known in self.minima if self._is_same(known, node)), None)
        if twin and twin.cost < node.cost + _NO_BARRIER:
            return False
        others = [known for known in self.minima if known is not twin]
        self.minima = sorted([*others, node], key=lambda minimum: minimum.cost)
        if self.best is node:
            self._weighted_posterior = _with_weights_at(self.cost, node)
            self.minima[0] = Node(node.point, node.cost, self)
        return True

    def search_priors(self, prior: Prior) -> None:
        """Look for further minima, from draws of the priors."""
        rng = np.random.default_rng(0)
        draws = np.tile(self.best.point, (_N_PRIOR_DRAWS, 1))
        for index, distribution in enumerate(prior.distributions):
            if distribution is not None:
                draws[:, index] = draw_from(distribution, _N_PRIOR_DRAWS, rng)
        draws = draws.clip(self.cost.prior.low, self.cost.prior.high)
        costs = self.cost(draws)
        is_allowed = costs < np.inf
        draws = draws[is_allowed]
        lowest = np.argsort(costs[is_allowed])[:_N_DESCENTS]
        self.descend_from(draws[lowest])
        # The best draws crowd into wide and shallow basins, so others follow as they were drawn.
        for n_starts, start in enumerate(draws):
            if n_starts >= n_starts_needed(len(self.minima)):
                break
            self.descend_from(start[None])

    def descend_from(self, starts: Array) -> None:
        """Keep each new minimum to which the fitter leads from some points."""
        posterior = self._weighted_posterior
        for start in starts:
            with suppress(NoPrediction, np.linalg.LinAlgError):
                fitter = self._fitter(start)
                point = maximise(posterior, fitter, start=fitter.tangent(start)).fit.mean
                self.add_minimum(point)

    def laplace_at(self, point: Array) -> PosteriorFit:
        """Return the Laplace approximation of the posterior about a point."""
        return approximate_at(self._weighted_posterior, self._fitter(point), point)

    def scale_of(self, quantity: Quantity, node: Node) -> float:
        """Return about the error of a quantity near a node. It may have no gradient there."""
        if quantity.place is not None:
            return float(np.sqrt(node.covariance[quantity.place, quantity.place]))
        values = quantity.function(node.draw(_N_SCALE_DRAWS))
        values = values[np.isfinite(values)]
        scale = float(np.ptp(np.quantile(values, [0.16, 0.84]))) / 2 if len(values) else 0.0
        if not (scale > 0 and np.isfinite(quantity.at(node.point))):
            raise InputError(
                f"{quantity.name} is constant near the best fit, or has no value there. Leave it "
                "out of --params."
            )
        return scale

    def gradient(self, function: RowFunction, node: Node, at: Array | None = None) -> Array:
        """Return the gradient of a function at a node, or `at` a point near it."""
        point = node.point if at is None else at
        prior = self.cost.prior
        steps = difference_steps(node.covariance)
        return np.nan_to_num(gradient_of(function, point, steps, prior.low, prior.high))

    def _fitter(self, start: Array) -> Fitter:
        """Return a fitter of the posterior's model, whose calls are counted with the cost's."""
        posterior = self._weighted_posterior
        return Fitter(
            posterior.forward,
            posterior.sd,
            starts=start[None],
            jitter=self.jitter,
            on_calls=self.cost.count.add,
        )

    def _require_constrained(self, node: Node) -> None:
        """Refuse parameters that neither the data nor a prior constrain."""
        errors = node.information.with_added_precision(self.widest).errors
        names = np.array(self.cost.prior.names)[errors == np.inf]
        if len(names):
            raise InputError(
                f"nothing constrains {listing(names)}. Give a prior with bounds, or fix one."
            )

    def _is_same(self, first: Node, second: Node) -> bool:
        """Return whether two minima are one, or lie in one flat valley."""
        offset = second.point - first.point
        whitened = np.linalg.solve(np.linalg.cholesky(first.covariance), offset)
        if np.linalg.norm(whitened) < _SAME_DISTANCE:
            return True
        fractions = np.arange(1, _N_BARRIER_POINTS + 1) / (_N_BARRIER_POINTS + 1)
        between = self.cost(first.point + fractions[:, None] * offset)
        return bool(between.max() < max(first.cost, second.cost) + _NO_BARRIER)


def _with_weights_at(cost: ProfileCost, node: Node) -> Posterior:
    """Return the posterior with each χ² weighted by the slope of its Student-t at a node."""
    posterior = cost.posterior
    residuals = posterior.data - node.laplace.fit.tangent.prediction
    weights = {}
    for name, experiment in posterior.experiments.items():
        form = cost.forms.get(name)
        if isinstance(form, StudentT) and experiment.dataset.noise.variances is None:
            whitened = experiment.dataset.noise.rotate(residuals[posterior.bin_slices[name]])
            weights[name] = form.exponent / (form.dof + float(whitened @ whitened))
    return replace(posterior, chi2_weights=weights)
