"""Find noise that groups of vectors share, without knowing which vectors belong together.

Groups that were run with the same seeds have sample covariances that agree better than chance
allows, whatever the order of their vectors. If each vector shares the fraction f of its variance
with one in every other group, the covariances scatter by only about 1 − f² of what they should.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices

# This many bins are enough to see that groups share their noise.
_MAX_BINS = 30
# The vectors are dealt to the groups at random this many times, to see what chance does. The real
# groups must differ from that by this many standard deviations.
_N_SHUFFLES = 30
_MIN_SIGMAS = 5
# A scatter below this is rounding error.
_ROUNDING = 1e-12


def shared_fraction_in_any_order(groups: Sequence[Array]) -> float:
    """Return the fraction of their variance that groups share, or 0 if chance may explain it.

    Each group has rows of mean zero that are independent of each other, (n_rows, n_bins). Groups
    of one row cannot show anything.
    """
    groups = [rows for rows in groups if len(rows) > 1]
    if len(groups) < 2:
        return 0.0
    rows = np.vstack(groups)
    rows = rows[:, rows.any(axis=0)]
    rows = rows[:, :: 1 + rows.shape[1] // (_MAX_BINS + 1)]
    rows = rows / np.sqrt(np.mean(rows**2, axis=0))
    # Only the directions count, since the size of the noise may differ between the groups.
    directions = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=_ROUNDING)
    sizes = np.array([len(rows) for rows in groups])

    rng = np.random.default_rng(0)
    by_chance = [_log_scatter(rng.permutation(directions), sizes) for _ in range(_N_SHUFFLES)]
    deficit = np.mean(by_chance) - _log_scatter(directions, sizes)
    if deficit <= _MIN_SIGMAS * np.std(by_chance) + _ROUNDING:
        return 0.0
    return float(np.sqrt(-np.expm1(-deficit)))


def _log_scatter(rows: Array, sizes: Indices) -> float:
    """Return ln of the scatter among the covariances of successive groups of these sizes."""
    overall = rows.T @ rows / len(rows)
    scatter = 0.0
    for group in np.split(rows, np.cumsum(sizes)[:-1]):
        scatter += len(group) * np.sum((group.T @ group / len(group) - overall) ** 2)
    return float(np.log(max(scatter, _ROUNDING)))
