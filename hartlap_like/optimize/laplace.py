"""The Laplace approximation of each term of a posterior, at its mode."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..model.forward import Tangent
from ..model.posterior import Posterior
from ..model.prior import Prior
from ..stats.effective_k import Information, effective_n_params
from ..stats.gaussian import GaussianApproximation
from ..stats.noise import Metric
from .objective import Fit, Objective


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    """A fit of a posterior, and from it the effective k of each likelihood."""

    posterior: Posterior
    fit: Fit

    @cached_property
    def external(self) -> dict[str, GaussianApproximation]:
        """The curvature of each external term, with the weight that gives calibrated errors."""
        terms = self.posterior.external
        return {
            name: curvature.weighted(terms[name].weight(self.n_params.get(name)))
            for name, curvature in self._curvatures.items()
        }

    @cached_property
    def information(self) -> dict[str, Information]:
        """Of each likelihood whose covariance is from simulations."""
        found = {}
        for name, experiment in self.posterior.experiments.items():
            if experiment.count.n is not None:
                noise = experiment.dataset.noise
                rows = noise.rotate(self.derivatives(name)).T
                found[name] = Information(rows, experiment.count, noise.variances)
        for name, term in self.posterior.external.items():
            if term.count.n is not None:
                found[name] = Information(self._curvatures[name].root, term.count)
        return found

    @cached_property
    def exact_likelihoods(self) -> Array:
        """Rows R with RᵀR the precision from all terms that are not in `information`."""
        posterior, rows = self.posterior, [np.empty((0, len(self.fit.mean)))]
        rows += [
            posterior.metrics[name](self.derivatives(name)).T
            for name in posterior.experiments
            if name not in self.information
        ]
        rows += [q.root for name, q in self._curvatures.items() if name not in self.information]
        return np.vstack(rows)

    @property
    def exact(self) -> Array:
        """The same, with the priors."""
        return np.vstack([self.prior.information().root, self.exact_likelihoods])

    @cached_property
    def n_params(self) -> dict[str, float]:
        """The effective k of each likelihood in `information`, to the digits that matter."""
        found = effective_n_params(list(self.information.values()), self.exact)
        return {name: round(k, 2) for name, k in zip(self.information, found, strict=True)}

    @cached_property
    def prior(self) -> Prior:
        """As it looks from the best fit."""
        return self.prior_near(self.fit.mean)

    def prior_near(self, point: Array) -> Prior:
        """As it looks from a point, with the errors of this fit."""
        prior = self.posterior.forward.prior
        return prior.near(point, self._errors) if _has_other_shapes(prior) else prior

    def shaped_term(self) -> GaussianApproximation:
        """Gaussians like the priors of other shapes, where they matter."""
        prior = self.prior
        matter = _has_other_shapes(prior) and prior.shaped & prior.informative(self._errors)
        return prior.as_gaussian(matter)

    def under(self, posterior: Posterior, linear: Metric = np.asarray) -> "PosteriorFit":
        """The same point in a posterior with other noise, or with summaries of these bins."""
        fit = objective_of(posterior).fit_at(self.fit.names, self.fit.tangent.mapped(linear))
        return PosteriorFit(posterior, replace(fit, external=self.fit.external))

    def tangent_of(self, name: str) -> Tangent:
        """Return the tangent of one experiment's prediction, in all the fitted parameters."""
        bins = self.posterior.bins[name]
        return self.fit.tangent.mapped(lambda vectors: vectors[..., bins])

    def derivatives(self, name: str) -> Array:
        """Of one experiment's prediction, with one row per parameter."""
        return self.fit.tangent.derivatives[:, self.posterior.bins[name]]

    @property
    def _curvatures(self) -> dict[str, GaussianApproximation]:
        return dict(zip(self.posterior.external, self.fit.external, strict=True))

    @cached_property
    def _errors(self) -> Array:
        fit = objective_of(self.posterior).fit_at(self.fit.names, self.fit.tangent)
        return fit.given(*self.fit.external).errors


def objective_of(posterior: Posterior) -> Objective:
    """Return the χ² of all experiments and of the Gaussian priors."""
    return Objective(posterior.data, posterior.metric, [posterior.forward.prior.gaussian_term])


def _has_other_shapes(prior: Prior) -> bool:
    return bool(np.any(prior.shaped & ~prior.is_gaussian))
