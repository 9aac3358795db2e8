"""Sort the components and parameters of a Cobaya model into slow and fast ones.

A component is a theory or a likelihood. Its option `speed` is in calls per second, and is not
positive if the component declares none. A speed below `SLOW_SPEED` is slow.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..model.cost import SLOW_SPEED
from .dependence import sampled_parameters_of
from .internals import counting_calls, enlarge_cache


def declared_slow_components(model: Any) -> list[Any]:
    """Return the components whose own `speed` says that they are slow."""
    return [component for component in model.components if 0 < _speed(component) < SLOW_SPEED]


def slow_components(model: Any) -> list[Any]:
    """Return the components that count as slow, or all components if none does.

    Besides those that say so, a theory that declares no speed is slow, as Cobaya assumes too.
    """
    undeclared_theories = [theory for theory in model.theory.values() if not _speed(theory) > 0]
    slow = declared_slow_components(model) + undeclared_theories
    return slow or list(model.components)


def fast_parameters(model: Any) -> list[str]:
    """Return the sampled parameters on which no slow component depends.

    If that would be all of them, there is nothing to be faster than, and the list is empty.
    """
    slow_names: set[str] = set()
    for component in slow_components(model):
        # A dependence that cannot be traced, as may happen in Cobaya's `post`, is no error here.
        slow_names.update(sampled_parameters_of(component, model, must_be_certain=False))
    if not slow_names:
        return []
    return [name for name in model.parameterization.sampled_params() if name not in slow_names]


def keep_slow_results(model: Any, size: int) -> None:
    """Make each slow component cache at least `size` results.

    A step that changes only fast parameters then finds the slow results in the cache.
    """
    for component in slow_components(model):
        enlarge_cache(component, size)


@contextmanager
def counting_slow_calls(model: Any, on_calls: Callable[[int], None]) -> Iterator[None]:
    """Tell `on_calls` at the end how often the busiest slow component has run in this context."""
    n_calls = np.zeros(len(model.components))
    with counting_calls(model, n_calls):
        yield
    slow = slow_components(model)
    on_calls(int(n_calls[[component in slow for component in model.components]].max()))


def _speed(component: Any) -> float:
    """Return a component's `speed`, with 0 in place of None."""
    return component.speed or 0
