"""A model: a function of the parameters, and all that depends on its kind.

`Model` itself is a model that is known exactly, for Gaussian data. Each other kind is a subclass in
kinds/, which overrides the methods in which it differs. So many methods here do little or nothing.

The `experiment` that methods take is the likelihood that holds the model. A model predicts the
*full-length* data vector, of which the cuts then keep some bins. A *template* is a vector whose
linear amplitude is marginalised. A *trial* repeats the analysis with new data and simulations.

The experiment's `nuisances` are the marginalised amplitudes. The kept bins may be *projected* onto
fewer summaries, which leaves p numbers to compare. k counts the fitted parameters, and n the
simulations. `experiment.require_gaussian` raises an error if `why_not_gaussian` is set, and its
argument ends the message.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from ..arrays import Array
from ..io.differences import Differences
from ..io.windows import Window
from .binned import BinnedLikelihood
from .corrected import CorrectedDensity, describe_corrected
from .cost import Cost
from .description import Description
from .exchange import DataExchanger, GaussianExchanger
from .likelihood import Density, Hypothesis, Prediction
from .model_noise import LinearTerms
from .predictor import Predictor
from .replicator import GaussianReplicator, Replicator, TrialPlan

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood

# A model with less than this fraction of the data's variance leaves a null test exact.
_SLIGHT_NOISE = 0.1

SomeLikelihood = TypeVar("SomeLikelihood", bound="DataLikelihood")


class NoisySlopes(NamedTuple):
    """The derivatives of a model, measured as finite differences of simulations.

    Attributes
    ----------
    differences
        The finite differences, for each random seed of the simulations.
    fisher
        The usual Fisher matrix of their means over the seeds, in the bins before any projection.
    noise
        The part of that matrix that is only their noise. Both are (n_params, n_params).
    """

    differences: Differences
    fisher: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Model:
    """A function of parameters by name, which predicts the full-length data vector.

    It can be pickled if its function can.

    Attributes
    ----------
    function
        The function, which takes only the parameters. Any x is bound to it already.
    required, optional
        The names of its arguments that have no default, and of those that have one.
    cost
        How expensive a call is. A vectorised function takes columns of shape (n_points, 1), and
        gives one row for each point.
    templates
        A function of the same parameters that gives the templates that vary, by the names of their
        amplitudes. It is None if no template varies.
    x_name
        The name under which a user's function takes x.
    n_averaged
        The number of simulations whose mean the model holds, if it holds one.
    """

    function: Callable[..., Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    cost: Cost = Cost.FUNCTION
    templates: Callable[..., Mapping[str, Any]] | None = None
    x_name: str = "x"
    n_averaged: int | None = None

    # Why the data are not this model plus Gaussian noise of one covariance, or None if they are.
    why_not_gaussian: ClassVar[str | None] = None
    # The advice for an optional argument that Cobaya would leave out, or None for the usual advice.
    cure_for_ignored_parameter: ClassVar[str | None] = None
    # The class that calls the function, checks its result and applies the cuts.
    predictor_class: ClassVar[type[Predictor]] = Predictor

    # Set-up.

    @property
    def default_params(self) -> tuple[str, ...]:
        """The names of the arguments that are free if the user gives no priors."""
        return self.required

    def with_window(self, window: Window | None) -> Self:
        """Return the model with its prediction and its templates multiplied by a window matrix."""
        if window is None:
            return self
        function = partial(_windowed, self.function, window, self.cost is Cost.VECTORISED)
        templates = self.templates and partial(_windowed_templates, self.templates, window)
        return replace(self, function=function, templates=templates)

    def predicting_with(self, function: Callable[..., Any]) -> Self:
        """Return the model with the `predict` of a Cobaya subclass in place of its function."""
        return replace(self, function=function, cost=Cost.COMPONENT)

    def with_templates(self, templates: Callable[..., Mapping[str, Any]]) -> Self:
        """Return the model with more templates that depend on the parameters."""
        if self.templates:
            templates = partial(_merged_templates, self.templates, templates)
        return replace(self, templates=templates, cost=max(self.cost, Cost.FUNCTION))

    def finish_set_up(
        self, experiment: SomeLikelihood, arguments: Collection[str]
    ) -> SomeLikelihood:
        """Return the experiment as it will be run, once its priors are known.

        `arguments` names all that the model will be given. An emulator is trained in this step.
        """
        return experiment

    # The likelihood.

    def density(self, experiment: "DataLikelihood") -> Density:
        """Return the density of the experiment's data, which turns a prediction into ln L."""
        return CorrectedDensity(experiment)

    def with_covariance_at(self, experiment: SomeLikelihood, point: Array) -> SomeLikelihood:
        """Return the experiment with the covariance that holds at a point, if that varies."""
        return experiment

    def predict_bins(self, experiment: "DataLikelihood", points: Array) -> Array:
        """Return the prediction with the best-fitting amplitudes, of shape (n_points, n_kept).

        It is cut but not projected. A row is NaN where the model fails or forbids the point.
        """
        predictions, templates = experiment.predictor.predict_parts(points)
        if not experiment.nuisances:
            return np.array(predictions)
        density = experiment.density
        assert isinstance(density, CorrectedDensity)
        project = experiment.dataset.reduction.project
        templates = np.broadcast_to(templates, (len(points), *templates.shape[-2:]))
        rows = []
        for mean, point_templates in zip(predictions, templates, strict=True):
            prediction = Prediction(project(mean), project(point_templates))
            if np.isfinite(mean).all() and np.isfinite(point_templates).all():
                density.evaluate(prediction)  # This refuses templates that leave amplitudes open.
                rows.append(mean + density.best_amplitudes(prediction) @ point_templates)
            else:
                rows.append(np.nan * mean)
        return np.reshape(rows, predictions.shape)

    def in_bins(self, experiment: "DataLikelihood", point: Array) -> BinnedLikelihood:
        """Return the comparison with the data in every kept bin, with the noise near a point."""
        experiment.require_gaussian("to show its bins with.")
        if experiment.dataset.reduction.projection is None:
            return BinnedLikelihood(experiment)
        return BinnedLikelihood(experiment.with_parts(dataset=experiment.dataset.unprojected()))

    def null_hypothesis(self, experiment: "DataLikelihood", prediction: Array) -> Hypothesis:
        """Return the data set and the fixed prediction that a null test compares."""
        experiment.require_gaussian("to test the data with. Use `significance`.")
        # The noise of a mean has the shape of the data's, and that of slopes need not.
        has_noisy_slopes = (
            bool(self.noisy_slopes) and experiment.dataset.model_noise > _SLIGHT_NOISE
        )
        return Hypothesis(experiment.dataset, prediction, is_approximate=has_noisy_slopes)

    # Trials, and the noise of a model that comes from simulations.

    def replicator(self, experiment: "DataLikelihood", plan: TrialPlan) -> Replicator:
        """Return the object that draws the experiment anew in each trial."""
        experiment.require_gaussian("from which trials could be drawn.")
        return GaussianReplicator(experiment, plan)

    def exchanger(self, experiment: "DataLikelihood") -> DataExchanger:
        """Return the object that gives the experiment a mock in place of its data."""
        experiment.require_gaussian("from which a mock could be left out.")
        return GaussianExchanger(experiment)

    @property
    def noisy_parts(self) -> tuple[str, ...]:
        """The names of the model's parts that come from simulations, which `redraw` draws anew."""
        return ()

    @property
    def noisy_slopes(self) -> NoisySlopes | None:
        """The model's derivatives, if they are measured with noise that a forecast must remove."""
        return None

    @property
    def linear_terms(self) -> LinearTerms | None:
        """The fixed vectors of which the model is a sum, with their noise, if it is one."""
        return None

    def true_model(self, experiment: "DataLikelihood") -> Self:
        """Return the model from which trials with Gaussian noise make their data."""
        return self

    def redraw(
        self, experiment: "DataLikelihood", mean_error: Array, rng: np.random.Generator
    ) -> Self:
        """Return the model that new simulations give, if their mean has this full-length error."""
        return self.with_mean_changed(experiment, mean_error)

    def with_mean_changed(self, experiment: "DataLikelihood", change: Array) -> Self:
        """Return the model with a full-length change of the simulations' mean, if it holds that."""
        return self

    def plus(self, change: Callable[..., Any]) -> Self:
        """Return the model with a function of the same parameters added to its prediction."""
        return replace(self, function=partial(_summed, self.function, change))

    # What the user is told.

    def describe(self, experiment: "DataLikelihood") -> Description:
        """Return the description of the experiment for a paper, the log and the record of a run."""
        return describe_corrected(experiment)

    def summary(self, experiment: "DataLikelihood") -> str:
        """Return a few words on the experiment, for its `repr`."""
        counts = f"n = {experiment.dataset.n_sims}, p = {experiment.p}, k = {experiment.k}"
        return f"{counts}, correction '{experiment.settings.correction}'"


