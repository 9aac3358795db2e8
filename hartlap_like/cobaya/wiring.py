"""Catch the ways in which Cobaya silently connects a model otherwise than its author meant.

A `model` is Cobaya's, and a component is one of its theories or likelihoods. A likelihood's
`prefix` stands before the names of its parameters in Cobaya, but not in its own code.
"""

import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from ..findings import Finding, report
from ..model.importing import module_file
from ..model.models import named_arguments
from .internals import inputs_reaching, suppliers_of

# A message lists at most this many parameters.
_MAX_LISTED_NAMES = 40


def require_no_ignored_parameters(
    component: Any,
    model: Any,
    optional_arguments: Iterable[str],
    prefix: str,
    special_advice: str | None = None,
) -> None:
    """Refuse an argument that stays at its default while the run has a parameter of its name.

    `optional_arguments` are those of the component's code that have defaults. `special_advice`
    replaces the usual advice in the message, for a kind of model that needs another remedy.
    """
    passed_names = {*component.input_params, *component.input_params_extra}
    parameterization = model.parameterization
    for argument in optional_arguments:
        name = prefix + argument
        if name in passed_names or name in parameterization.dropped_param_set():
            continue
        producers = [
            other.get_name()
            for other in model.components
            if other is not component
            and name in {*other.get_can_provide_params(), *other.output_params}
        ]
        if name in parameterization.input_params():
            cause = "is a parameter of the run"
            advice = "List it in get_requirements"
        elif producers:
            cause = f"is computed by {listing(producers)}"
            advice = "Remove the default, and in a subclass list it in get_requirements"
        elif name in parameterization.derived_params():
            cause = "is a `derived` function"
            advice = "Define it with `value:` in place of `derived:`"
        else:
            continue
        if special_advice:
            raise InputError(f"{name} {cause}, but the model would ignore that. {special_advice}.")
        raise InputError(
            f"{name} {cause}, but the model would ignore that and use the default of its argument "
            f"{argument}. {advice}; or rename the argument if the default is meant."
        )


def check_withheld_parameters(component: Any, model: Any, prefix: str) -> None:
    """Refuse, or warn of, a component's parameters that a theory may need but does not get.

    An agnostic theory, such as CLASS, takes only the parameters that nothing else claims. For a
    nuisance parameter that is right. It is refused if the theory shows that it knows the name.
    Otherwise a theory that the component uses earns a warning, unless the component's `params` or
    its prefix marks the parameter as the component's own.
    """
    declared_names = getattr(component, "params", None) or ()
    for theory in model.theory.values():
        if not theory.get_allow_agnostic():
            continue
        theory_inputs = inputs_reaching(theory, model)
        withheld = [name for name in component.input_params if name not in theory_inputs]
        known_to_theory = [name for name in withheld if name in _names_known_to(theory)]
        if known_to_theory:
            raise InputError(_withheld_message(theory, known_to_theory))
        unmarked = [
            name
            for name in withheld
            if name not in declared_names and not (prefix and name.startswith(prefix))
        ]
        if unmarked and theory in suppliers_of(component, model):
            finding = Finding("withheld-parameter", _withheld_message(theory, unmarked))
            report(finding, component.log)


def require_intended_modules(components: Iterable[Any]) -> None:
    """Refuse a component whose class Cobaya took from another folder's module of the same name.

    Python loads a module of a given name only once, whatever `python_path` a component has. Two
    files with equal contents are accepted.
    """
    for component in components:
        folder = getattr(component, "python_path", None)
        module_name = type(component).__module__.partition(".")[0]
        intended_file = module_file(module_name, [Path(folder).resolve()]) if folder else None
        is_this_package = module_name == __name__.partition(".")[0]
        if not intended_file or is_this_package:
            continue
        loaded_file = Path(getattr(sys.modules.get(module_name), "__file__", None) or "")
        if loaded_file.is_file() and loaded_file.read_bytes() != intended_file.read_bytes():
            raise InputError(
                f"{component.get_name()} should come from {intended_file}, but Python has already "
                f"loaded {loaded_file} as '{module_name}', and Cobaya took that. Rename one of the "
                "two modules."
            )


def _withheld_message(theory: Any, names: list[str]) -> str:
    """Return the message that an agnostic theory does not get these parameters."""
    listed = listing(names, _MAX_LISTED_NAMES)
    return (
        f"{theory.get_name()} takes only the parameters that nothing else claims, so it never gets "
        f"{listed} and uses its own default. To share: put `requires: [{listed}]` under that "
        "theory."
    )


def _names_known_to(theory: Any) -> set[str]:
    """Return the names in a theory's `renames`, and its `calculate`'s arguments and strings."""
    renames = getattr(theory, "renames", None) or {}
    calculate = inspect.unwrap(theory.calculate)
    code = getattr(calculate, "__code__", None)
    constants = getattr(code, "co_consts", ())
    names = [*renames, *renames.values(), *named_arguments(calculate), *constants]
    return {name for name in names if isinstance(name, str)}
