"""The posterior: one prior, and likelihoods that give residuals or only ln L."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..findings import Finding
from ..stats.noise import Metric, blockwise
from .columns import Columns
from .cost import Cost
from .evidence import EvidenceLikelihoods
from .experiment import Experiment
from .external import ExternalTerm
from .forward import ForwardModel
from .framework import Framework, PointValues
from .joint import bins_of, joint_model
from .prior import Prior
from .residuals import Residuals

_CHEAP_BINS = 500  # up to here, a sampler's own work outweighs that of a vectorised model


class Extras(IntEnum):
    """What follows a row of a chain: nothing; the residuals; or those and `for_evidence.change`."""

    NONE = 0
    RESIDUALS = 1
    EVIDENCE = 2


class Evaluated(NamedTuple):
    """Rows of a chain, and how often each of a posterior's `components` was computed for them."""

    rows: Array
    calls: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that the fitter, the studies and the sampler know of an analysis. `of` makes one.

    Attributes:
        prior: that of the sampled parameters. Likelihoods share those that have one name.
        forward: predicts the data of all experiments, end to end. Its parameters are those that
            any term depends on, and the marginalised amplitudes.
        places: where the parameters of each experiment and `external` term lie among those.
    """

    prior: Prior
    likelihoods: Mapping[str, Experiment | ExternalTerm]
    framework: Framework
    forward: ForwardModel
    places: Mapping[str, Indices]

    @classmethod
    def of(
        cls,
        prior: Prior,
        likelihoods: Mapping[str, Experiment | ExternalTerm],
        framework: Framework | None = None,
    ) -> "Posterior":
        """Without a `framework`, all likelihoods must be experiments."""
        external = _external(prior, likelihoods)
        others = (name for term in external.values() for name in term.names)
        forward, places = joint_model(prior, _experiments(likelihoods), others)
        for name, term in external.items():
            places[name] = np.array([*map(forward.names.index, term.names)], dtype=np.intp)
        return cls(prior, likelihoods, framework or Framework(), forward, places)

    def with_likelihoods(self, changed: Mapping[str, Experiment | ExternalTerm]) -> "Posterior":
        """With other noise or settings for some likelihoods, which predict the same bins."""
        return replace(self, likelihoods={**self.likelihoods, **changed})

    # Its terms.

    @cached_property
    def experiments(self) -> dict[str, Experiment]:
        """The likelihoods that compare data with a prediction."""
        return _experiments(self.likelihoods)

    @cached_property
    def external(self) -> dict[str, ExternalTerm]:
        """The likelihoods and priors that give only a value, which some parameter changes."""
        return _external(self.prior, self.likelihoods)

    @property
    def simulated(self) -> list[str]:
        """The likelihoods whose covariance is from simulations, wrapped ones included."""
        ours = (name for name, e in self.experiments.items() if e.count.n is not None)
        return [*ours, *(name for name, term in self.external.items() if term.count)]

    @property
    def has_one_term(self) -> bool:
        """Whether one likelihood stands alone with the one-dimensional priors."""
        return len(self.experiments) + len(self.external) == 1

    def findings(self) -> list[Finding]:
        """Return all that the set-up of the analysis has found."""
        by_name = {name: likelihood.findings() for name, likelihood in self.likelihoods.items()}
        return [*self._attributed(by_name), *self.on_counted_k()]

    def on_counted_k(self) -> list[Finding]:
        """Return a finding for each likelihood whose counted k the priors or the others spoil."""
        return self._attributed({name: self._on_counted_k(name) for name in self.simulated})

    def on_coverage(self) -> list[Finding]:
        """Return a finding for each likelihood whose correction gives too little coverage."""
        likelihoods = {name: self.likelihoods[name] for name in self.simulated}
        return self._attributed({name: each.on_coverage() for name, each in likelihoods.items()})

    def _on_counted_k(self, name: str) -> list[Finding]:
        others = {n: e.params for n, e in self.experiments.items() if n != name}
        others |= {n: tuple(term.names) for n, term in self.external.items() if n != name}
        if isinstance(term := self.likelihoods[name], Experiment):
            return term.on_counted_k(others)
        assert term.count is not None
        shaped = list(compress(self.prior.names, self.prior.shaped))
        return term.settings.on_counted_k(term.count, term.names, {"priors": shaped, **others})

    def _attributed(self, by_name: Mapping[str, list[Finding]]) -> list[Finding]:
        """Put its likelihood's name before each finding, if there are several likelihoods."""
        several = len(self.likelihoods) > 1
        return [
            finding.about(name) if several else finding
            for name, findings in by_name.items()
            for finding in findings
        ]

    # As a least-squares problem.

    @cached_property
    def bins(self) -> dict[str, slice]:
        """Where each experiment lies in the vector that `forward` predicts."""
        return bins_of(self.experiments)

    @property
    def data(self) -> Array:
        """The measured vector."""
        return np.concatenate([[], *(e.dataset.data for e in self.experiments.values())])

    @cached_property
    def sd(self) -> Array:
        """The noise of each of its numbers."""
        return np.concatenate([[], *(e.dataset.sd for e in self.experiments.values())])

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """Each experiment's whitening, with the weight that gives it calibrated errors."""
        return {name: e.dataset.noise.metric(e.weight()) for name, e in self.experiments.items()}

    @property
    def metric(self) -> Metric:
        """The whitening of the whole vector."""
        return blockwise(self.metrics, self.bins)

    # As rows of a chain.

    @cached_property
    def columns(self) -> Columns:
        """Those of a chain."""
        names = self.prior.names, self.framework.derived, self.prior.external, self.likelihoods
        return Columns(*map(list, names))

    @property
    def components(self) -> list[str]:
        """All whose calls are counted: the likelihoods, and then the theories."""
        return [*self.likelihoods, *self.framework.theories]

    @cached_property
    def slow(self) -> Mask:
        """Which sampled parameters are in the slow block."""
        return ~np.isin(self.prior.names, list(self.framework.fast_parameters))

    @property
    def is_cheap(self) -> bool:
        """Whether many points cost little more than a few."""
        lengths = (e.dataset.reduction.length for e in self.experiments.values())
        vectorised = self.framework.obstacle is None and self.forward.cost is Cost.VECTORISED
        return vectorised and max(lengths, default=0) <= _CHEAP_BINS

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        """Of each likelihood that they describe."""
        hidden = self.framework.own_log_like
        return {name: Residuals(e) for name, e in self.experiments.items() if name not in hidden}

    @cached_property
    def for_evidence(self) -> EvidenceLikelihoods:
        """The likelihoods under which its evidence is taken."""
        return EvidenceLikelihoods(self.likelihoods)

    def width(self, extras: Extras) -> int:
        """Of a row with these after it."""
        residuals = sum(each.size for each in self.residuals.values())
        return len(self.columns.names) + residuals * bool(extras) + (extras is Extras.EVIDENCE)

    def evaluate(self, points: Array, extras: Extras = Extras.NONE) -> Evaluated:
        """One point at a time, all within the bounds."""
        evaluate = self.framework.evaluate or self._evaluate_experiments
        values = np.zeros((len(points), self.columns.n_values))
        after = np.full((len(points), self.width(extras) - len(self.columns.names)), np.nan)
        calls = np.zeros(len(self.components))
        for index, found in enumerate(map(evaluate, points)):
            calls += found.calls
            if found.values is None:
                values[index, -1] = -np.inf
                continue
            values[index] = found.values
            if after.size:
                after[index] = np.concatenate([*self._extras(found, extras)])
        return Evaluated(np.hstack([self.columns.rows(points, values), after]), calls)

    def evaluate_batch(self, points: Array) -> Evaluated:
        """The same rows in one call of each experiment, if the framework has no `obstacle`."""
        known: dict[str, Any] = {**self.framework.constants}
        known |= zip(self.prior.names, points.T, strict=True)
        log_likes = []
        for experiment, own in zip(self.experiments.values(), self._sampled_places, strict=True):
            log_like, chi2 = experiment.evaluate_many(points[:, own])
            known[chi2_name(experiment.parameters.prefix)] = chi2
            log_likes.append(log_like)
        derived = [np.broadcast_to(known[name], len(points)) for name in self.framework.derived]
        values = np.column_stack([*derived, self.prior.log_density(points), *log_likes])
        return Evaluated(self.columns.rows(points, values), np.full(len(log_likes), len(points)))

    def _extras(self, found: PointValues, extras: Extras) -> Iterator[Array]:
        yield from (own(*found.predictions[name]) for name, own in self.residuals.items())
        if extras is Extras.EVIDENCE:
            assert found.values is not None
            log_likes = dict(
                zip(self.likelihoods, found.values[-len(self.likelihoods) :], strict=True)
            )
            yield np.array([self.for_evidence.change(log_likes, found.predictions)])

    def _evaluate_experiments(self, point: Array) -> PointValues:
        values, predictions = [self.prior.log_density(point[None])[0]], {}
        for (name, e), own in zip(self.experiments.items(), self._sampled_places, strict=True):
            arguments = e.parameters.unprefixed(e.prior.named(point[own]))
            log_like, _, predictions[name] = e.evaluate(arguments)
            values.append(log_like)
        finite = sum(values) != -np.inf
        return PointValues(values if finite else None, predictions, np.ones(len(predictions)))

    @cached_property
    def _sampled_places(self) -> list[list[int]]:
        return [[*map(self.prior.names.index, e.params)] for e in self.experiments.values()]


def chi2_name(prefix: str | None) -> str:
    """Of the derived parameter that holds a likelihood's uncorrected χ²."""
    return f"{prefix or ''}raw_chi2"


def _experiments(likelihoods: Mapping[str, Experiment | ExternalTerm]) -> dict[str, Experiment]:
    return {name: each for name, each in likelihoods.items() if isinstance(each, Experiment)}


def _external(
    prior: Prior, likelihoods: Mapping[str, Experiment | ExternalTerm]
) -> dict[str, ExternalTerm]:
    terms = {**likelihoods, **{f"prior {name}": term for name, term in prior.external.items()}}
    return {name: t for name, t in terms.items() if isinstance(t, ExternalTerm) and t.names}
