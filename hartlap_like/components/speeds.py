"""Which components and parameters are slow, and how often each component runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from .dependence import sampled_parameters_of

SLOW = 100  # calls a second


def declared_slow(model: Any) -> list[Any]:
    """The components whose own `speed` says so."""
    return [each for each in model.components if 0 < (each.speed or 0) < SLOW]


def slow_components(model: Any) -> list[Any]:
    """Those, and theories that declare nothing, as Cobaya takes them. Failing both, all."""
    silent = [each for each in model.theory.values() if not (each.speed or 0) > 0]
    return declared_slow(model) + silent or list(model.components)


def slow_parameters(model: Any) -> Mask:
    """Which sampled parameters reach a slow component."""
    reaching = {
        name
        for each in slow_components(model)
        for name in sampled_parameters_of(each, model, needed=False)
    }
    slow = np.isin(list(model.parameterization.sampled_params()), list(reaching))
    return slow if slow.any() else ~slow


@contextmanager
def counting(model: Any, counts: Array) -> Iterator[None]:
    """Add to `counts`, in the order of the model's components, each time that one is computed."""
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
