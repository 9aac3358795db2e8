"""Every use of Cobaya's private attributes. tests/test_internals.py fails if they change."""

from typing import Any

import pandas as pd
from cobaya.collection import SampleCollection

from ..arrays import Array


def sampled_parameters_of(component: Any, model: Any) -> list[str]:
    """The sampled parameters that reach a component, directly or through theories.

    The public `model.sampled_dependence` misses those that a Theory asks for in `must_provide`.
    """
    inputs = set(component.input_params)
    for other, through in zip(model._component_order, model._params_of_dependencies, strict=True):
        if other is component:
            inputs |= through
    functions_of = model.parameterization.sampled_input_dependence()
    return [name for name, functions in functions_of.items() if inputs & {name, *functions}]


def collection_of(model: Any, table: Array, name: str) -> SampleCollection:
    """A Cobaya collection of these rows, which `add` would take 20 times as long to fill."""
    collection = SampleCollection(model, name=name, sample_type="mcmc")
    collection._data = pd.DataFrame(table, columns=collection.columns)
    return collection
