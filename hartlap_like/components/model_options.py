"""Interpret the options `model` and `marginalise`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, blaming, one_of
from ..experiment.models import BUILT_IN, Model, import_function, sum_of_templates, users_function
from ..inputs.dataset import Dataset
from ..inputs.loading import Loader
from ..stats.marginal import as_prior

_KINDS = (
    "line, power_law, package.module:function, {templates: {name: source}} or {theory: product}"
)


def theory_product(option: Any) -> str | None:
    """The product that `model: {theory: product}` names."""
    product = option.get("theory") if isinstance(option, Mapping) and len(option) == 1 else None
    return product if isinstance(product, str) else None


def build_model(
    option: Any,
    dataset: Dataset,
    loader: Loader,
    python_path: str | None,
    from_theory: Callable[[], Any],
) -> Model:
    """The model that the option names. `from_theory` fetches a Theory's product."""
    if theory_product(option):
        return Model(from_theory, ())
    if callable(option):
        return users_function(option, dataset.x)
    if isinstance(option, str) and ":" in option.strip(":."):
        folders = [Path(python_path), Path()] if python_path else [Path()]
        return users_function(import_function(option, folders), dataset.x)
    if isinstance(option, str) and option in BUILT_IN:
        if dataset.x is None:
            raise InputError(f"model {option} needs x. Give a source for x.")
        return BUILT_IN[option](dataset.x, dataset.reduction.keep)
    sources = option.get("templates") if isinstance(option, Mapping) and len(option) == 1 else None
    if isinstance(sources, Mapping) and sources:
        return sum_of_templates(
            {
                str(name): loader.vector(f"template '{name}'", source, dataset.reduction)
                for name, source in sources.items()
            }
        )
    problem = "model is missing" if option is None else f"unknown model {option!r}"
    raise InputError(f"{problem}. Use one of: {_KINDS}; or subclass and override predict.")


def read_nuisances(
    option: Any, dataset: Dataset, loader: Loader, subclass_supplies: bool
) -> dict[str, dict[str, Any]]:
    """Each marginalised amplitude's prior, and its full-length template if it has a source."""
    nuisances: dict[str, dict[str, Any]] = {}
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
            nuisances[name] = {"prior": as_prior(name, fields.get("prior"))}
            if (source := fields.get("template")) is not None:
                template = loader.vector(f"template '{name}'", source, dataset.reduction)
                nuisances[name]["template"] = template
            elif not subclass_supplies:
                raise InputError(
                    f"'{name}' has no template. Give a source, or override nuisance_templates."
                )
    return nuisances
