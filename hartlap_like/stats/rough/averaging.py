"""Score the candidates by cross-validation, and average them.

Each is judged twice on simulations that it has not seen: by their Gaussian likelihood, which tells
structures apart sharply, and by the scatter of the parameters that it estimates, which is what
matters but is noisy. Those that last are also tried mixed with the sample covariance.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...arrays import Array
from .candidates import Candidate, Whitening
from .layout import Layout

FEWEST = 5  # simulations: one a fold
_SURVIVORS = (12, 8, 6, 5, 5)  # after each fold
_SHARES = (0, 0.05, 0.15)  # of the sample covariance, beside Ledoit and Wolf's own
# The two scores' weights, a simulation. Widths change by under 1% if either is doubled or halved.
_LIKELIHOOD, _SCATTER = 0.025, 0.5
_HOPELESS = 7  # in the logarithm of a weight


def averaged_precision(
    candidates: Mapping[str, Candidate], simulations: Array, derivatives: Array, layout: Layout
) -> tuple[Array, dict[str, float]]:
    """An inverse covariance, and the weight of each candidate in it."""
    n, p = simulations.shape
    design = _independent(derivatives, simulations.std(axis=0))
    folds = [_Fold.of(simulations, np.arange(n) % FEWEST == fold) for fold in range(FEWEST)]
    fits, misfits = _race(candidates, folds, layout)
    scatters = {
        name: sum(fold.scatter(whiten, design) for fold, whiten in zip(folds, each, strict=True))
        for name, each in fits.items()
    }
    scores = [
        misfits[name] + _SCATTER * n * np.log(scatter).sum(axis=1) / max(len(design), 1)
        for name, scatter in scatters.items()
    ]
    weights = special.softmax(-np.array(scores))

    deviations, precision, total = simulations - simulations.mean(axis=0), np.zeros((p, p)), 0.0
    used = {}
    for name, own in zip(fits, weights, strict=True):
        if own.sum() > 0.01:
            whiten = candidates[name](deviations, layout)
            mixtures, used[name] = _Mixtures.of(whiten(deviations)), float(own.sum())
            # Equal votes on the parameters, whatever each claims of their errors.
            fisher = mixtures.products(whiten(design), whiten(design))
            own = own / np.exp(np.linalg.slogdet(fisher)[1] / max(len(design), 1))
            precision += mixtures.precision(whiten(np.eye(p)), own)
            total += own.sum()
    return precision / total, used


@dataclass(frozen=True, eq=False)
class _Fold:
    """The simulations to learn from and those left out, both less the mean of the first."""

    seen: Array
    unseen: Array

    @classmethod
    def of(cls, simulations: Array, left_out: np.ndarray) -> "_Fold":
        seen = simulations[~left_out]
        # A bin of rare counts may be constant here by chance.
        stand_in = simulations.std(axis=0) * (-1.0) ** np.arange(len(seen))[:, None]
        mean = seen.mean(axis=0)
        return cls(
            np.where(np.ptp(seen, axis=0) > 0, seen - mean, stand_in), simulations[left_out] - mean
        )

    def scatter(self, whiten: Whitening, design: Array) -> Array:
        """For each mixture and parameter: the sum of the squared errors of the unseen."""
        white = whiten(np.vstack([design, self.unseen, self.seen]))
        k, stop = len(design), len(design) + len(self.unseen)
        products = _Mixtures.of(white[stop:]).products(white[:k], white[:stop])
        return np.sum(np.linalg.solve(products[..., :k], products[..., k:]) ** 2, axis=2)


def _race(
    candidates: Mapping[str, Candidate], folds: list[_Fold], layout: Layout
) -> tuple[dict[str, list[Whitening]], dict[str, float]]:
    """Those that predict the unseen best, fitted to each fold, and their scores."""
    fits: dict[str, list[Whitening]] = {name: [] for name in candidates}
    sums, count = {name: np.zeros(2) for name in candidates}, 0
    for fold, survivors in zip(folds, _SURVIVORS, strict=True):
        n, p = fold.unseen.shape
        for name, each in fits.items():
            each.append(whiten := candidates[name](fold.seen, layout))
            sums[name] += np.sum(whiten(fold.unseen) ** 2), n * whiten.log_det
        count += n
        # −2 ln L, with each covariance at its best overall scale.
        scores = {c: _LIKELIHOOD * (count * p * np.log(sums[c][0]) + sums[c][1]) for c in fits}
        best = sorted(scores, key=scores.__getitem__)[:survivors]
        fits = {name: fits[name] for name in best if scores[name] < scores[best[0]] + _HOPELESS}
    return fits, scores


@dataclass(frozen=True, eq=False)
class _Mixtures:
    """(1 − a) I + a S for several shares a, in a candidate's white basis.

    The inverse of each is `plain` I − Vᵀ diag(`less`) V, with V the `modes` of S.
    """

    modes: Array
    plain: Array
    less: Array

    @classmethod
    def of(cls, deviations: Array) -> "_Mixtures":
        n, p = deviations.shape
        rows = deviations / np.sqrt(n - 1)
        values, vectors = np.linalg.eigh(rows @ rows.T if n <= p else rows.T @ rows)
        kept = values > 1e-12 * values[-1]
        values, vectors = values[kept], vectors.T[kept]
        modes = vectors @ rows / np.sqrt(values)[:, None] if n <= p else vectors
        noise = np.sum(np.sum(rows**2, axis=1) ** 2) - values @ values / n
        distance = values @ values - values.sum() ** 2 / p
        shares = np.r_[_SHARES, 1 - max(noise / distance, 1e-6) if noise < distance else 0][:, None]
        plain = 1 / (1 - shares)
        return cls(modes, plain[:, 0], plain - 1 / (1 - shares + shares * values))

    def products(self, first: Array, second: Array) -> Array:
        """Of each row of the first with each of the second, under each inverse."""
        along = (first @ self.modes.T * self.less[:, None]) @ (self.modes @ second.T)
        return self.plain[:, None, None] * (first @ second.T) - along

    def precision(self, white: Array, weights: Array) -> Array:
        """The weighted sum of the inverses, given the whitened unit vectors."""
        along = white @ self.modes.T
        return weights @ self.plain * (white @ white.T) - along * (weights @ self.less) @ along.T


def _independent(derivatives: Array, sd: Array) -> Array:
    """As many of the rows as the data can tell apart, in units of like size."""
    lengths = np.linalg.norm(derivatives / sd, axis=1)
    unit = derivatives[lengths > 0] / lengths[lengths > 0, None]
    if not len(unit):
        return unit
    triangle, order = linalg.qr((unit / sd).T, mode="r", pivoting=True)
    return unit[order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-5)]]
