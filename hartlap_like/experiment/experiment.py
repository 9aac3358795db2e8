"""The one object that the likelihood evaluates and the studies examine."""

import logging
import math
from collections.abc import Collection, Container, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Array
from ..errors import InputError, listing, one_of
from ..inputs.dataset import Dataset
from ..inputs.loading import OPTIONS, Loader
from ..stats.corrections import corrected_form, correction_named, count_k
from ..stats.effective import with_extra_modes
from ..stats.forms import Form
from ..stats.likelihood import LogLikelihood
from .counting import counted_k_doubt
from .models import Model, named_arguments, users_function
from .options import Nuisance, Settings, build_model, function_named, read_nuisances
from .parameters import Parameters, as_points
from .predictor import Predictor, at_point
from .priors import Priors, starting_points
from .problem import Problem

log = logging.getLogger("hartlap_like")

_PARTS = ("dataset", "model", "nuisances", "settings", "parameters")


class Experiment:
    """Data, the simulations behind their covariance, a model and priors, without Cobaya.

    It may have fewer simulations than bins: `check` and `compress` then work, and `log_like`
    says what is missing.

    Args:
        model: a function of the parameters by name, whose first argument gets `x` if it is so
            called; or "line", "power_law", "module:function" or `{"templates": ...}`.
        priors: for each parameter a pair (min, max), a frozen scipy distribution, a number that
            fixes it, or None for a flat prior without bounds, which is the default.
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
        self.parameters = Parameters.of(self.model, priors, prefix)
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
        values = self.evaluate_many(points)[0]
        return values.reshape(shape) if shape else float(values[0])

    def log_posterior(self, point: Any = None, /, **params: Any) -> Any:
        """`log_like` plus ln of the priors. Outside them it is −inf, with no call of the model."""
        points, shape = as_points(self.params, point, params)
        values, inside = np.full(len(points), -np.inf), self.priors.contain(points)
        if len(points := points[inside]):
            values[inside] = self.priors.log_density(points) + self.evaluate_many(points)[0]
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
    def k(self) -> float:
        """The k of the correction, before the modes of any extra covariance."""
        return count_k(self.settings.n_params, self.fitted, self.p)

    @cached_property
    def priors(self) -> Priors:
        """Those of the free parameters."""
        return Priors(self.parameters.priors)

    @cached_property
    def predictor(self) -> Predictor:
        """What calls the model."""
        return Predictor(self.model, self.nuisances, self.parameters, self.dataset.reduction)

    def forms(
        self, corrections: Iterable[str], n: int | None, p: int, variances: Array | None = None
    ) -> list[Form]:
        """The form under each correction, with these n and p and `Noise.variances`."""
        k = count_k(self.settings.n_params, self.fitted, p)
        k = k if n is None else with_extra_modes(k, n, p, variances)
        return [corrected_form(name, n, p, k, self.settings.region_dims) for name in corrections]

    def doubt_about_k(self, others: Mapping[str, Collection[str]]) -> str | None:
        """A warning, if priors, or other terms on these parameters, spoil the counted k."""
        priors = [
            *self.priors.shaped,
            *(entry.prior is not None for entry in self.nuisances.values()),
        ]
        shaped = [
            name for name, informative in zip(self.fitted, priors, strict=True) if informative
        ]
        counts = self.dataset.n_effective, self.p
        return counted_k_doubt(self.settings, *counts, self.fitted, {"priors": shaped, **others})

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
                varying = {name: reduce(t) for name, t in self.predictor.varying(arguments).items()}
                return *likelihood.evaluate(kept := reduce(prediction), varying), (kept, varying)
            log_like, chi2 = likelihood.of_vector(kept := reduce(prediction))
            if not math.isfinite(chi2):
                self.predictor.require_finite(prediction)
                log_like = -math.inf  # a finite prediction, so far off that χ² overflows
        except InputError as error:
            raise at_point(arguments, error) from None
        return log_like, chi2, (kept, {})

    def evaluate_many(self, points: Array) -> tuple[Array, Array]:
        """ln L and the uncorrected χ² at rows of the free parameters."""
        log_like, chi2 = np.full((2, len(points)), np.nan)
        if self.predictor.takes_batches:
            predictions = self.dataset.reduction(self.predictor.many(points))
            if not self.nuisances or np.isfinite(predictions).all():
                log_like, chi2 = self.likelihood.evaluate(predictions)
        for row in np.flatnonzero(~np.isfinite(chi2)):
            found = self.parameters.apply(self.evaluate, points[row])
            log_like[row], chi2[row] = found[:2] if found else (-np.inf, np.nan)
        return log_like, chi2

    @cached_property
    def problem(self) -> Problem:
        """The model of the kept bins, before any projection, for a fit."""
        parameters = self.parameters
        amplitudes = [e.prior and stats.norm(*e.prior) for e in self.nuisances.values()]
        priors = Priors([*parameters.priors, *amplitudes])
        draws = 0 if parameters.slow else 100
        return Problem(
            names=self.fitted,
            n_own=len(parameters.names),
            parts=self.predictor.parts,
            priors=priors,
            starts=starting_points(parameters.references, priors, draws),
            free=self.predictor.takes_batches and self.model.broadcasts,
            slow=parameters.slow,
            why_zero=parameters.why_zero,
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
