"""Where the data and simulations of a trial come from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...stats.covariance import Covariance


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


@dataclass(frozen=True, eq=False)
class MockUniverse:
    """Rows of a table of mocks, none twice in one trial."""

    mocks: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.mocks[rng.choice(len(self.mocks), n, replace=False)]
