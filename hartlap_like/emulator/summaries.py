"""Learn a few linear summaries of the bins from an emulator's training simulations, the *nodes*.

There is one candidate summary for each *target*. The targets are the k parameters, and then their
squares and products, whose summaries follow the model's curvature.

A summary is x·w, for a vector x of bins and the *weights* w. Weights that are learnt from the nodes
share their noise, which would look like information. So each node's summaries are *cross-fitted*:
the product of the node's noise with that noise's own part in the weights is subtracted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .terms import n_quadratic

# The ridge penalties that are tried, in units of the largest variance.
_PENALTIES = np.logspace(-9, 1, 31)
# Chance may put the best penalty ahead of another by the squared errors of this many nodes.
_N_NODES_BY_CHANCE = 3
# The significance that a parameter's summary needs, and the higher one for the many products'.
_MIN_SIGMAS_PARAMETER = 2
_MIN_SIGMAS_PRODUCT = 3
# There are more summaries than parameters only if there are this many nodes for each summary.
_NODES_PER_SUMMARY = 6
# A variance or a singular value below this fraction of its scale is taken as rounding error.
_ROUNDING = 1e-9


class LinearSummaries(NamedTuple):
    """Linear combinations of the bins, with their values at the nodes.

    Attributes
    ----------
    weights
        One column for each summary, (n_bins, n_summaries).
    values
        The cross-fitted summaries of each node, (n_nodes, n_summaries).
    """

    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class WhitenedNodes:
    """The nodes from which the summaries are learnt.

    Attributes
    ----------
    vectors
        The nodes' bins, less their mean and whitened by an approximate covariance,
        (n_nodes, n_bins).
    targets
        What the summaries estimate, (n_nodes, n_targets): the k parameters, and then their squares
        and products, each less its fit by a plane.
    k
        The number of parameters.
    residuals
        The vectors less their fit by the terms of `low_degree_basis`, (n_nodes, n_bins).
    leverages
        The weight of each node in its own fitted value, (n_nodes,).
    """

    vectors: Array
    targets: Array
    k: int
    residuals: Array
    leverages: Array

    @classmethod
    def from_nodes(cls, vectors: Array, quadratic: Array, k: int) -> "WhitenedNodes":
        """Work out the targets and the residuals of centred and whitened vectors.

        `quadratic` has one row for each node: 1, the k parameters, and their squares and products.
        """
        parameters = quadratic[:, 1 : k + 1]
        products = quadratic[:, k + 1 :]
        plane = orthonormal_basis(quadratic[:, : k + 1])
        targets = np.hstack([parameters, products - plane @ (plane.T @ products)])

        basis = low_degree_basis(quadratic, k)
        residuals = vectors - basis @ (basis.T @ vectors)
        leverages = np.sum(basis**2, axis=1)
        return cls(vectors, targets, k, residuals, leverages)

    @property
    def held_out_residuals(self) -> Array:
        """Each node's residuals about the fit to all the other nodes, (n_nodes, n_bins).

        They are zero for a node that alone fixes a term of the fit.
        """
        return self.residuals / (1 - self.leverages[:, None]).clip(min=1e-6)

    def scores(self) -> LinearSummaries:
        """Return a summary for each target by score compression with the mean derivatives.

        That suits vectors which have been whitened by a good covariance. The weights are Σ x t,
        over the nodes' vectors x and targets t. So a node's x·w holds t times the square of its own
        noise. That is taken out as t r·r/(1 − h), for its residuals r and its leverage h.
        """
        weights = self.vectors.T @ self.targets
        squared_noise = np.einsum("ij,ij->i", self.residuals, self.held_out_residuals)
        values = self.vectors @ weights - self.targets * squared_noise[:, None]
        return LinearSummaries(weights, values)

    def ridge(self) -> LinearSummaries:
        """Return a summary for each target by its ridge regression on the bins.

        Unlike `scores`, that also learns the bins' correlations. Each target's penalty (Hoerl &
        Kennard 1970) is the largest whose leave-one-out error is as small as any, up to chance.
        """
        n_nodes = len(self.vectors)
        k = self.k
        left, singular_values, right = np.linalg.svd(self.vectors, full_matrices=False)
        singular_values = singular_values[:, None]
        projected_targets = left.T @ self.targets
        left_squared = left**2
        curvature_basis = orthonormal_basis(self.targets[:, k : n_low_degree(n_nodes, k) - 1])

        def leave_one_out_errors(penalties: Array) -> Array:
            """Return the errors, (n_nodes, n_targets), for one penalty or one for each target."""
            shrinkage = singular_values**2 / (singular_values**2 + penalties)
            residuals = self.targets - left @ (shrinkage * projected_targets)
            return residuals / (1 - 1 / n_nodes - left_squared @ shrinkage)

        def cost(penalty: Array) -> Array:
            """Return each target's sum of squared leave-one-out errors.

            A summary that is curved in the parameters is not in error, since the regression on the
            parameters will follow the curve. So that part of the errors is projected out.
            """
            errors = leave_one_out_errors(penalty)
            errors[:, :k] -= curvature_basis @ (curvature_basis.T @ errors[:, :k])
            return np.sum(errors**2, axis=0)

        penalties = _PENALTIES * singular_values[0] ** 2
        costs = np.array([cost(penalty) for penalty in penalties])
        is_as_good = costs <= costs.min(axis=0) * (1 + _N_NODES_BY_CHANCE / n_nodes)
        best_penalties = np.max(is_as_good * penalties[:, None], axis=0)
        gains = singular_values / (singular_values**2 + best_penalties)
        weights = right.T @ (gains * projected_targets)

        # Cross-fit: subtract what each node adds to the weights, applied to its own residuals.
        influences = (left * (self.held_out_residuals @ right.T)) @ gains
        overfit = influences * leave_one_out_errors(best_penalties)
        return LinearSummaries(weights, self.vectors @ weights - overfit)

    def along_templates(self, templates: Array, *, learns_correlations: bool) -> LinearSummaries:
        """Return the summary that best measures the amplitude of each of some whitened templates.

        Its weights are the template itself, or else (RᵀR + λ)⁻¹ times that, for the residuals R if
        they are to give the correlations. The penalty λ is chosen as in `ridge`.
        """
        if not learns_correlations:
            return LinearSummaries(templates.T, self.vectors @ templates.T)
        left, singular_values, right = np.linalg.svd(self.residuals, full_matrices=False)
        free_fractions = (1 - self.leverages[:, None]).clip(min=1e-6)
        candidates = []
        costs = []
        for penalty in _PENALTIES * singular_values[0] ** 2:
            shrinkage = (singular_values**2 / (singular_values**2 + penalty))[:, None]
            weights = templates.T - right.T @ (shrinkage * (right @ templates.T))
            weights /= np.sum(weights * templates.T, axis=0)
            # By Sherman and Morrison's formula, these are the residuals' summaries under weights
            # that have not seen their node.
            fitted = self.residuals @ weights
            held_out = fitted / (1 - left**2 @ shrinkage / free_fractions).clip(min=1e-9)
            candidates.append(np.vstack([weights, self.vectors @ weights + held_out - fitted]))
            costs.append(np.sum(held_out**2, axis=0))
        is_as_good = costs <= np.min(costs, axis=0) * (1 + _N_NODES_BY_CHANCE / len(self.vectors))
        chosen = [candidates[np.flatnonzero(mask)[-1]][:, i] for i, mask in enumerate(is_as_good.T)]
        return LinearSummaries(*np.split(np.transpose(chosen), [templates.shape[1]]))

    def select_informative(self, values: Array, excess_noise: Array, max_summaries: int) -> Indices:
        """Return the sorted indices of the candidate summaries that tell of their targets.

        A summary that is only noise would add chance slopes. So candidates are taken one at a time,
        while one is significantly correlated with its target, given those taken before it. At least
        one is taken, and at most 2k.

        Parameters
        ----------
        values
            The candidates at the nodes, (n_nodes, n_targets).
        excess_noise
            The candidates' covariance in the data, beyond that in a node.
        max_summaries
            A further limit on the number that are taken.
        """
        n_nodes, n_candidates = values.shape
        k = self.k
        covariance = np.cov(np.hstack([values, self.targets]).T)
        covariance[:n_candidates, :n_candidates] += excess_noise
        min_variances = _ROUNDING * covariance.diagonal()[:n_candidates]
        is_parameter = np.arange(n_candidates) < k
        thresholds = np.where(is_parameter, _MIN_SIGMAS_PARAMETER, _MIN_SIGMAS_PRODUCT)
        n_allowed_by_nodes = max(k, min(2 * k, n_nodes // _NODES_PER_SUMMARY))

        selected: list[int] = []
        while len(selected) < min(max_summaries, n_allowed_by_nodes):
            sigmas = _significances(covariance, min_variances, dof=n_nodes - len(selected) - 2)
            best = int(np.argmax(sigmas - thresholds))
            if selected and sigmas[best] < thresholds[best]:
                break
            selected.append(best)
            explained = np.outer(covariance[best], covariance[best]) / covariance[best, best]
            covariance = covariance - explained
        return np.sort(selected)


def _significances(covariance: Array, min_variances: Array, dof: int) -> Array:
    """Return t = r √(dof / (1 − r²)) for the correlation r of each summary with its target.

    `covariance` is the joint one of all summaries and then of all targets. The result is −inf where
    a target has no variance left, or a summary has no more than its entry in `min_variances`.
    """
    n_candidates = len(min_variances)
    summary_variances, target_variances = covariance.diagonal().reshape(2, n_candidates)
    cross_covariances = covariance.diagonal(n_candidates)
    is_usable = (summary_variances > min_variances) & (target_variances > _ROUNDING)
    with np.errstate(all="ignore"):
        determinants = summary_variances * target_variances - cross_covariances**2
        determinants = determinants.clip(min=1e-12 * summary_variances * target_variances)
        return np.where(is_usable, cross_covariances * np.sqrt(dof / determinants), -np.inf)


def orthonormal_basis(columns: Array) -> Array:
    """Return an orthonormal basis of a matrix's columns, with as many columns as its rank."""
    left, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular_values > _ROUNDING * singular_values.max(initial=0)]


def n_low_degree(n_nodes: int, k: int) -> int:
    """Return the number of terms in a simple fit to the nodes in k parameters.

    The fit is a quadratic if there are at least two nodes for each of its terms, and else a plane.
    """
    return n_quadratic(k) if 2 * n_quadratic(k) <= n_nodes else k + 1


def low_degree_basis(quadratic: Array, k: int) -> Array:
    """Return an orthonormal basis, (n_nodes, n_terms), of the fit that `n_low_degree` chooses.

    `quadratic` has one row for each node: 1, the k parameters, and their squares and products.
    """
    return orthonormal_basis(quadratic[:, : n_low_degree(len(quadratic), k)])
