"""A Cobaya model's sampled parameters: their prior, and the way from them to one likelihood.

Cobaya turns the sampled parameters into input parameters, which also include constants and
functions of the sampled ones. It passes these to the components, which are the theories and the
likelihoods. A parameter's reference is the value about which a chain starts, Cobaya's `ref`.

`prior.start` is the point of the references. A component's suppliers are the components whose
results it needs. A `Cost` says what a point needs to reach a component: nothing (VECTORISED), a
pass through Cobaya (COMPONENT), or a run of its suppliers too (THEORY).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from cobaya.log import LoggedError, always_stop_exceptions
from cobaya.tools import get_scipy_1d_pdf
from scipy import stats

from ..arrays import Array
from ..errors import InputError
from ..logs import silenced
from ..model.cost import Cost
from ..model.distributions import one_period_of, repeats_for_ever, require_density
from ..model.parameters import Parameters, Result
from ..model.prior import Prior
from .internals import compute_components, suppliers_of

# Without a `proposal`, walkers scatter about a fixed `ref` by this fraction of the prior's scale.
# That keeps them near the value, and yet apart.
_REFERENCE_SCATTER_FRACTION = 0.01


@dataclass(frozen=True, eq=False)
class ModelParameters(Parameters):
    """Some of a Cobaya model's sampled parameters, usually those that reach one component.

    A point holds values of only these, whose prior is the inherited field `prior`. All other
    sampled parameters stay at their references.

    Attributes
    ----------
    component : cobaya.theory.Theory or None
        The likelihood that the parameters reach. It is None for an external prior.
    model : cobaya.model.Model
        The whole model.
    full_prior : Prior
        The prior of all the model's sampled parameters.
    """

    component: Any = None
    model: Any = None
    full_prior: Any = None

    @classmethod
    def from_model(cls, model: Any, full_prior: Prior, names: Sequence[str]) -> "ModelParameters":
        """Describe the sampled parameters with these names, for no particular component."""
        prior = full_prior.restricted(names)
        return cls(prior, cost=Cost.COMPONENT, model=model, full_prior=full_prior)

    @classmethod
    def from_component(
        cls, component: Any, model: Any, full_prior: Prior, names: Sequence[str], prefix: str = ""
    ) -> "ModelParameters":
        """Describe the sampled parameters with these names, which are all that reach a component.

        `prefix` stands before a name in Cobaya, but not in the arguments of the likelihood's model.
        """
        constants = model.parameterization.constant_params()
        inputs = component.input_params
        if suppliers_of(component, model):
            cost = Cost.THEORY
        elif set(names) <= set(inputs) <= {*names, *constants}:
            # The component takes the sampled values as they are, so a point can bypass Cobaya.
            cost = Cost.VECTORISED
        else:
            cost = Cost.COMPONENT
        return replace(
            cls.from_model(model, full_prior, names),
            fixed={name: constants[name] for name in inputs if name in constants},
            prefix=prefix,
            cost=cost,
            component=component,
        )

    def input_values(self, point: Array) -> dict[str, float]:
        """Return the values of all the model's input parameters at a point."""
        return self.model.parameterization.to_input(self._sampled_values(point))

    def arguments_without_theory(self, point: Array) -> dict[str, Any]:
        """Return the component's arguments at a point, except any that a theory code computes."""
        values = self.input_values(point)
        names = [*self.component.input_params, *self.component.input_params_extra]
        return self.unprefixed({name: values[name] for name in names if name in values})

    def apply(self, work: Callable[[dict[str, Any]], Result], point: Array) -> Result | None:
        """Run what the component needs at a point, and return `work(arguments)`.

        The arguments are the component's parameters, without their prefix. No component runs that
        this one does not need. The result is None where Cobaya would take the likelihood for zero:
        if a theory fails, or if `work` raises an error that does not stop a run.
        """
        model = self.model
        component = self.component
        if not compute_components(suppliers_of(component, model), model, self.input_values(point)):
            return None
        names = [*component.input_params, *component.input_params_extra]
        try:
            values = {name: model.provider.get_param(name) for name in names}
            return work(self.unprefixed(values))
        except Exception as error:
            if component.stop_at_error or isinstance(error, (InputError, *always_stop_exceptions)):
                raise
            return None

    def explain_failure(self, point: Array) -> str | None:
        """Return the error that Cobaya takes for a likelihood of zero at a point, if any."""
        return find_hidden_error(self.model, list(self._sampled_values(point).values()))

    def _sampled_values(self, point: Array) -> dict[str, float]:
        """Return all sampled parameters by name: those of the point, and the others' references."""
        references = self.full_prior.values_by_name(self.full_prior.start)
        # `reported_values` names the point's values, and wraps periodic ones into their range.
        return references | self.prior.reported_values(point)


def sampled_prior(model: Any) -> Prior:
    """Return the prior of a model's sampled parameters, without the input's external priors."""
    entries = model.parameterization.sampled_params_info()
    periodic_names = [name for name, entry in entries.items() if entry.get("periodic")]
    distributions = dict(zip(entries, model.prior.pdf, strict=True))
    for name, distribution in distributions.items():
        require_density(name, distribution)
        if repeats_for_ever(distribution):  # This is scipy's unbounded `vonmises`.
            distributions[name] = one_period_of(name, distribution)
            periodic_names.append(name)
    prior = Prior.from_distributions(distributions, periodic=periodic_names)
    proposals = model.parameterization.get_sampled_params_proposals().values()
    references = [
        _reference_distribution(ref, scale, proposal)
        for ref, scale, proposal in zip(model.prior.ref_pdf, prior.scales, proposals, strict=True)
    ]
    return replace(prior, references=references)


def _reference_distribution(ref: Any, prior_scale: float, proposal: float | None) -> Any:
    """Return the distribution from which walkers start, or None if a parameter has no `ref`.

    Cobaya gives a missing `ref` as NaN. A `ref` that is one number becomes a Gaussian whose sd is
    the `proposal`, since walkers that share a value can never leave it.
    """
    if not isinstance(ref, Real):
        return ref
    if np.isnan(float(ref)):
        return None
    return stats.norm(ref, proposal or _REFERENCE_SCATTER_FRACTION * prior_scale)


def require_valid_priors(params: Mapping[str, Any]) -> None:
    """Refuse a bad prior in a `params` block, and name its parameter.

    Cobaya itself fails on a discrete prior without saying which parameter has it.
    """
    for name, entry in params.items():
        if not (isinstance(entry, Mapping) and entry.get("prior")):
            continue
        try:
            distribution = get_scipy_1d_pdf(entry["prior"])
        except (ValueError, TypeError) as error:
            raise InputError(f"the prior of '{name}' is not valid: {error}") from None
        require_density(name, distribution)


def find_hidden_error(model: Any, point: Any) -> str | None:
    """Return the text of the error that Cobaya takes for a likelihood of zero, if there is one.

    The model is evaluated at the point, which holds all its sampled parameters, while every
    component has `stop_at_error` turned on.
    """
    lenient_components = [
        component for component in model.components if not component.stop_at_error
    ]
    try:
        for component in lenient_components:
            component.stop_at_error = True
        with silenced():
            model.loglike(point, cached=False)
    except LoggedError as error:
        return str(error)
    except Exception as error:
        return f"it raises {type(error).__name__}: {error}"
    finally:
        for component in lenient_components:
            component.stop_at_error = False
    return None
