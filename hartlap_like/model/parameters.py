"""A likelihood's parameters: read their priors, and turn their values into a model's arguments.

A *point* is a vector of the free parameters, in the order of their prior. The model's *arguments*
are a dictionary of the free and the fixed values, under names without the likelihood's prefix.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import stats

from ..arrays import Array
from ..errors import InputError, is_number, is_pair, listing, one_of
from .cost import Cost
from .distributions import one_period_of, repeats_for_ever, require_density
from .prior import Prior

if TYPE_CHECKING:
    from .models import Model

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters of a likelihood, which go straight to its model.

    A subclass for Cobaya sends them through theory codes first.

    Attributes
    ----------
    prior
        The prior of the free parameters.
    fixed
        The values of the fixed parameters, by name.
    prefix
        The text that stands before each name in `prior` and `fixed`, but not in the model.
    cost
        The cost of turning a point into arguments. It is `VECTORISED` if they are only renamed.
    """

    prior: Prior
    fixed: Mapping[str, float] = field(default_factory=dict)
    prefix: str = ""
    cost: Cost = Cost.VECTORISED

    @property
    def names(self) -> Sequence[str]:
        """The names of the free parameters."""
        return self.prior.names

    @classmethod
    def from_options(
        cls, model: "Model", priors: Any = None, prefix: str = "", periodic: Any = ()
    ) -> "Parameters":
        """Return a model's parameters, given the user's options `priors`, `prefix` and `periodic`.

        If `priors` is None, the model's default parameters get flat priors without bounds.
        """
        if priors is None:
            priors = dict.fromkeys(prefix + name for name in model.default_params)
        _require_matching_names(priors, model, prefix)

        fixed = {name: float(value) for name, value in priors.items() if is_number(value)}
        for name, value in fixed.items():
            if math.isnan(value):
                raise InputError(f"the prior of '{name}' is NaN. Give a number, or a range.")
        distributions = {
            name: _read_distribution(name, entry)
            for name, entry in priors.items()
            if name not in fixed
        }
        return cls(_prior_with_periods(distributions, periodic), fixed, prefix)

    def apply(self, function: Callable[[dict[str, Any]], Result], point: Array) -> Result | None:
        """Return `function` of the model's arguments at a point.

        Cobaya's subclass returns None where a theory code fails, so that the likelihood is zero.
        """
        return function(self.arguments(point))

    def arguments(self, point: Array) -> dict[str, Any]:
        """Return the model's arguments at a point. The `cost` must be `VECTORISED`."""
        return self.unprefixed(self.prior.values_by_name(point))

    def arguments_without_theory(self, point: Array) -> dict[str, Any]:
        """Return the model's arguments at a point, except any that a theory code computes."""
        return self.arguments(point)

    def argument_columns(self, points: Array) -> dict[str, Any]:
        """Return the model's arguments at rows of points. The `cost` must be `VECTORISED`.

        Each free parameter has the shape (n_points, 1), so that it broadcasts against the bins.
        """
        return self.unprefixed(dict(zip(self.names, points.T[..., None], strict=True)))

    def unprefixed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the model's arguments: these values and the fixed ones, without the prefix."""
        all_values = {**self.fixed, **values}
        return {name.removeprefix(self.prefix): value for name, value in all_values.items()}

    def explain_failure(self, point: Array) -> str | None:
        """Return the text of an error that was caught at a point and taken for a zero likelihood.

        Only Cobaya catches errors in that way, so this base class always returns None.
        """
        return None


def _require_matching_names(priors: Any, model: "Model", prefix: str) -> None:
    """Refuse `priors` unless it names all that the model requires, and only what it takes."""
    if not isinstance(priors, Mapping):
        raise InputError("priors must be {name: (min, max), scipy distribution or number}.")
    required = [prefix + name for name in model.required]
    accepted = required + [prefix + name for name in model.optional]
    missing = [name for name in required if name not in priors]
    if missing:
        raise InputError(f"priors lacks {listing(missing)}, which the model takes. Add it.")
    unused = [name for name in priors if name not in accepted]
    if unused:
        raise InputError(
            f"priors names {listing(unused)}, but the model takes {listing(accepted) or 'nothing'}"
            ". Remove it. The prior of a marginalised amplitude goes in `marginalise`."
        )


def _prior_with_periods(distributions: Mapping[str, Any], periodic: Any) -> Prior:
    """Return the prior of these distributions, given the user's option `periodic`.

    A parameter with an unbounded von Mises prior is periodic too. That prior is cut to one period,
    with a warning.
    """
    distributions = dict(distributions)
    periodic_names = [periodic] if isinstance(periodic, str) else list(periodic or ())
    for name, distribution in distributions.items():
        if repeats_for_ever(distribution):
            distributions[name] = one_period_of(name, distribution)
            periodic_names.append(name)
    for name in periodic_names:
        # `one_of` returns the name, and refuses it if no free parameter has it.
        distribution = distributions[one_of("periodic parameter", name, distributions)]
        if distribution is None or not np.isfinite(distribution.support()).all():
            raise InputError(f"{name} is periodic, so give it a prior with two bounds.")
    return Prior.from_distributions(distributions, periodic=periodic_names)


def _read_distribution(name: str, prior: Any) -> Any:
    """Return a free parameter's entry in `priors` as a frozen scipy distribution.

    The entry may be such a distribution or a pair (min, max). None, for no bounds, stays None.
    """
    if prior is None:
        return None
    if isinstance(getattr(prior, "dist", None), stats.rv_continuous | stats.rv_discrete):
        require_density(name, prior)
        return prior
    if isinstance(prior, stats.rv_continuous):
        raise InputError(
            f"the prior of '{name}' is no frozen distribution. Call it with its arguments, as in "
            "scipy.stats.norm(1, 0.1), or with none if it needs none."
        )
    if is_pair(prior) and prior[0] >= prior[1]:
        raise InputError(
            f"the prior of '{name}' must be (min, max) with min below max; got {prior!r}. For a "
            "mean and an error, give scipy.stats.norm(mean, error)."
        )
    if is_pair(prior) and 0 < prior[1] - prior[0] < math.inf:
        return stats.uniform(float(prior[0]), float(prior[1] - prior[0]))
    raise InputError(
        f"the prior of '{name}' must be (min, max) with finite ends, a frozen distribution such as "
        "scipy.stats.norm(1, 0.1), a number to fix it, or None for no bounds, all without units; "
        f"got {prior!r}."
    )
