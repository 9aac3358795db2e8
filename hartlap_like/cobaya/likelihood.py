"""The Cobaya likelihood: an `Experiment`, with Cobaya's parameters and theories behind it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.model import as_requirement_list
from numpy.typing import ArrayLike

from .. import __version__
from ..errors import InputError
from ..findings import Finding
from ..io.loading import OPTIONS
from ..model import record
from ..model.columns import chi2_name
from ..model.cost import Cost
from ..model.experiment import Experiment
from ..model.kinds.reading import Reading
from ..model.kinds.registry import no_model
from ..model.likelihood import Prediction
from ..model.models import Model, named_arguments
from ..model.settings import Settings
from . import wiring
from .dependence import StoredChi2, other_terms, sampled_parameters_of
from .internals import note_in_updated_input, suppliers_of
from .manual import Documented
from .parameters import ModelParameters, prior_of
from .reporting import (
    advise,
    announce,
    as_logged_errors,
    setting_up,
)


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
    _options_also_in = (Experiment,)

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
    # These have no default, since Cobaya resumes no run whose stored input lacks one of those.
    extra_covariance: Any
    inverse_covariance: Any
    already_applied: Any
    exclude_sims: Any
    n_regions: int | None
    window: Any
    model_x: Any
    as_run: Any

    _at_resume_prefer_new = [*Likelihood._at_resume_prefer_new, "as_run"]  # noqa: RUF012

    def __init__(self, *args: Any, initialize: bool = True, **options: Any) -> None:
        super().__init__(*args, initialize=initialize, **options)
        if initialize:
            with as_logged_errors(self.log):
                loaded = _loaded(self)
                if loaded.is_gaussian:
                    loaded.require_inverse()
                    self._experiment = loaded.but(dataset=loaded.dataset.lightened())
                experiment_of(self)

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
        return self._named_model.function(**params)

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
        names = [self.prefix + name for name in self._listed_model.required]
        if self._product_name:
            names.append(self._product_name)
        return dict.fromkeys(names) | dict(as_requirement_list(getattr(self, "requires", [])))

    def get_can_support_params(self) -> list[str]:
        # A subclass's own requirements leave out the parameters of templates that are functions.
        listed = self._listed_model
        added = [name for name in listed.required if name not in self._named_model.required]
        return [self.prefix + name for name in (*listed.optional, *added)]

    def get_can_provide_params(self) -> list[str]:
        return [*super().get_can_provide_params(), self._chi2_name]

    def get_version(self) -> str:
        return __version__

    def initialize(self) -> None:
        """Load and check all input. The covariance is not inverted yet."""
        self.prefix = str(self.prefix or "")
        self._chi2_name = chi2_name(self.prefix)
        self._own_logp = self._overrides("logp")
        self._stored_chi2: StoredChi2 | None = None
        self._findings: list[Finding] = []
        self._product_name: str | None = None
        with setting_up(self.log, self._findings):
            names = (*OPTIONS, "model", "marginalise", "prefix", "python_path")
            options = {name: getattr(self, name, None) for name in names}
            if self.correction != Settings.correction:  # the default cannot be told from a choice
                options["correction"] = self.correction
            reading = Reading(options, theory_product=self._require_product)
            draft, self._loader = Experiment.read(
                reading, self._settings(), self._with_overrides, self._overriding_arguments()
            )
        self._experiment = draft.but(set_up_findings=self._findings)
        self._listed_model = draft.model
        self.x = draft.dataset.x
        self.model_x = draft.dataset.model_x
        for name, entry in draft.nuisances.items():
            prior = (
                "Gaussian, mean {:g} and sd {:g}".format(*entry.prior) if entry.prior else "flat"
            )
            self.mpi_info("Marginalising over %s. Its prior is %s.", name, prior)

    def initialize_with_provider(self, provider: Any) -> None:
        """Take the parameters, which Cobaya knows only now, and with them k and the correction."""
        repeated, model = self.provider is not None, provider.model
        super().initialize_with_provider(provider)
        if repeated:
            return
        with setting_up(self.log, self._findings):
            wiring.require_own_modules([self, *suppliers_of(self, model)])
            cure = self._named_model.cure_for_ignored_parameter
            wiring.require_no_hidden_values(self, model, self._defaults(), self.prefix, cure)
            wiring.check_withheld_parameters(self, model, self.prefix)
            loaded = _loaded(self)
            names = sampled_parameters_of(self, model, needed=loaded.settings.counts_k)
            parameters = ModelParameters.reaching(self, model, prior_of(model), names, self.prefix)
            loaded.require_separate_names(model.parameterization.sampled_params())
            self._stored_chi2 = StoredChi2.claim(self, model, self._chi2_name)
            inputs = *self.input_params, *self.input_params_extra
            arguments = [name.removeprefix(self.prefix) for name in inputs]
            experiment = self._experiment = loaded.with_parameters(parameters, arguments)
        with as_logged_errors(self.log):
            if experiment.has_inverse:  # without one it can still predict, as for `compress`
                self._announce(experiment, model)

    def _settings(self) -> Settings:
        return Settings(self.correction, self.region_dims, self.n_params, self.normalised)

    def _announce(self, experiment: Experiment, model: Any) -> None:
        as_run = announce(self, experiment, other_terms(self, model))
        advise(self, experiment.model_findings())
        as_run = replace(as_run, findings=tuple(experiment.findings()))
        if has_own_logp(self):
            as_run = replace(as_run, obstacle=as_run.obstacle or record.OWN_LOGP)
        note_in_updated_input(model, self.get_name(), record.OPTION, as_run.stored())

    def logp(self, _derived: dict[str, float] | None = None, **params: float) -> float:
        log_like, chi2, _ = self._evaluate(params)
        if _derived is not None:
            _derived[self._chi2_name] = chi2
        return log_like

    def calculate(self, state: dict, want_derived: bool = True, **params: float) -> None:
        """As Cobaya's own, but with fewer calls: with few bins, they take most of the time."""
        if self._own_logp:
            super().calculate(state, want_derived, **params)
        else:
            state["logp"], chi2, state["seen"] = self._evaluate(params)
            if want_derived:
                state["derived"] = {self._chi2_name: chi2}
        if self._stored_chi2 and want_derived:
            self._stored_chi2.settle(state["derived"])

    def _evaluate(self, params: dict[str, float]) -> tuple[float, float, Prediction | None]:
        if self.prefix:
            params = {name.removeprefix(self.prefix): value for name, value in params.items()}
        try:
            return self._experiment.evaluate(params)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _require_product(self, name: str | None) -> Callable[..., Any]:
        """Add a theory's product to the requirements, and return what fetches it."""
        self._product_name = name
        return self._product

    def _product(self, **params: float) -> Any:
        name = self._product_name
        getter = getattr(self.provider, f"get_{name}", None)
        return getter() if getter else self.provider.get_result(name)

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(HartlapLikelihood, method)

    def _with_overrides(self, model: Model) -> Model:
        """Note the model that the option names, and return it with a subclass's changes."""
        self._named_model = model
        if self._overrides("predict"):
            model = model.predicting_with(self.predict)
        if self._overrides("nuisance_templates"):
            model = model.with_templates(self.nuisance_templates)
        own = ("predict", "nuisance_templates", "logp", "calculate")
        return replace(model, cost=Cost.COMPONENT) if any(map(self._overrides, own)) else model

    def _overriding_arguments(self) -> dict[str, bool]:
        """Return the arguments of a subclass's methods, and whether each has a default."""
        return named_arguments(self.predict) | named_arguments(self.nuisance_templates)

    def _defaults(self) -> list[str]:
        """The arguments that would take their defaults if Cobaya passed nothing."""
        own = self._overriding_arguments()
        return [*self._listed_model.optional, *(name for name, default in own.items() if default)]


