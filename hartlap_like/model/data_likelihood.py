"""A likelihood that compares data with a prediction, whatever the kind of its model.

The covariance comes from n simulations of p bins, counted after the cuts and any projection, and k
parameters are fitted. The *uncorrected χ²* uses the inverse sample covariance as it is. A
*nuisance* is a linear amplitude of a template, which ln L marginalises analytically. A *wall* is a
huge finite value, such as 1e30, by which a model forbids a point. A *finding* is a warning for the
user. The *correction* is how ln L allows for the noise of the sample covariance. An *extra
covariance* is known exactly, and adds to that. `dataset.noise.variances` are its eigenvalues
relative to the sample covariance, or None if there is none.
"""

import math
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy import stats

from ..arrays import Array
from ..errors import InputError, listing
from ..findings import Finding
from ..io.dataset import Dataset
from ..io.loading import Loader
from ..stats.corrections import correction_named
from ..stats.counting import ParameterCount
from ..stats.screening import NotFiniteError
from . import likelihood_findings
from .derived_functions import DerivedFunction
from .description import Description
from .forward import ForwardModel
from .kinds.reading import Reading
from .kinds.registry import read_model
from .likelihood import Density, Prediction
from .model_noise import Allowance, ModelNoise
from .models import Model
from .nuisances import Nuisance, read_nuisances
from .origin import Origin
from .parameters import Parameters
from .predictor import Predictor
from .prior import Prior
from .settings import CorrectionSettings
from .template_functions import with_template_functions
from .walls import smallest_wall_in_prediction

# A copy takes over these attributes, and works out all the cached ones anew.
_PARTS = (
    "dataset",
    "model",
    "nuisances",
    "model_noise",
    "allowance",
    "settings",
    "parameters",
    "derived",
    "set_up_findings",
    "origin",
)
# A prediction whose χ² is below this has neither a NaN nor a wall, so it need not be searched.
_MAX_PLAUSIBLE_CHI2 = 1e12


