"""The posterior: one prior, any number of likelihoods, and the derived parameters.

A likelihood is either an *experiment*, which compares data with a prediction, or an *external
term*, which is someone else's and gives only a value. Priors of several parameters are external
terms too. A *term* is any of these. A *finding* is a warning for the user.

A posterior has two sets of parameters. A chain moves the *sampled* ones, which are those of
`prior`. A fit moves those of the `forward` model: the sampled ones that some term depends on, and
the linear amplitudes that a chain marginalises.

A *correction* changes a likelihood to allow for the noise of a covariance from n simulations. It
may depend on k, the number of fitted parameters that the likelihood's data constrain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import one_of
from ..findings import Finding
from ..stats.gaussian import GaussianApproximation
from ..stats.noise import Metric, blockwise
from .columns import ChainColumns
from .cost import Cost
from .derived import DerivedParameters
from .evidence import EvidenceLikelihoods
from .experiment import Experiment
from .external import ExternalTerm
from .forward import ForwardModel, Tangent
from .framework import Framework
from .joint import (
    bin_slices,
    forward_model_of,
    indices_in,
    join_models,
    joint_model,
    linear_model_of,
)
from .likelihood import Density, Likelihood
from .prior import Prior

# Up to this many bins, a sampler's own work outweighs that of a vectorised model.
_MAX_CHEAP_BINS = 500


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that the fitter, the studies and the sampler know of an analysis.

    Make one with `from_likelihoods`.

    Attributes
    ----------
    prior
        The prior of the sampled parameters. Likelihoods share the parameters that have one name.
    likelihoods
        The experiments and the external likelihoods, by name.
    framework
        What Cobaya adds, such as theory codes, and the `recipes`, which are the functions that give
        the derived parameters.
    forward
        The model that predicts the data of all experiments, end to end in one vector.
    parameter_indices
        For each term, the indices of its parameters and amplitudes among those of `forward`.
    fixed_values
        The values of the parameters that `fixed` has taken out of `forward`.
    tangent
        The linear approximation that stands for the models after `linearised`, and else None.
    stand_ins
        The cheap models that stand for those of some experiments in `forward`, by name.
    chi2_weights
        The factor on χ² with which a fit takes an experiment, by name. By default it is the one
        that gives calibrated errors.
    """

    prior: Prior
    likelihoods: Mapping[str, Experiment | ExternalTerm]
    framework: Framework
    forward: ForwardModel
    parameter_indices: Mapping[str, Indices]
    fixed_values: Mapping[str, float] = field(default_factory=dict)
    tangent: Tangent | None = None
    stand_ins: Mapping[str, ForwardModel] = field(default_factory=dict)
    chi2_weights: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_likelihoods(
        cls,
        prior: Prior,
        likelihoods: Mapping[str, Experiment | ExternalTerm],
        framework: Framework | None = None,
    ) -> "Posterior":
        """Return the posterior of a prior and some likelihoods.

        Without a `framework`, all the likelihoods must be experiments.
        """
        external_terms = _external_terms(prior, likelihoods)
        external_params = [name for term in external_terms.values() for name in term.params]
        forward, indices = joint_model(prior, _experiments_among(likelihoods), external_params)
        for name, term in external_terms.items():
            indices[name] = indices_in(forward.names, term.params)
        return cls(prior, likelihoods, framework or Framework(), forward, indices)

    # Changed copies.

    def with_likelihoods(self, changed: Mapping[str, Experiment | ExternalTerm]) -> "Posterior":
        """Return a copy in which some likelihoods have other data, noise or settings.

        The `forward` model is kept, so the new likelihoods must make the same predictions.
        """
        return replace(self, likelihoods={**self.likelihoods, **changed})

    def with_models(self, changed: Mapping[str, Experiment]) -> "Posterior":
        """Return a copy in which some experiments have other models of the same parameters.

        The unchanged experiments keep any stand-in, and stay linear if there is a `tangent`.
        """
        assert not self.fixed_values
        stand_ins = {name: model for name, model in self.stand_ins.items() if name not in changed}
        models = {}
        for name, experiment in self.experiments.items():
            if name in stand_ins:
                models[name] = stand_ins[name]
            elif name in changed or self.tangent is None:
                models[name] = forward_model_of(changed.get(name, experiment))
            else:
                indices = self.parameter_indices[name]
                models[name] = linear_model_of(
                    experiment, self.tangent, indices, self.bin_slices[name]
                )
        experiments = self.experiments | dict(changed)
        forward = join_models(self.forward.prior, models, self.parameter_indices, experiments)
        likelihoods = {**self.likelihoods, **changed}
        return replace(
            self, likelihoods=likelihoods, forward=forward, tangent=None, stand_ins=stand_ins
        )

    def with_experiments(self, changed: Mapping[str, Experiment]) -> "Posterior":
        """Return a copy with other experiments under the same names.

        It keeps its forward model, unless some experiment has another model or other marginalised
        amplitudes.
        """
        originals = self.experiments
        with_new_models = {}
        for name, experiment in changed.items():
            original = originals[name]
            if (
                experiment.model is not original.model
                or experiment.nuisances is not original.nuisances
            ):
                with_new_models[name] = experiment
        posterior = self.with_likelihoods(changed)
        return posterior.with_models(with_new_models) if with_new_models else posterior

    def with_stand_ins(self, models: Mapping[str, ForwardModel]) -> "Posterior":
        """Return a copy whose `forward` model has these cut and projected models, by experiment."""
        return replace(self, stand_ins=models).with_models({})

    def with_data(self, data: Array) -> "Posterior":
        """Return a copy with other data, given as one vector of all experiments end to end."""
        changed = {
            name: experiment.with_data(data[self.bin_slices[name]])
            for name, experiment in self.experiments.items()
        }
        return self.with_likelihoods(changed)

    def with_prior(self, prior: Prior) -> "Posterior":
        """Return a copy whose `forward` model has another prior. Only fits see the change."""
        return replace(self, forward=replace(self.forward, prior=prior))

    def with_gaussians(self, gaussians: Mapping[str, GaussianApproximation]) -> "Posterior":
        """Return a copy with these Gaussians in place of all the external terms.

        Each Gaussian is a function of all the parameters of `forward`.
        """
        if not (gaussians or self.external_terms):
            return self
        terms = {name: ExternalTerm.from_gaussian(gaussian) for name, gaussian in gaussians.items()}
        all_indices = np.arange(len(self.forward.names))
        return replace(
            self,
            prior=replace(self.prior, external={}) if self.prior.external else self.prior,
            likelihoods={**self.experiments, **terms},
            parameter_indices={**self.parameter_indices, **dict.fromkeys(terms, all_indices)},
        )

    def linearised(self, tangent: Tangent) -> "Posterior":
        """Return a copy in which a linear approximation of `forward` stands for the models."""
        return replace(
            self, forward=self.forward.linearised(tangent), tangent=tangent, stand_ins={}
        )

    def fixed(self, /, **values: float) -> "Posterior":
        """Return the posterior that a fit sees if some parameters or amplitudes are fixed.

        The likelihoods stay the same and keep their k, so that the maximum of the result can be
        compared with the maximum of the whole.
        """
        names = self.forward.names
        for name in values:
            one_of("parameter", name, names)
        is_free = np.array([name not in values for name in names])
        index_among_free = np.cumsum(is_free) - 1
        new_indices = {}
        for name, indices in self.parameter_indices.items():
            free_indices = indices[is_free[indices]]
            new_indices[name] = index_among_free[free_indices]
        return replace(
            self,
            forward=self.forward.fixed(values),
            parameter_indices=new_indices,
            fixed_values={**self.fixed_values, **values},
        )

    def parameter_values(self, names: Sequence[str], points: Array) -> Array:
        """Return the named parameters, free or fixed, at one or more points of `forward`.

        `points` has the shape (..., n_params), and the result (..., len(names)).
        """
        all_names = [*self.forward.names, *self.fixed_values]
        if self.fixed_values:
            fixed_columns = np.tile(list(self.fixed_values.values()), (*points.shape[:-1], 1))
            points = np.concatenate([points, fixed_columns], axis=-1)
        return points[..., [all_names.index(name) for name in names]]

    # The terms.

    @cached_property
    def experiments(self) -> dict[str, Experiment]:
        """The likelihoods that compare data with a prediction."""
        return _experiments_among(self.likelihoods)

    @cached_property
    def external_terms(self) -> dict[str, ExternalTerm]:
        """The likelihoods and priors that give only a value, and depend on some parameter."""
        return _external_terms(self.prior, self.likelihoods)

    @property
    def _terms(self) -> dict[str, Likelihood]:
        """A new dictionary of the experiments, and then the external terms."""
        return {**self.experiments, **self.external_terms}

    @property
    def names_with_sample_covariance(self) -> list[str]:
        """The names of the likelihoods, ours or external, whose covariance is from simulations."""
        return [name for name, term in self._terms.items() if term.parameter_count.n is not None]

    @property
    def has_one_term(self) -> bool:
        """Whether one likelihood stands alone with the one-dimensional priors."""
        return len(self.experiments) + len(self.external_terms) == 1

    # Findings.

    def findings(self) -> list[Finding]:
        """Return all the findings about the set-up of the analysis."""
        by_name = {name: likelihood.findings() for name, likelihood in self.likelihoods.items()}
        return [*self._label_findings(by_name), *self.counted_k_findings()]

    def counted_k_findings(self) -> list[Finding]:
        """Return a finding for each likelihood whose k may be too large for good coverage.

        A parameter should not count in k if a prior or another term pins it down.
        """
        by_name = {}
        for name in self.names_with_sample_covariance:
            other_terms = self._terms
            likelihood = other_terms.pop(name)
            params_by_term = {other: term.params for other, term in other_terms.items()}
            by_name[name] = likelihood.counted_k_findings(params_by_term)
        return self._label_findings(by_name)

    def coverage_findings(self) -> list[Finding]:
        """Return a finding for each likelihood whose correction misses the nominal coverage."""
        by_name = {
            name: self.likelihoods[name].coverage_findings()
            for name in self.names_with_sample_covariance
        }
        return self._label_findings(by_name)

    def _label_findings(self, by_name: Mapping[str, list[Finding]]) -> list[Finding]:
        """Return the findings in one list. Among several likelihoods, each names its own."""
        has_several = len(self.likelihoods) > 1
        labelled = []
        for name, findings in by_name.items():
            for finding in findings:
                labelled.append(finding.about(name) if has_several else finding)
        return labelled

    # Derived parameters.

    @cached_property
    def derived(self) -> DerivedParameters:
        """The derived parameters that vary with those of `forward`, and depend on nothing else."""
        return self.derived_from(self.forward.prior)

    def derived_from(self, prior: Prior) -> DerivedParameters:
        """Return the derived parameters that follow from the parameters of this prior alone."""
        recipes = self.framework.recipes.with_constants(self.fixed_values)
        names = recipes.names_determined_by(self.framework.derived, prior.names)
        return DerivedParameters(recipes, names, prior)

    def reported_values(self, point: Array) -> dict[str, float]:
        """Return the values of a point of `forward` by name, and then the derived ones there."""
        return self.derived.reported_values(point)

    # The posterior as a least-squares problem.

    @cached_property
    def bin_slices(self) -> dict[str, slice]:
        """The slice of each experiment in the vector that `forward` predicts."""
        return bin_slices(self.experiments)

    @property
    def data(self) -> Array:
        """The cut and projected data of all experiments, end to end."""
        vectors = [experiment.dataset.data for experiment in self.experiments.values()]
        return np.concatenate([[], *vectors])  # The empty list serves if there is no experiment.

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of each number in `data`."""
        vectors = [experiment.dataset.sd for experiment in self.experiments.values()]
        return np.concatenate([[], *vectors])

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The function that whitens each experiment's bins, with the weight of its χ² in a fit."""
        metrics = {}
        for name, experiment in self.experiments.items():
            weight = self.chi2_weights.get(name) or experiment.chi2_weight()
            metrics[name] = experiment.dataset.noise.metric(weight)
        return metrics

    @property
    def metric(self) -> Metric:
        """The function that whitens the whole vector, by applying `metrics` to their slices."""
        return blockwise(self.metrics, self.bin_slices)

    def experiment_log_like(self, name: str, points: Array) -> Array:
        """Return ln L of one experiment at rows of points of `forward`.

        This is the full, corrected ln L, and not the weighted χ² that a fit minimises.
        """
        experiment = self.experiments[name]
        # `wrapped` moves each periodic parameter into its prior's range.
        experiment_points = experiment.prior.wrapped(
            self.parameter_values(experiment.params, points)
        )
        log_like, _ = experiment.evaluate_many(experiment_points)
        return log_like

    def external_chi2(self, name: str, point: Array) -> float:
        """Return the χ² of one external term, without any correction, at a point of `forward`."""
        term = self.external_terms[name]
        return float(term.chi2(self.parameter_values(term.params, point)))

    # What a sampler needs. rows.py works out the rows of the chain.

    @cached_property
    def columns(self) -> ChainColumns:
        """The columns of a chain of this posterior."""
        return ChainColumns(
            sampled=list(self.prior.names),
            derived=list(self.framework.derived),
            external_priors=list(self.prior.external),
            likelihoods=list(self.likelihoods),
        )

    @property
    def components(self) -> list[str]:
        """The names of all whose calls are counted: the likelihoods, and then the theory codes."""
        return [*self.likelihoods, *self.framework.theories]

    @cached_property
    def is_slow(self) -> Mask:
        """Whether a change of each sampled parameter needs a call of a slow component."""
        return ~np.isin(self.prior.names, list(self.framework.fast_parameters))

    @property
    def is_cheap(self) -> bool:
        """Whether many points cost little more than a few."""
        if self.framework.batch_obstacle is not None or self.forward.cost is not Cost.VECTORISED:
            return False
        lengths = [
            experiment.dataset.reduction.full_length for experiment in self.experiments.values()
        ]
        return max(lengths, default=0) <= _MAX_CHEAP_BINS

    @cached_property
    def residual_densities(self) -> dict[str, Density]:
        """The density of each experiment whose residuals describe its ln L.

        A density is the object that turns a prediction into ln L and into whitened residuals. An
        experiment is left out if a Cobaya subclass changes its ln L.
        """
        return {
            name: experiment.density
            for name, experiment in self.experiments.items()
            if name not in self.framework.with_custom_log_like
        }

    @cached_property
    def evidence_likelihoods(self) -> EvidenceLikelihoods:
        """The likelihoods under which the evidence is taken, whose corrections do not use k."""
        return EvidenceLikelihoods(self.likelihoods)

    @cached_property
    def sampled_indices(self) -> dict[str, list[int]]:
        """The indices of each experiment's parameters among the sampled ones."""
        return {
            name: [self.prior.names.index(param) for param in experiment.params]
            for name, experiment in self.experiments.items()
        }


def _experiments_among(
    likelihoods: Mapping[str, Experiment | ExternalTerm],
) -> dict[str, Experiment]:
    """Return the likelihoods that are experiments."""
    return {name: term for name, term in likelihoods.items() if isinstance(term, Experiment)}


def _external_terms(
    prior: Prior, likelihoods: Mapping[str, Experiment | ExternalTerm]
) -> dict[str, ExternalTerm]:
    """Return the external likelihoods and priors that have parameters. A prior is "prior NAME"."""
    external_priors = {f"prior {name}": term for name, term in prior.external.items()}
    terms = {**likelihoods, **external_priors}
    return {
        name: term for name, term in terms.items() if isinstance(term, ExternalTerm) and term.params
    }
