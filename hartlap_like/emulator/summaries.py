"""Linear summaries of the bins, and what they would be for nodes that had no part in them.

Weights that are learnt from the nodes share their noise, which would look like information. So each
node's summaries are cross-fitted: its own noise counts only with the weights of all the others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .design import n_quadratic

_PENALTIES = np.logspace(-9, 1, 31)  # in units of the largest variance
_BY_CHANCE = 3  # nodes' worth of squared error, by which the best of them may be ahead
_FEWEST_SIGMAS = 2, 3  # for a parameter's summary, and for one of the many products'
_NODES_A_SUMMARY = 6  # of those beyond the parameters' own


class Candidates(NamedTuple):
    """One column of `weights` for each target, and one row of `values` for each node."""

    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Training:
    """The nodes' `vectors`, less their mean and whitened by a rough covariance.

    Attributes:
        targets: what the summaries estimate: the k parameters, and then their products.
        residuals, leverages: of the vectors, in a fit of low degree.
    """

    vectors: Array
    targets: Array
    k: int
    residuals: Array
    leverages: Array

    @classmethod
    def of(cls, vectors: Array, quadratic: Array, k: int) -> "Training":
        """`quadratic` has the nodes' terms up to the second degree."""
        linear = span_of(quadratic[:, : k + 1])
        products = quadratic[:, k + 1 :]
        targets = np.hstack([quadratic[:, 1 : k + 1], products - linear @ (linear.T @ products)])
        basis = low_degree_basis(quadratic, k)
        residuals, leverages = vectors - basis @ (basis.T @ vectors), np.sum(basis**2, axis=1)
        return cls(vectors, targets, k, residuals, leverages)

    @property
    def held_out(self) -> Array:
        """Each node's residual in the fit to the others. One that alone fixes a term has none."""
        return self.residuals / (1 - self.leverages[:, None]).clip(min=1e-6)

    def scores(self) -> Candidates:
        """Score compression with the mean derivatives, for a rough covariance that is good.

        A node's product with itself holds the square of its noise, which is taken out.
        """
        weights = self.vectors.T @ self.targets
        own = np.einsum("ij,ij->i", self.residuals, self.held_out)
        return Candidates(weights, self.vectors @ weights - self.targets * own[:, None])

    def ridge(self) -> Candidates:
        """The ridge regression of each target on the bins, which also learns their correlations.

        Each penalty (Hoerl & Kennard 1970) is the largest that does as well as any at leaving one
        out. A parameter's curvature is no error, since the regression on them will follow it.
        """
        left, sizes, right = np.linalg.svd(self.vectors, full_matrices=False)
        along, squares, sizes = left.T @ self.targets, left**2, sizes[:, None]

        def errors(penalties: Array) -> Array:
            shares = sizes**2 / (sizes**2 + penalties)
            return (self.targets - left @ (shares * along)) / (1 - 1 / len(left) - squares @ shares)

        def cost(penalty: Array) -> Array:
            found = errors(penalty)
            found[:, : self.k] -= curved @ (curved.T @ found[:, : self.k])
            return np.sum(found**2, axis=0)

        curved = span_of(self.targets[:, self.k : n_low_degree(len(left), self.k) - 1])
        penalties = _PENALTIES * sizes[0] ** 2
        costs = np.array([*map(cost, penalties)])
        as_good = costs <= costs.min(axis=0) * (1 + _BY_CHANCE / len(left))
        best = np.max(as_good * penalties[:, None], axis=0)
        gains = sizes / (sizes**2 + best)
        weights = right.T @ (gains * along)
        # What leaving a node out does to the weights, applied to its own residual.
        own = (left * (self.held_out @ right.T)) @ gains * errors(best)
        return Candidates(weights, self.vectors @ weights - own)

    def informative(self, values: Array, more_noise: Array, most: int) -> Indices:
        """Forward selection of the summaries that tell of their target beyond the others.

        One that is only noise would add chance slopes. The data have `more_noise` than a node.
        """
        n, count = values.shape
        moments = np.cov(np.hstack([values, self.targets]).T)
        moments[:count, :count] += more_noise
        least = np.where(np.arange(count) < self.k, *_FEWEST_SIGMAS)
        rounding, chosen = 1e-9 * moments.diagonal()[:count], list[int]()
        while len(chosen) < min(most, max(self.k, min(2 * self.k, n // _NODES_A_SUMMARY))):
            own, theirs = moments.diagonal().reshape(2, count)
            shared, usable = moments.diagonal(count), (own > rounding) & (theirs > 1e-9)
            with np.errstate(all="ignore"):
                left = (own * theirs - shared**2).clip(min=1e-12 * own * theirs)
                sigmas = np.where(usable, shared * np.sqrt((n - len(chosen) - 2) / left), -np.inf)
            best = int(np.argmax(sigmas - least))
            if chosen and sigmas[best] < least[best]:
                break
            chosen.append(best)
            moments = moments - np.outer(moments[best], moments[best]) / moments[best, best]
        return np.sort(chosen)


def span_of(columns: Array) -> Array:
    """An orthonormal basis of them, which may be fewer."""
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-9 * sizes.max(initial=0)]


def n_low_degree(n_nodes: int, k: int) -> int:
    """The terms of a quadratic, if the nodes are twice as many, and else those of a plane."""
    return n_quadratic(k) if 2 * n_quadratic(k) <= n_nodes else k + 1


def low_degree_basis(quadratic: Array, k: int) -> Array:
    """That of those terms."""
    return span_of(quadratic[:, : n_low_degree(len(quadratic), k)])
