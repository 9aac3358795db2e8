"""`HartlapLikelihood`, the Cobaya likelihood for data with a covariance from simulations.

The statistics are done by an `Experiment`, which holds the data, the covariance, the model and the
correction. This file connects one to Cobaya, in two steps. `initialize` loads the data and the
model. `initialize_with_provider` adds the sampled parameters, which Cobaya knows only then, and
with them k, the number of fitted parameters that some corrections need.

Two things are called a model. Ours predicts the data, and Cobaya's is the whole analysis.

A *template* is a vector that is added to the prediction, times an amplitude that is marginalised.
A *finding* is a warning for the user. `set_up_step` appends those that are reported inside it to a
list. Both it and `as_logged_errors` turn an `InputError` into Cobaya's `LoggedError`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.model import as_requirement_list
from numpy.typing import ArrayLike

from .. import __version__
from ..errors import InputError, listing
from ..findings import Finding
from ..io.loading import OPTIONS
from ..model import record
from ..model.columns import chi2_name
from ..model.cost import Cost
from ..model.experiment import Experiment
from ..model.kinds.reading import Reading
from ..model.kinds.registry import unknown_model_error
from ..model.likelihood import Prediction
from ..model.models import Model, named_arguments
from ..model.settings import CorrectionSettings
from . import wiring
from .dependence import parameters_of_other_terms, sampled_parameters_of
from .internals import note_in_updated_input, suppliers_of
from .manual import Documented
from .parameters import ModelParameters, sampled_prior
from .reporting import as_logged_errors, log_findings, log_likelihood_summary, set_up_step
from .stored_chi2 import StoredChi2

# `calculate` leaves its prediction under this key of Cobaya's state, for the sampler to read.
PREDICTION_KEY = "seen"


class HartlapLikelihood(Documented, Likelihood):
    """A Cobaya likelihood for data whose covariance is estimated from simulations.

    It loads a data vector and its simulations, cuts them, factorises the covariance once, and
    applies a correction. Name it `hartlap_like.HartlapLikelihood` in the `likelihood` block of an
    input. Its options are the keywords of `Experiment`, apart from `priors`, `periodic` and
    `derived`, and the one below.

    Parameters
    ----------
    stop_at_error : bool, default True
        Stop the run at an error in the model. Otherwise Cobaya takes most errors for a likelihood
        of zero.

    Attributes
    ----------
    x, model_x : ndarray or None
        After set-up, the coordinates of all bins, and those at which the model is evaluated. They
        differ only with a window.

    Notes
    -----
    The derived parameter `raw_chi2` is the χ² under the sample covariance, with no correction.
    Cobaya's own `chi2` columns hold −2 ln L, which under a Student-t is not a χ².

    To use a theory code, subclass this and override `get_requirements` and `predict`.

    Examples
    --------
    >>> import logging
    >>> import cobaya
    >>> options = {"data": [1, 2], "x": [0, 1], "covariance": [[1, 0], [0, 4]], "n_sims": 9}
    >>> info = {"likelihood": {"hartlap_like.HartlapLikelihood": options | {"model": "line"}},
    ...         "params": {"a": {"prior": [-5, 5]}, "b": {"prior": [-5, 5]}}}
    >>> float(cobaya.get_model(info, debug=logging.ERROR).loglike({"a": 0, "b": 0})[0])
    -0.625
    """

    _description = (
        "Likelihood of a data vector whose covariance is estimated from a finite number of "
        r"simulations \cite{Hartlap:2006kj}. `hartlap-like cite` describes the correction used."
    )
    _options_also_in = (Experiment,)  # `Documented` takes further options from its docstring.

    # HartlapLikelihood.yaml has the defaults. Set-up loads `x` and `model_x`.
    # All else is underscored, since any public name may be an option of a user's subclass.
    x: Any
    model: Any
    correction: str
    region_dims: int
    n_params: float | None
    marginalise: Any
    normalised: Any
    prefix: str
    # These have no default, since Cobaya resumes no run whose stored input lacks an option that has
    # one.
    extra_covariance: Any
    inverse_covariance: Any
    already_applied: Any
    exclude_sims: Any
    n_regions: int | None
    window: Any
    model_x: Any
    as_run: Any  # The run records here how ln L follows from χ², for `reweight`.

    _at_resume_prefer_new = [*Likelihood._at_resume_prefer_new, "as_run"]  # noqa: RUF012

    def __init__(self, *args: Any, initialize: bool = True, **options: Any) -> None:
        super().__init__(*args, initialize=initialize, **options)
        if initialize:
            with as_logged_errors(self.log):
                experiment = _current_experiment(self)
                if experiment.is_gaussian:
                    # A run needs the inverse covariance, and then frees the simulations' memory.
                    experiment.require_inverse()
                    self._experiment = experiment.with_parts(
                        dataset=experiment.dataset.without_simulations()
                    )
                experiment_of(self)  # This refuses a likelihood that has no model.

    def predict(self, **params: float) -> ArrayLike:
        """Compute the prediction. Override this together with `get_requirements`.

        Parameters
        ----------
        **params : float
            The parameters that `get_requirements` named, without any `prefix`. The products of
            theories are available from `self.provider`.

        Returns
        -------
        array_like
            One value for each bin before any cut or, with a window, for each of its columns.
        """
        return self._option_model.function(**params)

    def nuisance_templates(self, **params: float) -> Mapping[str, ArrayLike]:
        """Compute the templates of `marginalise` that depend on the parameters.

        Parameters
        ----------
        **params : float
            The same parameters that `predict` receives.

        Returns
        -------
        dict
            For each amplitude that was listed without a template, a vector as long as the
            prediction. Unless you override this method, it is empty.
        """
        return {}

    def get_requirements(self) -> Any:
        """Tell Cobaya which parameters and theory products the prediction needs.

        Returns
        -------
        dict
            The requirements, in Cobaya's usual form. By default they are those of `model`.
        """
        names = [self.prefix + name for name in self._full_model.required]
        if self._product_name:
            names.append(self._product_name)
        return dict.fromkeys(names) | dict(as_requirement_list(getattr(self, "requires", [])))

    def get_can_support_params(self) -> list[str]:
        """Return the model's optional parameters, and those of templates that are functions.

        The second kind is listed here because a subclass's `get_requirements` leaves it out.
        """
        template_params = [
            name for name in self._full_model.required if name not in self._option_model.required
        ]
        return [self.prefix + name for name in (*self._full_model.optional, *template_params)]

    def get_can_provide_params(self) -> list[str]:
        """Return the derived parameters that this likelihood can compute, including its raw χ²."""
        return [*super().get_can_provide_params(), self._chi2_name]

    def get_version(self) -> str:
        """Return the version of this package."""
        return __version__

    def initialize(self) -> None:
        """Load and check all input. The covariance is not inverted yet."""
        self.prefix = str(self.prefix or "")
        self._chi2_name = chi2_name(self.prefix)
        self._is_logp_overridden = self._overrides("logp")
        self._stored_chi2: StoredChi2 | None = None
        self._findings: list[Finding] = []
        self._product_name: str | None = None
        with set_up_step(self.log, self._findings):
            names = (*OPTIONS, "model", "marginalise", "prefix", "python_path")
            options = {name: getattr(self, name, None) for name in names}
            # The default correction is not passed on, since it cannot be told from a choice.
            if self.correction != CorrectionSettings.correction:
                options["correction"] = self.correction
            # Reading calls `_require_product` if the model is a theory's product. It always calls
            # `_with_overrides`, which sets `_option_model`.
            reading = Reading(options, theory_product=self._require_product)
            experiment, self._loader = Experiment.read(
                reading, self._settings(), self._with_overrides, self._overriding_arguments()
            )
        self._experiment = experiment.with_parts(set_up_findings=self._findings)
        # Unlike `_option_model`, this has a subclass's overrides and any templates' functions.
        self._full_model = experiment.model
        self.x = experiment.dataset.x
        self.model_x = experiment.dataset.model_x
        for name, nuisance in experiment.nuisances.items():
            prior = "flat"
            if nuisance.prior:
                prior = "Gaussian, mean {:g} and sd {:g}".format(*nuisance.prior)
            self.mpi_info("Marginalising over %s. Its prior is %s.", name, prior)

    def initialize_with_params(self) -> None:
        """Say which of the model's parameters the input lacks, before Cobaya looks for them."""
        super().initialize_with_params()
        required = self._full_model.required if hasattr(self, "_full_model") else ()
        missing = [name for name in required if self.prefix + name not in self.input_params]
        if missing:
            self.mpi_info(
                "The model takes %s, with no prior or value in `params`. Unless a theory computes "
                "that, add it there, or give it a default in your function.",
                listing(self.prefix + name for name in missing),
            )

    def initialize_with_provider(self, provider: Any) -> None:
        """Give the experiment its sampled parameters, and so fix k and the correction.

        If Cobaya calls this again, only the provider is replaced.
        """
        is_repeated_call = self.provider is not None
        cobaya_model = provider.model
        super().initialize_with_provider(provider)
        if is_repeated_call:
            return
        with set_up_step(self.log, self._findings):
            self._check_wiring(cobaya_model)
            experiment = _current_experiment(self)
            needs_k = experiment.settings.counts_k
            names = sampled_parameters_of(self, cobaya_model, must_be_certain=needs_k)
            parameters = ModelParameters.from_component(
                self, cobaya_model, sampled_prior(cobaya_model), names, self.prefix
            )
            experiment.require_separate_names(cobaya_model.parameterization.sampled_params())
            # This is None unless Cobaya's `post` is reweighting a chain that has a raw χ² already.
            self._stored_chi2 = StoredChi2.claim_column(self, cobaya_model, self._chi2_name)
            inputs = [*self.input_params, *self.input_params_extra]
            arguments = [name.removeprefix(self.prefix) for name in inputs]
            self._experiment = experiment.with_parameters(parameters, arguments)
        with as_logged_errors(self.log):
            # Without an inverse covariance there is no ln L, but `compress` can still predict.
            if self._experiment.has_inverse:
                self._log_and_record_set_up(self._experiment, cobaya_model)

    def _check_wiring(self, cobaya_model: Any) -> None:
        """Refuse, or warn of, modules and parameters that Cobaya has not connected as meant.

        The three faults are a class taken from another module of the same name, an argument left at
        its default while the run has a parameter of its name, and a parameter that this likelihood
        takes away from a theory that may need it.
        """
        wiring.require_intended_modules([self, *suppliers_of(self, cobaya_model)])
        advice = self._option_model.cure_for_ignored_parameter
        optional_arguments = self._arguments_with_defaults()
        wiring.require_no_ignored_parameters(
            self, cobaya_model, optional_arguments, self.prefix, advice
        )
        wiring.check_withheld_parameters(self, cobaya_model, self.prefix)

    def _settings(self) -> CorrectionSettings:
        """Return the present values of the options that say how χ² becomes ln L."""
        return CorrectionSettings(self.correction, self.region_dims, self.n_params, self.normalised)

    def _log_and_record_set_up(self, experiment: Experiment, cobaya_model: Any) -> None:
        """Log a summary and any warnings, and record in the .updated.yaml what `reweight` needs."""
        other_terms = parameters_of_other_terms(self, cobaya_model)
        as_run = log_likelihood_summary(self, experiment, other_terms)
        log_findings(self, experiment.model_findings())
        as_run = replace(as_run, findings=tuple(experiment.findings()))
        if has_custom_logp(self):
            # An obstacle is a reason why ln L does not follow from the raw χ² alone.
            as_run = replace(as_run, obstacle=as_run.obstacle or record.OWN_LOGP)
        note_in_updated_input(cobaya_model, self.get_name(), record.OPTION, as_run.to_dict())

    def logp(self, _derived: dict[str, float] | None = None, **params: float) -> float:
        """Return the corrected ln L, and put the raw χ² into `_derived` if that is given."""
        log_like, chi2, _ = self._evaluate(params)
        if _derived is not None:
            _derived[self._chi2_name] = chi2
        return log_like

    def calculate(self, state: dict, want_derived: bool = True, **params: float) -> None:
        """Put ln L, the prediction and the derived parameters into Cobaya's `state`.

        This bypasses Cobaya's own `calculate`, whose calls take most of the time if there are few
        bins. A subclass that overrides `logp` gets Cobaya's way, which stores no prediction.
        """
        if self._is_logp_overridden:
            super().calculate(state, want_derived, **params)
        else:
            state["logp"], chi2, state[PREDICTION_KEY] = self._evaluate(params)
            if want_derived:
                state["derived"] = {self._chi2_name: chi2}
        if self._stored_chi2 and want_derived:
            # Under `post`, the new raw χ² stays only if this likelihood replaces one of its name.
            self._stored_chi2.choose_value(state["derived"])

    def _evaluate(self, params: dict[str, float]) -> tuple[float, float, Prediction | None]:
        """Return ln L, the raw χ² and the prediction, for parameters under Cobaya's names."""
        if self.prefix:
            params = {name.removeprefix(self.prefix): value for name, value in params.items()}
        try:
            return self._experiment.evaluate(params)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _require_product(self, name: str | None) -> Callable[..., Any]:
        """Add a theory's product to the requirements, and return the function that fetches it."""
        self._product_name = name
        return self._fetch_product

    def _fetch_product(self, **params: float) -> Any:
        """Return the required product, which its theory has already computed at this point."""
        name = self._product_name
        getter = getattr(self.provider, f"get_{name}", None)
        return getter() if getter else self.provider.get_result(name)

    def _overrides(self, method: str) -> bool:
        """Return whether a subclass has replaced the method of this name."""
        return getattr(type(self), method) is not getattr(HartlapLikelihood, method)

    def _with_overrides(self, model: Model) -> Model:
        """Keep the model that the option `model` names, and return it with a subclass's changes."""
        self._option_model = model
        if self._overrides("predict"):
            model = model.predicting_with(self.predict)
        if self._overrides("nuisance_templates"):
            model = model.with_templates(self.nuisance_templates)
        methods = ("predict", "nuisance_templates", "logp", "calculate")
        if any(self._overrides(method) for method in methods):
            # A subclass's code may use Cobaya, so it takes one point at a time.
            model = replace(model, cost=Cost.COMPONENT)
        return model

    def _overriding_arguments(self) -> dict[str, bool]:
        """Return {argument: has a default} for a subclass's `predict` and `nuisance_templates`."""
        return named_arguments(self.predict) | named_arguments(self.nuisance_templates)

    def _arguments_with_defaults(self) -> list[str]:
        """Return the model's arguments that would take their defaults if Cobaya passed nothing."""
        arguments = self._overriding_arguments()
        optional_in_subclass = [name for name, has_default in arguments.items() if has_default]
        return [*self._full_model.optional, *optional_in_subclass]


