"""An emulator as the model of an experiment, whose data are then the emulator's summaries.

A *suite* is a set of simulations at different parameter values, and each of them is a *node*. An
emulator reduces the bins to a few linear *summaries*, and learns by regression how they depend on
the parameters. The regression's own variance h grows away from the nodes, and enters the
likelihood. Training needs the priors, so the option is first read as an `UntrainedEmulator`.

The `experiment` that methods take is the likelihood that holds the model. Its `points` are rows of
the sampled parameters, which need not be the emulator's own. A *trial* repeats the analysis with
new data and a new suite. The experiment's `nuisances` are the marginalised *amplitudes* of
*templates*, which are vectors that add to the bins. A *finding* is a warning for the user.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ...arrays import Array
from ...emulator.design import is_even_in_logarithm
from ...emulator.diagnosis import emulator_findings
from ...emulator.emulator import Emulator, LocalErrors
from ...emulator.likelihood import QuietNodesError
from ...emulator.mocks import SuiteGenerator, residual_dataset
from ...errors import InputError, listing
from ...findings import Finding, report
from ...io.dataset import Dataset
from ...io.suite import Suite, read_suite
from ...stats.covariance import Covariance
from ...stats.forms import Gaussian
from ..binned import BinnedLikelihood
from ..cost import Cost
from ..likelihood import Hypothesis, Prediction
from ..models import Model, SomeLikelihood
from ..predictor import Predictor
from ..record import LikelihoodRecord
from ..replicator import LikelihoodTruth, Replica, TrialPlan
from .emulator_apply import UserFunction
from .emulator_bins import emulated_bins
from .emulator_description import EmulatorDescription, NoiseDescription
from .emulator_exchange import SuiteExchanger
from .emulator_priors import extrapolation_findings
from .reading import LoadedModel, Reading

if TYPE_CHECKING:
    from ..data_likelihood import DataLikelihood

_WHY_NOT_GAUSSIAN = "the model is an emulator, whose own error is part of its likelihood"


@dataclass(frozen=True, eq=False, kw_only=True)
class UntrainedEmulator(Model):
    """A model that holds only a `suite`, from which an emulator is learnt once priors are known.

    `user_function` is its field `apply`, if that is given.
    """

    suite: Suite
    user_function: UserFunction | None = None

    why_not_gaussian = _WHY_NOT_GAUSSIAN
    cure_for_ignored_parameter = "Name the emulator's parameters in `columns`"

    @property
    def default_params(self) -> tuple[str, ...]:
        """The columns of the suite that the user has named, or else all those that vary."""
        table = self.suite.table
        varied_names = () if table.are_columns_chosen else table.varied_names
        return tuple(dict.fromkeys([*varied_names, *self.required]))

    def predicting_with(self, function: Callable[..., Any]) -> NoReturn:
        """Refuse the `predict` of a Cobaya subclass."""
        raise InputError("an emulator makes the prediction. Remove yours, or `model`.")

    def with_templates(self, templates: Callable[..., Any]) -> NoReturn:
        """Refuse templates that depend on the parameters."""
        raise InputError(
            "an emulator chooses its summaries once, for templates that do not vary. Give each "
            "template as a source."
        )

    def density(self, experiment: "DataLikelihood") -> NoReturn:
        """Refuse to give a density before the emulator is trained."""
        _refuse_untrained()

    def finish_set_up(
        self, experiment: SomeLikelihood, arguments: Collection[str]
    ) -> SomeLikelihood:
        """Train the emulator, report its faults, and return the experiment that uses it.

        Its parameters are those columns of the suite whose names are among `arguments`.
        """
        table = self.suite.table
        names = [name for name in table.columns if name in arguments]
        if not names:
            raise InputError(
                f"no parameter has the name of a column of {table.origin}. Give some of "
                f"{listing(table.columns, 40)} a prior."
            )
        cut = self.suite.dataset.reduction.cut
        amplitudes = [
            (cut(nuisance.template), nuisance.prior)
            for nuisance in experiment.nuisances.values()
            if nuisance.template is not None
        ]
        logarithmic_names = self._logarithmic_params(experiment, names)
        applied = None
        if self.user_function:
            applied = self.user_function.with_parameters(experiment.parameters, names, arguments)
        train = partial(
            Emulator.train,
            names=names,
            logarithms=logarithmic_names,
            amplitudes=amplitudes,
            applied=applied,
        )
        emulator = _train_with_fitting_noise(train, self.suite, names)
        for finding in (
            *emulator_findings(emulator),
            *extrapolation_findings(emulator, experiment.parameters),
        ):
            report(finding)
        return emulated_by(experiment, emulator)

    def _logarithmic_params(self, experiment: "DataLikelihood", names: Sequence[str]) -> list[str]:
        """Return those of the named parameters in whose logarithm the emulator is to be learnt.

        A sampled parameter is one if its prior is log-uniform. Any other is one if the nodes are
        spaced evenly in its logarithm.
        """
        prior = experiment.prior
        is_log_uniform = dict(
            zip(prior.names, prior.is_of_kind("loguniform", "reciprocal"), strict=True)
        )
        prefix = experiment.parameters.prefix
        columns = self.suite.table.columns
        return [
            name
            for name in names
            if is_log_uniform.get(prefix + name, is_even_in_logarithm(columns[name]))
        ]


def _train_with_fitting_noise(
    train: Callable[[Suite], Emulator], suite: Suite, names: Sequence[str]
) -> Emulator:
    """Train an emulator on nodes of the simulations' volume, or else of the data's larger one.

    The second is tried only if the user has not stated `noise`, and the nodes rule out the first.
    `names` are those of the parameters, which tell the nodes apart.
    """
    nodes = suite.averaged(names)
    try:
        return train(nodes)
    except QuietNodesError:
        if suite.is_noise_stated or nodes.realisations or suite.relative_variance <= 1:
            raise
    text = (
        f"For the emulator, the nodes scatter far less than the {suite.relative_variance:g} times "
        "the data's variance that covariance_scale implies, so they are taken to have noise: 1."
    )
    report(Finding("quiet-nodes", text, "State `noise`, to say how large they are."))
    return train(replace(suite, relative_variance=1.0).averaged(names))


class EmulatorDensity:
    """The `Density` of an emulator's summaries, whose variance grows away from the nodes.

    The `varying` part of a prediction holds the `LocalErrors` there, from which the emulator gives
    ln L and χ². Its `form` is ln L as a function of χ², a Gaussian or a Student-t.
    """

    # For fits, ln L is taken to be −½ Σ residuals².
    residual_form = Gaussian(1.0)

    def __init__(self, emulator: Emulator, dataset: Dataset, *, normalised: bool) -> None:
        """Set up the density of the summaries in `dataset`, with its constant if `normalised`."""
        self._emulator = emulator
        self._data = dataset.data
        self._typical_sd = dataset.sd
        self.form = emulator.predictive.form
        self.n_residuals = len(self._data)
        self._log_norm = self.form.log_norm(self.n_residuals) if normalised else 0.0

    def evaluate(self, prediction: Prediction) -> tuple[Any, Any]:
        """Return ln L and χ². Where a logarithm does not exist, L is zero."""
        residuals = np.atleast_2d(self._data - prediction.mean)
        log_like, chi2 = self._emulator.evaluate(residuals, prediction.varying)
        if prediction.mean.ndim == 1:
            log_like = log_like[0]
            chi2 = chi2[0]
        return np.fmax(log_like + self._log_norm, -np.inf), chi2  # fmax turns NaN into −∞.

    def residuals(self, prediction: Prediction) -> Array:
        """Return the misfit in units of the noise that is typical among the nodes."""
        return (self._data - prediction.mean) / self._typical_sd


class _EmulatorPredictor(Predictor):
    """A predictor that gives the summaries together with their `LocalErrors`."""

    model: "EmulatorModel"

    def predict_one(self, arguments: dict[str, Any]) -> Prediction:
        """Return the summaries and their errors, given the model's arguments by name."""
        means, errors = self._emulate(arguments)
        return Prediction(means[0], errors)

    def predict_rows(self, points: Array) -> tuple[Prediction, Any]:
        """Return the summaries and errors at rows of points, and False, as none is forbidden."""
        means, errors = self._emulate(self.parameters.argument_columns(points))
        return Prediction(means, errors), False

    def is_forbidden(self, arguments: dict[str, Any]) -> bool:
        """Return False, since an emulator never marks a point as forbidden by a huge value."""
        return False

    def _emulate(self, arguments: dict[str, Any]) -> tuple[Array, LocalErrors]:
        """Return the summaries and errors, one row a point, for numbers or columns by name."""
        emulator = self.model.emulator
        return emulator.emulate(emulator.points(arguments))


