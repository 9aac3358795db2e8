"""Ways in which Cobaya can wire a model otherwise than its author meant, and say nothing."""

import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError, listing
from ..findings import Finding, report
from ..model.importing import file_of
from ..model.models import named_arguments
from .internals import inputs_reaching, suppliers_of


def require_no_hidden_values(
    component: Any, model: Any, defaults: Iterable[str], prefix: str, own_cure: str | None = None
) -> None:
    """Refuse an argument that stays at its default while the run has a parameter of its name."""
    passed = {*component.input_params, *component.input_params_extra}
    parameterization = model.parameterization
    for argument in defaults:
        name = prefix + argument
        if name in passed or name in parameterization.dropped_param_set():
            continue
        makers = [
            other.get_name()
            for other in model.components
            if other is not component
            and name in {*other.get_can_provide_params(), *other.output_params}
        ]
        require = "Remove the default, and in a subclass list it in get_requirements"
        if name in parameterization.input_params():
            cause, cure = "is a parameter of the run", "List it in get_requirements"
        elif makers:
            cause, cure = f"is computed by {listing(makers)}", require
        elif name in parameterization.derived_params():
            cause, cure = (
                "is a `derived` function",
                "Define it with `value:` in place of `derived:`",
            )
        else:
            continue
        if own_cure:
            raise InputError(f"{name} {cause}, but the model would ignore that. {own_cure}.")
        raise InputError(
            f"{name} {cause}, but the model would ignore that and use the default of its argument "
            f"{argument}. {cure}; or rename the argument if the default is meant."
        )


def check_withheld_parameters(component: Any, model: Any, prefix: str) -> None:
    """A theory that takes only leftover parameters, as CLASS does, loses those claimed here.

    That is right for a nuisance parameter. It is refused if the theory shows that it knows the
    name, and otherwise pointed out, unless `params` or a prefix marks it as the likelihood's own.
    """
    declared = getattr(component, "params", None) or ()
    for theory in model.theory.values():
        if not theory.get_allow_agnostic():
            continue
        reaching = inputs_reaching(theory, model)
        withheld = [name for name in component.input_params if name not in reaching]
        known = [name for name in withheld if name in _names_known_to(theory)]
        doubtful = [
            n for n in withheld if n not in declared and not (prefix and n.startswith(prefix))
        ]
        text = (
            f"{theory.get_name()} takes only the parameters that nothing else claims, so it never "
            "gets {0} and uses its own default. To share: put `requires: [{0}]` under that theory."
        )
        if known:
            raise InputError(text.replace("{0}", listing(known, 40)))
        if doubtful and theory in suppliers_of(component, model):
            finding = Finding("withheld-parameter", text.replace("{0}", listing(doubtful, 40)))
            report(finding, component.log)


def require_own_modules(components: Iterable[Any]) -> None:
    """Refuse a class that Cobaya took from another folder's module of the same name."""
    for each in components:
        folder, name = getattr(each, "python_path", None), type(each).__module__.partition(".")[0]
        meant = file_of(name, [Path(folder).resolve()]) if folder else None
        loaded = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        ours = name == __name__.partition(".")[0]
        if meant and not ours and loaded.is_file() and loaded.read_bytes() != meant.read_bytes():
            raise InputError(
                f"{each.get_name()} should come from {meant}, but Python has already loaded "
                f"{loaded} as '{name}', and Cobaya took that. Rename one of the two modules."
            )


def _names_known_to(theory: Any) -> set[str]:
    """Those that it can translate, or that its `calculate` spells out."""
    renames = getattr(theory, "renames", None) or {}
    calculate = inspect.unwrap(theory.calculate)
    constants = getattr(getattr(calculate, "__code__", None), "co_consts", ())
    names = *renames, *renames.values(), *named_arguments(calculate), *constants
    return {name for name in names if isinstance(name, str)}
