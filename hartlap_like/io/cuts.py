"""The cuts on a data vector, and the reduction that applies them.

Each cut gives a mask, which is true for the bins that pass it. The reduction takes a vector of all
n_bins bins, keeps the n_kept that pass every cut, and may then project those to p summaries.

A block is a group of bins that belong together, such as one multipole. Its name may have several
levels, as in "north/P2". x is the coordinate of each bin, such as k or an angle.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..axes import Axis
from ..errors import InputError, error_prefix, is_pair, listing, one_of
from .projections import ScoreCompression

# An x that was computed, or stored in single precision, may miss an inclusive end of a range by
# rounding. These relative errors are forgiven, up to a small share of the least gap between two x.
_SINGLE_ROUNDING = 1e-7
_DOUBLE_ROUNDING = 1e-14
_MOST_SHARE_OF_GAP = 1e-3
# A step in x can be a jump to another scale only if it is this many times the step before it.
_LEAST_JUMP_RATIO = 10


@dataclass(frozen=True)
class NamedBin:
    """The `number` of a bin and the name of its `block`, printed together as in "12 (P2)"."""

    number: int
    block: str

    def __int__(self) -> int:
        """Return the bin's number."""
        return int(self.number)

    def __str__(self) -> str:
        """Return the bin's number, with its block in parentheses."""
        return f"{self.number} ({self.block})"


@dataclass(frozen=True, eq=False)
class Reduction:
    """The map from a full-length vector to what the likelihood compares: a cut, then a projection.

    Attributes
    ----------
    full_length
        The number of bins before any cut.
    kept_indices
        The indices of the bins that pass the cuts, in rising order.
    projection
        The matrix of shape (n_kept, p) that turns the kept bins into summaries, if there is one.
    block_names
        The name of the block of each of all bins, if the blocks have names.
    axis
        The labels and units of all bins.
    compression
        How the projection was chosen, if the study `compress` chose it.
    """

    full_length: int
    kept_indices: Indices
    projection: Array | None = None
    block_names: tuple[str, ...] | None = None
    axis: Axis = field(default_factory=Axis)
    compression: ScoreCompression | None = None

    @cached_property
    def bin_names(self) -> Any:
        """What a message calls each kept bin: its number, with its block if there are several."""
        if self.block_names is None or len(set(self.block_names)) < 2:
            return self.kept_indices
        return np.array(
            [NamedBin(index, self.block_names[index]) for index in self.kept_indices], dtype=object
        )

    @property
    def reduced_length(self) -> int:
        """The length p of a reduced vector: the number of summaries, or else of kept bins."""
        return len(self.kept_indices) if self.projection is None else self.projection.shape[1]

    def cut(self, vectors: Array) -> Array:
        """Cut (..., n_bins) to (..., n_kept), without a copy if the kept bins are adjacent."""
        return vectors[..., self._index]

    def padded(self, cut_vectors: Array) -> Array:
        """Return full-length vectors from cut ones, with zeros in the bins that are cut."""
        vectors = np.zeros((*cut_vectors.shape[:-1], self.full_length))
        vectors[..., self._index] = cut_vectors
        return vectors

    def project(self, cut_vectors: Array) -> Array:
        """Project vectors that are cut already, from (..., n_kept) to (..., p)."""
        return cut_vectors if self.projection is None else cut_vectors @ self.projection

    def __call__(self, vectors: Array) -> Array:
        """Cut and then project, from (..., n_bins) to (..., p)."""
        cut_vectors = (
            vectors if len(self.kept_indices) == self.full_length else vectors[..., self._index]
        )
        return cut_vectors if self.projection is None else cut_vectors @ self.projection

    @cached_property
    def _index(self) -> slice | Indices:
        """The kept bins as a slice if they are adjacent, which spares a copy, else as indices."""
        are_adjacent = self.kept_indices[-1] - self.kept_indices[0] + 1 == len(self.kept_indices)
        return (
            slice(int(self.kept_indices[0]), int(self.kept_indices[-1]) + 1)
            if are_adjacent
            else self.kept_indices
        )


def kept_indices(masks: dict[str, Mask], n_bins: int) -> Indices:
    """Return the indices of the bins that pass every cut. `masks` has each cut under its name."""
    passes_all = np.all([np.ones(n_bins, dtype=bool), *masks.values()], axis=0)
    indices = np.flatnonzero(passes_all)
    if not len(indices):
        counts = listing(f"{name} keeps {mask.sum()}" for name, mask in masks.items())
        raise InputError(f"the cuts leave no bins: of {n_bins}, {counts}. Widen the cuts.")
    return indices


