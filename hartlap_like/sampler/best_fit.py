"""The maximum of the true posterior, by the fitter, from the best point that a run has seen."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..mcmc.rows import as_written
from ..mcmc.state import ChainState
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.memo import Memo
from ..optimize.derivatives import NoPrediction
from ..optimize.maximise import Search
from ..surrogate.metropolis import explore
from ..surrogate.transition import Proposal
from .state import Context
from .target import CachedTarget

_WITNESSES = 3  # walkers at which it is seen whether the residuals are all of ln L
_ANNEALING = (0.2, 0.04, 0.008, 0.002)  # temperatures
_VARIES = 1e-3  # in χ² among those: less cannot move the maximum


class _OutOfCalls(Exception):
    """The next points would exceed the budget."""


@dataclass(frozen=True, eq=False)
class BestFit:
    """Its `row` of a chain, and why it may lie below the maximum, if it may."""

    row: Array
    shortfall: str | None = None


def best_fit(chain: ChainState, guesses: Array, context: Context, calls: int) -> BestFit:
    """With at most so many slow calls. `guesses` are rows of parameters from which it may start."""
    assert chain.record is not None
    rows = np.vstack(chain.recorded)
    best = as_written(rows[np.argmin(rows[:, MINUS_LOG_POSTERIOR])], chain.record.digits)
    prior, points = context.posterior.prior, context.posterior.columns.points
    cost, shortfall = _TrueCost(CachedTarget(context, chain.coordinates), calls), None
    starts = np.vstack([points(best).clip(prior.low, prior.high), guesses])
    try:
        with suppress(NoPrediction, np.linalg.LinAlgError):
            cost.run(starts, chain.parameters[:_WITNESSES])
    except _OutOfCalls:
        shortfall = "its share of the calls ran out"
    except Exception as error:  # the chain is done, and a fit may try an edge that it never did
        shortfall = f"the model failed on the way ({error})"
    return BestFit(min([*cost.rows, best], key=lambda row: row[MINUS_LOG_POSTERIOR]), shortfall)


def surrogate_peak(chain: ChainState, proposal: Proposal) -> Array:
    """The parameters at the surrogate's maximum, by annealing from the walkers."""
    ridge, coordinates, rng = proposal.straightening, chain.coordinates, chain.generator()

    def cooled(temperature: float, straight: Array) -> Array:
        points = ridge.curved(straight)
        return (proposal.surrogate(points) - coordinates.log_volume(points)) / temperature

    straight = ridge.straight(chain.points).repeat(2, axis=0)
    for temperature in _ANNEALING:
        straight, heights = explore(partial(cooled, temperature), straight, rng, 1)
    return coordinates.parameters(ridge.curved(straight[[heights.argmax()]]))


class _TrueCost:
    """−2 ln P as a sum of squares, plus whatever the residuals and the Gaussian priors leave.

    It works in the parameters, since the density of other coordinates peaks elsewhere.
    """

    def __init__(self, target: CachedTarget, calls: int) -> None:
        self._target, self._calls, prior = target, calls, target.context.posterior.prior
        self._prior, self._slow_points = prior, set[bytes]()
        self._evaluated, self._with_rest = Memo(self._evaluate), True
        self._gaussian = prior.as_gaussian(prior.shaped & (prior.periods == 0))
        self.rows: list[Array] = []

    def run(self, starts: Array, witnesses: Array) -> None:
        """Every point that it tries is added to `rows`."""
        prior, size = self._prior, sum(term.size for term in self._target.terms)
        self._evaluated(starts)
        start = self._target.context.posterior.columns.points(
            min(self.rows, key=lambda row: row[MINUS_LOG_POSTERIOR])
        )
        if not self._target.hidden_likelihoods:
            rests = [rest for _, rest in self._evaluated(np.vstack([start, witnesses]))]
            self._with_rest = not np.ptp(rests) < _VARIES
        has_rest = self._with_rest or prior.external or np.any(prior.shaped & ~prior.is_gaussian)
        rest = self._rest if has_rest else None
        search = Search.of_residuals(prior, self._gaussian, self._residuals, size, rest, start)
        fit = search.run(start, precise=True)
        self._evaluated(fit.mean[None])

    def _residuals(self, points: Array) -> Array:
        return np.array([residuals for residuals, _ in self._evaluated(points)])

    def _rest(self, points: Array) -> Array:
        """The priors take no call."""
        prior, wrapped = self._prior, self._prior.wrapped(points)
        total = -2 * prior.log_density(wrapped) - self._gaussian.chi2(points)
        total += sum(term.chi2_at(wrapped, prior.names) for term in prior.external.values())
        if self._with_rest:
            total += [rest for _, rest in self._evaluated(points)]
        return total[:, None]

    def _evaluate(self, points: Array) -> list[tuple[Array, float]]:
        """Residuals whose squares add up to each likelihood's form, and the rest of −2 ln L."""
        self._slow_points |= {point[self._target.slow].tobytes() for point in points}
        if len(self._slow_points) > self._calls:
            raise _OutOfCalls
        context, found = self._target.context, []
        columns = context.posterior.columns
        for table in context.cache.tables(self._prior.wrapped(points))[0]:
            self.rows.append(row := table[: len(columns.names)])
            residuals, start = table[len(row) :].copy(), 0
            if not row[MINUS_LOG_POSTERIOR] < np.inf:
                found.append((residuals * np.nan, np.inf))
                continue
            for size, form in self._target.terms:
                own, start = residuals[start : start + size], start + size
                own *= np.sqrt(-2 * form.log_like(own @ own) / (own @ own + 1e-300))
            found.append(
                (residuals, columns.chi2(row[None], columns.likelihoods)[0] - residuals @ residuals)
            )
        return found
