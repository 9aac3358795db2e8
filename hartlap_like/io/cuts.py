"""Which bins are kept, and how full-length vectors become what the likelihood compares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..axes import Axis
from ..errors import InputError, blaming, is_pair, listing, one_of
from .projections import ScoreCompression


@dataclass(frozen=True)
class NamedBin:
    """A bin's number, which is printed with its block."""

    number: int
    block: str

    def __int__(self) -> int:
        return int(self.number)

    def __str__(self) -> str:
        return f"{self.number} ({self.block})"


@dataclass(frozen=True, eq=False)
class Reduction:
    """Keep the bins `keep` of `length`, then multiply by the `projection`, if there is one.

    `names` has the block of each of all bins, where those have names, and `axis` the labels and
    units of all bins. `compression` says how the projection was chosen, if `compress` chose it.
    """

    length: int
    keep: Indices
    projection: Array | None = None
    names: tuple[str, ...] | None = None
    axis: Axis = field(default_factory=Axis)
    compression: ScoreCompression | None = None

    @cached_property
    def bins(self) -> Any:
        """`keep`, for messages: each number shows its block's name."""
        if len(set(self.names or ())) < 2:
            return self.keep
        assert self.names is not None
        return np.array([NamedBin(bin_, self.names[bin_]) for bin_ in self.keep], dtype=object)

    @property
    def n_out(self) -> int:
        """p: the number of bins kept, or of summaries."""
        return len(self.keep) if self.projection is None else self.projection.shape[1]

    def cut(self, vectors: Array) -> Array:
        """Cut along the last axis, without a copy where the kept bins are adjacent."""
        return vectors[..., self._index]

    def padded(self, kept: Array) -> Array:
        """Return full-length vectors from cut ones, with zeros in the bins that are cut."""
        vectors = np.zeros((*kept.shape[:-1], self.length))
        vectors[..., self._index] = kept
        return vectors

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


def by_x_range(option: Any, block_of: Indices, x: Array) -> Mask:
    """Bins with x in [min, max], or in one such range per block. Block −1 is cut anyway."""
    n_blocks = block_of.max() + 1
    pairs = [option] * n_blocks if is_pair(option) else option
    if not isinstance(pairs, Sequence | np.ndarray) or not all(map(is_pair, pairs)):
        raise InputError(
            f"x_range must be [min, max], one such pair per block, or {{name: pair}}; "
            f"got {option!r}."
        )
    if len(pairs) != n_blocks:
        raise InputError(
            f"x_range has {len(pairs)} pairs, and the data have {n_blocks} blocks. Give one pair, "
            "one for each block, or name the blocks with `join`."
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
    if not (is_pair(option) and all(0 <= end <= length and end == int(end) for end in option)):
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


def by_blocks(option: Any, names: Sequence[str] | None) -> Mask:
    """Bins whose block is among those given, or starts with one of them and a slash."""
    if names is None:
        raise InputError(
            "these data have no named blocks: those come from `join`, from `columns` by name, or "
            "from a SACC or 2pt file. Name them, or cut with bin_range, mask or a list of ranges."
        )
    steps = [name.split("/") for name in dict.fromkeys(names)]
    depths = range(1, 1 + max(map(len, steps)))
    known = dict.fromkeys("/".join(each[:depth]) for depth in depths for each in steps)
    given = option if isinstance(option, list | tuple) else [option]
    prefixes = tuple(f"{one_of('block', str(name), known)}/" for name in given)
    return np.array([f"{name}/".startswith(prefixes) for name in names])


def named_ranges(option: Mapping, names: Sequence[str] | None) -> tuple[list, Indices]:
    """A list of ranges, and each bin's. The longest name wins, and the rest stay whole."""
    ranges, numbers = [(-np.inf, np.inf)], np.zeros(len(names or ()), dtype=np.intp)
    for name in sorted(option, key=lambda name: str(name).count("/")):
        with blaming("x_range"):
            numbers[by_blocks(name, names)] = len(ranges)
        ranges.append(option[name])
    used, numbers = np.unique(numbers, return_inverse=True)
    return [ranges[number] for number in used], numbers


def blocks_by_restart(x: Array) -> Indices:
    """Number the stretches over which x keeps its first direction."""
    steps = np.diff(x)
    return np.r_[0, np.cumsum(steps * steps[:1] < 0)]


def blocks_by_jump(x: Array) -> Indices:
    """The same, but a leap to another scale also starts one, as from k to a separation."""
    with np.errstate(all="ignore"):
        steps, ratios = np.abs(np.diff(x)), np.abs(np.diff(np.log(np.abs(x))))
        beside = np.fmax(np.r_[np.inf, ratios[:-1]], np.r_[ratios[1:], np.inf])
        leaps = (ratios > np.maximum(1, 2 * beside)) & (steps > 10 * np.r_[np.inf, steps[:-1]])
    return np.r_[0, np.cumsum(leaps | (np.diff(blocks_by_restart(x)) > 0))]
