"""Which sampled parameters a likelihood depends on, in a run and in `post` alike.

`post` does not run a theory for a derived parameter that the chain holds already. It turns that
parameter into a constant NaN, whose value it fills in from each row.
"""

import math
from collections.abc import Iterator
from typing import Any

from cobaya.conventions import get_chi2_name
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.model import as_requirement_list

from ..errors import InputError
from ..findings import Finding, report
from .internals import inputs_reaching, is_computed


def sampled_parameters_of(component: Any, model: Any, *, needed: bool = True) -> list[str]:
    """The sampled parameters that reach a component. If k is `needed`, none may be in doubt."""
    stored, inputs, seen = _stored(model), inputs_reaching(component, model), set()
    wanted = inputs & stored
    while wanted:
        seen.add(name := wanted.pop())
        theories = [theory for theory in model.theory.values() if name in _offers(theory)]
        if not theories and name in stored:
            theories = [theory for theory in model.theory.values() if theory.get_allow_agnostic()]
            if not theories and needed:
                raise InputError(
                    f"{name} comes from the chain, which does not say on which sampled parameters "
                    "it depends, so k cannot be counted. Set n_params."
                )
        for theory in theories:
            needs = set(_needs(theory, name, model))
            inputs |= needs
            wanted |= (needs - seen) - (set(model.parameterization.input_params()) - stored)
    return sampled_behind(inputs, model)


def sampled_behind(inputs: set[str], model: Any) -> list[str]:
    """The sampled parameters among these inputs, or of which they are functions."""
    functions_of = model.parameterization.sampled_input_dependence()
    return [name for name, functions in functions_of.items() if inputs & {name, *functions}]


def other_terms(component: Any, model: Any) -> dict[str, list[str]]:
    """The sampled parameters of each other likelihood, and of each external prior."""
    terms = {
        name: sampled_parameters_of(like, model, needed=False)
        for name, like in model.likelihood.items()
        if like is not component and not isinstance(like, AbsorbUnusedParamsLikelihood)
    }
    priors = model.prior.external.items()
    return terms | {f"the prior {n}": sampled_behind(set(p.params), model) for n, p in priors}


class StoredChi2:
    """The column raw_chi2 of a chain that `post` reweights, which would keep its old values."""

    def __init__(self, component: Any, name: str) -> None:
        self._component, self._name, self._warned = component, name, False

    @classmethod
    def claim(cls, component: Any, model: Any, name: str) -> "StoredChi2 | None":
        """Have `post` take the column from the component, if the chain has it."""
        if name not in _stored(model):
            return None
        if name not in model.output_params:
            model.output_params.append(name)
        return cls(component, name)

    def settle(self, derived: dict[str, float]) -> None:
        """Keep the new value only if the component replaces one of its name in the chain."""
        component, row = self._component, self._component.provider.params
        if get_chi2_name(component.get_name()) in row and self._name in derived:
            return
        holders = [
            like
            for name, like in component.provider.model.likelihood.items()
            if get_chi2_name(name) in row and like is not component
            if self._name in like.get_can_provide_params()
        ]
        if holders:
            derived.pop(self._name, None)
            return
        derived[self._name] = row[self._name]
        if not self._warned:
            self._warned = True
            text = (
                f"{self._name} keeps the values of the old run, which had no likelihood of this "
                "name."
            )
            report(Finding("stale-chi2", text), component.log)


def _stored(model: Any) -> set[str]:
    return {name for name, v in model.parameterization.constant_params().items() if math.isnan(v)}


def _offers(theory: Any) -> set[str]:
    products = *theory.get_can_provide(), *theory.get_can_provide_methods()
    return {*theory.get_can_provide_params(), *products}


def _needs(theory: Any, product: str, model: Any) -> Iterator[str]:
    """The parameters and products from which a theory makes one of its own."""
    yield from theory.get_attr_list_with_helpers("input_params")
    yield from inputs_reaching(theory, model)
    requirements = [theory.get_requirements()]
    if not is_computed(theory, model) and product in theory.get_can_provide_params():
        requirements.append(theory.must_provide(**{product: None}))
    for each in filter(None, requirements):
        yield from (requirement.name for requirement in as_requirement_list(each))
