"""The Cobaya likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.model import as_requirement_list
from numpy.typing import ArrayLike

from .. import __version__
from ..arrays import Array
from ..errors import InputError, blaming, listing, naming
from ..inputs.loading import OPTIONS, Loader
from ..stats.corrections import correction_named
from ..stats.likelihood import LogLikelihood
from ..stats.screening import require_finite
from .internals import sampled_parameters_of
from .model_options import build_model, read_nuisances, theory_product
from .reporting import announce, as_logged_errors, choose_k


class HartlapLikelihood(Likelihood):
    r"""
    Likelihood of a data vector whose covariance is estimated from a finite number of simulations,
    corrected for the noise of that estimate \cite{Hartlap:2006kj}.
    """

    # The options are described in HartlapLikelihood.yaml. After set-up, `x` is the loaded array.
    x: Any
    model: Any
    correction: str
    region_dims: int
    n_params: int | None
    marginalise: Any
    normalised: Any
    prefix: str

    # For the commands: load and predict, but build no likelihood, so that n < p is no obstacle.
    _inspecting: bool = False

    def __init__(self, *args: Any, initialize: bool = True, **options: Any) -> None:
        super().__init__(*args, initialize=initialize, **options)
        if initialize and not hasattr(self, "_reduction"):
            raise LoggedError(self.log, "No data are loaded: call super().initialize() in yours.")

    def predict(self, **params: float) -> ArrayLike:
        """The model at the data's full length. Override it together with `get_requirements`."""
        assert self._model is not None
        return self._model.function(**params)

    def nuisance_templates(self, **params: float) -> Mapping[str, ArrayLike]:
        """Override it to give `marginalise` full-length templates that depend on parameters."""
        return {}

    def get_requirements(self) -> Any:
        """The model's parameters, or the product of a Theory."""
        names = [self.prefix + name for name in self._model.required] if self._model else []
        if product := theory_product(self.model):
            names.append(product)
        return dict.fromkeys(names) | dict(as_requirement_list(getattr(self, "requires", [])))

    def get_can_support_params(self) -> list[str]:
        return [self.prefix + name for name in self._model.optional] if self._model else []

    def get_can_provide_params(self) -> list[str]:
        return [*super().get_can_provide_params(), self._chi2_name]

    def get_version(self) -> str:
        return __version__

    def initialize(self) -> None:
        """Load and check all input."""
        self.prefix = str(self.prefix or "")
        self._chi2_name = self.prefix + "raw_chi2"
        self._own_logp = self._overrides("logp")
        self._varying_templates = self._overrides("nuisance_templates")
        with as_logged_errors(self.log):
            loader = Loader({name: getattr(self, name) for name in OPTIONS})
            correction = correction_named(self.correction)
            if self.normalised not in (True, False):
                raise InputError(f"normalised must be true or false; got {self.normalised!r}.")

            def require_enough(n: int, p: int) -> None:
                if not self._inspecting:
                    correction.require(n, p, known_mean="known_mean" in loader.options)

            dataset = loader.dataset(require_enough)
            self.x, self._reduction, self._data = dataset.x, dataset.reduction, dataset.data
            self._model = None
            if self.model is not None or not self._overrides("predict"):
                python_path = getattr(self, "python_path", None)
                self._model = build_model(self.model, dataset, loader, python_path, self._product)
            self._predict: Callable[..., ArrayLike] = self.predict
            if self._model and not self._overrides("predict"):
                self._predict = self._model.function
            self._nuisances = read_nuisances(
                self.marginalise, dataset, loader, self._varying_templates
            )
            if self._inspecting:
                self._dataset = dataset
                return
            self._covariance = dataset.factorised_covariance()
        for name, entry in self._nuisances.items():
            prior = (
                "Gaussian, mean {:g} and sd {:g}".format(*entry["prior"])
                if entry["prior"]
                else "flat"
            )
            self.mpi_info("Marginalising over %s. Its prior is %s.", name, prior)
        if dataset.resampling:
            self.mpi_warning("Every correction is approximate for %s vectors.", dataset.resampling)

    def initialize_with_provider(self, provider: Any) -> None:
        """Count the parameters, which Cobaya knows only now, and choose the correction."""
        repeated = self.provider is not None
        super().initialize_with_provider(provider)
        sampled = provider.model.parameterization.sampled_params()
        if twice := [name for name in self._nuisances if self.prefix + name in sampled]:
            raise LoggedError(
                self.log, "%s is both marginalised and sampled. Keep one.", listing(twice)
            )
        if not (repeated or self._inspecting):
            self._log_like = self._corrected(sampled_parameters_of(self, provider.model))

    def logp(self, _derived: dict[str, float] | None = None, **params: float) -> float:
        log_like, chi2 = self._evaluate(params)
        if _derived is not None:
            _derived[self._chi2_name] = chi2
        return log_like

    def calculate(self, state: dict, want_derived: bool = True, **params: float) -> None:
        """As Cobaya's own, but with fewer calls: with few bins, they take most of the time."""
        if self._own_logp:
            super().calculate(state, want_derived, **params)
            return
        state["logp"], chi2 = self._evaluate(params)
        if want_derived:
            state["derived"] = {self._chi2_name: chi2}

    def _evaluate(self, params: dict[str, float]) -> tuple[float, float]:
        """ln L and the uncorrected χ² at one point."""
        if self.prefix:
            params = {name.removeprefix(self.prefix): value for name, value in params.items()}
        prediction = self._predict(**params)
        templates = self.nuisance_templates(**params) if self._varying_templates else None
        try:
            vector = self._full_length(prediction)
            varying = {n: self._full_length(t) for n, t in templates.items()} if templates else {}
            if self._inspecting:
                self._seen = vector, varying
                self._require_finite(vector)
                return 0.0, 0.0
            if self._nuisances or varying:
                self._require_finite(vector)
                varying = {name: self._reduction(t) for name, t in varying.items()}
                return self._log_like.evaluate(self._reduction(vector), varying)
            log_like, chi2 = self._log_like._of_vector(self._reduction(vector))
            if not math.isfinite(chi2):
                self._require_finite(vector)
                log_like = -math.inf  # a finite prediction, so far off that χ² overflows
        except InputError as error:
            raise self._failure(params, error) from None
        return log_like, chi2

    @property
    def _takes_batches(self) -> bool:
        """Whether `_predict_many` and `_logp_many` stand for `predict` and `logp`."""
        own = ("predict", "nuisance_templates", "logp", "calculate")
        return not (any(map(self._overrides, own)) or theory_product(self.model))

    def _predict_many(self, inputs: Mapping[str, Array]) -> Array:
        """One full-length prediction for each point, given the values of every input parameter."""
        assert self._model is not None
        columns = {name.removeprefix(self.prefix): inputs[name] for name in self.input_params}
        if self._model.broadcasts:
            return self._model.function(**{name: v[:, None] for name, v in columns.items()})
        points = zip(*(values.tolist() for values in columns.values()), strict=True)
        predictions = np.empty((len(next(iter(inputs.values()))), self._reduction.length))
        for row, point in zip(predictions, points, strict=True):
            params = dict(zip(columns, point, strict=True))
            try:
                row[:] = self._full_length(self._model.function(**params))
            except InputError as error:
                raise self._failure(params, error) from None
        return predictions

    def _logp_many(self, inputs: Mapping[str, Array]) -> tuple[Array, Array]:
        """ln L and the uncorrected χ² of each point."""
        predictions = self._predict_many(inputs)
        log_like, chi2 = self._log_like.evaluate(self._reduction(predictions))
        for row in np.flatnonzero(~np.isfinite(chi2)):
            log_like[row] = self.logp(**{name: inputs[name][row] for name in self.input_params})
        return log_like, chi2

    @cached_property
    def _log_like(self) -> LogLikelihood:
        """Outside a Cobaya model, k is the number of the model's own parameters."""
        return self._corrected(self._model.required if self._model else ())

    def _corrected(self, sampled: Sequence[str]) -> LogLikelihood:
        covariance = self._covariance
        nuisances = {
            name: entry | {"template": self._reduction(entry["template"])}
            if "template" in entry
            else entry
            for name, entry in self._nuisances.items()
        }
        with as_logged_errors(self.log):
            n, p = covariance.n_effective, covariance.n_bins
            k = choose_k(self, [*sampled, *nuisances], self.n_params, p)
            log_like = LogLikelihood(
                self._data,
                covariance,
                correction=self.correction,
                n_params=k,
                region_dims=self.region_dims,
                normalised=self.normalised,
                marginalise=nuisances,
            )
            announce(self, self.correction, n, p, k, self.region_dims)
        return log_like

    def _product(self) -> Any:
        name = self.model["theory"]
        getter = getattr(self.provider, f"get_{name}", None)
        return getter() if getter else self.provider.get_result(name)

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(HartlapLikelihood, method)

    def _full_length(self, values: ArrayLike) -> Array:
        vector = np.asarray(values)
        if vector.shape != (self._reduction.length,) or vector.dtype.kind not in "fiu":
            raise InputError(
                f"the model gave an array of shape {vector.shape} and type {vector.dtype}, and the "
                f"data have length {self._reduction.length}. Return a real number for every bin, "
                "also for those that are cut."
            )
        return vector

    def _require_finite(self, prediction: Array) -> None:
        with blaming("the model's prediction is not finite; check the model and the priors"):
            require_finite(self._reduction.cut(prediction), self._reduction.keep)

    def _failure(self, params: Mapping[str, float], error: InputError) -> LoggedError:
        return LoggedError(self.log, "%s%s", f"At {naming(params)}: " if params else "", error)
