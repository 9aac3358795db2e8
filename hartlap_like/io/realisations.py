"""The scatter of several realisations at each node of an emulator's suite.

A *node* is a point in parameter space at which simulations were run, and a *realisation* is one of
them, with its own seed or line of sight. A *deviation* is a realisation less the mean of its node.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from ..stats.ranks import contrasts
from ..stats.shared_noise import shared_fraction_in_any_order

# The nodes share their seeds if realisations in the same place share this much of their variance.
_MIN_SHARED_FRACTION = 0.25
# The seeds are in one order if that order shows this much of what the nodes share in any order.
_MIN_ORDERED_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Realisations:
    """The realisations of each node, about their mean.

    Attributes
    ----------
    deviations
        For each node, an array of shape (n_realisations, n_kept).
    noise
        The variance of one realisation, over that of the data.
    """

    deviations: Sequence[Array]
    noise: float

    @property
    def counts(self) -> Indices:
        """The number of realisations of each node."""
        return np.array([len(rows) for rows in self.deviations])

    @property
    def variance_of_means(self) -> float:
        """The variance of a node's mean over that of the data, on average over the nodes."""
        return float(self.noise * np.mean(1 / self.counts))

    def subset(self, nodes: Indices) -> "Realisations":
        """Return the realisations of the nodes with these indices."""
        return replace(self, deviations=[self.deviations[node] for node in nodes])

    def noise_draws(self, node: int) -> Array:
        """Return a node's deviations, scaled to scatter as one realisation does. It needs two."""
        rows = self.deviations[node]
        return rows * np.sqrt(len(rows) / (len(rows) - 1))

    @property
    def all_noise_draws(self) -> list[Array]:
        """The `noise_draws` of each node that has several realisations."""
        return [self.noise_draws(node) for node, count in enumerate(self.counts) if count > 1]

    @property
    def are_seeds_shared(self) -> bool:
        """Whether realisations of different nodes share their noise, in whatever order they are.

        Suites are often run so, to make the differences between their nodes quiet.
        """
        return max(self._shared_in_order, self._shared_in_any_order) > _MIN_SHARED_FRACTION

    @cached_property
    def _shared_in_any_order(self) -> float:
        """The fraction of their variance that realisations share with one of another node's."""
        return shared_fraction_in_any_order([contrasts(rows) for rows in self.deviations])

    @cached_property
    def _shared_in_order(self) -> float:
        """The fraction of their variance that realisations in the same place of each node share."""
        if self.counts.min() < 2:
            return 0.0
        rows = np.array([contrasts(rows[: self.counts.min()]) for rows in self.deviations])
        variances = np.mean(rows**2, axis=(0, 1))
        if not variances.any():
            return 0.0
        # The mean over N nodes keeps 1/N of the variance that they do not share.
        kept = np.mean(rows.mean(axis=0) ** 2, axis=0)[variances > 0] / variances[variances > 0]
        n_nodes = len(rows)
        return float((n_nodes * kept.mean() - 1) / (n_nodes - 1))

    @cached_property
    def independent_rows(self) -> Array:
        """Independent vectors of mean zero that scatter as a realisation does, (n_rows, n_kept).

        A node of n realisations gives n − 1. They take the nodes in turn, so that any part of them
        stands for the whole suite. If the nodes share their seeds, each seed is taken only once.
        Unless they are in one order, only the realisations of a single node are sure to differ.
        """
        rng = np.random.default_rng(0)
        if self.are_seeds_shared:
            if self._shared_in_order < _MIN_ORDERED_SHARE * self._shared_in_any_order:
                return self._rows_of_fullest_node()
            n_seeds = self.counts.min()
            by_node = [contrasts(rows[:n_seeds]) for rows in self.deviations]
            nodes = np.resize(rng.permutation(len(by_node)), n_seeds - 1)
            return np.array([by_node[node][seed] for seed, node in enumerate(nodes)])
        by_node = [contrasts(self.deviations[node]) for node in rng.permutation(len(self.counts))]
        turns = np.concatenate([np.arange(len(rows)) for rows in by_node])
        return np.vstack(by_node)[np.argsort(turns, kind="stable")]

    def _rows_of_fullest_node(self) -> Array:
        """Return the contrasts of the node with most realisations, at the suite's mean noise."""
        rows = contrasts(self.deviations[int(self.counts.argmax())])
        variances = np.mean([np.mean(draws**2, axis=0) for draws in self.all_noise_draws], axis=0)
        is_noisy = variances > 0
        return rows / np.sqrt(np.mean(rows[:, is_noisy] ** 2 / variances[is_noisy]))


def rows_of_nodes(points: Array) -> list[Indices]:
    """Return the indices of the rows at each distinct point, in the order of their first rows."""
    rows_by_point: dict[tuple[float, ...], list[int]] = {}
    for row, point in enumerate(points.tolist()):
        rows_by_point.setdefault(tuple(point), []).append(row)
    return [np.array(rows) for rows in rows_by_point.values()]
