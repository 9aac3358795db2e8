"""A profile: the least cost at each value of one quantity.

The *cost* is −2 ln L, with the priors that have a peak, and a *quantity* is a fitted or a derived
parameter. A *node* is the best fit with the quantity held at one value. A *branch* is the nodes
that are reached from one low point, by small steps to both sides. The profile is the lowest branch
at each value. Its *height* is the difference from the least cost, as the χ² that has the same
p-value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...optimize.constrained import Pin
from .landscape import Landscape, Node, Quantity

# A curve is followed until its height passes this, which is 3σ. Noise seldom takes a fit further.
DEPTH = 9


class Range(NamedTuple):
    """The values between which a quantity is followed."""

    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class ProfileCurve:
    """The profile of one quantity.

    Attributes
    ----------
    landscape
        The cost, with its minima.
    scale
        About the quantity's error.
    branches
        The nodes of each, in order of value.
    """

    quantity: Quantity
    landscape: Landscape
    scale: float
    branches: Sequence[Sequence[Node]]

    def value_of(self, node: Node) -> float:
        """Return the quantity's value at a node."""
        return self.quantity.at(node.point)

    def nodes(self) -> list[Node]:
        """Return the profile's nodes, in order of value."""
        if len(self.branches) == 1:
            return list(self.branches[0])
        values = np.unique([self.value_of(node) for branch in self.branches for node in branch])
        return [self.node_at(value) for value in values]

    def node_at(self, value: float) -> Node:
        """Return the lowest node at a value, or the nearest node if no branch reaches it."""
        candidates = []
        misses = []
        for branch in self.branches:
            values = np.array([self.value_of(node) for node in branch])
            nearest = branch[np.abs(values - value).argmin()]
            misses.append((np.abs(values - value).min(), nearest))
            if not values[0] <= value <= values[-1]:
                continue
            points = np.array([node.point for node in branch])
            start = np.array([np.interp(value, values, column) for column in points.T])
            pin = Pin(self.quantity.function, value, self.scale)
            is_known = value in values
            node = nearest if is_known else self.landscape.fit(start, nearest, [pin])
            node = node or self.landscape.fit(nearest.point, nearest, [pin])
            if node is None:
                raise fit_failure(self.quantity, value)
            candidates.append(node)
        if not candidates:
            return min(misses, key=lambda miss: miss[0])[1]
        return min(candidates, key=lambda node: node.cost)


def fit_failure(quantity: Quantity, value: float) -> InputError:
    """Return the error for a fit that has failed with a quantity held at a value."""
    return InputError(
        f"the fit with {quantity.name} = {value:.6g} failed. Make the model smooth there, narrow "
        "the priors, or try --surrogate if it has numerical noise."
    )