def experiment_of(likelihood: HartlapLikelihood) -> Experiment:
    """Return the experiment that a likelihood evaluates, and refuse one without data or a model."""
    experiment = _current_experiment(likelihood)
    if likelihood.model is None and not likelihood._overrides("predict"):
        raise unknown_model_error(None)
    return experiment


def has_custom_logp(likelihood: HartlapLikelihood) -> bool:
    """Return whether a subclass may give another ln L than its experiment does."""
    return likelihood._overrides("logp") or likelihood._overrides("calculate")


def options_with_explicit_means(likelihood: HartlapLikelihood) -> dict[str, Any]:
    """Return the options that refer to the simulations' mean, with its values in its place.

    The word `mean` may stand for the data, or for a template in `model` or `marginalise`. An input
    with the returned options no longer needs the simulations for these. A template whose noise
    matters keeps the word, so that the likelihood still allows for that.
    """
    experiment = _current_experiment(likelihood)
    dataset = experiment.dataset

    def substitute_mean(option: Any) -> Any:
        """Return a copy of an option, with the mean's values wherever it names the mean."""
        if isinstance(option, Mapping) and option.keys().isdisjoint(["file", "derivatives"]):
            return {key: substitute_mean(value) for key, value in option.items()}
        if likelihood._loader.is_simulations_mean(option):
            return np.asarray(dataset.full_mean).tolist()
        return option

    changed_options = {}
    for name in () if experiment.allowance else ("model", "marginalise"):
        option = getattr(likelihood, name)
        if isinstance(option, Mapping):
            explicit_option = substitute_mean(option)
            if repr(explicit_option) != repr(option):  # `!=` would fail on arrays.
                changed_options[name] = explicit_option
    if dataset.data_is_mean:
        changed_options["data"] = dataset.full_data.tolist()
    return changed_options


def reload_simulations(likelihood: HartlapLikelihood) -> None:
    """Read a likelihood's simulations again, after its constructor has freed them."""
    experiment = _current_experiment(likelihood)
    if experiment.is_gaussian:
        dataset = likelihood._loader.read_dataset()
        likelihood._experiment = experiment.with_parts(dataset=dataset).with_model_noise()


def _current_experiment(likelihood: HartlapLikelihood) -> Experiment:
    """Return a likelihood's experiment, updated to the present options of its correction.

    A subclass may have changed those options after the data were loaded.
    """
    if not hasattr(likelihood, "_experiment"):
        raise InputError("No data are loaded: call super().initialize() in yours.")
    settings = likelihood._settings()
    if settings != likelihood._experiment.settings:
        likelihood._experiment = likelihood._experiment.with_parts(settings=settings)
    return likelihood._experiment
