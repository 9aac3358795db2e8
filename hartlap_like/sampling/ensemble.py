"""The link to emcee."""

from collections.abc import Callable

import emcee
import numpy as np

from ..arrays import Array
from .coordinates import Coordinates


class Ensemble(emcee.EnsembleSampler):
    """emcee's sampler on a function that gives chain rows, which ride along as blobs."""

    def __init__(
        self,
        n_walkers: int,
        coordinates: Coordinates,
        evaluate: Callable[[Array], Array],
        moves: list,
    ):
        super().__init__(n_walkers, len(coordinates.periods), evaluate, moves=moves)
        self._evaluate, self._coordinates = evaluate, coordinates

    def compute_log_prob(self, coords: Array) -> tuple[Array, Array]:
        if (coordinates := self._coordinates).is_plain:
            rows = self._evaluate(coords)
            return -rows[:, 1], rows
        inside = coordinates.within_cuts(coords)[:, None]
        rows = self._evaluate(np.where(inside, coordinates.parameters(coords), np.nan))
        return coordinates.log_volume(coords) - rows[:, 1], rows