@dataclass(frozen=True, eq=False, kw_only=True)
class EmulatorModel(Model):
    """A trained `emulator`. Its function gives the summaries, and `predict_bins` the bins."""

    emulator: Emulator

    why_not_gaussian = _WHY_NOT_GAUSSIAN
    predictor_class = _EmulatorPredictor

    def density(self, experiment: "DataLikelihood") -> EmulatorDensity:
        """Return the density of the data's summaries."""
        normalised = experiment.settings.normalised
        return EmulatorDensity(self.emulator, experiment.dataset, normalised=normalised)

    def with_covariance_at(self, experiment: SomeLikelihood, point: Array) -> SomeLikelihood:
        """Return the experiment with the covariance that the summaries have at one point."""
        matrix = self.emulator.covariance_at(self.emulator_points(experiment, point[None]))
        covariance = replace(experiment.dataset.covariance, matrix=matrix)
        return experiment.with_parts(dataset=_summary_dataset(self.emulator, covariance))

    def predict_bins(self, experiment: "DataLikelihood", points: Array) -> Array:
        """Return the emulated bins with the best-fitting amplitudes, as (n_points, n_kept).

        They are in the units of the data, even if their logarithms were learnt.
        """
        emulator = self.emulator
        bins = emulator.predict_bins(self.emulator_points(experiment, points))
        bins = emulator.with_best_amplitudes(bins)
        return np.exp(bins + emulator.suite.lowering) if emulator.suite.is_log else bins

    def emulator_points(self, experiment: "DataLikelihood", points: Array) -> Array:
        """Return the emulator's own parameters at rows of the sampled ones.

        A row is NaN where a theory code that computes them fails.
        """
        rows = np.full((len(points), len(self.required)), np.nan)
        for row, point in zip(rows, points, strict=True):
            # `apply` works out the model's arguments by name, which `points` puts into one row.
            values = experiment.predictor.apply(self.emulator.points, point)
            if values is not None:
                row[:] = values[0]
        return rows

    def in_bins(self, experiment: "DataLikelihood", point: Array) -> BinnedLikelihood:
        """Return the comparison of the data with the emulated bins, under the held-out errors."""
        return emulated_bins(self, experiment, point)

    def null_hypothesis(self, experiment: "DataLikelihood", prediction: Array) -> Hypothesis:
        """Return the hypothesis that the data minus the emulated bins are only noise.

        All the bins are tested, since the summaries need not show their misfit. So `prediction`,
        which holds summaries, is not used.
        """
        if self.emulator.amplitudes:
            raise InputError(
                "a null test has no free parameter, and this analysis marginalises amplitudes. "
                "Remove them, or use `significance`."
            )
        fixed_point = self.emulator_points(experiment, np.empty((1, 0)))  # No parameter is sampled.
        # The noise of this data set includes the emulator's errors at nodes that were held out.
        dataset = residual_dataset(self.emulator, fixed_point)
        return Hypothesis(dataset, np.zeros(dataset.reduction.reduced_length), is_approximate=True)

    def replicator(self, experiment: "DataLikelihood", plan: TrialPlan) -> "SuiteReplicator":
        """Return the object that draws a new suite for each trial. The `plan` does not apply."""
        return SuiteReplicator(experiment, self)

    def exchanger(self, experiment: "DataLikelihood") -> SuiteExchanger:
        """Return the object that gives the experiment a mock in place of its data."""
        return SuiteExchanger(self.emulator, partial(emulated_by, experiment))

    def describe(self, experiment: "DataLikelihood") -> EmulatorDescription:
        """Return the description of the experiment for a paper, the log and the record of a run."""
        suite = self.emulator.suite
        design = self.emulator.design
        settings = experiment.settings
        n_nodes, n_bins = suite.vectors.shape
        # A run stores this record. Its `obstacle` says why ln L does not follow from χ² alone.
        as_run = LikelihoodRecord(
            correction="none",
            n=None,
            p=experiment.p,
            k=experiment.k,
            region_dims=settings.region_dims,
            log_det=experiment.dataset.covariance.whiten.log_det if settings.normalised else None,
            obstacle=f"has an emulator of {n_nodes} nodes",
        )
        variables = [
            f"ln {name}" if is_logarithmic else name
            for name, is_logarithmic in zip(design.names, design.is_log, strict=True)
        ]
        return EmulatorDescription(
            as_run=as_run,
            form=self.emulator.predictive.form,
            n_nodes=n_nodes,
            variables=variables,
            n_bins=n_bins,
            n_summaries=experiment.p,
            has_log_bins=suite.is_log,
            noise=NoiseDescription.from_emulator(self.emulator),
            n_marginalised=len(self.emulator.amplitudes),
            n_applied=len(self.emulator.applied.own_names) if self.emulator.applied else None,
        )

    def summary(self, experiment: "DataLikelihood") -> str:
        """Return a few words on the experiment, for its `repr`."""
        n_nodes = len(self.emulator.node_summaries)  # That table has one row for each node.
        return f"an emulator of {n_nodes} nodes, {experiment.p} summaries"


