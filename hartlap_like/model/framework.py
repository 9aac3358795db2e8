"""What a framework such as Cobaya adds to a posterior: theories and derived parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..arrays import Array
from .derived import Recipes
from .forward import no_cause


class PointValues(NamedTuple):
    """A posterior at one point.

    Attributes:
        values: the derived parameters, ln of each prior, and ln of each likelihood; or None where
            the posterior is zero.
        predictions: of each experiment, as its density takes them.
        calls: how often each component was computed.
    """

    values: Sequence[float] | None
    predictions: Mapping[str, Any]
    calls: Array


def _keep_nothing(size: int) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Framework:
    """The defaults describe experiments that stand alone.

    Attributes:
        evaluate: the posterior at one point, through all components.
        obstacle: why every point has to go through that.
        theories: the components that are not likelihoods.
        slow_components: those whose calls count. Default: all.
        declares_slow: one of them says that it is slow.
        fast_parameters: those whose change needs no slow component.
        own_log_like: experiments whose ln L a subclass changes, so that residuals do not give it.
        derived: the names of the derived parameters that a chain has.
        recipes: how those follow from the sampled ones, as far as they do.
        constants: values of fixed parameters, which may be listed as derived.
        labels: the LaTeX of the parameters that have any.
        why_zero: the hidden error at a point where the posterior is zero, if there is one.
        keep_results: has the slow components keep at least so many of their results.
    """

    evaluate: Callable[[Array], PointValues] | None = None
    obstacle: str | None = None
    theories: Sequence[str] = ()
    slow_components: Sequence[str] = ()
    declares_slow: bool = False
    fast_parameters: Sequence[str] = ()
    own_log_like: Sequence[str] = ()
    derived: Sequence[str] = ()
    recipes: Recipes = field(default_factory=Recipes)
    constants: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    why_zero: Callable[[Array], str | None] = no_cause
    keep_results: Callable[[int], None] = _keep_nothing
