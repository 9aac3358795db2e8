"""Templates and an extra covariance for an emulator that works in the logarithms of the bins.

They add to the bins themselves, so their effect on the logarithms depends on the prediction. Both
are written as *modes*: vectors that add to the bins with independent amplitudes of unit variance.
The *summaries* are `ln(bins) @ weights`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..stats.marginal import MeanAndSd

# For each amplitude: its template, (n_bins,), and its prior's (mean, sd), or None for a flat prior.
Amplitudes = Sequence[tuple[Array, MeanAndSd]]

# A flat prior is taken as a Gaussian so wide that it changes some bin by this multiple of itself.
_FLAT_REACH = 10
# A mode of the extra covariance with less than this fraction of the largest variance is rounding.
_ROUNDING = 1e-10
# The amplitudes are fitted until no bin moves by more than this fraction, or for this many steps.
# The fraction is so small that ln L is smooth enough for numerical derivatives.
_TOLERANCE = 1e-7
_MAX_STEPS = 30
# No step takes more than this fraction from a bin, which therefore stays positive.
_MAX_FALL = 0.7


@dataclass(frozen=True, eq=False)
class AdditiveTerms:
    """What adds to the bins before their logarithms are taken.

    Attributes
    ----------
    offset
        The templates times the means of their priors, (n_bins,).
    flat_modes
        The modes of the templates that have flat priors, (n_flat, n_bins).
    random_modes
        Those of the other templates, and then of the extra covariance, (n_random, n_bins).
    n_templates
        The number of templates. Their modes come first among `modes`.
    """

    offset: Array
    flat_modes: Array
    random_modes: Array
    n_templates: int

    @classmethod
    def from_amplitudes(
        cls, amplitudes: Amplitudes, extra: Array | None, typical_bins: Array
    ) -> "AdditiveTerms":
        """Return the terms of some amplitudes and any extra covariance, for bins of this size."""
        n_bins = len(typical_bins)
        offset = np.zeros(n_bins)
        flat_modes = []
        random_modes = []
        for template, prior in amplitudes:
            if prior is None:
                largest_share = max(np.abs(template / typical_bins).max(), 1e-300)
                flat_modes.append(template * _FLAT_REACH / largest_share)
            else:
                offset += prior[0] * template
                random_modes.append(prior[1] * template)
        if extra is not None:
            variances, directions = linalg.eigh(extra / np.outer(typical_bins, typical_bins))
            is_real = variances > _ROUNDING * variances.max()
            random_modes += list(
                (directions[:, is_real] * variances[is_real] ** 0.5).T * typical_bins
            )
        shape = (-1, n_bins)
        return cls(
            offset, np.reshape(flat_modes, shape), np.reshape(random_modes, shape), len(amplitudes)
        )

    @property
    def modes(self) -> Array:
        """All the modes, (n_modes, n_bins)."""
        return np.vstack([self.flat_modes, self.random_modes])

    def covariance_of_logarithms(self, bins: Array) -> Array:
        """Return the covariance that the `random_modes` give to the logarithms of these bins."""
        relative_modes = self.random_modes / bins
        return relative_modes.T @ relative_modes

    def marginalise(
        self, residuals: Array, covariances: Array, bins: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return the summaries' residuals and covariances, with the amplitudes integrated out.

        The logarithms are linearised about the best amplitudes, which Gauss and Newton's method
        finds. The arguments but `weights` have one row for each point, and `bins` are predicted.
        """
        modes = self.modes
        amplitudes = np.zeros((len(bins), 1, len(modes)))
        fitted_bins = bins
        for _ in range(_MAX_STEPS):
            jacobians = modes @ (weights / fitted_bins[..., None])
            linear_residuals = residuals - np.log(fitted_bins / bins) @ weights
            linear_residuals += (amplitudes @ jacobians)[:, 0]
            totals = covariances + jacobians.mT @ jacobians
            best = (jacobians @ np.linalg.solve(totals, linear_residuals[..., None])).mT
            changes = (best - amplitudes)[:, 0] @ modes / fitted_bins
            is_moving = np.abs(changes).max(axis=1) > _TOLERANCE
            if not is_moving.any():
                break
            fractions = is_moving * _MAX_FALL / np.maximum(-changes.min(axis=1), _MAX_FALL)
            amplitudes += fractions[:, None, None] * (best - amplitudes)
            fitted_bins = bins + amplitudes[:, 0] @ modes
        return linear_residuals, totals
