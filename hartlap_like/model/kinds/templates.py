"""A model that is a sum of templates, each times the parameter of its name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cost import Cost
from ..models import Model
from .reading import Loaded, Reading

if TYPE_CHECKING:
    from ..data_likelihood import DataLikelihood


@dataclass(frozen=True, eq=False)
class TemplateModel(Model):
    """A sum of templates. Those of the parameters `of_the_mean` are the simulations' mean."""

    of_the_mean: tuple[str, ...] = ()

    @property
    def noisy_parts(self) -> tuple[str, ...]:
        return ("the simulations' mean",) if self.of_the_mean else ()

    def noise_share(self, experiment: "DataLikelihood", arguments: Mapping[str, float]) -> float:
        amplitude = sum(arguments[name] for name in self.of_the_mean) if self.of_the_mean else 1
        return amplitude**2 * super().noise_share(experiment, arguments)

    def redrawn(
        self, experiment: "DataLikelihood", mean_error: Array, rng: np.random.Generator
    ) -> Self:
        return self.plus(partial(_sum, dict.fromkeys(self.of_the_mean, mean_error)))

    def predicting_with(self, function: Callable[..., Any]) -> Self:
        # What a subclass makes of the mean is not known, so no trial can change it.
        return replace(super().predicting_with(function), of_the_mean=())


def read_templates(sources: Any, reading: Reading) -> Loaded:
    """Read `model: {templates: sources}`."""
    if not (isinstance(sources, Mapping) and sources):
        raise InputError("unknown model: write templates as {templates: {name: source}}.")
    dataset = reading.dataset
    loader = reading.loader
    templates = {
        str(name): loader.template(f"template '{name}'", source, dataset)
        for name, source in sources.items()
    }
    means = tuple(str(name) for name, source in sources.items() if loader.means_mean(source))
    n_averaged = dataset.n_averaged if means else None
    model = TemplateModel(
        partial(_sum, templates),
        tuple(templates),
        cost=Cost.VECTORISED,
        n_averaged=n_averaged,
        of_the_mean=means if n_averaged else (),
    )
    return reading.with_model(model)


def _sum(templates: Mapping[str, Array], /, **amplitudes: Any) -> Any:
    return sum(amplitudes[name] * template for name, template in templates.items())
