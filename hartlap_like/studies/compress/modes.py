"""Look for a false mode: a point that the summaries allow, and the full data rule out."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ...arrays import Array
from ...model.cost import Cost
from ...model.forward import ForwardModel
from ...optimize.derivatives import NoPrediction
from ...optimize.least_squares import Fitter
from ...optimize.objective import Fit, Objective
from ...stats.noise import Metric

_STARTS = 24
_ALLOWED, _RULED_OUT = 12, 25  # in χ² above the best fit


@dataclass(frozen=True, eq=False)
class FalseMode:
    """A point, and its χ² above the best fit's: by the summaries, and by all bins."""

    point: Array
    compressed: float
    full: float


def false_mode(fitter: Fitter, best: Fit, summaries: Metric) -> FalseMode | None:
    """Descend the χ² of the summaries from all over the priors, as far as the budget goes."""
    if fitter.model.cost is Cost.THEORY or not fitter.model.n_own:
        return None
    starts = _spread_over_priors(fitter.model, best.mean)
    with np.errstate(all="ignore"):
        if fitter.has_one_minimum(best, starts):
            return None
    full, compressed = best.objective, replace(best.objective, metric=summaries)

    def excess(objective: Objective, point: Array) -> float:
        return fitter.cost(objective, point) - fitter.cost(objective, best.mean)

    found = []
    for start in starts:
        if fitter.calls < fitter.budget:
            with suppress(NoPrediction), np.errstate(all="ignore"):
                point = fitter.fit(compressed, start).mean
                found.append(FalseMode(point, excess(compressed, point), excess(full, point)))
    false = [
        m for m in found if m.compressed < _ALLOWED and m.full > _RULED_OUT + max(m.compressed, 0)
    ]
    return min(false, key=lambda mode: mode.compressed, default=None)


def _spread_over_priors(model: ForwardModel, best: Array) -> Array:
    """Amplitudes stay at the best fit, and what has no prior varies by its own size."""
    points = np.tile(best, (_STARTS, 1))
    quantiles = stats.qmc.Halton(model.n_own, seed=0).random(_STARTS)
    for index, column in enumerate(quantiles.T):
        prior = model.prior.distributions[index] or stats.norm(best[index], abs(best[index]) or 1)
        points[:, index] = prior.ppf(column)
    return points
