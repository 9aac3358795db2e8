"""The candidates for a rough covariance. Each turns a few simulations into a whitening."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Protocol

import numpy as np
from scipy import sparse

from ...arrays import Array
from .layout import Layout, Offsets

_ALL = 10**6  # an offset that reaches the end of any block
_LEAST_LEFT = 1e-5  # of a bin's variance, so that bins which depend on each other do no harm
_AT_ONCE = 200_000  # numbers, which bounds the memory


class Whitening(Protocol):
    """Rows of bins to rows of uncorrelated numbers of unit variance."""

    @property
    def log_det(self) -> float:
        """Of the covariance that it undoes."""

    def __call__(self, vectors: Array) -> Array: ...


def _measured(log_sd: Array, dof: int, layout: Layout) -> Array:
    return log_sd


def _smoothed(width: float, logarithmic: bool, log_sd: Array, dof: int, layout: Layout) -> Array:
    return layout.smoother(width, logarithmic) @ log_sd


def _shrunk(log_sd: Array, dof: int, layout: Layout) -> Array:
    """Smoothed only as far as noise explains the scatter, which suits a bispectrum's jumps."""
    smooth = layout.smoother(3) @ log_sd
    scatter = np.abs(layout.smoother(4)) @ (log_sd - smooth) ** 2
    return smooth + (log_sd - smooth) * (1 - 0.4 / np.maximum(dof * scatter, 0.4))


# How the logarithms of the bins' standard deviations are estimated.
SCALES: dict[str, Callable[[Array, int, Layout], Array]] = {
    "measured": _measured,
    "shrunk": _shrunk,
    "smooth": partial(_smoothed, 3, False),
    "power-law": partial(_smoothed, 7, True),
    "very smooth": partial(_smoothed, 20, False),
}


@dataclass(frozen=True)
class Neighbourhood:
    """Each bin is regressed on the means of some ranges of earlier bins: see `Layout.neighbours`.

    All bins of a `stretch` share the coefficients, so few simulations fix them well.
    """

    before: Offsets = ()
    beside: Offsets = ()
    stretch: float = np.inf


_NEAR, _FAR = ((-1, -1),), ((-1, -1), (-2, -2), (-4, -3), (-10, -5), (-_ALL, -11))
CORRELATIONS = {
    "no correlation": Neighbourhood(),
    "nearest bin": Neighbourhood(_NEAR, ((0, 0),)),
    "nearest bin, locally": Neighbourhood(_NEAR, ((0, 0),), 13),
    "three bins": Neighbourhood((*_NEAR, (-2, -2), (-3, -3)), ((0, 0), (-1, -1), (1, 1))),
    "all bins, locally": Neighbourhood((*_NEAR, (-2, -2), (-_ALL, -3)), ((0, 0), (-2, 2)), 20),
    "all bins": Neighbourhood(_FAR, ((0, 0), (-2, 2), (-_ALL, _ALL))),
}


@dataclass(frozen=True, eq=False)
class Regression:
    """A whitening: what is left of each scaled bin after its neighbours have predicted it."""

    sd: Array
    ranges: sparse.csr_array
    weights: Array  # one row per bin: of its neighbours, and last of itself

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self.sd / self.weights[:, -1]).sum())

    def __call__(self, vectors: Array) -> Array:
        parts = _with_neighbours(vectors / self.sd, self.ranges)
        return np.vstack([vectors[:0], *((self.weights[:, None] @ part)[:, 0].T for part in parts)])


def regression(
    scale: Callable[[Array, int, Layout], Array],
    near: Neighbourhood,
    deviations: Array,
    layout: Layout,
) -> Regression:
    """Fit one to simulations less their mean."""
    dof = len(deviations) - 1
    sd = np.exp(scale(np.log(np.sum(deviations**2, axis=0) / dof) / 2, dof, layout))
    ranges = layout.neighbours(near.before, near.beside)
    starts, counts = layout.stretches(near.stretch)
    products = sum(part @ part.mT for part in _with_neighbours(deviations / sd, ranges))
    sums = np.add.reduceat(products, starts)
    among, cross, total = sums[:, :-1, :-1], sums[:, :-1, -1:], sums[:, -1, -1]
    coefficients = np.linalg.solve(among + 1e-3 * np.eye(among.shape[-1]), cross)
    left = (total - (cross.mT @ coefficients)[:, 0, 0]) / (dof * counts)
    left = np.sqrt(left.clip(_LEAST_LEFT)) if near.before else np.ones(len(starts))
    weights = np.column_stack([-coefficients[..., 0], np.ones(len(starts))]) / left[:, None]
    return Regression(sd, ranges, weights.repeat(counts, axis=0))


def _with_neighbours(vectors: Array, ranges: sparse.csr_array) -> Iterator[Array]:
    """For some vectors at a time, an array of: bins; each range's mean, then the bin; vectors."""
    size = max(_AT_ONCE // vectors.shape[1], 1)
    for first in range(0, len(vectors), size):
        columns = vectors[first : first + size].T
        sums = np.zeros((len(columns) + 1, columns.shape[1]))
        np.cumsum(columns, axis=0, out=sums[1:])
        yield (ranges @ sums).reshape(len(columns), ranges.shape[0] // len(columns), -1)


Candidate = Callable[[Array, Layout], Whitening]

# With measured errors, no correlation and the sample covariance mixed in, one is Ledoit and Wolf's.
CANDIDATES: dict[str, Candidate] = {
    f"{scale} errors, {correlation}": partial(regression, SCALES[scale], CORRELATIONS[correlation])
    for correlation, scale in product(CORRELATIONS, SCALES)
}
