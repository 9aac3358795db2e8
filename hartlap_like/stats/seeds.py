"""Derivatives that are means over seeds, and the false information that their noise adds.

Each of m random *seeds* gives one noisy finite difference of simulations, for each parameter. The
Fisher matrix of the mean derivatives holds the square of their noise. Products of different seeds
hold no such square, and their mean is a U-statistic (Hoeffding 1948). It equals the usual matrix
less `SeedDerivatives.noise`.

The file also tests whether groups of simulations share their noise, as they do if they share a
seed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from ..arrays import Array, Indices, Mask
from .noise import Metric
from .resamples import n_independent_bins
from .screening import sparse_bins

# Independent simulations are taken to share their noise at most this often.
_FALSE_ALARM_RATE = 1e-4
# This many bins are enough to see that simulations share their noise.
_MAX_BINS_TESTED = 300
# A Fisher matrix's diagonal grows by this fraction, in case some slopes depend on the others.
_DIAGONAL_JITTER = 1e-12


class LeaveOneSeedOut(NamedTuple):
    """The result of leaving out each seed in turn.

    Attributes
    ----------
    mean_shifts : ndarray
        The change of the mean derivatives, of shape (n_seeds, n_params, n_bins).
    noises : ndarray
        The false information of the remaining seeds, of shape (n_seeds, n_params, n_params).
    """

    mean_shifts: Array
    noises: Array


class NoiseFractions(NamedTuple):
    """The directions in parameter space that separate true information from noise.

    Attributes
    ----------
    fractions : ndarray
        The fraction of the information that is noise along each direction, in rising order.
    directions : ndarray
        One direction in each column, scaled to unit information.
    """

    fractions: Array
    directions: Array


@dataclass(frozen=True, eq=False)
class SeedDerivatives:
    """The whitened derivatives of several seeds.

    Attributes
    ----------
    mean : ndarray
        The mean over the seeds, of shape (n_params, n_bins).
    deviations : ndarray
        Each seed less the mean, of shape (n_seeds, n_params, n_bins). It is zero for absent seeds.
    is_present : ndarray
        Whether each seed was run for each parameter, of shape (n_seeds, n_params).
    """

    mean: Array
    deviations: Array
    is_present: Mask

    @classmethod
    def from_derivatives(
        cls, values: Array, present: Mask, metric: Metric = np.asarray
    ) -> "SeedDerivatives":
        """Whiten derivatives of shape (n_seeds, n_params, n_bins) by `metric`, and average them."""
        vectors = values.reshape(-1, values.shape[-1])
        whitened = metric(vectors).reshape(*present.shape, -1)
        is_present = present[..., None]
        mean = np.sum(whitened, axis=0, where=is_present) / is_present.sum(axis=0)
        return cls(mean, np.where(is_present, whitened - mean, 0), present)

    @property
    def n_seeds(self) -> Array:
        """The number m of seeds of each parameter."""
        return self.is_present.sum(axis=0)

    def with_only(self, chosen: Mask) -> "SeedDerivatives":
        """Return a copy with only the chosen seeds, which may differ between the parameters."""
        present = self.is_present & chosen
        is_used = present.any(axis=1)
        # The chosen deviations are averaged anew, and their mean is the shift of `mean`.
        subset = SeedDerivatives.from_derivatives(self.deviations[is_used], present[is_used])
        return replace(subset, mean=self.mean + subset.mean)

    def with_bins_mapped(self, metric: Metric) -> "SeedDerivatives":
        """Return a copy with a linear map applied to the bins, to weight or to compress them."""
        deviations = metric(self.deviations.reshape(-1, self.mean.shape[1]))
        return SeedDerivatives(
            metric(self.mean), deviations.reshape(*self.is_present.shape, -1), self.is_present
        )

    @cached_property
    def noise(self) -> Array:
        """The false information: what noise adds to the product of `mean` with itself, on average.

        This is Σ d dᵀ / [m (m − 1)] over the seeds' deviations d, of shape (n_params, n_params).
        """
        return self._products.sum(axis=0) / _n_pairs(self._is_shared.sum(axis=0))

    def leave_one_out(self) -> LeaveOneSeedOut:
        """Return the change of `mean`, and the new `noise`, for each seed that is left out."""
        m = self.n_seeds
        # The mean moves too, so a seed takes m/(m − 1) times its own product out of the sum.
        growth = np.sqrt(np.outer(m, m) / np.outer(m - 1, m - 1))
        products = self._products.sum(axis=0) - growth * self._products
        n_shared = self._is_shared.sum(axis=0) - self._is_shared
        noises = products / _n_pairs(n_shared)
        return LeaveOneSeedOut(-self.deviations / (m[:, None] - 1), noises)

    @cached_property
    def _products(self) -> Array:
        """The product d dᵀ of each seed's deviations, of shape (n_seeds, n_params, n_params)."""
        return self.deviations @ self.deviations.mT

    @property
    def _is_shared(self) -> Array:
        """An array of the shape of `_products`, with 1 where both parameters have the seed."""
        return 1.0 * self.is_present[:, :, None] * self.is_present[:, None]


