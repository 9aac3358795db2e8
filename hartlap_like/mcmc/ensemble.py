"""The link to emcee."""

from collections.abc import Callable, Iterator
from typing import Any

import emcee
import numpy as np

from ..arrays import Array
from ..model.columns import MINUS_LOG_POSTERIOR
from .coordinates import Coordinates
from .state import ChainState

# Gives a row of the chain for each row of parameters.
Evaluate = Callable[[Array], Array]


def log_densities(
    coordinates: Coordinates, evaluate: Evaluate, points: Array
) -> tuple[Array, Array]:
    """ln of the posterior of the coordinates at these points, and the chain's rows."""
    if coordinates.is_plain:
        rows = evaluate(points)
        return -rows[:, MINUS_LOG_POSTERIOR], rows
    inside = coordinates.within_cuts(points)[:, None]
    rows = evaluate(np.where(inside, coordinates.parameters(points), np.nan))
    return coordinates.log_volume(points) - rows[:, MINUS_LOG_POSTERIOR], rows


class Ensemble(emcee.EnsembleSampler):
    """emcee's sampler (Foreman-Mackey et al. 2013), with the chain's rows as its blobs."""

    def __init__(self, n_walkers: int, coordinates: Coordinates, evaluate: Evaluate, moves: list):
        super().__init__(n_walkers, len(coordinates.periods), evaluate, moves=moves)
        self._evaluate, self._coordinates = evaluate, coordinates

    def compute_log_prob(self, coords: Array) -> tuple[Array, Array]:
        return log_densities(self._coordinates, self._evaluate, coords)


def ensemble_steps(
    state: ChainState, evaluate: Evaluate, moves: list
) -> Iterator[tuple[Array, Any]]:
    """The walkers' rows and the generator's state after each step, without end."""
    start = emcee.State(state.points, state.log_densities, state.rows, state.random_state)
    ensemble = Ensemble(len(state.rows), state.coordinates, evaluate, moves)
    for moved in ensemble.sample(
        start, iterations=None, store=False, skip_initial_state_check=True
    ):
        yield moved.blobs.copy(), moved.random_state
