"""Drive emcee's ensemble sampler one step at a time.

The walkers move in `Coordinates`, which differ from the parameters where those are log-uniform or
periodic. A *row* is one line of Cobaya's chain file: the weight, −ln P for the posterior P, the
parameters, the derived parameters, and the parts of the prior and of χ². emcee carries each
walker's row along as its "blob".
"""

from collections.abc import Callable, Iterator
from typing import Any

import emcee
import numpy as np

from ..arrays import Array
from ..model.columns import MINUS_LOG_POSTERIOR
from .coordinates import Coordinates
from .state import ChainState

# A function from parameters, of shape (n_points, n_params), to rows, of shape (n_points,
# n_columns). Parameters that are NaN must give a posterior of zero.
Evaluate = Callable[[Array], Array]


def log_densities(
    coordinates: Coordinates, evaluate: Evaluate, points: Array
) -> tuple[Array, Array]:
    """Return the log-density of the coordinates at each point, and the chain's row there.

    The log-density is ln P plus ln of the coordinates' Jacobian. It is −∞ where a periodic
    parameter has left the one period that its coordinate covers.
    """
    if coordinates.is_identity:
        rows = evaluate(points)
        return -rows[:, MINUS_LOG_POSTERIOR], rows
    is_inside = coordinates.is_within_cuts(points)[:, None]
    rows = evaluate(np.where(is_inside, coordinates.to_parameters(points), np.nan))
    return coordinates.log_jacobian(points) - rows[:, MINUS_LOG_POSTERIOR], rows


class BatchedSampler(emcee.EnsembleSampler):
    """The sampler of emcee (Foreman-Mackey et al. 2013), evaluating many walkers in one call.

    The chain's rows are its blobs.
    """

    def __init__(self, n_walkers: int, coordinates: Coordinates, evaluate: Evaluate, moves: list):
        """Set up emcee with these moves, for walkers that live in these coordinates."""
        super().__init__(n_walkers, len(coordinates.periods), evaluate, moves=moves)
        self._evaluate = evaluate
        self._coordinates = coordinates

    def compute_log_prob(self, coords: Array) -> tuple[Array, Array]:
        """Return the log-densities and rows of many points at once, in place of emcee's loop."""
        return log_densities(self._coordinates, self._evaluate, coords)


def ensemble_steps(
    state: ChainState, evaluate: Evaluate, moves: list
) -> Iterator[tuple[Array, Any]]:
    """Yield the walkers' rows and the random generator's state after each step, without end.

    `moves` is a list of emcee's moves, or of pairs of a move and its weight.
    """
    start = emcee.State(state.points, state.log_densities, state.rows, state.random_state)
    sampler = BatchedSampler(len(state.rows), state.coordinates, evaluate, moves)
    steps = sampler.sample(start, iterations=None, store=False, skip_initial_state_check=True)
    for emcee_state in steps:
        yield emcee_state.blobs.copy(), emcee_state.random_state
