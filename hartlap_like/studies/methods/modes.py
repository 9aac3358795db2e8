"""Look for a false mode: a point that the summaries allow, and the full data rule out."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...arrays import Array
from ...experiment.fitting import Fit, Fitter, NoPrediction
from ...experiment.priors import Pull
from ...stats.noise import Metric

_STARTS = 24
_ALLOWED, _RULED_OUT = 12, 25  # in χ² above the best fit


@dataclass(frozen=True, eq=False)
class FalseMode:
    """A point, and its χ² above the best fit's: by the summaries, and by all bins."""

    point: Array
    compressed: float
    full: float


def false_mode(
    fitter: Fitter, best: Fit, data: Array, full: Metric, compressed: Metric, pull: Pull
) -> FalseMode | None:
    """Descend the compressed χ² from all over the priors, as far as the fitter's budget goes."""
    if fitter.problem.slow or not fitter.problem.n_own:
        return None
    starts = _spread_over_priors(fitter, best.point)
    with np.errstate(all="ignore"):
        if fitter.is_linear(best, full, starts):
            return None

    def excess(fit: Fit, metric: Metric) -> float:
        costs = [
            np.sum(metric(data - f.prediction) ** 2) + pull.chi2(f.point[None])[0]
            for f in (fit, best)
        ]
        return float(costs[0] - costs[1])

    found = []
    for start in starts:
        if fitter.calls < fitter.budget:
            with suppress(NoPrediction), np.errstate(all="ignore"):
                fit = fitter.fit(data, compressed, pull, start)
                found.append(FalseMode(fit.point, excess(fit, compressed), excess(fit, full)))
    false = [
        m for m in found if m.compressed < _ALLOWED and m.full > _RULED_OUT + max(m.compressed, 0)
    ]
    return min(false, key=lambda mode: mode.compressed, default=None)


def _spread_over_priors(fitter: Fitter, best: Array) -> Array:
    """Amplitudes stay at the best fit, and what has no prior varies by its own size."""
    problem, points = fitter.problem, np.tile(best, (_STARTS, 1))
    quantiles = stats.qmc.Halton(problem.n_own, seed=0).random(_STARTS)
    for index, column in enumerate(quantiles.T):
        prior = problem.priors.distributions[index] or stats.norm(
            best[index], abs(best[index]) or 1
        )
        points[:, index] = prior.ppf(column)
    return points
