"""Regression of all the bins on the parameters, through their principal components.

The training set is the *nodes*: simulations, each at its own parameters. The *variables* are those
parameters in standard units, as `Design.variables` gives them. Each principal component has a
regression to itself, so one that is mostly noise is shrunk to its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .regression import PolynomialRegression
from .terms import RegressionTerms, n_quadratic

# Each component beyond this number costs more time than it gains.
_MAX_COMPONENTS = 30
# The floor on a component's scatter, as a fraction of a bin's variance. A fit that is better still
# gains nothing.
_SCATTER_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class BinRegression:
    """A model of the bins: their mean, plus a regressed amplitude times each of a few patterns.

    Attributes
    ----------
    mean
        The mean of the nodes, (n_bins,).
    patterns
        The principal directions in the units of the bins, (n_components, n_bins).
    regressions
        For each pattern, the regression of its amplitude on the variables.
    """

    mean: Array
    patterns: Array
    regressions: Sequence[PolynomialRegression]

    @classmethod
    def from_nodes(
        cls, variables: Array, vectors: Array, covariance: Array, monomials: RegressionTerms
    ) -> "BinRegression":
        """Learn the bins from the nodes.

        Parameters
        ----------
        variables
            Where the nodes lie, (n_nodes, k).
        vectors
            The bins of the nodes, (n_nodes, n_bins).
        covariance
            An approximate covariance of the bins. Only its diagonal is used, to give them units.
        monomials
            The candidate terms of each regression.
        """
        mean = vectors.mean(axis=0)
        sd = np.sqrt(covariance.diagonal())
        left, singular_values, right = np.linalg.svd((vectors - mean) / sd, full_matrices=False)
        # `n_quadratic` counts the terms of a quadratic in the k variables, with the constant.
        n_components = min(2 * n_quadratic(variables.shape[1]), _MAX_COMPONENTS)
        components = (left * singular_values).T[:n_components]
        regressions = [
            PolynomialRegression.from_nodes(
                variables, amplitudes[:, None], _SCATTER_FLOOR, monomials
            )
            for amplitudes in components
        ]
        return cls(mean, right[:n_components] * sd, regressions)

    def predict(self, variables: Array) -> Array:
        """Return the bins, (n_points, n_bins), at rows of the variables, (n_points, k)."""
        amplitudes = [regression.means(variables) for regression in self.regressions]
        return self.mean + np.hstack(amplitudes) @ self.patterns