class DataLikelihood:
    """The `Likelihood` of one data set. Its subclass `Experiment` adds what users call.

    Python and Cobaya both build one in two steps: `read`, and then `with_parameters`. It asks its
    `model` for all that depends on the kind of model.

    Attributes
    ----------
    dataset
        The data, their cuts and their covariance. Where the density is not Gaussian, the covariance
        is that of a similar Gaussian, and only guides fits and draws.
    model
        The prediction as a function of its arguments.
    nuisances
        The marginalised amplitudes, by name.
    model_noise, allowance
        The noise of any parts of those two that come from simulations, and how they have been
        changed for it. The second is None if they are as they were measured.
    settings
        The options that choose the correction.
    parameters
        The free parameters, their prior, and how they become the model's arguments.
    derived
        The functions of the derived parameters, by name.
    set_up_findings
        The findings that arose while the options were read.
    origin
        Those options, and the loader of their files.
    """

    dataset: Dataset
    model: Model
    nuisances: Mapping[str, Nuisance]
    settings: CorrectionSettings
    parameters: Parameters
    model_noise: ModelNoise | None = None
    allowance: Allowance | None = None
    derived: Mapping[str, DerivedFunction] = MappingProxyType({})
    set_up_findings: Sequence[Finding] = ()
    origin: Origin = Origin()

    # Set-up and changed copies.

    @classmethod
    def read(
        cls,
        reading: Reading,
        settings: CorrectionSettings,
        adapt: Callable[[Model], Model] = lambda model: model,
        unlisted_params: Collection[str] = (),
    ) -> tuple[Self, Loader]:
        """Read the data, the model and the nuisances, none of which needs the priors.

        Parameters
        ----------
        reading, settings
            The user's options, and those among them that choose the correction.
        adapt
            A function that changes the model named in the options, as a Cobaya subclass does.
        unlisted_params
            The names of further parameters that the changed model takes.

        Returns
        -------
        draft
            The likelihood with flat priors, which `with_parameters` completes.
        loader
            The loader that read its files.
        """
        options = reading.options
        model, dataset, loader = read_model(options.get("model"), reading)
        model = adapt(model)
        model_has_templates = model.templates is not None
        nuisances = read_nuisances(options.get("marginalise"), dataset, loader, model_has_templates)
        python_path = options.get("python_path")
        model = with_template_functions(
            model, nuisances, dataset.model_x, python_path, unlisted_params
        )
        draft = cls.from_parts(
            dataset=dataset,
            model=model.with_window(dataset.window),
            nuisances=nuisances,
            settings=settings,
            parameters=Parameters.from_options(model, prefix=options.get("prefix") or ""),
            origin=Origin(options, loader),
        )
        if draft.is_gaussian and (model.noisy_parts or draft.n_averaged):
            noise = ModelNoise.from_likelihood(draft, loader.without_compression(dataset))
            draft = draft.with_parts(model_noise=noise)
        return draft, loader

    def with_parameters(self, parameters: Parameters, arguments: Collection[str]) -> Self:
        """Return the finished likelihood, given its parameters.

        `arguments` has the names of all that the model will be given, whether free or fixed. An
        emulator is trained in this step.
        """
        likelihood = self.with_parts(parameters=parameters)
        likelihood.require_separate_names(parameters.names)
        return self.model.finish_set_up(likelihood, arguments).with_model_noise()

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        """Return a likelihood that has these attributes, without calling `__init__`."""
        likelihood = cls.__new__(cls)
        vars(likelihood).update(parts)
        return likelihood

    @property
    def parts(self) -> dict[str, Any]:
        """The attributes from which the likelihood is assembled, by name."""
        return {name: value for name, value in vars(self).items() if name in _PARTS}

    def with_parts(self, **parts: Any) -> Self:
        """Return a copy with some attributes replaced, and with nothing cached."""
        return self.from_parts(**(self.parts | parts))

    def with_settings(self, **changes: Any) -> Self:
        """Return a copy with some settings changed, such as `correction` or `n_params`."""
        return self.with_parts(settings=replace(self.settings, **changes))

    def with_data(self, data: Array) -> Self:
        """Return a copy with other data of shape (p,), which are cut and projected already."""
        return self.with_parts(dataset=self.dataset.with_data(data)).with_model_noise()

    def with_model_noise(self) -> Self:
        """Return the likelihood that allows for the noise of its model, given its present data."""
        if self.model_noise is None or not self.dataset.has_data:
            return self
        return self.model_noise.added_to(self.as_measured())

    def as_measured(self) -> Self:
        """Return the likelihood that takes its model as exact, until `with_model_noise`."""
        allowance = self.allowance
        if allowance is None:
            return self
        return self.with_parts(
            dataset=self.dataset.with_model_noise(0.0),
            model=allowance.measured_model,
            nuisances=allowance.measured_nuisances,
            allowance=None,
        )

    def nuisances_with_mean_changed(self, change: Array) -> Mapping[str, Nuisance]:
        """Return the nuisances, with `change` added to each template that is the simulations' mean.

        `change` has the full length of the data, before any cut.
        """
        changed = {
            name: replace(nuisance, template=nuisance.template + change)
            for name, nuisance in self.nuisances.items()
            if nuisance.n_averaged and nuisance.template is not None
        }
        return {**self.nuisances, **changed}

    # The parameters, and n, p and k.

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return tuple(self.parameters.names)

    @property
    def prior(self) -> Prior:
        """The prior of the free parameters."""
        return self.parameters.prior

    @property
    def fitted_names(self) -> list[str]:
        """The names of the free parameters, and then of the marginalised amplitudes."""
        return [*self.parameters.names, *self.nuisances]

    @property
    def p(self) -> int:
        """The number of bins after the cuts, or the number of summaries after a projection."""
        return self.dataset.reduction.reduced_length

    @cached_property
    def parameter_count(self) -> ParameterCount:
        """The numbers n, p and k."""
        return self.settings.parameter_count(self.dataset.n_effective, self.p, self.fitted_names)

    @property
    def k(self) -> float:
        """The k of the correction: the option `n_params`, or else the fitted parameters, up to p.

        An extra covariance acts like further fitted parameters, which are not counted here.
        """
        return self.parameter_count.k()

    def chi2_weight(self, n_params: float | None = None) -> float:
        """Return the factor on χ² that gives calibrated errors, for k = `n_params`.

        It is [(n − p + k − 1)/(n − 1)]², with k raised for any extra covariance, or 1 if the
        covariance is exact. By default k is counted, even if the settings give one.
        """
        return self.parameter_count.with_n_params(n_params).weight(self.dataset.noise.variances)

    @property
    def n_averaged(self) -> int | None:
        """The number of simulations whose mean the model or a template holds, if any does."""
        if self.model.n_averaged:
            return self.model.n_averaged
        for nuisance in self.nuisances.values():
            if nuisance.n_averaged:
                return nuisance.n_averaged
        return None

    # Refusals.

    @property
    def is_gaussian(self) -> bool:
        """Whether the data are the prediction plus Gaussian noise of one covariance."""
        return self.model.why_not_gaussian is None

    def require_gaussian(self, consequence: str) -> None:
        """Refuse a likelihood that is not Gaussian. `consequence` ends the message's sentence."""
        if not self.is_gaussian:
            raise InputError(
                f"{self.model.why_not_gaussian}. So it has no sample covariance {consequence}"
            )

    @property
    def has_inverse(self) -> bool:
        """Whether ln L can be evaluated, because `require_inverse` refuses nothing."""
        try:
            self.require_inverse()
        except InputError:
            return False
        return True

    def require_inverse(self) -> None:
        """Refuse missing data, too few simulations for the correction, and a singular matrix."""
        dataset = self.dataset
        _ = dataset.data  # This raises if there are no data.
        dataset.require_enough(correction_named(self.settings.correction))
        dataset.factorised_covariance()

    def require_separate_names(self, sampled: Container[str]) -> None:
        """Refuse an amplitude that is marginalised, and is also among the `sampled` parameters."""
        prefix = self.parameters.prefix
        clashes = [name for name in self.nuisances if prefix + name in sampled]
        if clashes:
            raise InputError(f"{listing(clashes)} is both marginalised and sampled. Keep one.")

    # What the user is told. The findings are worked out in likelihood_findings.py.

    def describe(self) -> Description:
        """Return the description of the likelihood for a paper, the log and the record of a run."""
        return self.model.describe(self)

    def findings(self) -> list[Finding]:
        """Return the findings of the set-up and of the model, which need no other likelihood."""
        return [*self.set_up_findings, *self.model_findings()]

    def model_findings(self) -> list[Finding]:
        """Return a finding for noise in the model that the likelihood allows for only roughly."""
        return self.model_noise.findings(self) if self.model_noise else []

    def counted_k_findings(self, params_by_term: Mapping[str, Collection[str]]) -> list[Finding]:
        """Return a finding if k counts parameters that priors or other terms may pin down.

        `params_by_term` has the parameters of each other term of the posterior, by its name.
        """
        prior = self.forward.prior
        non_flat_params = list(compress(prior.names, prior.is_shaped))
        return likelihood_findings.counted_k_findings(
            self.settings,
            self.parameter_count,
            self.fitted_names,
            {"priors": non_flat_params, **params_by_term},
        )

    def coverage_findings(self) -> list[Finding]:
        """Return a finding if the correction's intervals miss their nominal coverage."""
        variances = self.dataset.noise.variances
        return likelihood_findings.coverage_findings(self.settings, self.parameter_count, variances)

    # The prediction and ln L.

    @cached_property
    def predictor(self) -> Predictor:
        """The object that calls the model, checks what it returns, and applies the cuts."""
        reduction = self.dataset.reduction
        smallest_wall = smallest_wall_in_prediction(reduction.cut(self.dataset.full_data))
        return self.model.predictor_class(
            self.model, self.nuisances, self.parameters, reduction, smallest_wall
        )

    @cached_property
    def density(self) -> Density:
        """The density of the data, which turns a prediction into ln L."""
        return self.model.density(self)

    def evaluate(self, arguments: dict[str, Any]) -> tuple[float, float, Prediction | None]:
        """Return ln L, the uncorrected χ² and the prediction, given the model's arguments by name.

        At a wall ln L is −∞ and χ² is ∞, and the prediction may be None. A prediction that is not
        finite raises an `InputError`. The result is an ordinary tuple, which is quickest to make.
        """
        density = self.density
        prediction = self.predictor.predict_one(arguments)
        if prediction is None:
            return -math.inf, math.inf, None
        log_like, chi2 = density.evaluate(prediction)
        if chi2 < _MAX_PLAUSIBLE_CHI2:  # A NaN fails this test too.
            return log_like, chi2, prediction
        if self.predictor.is_forbidden(arguments) or not math.isfinite(chi2):
            return -math.inf, math.inf, prediction
        return log_like, chi2, prediction

    def evaluate_many(self, points: Array) -> tuple[Array, Array]:
        """Return ln L and the uncorrected χ² at points of shape (n_points, n_params).

        All points are evaluated in one batch if the model allows that. Any that are then left
        without a value are evaluated one by one.
        """
        density = self.density
        log_like, chi2 = np.full((2, len(points)), np.nan)
        if self.predictor.takes_rows:  # The model can be given many points at once.
            predictions, is_forbidden = self.predictor.predict_rows(points)
            with suppress(NotFiniteError):  # The loop below raises an error that names the point.
                log_like[:], chi2[:] = density.evaluate(predictions)
            log_like[is_forbidden] = -np.inf
            chi2[is_forbidden] = np.inf
        for row in np.flatnonzero(np.isnan(log_like)):
            # `apply` turns the point into the model's arguments, and calls `evaluate` with them.
            result = self.predictor.apply(self.evaluate, points[row])
            if result is None:  # A theory code has failed, and χ² stays unknown.
                log_like[row] = -np.inf
                chi2[row] = np.nan
            else:
                log_like[row], chi2[row], _ = result
        return log_like, chi2

    @cached_property
    def forward(self) -> ForwardModel:
        """The model of the kept bins, before any projection, with the amplitudes as parameters.

        It is meant for fits. Its prior is the parameters' followed by the amplitudes'. That prior
        is `unwrapped`: the bounds of periodic parameters are far away, so a fit can cross them.
        """
        prior = self.prior
        if self.nuisances:
            prior = prior.restricted(self.fitted_names, _prior_of_amplitudes(self.nuisances))
        predictor = self.predictor
        return ForwardModel(
            prior.unwrapped,
            len(self.params),
            predictor.predict_parts,
            predictor.cost,
            predictor.explain_failure,
        )


def _prior_of_amplitudes(nuisances: Mapping[str, Nuisance]) -> Prior:
    """Return the amplitudes' Gaussian or flat priors. A fit starts at their means, or at zero."""
    distributions: dict[str, Any] = {}
    starts = {}
    for name, nuisance in nuisances.items():
        if nuisance.prior is None:
            distributions[name] = None
            starts[name] = 0.0
        else:
            mean, sd = nuisance.prior
            distributions[name] = stats.norm(mean, sd)
            starts[name] = mean
    return Prior.from_distributions(distributions, starts)