def named_arguments(function: Callable[..., Any], skip: int = 0) -> dict[str, bool]:
    """Return the arguments that a function takes by name, and whether each has a default.

    The first `skip` arguments of its signature are left out.
    """
    arguments = list(inspect.signature(function).parameters.values())[skip:]
    return {
        argument.name: argument.default is not argument.empty
        for argument in arguments
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    }


# The functions below are bound with `partial`, since a closure could not be pickled.


def _windowed(
    function: Callable[..., Any], window: Window, gives_rows: bool, /, **params: Any
) -> Array:
    """Return a function's prediction, or its rows of predictions, multiplied by a window."""
    return window(function(**params), allow_rows=gives_rows)


def _windowed_templates(function: Callable[..., Any], window: Window, /, **params: Any) -> dict:
    """Return a function's templates by name, each multiplied by a window."""
    templates = function(**params)
    return {name: window(values, f"template '{name}'") for name, values in templates.items()}


def _merged_templates(
    first: Callable[..., Any], second: Callable[..., Any], /, **params: Any
) -> dict:
    """Return the templates of two functions in one dictionary. The second wins a shared name."""
    return {**first(**params), **second(**params)}


def _summed(first: Callable[..., Any], second: Callable[..., Any], /, **params: Any) -> Any:
    """Return the sum of the predictions of two functions."""
    return first(**params) + second(**params)
