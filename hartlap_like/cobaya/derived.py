"""The derived parameters of a Cobaya model, as functions that need no likelihood of ours."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..model.columns import is_parameter
from ..model.derived import Recipes
from ..model.derived_functions import DerivedFunction
from ..model.prior import Prior
from .dependence import sampled_parameters_of
from .internals import compute, parameter_functions, suppliers_of


def recipes_of(model: Any, prior: Prior, ours: Collection[Any]) -> Recipes:
    """Return how they follow from the sampled ones, whose `prior` this is.

    What one of `ours` computes, such as its χ², depends on the data, and is left out.
    """
    functions = {
        name: DerivedFunction(function, {argument: argument for argument in arguments})
        for name, (function, arguments) in parameter_functions(model).items()
    }
    makers = [
        component
        for component in model.components
        if component.output_params
        and set(ours).isdisjoint([component, *suppliers_of(component, model)])
    ]
    outputs = {
        name: sampled_parameters_of(component, model, needed=False)
        for component in makers
        for name in component.output_params
        if is_parameter(name)
    }
    constants = model.parameterization.constant_params()
    return Recipes(functions, constants, outputs, partial(_outputs, model, prior, makers))


def _outputs(
    model: Any, prior: Prior, makers: list[Any], values: Mapping[str, float]
) -> dict[str, float] | None:
    """Run the components that make derived parameters. Any other parameter is at its reference."""
    point = {name: values.get(name, start) for name, start in prior.named(prior.start).items()}
    needed = [*makers, *(other for maker in makers for other in suppliers_of(maker, model))]
    if not compute(needed, model, model.parameterization.to_input(point), want_derived=True):
        return None
    outputs = {name: value for maker in makers for name, value in maker.current_derived.items()}
    return {name: value for name, value in outputs.items() if not np.ndim(value)}
