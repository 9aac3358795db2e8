"""All our uses of Cobaya's private attributes, so that tests can tell when Cobaya changes them.

The only other one is `_at_resume_prefer_new`, which each of our three Cobaya classes extends.

A `model` is Cobaya's `Model`, and its components are its theories and likelihoods. The model lists
them in `_component_order`, in the order in which it computes them. For each of them in turn,
`_params_of_dependencies` holds the input parameters that reach it through other components.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cobaya.collection import OnePoint, SampleCollection

from ..arrays import Array


def inputs_reaching(component: Any, model: Any) -> set[str]:
    """Return the model's input parameters that reach a component, directly or through theories.

    The public `model.sampled_dependence` misses those that a Theory asks for in `must_provide`.
    """
    indirect_inputs = dict(zip(model._component_order, model._params_of_dependencies, strict=True))
    return {*component.input_params, *indirect_inputs.get(component, ())}


def suppliers_of(component: Any, model: Any) -> list[Any]:
    """Return the components whose results a component needs, in the order of their computation."""
    return [other for other in model._component_order if other in model._dependencies[component]]


def is_computed(component: Any, model: Any) -> bool:
    """Return whether the model runs a component. `post` skips theories that it does not need."""
    return component in model._component_order


def compute_components(
    components: list[Any], model: Any, inputs: dict[str, float], *, want_derived: bool = False
) -> bool:
    """Run only these components as the model would, and return False as soon as one fails.

    `inputs` has the values of all the model's input parameters. Each component keeps its results.
    """
    model.provider.set_current_input_params(inputs)
    in_order = zip(model._component_order, model._params_of_dependencies, strict=True)
    for component, indirect_inputs in in_order:
        if component not in components:
            continue
        has_succeeded = component.check_cache_and_compute(
            {name: inputs[name] for name in component.input_params},
            want_derived=want_derived or bool(model.requires_derived),
            dependency_params=[inputs[name] for name in indirect_inputs],
        )
        if not has_succeeded:
            return False
    return True


def note_in_updated_input(model: Any, likelihood_name: str, option: str, value: Any) -> None:
    """Set a likelihood's option in the .updated.yaml that Cobaya will write beside the chain."""
    options = model._updated_info["likelihood"].get(likelihood_name)
    if isinstance(options, dict):
        options[option] = value


def set_current_state(component: Any, state: dict) -> None:
    """Make a state the one from which a component serves its products."""
    component._current_state = state


def make_collection(model: Any, table: Array, name: str) -> SampleCollection:
    """Return a Cobaya collection of a chain's rows, which `add` would be 20 times slower to fill.

    A table of shape (n_rows, n_columns) gives a `SampleCollection`, and a single row of shape
    (n_columns,) gives a `OnePoint`.
    """
    collection_class = SampleCollection if table.ndim == 2 else OnePoint
    collection = collection_class(model, name=name, sample_type="mcmc")
    collection._data = pd.DataFrame(np.atleast_2d(table), columns=collection.columns)
    return collection


def enlarge_cache(component: Any, size: int) -> None:
    """Make a component keep at least `size` results, without losing those that it has."""
    if size > component._states.maxlen:
        component._states = deque(component._states, size)


@contextmanager
def counting_calls(model: Any, n_calls: Array) -> Iterator[None]:
    """Add 1 to `n_calls[i]` whenever component i of the model is computed inside this context.

    Cobaya has no such count: its timers leave out the calls that fail.
    """
    # `calculate` is normally the class's method, but an instance may have an attribute of its own.
    instance_attributes = [vars(component).get("calculate") for component in model.components]
    for index, component in enumerate(model.components):
        component.calculate = partial(_count_and_calculate, component.calculate, n_calls, index)
    try:
        yield
    finally:
        for component, attribute in zip(model.components, instance_attributes, strict=True):
            del component.calculate
            if attribute is not None:
                component.calculate = attribute


def _count_and_calculate(
    calculate: Callable[..., Any], n_calls: Array, index: int, /, *args: Any, **params: Any
) -> Any:
    """Count one call of a component, and then make that call."""
    n_calls[index] += 1
    return calculate(*args, **params)


def parameter_functions(model: Any) -> dict[str, tuple[Callable[..., Any], list[str]]]:
    """Return {name: (function, argument names)} for each parameter that is a function of others.

    They are in the order in which Cobaya evaluates them: input parameters, and then derived ones.
    """
    parameterization = model.parameterization
    input_functions = {
        name: (parameterization._input_funcs[name], parameterization._input_args[name])
        for name in parameterization._wrapped_input_funcs
    }
    derived_functions = {
        name: (parameterization._derived_funcs[name], parameterization._derived_args[name])
        for name in parameterization._wrapped_derived_funcs
    }
    return input_functions | derived_functions
