"""The models that the `model` option names. Each predicts the full-length data vector."""

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, listing


@dataclass(frozen=True)
class Model:
    """A function of parameters by name.

    If it `broadcasts`, columns of N values give N rows of predictions.
    """

    function: Callable[..., Any]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    broadcasts: bool = False


def line(x: Array, keep: Indices | None = None) -> Model:
    """a x + b."""
    return Model(lambda a, b: a * x + b, ("a", "b"), broadcasts=True)


def power_law(x: Array, keep: Indices | None = None) -> Model:
    """a x^b. Bins outside `keep` may have any x."""
    kept = np.arange(len(x)) if keep is None else keep
    if len(bad := kept[x[kept] <= 0]):
        raise InputError(
            f"model power_law needs x > 0, and bins {listing(bad)} have x <= 0 (the first is "
            f"{x[bad[0]]:g}). Cut them with x_range."
        )
    log_x = np.log(np.where(x > 0, x, np.nan))
    return Model(lambda a, b: a * np.exp(b * log_x), ("a", "b"), broadcasts=True)


BUILT_IN = {"line": line, "power_law": power_law}


def sum_of_templates(templates: Mapping[str, Array]) -> Model:
    """Each template times the amplitude of its name."""

    def function(**amplitudes: Any) -> Any:
        return sum(amplitudes[name] * template for name, template in templates.items())

    return Model(function, tuple(templates), broadcasts=True)


def users_function(function: Callable[..., Any], x: Array | None) -> Model:
    """A function of x and then of parameters by name. Those with defaults may be left out."""
    arguments = list(inspect.signature(function).parameters.values())
    named = [a for a in arguments[1:] if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    if not named:
        raise InputError(
            f"model: {getattr(function, '__name__', function)} must take x and then each parameter "
            "by name, as in def model(x, a, b)."
        )
    return Model(
        lambda **params: function(x, **params),
        required=tuple(a.name for a in named if a.default is a.empty),
        optional=tuple(a.name for a in named if a.default is not a.empty),
    )


def import_function(name: str, folders: list[Path]) -> Callable[..., Any]:
    """Import "package.module:function", looking in these folders first."""
    module_name, _, attribute = name.partition(":")
    search_path = list(sys.path)
    sys.path[:0] = [str(folder.resolve()) for folder in folders]
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # the module exists, and one of its own imports failed
        raise InputError(
            f"model: there is no module '{module_name}' among the installed packages or in "
            f"{listing(folder.resolve() for folder in folders)}. Name its folder in python_path."
        ) from None
    finally:
        sys.path[:] = search_path
    function = getattr(module, attribute, None)
    if not callable(function):
        known = [n for n, _ in inspect.getmembers(module, inspect.isfunction)]
        raise InputError(
            f"model: '{module_name}' has no function '{attribute}'. It has: {listing(known)}."
        )
    return function
