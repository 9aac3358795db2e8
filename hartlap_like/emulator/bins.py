"""Regression of all the bins on the parameters, through their principal components.

Each component has its own regression, so one that is mostly noise is shrunk to its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .design import n_quadratic
from .regression import Regression

_MOST_COMPONENTS = 30  # beyond which each costs more time than it gains
_EXACT = 1e-8  # of a bin's variance: a fit that is better still gains nothing


@dataclass(frozen=True, eq=False)
class BinRegression:
    """The bins are their `mean`, plus each regression's prediction times its row of `patterns`."""

    mean: Array
    patterns: Array
    regressions: Sequence[Regression]

    @classmethod
    def of(cls, variables: Array, vectors: Array, covariance: Array) -> "BinRegression":
        """Learn from one row of each per node. A rough `covariance` gives the bins their units."""
        mean = vectors.mean(axis=0)
        sd = np.sqrt(covariance.diagonal())
        left, sizes, right = np.linalg.svd((vectors - mean) / sd, full_matrices=False)
        count = min(2 * n_quadratic(variables.shape[1]), _MOST_COMPONENTS)
        components = (left * sizes).T[:count]
        regressions = [Regression.of(variables, values[:, None], _EXACT) for values in components]
        return cls(mean, right[:count] * sd, regressions)

    def predict(self, variables: Array) -> Array:
        """Return one row of bins for each row of variables."""
        components = np.hstack(
            [regression.predict(variables)[0] for regression in self.regressions]
        )
        return self.mean + components @ self.patterns
