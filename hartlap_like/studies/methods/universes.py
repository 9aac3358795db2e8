"""Where the data and simulations of a trial come from."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...stats.covariance import Covariance
from ...stats.noise import Metric


class Universe(Protocol):
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """n independent vectors."""


@dataclass(frozen=True, eq=False)
class GaussianUniverse:
    """Gaussian vectors."""

    mean: Array
    covariance: Covariance

    @cached_property
    def _root(self) -> Array:
        return linalg.cholesky(self.covariance.matrix)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self._root

    def whitening(self, dof: int, rng: np.random.Generator) -> Metric:
        """That by the sample covariance of new vectors, at a cost of p² in place of n p².

        Bartlett's decomposition gives its Cholesky factor directly.
        """
        p = len(self.mean)
        factor = np.zeros((p, p), order="F")
        for column in range(p):
            rng.standard_normal(out=factor[column:, column])
        np.fill_diagonal(factor, np.sqrt(rng.chisquare(dof - np.arange(p))))
        return partial(_whitened, self.covariance.whiten, factor, np.sqrt(dof))


def _whitened(whiten: Metric, factor: Array, scale: float, vectors: Array) -> Array:
    return (
        scale * linalg.solve_triangular(factor, whiten(vectors).T, lower=True, check_finite=False).T
    )


@dataclass(frozen=True, eq=False)
class MockUniverse:
    """Rows of a table of mocks, none twice in one trial."""

    mocks: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.mocks[rng.choice(len(self.mocks), n, replace=False)]
