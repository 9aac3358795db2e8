"""Models that are a function: a built-in one, the user's own, or the product of a theory code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError, listing
from ...findings import Finding, report
from ..cost import Cost
from ..models import Model, named_arguments
from .reading import Loaded, Reading


def line(x: Array, keep: Indices | None = None) -> Model:
    """Return the model a x + b."""
    return Model(partial(_line, x), ("a", "b"), cost=Cost.VECTORISED)


def power_law(x: Array, keep: Indices | None = None) -> Model:
    """Return the model a x^b. Bins outside `keep` may have any x."""
    kept = np.arange(len(x)) if keep is None else keep
    if len(bad := kept[x[kept] <= 0]):
        raise InputError(
            f"model power_law needs x > 0, and bins {listing(bad)} have x <= 0 (the first is "
            f"{x[bad[0]]:g}). Cut them with x_range."
        )
    log_x = np.log(np.where(x > 0, x, np.nan))
    return Model(partial(_power_law, log_x), ("a", "b"), cost=Cost.VECTORISED)


BUILT_IN = {"line": line, "power_law": power_law}


def read_built_in(name: str, reading: Reading) -> Loaded:
    """Read `model: line` or `model: power_law`."""
    dataset = reading.dataset
    if dataset.model_x is None:
        option = "model_x" if dataset.window else "x"
        raise InputError(f"model {name} needs {option}. Give a source for {option}.")
    used = dataset.window.used if dataset.window else dataset.reduction.keep
    return reading.with_model(BUILT_IN[name](dataset.model_x, used))


def read_function(function: Callable[..., Any], reading: Reading) -> Loaded:
    """Read a user's function, which takes x or not, and then parameters by name."""
    leading = [reading.dataset.model_x] if _takes_x(function, reading) else []
    named = named_arguments(function, len(leading))
    if not named:
        first = "x and then " if leading else ""
        raise InputError(
            f"model: {getattr(function, '__name__', function)} must take {first}each parameter "
            "by name, as in def model(x, a, b)."
        )
    model = Model(
        partial(function, *leading),
        required=tuple(name for name, has_default in named.items() if not has_default),
        optional=tuple(name for name, has_default in named.items() if has_default),
        x_name=next(iter(named_arguments(function)), "x") if leading else "x",
    )
    return reading.with_model(model)


def read_theory(product: Any, reading: Reading) -> Loaded:
    """Read `model: {theory: product}`, or no model where a subclass makes the prediction."""
    if reading.theory_product is None:
        raise InputError("model: a Theory needs Cobaya. Give the study a Cobaya input instead.")
    if not isinstance(product, str | None):
        raise InputError(f"model: theory takes the name of one product; got {product!r}.")
    return reading.with_model(Model(reading.theory_product(product), cost=Cost.COMPONENT))


def _takes_x(function: Callable[..., Any], reading: Reading) -> bool:
    """Return whether a function's first argument is called x, or can mean nothing else."""
    if reading.theory_product is not None:  # in Cobaya, which does not know its parameters yet
        return True
    x = reading.dataset.model_x
    first, has_default = next(iter(named_arguments(function).items()), ("", True))
    if first in (reading.with_priors or ()):
        return False
    if first == "x":
        if x is None and not has_default:
            raise InputError("the model takes x. Give x, with a window model_x, or a prior for it.")
        return x is not None
    if x is None or reading.with_priors is None or has_default:
        return False
    text = f"The model's argument '{first}' has no prior, so it gets x."
    report(Finding("argument-gets-x", text))
    return True


def _line(x: Array, a: Any, b: Any) -> Array:
    return a * x + b


def _power_law(log_x: Array, a: Any, b: Any) -> Array:
    return a * np.exp(b * log_x)
