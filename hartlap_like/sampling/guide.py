"""Proposals from a surrogate, which Metropolis and Hastings's rule makes exact.

Each walker takes a long reversible walk on a cheap density q, and the end of that walk is accepted
with the probability P(new) q(old) / [P(old) q(new)]. That holds whatever q is. A tail that the
surrogate lacks would only be found too rarely, so q is a mixture in which two wider densities probe
beyond it. The weights P/q of all proposals then show whether q can be trusted.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import emcee
import numpy as np
from scipy import special

from ..arrays import Array
from .clouds import Cloud
from .mixtures import TMixture
from .sharing import Map, in_parts
from .surrogate import Surrogate
from .walks import Walk

# Of the surrogate, its flattened form, and a mixture like that.
_SHARES = np.log([0.93, 0.04, 0.03])
_SHORTEST_WALK, _LONGEST_WALK = 64, 1024
_LEAST_EFFICIENCY = 0.2  # below it, walkers stick for so long that starting again is quicker
_ENOUGH_TO_JUDGE = 150


@dataclass
class Guide:
    """A frozen surrogate, the walk on it, and a tally of how it fares.

    Attributes:
        log_norms: of the surrogate and of its power 1/`temperature`.
        draws, wide: the moments of the walk's independent draws, and of the mixture in q.
        n_steps: the walk's independent ones. It has an eighth as many local ones.
        staying: the expected share of proposals that are refused.
        ready_at: the step of the run at which the walkers have forgotten their start.
        tally: the number of proposals, and ln of the sums of their weights and of their squares.
    """

    surrogate: Surrogate
    temperature: float
    log_norms: Array
    draws: Array
    wide: Array
    n_steps: int = _LONGEST_WALK
    staying: float = 0.0
    ready_at: int = 0
    tally: Array = field(default_factory=lambda: np.array([0, -np.inf, -np.inf]))

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        clouds: list[Cloud],
        count: int,
        rng: np.random.Generator,
        spread: Map,
    ) -> tuple["Guide", Array]:
        """From points near each mode. Also gives `count` draws from the surrogate."""
        d = clouds[0].points.shape[1]
        temperature = 1 + 3 / math.sqrt(max(d, 2))
        cold, hot = (
            [
                Cloud.of(
                    surrogate.of_mode(number, t), cloud.points, rng, len(cloud.moments), spread
                )
                for number, cloud in enumerate(clouds)
            ]
            for t in (1, temperature)
        )
        log_norms = np.array(
            [special.logsumexp([s.log_norm for s in each]) for each in (cold, hot)]
        )
        shares = np.exp([each.log_norm - log_norms[0] for each in cold])
        parts = [
            _weighted(s.moments, 0.85 * (share + 0.02))
            for s, share in zip(cold, shares, strict=True)
        ]
        wide = np.concatenate([_weighted(s.moments, 1 / len(hot)) for s in hot])
        draws = np.concatenate([*parts, _weighted(wide, 0.15)])
        draws = _weighted(draws, 1 / draws[:, 0, 0].sum())
        guide = cls(surrogate, temperature, log_norms, draws, wide)
        counts = rng.multinomial(min(len(s.points) for s in cold), shares / shares.sum())
        points = rng.permutation(
            np.vstack([s.points[:n] for s, n in zip(cold, counts, strict=True)])
        )
        # A walk leaves a place in about as many steps as its weight. In many dimensions the
        # stickiest places are too rare to be among the points.
        log_weights = guide.density(points) - guide._draws.log_density(points)
        weight = np.exp(np.quantile(log_weights, 0.998))
        guide.n_steps = int(np.clip(max(3 * weight, d * d / 2), _SHORTEST_WALK, _LONGEST_WALK))
        walk = Walk(surrogate, guide._draws, 8, guide.n_steps // 4)
        return guide, in_parts(spread, walk, rng, np.resize(points, (count, d)))[0]

    def density(self, points: Array) -> Array:
        """ln q."""
        own = self.surrogate(points)
        wide = np.where(
            self.surrogate.priors(points) > -np.inf, self._wide.log_density(points), -np.inf
        )
        terms = (
            own - self.log_norms[0],
            self.surrogate.flattened(points, own, self.temperature) - self.log_norms[1],
            wide,
        )
        return np.logaddexp.reduce(np.array(terms) + _SHARES[:, None])

    def propose(self, points: Array, random: Any, spread: Map) -> list[Array]:
        """New points, and ln q there."""
        walk = Walk(self.density, self._draws, self.n_steps // 8, self.n_steps)
        return in_parts(spread, walk, random, points)

    def expect(self, points: Array, log_posterior: Array) -> None:
        """From the truth at some of the surrogate's draws: the refusals and the burn-in."""
        finite = log_posterior > -np.inf
        log_weights = (log_posterior - self.surrogate(points))[finite]
        misfit = 1 - np.exp(np.minimum(log_weights[:, None] - log_weights, 0)).mean()
        self.staying = float(min(1 - np.exp(_SHARES[0]) * (1 - misfit) * finite.mean(), 0.9))
        # Each step shrinks the distance from the posterior by `staying`. Rows start below 0.5%.
        self.ready_at = max(math.ceil(math.log(0.005 / max(misfit, 0.005), self.staying)) - 1, 0)

    def lengthen(self, time: float) -> bool:
        """Double the walk, if its refusals do not explain this autocorrelation time."""
        explained = time <= 1.25 * (1 + self.staying) / (1 - self.staying) or self.efficiency <= 0.7
        if explained or self.n_steps >= _LONGEST_WALK:
            return False
        self.n_steps = min(2 * self.n_steps, _LONGEST_WALK)
        return True

    def note(self, proposed: Array, present: Array) -> None:
        """Add ln of the proposals' weights to the tally.

        A walker that outweighs them all has found, by a local step, what q lacks. It counts too.
        Zeros do not, since mass that the posterior lacks hides nothing.
        """
        proposed = proposed[proposed > -np.inf]
        if self.tally[0] and present.max() > self.tally[2] / 2 + 1:
            proposed = np.append(proposed, present.max())
        sums = [np.logaddexp.reduce(power * proposed) for power in (1, 2)]
        self.tally = np.r_[self.tally[0] + len(proposed), np.logaddexp(self.tally[1:], sums)]

    @property
    def worth(self) -> float:
        """How many independent samples the proposals so far are worth, by their weights."""
        return float(np.exp(2 * self.tally[1] - self.tally[2])) if self.tally[1] > -np.inf else 0.0

    @property
    def efficiency(self) -> float:
        """That, for each proposal."""
        return self.worth / self.tally[0] if self.tally[0] else 1.0

    @property
    def has_failed(self) -> bool:
        """Whether a few proposals hold the weight, as when the posterior has mass that q lacks."""
        return bool(self.tally[0] >= _ENOUGH_TO_JUDGE and self.efficiency < _LEAST_EFFICIENCY)

    @cached_property
    def _draws(self) -> TMixture:
        return TMixture(self.draws)

    @cached_property
    def _wide(self) -> TMixture:
        return TMixture(self.wide)


class GuidedMove(emcee.moves.Move):
    """All walkers at once, since none depends on another."""

    def __init__(self, guide: Guide, spread: Map) -> None:
        self._guide, self._spread = guide, spread

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Any]:
        before = state.log_prob - self._guide.density(state.coords)
        points, heights = self._guide.propose(state.coords, model.random, self._spread)
        log_prob, rows = model.compute_log_prob_fn(points)
        with np.errstate(invalid="ignore"):
            after = np.nan_to_num(log_prob - heights, nan=-np.inf, posinf=700, neginf=-np.inf)
            take = after - before > -model.random.standard_exponential(len(points))
        self._guide.note(after, before)
        state.coords[take], state.log_prob[take] = points[take], log_prob[take]
        state.blobs[take] = rows[take]
        return state, take


def _weighted(moments: Array, factor: float) -> Array:
    moments = moments.copy()
    moments[:, 0] *= factor
    return moments
