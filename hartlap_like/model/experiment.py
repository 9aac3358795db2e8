"""The one object that the likelihood evaluates and the studies examine."""

import math
import os
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ..arrays import Array
from ..emulator.emulator import Emulator
from ..errors import InputError, listing, refusing_unknown_options
from ..findings import Finding, collecting, report
from ..io.dataset import Dataset
from ..io.loading import OPTIONS
from ..io.sources import SourceLike
from ..stats.corrections import correction_named
from ..stats.counting import ParameterCount
from ..stats.likelihood import LogLikelihood
from ..stats.screening import NotFiniteError
from .cost import Cost
from .doubts import doubts_about_model
from .emulation import trained_parts, untrained_model
from .forward import ForwardModel
from .models import Model, named_arguments, users_function
from .options import Nuisance, build_model, function_named, load, read_nuisances
from .parameters import Parameters, as_points
from .predictor import Predictor, at_point
from .prior import Prior
from .settings import Settings
from .walls import least_in_prediction

Points = ArrayLike | Mapping[str, ArrayLike]

_PARTS = ("dataset", "model", "nuisances", "settings", "parameters", "emulator", "set_up_findings")
_PLAUSIBLE_CHI2 = 1e12  # below which a prediction has neither a NaN nor a wall


class Experiment:
    """A data vector, the simulations behind its covariance, a model and its priors.

    An experiment needs no Cobaya. Its keywords, except `priors` and `periodic`, are also the
    options of the Cobaya likelihood `HartlapLikelihood`.

    Several keywords take a *source*, which is an array, a list of numbers, a file name, or a
    dictionary such as `{"file": "pk.txt", "columns": ["P0", "P2"]}`. Give every source at the full
    length of the data, because the cuts are applied to all of them together.

    Parameters
    ----------
    data : source or "mean"
        The measured vector. With "mean" it is the mean of the simulations, and the covariance
        remains that of a single simulation unless you set `covariance_scale`. Only `forecast` can
        do without it.
    simulations : source
        The simulated data vectors, either as a table with one simulation per row or as a glob such
        as "mocks/pk_*.txt" with one simulation per file. Give exactly one of `simulations`,
        `covariance` and `inverse_covariance`, unless an emulator's suite gives the covariance.
    model : str, callable or dict
        The prediction of the data. "line" is a x + b, and "power_law" is a x^b. A function, or its
        name as "package.module:function", receives `x` as its first argument and then the
        parameters by name. (In an `Experiment` it may leave out `x`.) `{"templates": {name:
        source}}` is the sum of each template times the parameter of that name. `{"emulator":
        {"params": source, "vectors": source, "noise": 1, "log": False}}` is learnt from a suite of
        simulations, which may also give the covariance; no `correction` applies to it.
        `{"derivatives": {name: {"plus": source, "minus": source, "step": h, "fiducial": 0}}}` is
        linear about the mean of `simulations`, with slopes from finite differences. In Cobaya,
        `{"theory": product}` takes the prediction from a theory code.
    x : source, optional
        The coordinate of each bin, such as k or ell. The built-in models and `x_range` need it, and
        compression gives tighter errors with it.
    priors : dict, optional
        For each parameter, a pair (min, max), a frozen distribution of `scipy.stats`, or a number
        that fixes it. A parameter that has None, as all do by default, has a flat prior without
        bounds.
    periodic : str or list of str, optional
        The parameters that wrap round the range of their prior, as an angle does.
    correction : str, default "hartlap"
        How the likelihood allows for the noise of the covariance. It is one of "none", "hartlap",
        "sellentin_heavens", "dodelson_schneider", "percival2014", "percival2022_gaussian",
        "percival2022" and "matched". Use "matched" for intervals that contain the truth as often as
        they claim, and "none" for an analytic covariance.
    region_dims : int, default 1
        The number of parameters in the regions that "matched" calibrates: 1 for intervals, or 2 for
        contours.
    n_params : float, optional
        The number k of fitted parameters, which need not be whole. By default it is the number of
        sampled parameters that reach the likelihood, plus the marginalised amplitudes. Informative
        priors and other likelihoods reduce it, and `calibrate` finds by how much.
    normalised : bool, default False
        Include the constant that makes the likelihood a probability density of the data. A
        Student-t likelihood has one only if its exponent exceeds the number of bins.
    n_sims : int, optional
        With `simulations`, use only the first `n_sims` of them. With a covariance or its inverse,
        this is the number of simulations behind the matrix, which every correction except "none"
        requires.
    exclude_sims : list of int or str, optional
        Simulations to leave out, given by their row (counted from 0) or their file name, as `check`
        reports them. `n_sims` counts those that remain.
    covariance : source
        The sample covariance of the simulations, or an analytic covariance. It must hold no
        correction, unless `already_applied` names it.
    inverse_covariance : source
        A published inverse covariance. It is inverted whole, before any cut.
    already_applied : {"none", "hartlap"} or float, default "none"
        The correction that `covariance` or `inverse_covariance` already holds, by name or as the
        factor on the inverse. It is undone, so that nothing is corrected twice.
    extra_covariance : source, optional
        A matrix, or a vector of variances, that is known exactly, such as that of systematic
        errors. It is added to the simulations' covariance and is not corrected.
    covariance_scale : float, default 1
        A factor on the simulations' covariance, such as the ratio of their volume to that of the
        survey.
    known_mean : source, optional
        The true mean of the simulations. The covariance is then taken about it, which is worth one
        more simulation.
    resampling : {"jackknife", "bootstrap"}, optional
        Says that the rows of `simulations` are delete-one jackknife vectors or bootstrap resamples.
        Every correction is only approximate for them.
    n_regions : int, optional
        With bootstrap resamples, the number of independent regions that were resampled. Without it
        each resample counts as a simulation, and the errors may be far too small.
    x_range : pair, list of pairs or dict, optional
        Keep the bins with min <= x <= max. Give one pair [min, max], one pair for each block, or
        `{block: [min, max]}`.
    bin_range : pair of int, optional
        Keep the bins from start up to but excluding stop, counted from 0.
    mask : source, optional
        A vector with 1 for each bin to keep and 0 for each bin to cut.
    blocks : str or list of str, optional
        The names of the blocks to keep, where the data have named blocks.
    window : source, optional
        A matrix with one row per bin of the data and one column per point of the model. The
        prediction is multiplied by it.
    model_x : source, optional
        With `window`, the coordinates of the model's points. The model receives them as `x`.
    projection : source, optional
        A matrix with one row per kept bin and one column per summary, as `compress` writes it. The
        data, the simulations and the prediction are all projected on it.
    marginalise : dict, optional
        Linear amplitudes to integrate out analytically, as `{name: {"template": source, "prior":
        [mean, sd]}}`. An amplitude without "prior" has a flat one.
    prefix : str, default ""
        Put before the names of this likelihood's parameters, which keeps them apart from those of
        another one.
    path : str or path, optional
        The folder in which relative file names start. By default that is the working directory, and
        not the folder of a YAML file.
    python_path : str, optional
        A folder in which to look for the module that `model` names.

    Raises
    ------
    InputError
        If a file cannot be read, or the options contradict each other.

    See Also
    --------
    sample : Sample the posterior of an experiment.
    check : Examine its simulations and its fit.
    compress : Reduce its data to a few summaries.

    Notes
    -----
    An experiment may have fewer simulations than bins. `check` and `compress` then work, and
    `log_like` raises an error that says how many simulations are missing.

    Examples
    --------
    Nine simulations of two bins give Hartlap's factor 5/8, and here χ² is 2.

    >>> import hartlap_like as hl
    >>> experiment = hl.Experiment(data=[1, 2], covariance=[[1, 0], [0, 4]], n_sims=9,
    ...                            model=lambda a: [a, a], priors={"a": (-5, 5)})
    >>> experiment.params, experiment.log_like(a=0)
    (('a',), -0.625)
    """

    dataset: Dataset
    model: Model
    nuisances: Mapping[str, Nuisance]
    settings: Settings
    parameters: Parameters
    emulator: Emulator | None = None
    set_up_findings: Sequence[Finding] = ()

    @refusing_unknown_options
    def __init__(
        self,
        *,
        data: SourceLike | None = None,
        simulations: SourceLike | None = None,
        model: str | Callable[..., ArrayLike] | Mapping[str, Any] | None = None,
        x: SourceLike | None = None,
        priors: Mapping[str, Any] | None = None,
        periodic: str | Collection[str] = (),
        correction: str | None = None,
        region_dims: int = 1,
        n_params: float | None = None,
        normalised: bool = False,
        n_sims: int | None = None,
        exclude_sims: int | str | Sequence[int | str] | None = None,
        covariance: SourceLike | None = None,
        inverse_covariance: SourceLike | None = None,
        already_applied: str | float | None = None,
        extra_covariance: SourceLike | None = None,
        covariance_scale: float = 1,
        known_mean: SourceLike | None = None,
        resampling: str | None = None,
        n_regions: int | None = None,
        x_range: ArrayLike | Mapping[str, ArrayLike] | None = None,
        bin_range: Sequence[int] | None = None,
        mask: SourceLike | None = None,
        blocks: str | Sequence[str] | None = None,
        window: SourceLike | None = None,
        model_x: SourceLike | None = None,
        projection: SourceLike | None = None,
        marginalise: Mapping[str, Any] | None = None,
        prefix: str = "",
        path: str | os.PathLike | None = None,
        python_path: str | None = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name in OPTIONS}
        chosen = correction is not None
        self.settings = Settings(correction or "hartlap", region_dims, n_params, normalised, chosen)
        with collecting() as self.set_up_findings:
            loader, self.dataset, suite = load(options, model)
            if isinstance(model, Mapping) and "theory" in model:
                raise InputError(
                    "model: a Theory needs Cobaya. Give the study a Cobaya input instead."
                )
            if suite:
                if priors is None and not suite.table.chosen:
                    priors = dict.fromkeys(prefix + name for name in suite.table.varied)
                built = untrained_model(suite, [str(n).removeprefix(prefix) for n in priors or ()])
            elif function := function_named(model, python_path):
                built = _with_or_without_x(function, self.dataset.model_x, priors, prefix)
            else:
                built = build_model(model, self.dataset, loader, python_path)
            self.model = built.through(self.dataset.window)
            self.nuisances = read_nuisances(marginalise, self.dataset, loader)
            self.parameters = Parameters.of(self.model, priors, prefix, periodic)
            self.require_separate_names(self.params)
            if suite:
                given = self.parameters.unprefixed(dict.fromkeys(self.params))
                vars(self).update(trained_parts(suite, self.nuisances, self.parameters, given))
                if chosen:
                    text = "An emulator has its own Student-t, so `correction` has no effect."
                    report(Finding("unused-correction", text))
        for finding in (*doubts_about_model(self), *self.on_counted_k({})):
            report(finding)

    @classmethod
    def of(cls, **parts: Any) -> "Experiment":
        """Assemble one from a dataset, a model, nuisances, settings and parameters."""
        experiment = cls.__new__(cls)
        vars(experiment).update({name: parts[name] for name in _PARTS if name in parts})
        return experiment

    def but(self, **parts: Any) -> "Experiment":
        """A new experiment, with some parts replaced."""
        return self.of(**vars(self) | parts)

    def __repr__(self) -> str:
        if self.emulator:
            return (
                f"Experiment(an emulator of {len(self.emulator.summaries)} nodes, {self.p} "
                f"summaries, params {listing(self.params) or 'none'})"
            )
        return (
            f"Experiment(n = {self.dataset.n_sims}, p = {self.p}, k = {self.k}, "
            f"correction '{self.settings.correction}', params {listing(self.params) or 'none'})"
        )

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that a vector has."""
        return tuple(self.parameters.names)

    def log_like(self, point: Points | None = None, /, **params: ArrayLike) -> Any:
        """Evaluate the corrected log-likelihood, without the priors.

        Parameters
        ----------
        point : array_like or dict, optional
            A vector in the order of `params`, a table with one point per row, or a dictionary. A
            pandas or astropy table that has the parameters' names is read by name.
        **params : float or array_like
            The parameters by name, in place of `point`.

        Returns
        -------
        float or ndarray
            The value of ln L, or an array with one value per point.
        """
        points, shape = as_points(self.params, point, params)
        values = self.evaluate_many(self.prior.wrapped(points))[0]
        return values.reshape(shape) if shape else float(values[0])

    def log_posterior(self, point: Points | None = None, /, **params: ArrayLike) -> Any:
        """Evaluate the corrected log-likelihood plus the log-density of the priors.

        Parameters
        ----------
        point : array_like or dict, optional
            A vector in the order of `params`, a table with one point per row, or a dictionary. A
            pandas or astropy table that has the parameters' names is read by name.
        **params : float or array_like
            The parameters by name, in place of `point`.

        Returns
        -------
        float or ndarray
            The value, or an array with one value per point. Outside the priors it is minus
            infinity, and the model is not called.
        """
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

    def require_no_emulator(self, why: str) -> None:
        """Refuse one, for a study that would take its likelihood for a Gaussian."""
        if self.emulator:
            raise InputError(f"the model is an emulator, {why}")

    def weight(self, n_params: float | None = None) -> float:
        """The factor on χ² that gives calibrated errors, for this k or the counted one."""
        return self.count.at(n_params).weight(self.dataset.noise.variances)

    def findings(self) -> list[Finding]:
        """Return what its user should be told, apart from what depends on other likelihoods."""
        return [*self.set_up_findings, *doubts_about_model(self)]

    def on_coverage(self) -> list[Finding]:
        """Return a finding if its correction gives too little coverage."""
        return self.settings.on_coverage(self.count, self.dataset.noise.variances)

    def on_counted_k(self, others: Mapping[str, Collection[str]]) -> list[Finding]:
        """Return a finding if priors, or other terms on these parameters, spoil the counted k."""
        prior = self.forward.prior
        shaped = [name for name, shaped in zip(prior.names, prior.shaped, strict=True) if shaped]
        return self.settings.on_counted_k(self.count, self.fitted, {"priors": shaped, **others})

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
        dataset, _ = self.dataset, self.dataset.data  # which may be missing
        if dataset.n_sims is not None and not dataset.n_regions:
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
        if self.emulator:  # whose own ln L has about this shape
            return LogLikelihood(self.dataset.data, self.dataset.covariance, correction="none")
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
        if self.emulator:
            log_likes, chi2s, kept = self._emulated(self.emulator, arguments)
            return float(log_likes[0]), float(chi2s[0]), (kept[0], {})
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
        if self.emulator and self.predictor.cost is Cost.VECTORISED:
            log_like[:], chi2[:], _ = self._emulated(self.emulator, self.parameters.columns(points))
        elif self.predictor.cost <= Cost.FUNCTION:
            likelihood, whole = self.likelihood, self.predictor.many(points)
            with suppress(NotFiniteError):  # which is said below, with the point
                log_like, chi2 = likelihood.evaluate(self.dataset.reduction(whole))
            if (forbidden := self.predictor.forbids(whole)).any():
                log_like[forbidden], chi2[forbidden] = -np.inf, np.inf
        for row in np.flatnonzero(np.isnan(log_like)):
            found = self.parameters.apply(self.evaluate, points[row])
            log_like[row], chi2[row] = found[:2] if found else (-np.inf, np.nan)
        return log_like, chi2

    def _emulated(self, emulator: Emulator, arguments: dict[str, Any]) -> tuple[Array, ...]:
        log_like, *others = emulator.evaluate(emulator.points(arguments), self.dataset.full_data)
        if self.settings.normalised:
            log_like += emulator.predictive.form.log_norm(self.p)
        return log_like, *others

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
        text = f"The model's argument '{first}' has no prior, so it gets x."
        report(Finding("argument-gets-x", text))
    if x is None and not has_default:
        raise InputError("the model takes x. Give x, with a window model_x, or a prior for it.")
    return users_function(function) if x is None else users_function(function, x)
