"""The monomials on which an emulator regresses, as functions of its k standardised *variables*.

The training simulations are the *nodes*. The cost of a regression grows as the cube of its number
of terms, so among many variables only the most influential ones are multiplied with each other.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices
from ..stats.polynomials import exponents, monomials

# This many monomials make a prediction about as dear as the whitening of as many bins.
_MAX_TERMS = 300
# At most this many variables are multiplied with each other, and fewer in a minor regression.
_MAX_INTERACTING = 35
_MAX_CHEAPLY_INTERACTING = 10
# A minor regression goes beyond the second degree only for this many variables.
_MAX_WITH_ALL_DEGREES = 3


@dataclass(frozen=True, eq=False)
class RegressionTerms:
    """The candidate terms of a regression, in the order of their degrees, from the constant on.

    Attributes
    ----------
    k
        The number of variables.
    pairs
        The two variables of each term of the second degree, (2, n_pairs), if only some are taken.
        If it is None, all are, and so are the higher degrees for which there is room.
    """

    k: int
    pairs: Indices | None = None

    @classmethod
    def from_nodes(cls, variables: Array, vectors: Array) -> "RegressionTerms":
        """Choose the terms for nodes at `variables`, (n_nodes, k), with the bins `vectors`.

        If the variables are too many, all get their squares, and those with the steepest slopes get
        their products too. The slopes share no noise with those products, so the choice does not
        make the fit look better than it is.
        """
        k = variables.shape[1]
        if k <= _MAX_INTERACTING:
            return cls(k)
        deviations = vectors - vectors.mean(axis=0)
        sd = deviations.std(axis=0).clip(min=1e-300)
        slopes = linalg.lstsq(variables, deviations / sd)[0]
        steepest = set(np.argsort(-np.linalg.norm(slopes, axis=1))[:_MAX_INTERACTING].tolist())
        pairs = [
            (first, second)
            for first, second in combinations_with_replacement(range(k), 2)
            if first == second or {first, second} <= steepest
        ]
        return cls(k, np.transpose(pairs))

    @classmethod
    def of_low_cost(cls, k: int) -> "RegressionTerms":
        """Return the terms of a minor regression, whose degree falls as the variables grow."""
        if k <= _MAX_WITH_ALL_DEGREES:
            return cls(k)
        if k > _MAX_CHEAPLY_INTERACTING:
            return cls(k, np.tile(np.arange(k), (2, 1)))
        return cls(k, np.array(np.triu_indices(k)))

    def __call__(self, variables: Array) -> Array:
        """Return all the terms at rows of variables, (n_terms, n_points)."""
        if self.pairs is not None:
            return self.up_to_quadratic(variables)
        return monomials(np.ascontiguousarray(variables.T), self.k, self._max_terms)

    def up_to_quadratic(self, variables: Array) -> Array:
        """Return the terms up to the second degree at rows of variables, (n_terms, n_points)."""
        rows = variables.T
        if self.pairs is None:
            return monomials(rows, self.k, n_quadratic(self.k))
        first, second = self.pairs
        return np.vstack([np.ones(len(variables)), rows, rows[first] * rows[second]])

    @property
    def exponents(self) -> Indices:
        """The power of each variable in each term, (n_terms, k)."""
        if self.pairs is None:
            return exponents(self.k, self.k, self._max_terms)
        linear = np.eye(self.k, dtype=np.intp)
        first, second = self.pairs
        return np.vstack([0 * linear[0], linear, linear[first] + linear[second]])

    @property
    def _max_terms(self) -> int:
        """The limit on the number of terms, which leaves room for the whole second degree."""
        return max(_MAX_TERMS, n_quadratic(self.k))


def n_quadratic(k: int) -> int:
    """Return the number of terms of a quadratic in k variables, with the constant."""
    return math.comb(k + 2, 2)
