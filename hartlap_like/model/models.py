"""Models. Each predicts the full-length data vector, and can be pickled if its function can."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, listing
from ..io.windows import Window
from .cost import Cost
from .derivatives import Derivatives


@dataclass(frozen=True)
class Model:
    """A function of parameters by name.

    Attributes:
        cost: if it is vectorised, columns of N values give N rows of predictions.
        templates: gives those templates of marginalised amplitudes that vary, by name.
        derivatives: the noisy ones that it is made of, if it is.
        n_averaged: the number of simulations whose mean it holds, if it does.
    """

    function: Callable[..., Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    cost: Cost = Cost.FUNCTION
    templates: Callable[..., Mapping[str, Any]] | None = None
    derivatives: Derivatives | None = None
    n_averaged: int | None = None

    def through(self, window: Window | None) -> "Model":
        """The same model, seen in the data's bins."""
        if window is None:
            return self
        function = partial(_windowed, self.function, window, self.cost is Cost.VECTORISED)
        templates = self.templates and partial(_windowed_templates, self.templates, window)
        return replace(self, function=function, templates=templates)


def line(x: Array, keep: Indices | None = None) -> Model:
    """a x + b."""
    return Model(partial(_line, x), ("a", "b"), cost=Cost.VECTORISED)


def power_law(x: Array, keep: Indices | None = None) -> Model:
    """a x^b. Bins outside `keep` may have any x."""
    kept = np.arange(len(x)) if keep is None else keep
    if len(bad := kept[x[kept] <= 0]):
        raise InputError(
            f"model power_law needs x > 0, and bins {listing(bad)} have x <= 0 (the first is "
            f"{x[bad[0]]:g}). Cut them with x_range."
        )
    log_x = np.log(np.where(x > 0, x, np.nan))
    return Model(partial(_power_law, log_x), ("a", "b"), cost=Cost.VECTORISED)


BUILT_IN = {"line": line, "power_law": power_law}


def sum_of_templates(templates: Mapping[str, Array]) -> Model:
    """Each template times the amplitude of its name."""
    return Model(partial(_sum, dict(templates)), tuple(templates), cost=Cost.VECTORISED)


def users_function(function: Callable[..., Any], *leading: Any) -> Model:
    """A function of any `leading` values, such as x, and then of parameters by name."""
    named = named_arguments(function, len(leading))
    if not named:
        first = "x and then " * len(leading)
        raise InputError(
            f"model: {getattr(function, '__name__', function)} must take {first}each parameter "
            "by name, as in def model(x, a, b)."
        )
    return Model(
        partial(function, *leading),
        required=tuple(name for name, has_default in named.items() if not has_default),
        optional=tuple(name for name, has_default in named.items() if has_default),
    )


def named_arguments(function: Callable[..., Any], skip: int = 0) -> dict[str, bool]:
    """The arguments that a function takes by name, and whether each has a default."""
    return {
        a.name: a.default is not a.empty
        for a in list(inspect.signature(function).parameters.values())[skip:]
        if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)
    }


def _windowed(function: Callable[..., Any], window: Window, rows: bool, /, **params: Any) -> Array:
    return window(function(**params), rows=rows)


def _windowed_templates(function: Callable[..., Any], window: Window, /, **params: Any) -> dict:
    return {name: window(each, f"template '{name}'") for name, each in function(**params).items()}


def _line(x: Array, a: Any, b: Any) -> Array:
    return a * x + b


def _power_law(log_x: Array, a: Any, b: Any) -> Array:
    return a * np.exp(b * log_x)


def _sum(templates: Mapping[str, Array], /, **amplitudes: Any) -> Any:
    return sum(amplitudes[name] * template for name, template in templates.items())
