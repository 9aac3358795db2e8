"""Gauss and Newton's method, damped as by Levenberg (1944) and Marquardt (1963).

The *cost* is a sum of squares. A step's *gain* is the fall of the cost, and its *promised gain* is
the fall that the linearised cost predicts. The ratio of the two decides whether the step is
accepted, and how the damping changes.

The caller brings the linear algebra that suits its problem, and decides when to stop. scipy's
`least_squares` opens its trust region slowly and stops on relative changes, which takes several
times the calls of a model.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..arrays import Array

# This much damping keeps rounding from moving parameters that the cost cannot tell apart.
MIN_DAMPING = 1e-14
# A step that gains under this fraction of its promise has left the linear range, and is refused.
_ACCEPTABLE_GAIN_RATIO = 0.1
# A step that gains more than this fraction shows that the linearisation is good.
GOOD_GAIN_RATIO = 0.5
# The damping is divided by these after a good step, and after one that is only acceptable.
_DAMPING_DROP_IF_GOOD = 10
_DAMPING_DROP_IF_ACCEPTABLE = 2


class TrialStep(NamedTuple):
    """The point to which a step leads, and the gain that the linearised cost promises there."""

    point: Array
    promised_gain: float


class Linearisation(Protocol):
    """A sum of squares whose residuals are linearised about one point."""

    def step(self, damping: float) -> tuple[Array, float]:
        """Return the point to try under this damping, and its promised gain, as in `TrialStep`."""

    def raise_damping(self, damping: float, promised_gain: float, /) -> float:
        """Return the damping to try after a step with this damping and promise was refused."""


SomeLinearisation = TypeVar("SomeLinearisation", bound=Linearisation)


@dataclass(frozen=True, eq=False)
class Iterate(Generic[SomeLinearisation]):
    """The best point so far, and how the last step fared.

    Attributes
    ----------
    point, cost
        The best point and its cost.
    damping
        The damping of the next step. After a refusal, it is that of the refused step.
    linearisation
        A function that returns the linearisation at the point, and works it out on its first call.
    gain, promised_gain
        Those of the last step. Both are infinite at the start, and a refused step gains 0.
    refused
        Whether the last step was refused.
    """

    point: Array
    cost: float
    damping: float
    linearisation: Callable[[], SomeLinearisation]
    gain: float = math.inf
    promised_gain: float = math.inf
    refused: bool = False


def levenberg_marquardt(
    cost: Callable[[Array], float],
    linearise: Callable[[Array], SomeLinearisation],
    point: Array,
    damping: float = MIN_DAMPING,
    first: SomeLinearisation | None = None,
) -> Iterator[Iterate[SomeLinearisation]]:
    """Yield the starting point, and then the outcome of each step, without end.

    `first` is the linearisation at the starting point, if the caller has it already.
    """
    linearisation_at_start = cache(partial(linearise, point)) if first is None else lambda: first
    iterate = Iterate(point, cost(point), damping, linearisation_at_start)
    while True:
        yield iterate
        linearisation = iterate.linearisation()
        damping = iterate.damping
        if iterate.refused:
            damping = linearisation.raise_damping(damping, iterate.promised_gain)
        trial, promised_gain = linearisation.step(damping)
        trial_cost = cost(trial)
        gain = iterate.cost - trial_cost
        if gain > max(_ACCEPTABLE_GAIN_RATIO * promised_gain, 0):
            is_good = gain > GOOD_GAIN_RATIO * promised_gain
            drop = _DAMPING_DROP_IF_GOOD if is_good else _DAMPING_DROP_IF_ACCEPTABLE
            damping = max(damping / drop, MIN_DAMPING)
            at_trial = cache(partial(linearise, trial))
            iterate = Iterate(trial, trial_cost, damping, at_trial, gain, promised_gain)
        else:
            iterate = replace(
                iterate, damping=damping, gain=0, promised_gain=promised_gain, refused=True
            )
