"""Which components and parameters are slow."""

from typing import Any

from .dependence import sampled_parameters_of
from .internals import enlarge_cache

SLOW = 100  # calls a second


def declared_slow(model: Any) -> list[Any]:
    """The components whose own `speed` says so."""
    return [each for each in model.components if 0 < (each.speed or 0) < SLOW]


def slow_components(model: Any) -> list[Any]:
    """Those, and theories that declare nothing, as Cobaya takes them. Failing both, all."""
    silent = [each for each in model.theory.values() if not (each.speed or 0) > 0]
    return declared_slow(model) + silent or list(model.components)


def fast_parameters(model: Any) -> list[str]:
    """The sampled ones that reach no slow component, unless all are such."""
    slow = {
        name
        for each in slow_components(model)
        for name in sampled_parameters_of(each, model, needed=False)
    }
    return [name for name in model.parameterization.sampled_params() if slow and name not in slow]


def keep_slow_results(model: Any, size: int) -> None:
    """So that a change of fast parameters alone finds them."""
    for component in slow_components(model):
        enlarge_cache(component, size)
