"""A sample covariance that is drawn without drawing its simulations."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..axes import Axis
from .covariance import Covariance


class WishartDraw(Covariance):
    """The sample covariance of new Gaussian vectors, at a cost of p² in place of n p².

    Bartlett's (1933) decomposition gives its Cholesky factor directly. That whitens vectors, and
    the matrix itself is made only if it is asked for.
    """

    _true: Covariance
    _factor: Array

    def __init__(self, true: Covariance, dof: int, rng: np.random.Generator) -> None:
        p = true.n_bins
        factor = np.zeros((p, p), order="F")
        for column in range(p):
            rng.standard_normal(out=factor[column:, column])
        np.fill_diagonal(factor, np.sqrt(rng.chisquare(dof - np.arange(p))))
        vars(self).update(dof=dof, bins=true.bins, axis=Axis(), _true=true, _factor=factor)

    @cached_property
    def matrix(self) -> Array:
        root = linalg.solve_triangular(self._true.whiten.matrix, self._factor, lower=True)
        return root @ root.T / self.dof

    @property
    def whiten(self) -> Any:
        """The function that whitens a vector, or rows of them."""
        return self._whitened

    def _whitened(self, vectors: Array) -> Array:
        white = self._true.whiten(vectors).T
        solved = linalg.solve_triangular(self._factor, white, lower=True, check_finite=False)
        return np.sqrt(self.dof or 0) * solved.T
