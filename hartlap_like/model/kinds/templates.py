"""A model that is a sum of templates, each times the parameter of its name.

A *template* is a fixed vector with a value for each bin. It may be the mean of the simulations, and
then the model has noise of its own. A *trial*, which repeats the analysis with new data and
simulations, draws that noise anew. The `experiment` is the likelihood that holds the model.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ...arrays import Array
from ...errors import InputError
from ..cost import Cost
from ..model_noise import LinearTerms
from ..models import Model
from .reading import LoadedModel, Reading

if TYPE_CHECKING:
    from ..data_likelihood import DataLikelihood


@dataclass(frozen=True, eq=False)
class TemplateModel(Model):
    """A sum of templates, whose amplitudes are the model's parameters.

    Attributes
    ----------
    template_names
        The names of the parameters that have templates.
    mean_params
        The names of the parameters whose template is the mean of the simulations.
    """

    template_names: tuple[str, ...] = ()
    mean_params: tuple[str, ...] = ()

    @property
    def noisy_parts(self) -> tuple[str, ...]:
        """The names of the model's parts that come from simulations."""
        return ("the simulations' mean",) if self.mean_params else ()

    @property
    def linear_terms(self) -> LinearTerms | None:
        """The templates as vectors about a centre of zero, unless a subclass predicts instead."""
        if not self.template_names:
            return None
        holds_mean = [False, *(name in self.mean_params for name in self.template_names)]
        return LinearTerms(dict.fromkeys(self.template_names, 0.0), holds_mean)

    def with_mean_changed(self, experiment: "DataLikelihood", change: Array) -> Self:
        """Return the model with `change` added to each template that is the mean."""
        template_changes = dict.fromkeys(self.mean_params, change)
        return self.plus(partial(_weighted_sum, template_changes))

    def predicting_with(self, function: Callable[..., Any]) -> Self:
        """Return the model with the `predict` of a Cobaya subclass in place of its function.

        What the subclass makes of the simulations' mean is not known, so no trial can change it.
        """
        return replace(super().predicting_with(function), template_names=(), mean_params=())


def read_templates(sources: Any, reading: Reading) -> LoadedModel:
    """Read `model: {templates: sources}`, where `sources` has each parameter's template."""
    if not (isinstance(sources, Mapping) and sources):
        raise InputError("unknown model: write templates as {templates: {name: source}}.")
    dataset = reading.dataset
    loader = reading.loader
    templates = {
        str(name): loader.read_template(f"template '{name}'", source, dataset)
        for name, source in sources.items()
    }
    mean_params = tuple(
        str(name) for name, source in sources.items() if loader.is_simulations_mean(source)
    )
    # This counts the independent simulations in the mean. It is None for resamples of the data.
    n_averaged = loader.without_compression(dataset).n_averaged if mean_params else None
    model = TemplateModel(
        partial(_weighted_sum, templates),
        required=tuple(templates),
        cost=Cost.VECTORISED,
        n_averaged=n_averaged,
        template_names=tuple(templates),
        mean_params=mean_params if n_averaged else (),
    )
    return reading.with_model(model)


def _weighted_sum(templates: Mapping[str, Array], /, **amplitudes: Any) -> Any:
    """Return the sum of the templates, each times the amplitude of its name."""
    return sum(amplitudes[name] * template for name, template in templates.items())
