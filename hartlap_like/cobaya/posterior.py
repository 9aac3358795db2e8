"""Turn a Cobaya model into a `Posterior`, which is what the sampler and the studies work on.

Each `HartlapLikelihood` of the model becomes its *experiment*, the object that holds its data and
model and needs no Cobaya. Other likelihoods and external priors become terms that give only a
value. A `Framework` holds what else Cobaya adds, such as theories and derived parameters. A
component is a theory or a likelihood. The *recipes* say how derived parameters follow from others.

Some codes return a wall, a huge value such as −1e30, where they mean a probability of zero.
`minus_inf_at_wall` turns such a logarithm into −inf.
"""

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
from ..model.derived import DerivedRecipes
from ..model.experiment import Experiment
from ..model.framework import Framework, PointValues
from ..model.posterior import Posterior
from ..model.prior import Prior
from ..model.walls import minus_inf_at_wall
from .derived import derived_recipes
from .external import external_likelihood, external_prior
from .internals import counting_calls
from .likelihood import PREDICTION_KEY, HartlapLikelihood, experiment_of, has_custom_logp
from .parameters import find_hidden_error, sampled_prior
from .speeds import (
    counting_slow_calls,
    declared_slow_components,
    fast_parameters,
    keep_slow_results,
    slow_components,
)


class ModelEvaluator:
    """A function that evaluates one point through Cobaya's `model.logposterior`.

    Attributes
    ----------
    model : cobaya.model.Model
        The model.
    derived_names : list of str
        The derived parameters that a chain has, without Cobaya's χ² columns.
    hartlap_likelihoods : dict
        Each `HartlapLikelihood` of the model, by name.
    custom_logp_names : list of str
        The names of those among them whose subclass computes a ln L of its own.
    """

    def __init__(self, model: Any) -> None:
        layout = BaseCollection(model)
        self.model = model
        self._n_calls = np.zeros(len(model.components))
        self.derived_names = [
            name for name in layout.derived_params if name not in layout.chi2_names
        ]
        self._derived_indices = [layout.derived_params.index(name) for name in self.derived_names]
        self.hartlap_likelihoods = {
            name: likelihood
            for name, likelihood in model.likelihood.items()
            if isinstance(likelihood, HartlapLikelihood)
        }
        self.custom_logp_names = []
        # The standard likelihoods compute ln L with our code, and keep their prediction.
        self._standard_likelihoods = {}
        for name, likelihood in self.hartlap_likelihoods.items():
            if has_custom_logp(likelihood):
                self.custom_logp_names.append(name)
            else:
                self._standard_likelihoods[name] = likelihood
        # Any other likelihood's ln L may be a wall.
        self._other_likelihood_indices = [
            index
            for index, name in enumerate(model.likelihood)
            if name not in self._standard_likelihoods
        ]

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """Prepare the model for sampling inside this context.

        The calls of each component are counted. An external prior's wall becomes −inf, so that
        Cobaya runs no theory beyond it.
        """
        priors = self.model.prior.external
        original_priors = dict(priors)
        for name, prior in original_priors.items():
            priors[name] = ExternalPrior(partial(_log_prior_without_wall, prior.logp), prior.params)
        try:
            with counting_calls(self.model, self._n_calls):
                yield
        finally:
            priors.update(original_priors)

    def __call__(self, point: Array) -> PointValues:
        """Evaluate the model at a point of all its sampled parameters.

        The result has three parts. The values are the derived parameters, ln of each prior and ln
        of each likelihood, or None where the posterior is zero or a likelihood gives a wall. Then
        come the predictions of the standard likelihoods, and each component's number of calls.
        """
        self._n_calls[:] = 0
        result = self.model.logposterior(point)
        is_zero = result.logpost == -np.inf or any(
            minus_inf_at_wall(result.loglikes[index]) == -np.inf
            for index in self._other_likelihood_indices
        )
        if is_zero:
            return PointValues(None, {}, self._n_calls.copy())
        derived = [result.derived[index] for index in self._derived_indices]
        array_names = [
            name for name, value in zip(self.derived_names, derived, strict=True) if np.ndim(value)
        ]
        if array_names:
            raise InputError(f"The derived {listing(array_names)} is an array. Make it one number.")
        predictions = {
            name: likelihood.current_state[PREDICTION_KEY]
            for name, likelihood in self._standard_likelihoods.items()
        }
        values = [*derived, *result.logpriors, *result.loglikes]
        return PointValues(values, predictions, self._n_calls.copy())


