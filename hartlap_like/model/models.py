"""A model: a function of the parameters, and all that depends on its kind.

`Model` itself is a model that is known exactly, for Gaussian data. Each other kind is a subclass in
kinds/, which overrides the methods in which it differs.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..io.differences import Differences
from ..io.windows import Window
from .corrected import CorrectedDensity, describe_corrected
from .cost import Cost
from .description import Description
from .likelihood import Density, Hypothesis, Prediction
from .predictor import Predictor
from .replicator import GaussianReplicator, Replicator, TrialPlan

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood

SomeLikelihood = TypeVar("SomeLikelihood", bound="DataLikelihood")


class NoisySlopes(NamedTuple):
    """Finite differences of simulations.

    Attributes:
        fisher: the usual Fisher matrix of their means, in the bins before any projection.
        noise: the part of that matrix that is only their noise.
    """

    differences: Differences
    fisher: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Model:
    """A function of parameters by name, which predicts the full-length data vector.

    It can be pickled if its function can.

    Attributes:
        required, optional: the arguments of the function, without and with a default.
        cost: if it is vectorised, columns of N values give N rows of predictions.
        templates: gives those templates of marginalised amplitudes that vary, by name.
        x_name: the name under which a user's function takes x.
        n_averaged: the number of simulations whose mean it holds, if it does.
    """

    function: Callable[..., Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    cost: Cost = Cost.FUNCTION
    templates: Callable[..., Mapping[str, Any]] | None = None
    x_name: str = "x"
    n_averaged: int | None = None

    # Why the data are not this model plus Gaussian noise of one covariance, if they are not.
    not_gaussian: ClassVar[str | None] = None
    # What to do about an optional argument that Cobaya would leave out, if not the usual.
    cure_for_ignored_parameter: ClassVar[str | None] = None
    predictor_class: ClassVar[type[Predictor]] = Predictor

    # Set-up.

    @property
    def default_params(self) -> tuple[str, ...]:
        """The arguments that are free if the user names none."""
        return self.required

    def through(self, window: Window | None) -> Self:
        """Return the same model, seen in the data's bins."""
        if window is None:
            return self
        function = partial(_windowed, self.function, window, self.cost is Cost.VECTORISED)
        templates = self.templates and partial(_windowed_templates, self.templates, window)
        return replace(self, function=function, templates=templates)

    def predicting_with(self, function: Callable[..., Any]) -> Self:
        """Return the model with a subclass's `predict` in place of its function."""
        return replace(self, function=function, cost=Cost.COMPONENT)

    def with_templates(self, templates: Callable[..., Mapping[str, Any]]) -> Self:
        """Return the model with more templates that depend on the parameters."""
        if self.templates:
            templates = partial(_both_templates, self.templates, templates)
        return replace(self, templates=templates, cost=max(self.cost, Cost.FUNCTION))

    def completed(self, experiment: SomeLikelihood, arguments: Collection[str]) -> SomeLikelihood:
        """Return the experiment as it is run, once its priors and these `arguments` are known."""
        return experiment

    # The likelihood.

    def density(self, experiment: "DataLikelihood") -> Density:
        """Return the density of the experiment's data."""
        return CorrectedDensity(experiment)

    def near(self, experiment: SomeLikelihood, point: Array) -> SomeLikelihood:
        """Return the experiment with the covariance that holds at a point, if that varies."""
        return experiment

    def in_bins(self, experiment: "DataLikelihood", points: Array) -> Array:
        """Return the kept bins at rows of points, with the amplitudes at their best values."""
        predictions, templates = experiment.predictor.parts(points)
        if not experiment.nuisances:
            return np.array(predictions)
        density = experiment.likelihood
        assert isinstance(density, CorrectedDensity)
        project = experiment.dataset.reduction.project
        templates = np.broadcast_to(templates, (len(points), *templates.shape[-2:]))
        rows = []
        for mean, own_templates in zip(predictions, templates, strict=True):
            prediction = Prediction(project(mean), project(own_templates))
            if np.isfinite(mean).all() and np.isfinite(own_templates).all():
                density.evaluate(prediction)  # which refuses templates that do not fix them
                rows.append(mean + density.best_amplitudes(prediction) @ own_templates)
            else:
                rows.append(np.nan * mean)
        return np.reshape(rows, predictions.shape)

    def null_hypothesis(self, experiment: "DataLikelihood", prediction: Array) -> Hypothesis:
        """Return what a null test tests, where no parameter is free and this is the prediction."""
        experiment.require_gaussian("to test the data with. Use `significance`.")
        return Hypothesis(experiment.dataset, prediction)

    # Trials.

    def replicator(self, experiment: "DataLikelihood", plan: TrialPlan) -> Replicator:
        """Return what draws the experiment anew in each trial."""
        experiment.require_gaussian("from which trials could be drawn.")
        return GaussianReplicator(experiment, plan)

    @property
    def noisy_parts(self) -> tuple[str, ...]:
        """The names of its parts that come from simulations, which `redrawn` draws anew."""
        return ()

    @property
    def noisy_slopes(self) -> NoisySlopes | None:
        """Its slopes seed by seed, if they are measured with noise that a forecast must remove."""
        return None

    def noise_share(self, experiment: "DataLikelihood", arguments: Mapping[str, float]) -> float:
        """Return the variance of its own noise at these arguments, over that of the data."""
        return 1 / (self.n_averaged * experiment.dataset.scale) if self.n_averaged else 0.0

    def true_model(self, experiment: "DataLikelihood") -> Self:
        """Return the model that Gaussian trials take as true."""
        return self

    def redrawn(
        self, experiment: "DataLikelihood", mean_error: Array, rng: np.random.Generator
    ) -> Self:
        """Return the model that new simulations give, if their mean has this full-length error."""
        return self

    def plus(self, change: Callable[..., Any]) -> Self:
        """Return the model with a function of the same parameters added to it."""
        return replace(self, function=partial(_sum_of, self.function, change))

    # What it says.

    def describe(self, experiment: "DataLikelihood") -> Description:
        """Return the description of the experiment."""
        return describe_corrected(experiment)

    def summary(self, experiment: "DataLikelihood") -> str:
        """Return a few words on the experiment, for its `repr`."""
        counts = f"n = {experiment.dataset.n_sims}, p = {experiment.p}, k = {experiment.k}"
        return f"{counts}, correction '{experiment.settings.correction}'"

    def findings(self, experiment: "DataLikelihood") -> list[Finding]:
        """Return what its user should be told of the model, under the experiment's priors."""
        return []

    def passed_tests(self, experiment: "DataLikelihood") -> dict[str, str]:
        """Return a sentence for each fault that it has looked for and not found, by topic."""
        return {}


def named_arguments(function: Callable[..., Any], skip: int = 0) -> dict[str, bool]:
    """Return the arguments that a function takes by name, and whether each has a default."""
    return {
        argument.name: argument.default is not argument.empty
        for argument in list(inspect.signature(function).parameters.values())[skip:]
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    }


def _windowed(function: Callable[..., Any], window: Window, rows: bool, /, **params: Any) -> Array:
    return window(function(**params), rows=rows)


def _windowed_templates(function: Callable[..., Any], window: Window, /, **params: Any) -> dict:
    templates = function(**params)
    return {name: window(values, f"template '{name}'") for name, values in templates.items()}


def _both_templates(
    first: Callable[..., Any], second: Callable[..., Any], /, **params: Any
) -> dict:
    return {**first(**params), **second(**params)}


def _sum_of(first: Callable[..., Any], second: Callable[..., Any], /, **params: Any) -> Any:
    return first(**params) + second(**params)
