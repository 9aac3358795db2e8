"""Read an emulator's field `apply`, and find the values that its parameters are likely to take.

The function takes the emulated vector first. It may then name `x`, the parameters of the *suite* of
simulations, and parameters of its own.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ...arrays import Array
from ...emulator.applied import AppliedFunction
from ...errors import InputError, error_prefix, listing
from ...io.suite import Suite
from ..importing import function_named
from ..models import named_arguments
from ..parameters import Parameters
from .reading import Reading

# The summaries are chosen with this many draws from the priors, which leave out this much of each
# tail. A flat prior without bounds is drawn from this range.
_N_DRAWS = 64
_TAIL_PROBABILITY = 0.02
_RANGE_WITHOUT_BOUNDS = stats.uniform(-1, 2)


@dataclass(frozen=True, eq=False)
class UserFunction:
    """The function that the field `apply` names.

    Attributes
    ----------
    function
        The function, with any x bound to it already.
    arguments
        Whether each parameter that it takes has a default, by name.
    takes_any
        Whether it has `**keywords`, and so takes every parameter that is not the suite's.
    """

    function: Callable[..., Any]
    arguments: Mapping[str, bool]
    takes_any: bool

    @classmethod
    def read(cls, option: Any, suite: Suite, reading: Reading) -> "UserFunction":
        """Read the field, and refuse a keyword that will get no value."""
        with error_prefix("apply"):
            function = function_named(option, reading.options.get("python_path"))
            signature = inspect.signature(function).parameters if function else {}
            if not function or not signature or next(iter(signature)) == "x":
                raise InputError(
                    "give a function that takes the prediction first, as in def apply(prediction, "
                    'm), or its name as "package.module:function".'
                )
            arguments = named_arguments(function, skip=1)
            if "x" in arguments and "x" not in (
                *suite.table.columns,
                *(reading.names_with_priors or ()),
            ):
                if suite.dataset.model_x is not None:
                    function = partial(function, x=suite.dataset.model_x)
                elif not arguments["x"]:
                    raise InputError("it takes x. Give x, or with a window model_x.")
                del arguments["x"]

            takes_any = any(entry.kind is entry.VAR_KEYWORD for entry in signature.values())
            with_priors = reading.names_with_priors or ()
            if takes_any:
                further = [name for name in with_priors if name not in suite.table.columns]
                arguments = dict.fromkeys(further, False) | arguments
            user_function = cls(function, arguments, takes_any)
            # Only Cobaya has a `theory_product`, and it finds a missing parameter itself.
            if reading.theory_product is None:
                user_function.require_priors(reading.names_with_priors, suite)
        return user_function

    @property
    def required(self) -> list[str]:
        """The names of the parameters that have no default."""
        return [name for name, has_default in self.arguments.items() if not has_default]

    def require_priors(self, names_with_priors: Collection[str] | None, suite: Suite) -> None:
        """Refuse a parameter that has neither a default nor a prior.

        If no priors are given at all, the suite's parameters get flat ones.
        """
        known = suite.table.columns if names_with_priors is None else names_with_priors
        missing = [name for name in self.required if name not in known]
        if missing:
            raise InputError(
                f"it takes {listing(missing)}, which has no prior. Add it to priors, or give it a "
                "default."
            )

    def with_parameters(
        self, parameters: Parameters, suite_names: Sequence[str], available: Collection[str]
    ) -> AppliedFunction:
        """Return the function as an emulator applies it, given the names of all its `available`."""
        arguments = [name for name in self.arguments if name in available]
        if self.takes_any:
            arguments += [name for name in available if name not in (*arguments, *suite_names)]
        own_names = [name for name in arguments if name not in suite_names]
        draws = _prior_draws(parameters, own_names)
        return AppliedFunction(self.function, arguments, suite_names, own_names, draws)


def _prior_draws(parameters: Parameters, names: Sequence[str]) -> Array:
    """Return the named arguments at draws from the priors, (n_draws, n_names).

    The draws are a Latin hypercube, in which each parameter's order follows from its name alone.
    There are no rows if a theory code computes one of the arguments.
    """
    quantiles = np.linspace(_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY, _N_DRAWS)
    points = np.empty((_N_DRAWS, len(parameters.names)))
    for index, name in enumerate(parameters.names):
        distribution = parameters.prior.distributions[index] or _RANGE_WITHOUT_BOUNDS
        rng = np.random.default_rng(list(name.removeprefix(parameters.prefix).encode()))
        points[:, index] = distribution.ppf(rng.permutation(quantiles))
    rows = [parameters.arguments_without_theory(point) for point in points]
    if not rows[0].keys() >= set(names):
        return np.empty((0, len(names)))
    return np.array([[row[name] for name in names] for row in rows], dtype=float)
