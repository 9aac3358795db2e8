"""Read the option `marginalise`: linear amplitudes, with their priors and their templates.

A *nuisance* is an amplitude a that adds a × template to the prediction, and that the likelihood
integrates out analytically. Its template is a fixed vector, which comes from a *source* such as a
file or an array, or else a function of the parameters.

A *window* is a matrix that takes a model from its own points to the data's bins. The source "mean"
stands for the mean of the simulations.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..errors import InputError, error_prefix, one_of
from ..io.dataset import Dataset
from ..io.loading import Loader
from ..stats.marginal import MeanAndSd, as_prior

_FUNCTION_NAME = re.compile(r"[\w.]+:\w+")  # This matches "package.module:function".


@dataclass(frozen=True, eq=False)
class Nuisance:
    """A marginalised amplitude.

    Attributes
    ----------
    prior
        The mean and the standard deviation of its Gaussian prior, or None for a flat prior.
    template
        Its template in all the bins, before any cut, or None if that depends on the parameters.
    function
        The user's function for such a template, or the name of that function.
    n_averaged
        The number of simulations whose mean the template is, if it is such a mean.
    """

    prior: MeanAndSd
    template: Array | None = None
    function: Callable[..., Any] | str | None = None
    n_averaged: int | None = None


def read_nuisances(
    option: Any, dataset: Dataset, loader: Loader, model_has_templates: bool = False
) -> dict[str, Nuisance]:
    """Return the amplitudes in the option `marginalise`, by name.

    An amplitude may lack a template only if `model_has_templates`, as a Cobaya subclass may.
    """
    entries = option or {}
    with error_prefix("marginalise"):
        if not isinstance(entries, Mapping) or not all(
            isinstance(entry or {}, Mapping) for entry in entries.values()
        ):
            raise InputError("write it as {name: {template: source, prior: [mean, sd]}}.")
        nuisances = {
            name: _read_nuisance(name, entry or {}, dataset, loader)
            for name, entry in entries.items()
        }
        for name, nuisance in nuisances.items():
            if nuisance.template is None and nuisance.function is None and not model_has_templates:
                raise InputError(
                    f"'{name}' has no template. Give a source or a function, or override "
                    "nuisance_templates."
                )
    return nuisances


def _read_nuisance(
    name: str, entry: Mapping[str, Any], dataset: Dataset, loader: Loader
) -> Nuisance:
    """Return the amplitude of one entry. A fixed template is loaded, and passes any window."""
    # This refuses any other key.
    for field in entry:
        one_of("field", field, ("template", "prior"))
    prior = as_prior(name, entry.get("prior"))
    source = entry.get("template")
    if source is None or _is_function(source, loader):
        return Nuisance(prior, function=source)
    template = loader.read_template(f"template '{name}'", source, dataset)
    if dataset.window:
        template = dataset.window(template)
    is_mean = loader.is_simulations_mean(source)
    n_averaged = loader.without_compression(dataset).n_averaged if is_mean else None
    return Nuisance(prior, template, n_averaged=n_averaged)


def _is_function(source: Any, loader: Loader) -> bool:
    """Return whether a template is a function, or a text that names one and no existing file."""
    if isinstance(source, str):
        return bool(_FUNCTION_NAME.fullmatch(source)) and not (loader.folder / source).exists()
    return callable(source)
