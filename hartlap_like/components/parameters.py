"""A Cobaya model's parameters, as one of its likelihoods sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from cobaya.log import LoggedError, NoLogging, always_stop_exceptions
from scipy import stats

from ..arrays import Array
from ..errors import InputError
from ..experiment.parameters import Parameters, Result
from ..experiment.priors import centre_and_spread, centre_within
from .internals import compute, suppliers_of


@dataclass(frozen=True, eq=False)
class ModelParameters(Parameters):
    """The sampled parameters that reach a component. All others stay at their references."""

    component: Any = None
    model: Any = None

    @classmethod
    def of_model(cls, model: Any, names: Sequence[str]) -> "ModelParameters":
        """Describe these sampled parameters."""
        places = [list(model.parameterization.sampled_params()).index(name) for name in names]
        priors, references = model.prior.pdf, reference_distributions(model)
        return cls(
            list(names), [priors[i] for i in places], [references[i] for i in places], model=model
        )

    @classmethod
    def reaching(
        cls, component: Any, model: Any, names: Sequence[str], prefix: str
    ) -> "ModelParameters":
        """The same, for those that reach a component."""
        constants, inputs = model.parameterization.constant_params(), component.input_params
        slow = bool(suppliers_of(component, model))
        return replace(
            cls.of_model(model, names),
            fixed={name: constants[name] for name in inputs if name in constants},
            prefix=prefix,
            direct=not slow and set(names) <= set(inputs) <= {*names, *constants},
            slow=slow,
            component=component,
        )

    def inputs(self, point: Array) -> dict[str, float]:
        """All input parameters of the model."""
        return self.model.parameterization.to_input(self._everything(point))

    def apply(self, work: Callable[[dict[str, Any]], Result], point: Array) -> Result | None:
        """Run the theories that the component needs, and no other likelihood, and then `work`."""
        model, component = self.model, self.component
        if not compute(suppliers_of(component, model), model, self.inputs(point)):
            return None
        names = [*component.input_params, *component.input_params_extra]
        try:
            return work(self.unprefixed({name: model.provider.get_param(name) for name in names}))
        except Exception as error:
            if component.stop_at_error or isinstance(error, (InputError, *always_stop_exceptions)):
                raise
            return None

    def why_zero(self, point: Array) -> str | None:
        return hidden_error(self.model, list(self._everything(point).values()))

    @cached_property
    def _centre(self) -> dict[str, float]:
        centres = map(centre_within, reference_distributions(self.model), self.model.prior.pdf)
        return dict(zip(self.model.parameterization.sampled_params(), centres, strict=True))

    def _everything(self, point: Array) -> dict[str, float]:
        return self._centre | dict(zip(self.names, point.tolist(), strict=True))


def reference_distributions(model: Any) -> list[Any]:
    """For each sampled parameter: its `ref`, or its prior if it has none.

    A `ref` that is one number gets the width `proposal`, or else 1% of the prior's, since walkers
    that share a value can never leave it.
    """
    proposals = model.parameterization.get_sampled_params_proposals().values()
    distributions = []
    for ref, prior, proposal in zip(model.prior.ref_pdf, model.prior.pdf, proposals, strict=True):
        if not isinstance(ref, Real):
            distributions.append(ref)
        elif np.isnan(float(ref)):
            distributions.append(prior)
        else:
            distributions.append(stats.norm(ref, proposal or 0.01 * centre_and_spread(prior)[1]))
    return distributions


def hidden_error(model: Any, point: Any) -> str | None:
    """The exception that Cobaya takes for a likelihood of zero at a point, if there is one."""
    lenient = [component for component in model.components if not component.stop_at_error]
    try:
        for component in lenient:
            component.stop_at_error = True
        with NoLogging(level=50):
            model.loglike(point, cached=False)
    except LoggedError as error:
        return str(error)
    except Exception as error:
        return f"it raises {type(error).__name__}: {error}"
    finally:
        for component in lenient:
            component.stop_at_error = False
    return None
