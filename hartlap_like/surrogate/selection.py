"""Fit every form of surrogate to the evaluations near a mode, and choose the best predictor.

There are four forms:

- "polynomials" are regressions for the parts of ln L.
- "interpolated" has a Gaussian process through the residuals, in place of their polynomials.
- "corrected" is the better of those two, with a Gaussian process that corrects its ln P.
- "process" is a Gaussian process alone.

The points of learning are drawn from the surrogate at a temperature T, so their density is about
P^(1/T), where P is the posterior. The surrogate is a cheap approximation of P. It has a "false
peak" where it is far too high, and a "false wall" where it is far too low. ln L has up to two
"parts", listed in `KINDS`: the likelihoods that give their residuals, and those that give only a
value.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..parallel import ParallelMap
from .monomials import Monomials
from .parts import spawn_generators
from .polynomials import ResidualPolynomials
from .process import GaussianProcess
from .region import WorkingRegion
from .surrogate import KINDS, LocalSurrogate, SurrogateKind
from .training_set import TrainingSet

TEMPERATURE = 2.0  # Points are drawn at this temperature, so that the tails are learnt too.
# Beyond this error of ln P, a proposal is refused or a walker sticks, whatever the error's size.
_MAX_ERROR = 3
# An error of the polynomials up to this costs too few calls to be worth a process's time.
_ERROR_WITHOUT_PROCESS = 0.1
# The error of a process alone is multiplied by this, since the polynomials can recover only while
# their own points are tested.
_PROCESS_HANDICAP = 2
_MAX_PROCESS_PARAMS = 10  # With more parameters, a process's few hundred points resolve nothing.
_MAX_INTERPOLATED_POINTS = 1500  # A process through more would be too slow to sample.
_ERROR_MEMORY = 0.5  # The earlier rounds have this weight in a form's error, to smooth its noise.


def capped_errors(true: Array, predicted: Array) -> Array:
    """Return the absolute errors of ln P, capped where their size stops mattering.

    The error is zero where both values are −inf.
    """
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(true - predicted), nan=0).clip(max=_MAX_ERROR)


def mass_weights(log_densities: Array, peak_log_density: float) -> Array:
    """Return the weights (P / peak)^(1 − 1/T), which make tempered points stand for P."""
    return np.exp((log_densities - peak_log_density).clip(max=0) * (1 - 1 / TEMPERATURE))


def mean_error(true: Array, predicted: Array, peak_log_density: float) -> float:
    """Return the mean error of ln P over the posterior's mass, from its values at tempered points.

    A point counts by the higher of its two values, so that both false peaks and false walls show.
    Twice this error is about the fraction by which the errors raise a chain's calls. If no point
    has any weight, the result is the largest error that counts.
    """
    weights = mass_weights(np.maximum(true, predicted), peak_log_density)
    total_weight = weights.sum()
    if total_weight > 0:
        return float(capped_errors(true, predicted) @ weights / total_weight)
    return _MAX_ERROR


@dataclass(frozen=True, eq=False)
class RivalForms:
    """The rival forms of one mode's surrogate.

    Attributes
    ----------
    forms
        The latest fit of each form, by the form's name.
    errors
        A running mean of each form's error on points that it had not been fitted to.
    best_name
        The name of the form that is in use.
    """

    forms: Mapping[str, LocalSurrogate] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    best_name: str = "polynomials"

    @classmethod
    def from_earlier(cls, local_surrogate: LocalSurrogate) -> "RivalForms":
        """Return the forms from which to go on learning a surrogate that a chain has used."""
        if not local_surrogate.process:
            name = "polynomials"
        elif local_surrogate.parts:
            name = "corrected"
        else:
            name = "process"
        forms = {"polynomials": replace(local_surrogate, process=None), name: local_surrogate}
        return cls(forms, errors={}, best_name=name)

    @property
    def best(self) -> LocalSurrogate:
        """The form that is in use."""
        return self.forms[self.best_name]

    def with_polynomials_best(self) -> "RivalForms":
        """Return the same forms, with the plain polynomials in use."""
        return replace(self, best_name="polynomials")

    def with_errors_at(
        self,
        points: Array,
        log_densities: Array,
        log_gaussian_priors: Array,
        peak_log_density: float,
    ) -> "RivalForms":
        """Test every form on new points, and return the forms with their updated errors.

        `log_densities` is ln of the true likelihood times the Gaussian priors at the points, and
        `peak_log_density` is the same at the best point so far.
        """
        errors = {}
        for name, form in self.forms.items():
            # After a chain that used a process alone, the polynomials are still empty.
            if not (form.parts or form.process):
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                predicted = form(points, log_gaussian_priors)
                error = mean_error(log_densities, predicted, peak_log_density)
            earlier_error = self.errors.get(name, error)
            errors[name] = _ERROR_MEMORY * earlier_error + (1 - _ERROR_MEMORY) * error
        return replace(self, errors=errors)

    def refit(
        self,
        training: TrainingSet,
        failed_points: Array,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> "RivalForms":
        """Return the forms fitted to a training set, with the best one chosen.

        Processes are fitted only where the polynomials fall short. If a code has failed at some
        points, every form is confined to the region in which it works.
        """
        points = training.evaluations.points
        parts = self._fit_parts(training, rng, parallel_map)
        forms = {"polynomials": LocalSurrogate(parts)}
        residuals = parts["patch"]
        assert isinstance(residuals, ResidualPolynomials)
        if residuals.terms and len(points) <= _MAX_INTERPOLATED_POINTS:
            interpolated = residuals.interpolated(training)
            forms["interpolated"] = LocalSurrogate(parts | {"patch": interpolated})
        values = {name: form(points, training.log_gaussian_priors) for name, form in forms.items()}
        training_errors = {
            name: _training_error(training.log_densities, values[name]) for name in forms
        }

        base_name = self._choose_form(training_errors)
        needs_process = self._held_out_error(base_name) > _ERROR_WITHOUT_PROCESS
        if needs_process and points.shape[1] <= _MAX_PROCESS_PARAMS:
            corrected, alone = self._fit_processes(
                training, parts, values[base_name], rng, parallel_map
            )
            forms["corrected"] = replace(forms[base_name], process=corrected.process)
            forms["process"] = LocalSurrogate({}, alone.process)
            training_errors["corrected"] = corrected.training_error
            training_errors["process"] = alone.training_error

        region = None
        if len(failed_points):
            region = WorkingRegion.fit(points, training.weights, failed_points)
        forms = {name: replace(form, region=region) for name, form in forms.items()}
        return RivalForms(forms, self.errors, self._choose_form(training_errors))

    def _fit_parts(
        self, training: TrainingSet, rng: np.random.Generator, parallel_map: ParallelMap
    ) -> dict[str, SurrogateKind]:
        """Fit the polynomials for each kind of part that ln L has, from that part's last fit."""
        last_parts = self.forms["polynomials"].parts if self.forms else {}
        parts = {}
        for name, kind in KINDS.items():
            part = kind.fit(training, last_parts.get(name), rng, parallel_map)
            if part is not None:
                parts[name] = part
        return parts

    def _fit_processes(
        self,
        training: TrainingSet,
        parts: Mapping[str, SurrogateKind],
        baseline: Array,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> list["_FittedProcess"]:
        """Fit one process that corrects a baseline's ln P, and then one that stands alone."""
        points = training.evaluations.points
        use_logarithms = any(part.monomials.log_scales.any() for part in parts.values())
        columns = np.arange(points.shape[1])
        # With 0 terms asked for, this basis only whitens the points for the processes. The fourth
        # powers of the weights pick out the posterior's bulk.
        variables = Monomials.from_points(
            points, training.weights**4, columns, 0, use_logarithms, training.edges
        )
        baselines = [baseline, None]
        last_fits = [
            self.forms[name].process if name in self.forms else None
            for name in ("corrected", "process")
        ]
        fit = partial(_fit_process, points, training.log_densities, variables)
        return list(parallel_map(fit, baselines, last_fits, spawn_generators(rng, len(baselines))))

    def _choose_form(self, training_errors: Mapping[str, float]) -> str:
        """Return the name of the form with the least sum of its held-out and training errors.

        The training error shows a false peak that is known, where no new point is drawn any more.
        """
        return min(
            training_errors, key=lambda name: self._held_out_error(name) + training_errors[name]
        )

    def _held_out_error(self, name: str) -> float:
        """Return a form's error on new points. If untested, it has that of what it builds on."""
        if name == "process":
            return self.errors.get(name, np.inf) * _PROCESS_HANDICAP
        if name in self.errors or name == "polynomials":
            return self.errors.get(name, 0)
        return min(self._held_out_error("polynomials"), self.errors.get("interpolated", np.inf))


def _training_error(log_densities: Array, predicted: Array) -> float:
    """Return the mean error of ln P at the points that a form was fitted to."""
    return mean_error(log_densities, predicted, log_densities.max())


class _FittedProcess(NamedTuple):
    """A Gaussian process, and its mean error on the points that it was given."""

    process: GaussianProcess
    training_error: float


def _fit_process(
    points: Array,
    log_densities: Array,
    variables: Monomials,
    baseline: Array | None,
    last_fit: GaussianProcess | None,
    rng: np.random.Generator,
) -> _FittedProcess:
    """Fit a process that corrects a baseline, or stands alone for None, and measure its error."""
    process = GaussianProcess.fit(points, log_densities, variables, baseline, last_fit, rng)
    return _FittedProcess(process, _training_error(log_densities, process(points, baseline)))