def mask_of_x_range(option: Any, block_indices: Indices, x: Array) -> Mask:
    """Return the mask of the bins whose x lies in [min, max], with both ends included.

    The option is one such pair, or a list with one for each block. A bin whose block has the index
    −1 is one that another cut removes.
    """
    n_blocks = block_indices.max() + 1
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
    low, high = np.array(pairs, dtype=float)[block_indices].T
    if np.any(low > high):
        raise InputError(f"x_range has a min above its max, which leaves no bins: {option!r}.")
    tolerance = _rounding_tolerance(x)
    # A NaN passes, so that it is reported unless another cut removes it.
    return ~((x < low - tolerance) | (x > high + tolerance))


def _rounding_tolerance(x: Array) -> Array:
    """Return by how much each x may lie outside a range, and still count as on its end."""
    is_single_precision = x == x.astype(np.float32)
    rounding = np.where(is_single_precision, _SINGLE_ROUNDING, _DOUBLE_ROUNDING) * np.abs(x)
    gaps = np.diff(np.unique(x[np.isfinite(x)]))
    return np.minimum(rounding, _MOST_SHARE_OF_GAP * np.min(gaps, initial=np.inf))


def mask_of_bin_range(option: Any, n_bins: int) -> Mask:
    """Return the mask of the bins in the option [start, stop], with stop left out."""
    if not (is_pair(option) and all(0 <= end <= n_bins and end == int(end) for end in option)):
        raise InputError(
            f"bin_range must be [start, stop], whole numbers from 0 to the data's {n_bins} bins, "
            f"with stop left out; got {option!r}."
        )
    indices = np.arange(n_bins)
    return (option[0] <= indices) & (indices < option[1])


def mask_of_marks(marks: Array) -> Mask:
    """Return the mask of the bins that are marked 1, and refuse any mark but 0 and 1."""
    invalid_bins = np.flatnonzero((marks != 0) & (marks != 1))
    if len(invalid_bins):
        raise InputError(
            f"mask must hold 1 for a bin to keep and 0 for one to cut; bin {invalid_bins[0]} has "
            f"{marks[invalid_bins[0]]:g}."
        )
    return marks == 1


def mask_of_blocks(option: Any, block_names: Sequence[str] | None) -> Mask:
    """Return the mask of the bins in one or several named blocks. "north" includes "north/P2".

    `block_names` has the name of each bin's block.
    """
    if block_names is None:
        raise InputError(
            "these data have no named blocks: those come from `join`, from `columns` by name, or "
            "from a SACC or 2pt file. Name them, or cut with bin_range, mask or a list of ranges."
        )
    levels_of_names = [name.split("/") for name in dict.fromkeys(block_names)]
    valid_names: dict[str, None] = {}  # This is an ordered set, with the shortest names first.
    for depth in range(1, 1 + max(map(len, levels_of_names))):
        valid_names |= dict.fromkeys("/".join(levels[:depth]) for levels in levels_of_names)
    wanted_names = option if isinstance(option, list | tuple) else [option]
    prefixes = tuple(f"{one_of('block', str(name), valid_names)}/" for name in wanted_names)
    return np.array([f"{name}/".startswith(prefixes) for name in block_names])


def ranges_by_name(option: Mapping, block_names: Sequence[str] | None) -> tuple[list, Indices]:
    """Turn `{block: [min, max]}` into a list of ranges, and each bin's index in that list.

    The name with the most levels wins. A bin that no name covers gets an infinite range.
    """
    ranges = [(-np.inf, np.inf)]
    range_indices = np.zeros(len(block_names or ()), dtype=np.intp)
    for name in sorted(option, key=lambda name: str(name).count("/")):
        with error_prefix("x_range"):
            range_indices[mask_of_blocks(name, block_names)] = len(ranges)
        ranges.append(option[name])
    used_indices, range_indices = np.unique(range_indices, return_inverse=True)
    return [ranges[index] for index in used_indices], range_indices


def blocks_by_restart(x: Array) -> Indices:
    """Return each bin's block, where a block starts at every step against x's first direction."""
    steps = np.diff(x)
    is_restart = steps * steps[:1] < 0
    return np.r_[0, np.cumsum(is_restart)]


def blocks_by_jump(x: Array) -> Indices:
    """Return each bin's block, where a block starts if x restarts or jumps to another scale.

    It jumps, for example, from wavenumbers to separations. A jump changes ln |x| by more than 1,
    and by more than twice as much as either step beside it does. It is also far longer than the
    step before it.
    """
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(x))
        previous_steps = np.r_[np.inf, steps[:-1]]
        log_steps = np.abs(np.diff(np.log(np.abs(x))))
        neighbouring_log_steps = np.fmax(
            np.r_[np.inf, log_steps[:-1]], np.r_[log_steps[1:], np.inf]
        )
        is_long_in_log = log_steps > np.maximum(1, 2 * neighbouring_log_steps)
        is_jump = is_long_in_log & (steps > _LEAST_JUMP_RATIO * previous_steps)
    is_restart = np.diff(blocks_by_restart(x)) > 0
    return np.r_[0, np.cumsum(is_jump | is_restart)]
