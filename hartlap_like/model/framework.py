"""What a framework such as Cobaya adds to a posterior: theory codes and derived parameters.

A *component* is a likelihood or a theory code, as in Cobaya. An *experiment* is one of our own
likelihoods, which compares data with a prediction. A *point* is a vector of the sampled parameters.
A *hidden error* is an exception in a component, which Cobaya takes for a likelihood of zero.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..arrays import Array
from .derived import DerivedRecipes
from .forward import no_hidden_error


class PointValues(NamedTuple):
    """The result of evaluating a posterior at one point.

    Attributes
    ----------
    values
        The derived parameters, then ln of each prior, and then ln of each likelihood. It is None
        where the posterior is zero.
    predictions
        The `Prediction` of each experiment, by name.
    calls
        How often each component was computed, of shape (n_components,).
    """

    values: Sequence[float] | None
    predictions: Mapping[str, Any]
    calls: Array


def _keep_nothing(size: int) -> None:
    """Do nothing, as the `keep_results` of a framework that has no slow component."""


@dataclass(frozen=True, eq=False)
class Framework:
    """The framework round a posterior. The defaults describe experiments that stand alone.

    Attributes
    ----------
    evaluate
        The function that takes one point through all the components, or None without Cobaya.
    batch_obstacle
        Why every point has to go through `evaluate`, or None if points can go in batches.
    theories
        The names of the components that are not likelihoods.
    slow_components
        The names of the components whose calls are counted as the cost of a run. If it is empty,
        those of all are counted.
    declares_slow
        Whether one of the components says that it is slow.
    fast_parameters
        The sampled parameters whose change needs no slow component.
    with_custom_log_like
        The experiments whose ln L a subclass changes, so that their residuals do not give it.
    derived
        The names of the derived parameters that a chain has.
    recipes
        How the derived parameters follow from the sampled ones, as far as they do.
    constants
        The values of the fixed parameters, which may be listed as derived.
    labels
        The LaTeX of the parameters that have any.
    explain_failure
        The function that gives the text of any hidden error at a point where the posterior is zero.
    keep_results
        The function that has the slow components cache at least so many of their results.
    counting_slow_calls
        A context that takes a function, and tells that at its end how often the slow components ran
        within it. It is None unless there are fast parameters, and the framework makes all those
        calls.
    """

    evaluate: Callable[[Array], PointValues] | None = None
    batch_obstacle: str | None = None
    theories: Sequence[str] = ()
    slow_components: Sequence[str] = ()
    declares_slow: bool = False
    fast_parameters: Sequence[str] = ()
    with_custom_log_like: Sequence[str] = ()
    derived: Sequence[str] = ()
    recipes: DerivedRecipes = field(default_factory=DerivedRecipes)
    constants: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    explain_failure: Callable[[Array], str | None] = no_hidden_error
    keep_results: Callable[[int], None] = _keep_nothing
    counting_slow_calls: Callable[[Callable[[int], None]], AbstractContextManager] | None = None
