"""Our uses of Cobaya's private attributes. Tests fail if those change.

The only other one is `_at_resume_prefer_new`, which each of the three components extends.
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
    """The model's input parameters that reach a component, directly or through theories.

    The public `model.sampled_dependence` misses those that a Theory asks for in `must_provide`.
    """
    through = dict(zip(model._component_order, model._params_of_dependencies, strict=True))
    return {*component.input_params, *through.get(component, ())}


def suppliers_of(component: Any, model: Any) -> list[Any]:
    """The components whose results it needs, in the order in which they are computed."""
    return [other for other in model._component_order if other in model._dependencies[component]]


def is_computed(component: Any, model: Any) -> bool:
    """Whether the model runs it. `post` passes over theories that it does not need."""
    return component in model._component_order


def compute(
    components: list[Any], model: Any, inputs: dict[str, float], *, want_derived: bool = False
) -> bool:
    """Run only these components, as the model would. False if one of them fails."""
    model.provider.set_current_input_params(inputs)
    return all(
        component.check_cache_and_compute(
            {name: inputs[name] for name in component.input_params},
            want_derived=want_derived or bool(model.requires_derived),
            dependency_params=[inputs[name] for name in through],
        )
        for component, through in zip(
            model._component_order, model._params_of_dependencies, strict=True
        )
        if component in components
    )


def note_in_updated_input(model: Any, likelihood: str, option: str, value: Any) -> None:
    """Set an option in the input that Cobaya writes beside the chain."""
    if isinstance(options := model._updated_info["likelihood"].get(likelihood), dict):
        options[option] = value


def set_current_state(component: Any, state: dict) -> None:
    """Make a state the one from which a component serves its products."""
    component._current_state = state


def collection_of(model: Any, table: Array, name: str) -> SampleCollection:
    """A Cobaya collection of these rows or of one, which `add` would be 20 times slower to fill."""
    kind = SampleCollection if table.ndim == 2 else OnePoint
    collection = kind(model, name=name, sample_type="mcmc")
    collection._data = pd.DataFrame(np.atleast_2d(table), columns=collection.columns)
    return collection


def enlarge_cache(component: Any, size: int) -> None:
    """Have a component keep at least so many results, without losing those that it has."""
    if size > component._states.maxlen:
        component._states = deque(component._states, size)


@contextmanager
def counting(model: Any, counts: Array) -> Iterator[None]:
    """Add to `counts`, in the order of the model's components, each time that one is computed.

    Cobaya has no such count: its timers leave out the calls that fail.
    """
    own = [vars(each).get("calculate") for each in model.components]
    for index, each in enumerate(model.components):
        each.calculate = partial(_counted, each.calculate, counts, index)
    try:
        yield
    finally:
        for each, before in zip(model.components, own, strict=True):
            del each.calculate
            if before is not None:
                each.calculate = before


def _counted(
    calculate: Callable[..., Any], counts: Array, index: int, /, *args: Any, **params: Any
) -> Any:
    counts[index] += 1
    return calculate(*args, **params)


def parameter_functions(model: Any) -> dict[str, tuple[Callable[..., Any], list[str]]]:
    """Return each parameter that is a function of others, with its arguments, in Cobaya's order."""
    own = model.parameterization
    inputs = {
        name: (own._input_funcs[name], own._input_args[name]) for name in own._wrapped_input_funcs
    }
    derived = {
        name: (own._derived_funcs[name], own._derived_args[name])
        for name in own._wrapped_derived_funcs
    }
    return inputs | derived
