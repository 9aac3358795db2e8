"""A Cobaya model's posterior at many points, as rows of a chain file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from cobaya.collection import BaseCollection
from cobaya.log import LoggedError

from ..arrays import Array
from ..errors import InputError, listing, naming
from ..experiment.priors import Priors
from .likelihood import HartlapLikelihood, experiment_of

_CHEAP_BINS = 500  # up to here, a step's overhead outweighs the likelihood of a small ensemble


class Posterior:
    """Evaluates points that lie inside the priors' bounds, by either of two paths.

    Each row holds `columns`: the weight, −ln posterior, the point, its derived parameters, and
    the sums and parts of −ln prior and χ².
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.counts = np.zeros(len(model.components))  # of each one's calls, until they are taken
        self.priors = Priors(model.prior.pdf)
        layout = BaseCollection(model)
        self.columns: list[str] = layout.columns
        self.sampled: list[str] = layout.sampled_params
        self._derived = [name for name in layout.derived_params if name not in layout.chi2_names]
        self._derived_at = [layout.derived_params.index(name) for name in self._derived]
        self._constants = model.parameterization.constant_params()
        self._experiments = {
            like: experiment_of(like)
            for like in model.likelihood.values()
            if isinstance(like, HartlapLikelihood)
        }

    @property
    def obstacle(self) -> str | None:
        """Why whole ensembles cannot be evaluated at once, or None if they can."""
        for component in self.model.components:
            if not (
                component in self._experiments
                and self._experiments[component].predictor.takes_batches
            ):
                return f"{component.get_name()} takes one point at a time"
        if self.model.prior.external:
            return "there is an external prior"
        plain = {*self.sampled, *self._constants, *map(_chi2_name, self._experiments)}
        names = [*self.model.parameterization.input_params(), *self._derived]
        if functions := [name for name in dict.fromkeys(names) if name not in plain]:
            return f"{listing(functions)} must be computed point by point"
        return None

    @property
    def is_cheap(self) -> bool:
        """Whether many walkers cost little more than a few."""
        return self.obstacle is None and all(
            experiment.model.broadcasts and experiment.dataset.reduction.length <= _CHEAP_BINS
            for experiment in self._experiments.values()
        )

    def one_by_one(self, points: Array) -> Array:
        """The general path, through `model.logposterior`."""
        n_derived, n_priors = len(self._derived), len(self.model.prior)
        parts = np.zeros((len(points), n_derived + n_priors + len(self.model.likelihood)))
        for row, point in zip(parts, points, strict=True):
            result = self.model.logposterior(point)
            if result.logpost == -np.inf:
                row[-1] = -np.inf
            else:
                derived = [result.derived[index] for index in self._derived_at]
                if arrays := [n for n, v in zip(self._derived, derived, strict=True) if np.ndim(v)]:
                    raise LoggedError(
                        "emcee", "The derived %s is an array. Make it one number.", listing(arrays)
                    )
                row[:] = [*derived, *result.logpriors, *result.loglikes]
        return self._rows(points, *np.split(parts, [n_derived, n_derived + n_priors], axis=1))

    def batched(self, points: Array) -> Array:
        """The fast path, for when there is no `obstacle`."""
        values = {name: np.full(len(points), value) for name, value in self._constants.items()}
        values |= zip(self.sampled, points.T, strict=True)
        log_likes = np.empty((len(points), len(self._experiments)))
        for index, (like, experiment) in enumerate(self._experiments.items()):
            own = points[:, [self.sampled.index(name) for name in experiment.parameters.names]]
            self.counts[self.model.components.index(like)] += len(points)
            try:
                log_likes[:, index], values[_chi2_name(like)] = experiment.evaluate_many(own)
            except InputError as error:
                raise LoggedError(like.log, "%s", error) from None
        derived = np.array([values[name] for name in self._derived]).reshape(-1, len(points)).T
        return self._rows(points, derived, self.priors.log_density(points)[:, None], log_likes)

    def within_bounds(self, evaluate: Callable[[Array], Array], points: Array) -> Array:
        """Evaluate the points inside the bounds; the rest get an infinite −ln posterior."""
        inside = self.priors.contain(points)
        if inside.all():
            return evaluate(points)
        rows = np.full((len(points), len(self.columns)), np.inf)
        if inside.any():
            rows[inside] = evaluate(points[inside])
        return rows

    def _rows(self, points: Array, derived: Array, log_priors: Array, log_likes: Array) -> Array:
        log_prior, log_like = log_priors.sum(axis=1), log_likes.sum(axis=1)
        log_post = log_prior + log_like
        if not (log_post < np.inf).all():
            row = np.argmin(log_post < np.inf)
            where = naming(dict(zip(self.sampled, points[row], strict=True)))
            raise LoggedError(
                "emcee",
                "At %s the log-posterior is %s (priors %s, likelihoods %s). Repair that component, "
                "or exclude the region with a prior.",
                *(where, log_post[row], log_priors[row], log_likes[row]),
            )
        return np.column_stack(
            [
                *(np.ones(len(points)), -log_post, points, derived),
                *(-log_prior, -log_priors, -2 * log_like, -2 * log_likes),
            ]
        )


def _chi2_name(like: HartlapLikelihood) -> str:
    return f"{like.prefix}raw_chi2"
