"""Which bins are kept, and how full-length vectors become what the likelihood compares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError, is_number, listing, one_of


@dataclass(frozen=True, eq=False)
class Reduction:
    """Keep the bins `keep` of `length`, then multiply by the `projection`, if there is one."""

    length: int
    keep: Indices
    projection: Array | None = None

    @property
    def n_out(self) -> int:
        """p: the number of bins kept, or of summaries."""
        return len(self.keep) if self.projection is None else self.projection.shape[1]

    def cut(self, vectors: Array) -> Array:
        """Cut along the last axis, without a copy where the kept bins are adjacent."""
        return vectors[..., self._index]

    def project(self, kept: Array) -> Array:
        """Project vectors that are cut already."""
        return kept if self.projection is None else kept @ self.projection

    def __call__(self, vectors: Array) -> Array:
        """Cut, then project."""
        kept = vectors if len(self.keep) == self.length else vectors[..., self._index]
        return kept if self.projection is None else kept @ self.projection

    @cached_property
    def _index(self) -> slice | Indices:
        adjacent = self.keep[-1] - self.keep[0] + 1 == len(self.keep)
        return slice(int(self.keep[0]), int(self.keep[-1]) + 1) if adjacent else self.keep


def combine(cuts: dict[str, Mask], length: int) -> Indices:
    """The bins that pass every cut."""
    keep = np.flatnonzero(np.all([np.ones(length, dtype=bool), *cuts.values()], axis=0))
    if not len(keep):
        each = listing(f"{name} keeps {passes.sum()}" for name, passes in cuts.items())
        raise InputError(f"the cuts leave no bins: of {length}, {each}. Widen the cuts.")
    return keep


def by_x_range(option: Any, x: Array, block_of: Indices) -> Mask:
    """Bins with x in [min, max], or in one such range a block. Block −1 is cut anyway."""
    n_blocks = block_of.max() + 1
    pairs = [option] * n_blocks if _is_pair(option) else option
    if not isinstance(pairs, Sequence | np.ndarray) or not all(map(_is_pair, pairs)):
        raise InputError(f"x_range must be [min, max], or one such pair a block; got {option!r}.")
    if len(pairs) != n_blocks:
        raise InputError(
            f"x_range has {len(pairs)} pairs, and the data have {n_blocks} blocks. Give one pair, "
            "or one for each block."
        )
    low, high = np.array(pairs, dtype=float)[block_of].T
    if np.any(low > high):
        raise InputError(f"x_range has a min above its max, which leaves no bins: {option!r}.")
    # An x that was computed, or stored in single precision, may miss an inclusive end by rounding.
    # A NaN passes, so that it is reported unless another cut removes it.
    slack = np.where(x == x.astype(np.float32), 1e-7, 1e-14) * np.abs(x)
    slack = np.minimum(slack, 1e-3 * np.min(np.diff(np.unique(x[np.isfinite(x)])), initial=np.inf))
    return ~((x < low - slack) | (x > high + slack))


def by_bin_range(option: Any, length: int) -> Mask:
    """Bins from start up to, but without, stop."""
    if not (_is_pair(option) and all(0 <= end <= length and end == int(end) for end in option)):
        raise InputError(
            f"bin_range must be [start, stop], whole numbers from 0 to the data's {length} bins, "
            f"with stop left out; got {option!r}."
        )
    return (option[0] <= np.arange(length)) & (np.arange(length) < option[1])


def by_mask(values: Array) -> Mask:
    """Bins marked 1."""
    odd = np.flatnonzero((values != 0) & (values != 1))
    if len(odd):
        raise InputError(
            f"mask must hold 1 for a bin to keep and 0 for one to cut; bin {odd[0]} has "
            f"{values[odd[0]]:g}."
        )
    return values == 1


def by_blocks(option: Any, labels: Sequence[str] | None) -> Mask:
    """Bins whose label is among the names, or starts with one of them and a slash."""
    if labels is None:
        raise InputError(
            "blocks needs data from a SACC or 2pt file, read without `key`. Cut other data with "
            "x_range, bin_range or mask."
        )
    names = option if isinstance(option, list | tuple) else [option]
    known = dict.fromkeys([*(label.partition("/")[0] for label in labels), *labels])
    prefixes = tuple(f"{one_of('block', name, known)}/" for name in names)
    return np.array([f"{label}/".startswith(prefixes) for label in labels])


def blocks_by_statistic(labels: Sequence[str], chosen: Mask) -> Indices:
    """Number the statistics that have chosen bins, in the file's order; −1 for the others."""
    statistics = [label.partition("/")[0] for label in labels]
    order = dict.fromkeys(name for name, use in zip(statistics, chosen, strict=True) if use)
    number = {name: index for index, name in enumerate(order)}
    return np.array([number.get(name, -1) for name in statistics])


def blocks_by_restart(x: Array) -> Indices:
    """Number the stretches over which x keeps its first direction."""
    steps = np.diff(x)
    return np.r_[0, np.cumsum(steps * steps[:1] < 0)]


def _is_pair(value: Any) -> bool:
    sized = isinstance(value, Sequence | np.ndarray) and len(value) == 2
    return sized and all(is_number(end) and not np.isnan(end) for end in value)
