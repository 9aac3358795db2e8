"""Find the sampled parameters on which a component depends, in a run and in `post` alike.

A component is a likelihood or a theory of a Cobaya model. Some corrections need k, the number of
sampled parameters on which a likelihood depends, whether directly or through theories.

Cobaya's `post` reweights a finished chain. It does not run a theory for a derived parameter that
the chain already holds. It turns that parameter into a constant NaN, whose value it fills in from
each row. Such a parameter is called stored here, and its dependence has to be traced by hand.
"""

import math
from collections.abc import Iterator
from typing import Any

from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.model import as_requirement_list

from ..errors import InputError
from .internals import inputs_reaching, is_computed


def sampled_parameters_of(component: Any, model: Any, *, must_be_certain: bool = True) -> list[str]:
    """Return the sampled parameters on which a component depends, in the model's order.

    Each stored parameter among its inputs is traced back through the theories that could have made
    it. If there is no such theory, the result may be incomplete, which `must_be_certain` refuses.
    """
    stored = stored_parameters(model)
    inputs = inputs_reaching(component, model)
    traced = set()
    to_trace = inputs & stored  # It grows by the stored parameters and products that these need.
    while to_trace:
        name = to_trace.pop()
        traced.add(name)
        theories = [theory for theory in model.theory.values() if name in _offered_names(theory)]
        if not theories and name in stored:
            # An agnostic theory, such as CLASS, takes on any name that nothing else claims.
            theories = [theory for theory in model.theory.values() if theory.get_allow_agnostic()]
            if not theories and must_be_certain:
                raise InputError(
                    f"{name} comes from the chain, which does not say on which sampled parameters "
                    "it depends, so k cannot be counted. Set n_params."
                )
        for theory in theories:
            needed = set(_needed_names(theory, name, model))
            ordinary_inputs = set(model.parameterization.input_params()) - stored
            inputs |= needed
            to_trace |= (needed - traced) - ordinary_inputs
    return sampled_parameters_behind(inputs, model)


def sampled_parameters_behind(inputs: set[str], model: Any) -> list[str]:
    """Return the sampled parameters that are among these inputs, or of which any is a function."""
    dependents_by_name = model.parameterization.sampled_input_dependence()
    return [name for name, dependents in dependents_by_name.items() if inputs & {name, *dependents}]


def parameters_of_other_terms(component: Any, model: Any) -> dict[str, list[str]]:
    """Return the sampled parameters of each other likelihood, and of each external prior.

    The keys name those terms of the posterior as a message would.
    """
    parameters_by_term = {}
    for name, likelihood in model.likelihood.items():
        # Cobaya's dummy likelihood `one` takes the unused parameters, and constrains none of them.
        if likelihood is component or isinstance(likelihood, AbsorbUnusedParamsLikelihood):
            continue
        parameters_by_term[name] = sampled_parameters_of(likelihood, model, must_be_certain=False)
    for name, prior in model.prior.external.items():
        names = sampled_parameters_behind(set(prior.params), model)
        parameters_by_term[f"the prior {name}"] = names
    return parameters_by_term


def stored_parameters(model: Any) -> set[str]:
    """Return the parameters whose values `post` takes from the chain. A run has none."""
    constants = model.parameterization.constant_params()
    return {name for name, value in constants.items() if math.isnan(value)}


def _offered_names(theory: Any) -> set[str]:
    """Return the derived parameters and the products that a theory says it can provide."""
    products = [*theory.get_can_provide(), *theory.get_can_provide_methods()]
    return {*theory.get_can_provide_params(), *products}


def _needed_names(theory: Any, product: str, model: Any) -> Iterator[str]:
    """Yield the parameters and products from which a theory makes one product or parameter."""
    yield from theory.get_attr_list_with_helpers("input_params")
    yield from inputs_reaching(theory, model)
    requirement_groups = [theory.get_requirements()]
    if not is_computed(theory, model) and product in theory.get_can_provide_params():
        # Cobaya has not asked this theory what else it needs for the parameter.
        requirement_groups.append(theory.must_provide(**{product: None}))
    for requirements in requirement_groups:
        if requirements:
            for requirement in as_requirement_list(requirements):
                yield requirement.name