def _log_prior_without_wall(log_prior: Callable[..., float], /, **params: float) -> float:
    """Return `log_prior(**params)`, with −inf in place of a wall."""
    return minus_inf_at_wall(log_prior(**params))


def build_posterior(
    evaluator: ModelEvaluator, experiments: Mapping[str, Experiment] | None = None
) -> Posterior:
    """Return the posterior of the evaluator's model.

    `experiments`, by the likelihoods' names, take the place of those that the likelihoods hold.
    """
    model = evaluator.model
    if not experiments:
        experiments = {
            name: experiment_of(likelihood)
            for name, likelihood in evaluator.hartlap_likelihoods.items()
        }
    prior = sampled_prior(model)
    likelihoods = {
        name: experiments.get(name) or external_likelihood(likelihood, model, prior)
        for name, likelihood in model.likelihood.items()
    }
    external_priors = {
        name: external_prior(cobaya_prior, model, prior)
        for name, cobaya_prior in model.prior.external.items()
    }
    framework = _build_framework(evaluator, experiments, prior)
    return Posterior.from_likelihoods(
        replace(prior, external=external_priors), likelihoods, framework
    )


def _build_framework(
    evaluator: ModelEvaluator, experiments: Mapping[str, Experiment], prior: Prior
) -> Framework:
    """Return what Cobaya adds to a posterior: its theories, speeds and derived parameters."""
    model = evaluator.model
    components = {**model.likelihood, **model.theory}
    slow = slow_components(model)
    recipes = derived_recipes(model, prior, evaluator.hartlap_likelihoods.values())
    slow_names = [name for name, component in components.items() if component in slow]
    fast_names = fast_parameters(model)
    # An experiment's own model may be called without Cobaya, which then cannot count that.
    can_count = bool(fast_names) and experiments.keys().isdisjoint(slow_names)
    return Framework(
        evaluate=evaluator,
        batch_obstacle=_obstacle_to_batches(evaluator, experiments, recipes),
        theories=list(model.theory),
        slow_components=slow_names,
        declares_slow=bool(declared_slow_components(model)),
        fast_parameters=fast_names,
        with_custom_log_like=evaluator.custom_logp_names,
        derived=evaluator.derived_names,
        recipes=recipes,
        constants=model.parameterization.constant_params(),
        labels=model.parameterization.labels(),
        # This gives the text of an exception that Cobaya took for a likelihood of zero.
        explain_failure=partial(find_hidden_error, model),
        # This enlarges the caches of the slow components.
        keep_results=partial(keep_slow_results, model),
        counting_slow_calls=partial(counting_slow_calls, model) if can_count else None,
    )


def _obstacle_to_batches(
    evaluator: ModelEvaluator, experiments: Mapping[str, Experiment], recipes: DerivedRecipes
) -> str | None:
    """Return why every point has to go through Cobaya, or None if batches can bypass it."""
    model = evaluator.model
    for name in (*model.likelihood, *model.theory):
        # A cost above FUNCTION means that the prediction has to go through Cobaya.
        if name not in experiments or experiments[name].predictor.cost > Cost.FUNCTION:
            return f"{name} takes one point at a time"
    if model.prior.external:
        return "there is an external prior"
    # A batch has the sampled and the constant parameters, and the χ² of each experiment.
    parameterization = model.parameterization
    available = {*parameterization.sampled_params(), *parameterization.constant_params()}
    available |= {chi2_name(experiment.parameters.prefix) for experiment in experiments.values()}
    unavailable = [
        name for name in evaluator.derived_names if not recipes.ultimate_inputs(name) <= available
    ]
    return f"{listing(unavailable)} must be computed point by point" if unavailable else None
