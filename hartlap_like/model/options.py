"""Interpret the options that are not about the data: the model, and its nuisances."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import InputError, blaming, one_of
from ..io.dataset import Dataset
from ..io.loading import Loader
from ..io.suite import Suite, read_suite
from ..stats.marginal import MeanAndSd, as_prior
from .cost import Cost
from .derivatives import Derivatives
from .importing import ImportedFunction
from .models import BUILT_IN, Model, sum_of_templates, users_function

_KINDS = (
    "line, power_law, package.module:function, {templates: {name: source}}, {emulator: {...}}, "
    "{derivatives: {...}} or {theory: product}"
)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """A marginalised amplitude. Its full-length template is None if the model supplies it."""

    prior: MeanAndSd
    template: Array | None


def field_of(option: Any, kind: str) -> Any:
    """What follows in `model: {kind: ...}`; None for any other model."""
    return option.get(kind) if isinstance(option, Mapping) and len(option) == 1 else None


def load(options: Mapping[str, Any], model: Any) -> tuple[Loader, Dataset, Suite | None]:
    """Read the data, and any suite that the model is to be learnt from."""
    if (emulator := field_of(model, "emulator")) is not None:
        loader, suite = read_suite(emulator, options)
        return loader, suite.dataset, suite
    return (loader := Loader(options)), loader.dataset(), None


def function_named(option: Any, python_path: str | None) -> Callable[..., Any] | None:
    """The user's function, if the option `model` is one or names one."""
    if isinstance(option, str) and ":" in option.strip(":."):
        return ImportedFunction(option, [Path(python_path), Path()] if python_path else [Path()])
    return option if callable(option) else None


def build_model(option: Any, dataset: Dataset, loader: Loader, python_path: str | None) -> Model:
    """The model that the option names."""
    if function := function_named(option, python_path):
        return users_function(function, dataset.model_x)
    if isinstance(option, str) and option in BUILT_IN:
        window, name = dataset.window, "model_x" if dataset.window else "x"
        if dataset.model_x is None:
            raise InputError(f"model {option} needs {name}. Give a source for {name}.")
        return BUILT_IN[option](dataset.model_x, window.used if window else dataset.reduction.keep)
    if (given := field_of(option, "derivatives")) is not None:
        found = Derivatives.read(given, dataset, loader)
        linear = Model(found.function(dataset), tuple(found.names), cost=Cost.VECTORISED)
        return replace(linear, derivatives=found, n_averaged=found.n_averaged)
    sources = field_of(option, "templates")
    if isinstance(sources, Mapping) and sources:
        templates = {
            str(name): loader.template(f"template '{name}'", source, dataset)
            for name, source in sources.items()
        }
        n = dataset.n_averaged if any(map(loader.means_mean, sources.values())) else None
        return replace(sum_of_templates(templates), n_averaged=n)
    raise no_model(option)


def no_model(option: Any) -> InputError:
    """The error for a `model` that is missing or unknown."""
    problem = "model is missing" if option is None else f"unknown model {option!r}"
    return InputError(f"{problem}. Use one of: {_KINDS}; or subclass and override predict.")


def read_nuisances(
    option: Any, dataset: Dataset, loader: Loader, model_supplies: bool = False
) -> dict[str, Nuisance]:
    """The option `marginalise`."""
    nuisances = {}
    with blaming("marginalise"):
        entries = option or {}
        if not isinstance(entries, Mapping) or not all(
            isinstance(entry or {}, Mapping) for entry in entries.values()
        ):
            raise InputError("write it as {name: {template: source, prior: [mean, sd]}}.")
        for name, entry in entries.items():
            fields = {
                one_of("field", f, ("template", "prior")): v for f, v in (entry or {}).items()
            }
            prior, template = as_prior(name, fields.get("prior")), None
            if (source := fields.get("template")) is not None:
                template = loader.template(f"template '{name}'", source, dataset)
                template = dataset.window(template) if dataset.window else template
            elif not model_supplies:
                raise InputError(
                    f"'{name}' has no template. Give a source, or override nuisance_templates."
                )
            nuisances[name] = Nuisance(prior, template)
    return nuisances
