"""Which bins are neighbours: along a block, and at the same x in the blocks before it."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Indices

_BLOCKS_BACK = 3

# Ranges of bins, as their first and last offset.
Offsets = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """Bins in the `order` that puts their `blocks` end to end, and any `x` that they have."""

    order: Indices
    blocks: Indices
    x: Array | None

    @classmethod
    def of(cls, blocks: Indices, x: Array | None) -> "Layout":
        """From any number for each bin's block. Blocks of a bin or two show no order at all."""
        numbers = np.unique(blocks, return_inverse=True)[1]
        if 2.5 * (numbers.max() + 1) > len(blocks):
            return cls(np.arange(len(blocks)), 0 * numbers, None)
        order = np.argsort(numbers, kind="stable")
        return cls(order, numbers[order], None if x is None else x[order])

    def __post_init__(self) -> None:
        for method in ("smoother", "neighbours", "stretches"):  # each layout keeps its own
            object.__setattr__(self, method, cache(getattr(self, method)))

    def __reduce__(self) -> tuple:
        return Layout, (self.order, self.blocks, self.x)

    @cached_property
    def edges(self) -> Indices:
        """Where each block starts, and where the last one ends."""
        return np.searchsorted(self.blocks, np.arange(self.blocks[-1] + 2))

    def smoother(self, width: float, logarithmic: bool = False) -> sparse.csr_array:
        """Fits a line through each bin's neighbours, weighted by a Gaussian of so many bins.

        The line is in the bins' numbers, or in the logarithm of x or else of those.
        """
        bins, reach = np.arange(len(self.blocks)), np.arange(-int(3 * width), int(3 * width) + 1)
        others = (bins[:, None] + reach).clip(0, bins[-1])
        inside = (others == bins[:, None] + reach) & (self.blocks[others] == self.blocks[:, None])
        place = bins - self.edges[self.blocks] + 1.0
        if logarithmic:
            place = np.log(self.x if self.x is not None and np.all(self.x > 0) else place)
        kernel = inside * np.exp(-((reach / width) ** 2) / 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        centre = np.sum(kernel * place[others], axis=1, keepdims=True)
        spread = np.sum(kernel * (place[others] - centre) ** 2, axis=1, keepdims=True)
        weights = kernel * (
            1 + (place[others] - centre) * (place[:, None] - centre) / (spread + 1e-12)
        )
        return sparse.csr_array((weights[inside], (np.nonzero(inside)[0], others[inside])))

    def neighbours(self, before: Offsets, beside: Offsets) -> sparse.csr_array:
        """Takes running sums to the means of ranges: for each bin some before it, and then itself.

        `before` counts from the bin, and `beside` from its partners in earlier blocks. The mean of
        an empty range is zero.
        """
        anchors = [(np.arange(len(self.blocks)), self.blocks, before)]
        for back in range(1, min(_BLOCKS_BACK, self.blocks[-1]) + 1):
            anchors.append((self._partners(back), self.blocks - back, beside))
        anchors.append((*anchors[0][:2], ((0, 0),)))
        ranges = [
            np.clip([bins + first, bins + last + 1], self.edges[block], self.edges[block + 1])
            * (bins >= 0)
            for bins, block, offsets in anchors
            for first, last in offsets
        ]
        ends = np.transpose(ranges, (2, 0, 1)).reshape(-1, 2)
        values = [-1, 1] / np.maximum(np.diff(ends), 1)
        rows = np.arange(len(ends)).repeat(2)
        return sparse.csr_array((values.ravel(), (rows, ends.ravel())))

    def stretches(self, length: float) -> tuple[Indices, Indices]:
        """The starts and sizes of stretches of about so many bins. First bins stand alone."""
        starts = [self.edges[:-1]]
        for start, stop in zip(self.edges[:-1] + 1, self.edges[1:], strict=True):
            count = max(round((stop - start) / length), 1) * (stop > start)
            starts.append(np.linspace(start, stop, count, endpoint=False).astype(np.intp))
        ordered = np.unique(np.concatenate(starts))
        return ordered, np.diff(ordered, append=len(self.blocks))

    def _partners(self, back: int) -> Indices:
        """Each bin's match so many blocks back: by x, or else by place. −1 if it has none."""
        partners, edges = np.full(len(self.blocks), -1), self.edges
        for block in range(back, len(edges) - 1):
            own, other = (np.arange(edges[b], edges[b + 1]) for b in (block, block - back))
            if self.x is not None:
                gaps = np.abs(self.x[own, None] - self.x[other])
                spacing = np.abs(np.gradient(self.x[other])) if len(other) > 1 else np.zeros(1)
                nearest = gaps.argmin(axis=1)
                partners[own] = np.where(gaps.min(axis=1) <= spacing[nearest], other[nearest], -1)
            if len(own) == len(other) and np.all(partners[own] < 0):
                partners[own] = other
        return partners