class SuiteReplicator:
    """The `Replicator` of an emulator: each trial has a new suite, and learns from that."""

    redrawn_parts = ("the suite", "the summaries", "the emulator")

    def __init__(self, experiment: "DataLikelihood", model: EmulatorModel) -> None:
        """Take an experiment and its trained emulator as the truth of the trials."""
        self.true_likelihood = experiment
        self._model = model
        self._suite_generator = SuiteGenerator(model.emulator)

    def replicate(self, truth: LikelihoodTruth, number: int, rng: np.random.Generator) -> Replica:
        """Return the likelihood in one trial, with a suite and data drawn for `truth.point`.

        The `reference` is usually the likelihood of someone who knows the true model and
        covariance. An emulator has no such likelihood, so it is its own reference.
        """
        true_point = self._model.emulator_points(self.true_likelihood, truth.point[None])
        suite = self._suite_generator.draw(true_point, rng)
        emulator = self._model.emulator.retrain(suite)
        likelihood = emulated_by(self.true_likelihood, emulator)
        return Replica(likelihood, reference=likelihood)


def read_emulator(option: Any, reading: Reading) -> LoadedModel:
    """Read `model: {emulator: option}`, as a model that is not yet trained.

    If the option names columns of the suite, each needs a prior. Otherwise any column that gets a
    prior is a parameter.
    """
    loader, suite = read_suite(option, reading.data_options)
    table = suite.table
    names = tuple(table.columns)
    user_function = None
    if option.get("apply") is not None:
        user_function = UserFunction.read(option["apply"], suite, reading)
    accepted = (*names, *(user_function.arguments if user_function else ()))
    unknown = [name for name in reading.names_with_priors or () if name not in accepted]
    if unknown:
        other_place = ", and apply does not take it" if user_function else ""
        raise InputError(
            f"{table.origin} has no parameter {listing(unknown)}{other_place}. It has "
            f"{listing(names, 40)}."
        )
    if reading.options.get("correction") is not None:
        text = "An emulator has its own Student-t, so `correction` has no effect."
        report(Finding("unused-correction", text))
    required = dict.fromkeys(names if table.are_columns_chosen else ())
    required |= dict.fromkeys(user_function.required if user_function else ())
    model = UntrainedEmulator(
        _refuse_untrained,
        required=tuple(required),
        optional=tuple(name for name in dict.fromkeys(accepted) if name not in required),
        suite=suite,
        user_function=user_function,
    )
    return LoadedModel(model, suite.dataset, loader)


