"""Where an emulator's training simulations lie, and the variables in which it learns.

A *suite* is a set of simulations at different values of k parameters, and each of them is a *node*.
The *variables* are the parameters, or their logarithms, shifted and scaled so that they have mean 0
and standard deviation 1 over the nodes.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError, listing
from ..io.suite import Suite
from ..stats.directions import principal_directions
from .terms import RegressionTerms

# A parameter is degenerate if more than this share of it lies in directions that no node explores.
_DEGENERATE_SHARE = 1e-6
# Values count as evenly spaced in their logarithms only if they span more than this factor.
_MIN_LOG_RANGE = 3


@dataclass(frozen=True, eq=False)
class Design:
    """The parameters of a suite's nodes, with the map from parameters to variables.

    Attributes
    ----------
    names
        The names of the k parameters.
    nodes
        The parameters of each node, (n_nodes, k).
    is_log
        Whether each parameter is learnt in its logarithm, (k,).
    mean, sd
        The mean and the standard deviation over the nodes, after any logarithm, (k,).
    monomials
        The terms of the regressions.
    """

    names: Sequence[str]
    nodes: Array
    is_log: Mask
    mean: Array
    sd: Array
    monomials: RegressionTerms

    @classmethod
    def from_suite(cls, suite: Suite, names: Sequence[str], log_names: Collection[str]) -> "Design":
        """Return a suite's design in the named parameters, taking the logarithms of `log_names`.

        Raises
        ------
        InputError
            If the parameters cannot be learnt: the nodes are too few, a value is invalid, or a
            parameter is constant or varies only together with others.
        """
        nodes = np.column_stack([suite.table.columns[name] for name in names])
        is_log = np.array([name in log_names for name in names])
        _require_enough_nodes(names, len(nodes))
        _require_valid_values(suite, names, nodes, is_log)
        _require_varying(suite, names, nodes)

        transformed = _with_logarithms(nodes, is_log)
        mean = transformed.mean(axis=0)
        design = cls(
            names, nodes, is_log, mean, transformed.std(axis=0), RegressionTerms(len(names))
        )
        variables = design.variables(nodes)
        _require_independent(suite, names, variables)
        return replace(design, monomials=RegressionTerms.from_nodes(variables, suite.vectors))

    def variables(self, points: Array) -> Array:
        """Return the variables, (n_points, k), at rows that start with the suite's parameters.

        A logarithm that does not exist is NaN.
        """
        own_columns = points[:, : len(self.names)]
        return (_with_logarithms(own_columns, self.is_log) - self.mean) / self.sd

    def quadratic_terms(self, points: Array) -> Array:
        """Return the variables' monomials up to the second degree, (n_points, n_terms).

        The columns are the constant, the k variables, and then their squares and products.
        """
        return self.monomials.up_to_quadratic(self.variables(points)).T

    @property
    def limits(self) -> Array:
        """The least and the greatest value of each parameter that the suite stands for, (2, k).

        A design's range is wider than that of its nodes, by about one gap between them at each end.
        """
        transformed = _with_logarithms(self.nodes, self.is_log)
        gaps = np.ptp(transformed, axis=0) / (len(transformed) - 1)
        limits = np.array([transformed.min(axis=0) - gaps, transformed.max(axis=0) + gaps])
        limits[:, self.is_log] = np.exp(limits[:, self.is_log])
        return limits

    def never_varied_together(self) -> list[str]:
        """Return the first two parameters that no node moves from their medians at once.

        The list is empty if there is no such pair.
        """
        is_moved = self.nodes != np.quantile(self.nodes, 0.5, axis=0, method="lower")
        for first, second in combinations(range(len(self.names)), 2):
            if not np.any(is_moved[:, first] & is_moved[:, second]):
                return [self.names[first], self.names[second]]
        return []


def fewest_nodes(k: int) -> int:
    """Return the least number of nodes for an emulator of k parameters.

    The emulator learns summaries, which are linear combinations of the bins. A linear fit has k + 1
    terms, so this leaves k + 3 degrees of freedom for the covariance of k summaries.
    """
    return 2 * k + 4


def is_even_in_logarithm(values: Array) -> bool:
    """Return whether values span a factor of 3, and are spaced more evenly in their logarithms."""
    if not 0 < _MIN_LOG_RANGE * values.min() < values.max() < np.inf:
        return False
    return bool(_evenness(np.log(values)) > _evenness(values))


def _evenness(values: Array) -> float:
    """Return the correlation of values with their ranks, which is 1 if they are evenly spaced."""
    return float(np.corrcoef(np.sort(values), np.arange(len(values)))[0, 1])


def _with_logarithms(points: Array, is_log: Mask) -> Array:
    """Return points with the logarithm taken in the marked columns, and NaN where there is none."""
    if not is_log.any():
        return points
    positive_or_nan = np.where(is_log & (points <= 0), np.nan, points)
    return np.log(positive_or_nan, out=points.copy(), where=is_log)


def _require_enough_nodes(names: Sequence[str], n_nodes: int) -> None:
    """Refuse a suite that has too few nodes for the named parameters."""
    n_needed = fewest_nodes(len(names))
    if n_nodes < n_needed:
        raise InputError(
            f"an emulator in {listing(names)} needs at least {n_needed} nodes, and the suite has "
            f"{n_nodes}. Add simulations."
        )


def _require_valid_values(suite: Suite, names: Sequence[str], nodes: Array, is_log: Mask) -> None:
    """Refuse a node whose parameter is not finite, or lacks the logarithm that is needed."""
    is_invalid = ~np.isfinite(nodes) | (is_log & (nodes <= 0))
    if not is_invalid.any():
        return
    row, column = np.argwhere(is_invalid)[0]
    reason = ", and its prior is log-uniform" if is_log[column] else ""
    raise InputError(
        f"{suite.table.origin}: {names[column]} is {nodes[row, column]:g} for "
        f"{suite.name_of(row)}{reason}. Repair it, or name that simulation in "
        f"{suite.exclusion_option}."
    )


def _require_varying(suite: Suite, names: Sequence[str], nodes: Array) -> None:
    """Refuse parameters that have the same value at all nodes."""
    constant = [name for name, values in zip(names, nodes.T, strict=True) if not np.ptp(values)]
    if constant:
        raise InputError(
            f"{suite.table.origin}: {listing(constant)} never varies, so its effect cannot be "
            "learnt. Remove it from the parameters."
        )


def _require_independent(suite: Suite, names: Sequence[str], variables: Array) -> None:
    """Refuse parameters whose variables, (n_nodes, k), are linearly dependent over the nodes."""
    # A share is the squared projection of a parameter's axis on the null space of `variables`.
    _, unexplored_shares = principal_directions(variables.T)
    is_degenerate = unexplored_shares > _DEGENERATE_SHARE
    if np.any(is_degenerate):
        raise InputError(
            f"{suite.table.origin}: {listing(np.array(names)[is_degenerate])} vary only together, "
            "so their effects cannot be told apart. Remove one from the parameters."
        )
