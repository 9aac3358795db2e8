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
from .learning import fit_closely
from .mixtures import TMixture
from .surrogate import Surrogate
from .walks import explore, moments_of, walk

_SHARES = np.log([0.93, 0.04, 0.03])  # of the surrogate, its flattened form, and a wide Student-t
_DRAWS = 6000
_LONGEST_WALK = 320
_LEAST_EFFICIENCY = 0.2  # below it, walkers stick for so long that starting again is quicker
_ENOUGH_TO_JUDGE = 150


@dataclass
class Guide:
    """A frozen surrogate, the walk on it, and a tally of how it fares.

    Attributes:
        log_norms: of the surrogate and of its power 1/`temperature`.
        draws, wide: the moments of the walk's independent draws, and of the wide Student-t.
        strides: differences of the surrogate's draws.
        staying: the expected share of proposals that are refused.
        ready_at: the step of the run at which the walkers have forgotten their start.
        tally: the number of proposals, and ln of the sums of their weights and of their squares.
    """

    surrogate: Surrogate
    temperature: float
    log_norms: Array
    draws: Array
    wide: Array
    strides: Array
    n_steps: int = _LONGEST_WALK
    staying: float = 0.0
    ready_at: int = 0
    tally: Array = field(default_factory=lambda: np.array([0, -np.inf, -np.inf]))

    @classmethod
    def of(
        cls, surrogate: Surrogate, clouds: list[Array], rng: np.random.Generator
    ) -> tuple["Guide", Array]:
        """From points near each mode. Also gives draws from the surrogate."""
        d = clouds[0].shape[1]
        temperature = 1 + 3 / math.sqrt(max(d, 2))
        cold, hot = (
            [_Sampled.of(surrogate, t, number, cloud, rng) for number, cloud in enumerate(clouds)]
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
        wide = np.concatenate(
            [_weighted(moments_of(s.points, 1 + 0.6 / math.sqrt(d)), 1 / len(hot)) for s in hot]
        )
        draws = np.concatenate([*parts, _weighted(wide, 0.15)])
        strides = np.vstack([s.points - rng.permutation(s.points) for s in cold])
        guide = cls(
            surrogate,
            temperature,
            log_norms,
            _weighted(draws, 1 / draws[:, 0, 0].sum()),
            wide,
            strides,
        )
        counts = rng.multinomial(len(cold[0].points), shares / shares.sum())
        points = rng.permutation(
            np.vstack([s.points[:n] for s, n in zip(cold, counts, strict=True)])
        )
        guide.n_steps = guide._forgetting_time(points[:600], rng)
        return guide, points

    def density(self, points: Array) -> Array:
        """ln q."""
        own = self.surrogate(points)
        wide = np.where(
            self.surrogate.priors(points) > -np.inf, self._wide.log_density(points), -np.inf
        )
        terms = own - self.log_norms[0], own / self.temperature - self.log_norms[1], wide
        return np.logaddexp.reduce(np.array(terms) + _SHARES[:, None])

    def propose(self, points: Array, random: Any) -> tuple[Array, Array]:
        """New points, and ln q there."""
        return walk(self.density, points, self.n_steps, self._draws, self.strides, random)

    def expect(self, log_weights: Array) -> None:
        """From the weights of the first walkers: how often one stays put, and so the burn-in."""
        gains = np.minimum(log_weights[:, None] - log_weights, 0)
        self.staying = float(min(1 - np.exp(_SHARES[0]) * np.exp(gains).mean(), 0.9))
        self.ready_at = max(math.ceil(math.log(0.01) / math.log(self.staying)) - 1, 1)

    def lengthen(self, time: float) -> bool:
        """Double the walk, if its refusals do not explain this autocorrelation time."""
        slack = (
            time > 1.25 * (1 + self.staying) / (1 - self.staying) and self.n_steps < _LONGEST_WALK
        )
        slack = slack and self.efficiency > 0.7
        self.n_steps *= 1 + slack
        return slack

    def note(self, log_weights: Array) -> None:
        """Add proposals to the tally."""
        sums = [np.logaddexp.reduce(power * log_weights) for power in (1, 2)]
        self.tally = np.r_[self.tally[0] + len(log_weights), np.logaddexp(self.tally[1:], sums)]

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

    def _forgetting_time(self, start: Array, rng: np.random.Generator) -> int:
        """Four times the steps after which no coordinate, nor its square, remembers the start."""

        def features(points: Array) -> Array:
            centred = points - start.mean(axis=0)
            both = np.hstack([centred, np.abs(centred)]).argsort(axis=0).argsort(axis=0)
            return (both - both.mean(axis=0)) / both.std(axis=0)

        points, total = start, 0
        while total < _LONGEST_WALK // 4:
            points = walk(
                self.density, points, more := max(total, 5), self._draws, self.strides, rng
            )[0]
            total += more
            memory = np.mean(features(points) * features(start), axis=0)
            if memory.mean() < 0.03 and memory.max() < 2.8 / np.sqrt(len(start)):
                break
        return 4 * total

    @cached_property
    def _draws(self) -> TMixture:
        return TMixture(self.draws)

    @cached_property
    def _wide(self) -> TMixture:
        return TMixture(self.wide)


class GuidedMove(emcee.moves.Move):
    """All walkers at once, since none depends on another."""

    def __init__(self, guide: Guide) -> None:
        self._guide = guide

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Any]:
        before = state.log_prob - self._guide.density(state.coords)
        points, heights = self._guide.propose(state.coords, model.random)
        log_prob, rows = model.compute_log_prob_fn(points)
        with np.errstate(invalid="ignore"):
            after = np.nan_to_num(log_prob - heights, nan=-np.inf, posinf=700, neginf=-np.inf)
            take = after - before > -model.random.standard_exponential(len(points))
        self._guide.note(after)
        state.coords[take], state.log_prob[take], state.blobs[take] = (
            points[take],
            log_prob[take],
            rows[take],
        )
        return state, take


