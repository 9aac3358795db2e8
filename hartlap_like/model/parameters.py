"""The fitted parameters, and the way from their values to a model's arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from ..arrays import Array, real_array
from ..errors import InputError, is_number, listing
from .cost import Cost
from .models import Model
from .prior import Prior

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Parameters:
    """Parameters that go straight to the model. Cobaya's subclass sends them through theories.

    Attributes:
        prior: that of the free parameters.
        fixed: the model's other arguments.
        prefix: stands before each name here, and not in the model.
        cost: of the way from a point to the arguments.
    """

    prior: Prior
    fixed: Mapping[str, float] = field(default_factory=dict)
    prefix: str = ""
    cost: Cost = Cost.VECTORISED

    @property
    def names(self) -> Sequence[str]:
        """Of the free parameters."""
        return self.prior.names

    @classmethod
    def of(cls, model: Model, priors: Any = None, prefix: str = "") -> "Parameters":
        """From the option `priors`. Without it, all that the model requires is flat."""
        required = [prefix + name for name in model.required]
        priors = dict.fromkeys(required) if priors is None else priors
        if not isinstance(priors, Mapping):
            raise InputError("priors must be {name: (min, max), scipy distribution or number}.")
        known = [*required, *(prefix + name for name in model.optional)]
        if missing := [name for name in required if name not in priors]:
            raise InputError(f"priors lacks {listing(missing)}, which the model takes. Add it.")
        if unused := [name for name in priors if name not in known]:
            raise InputError(
                f"priors names {listing(unused)}, but the model takes {listing(known) or 'nothing'}"
                ". Remove it. The prior of a marginalised amplitude goes in `marginalise`."
            )
        fixed = {name: float(value) for name, value in priors.items() if is_number(value)}
        free = {name: _distribution(name, p) for name, p in priors.items() if name not in fixed}
        return cls(Prior.of(free), fixed, prefix)

    def apply(self, work: Callable[[dict[str, Any]], Result], point: Array) -> Result | None:
        """`work` on the model's arguments at a point; None where the likelihood counts as zero."""
        return work(self.unprefixed(self.prior.named(point)))

    def columns(self, points: Array) -> dict[str, Any]:
        """The model's arguments at many points, one column each. The way must be vectorised."""
        return self.unprefixed(dict(zip(self.names, points.T[..., None], strict=True)))

    def unprefixed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """These values and the fixed ones, under the model's own names."""
        return {n.removeprefix(self.prefix): v for n, v in {**self.fixed, **values}.items()}

    def why_zero(self, point: Array) -> str | None:
        """The error that makes the likelihood zero at a point, if one is hidden."""
        return None


def as_points(
    names: Sequence[str], point: Any, by_name: Mapping[str, Any]
) -> tuple[Array, tuple[int, ...]]:
    """A user's points as rows, and the shape in which they came."""
    if point is None or isinstance(point, Mapping):
        given = {**(point or {}), **by_name}
        if set(given) != set(names):
            raise InputError(
                f"give the parameters {listing(names)}; got {listing(given) or 'none'}."
            )
        point = np.moveaxis(np.array(np.broadcast_arrays(*(given[name] for name in names))), 0, -1)
    elif by_name:
        raise InputError("give the parameters by name or as a vector, not both.")
    points = np.atleast_1d(real_array("the point", point))
    if points.shape[-1] != len(names):
        raise InputError(f"a point holds {listing(names)}; got shape {points.shape}.")
    return points.reshape(math.prod(points.shape[:-1]), len(names)), points.shape[:-1]


def _distribution(name: str, prior: Any) -> Any:
    if prior is None or isinstance(getattr(prior, "dist", None), stats.rv_continuous):
        return prior
    pair = isinstance(prior, Sequence | np.ndarray) and len(prior) == 2
    if pair and all(map(is_number, prior)) and 0 < prior[1] - prior[0] < math.inf:
        return stats.uniform(prior[0], prior[1] - prior[0])
    raise InputError(
        f"the prior of '{name}' must be (min, max) with finite ends, a frozen distribution such as "
        f"scipy.stats.norm(1, 0.1), a number to fix it, or None for no bounds; got {prior!r}."
    )