def emulated_by(experiment: SomeLikelihood, emulator: Emulator) -> SomeLikelihood:
    """Return the experiment with this emulator, and with the summaries of its suite's data.

    Their covariance is the one that is typical among the nodes. As for every density that is not
    Gaussian, that only guides fits and draws. The emulator allows for any marginalised amplitudes
    itself, so the result has none.
    """
    summary_indices = np.arange(len(emulator.data_summaries))
    typical_covariance = Covariance(np.diag(emulator.typical_variances), None, summary_indices)
    model = EmulatorModel(emulator, emulator.names, cost=Cost.VECTORISED, emulator=emulator)
    dataset = _summary_dataset(emulator, typical_covariance)
    return experiment.with_parts(dataset=dataset, model=model, nuisances={})


def _summary_dataset(emulator: Emulator, covariance: Covariance) -> Dataset:
    """Return the data set of an emulator's summaries, which lacks data if its suite does."""
    dataset = Dataset.from_vector(emulator.data_summaries, covariance)
    return replace(dataset, has_data=emulator.suite.dataset.has_data)


def _refuse_untrained(**arguments: Any) -> NoReturn:
    """Raise the error for any use of an emulator that has not been trained."""
    raise InputError("an emulator needs its priors. Use it in a Cobaya model, or an Experiment.")
