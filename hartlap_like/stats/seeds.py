"""The Fisher matrix of derivatives that are means over seeds, without the square of their noise.

Products of different seeds hold no such square, and their mean is a U-statistic (Hoeffding 1948).
It equals the usual matrix less the `noise` one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array, Mask
from .noise import Metric


@dataclass(frozen=True, eq=False)
class Seeds:
    """Whitened derivatives with respect to k parameters.

    Attributes:
        mean: one row per parameter.
        deviations: from that, with the shape (seeds, k, bins); zero where a seed is not `present`.
    """

    mean: Array
    deviations: Array
    present: Mask

    @classmethod
    def of(cls, values: Array, present: Mask, metric: Metric = np.asarray) -> "Seeds":
        """From each seed's derivatives."""
        white = metric(values.reshape(-1, values.shape[-1])).reshape(*present.shape, -1)
        weights = present[..., None]
        mean = np.sum(white, axis=0, where=weights) / weights.sum(axis=0)
        return cls(mean, np.where(weights, white - mean, 0), present)

    @property
    def counts(self) -> Array:
        """Of each parameter's seeds."""
        return self.present.sum(axis=0)

    def among(self, chosen: Mask) -> "Seeds":
        """Only some, which may differ between the parameters."""
        present = self.present & chosen
        rows = present.any(axis=1)
        found = Seeds.of(self.deviations[rows], present[rows])
        return replace(found, mean=self.mean + found.mean)

    def mapped(self, metric: Metric) -> "Seeds":
        """With other weights on the bins, or of their summaries."""
        flat = metric(self.deviations.reshape(-1, self.mean.shape[1]))
        return Seeds(metric(self.mean), flat.reshape(*self.present.shape, -1), self.present)

    @cached_property
    def noise(self) -> Array:
        """What the noise of the `mean` adds to its product with itself, on average."""
        return self._squares.sum(axis=0) / _pairs(self._shared.sum(axis=0))

    def without_each(self) -> tuple[Array, Array]:
        """For each seed that is left out: the `mean`'s change, and the `noise`."""
        counts = self.counts
        growth = np.sqrt(np.outer(counts, counts) / np.outer(counts - 1, counts - 1))
        squares = self._squares.sum(axis=0) - growth * self._squares
        noises = squares / _pairs(self._shared.sum(axis=0) - self._shared)
        return -self.deviations / (counts[:, None] - 1), noises

    @cached_property
    def _squares(self) -> Array:
        return self.deviations @ self.deviations.mT

    @property
    def _shared(self) -> Array:
        return 1.0 * self.present[:, :, None] * self.present[:, None]


def noise_shares(total: Array, noise: Array) -> tuple[Array, Array]:
    """The noise's share of the information, rising, along each of the directions in the columns.

    Each direction has unit information.
    """
    scale = total.diagonal() ** -0.5
    shares, directions = linalg.eigh(noise * scale * scale[:, None], total * scale * scale[:, None])
    return shares, directions * scale[:, None]


def _pairs(shared: Array) -> Array:
    """Given the seeds that each two parameters share. It is m (m − 1) if all have the same m."""
    counts = np.diagonal(shared, 0, -2, -1)
    first, second = counts[..., None], counts[..., None, :]
    return (first * second - first - second + shared).clip(min=1)
