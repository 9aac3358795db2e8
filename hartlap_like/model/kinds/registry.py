"""From the option `model` to the kind that reads it."""

from collections.abc import Callable, Mapping
from typing import Any

from ...errors import InputError
from ..importing import function_named
from .derivatives import read_derivatives
from .emulator import read_emulator
from .functions import BUILT_IN, read_built_in, read_function, read_theory
from .reading import Loaded, Reading
from .templates import read_templates

# Each reads what follows its name in `model: {name: ...}`.
KINDS: dict[str, Callable[[Any, Reading], Loaded]] = {
    "templates": read_templates,
    "emulator": read_emulator,
    "derivatives": read_derivatives,
    "theory": read_theory,
}


def read_model(option: Any, reading: Reading) -> Loaded:
    """Return the model that an option names, with its data set."""
    if function := function_named(option, reading.options.get("python_path")):
        return read_function(function, reading)
    if isinstance(option, str) and option in BUILT_IN:
        return read_built_in(option, reading)
    if option is None and reading.theory_product:  # a subclass may still predict
        return read_theory(None, reading)
    for kind, read in KINDS.items():
        if (field := field_of(option, kind)) is not None:
            return read(field, reading)
    _ = reading.dataset  # whose faults come first
    raise no_model(option)


def field_of(option: Any, kind: str) -> Any:
    """Return what follows in `model: {kind: ...}`, or None for any other model."""
    return option.get(kind) if isinstance(option, Mapping) and len(option) == 1 else None


def no_model(option: Any) -> InputError:
    """Return the error for a `model` that is missing or unknown."""
    problem = "model is missing" if option is None else f"unknown model {option!r}"
    known = [*BUILT_IN, "package.module:function", *(f"{{{kind}: ...}}" for kind in KINDS)]
    return InputError(
        f"{problem}. Use one of: {', '.join(known)}; or subclass and override predict."
    )
