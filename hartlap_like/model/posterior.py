"""The posterior: one prior, and likelihoods that give residuals or only ln L."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import one_of
from ..findings import Finding
from ..stats.gaussian import GaussianApproximation
from ..stats.noise import Metric, blockwise
from .columns import Columns
from .cost import Cost
from .derived import Derived
from .evidence import EvidenceLikelihoods
from .experiment import Experiment
from .external import ExternalTerm
from .forward import ForwardModel, Tangent
from .framework import Framework
from .joint import bins_of, joined, joint_model, linear_model_of, model_of
from .likelihood import Density, Likelihood
from .prior import Prior

_CHEAP_BINS = 500  # up to here, a sampler's own work outweighs that of a vectorised model


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that the fitter, the studies and the sampler know of an analysis. `of` makes one.

    Attributes:
        prior: that of the sampled parameters. Likelihoods share those that have one name.
        forward: predicts the data of all experiments, end to end. Its parameters are those that
            any term depends on, and the marginalised amplitudes.
        places: where the parameters of each experiment and `external` term lie among those.
        fixed_values: of the parameters that `fixed` has taken out of `forward`.
        tangent: what stands for the models, if they have been `linearised`.
    """

    prior: Prior
    likelihoods: Mapping[str, Experiment | ExternalTerm]
    framework: Framework
    forward: ForwardModel
    places: Mapping[str, Indices]
    fixed_values: Mapping[str, float] = field(default_factory=dict)
    tangent: Tangent | None = None

    @classmethod
    def of(
        cls,
        prior: Prior,
        likelihoods: Mapping[str, Experiment | ExternalTerm],
        framework: Framework | None = None,
    ) -> "Posterior":
        """Without a `framework`, all likelihoods must be experiments."""
        external = _external(prior, likelihoods)
        others = (name for term in external.values() for name in term.params)
        forward, places = joint_model(prior, _experiments(likelihoods), others)
        for name, term in external.items():
            places[name] = np.array([*map(forward.names.index, term.params)], dtype=np.intp)
        return cls(prior, likelihoods, framework or Framework(), forward, places)

    def with_likelihoods(self, changed: Mapping[str, Experiment | ExternalTerm]) -> "Posterior":
        """With other noise or settings for some likelihoods, which predict the same bins."""
        return replace(self, likelihoods={**self.likelihoods, **changed})

    def with_models(self, changed: Mapping[str, Experiment]) -> "Posterior":
        """Return the posterior with other models for some experiments, of the same parameters."""
        assert not self.fixed_values
        models = {}
        for name, experiment in self.experiments.items():
            if name in changed or self.tangent is None:
                models[name] = model_of(changed.get(name, experiment))
            else:
                places = self.places[name]
                models[name] = linear_model_of(experiment, self.tangent, places, self.bins[name])
        forward = joined(self.forward.prior, models, self.places, self.experiments | dict(changed))
        return replace(
            self, likelihoods={**self.likelihoods, **changed}, forward=forward, tangent=None
        )

    def with_data(self, data: Array) -> "Posterior":
        """Return the posterior of other data, which lie end to end as in `data`."""
        experiments = self.experiments.items()
        return self.with_likelihoods({n: e.with_data(data[self.bins[n]]) for n, e in experiments})

    def with_prior(self, prior: Prior) -> "Posterior":
        """Return the posterior that a fit sees under another prior of its `forward` model."""
        return replace(self, forward=replace(self.forward, prior=prior))

    def with_gaussians(self, gaussians: Mapping[str, GaussianApproximation]) -> "Posterior":
        """Return the posterior with these Gaussians in place of all its `external` terms."""
        if not (gaussians or self.external):
            return self
        terms = {name: ExternalTerm.of_gaussian(gaussian) for name, gaussian in gaussians.items()}
        everywhere = dict.fromkeys(terms, np.arange(len(self.forward.names)))
        return replace(
            self,
            prior=replace(self.prior, external={}) if self.prior.external else self.prior,
            likelihoods={**self.experiments, **terms},
            places={**self.places, **everywhere},
        )

    def linearised(self, tangent: Tangent) -> "Posterior":
        """Return the posterior in which a tangent of `forward` stands for the models."""
        return replace(self, forward=self.forward.linearised(tangent), tangent=tangent)

    def fixed(self, /, **values: float) -> "Posterior":
        """Return the posterior that a fit sees if some parameters or amplitudes are held.

        Its likelihoods are the same, with the same k, so that its maximum can be set against that
        of the whole.
        """
        names = self.forward.names
        for name in values:
            one_of("parameter", name, names)
        free = np.array([name not in values for name in names])
        new_places = np.cumsum(free) - 1
        return replace(
            self,
            forward=self.forward.fixed(values),
            places={name: new_places[own[free[own]]] for name, own in self.places.items()},
            fixed_values={**self.fixed_values, **values},
        )

    def columns_of(self, names: Sequence[str], points: Array) -> Array:
        """Return some parameters, be they free or fixed, at a point of `forward` or at rows."""
        known = [*self.forward.names, *self.fixed_values]
        if self.fixed_values:
            held = np.tile([*self.fixed_values.values()], (*points.shape[:-1], 1))
            points = np.concatenate([points, held], axis=-1)
        return points[..., [*map(known.index, names)]]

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
        terms: dict[str, Likelihood] = {**self.experiments, **self.external}
        return [name for name, term in terms.items() if term.count.n is not None]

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

    def on_model_noise(self, point: Array, *, in_every_bin: bool = False) -> list[Finding]:
        """Return a finding for each model whose own noise matters at a point of `forward`."""
        by_name = {
            name: experiment.on_model_noise(point[self.places[name]], in_every_bin=in_every_bin)
            for name, experiment in self.experiments.items()
        }
        return self._attributed(by_name)

    def _on_counted_k(self, name: str) -> list[Finding]:
        terms: dict[str, Likelihood] = {**self.experiments, **self.external}
        likelihood = terms.pop(name)
        return likelihood.on_counted_k({other: term.params for other, term in terms.items()})

    def _attributed(self, by_name: Mapping[str, list[Finding]]) -> list[Finding]:
        """Put its likelihood's name before each finding, if there are several likelihoods."""
        several = len(self.likelihoods) > 1
        return [
            finding.about(name) if several else finding
            for name, findings in by_name.items()
            for finding in findings
        ]

    # What is reported.

    @cached_property
    def derived(self) -> Derived:
        """The derived parameters that vary with those of a fit, and depend on nothing else."""
        return self.derived_from(self.forward.prior)

    def derived_from(self, prior: Prior) -> Derived:
        """Return the same for a fit that has only the parameters of this prior."""
        recipes = self.framework.recipes.with_constants(self.fixed_values)
        return Derived(recipes, recipes.among(self.framework.derived, prior.names), prior)

    def reported(self, point: Array) -> dict[str, float]:
        """Return a fitted point by name, and then the derived parameters there."""
        return self.derived.reported(point)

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

    def own_log_like(self, name: str, points: Array) -> Array:
        """Return ln L of one experiment, by its own density, at rows of `forward`'s parameters."""
        experiment = self.experiments[name]
        own = experiment.prior.wrapped(self.columns_of(experiment.params, points))
        return experiment.evaluate_many(own)[0]

    def external_chi2(self, name: str, point: Array) -> float:
        """Return the χ² of one `external` term, without its weight, at a point of `forward`."""
        term = self.external[name]
        return float(term.chi2(self.columns_of(term.params, point)))

    # As rows of a chain, which rows.py works out.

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
    def residuals(self) -> dict[str, Density]:
        """The density of each likelihood that its residuals describe."""
        hidden = self.framework.own_log_like
        return {name: e.likelihood for name, e in self.experiments.items() if name not in hidden}

    @cached_property
    def for_evidence(self) -> EvidenceLikelihoods:
        """The likelihoods under which its evidence is taken."""
        return EvidenceLikelihoods(self.likelihoods)

    @cached_property
    def sampled_places(self) -> dict[str, list[int]]:
        """Where the parameters of each experiment lie among the sampled ones."""
        experiments = self.experiments.items()
        return {name: [*map(self.prior.names.index, each.params)] for name, each in experiments}


def _experiments(likelihoods: Mapping[str, Experiment | ExternalTerm]) -> dict[str, Experiment]:
    return {name: each for name, each in likelihoods.items() if isinstance(each, Experiment)}


def _external(
    prior: Prior, likelihoods: Mapping[str, Experiment | ExternalTerm]
) -> dict[str, ExternalTerm]:
    terms = {**likelihoods, **{f"prior {name}": term for name, term in prior.external.items()}}
    return {name: t for name, t in terms.items() if isinstance(t, ExternalTerm) and t.params}
