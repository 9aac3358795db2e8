"""Figure 3: ξ+ of a field of pure shape noise, with its covariance from bootstrapped pairs."""

import numpy as np
from scipy.spatial.distance import pdist

from ...arrays import Array, Indices
from .traces import BIN_COUNTS as _ALL_COUNTS
from .traces import FINE_BINS, inverse_trace, rebinning

N_GALAXIES = 500
N_RESAMPLES = 40
ELLIPTICITY = 0.3  # σ_ε, which cancels from every ratio
BIN_COUNTS = [p for p in _ALL_COUNTS if p < N_RESAMPLES - 2]


def pair_count_trial(count: int, rng: np.random.Generator) -> Array:
    """The number of pairs in each fine bin, for `count` fields."""
    bins = (_bins_of_pairs(rng) for _ in range(count))
    return np.array(
        [np.bincount(b, minlength=FINE_BINS + 1)[:FINE_BINS] for b in bins], dtype=float
    )


def bootstrap_trial(mean_pairs: Array, count: int, rng: np.random.Generator) -> Array:
    """Estimated over true trace of the inverse covariance, with shape (count, `BIN_COUNTS`)."""
    sums, pairs = np.stack([_resampled_field(rng) for _ in range(count)], axis=1)
    ratios = np.empty((count, len(BIN_COUNTS)))
    for column, p in enumerate(BIN_COUNTS):
        join = rebinning(p) > 0
        true_variance = ELLIPTICITY**4 / (2 * mean_pairs @ join)
        ratios[:, column] = inverse_trace((sums @ join) / (pairs @ join)) / np.sum(
            1 / true_variance
        )
    return ratios


def _bins_of_pairs(rng: np.random.Generator) -> Indices:
    """Place galaxies in a unit square. Pairs further apart than its side get one last bin."""
    separations = pdist(rng.random((N_GALAXIES, 2)))
    return np.minimum(separations * FINE_BINS, FINE_BINS).astype(np.intp)


def _resampled_field(rng: np.random.Generator) -> Array:
    """Each resample's sum of ε·ε and its number of pairs, in each fine bin."""
    bins = _bins_of_pairs(rng)
    shapes = rng.normal(0, ELLIPTICITY / np.sqrt(2), (N_GALAXIES, 2))
    products = (shapes @ shapes.T)[~np.tri(N_GALAXIES, dtype=bool)]  # in the order of pdist
    # With the pairs sorted by bin, one pass over how often each was drawn gives every bin's sum.
    products = products[np.argsort(bins.astype(np.uint8), kind="stable")]
    sizes = np.bincount(bins, minlength=FINE_BINS + 1)
    filled = np.flatnonzero(sizes)
    starts = (np.cumsum(sizes) - sizes)[filled]
    totals = np.zeros((2, N_RESAMPLES, FINE_BINS + 1))
    for sums, pairs in zip(*totals, strict=True):
        drawn = np.bincount(rng.integers(len(bins), size=len(bins)), minlength=len(bins))
        sums[filled] = np.add.reduceat(drawn * products, starts)
        pairs[filled] = np.add.reduceat(drawn, starts)
    return totals[..., :FINE_BINS]
