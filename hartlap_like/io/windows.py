"""A window: the matrix that takes a model from its own points to the data's bins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices, unmasked
from ..errors import InputError, blaming, listing
from ..stats.screening import require_finite
from .cuts import Reduction
from .limits import require_bins
from .sources import Source, memory_guard

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Window:
    """Of the model's `length` points, only those `used` reach a bin that is kept.

    `matrix` has one row for each of those, and one column a bin, with zeros where that is cut.
    """

    matrix: Array
    used: Indices
    length: int
    widths: tuple[int, ...]  # of the parts of a join
    x: Array | None = None

    @classmethod
    def read(cls, source: Source, reduction: Reduction) -> "Window":
        """A join is block-diagonal."""
        parts = list(map(_matrix, source.parts or [source]))
        matrix = linalg.block_diag(*parts)
        with blaming(str(source)):
            if len(matrix) != reduction.length:
                turn = ", with `transposed: true`" * (matrix.shape[1] == reduction.length)
                raise InputError(
                    f"it has shape {matrix.shape}, and the data have {reduction.length} bins. Give "
                    f"one row a bin, before any cut, and one column a point of the model{turn}."
                )
            kept = matrix[reduction.keep]
            require_finite(kept.T, reduction.bins, lambda column: f"column {column}")
            if not (used := np.flatnonzero(kept.any(axis=0))).size:
                raise InputError(
                    "it is zero in all bins that are kept. Check the file and the cuts."
                )
        compact = np.zeros((len(used), reduction.length))
        compact[:, reduction.keep] = kept[:, used].T
        return cls(compact, used, matrix.shape[1], tuple(part.shape[1] for part in parts))

    def with_x(self, source: Source) -> "Window":
        """One block of x repeats: within each part, if both are joined alike."""
        vector = source.read_vector(MAX_POINTS)
        alike, pieces = len(vector.parts) == len(self.widths), []
        with blaming(str(source)):
            for part, width in (
                zip(vector.parts, self.widths, strict=True) if alike else [(vector, self.length)]
            ):
                if width % len(part.values) or (part.parts and width != len(part.values)):
                    raise InputError(
                        f"it has length {len(part.values)}, and the window has {width} columns. "
                        "Give one value a column, or those of one block, which then repeat."
                    )
                pieces.append(np.tile(part.values, width // len(part.values)))
            self.require_finite(x := np.concatenate(pieces))
        x.flags.writeable = False
        return replace(self, x=x)

    def __call__(self, values: Any, what: str = "the model", *, rows: bool = False) -> Array:
        """The bins for one vector of the model's length, or for `rows` of them."""
        try:
            array = unmasked(values)
        except ValueError:  # pieces of unequal length
            array = np.array(values, dtype=object)
        if (
            array.shape[-1:] != (self.length,)
            or array.dtype.kind not in "fiu"
            or array.ndim > 1 + rows
        ):
            raise InputError(
                f"{what} gave an array of shape {array.shape} and type {array.dtype}, and the "
                f"window has {self.length} columns. Return one real number for each of those."
            )
        return array[..., self.used] @ self.matrix

    def require_finite(self, values: Array) -> None:
        """Refuse a vector that is not finite where it reaches a kept bin."""
        if len(bad := self.used[~np.isfinite(values[self.used])]):
            raise InputError(f"it is not finite at the points {listing(bad)}. Repair those.")


def _matrix(source: Source) -> Array:
    if source.parts:
        return linalg.block_diag(*map(_matrix, source.parts))
    with blaming(str(source)):
        matrix = np.atleast_2d(source.read_array(_guard))
        if matrix.ndim > 2:
            raise InputError(f"it has shape {matrix.shape}. Give a matrix.")
        return matrix.T if source.transposed else matrix


def _guard(shape: tuple[int, ...]) -> None:
    require_bins(min(shape[:2]) if len(shape) > 1 else 0)
    require_bins(max(shape, default=0), MAX_POINTS)
    memory_guard(shape)
