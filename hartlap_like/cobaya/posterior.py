"""A Cobaya model as a `Posterior`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cobaya.collection import BaseCollection
from cobaya.prior import ExternalPrior

from ..arrays import Array
from ..errors import InputError, listing
from ..model.columns import chi2_name
from ..model.cost import Cost
from ..model.derived import Recipes
from ..model.experiment import Experiment
from ..model.framework import Framework, PointValues
from ..model.posterior import Posterior
from ..model.walls import or_forbidden
from .derived import recipes_of
from .external import external_likelihood, external_prior
from .internals import counting
from .likelihood import HartlapLikelihood, experiment_of, has_own_logp
from .parameters import hidden_error, prior_of
from .speeds import declared_slow, fast_parameters, keep_slow_results, slow_components


class ModelEvaluator:
    """Takes a point through `model.logposterior`. A wall in any term makes the posterior zero."""

    def __init__(self, model: Any) -> None:
        layout = BaseCollection(model)
        self.model, self._counts = model, np.zeros(len(model.components))
        self.derived = [name for name in layout.derived_params if name not in layout.chi2_names]
        self._derived_at = [layout.derived_params.index(name) for name in self.derived]
        self.ours = {n: e for n, e in model.likelihood.items() if isinstance(e, HartlapLikelihood)}
        self.own_log_like = [name for name, like in self.ours.items() if has_own_logp(like)]
        self._plain = {n: like for n, like in self.ours.items() if n not in self.own_log_like}
        self._foreign = [i for i, name in enumerate(model.likelihood) if name not in self._plain]

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """In this context calls are counted, and no theory runs beyond an external prior's wall."""
        priors = self.model.prior.external
        own = dict(priors)
        priors.update(
            {n: ExternalPrior(partial(_without_wall, p.logp), p.params) for n, p in own.items()}
        )
        try:
            with counting(self.model, self._counts):
                yield
        finally:
            priors.update(own)

    def __call__(self, point: Array) -> PointValues:
        self._counts[:] = 0
        result = self.model.logposterior(point)
        if result.logpost == -np.inf or any(
            or_forbidden(result.loglikes[index]) == -np.inf for index in self._foreign
        ):
            return PointValues(None, {}, self._counts.copy())
        derived = [result.derived[index] for index in self._derived_at]
        if arrays := [n for n, value in zip(self.derived, derived, strict=True) if np.ndim(value)]:
            raise InputError(f"The derived {listing(arrays)} is an array. Make it one number.")
        predictions = {name: like.current_state["seen"] for name, like in self._plain.items()}
        values = [*derived, *result.logpriors, *result.loglikes]
        return PointValues(values, predictions, self._counts.copy())


def _without_wall(log_prior: Callable[..., float], /, **params: float) -> float:
    return or_forbidden(log_prior(**params))


def posterior_of(
    evaluator: ModelEvaluator, experiments: Mapping[str, Experiment] | None = None
) -> Posterior:
    """That of its model. `experiments` take the place of those that our likelihoods hold."""
    model = evaluator.model
    ours = experiments or {name: experiment_of(like) for name, like in evaluator.ours.items()}
    prior = prior_of(model)
    likelihoods = {
        name: ours.get(name) or external_likelihood(like, model, prior)
        for name, like in model.likelihood.items()
    }
    external = {n: external_prior(each, model, prior) for n, each in model.prior.external.items()}
    named, slow = {**model.likelihood, **model.theory}, slow_components(model)
    recipes = recipes_of(model, prior, evaluator.ours.values())
    framework = Framework(
        evaluate=evaluator,
        obstacle=_obstacle(evaluator, ours, recipes),
        theories=list(model.theory),
        slow_components=[name for name, component in named.items() if component in slow],
        declares_slow=bool(declared_slow(model)),
        fast_parameters=fast_parameters(model),
        own_log_like=evaluator.own_log_like,
        derived=evaluator.derived,
        recipes=recipes,
        constants=model.parameterization.constant_params(),
        labels=model.parameterization.labels(),
        why_zero=partial(hidden_error, model),
        keep_results=partial(keep_slow_results, model),
    )
    return Posterior.of(replace(prior, external=external), likelihoods, framework)


def _obstacle(
    evaluator: ModelEvaluator, ours: Mapping[str, Experiment], recipes: Recipes
) -> str | None:
    """Why every point has to go through Cobaya, or None if batches can pass it by."""
    model, parameterization = evaluator.model, evaluator.model.parameterization
    for name in (*model.likelihood, *model.theory):
        if name not in ours or ours[name].predictor.cost > Cost.FUNCTION:
            return f"{name} takes one point at a time"
    if model.prior.external:
        return "there is an external prior"
    known = {*parameterization.sampled_params(), *parameterization.constant_params()}
    known |= {chi2_name(experiment.parameters.prefix) for experiment in ours.values()}
    functions = [name for name in evaluator.derived if not recipes.roots(name) <= known]
    return f"{listing(functions)} must be computed point by point" if functions else None
