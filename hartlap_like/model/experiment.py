"""The one object that the likelihood evaluates and the studies examine."""

import logging
import math
from collections.abc import Collection, Container, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Array
from ..errors import InputError, listing, one_of
from ..io.dataset import Dataset
from ..io.loading import OPTIONS, Loader
from ..stats.corrections import correction_named
from ..stats.counting import ParameterCount
from ..stats.likelihood import LogLikelihood
from ..stats.screening import NotFiniteError
from .cost import Cost
from .forward import ForwardModel
from .models import Model, named_arguments, users_function
from .options import Nuisance, build_model, function_named, read_nuisances
from .parameters import Parameters, as_points
from .predictor import Predictor, at_point
from .prior import Prior
from .settings import Settings
from .walls import least_in_prediction

log = logging.getLogger("hartlap_like")

_PARTS = ("dataset", "model", "nuisances", "settings", "parameters")
_PLAUSIBLE_CHI2 = 1e12  # below which a prediction has neither a NaN nor a wall


class Experiment:
    """Data, the simulations behind their covariance, a model and priors, without Cobaya.

    It may have fewer simulations than bins: `check` and `compress` then work, and `log_like`
    says what is missing.

    Args:
        model: a function of the parameters by name, whose first argument gets `x` if it is so
            called; or "line", "power_law", "module:function" or `{"templates": ...}`.
        priors: for each parameter a pair (min, max), a frozen scipy distribution, a number that
            fixes it, or None for a flat prior without bounds, which is the default.
        periodic: the parameters that wrap round the range of their prior, as an angle does.
        options: those of the Cobaya likelihood, such as `data`, `simulations` and `correction`.

    >>> experiment = Experiment(data=[1, 2], covariance=[[1, 0], [0, 4]], n_sims=9,
    ...                         model=lambda a: [a, a], priors={"a": (-5, 5)})
    >>> experiment.params, experiment.log_like(a=0)
    (('a',), -0.625)
    """

    dataset: Dataset
    model: Model
    nuisances: Mapping[str, Nuisance]
    settings: Settings
    parameters: Parameters

    def __init__(
        self,
        *,
        model: Any = None,
        priors: Mapping[str, Any] | None = None,
        periodic: str | Collection[str] = (),
        correction: str | None = None,
        region_dims: int = 1,
        n_params: float | None = None,
        normalised: bool = False,
        marginalise: Mapping[str, Any] | None = None,
        prefix: str = "",
        python_path: str | None = None,
        **options: Any,
    ) -> None:
        for name in options:
            one_of("option", name, [*OPTIONS, *named_arguments(Experiment)])
        chosen = correction is not None
        self.settings = Settings(correction or "hartlap", region_dims, n_params, normalised, chosen)
        loader = Loader(options)
        self.dataset = loader.dataset()
        if isinstance(model, Mapping) and "theory" in model:
            raise InputError("model: a Theory needs Cobaya. Give the study a Cobaya input instead.")
        if function := function_named(model, python_path):
            built = _with_or_without_x(function, self.dataset.model_x, priors, prefix)
        else:
            built = build_model(model, self.dataset, loader, python_path)
        self.model = built.through(self.dataset.window)
        self.nuisances = read_nuisances(marginalise, self.dataset, loader)
        self.parameters = Parameters.of(self.model, priors, prefix, periodic)
        self.require_separate_names(self.params)
        if doubt := self.doubt_about_k({}):
            log.warning("%s `hartlap_like.calibrate` finds it.", doubt)

    @classmethod
    def of(cls, **parts: Any) -> "Experiment":
        """Assemble one from a dataset, a model, nuisances, settings and parameters."""
        experiment = cls.__new__(cls)
        vars(experiment).update({name: parts[name] for name in _PARTS})
        return experiment

    def but(self, **parts: Any) -> "Experiment":
        """A new experiment, with some parts replaced."""
        return self.of(**vars(self) | parts)

    def __repr__(self) -> str:
        return (
            f"Experiment(n = {self.dataset.n_sims}, p = {self.p}, k = {self.k}, "
            f"correction '{self.settings.correction}', params {listing(self.params) or 'none'})"
        )

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that a vector has."""
        return tuple(self.parameters.names)

    def log_like(self, point: Any = None, /, **params: Any) -> Any:
        """The corrected ln L, without the priors.

        Give the parameters by name, as a dictionary, or as a vector in the order of `params`.
        Arrays of values, or a table with one point a row, give an array.
        """
        points, shape = as_points(self.params, point, params)
        values = self.evaluate_many(self.prior.wrapped(points))[0]
        return values.reshape(shape) if shape else float(values[0])

    def log_posterior(self, point: Any = None, /, **params: Any) -> Any:
        """`log_like` plus ln of the priors. Outside them it is −inf, with no call of the model."""
        points, shape = as_points(self.params, point, params)
        points = self.prior.wrapped(points)
        values, inside = np.full(len(points), -np.inf), self.prior.contains(points)
        if len(points := points[inside]):
            values[inside] = self.prior.log_density(points) + self.evaluate_many(points)[0]
        return values.reshape(shape) if shape else float(values[0])

    # All below serves the rest of the package.

    @property
    def p(self) -> int:
        """The number of bins after the cuts, or of summaries."""
        return self.dataset.reduction.n_out

    @property
    def fitted(self) -> list[str]:
        """The free parameters, and then the marginalised amplitudes."""
        return [*self.parameters.names, *self.nuisances]

    @property
    def count(self) -> ParameterCount:
        """Its n, p and k."""
        return self.settings.count(self.dataset.n_effective, self.p, self.fitted)

    @property
    def k(self) -> float:
        """The k of the correction, before the modes of any extra covariance."""
        return self.count.k()

    @property
    def prior(self) -> Prior:
        """That of the free parameters."""
        return self.parameters.prior

    @cached_property
    def predictor(self) -> Predictor:
        """What calls the model."""
        reduction = self.dataset.reduction
        least = least_in_prediction(reduction.cut(self.dataset.full_data))
        return Predictor(self.model, self.nuisances, self.parameters, reduction, least)

    def with_settings(self, **changes: Any) -> "Experiment":
        """A new experiment, with another correction or `n_params`."""
        return self.but(settings=replace(self.settings, **changes))

    def weight(self, n_params: float | None = None) -> float:
        """The factor on χ² that gives calibrated errors, for this k or the counted one."""
        return self.count.at(n_params).weight(self.dataset.noise.variances)

    def doubt_about_k(self, others: Mapping[str, Collection[str]]) -> str | None:
        """A warning, if priors, or other terms on these parameters, spoil the counted k."""
        prior = self.forward.prior
        shaped = [name for name, shaped in zip(prior.names, prior.shaped, strict=True) if shaped]
        return self.settings.doubt_about_k(self.count, self.fitted, {"priors": shaped, **others})

    @property
    def has_inverse(self) -> bool:
        """Whether there is a ln L: see `require_inverse`."""
        try:
            self.require_inverse()
        except InputError:
            return False
        return True

    def require_inverse(self) -> None:
        """Refuse too few simulations for the correction, and a singular covariance."""
        dataset = self.dataset
        if dataset.n_sims is not None:
            correction_named(self.settings.correction).require(
                dataset.n_sims, self.p, known_mean=dataset.known_mean is not None
            )
        dataset.factorised_covariance()

    def require_separate_names(self, sampled: Container[str]) -> None:
        """Refuse an amplitude that is marginalised and sampled too."""
        prefix = self.parameters.prefix
        if twice := [name for name in self.nuisances if prefix + name in sampled]:
            raise InputError(f"{listing(twice)} is both marginalised and sampled. Keep one.")

    @cached_property
    def likelihood(self) -> LogLikelihood:
        """ln L as a function of the cut and projected prediction."""
        self.require_inverse()
        reduce, settings = self.dataset.reduction, self.settings
        settings.require_region(self.count)
        return LogLikelihood(
            self.dataset.data,
            self.dataset.covariance,
            correction=settings.correction,
            n_params=self.k,
            region_dims=settings.region_dims,
            normalised=settings.normalised,
            extra_covariance=self.dataset.noise,
            marginalise={
                name: {"prior": entry.prior}
                | ({} if entry.template is None else {"template": reduce(entry.template)})
                for name, entry in self.nuisances.items()
            },
        )

    def evaluate(self, arguments: dict[str, Any]) -> tuple[float, float, tuple]:
        """ln L, the uncorrected χ² and what `Residuals` takes, for the model's own arguments."""
        likelihood, model, reduce = self.likelihood, self.model, self.dataset.reduction
        prediction = model.function(**arguments)
        try:
            if type(prediction) is not np.ndarray or (
                prediction.shape != (reduce.length,) or prediction.dtype != float
            ):
                prediction = self.predictor.full_length(prediction)
            if self.nuisances or model.templates:
                self.predictor.require_finite(prediction)
                whole = self.predictor.varying(arguments)
                varying = {name: reduce(template) for name, template in whole.items()}
                if any(map(self.predictor.forbids, (prediction, *whole.values()))):
                    return -math.inf, math.inf, (reduce(prediction), varying)
                return *likelihood.evaluate(kept := reduce(prediction), varying), (kept, varying)
            log_like, chi2 = likelihood.of_vector(kept := reduce(prediction))
            if not chi2 < _PLAUSIBLE_CHI2:
                self.predictor.require_finite(prediction)
                if self.predictor.forbids(prediction) or not math.isfinite(chi2):
                    log_like, chi2 = -math.inf, math.inf
        except InputError as error:
            raise at_point(arguments, error) from None
        return log_like, chi2, (kept, {})

    def evaluate_many(self, points: Array) -> tuple[Array, Array]:
        """ln L and the uncorrected χ² at rows of the free parameters."""
        log_like, chi2 = np.full((2, len(points)), np.nan)
        if self.predictor.cost <= Cost.FUNCTION:
            likelihood, whole = self.likelihood, self.predictor.many(points)
            with suppress(NotFiniteError):  # which is said below, with the point
                log_like, chi2 = likelihood.evaluate(self.dataset.reduction(whole))
            if (forbidden := self.predictor.forbids(whole)).any():
                log_like[forbidden], chi2[forbidden] = -np.inf, np.inf
        for row in np.flatnonzero(np.isnan(log_like)):
            found = self.parameters.apply(self.evaluate, points[row])
            log_like[row], chi2[row] = found[:2] if found else (-np.inf, np.nan)
        return log_like, chi2

    @cached_property
    def forward(self) -> ForwardModel:
        """The model of the kept bins, before any projection, with the amplitudes as parameters."""
        given = {name: entry.prior for name, entry in self.nuisances.items()}
        amplitudes = Prior.of(
            {name: prior and stats.norm(*prior) for name, prior in given.items()},
            {name: prior[0] if prior else 0.0 for name, prior in given.items()},
        )
        prior, predictor = self.prior.restricted(self.fitted, amplitudes), self.predictor
        return ForwardModel(
            prior.unwrapped, len(self.params), predictor.parts, predictor.cost, predictor.why_zero
        )


def _with_or_without_x(function: Any, x: Array | None, priors: Any, prefix: str) -> Model:
    """A function's first argument gets x if it is called so, or if nothing else can be meant."""
    first, has_default = next(iter(named_arguments(function).items()), ("", True))
    if prefix + first in (priors or ()):
        return users_function(function)
    if first != "x":
        if x is None or priors is None or has_default:
            return users_function(function)
        log.warning("The model's argument '%s' has no prior, so it gets x. Call it x.", first)
    if x is None and not has_default:
        raise InputError("the model takes x. Give x, with a window model_x, or a prior for it.")
    return users_function(function) if x is None else users_function(function, x)
