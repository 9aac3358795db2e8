"""Templates of marginalised amplitudes that are functions of the parameters."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..arrays import Array
from ..errors import InputError, blaming, listing
from .importing import function_named
from .models import Model, named_arguments
from .nuisances import Nuisance


class _TemplateFunction(NamedTuple):
    """A user's function that has been given any x, and which of its arguments have a default."""

    function: Callable[..., Any]
    arguments: Mapping[str, bool]


def with_template_functions(
    model: Model,
    nuisances: Mapping[str, Nuisance],
    x: Array | None,
    python_path: str | None,
    shared: Collection[str] = (),
) -> Model:
    """Return the model with the templates that are functions, and with their parameters.

    A function takes x first, if it wants that, and then any parameters by name. They need not be
    the model's own.

    Args:
        shared: the parameters that the model takes beyond those that it lists, as a subclass does.
    """
    functions = {}
    for name, nuisance in nuisances.items():
        with blaming(f"marginalise: template '{name}'"):
            if function := function_named(nuisance.function, python_path):
                functions[name] = _prepared(function, x, model.x_name, nuisances)
    if not functions:
        return model

    required = dict.fromkeys(model.required)
    optional = dict.fromkeys(model.optional)
    for _, arguments in functions.values():
        for argument, has_default in arguments.items():
            (optional if has_default else required)[argument] = None
    added = {*required, *optional} - {*model.required, *model.optional, *shared}
    if added:
        templates = model.templates and partial(_without, model.templates, added)
        function = partial(_without, model.function, added)
        model = replace(model, function=function, templates=templates)
    return replace(
        model.with_templates(partial(_templates, functions)),
        required=tuple(required),
        optional=tuple(name for name in optional if name not in required),
    )


def _prepared(
    function: Callable[..., Any], x: Array | None, x_name: str, amplitudes: Collection[str]
) -> _TemplateFunction:
    takes_x = next(iter(named_arguments(function)), None) in ("x", x_name)
    if takes_x and x is None:
        raise InputError("it takes x. Give x, or with a window model_x.")
    arguments = named_arguments(function, int(takes_x))
    if own := [name for name in arguments if name in amplitudes]:
        raise InputError(
            f"it takes {listing(own)}, which is marginalised. Return the template at an amplitude "
            "of 1, as a function of the other parameters."
        )
    return _TemplateFunction(partial(function, x) if takes_x else function, arguments)


def _templates(functions: Mapping[str, _TemplateFunction], /, **params: Any) -> dict[str, Any]:
    templates = {}
    for name, (function, arguments) in functions.items():
        templates[name] = function(**{key: params[key] for key in arguments if key in params})
    return templates


def _without(function: Callable[..., Any], names: Collection[str], /, **params: Any) -> Any:
    return function(**{name: value for name, value in params.items() if name not in names})
