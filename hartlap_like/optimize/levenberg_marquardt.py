"""Gauss and Newton's method, damped as by Levenberg (1944) and Marquardt (1963).

The caller brings the linear algebra that suits its problem, and decides when to stop. scipy's
`least_squares` opens its trust region slowly and stops on relative changes, which takes several
times the calls of a model.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Generic, Protocol, TypeVar

from ..arrays import Array

LEAST_DAMPING = 1e-14  # keeps rounding from moving parameters that the cost cannot tell apart
# The gain ratio is a step's gain over what the linearised cost promised.
_ACCEPTABLE, GOOD_RATIO = 0.1, 0.5


class Linearisation(Protocol):
    """A sum of squares near one point."""

    def step(self, damping: float) -> tuple[Array, float]:
        """The point to try under this damping, and the gain that it promises."""

    def raised(self, damping: float, promised: float) -> float:
        """The damping to try after such a step has failed."""


Local = TypeVar("Local", bound=Linearisation)


@dataclass(frozen=True, eq=False)
class Iterate(Generic[Local]):
    """The best point so far, and how the last step fared.

    `linearisation()` gives the one at that point. It is worked out only if it is asked for.
    """

    point: Array
    cost: float
    damping: float
    linearisation: Callable[[], Local]
    gain: float = math.inf
    promised: float = math.inf
    refused: bool = False


def levenberg_marquardt(
    cost: Callable[[Array], float],
    linearise: Callable[[Array], Local],
    point: Array,
    damping: float = LEAST_DAMPING,
    first: Local | None = None,
) -> Iterator[Iterate[Local]]:
    """The start, and then the outcome of each step, without end. `first` spares a linearisation."""
    start = cache(partial(linearise, point)) if first is None else lambda: first
    now = Iterate(point, cost(point), damping, start)
    while True:
        yield now
        local = now.linearisation()
        damping = local.raised(now.damping, now.promised) if now.refused else now.damping
        trial, promised = local.step(damping)
        gain = now.cost - (value := cost(trial))
        if gain > max(_ACCEPTABLE * promised, 0):
            damping = max(damping / (10 if gain > GOOD_RATIO * promised else 2), LEAST_DAMPING)
            now = Iterate(trial, value, damping, cache(partial(linearise, trial)), gain, promised)
        else:
            now = replace(now, damping=damping, gain=0, promised=promised, refused=True)