@dataclass(frozen=True, eq=False)
class _Sampled:
    """Draws from one mode of a surrogate's power, a mixture like them, and ln of its integral."""

    points: Array
    moments: Array
    log_norm: float

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        temperature: float,
        mode: int,
        cloud: Array,
        rng: np.random.Generator,
    ) -> "_Sampled":
        density = surrogate.of_mode(mode, temperature)
        points = explore(density, cloud, rng, 4 if temperature == 1 else 2)[0]
        moments, d = moments_of(points), points.shape[1]
        # Importance sampling finds the ends of a curved ridge sooner than walks do.
        for rounds_left in range(5 if temperature == 1 else 0, -1, -1):
            mixture = TMixture(moments)
            drawn = mixture.draw(_DRAWS, rng)
            log_weights = density(drawn) - mixture.log_density(drawn)
            weights = special.softmax(log_weights) if log_weights.max() > -np.inf else np.ones(1)
            if not rounds_left or 1 / (weights @ weights) > 0.6 * _DRAWS:
                break
            enough = 1 / (weights @ weights) > 15 * d
            flatter = np.sqrt(weights) / np.sqrt(weights).sum()
            if enough:
                points = drawn[rng.choice(_DRAWS, len(points), p=weights)]
            stages = [
                points := explore(density, points, rng, 1)[0] for _ in range(1 if enough else 3)
            ]
            stages += [drawn[rng.choice(_DRAWS, _DRAWS // 3, p=flatter)]] if enough else []
            known = np.vstack(stages)
            moments = fit_closely(known, int(np.clip(len(known) // (4 * d * d + 40), 1, 16)))
        log_norm = special.logsumexp(log_weights) - np.log(_DRAWS)
        return cls(points, moments, float(max(log_norm, -1e300)))


def _weighted(moments: Array, factor: float) -> Array:
    moments = moments.copy()
    moments[:, 0] *= factor
    return moments
