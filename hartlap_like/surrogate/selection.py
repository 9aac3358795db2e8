"""Fit every form of surrogate to the evaluations, and choose the one that predicts best."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..parallel import Map
from .monomials import Monomials
from .parts import generators
from .process import GaussianProcess
from .region import WorkingRegion
from .surrogate import KINDS, LocalSurrogate
from .training_set import TrainingSet

TEMPERATURE = 2.0  # at which points are drawn, so that the tails are learnt too
_LARGEST_MISS = 3  # in ln P: beyond it, a proposal is refused or a walker sticks either way
_NEEDS_NO_PROCESS = 0.1  # an error that costs too few calls to be worth a process's time
_HANDICAP = 2  # of a process alone: polynomials only recover while their own points are tested
_MOST_PARAMETERS = 10  # in more, a process's few hundred points resolve nothing
_MEMORY = 0.5  # the weight of the earlier rounds in a form's error


def misses(true: Array, claimed: Array) -> Array:
    """The errors of ln P, as far as their size matters."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(true - claimed), nan=0).clip(max=_LARGEST_MISS)


def mass_weights(log_densities: Array, top: float) -> Array:
    """Those which make points at the `TEMPERATURE` stand for the posterior."""
    return np.exp((log_densities - top).clip(max=0) * (1 - 1 / TEMPERATURE))


def mean_miss(true: Array, claimed: Array, top: float) -> float:
    """The mean error of ln P over the posterior's mass, from points at the `TEMPERATURE`.

    A point counts by the higher of its two values, so that both false peaks and false walls show.
    Twice this is about the share by which the errors raise a chain's calls.
    """
    weights = mass_weights(np.maximum(true, claimed), top)
    return (
        float(misses(true, claimed) @ weights / total)
        if (total := weights.sum()) > 0
        else _LARGEST_MISS
    )


@dataclass(frozen=True, eq=False)
class Candidates:
    """The forms of one mode's surrogate, and their `errors` on points that they had not seen."""

    forms: Mapping[str, LocalSurrogate] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    best: str = "polynomials"

    @classmethod
    def from_earlier(cls, local: LocalSurrogate) -> "Candidates":
        """To go on from one that a chain has used."""
        name = "polynomials" if not local.process else "corrected" if local.parts else "process"
        return cls({"polynomials": replace(local, process=None), name: local}, {}, name)

    def tested(
        self, points: Array, true: Array, gaussian_priors: Array, top: float
    ) -> "Candidates":
        """On new points. `true` is ln of the likelihood times the Gaussian priors there."""
        errors = {}
        for name, form in self.forms.items():
            if form.parts or form.process:
                with np.errstate(over="ignore", invalid="ignore"):
                    error = mean_miss(true, form(points, gaussian_priors), top)
                errors[name] = _MEMORY * self.errors.get(name, error) + (1 - _MEMORY) * error
        return replace(self, errors=errors)

    def refitted(
        self, training: TrainingSet, failed: Array, rng: np.random.Generator, spread: Map
    ) -> "Candidates":
        """The best has the least error on new points plus that on its own.

        The second shows a false peak that is known, where no new point is drawn any more.
        """
        points, true = training.known.points, training.log_densities
        last = self.forms["polynomials"].parts if self.forms else {}
        fitted = {
            name: kind.fit(training, last.get(name), rng, spread) for name, kind in KINDS.items()
        }
        parts = {name: part for name, part in fitted.items() if part is not None}
        forms = {"polynomials": LocalSurrogate(parts)}
        base = forms["polynomials"](points, training.gaussian_priors)
        own = {"polynomials": mean_miss(true, base, true.max())}
        if (
            self.errors.get("polynomials", 0) > _NEEDS_NO_PROCESS
            and points.shape[1] <= _MOST_PARAMETERS
        ):
            logarithms = any(part.monomials.log_scales.any() for part in parts.values())
            columns, bases = np.arange(points.shape[1]), {"corrected": base, "process": None}
            variables = Monomials.of(
                points, training.weights**4, columns, 0, logarithms, training.edges
            )
            before = [self.forms[name].process if name in self.forms else None for name in bases]
            fit = partial(_process_and_error, points, true, variables)
            found = spread(fit, bases.values(), before, generators(rng, len(bases)))
            for (name, values), (process, own[name]) in zip(bases.items(), found, strict=True):
                forms[name] = LocalSurrogate({} if values is None else parts, process)
        # A correction that is yet to be tested stands in for its polynomials.
        errors = {"corrected": self.errors.get("polynomials", 0), "polynomials": 0, **self.errors}
        errors["process"] = errors.get("process", np.inf) * _HANDICAP
        best = min(forms, key=lambda name: errors[name] + own[name])
        region = WorkingRegion.fit(points, training.weights, failed) if len(failed) else None
        forms = {name: replace(form, region=region) for name, form in forms.items()}
        return Candidates(forms, self.errors, best)


def _process_and_error(
    points: Array,
    true: Array,
    variables: Monomials,
    base: Array | None,
    last: GaussianProcess | None,
    rng: np.random.Generator,
) -> tuple[GaussianProcess, float]:
    process = GaussianProcess.fit(points, true, variables, base, last, rng)
    return process, mean_miss(true, process(points, base), true.max())