def experiment_of(likelihood: HartlapLikelihood) -> Experiment:
    """The experiment that a likelihood evaluates."""
    experiment = _loaded(likelihood)
    if likelihood.model is None and not likelihood._overrides("predict"):
        raise no_model(None)
    return experiment


def has_own_logp(likelihood: HartlapLikelihood) -> bool:
    """Whether a subclass may return another ln L than its experiment's."""
    return likelihood._overrides("logp") or likelihood._overrides("calculate")


def with_means_spelt_out(likelihood: HartlapLikelihood) -> dict[str, Any]:
    """The options that use the simulations' mean, with its values in its place."""
    dataset, loader = _loaded(likelihood).dataset, likelihood._loader

    def spelt_out(option: Any) -> Any:
        if isinstance(option, Mapping) and option.keys().isdisjoint(["file", "derivatives"]):
            return {key: spelt_out(value) for key, value in option.items()}
        return np.asarray(dataset.full_mean).tolist() if loader.means_mean(option) else option

    given = {name: getattr(likelihood, name) for name in ("model", "marginalise")}
    found = {
        name: spelt_out(option) for name, option in given.items() if isinstance(option, Mapping)
    }
    changed = {name: option for name, option in found.items() if repr(option) != repr(given[name])}
    return changed | ({"data": dataset.full_data.tolist()} if dataset.data_is_mean else {})


def reload_simulations(likelihood: HartlapLikelihood) -> None:
    """Read again what the constructor let go of."""
    if _loaded(likelihood).is_gaussian:
        likelihood._experiment = _loaded(likelihood).but(dataset=likelihood._loader.dataset())


def _loaded(likelihood: HartlapLikelihood) -> Experiment:
    """With the settings as they are now, since a subclass may change them after loading."""
    if not hasattr(likelihood, "_experiment"):
        raise InputError("No data are loaded: call super().initialize() in yours.")
    if (settings := likelihood._settings()) != likelihood._experiment.settings:
        likelihood._experiment = likelihood._experiment.but(settings=settings)
    return likelihood._experiment