def share_their_noise(simulations: Array, groups: Indices) -> bool:
    """Return whether the simulations of a group are correlated, as views of one seed are.

    This is an analysis of variance of their ranks, pooled over the bins. `groups` has the group of
    each row, numbered from 0 without a gap.
    """
    bin_stride = 1 + simulations.shape[1] // _MAX_BINS_TESTED
    rows = simulations[:, ::bin_stride]
    # Bins that often have their lowest value, as mostly zero counts do, are left out.
    rows = rows[:, ~sparse_bins(rows)]
    n_groups = len(np.bincount(groups))
    dof_between = n_groups - 1
    dof_within = len(rows) - n_groups
    if not rows.size or min(dof_between, dof_within) < 1:
        return False
    ranks = stats.rankdata(rows, axis=0) - (len(rows) + 1) / 2
    within = ranks - means_of_groups(ranks, groups)[groups]
    fraction_within = np.sum(within**2) / np.sum(ranks**2)
    # Without shared noise, that fraction follows about Beta(b dof_within/2, b dof_between/2), for
    # b effectively independent bins. Shared noise makes it smaller.
    n_bins = n_independent_bins(ranks)
    p_value = special.betainc(n_bins * dof_within / 2, n_bins * dof_between / 2, fraction_within)
    return bool(p_value < _FALSE_ALARM_RATE)


def means_of_groups(rows: Array, groups: Indices) -> Array:
    """Return the mean of the rows in each group. The groups are numbered from 0 without a gap."""
    sizes = np.bincount(groups)
    sums = np.zeros((len(sizes), rows.shape[1]))
    np.add.at(sums, groups, rows)
    return sums / sizes[:, None]


def noise_fractions(total: Array, noise: Array) -> NoiseFractions:
    """Return the fractions f of a Fisher matrix F that are noise N, and their directions v.

    They solve N v = f F v, with vᵀ F v = 1. F is the `total`, which includes the noise.
    """
    scale = total.diagonal() ** -0.5
    scaled_noise = noise * scale * scale[:, None]
    scaled_total = total * scale * scale[:, None] + _DIAGONAL_JITTER * np.eye(len(total))
    fractions, directions = linalg.eigh(scaled_noise, scaled_total)
    return NoiseFractions(fractions, directions * scale[:, None])


def signal_fractions(fractions: Array, n_bins: int) -> Array:
    """Return the fraction of the information that is signal, given the fractions f that are noise.

    It is 1 − f, but at least f √(2/n_bins), which is the scatter of f in which a signal could hide.
    """
    return np.maximum(1 - fractions, fractions.clip(max=1) * np.sqrt(2 / n_bins)).clip(max=1)


def _n_pairs(n_shared: Array) -> Array:
    """Return the divisor of the noise for each two parameters, from how many seeds they share.

    For m₁ and m₂ seeds, of which s are shared, it is m₁m₂ − m₁ − m₂ + s, and at least 1. That is
    m (m − 1) if both have the same m seeds.
    """
    n_seeds = np.diagonal(n_shared, axis1=-2, axis2=-1)
    m1 = n_seeds[..., None]
    m2 = n_seeds[..., None, :]
    return (m1 * m2 - m1 - m2 + n_shared).clip(min=1)
