"""Active learning: evaluate the true posterior where the last surrogate had its tempered mass."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from ..mcmc.convergence import depth
from ..model.prior import Prior
from ..parallel import Map
from ..stats.gaussian import GaussianApproximation
from .acquisition import least_known, steps_beyond, with_fast_draws
from .metropolis import explore, regular_component
from .particles import Particles, Support, population
from .surrogate import Surrogate, fit_surrogate, nearest
from .training_set import Evaluations, Target

_TEMPERATURE = 2.0  # so that the tails are learnt too
_TAIL = 1e-4  # of the posterior, down to which the surrogate is tested
_GOOD = 0.6  # of that depth: points above it mark how far the posterior is known to reach
_UNSURE, _BEYOND = 0.6, 0.1  # shares of a round. The rest are plain draws
_CANDIDATES = 1500  # particles among which the unsure points are chosen
# Errors of ln P on new points.
_ENOUGH = (0.2, 0.5)  # below the first, nearly all is accepted; above the second, too little
_DOUBT = 1  # a surrogate may still lack a tail
_HOPELESS = 1.5  # few proposals would be accepted
_WALL = 6  # a surrogate this far too low does lack a tail
_CLEAR_GAIN = 0.9  # a fall of the error that is more than its noise
_PATIENCE = 5  # rounds without a gain


class Score(NamedTuple):
    """A surrogate's errors of ln P on new points: overall, typically, and where it is lowest."""

    error: float = np.inf
    typical: float = np.inf
    shortfall: float = 0


@dataclass(frozen=True, eq=False)
class LearningState:
    """The surrogate so far, and tempered particles near each mode.

    Attributes:
        points, log_densities: all that it was fitted to, and the true ln P there.
        scores: of the surrogate before each round, on that round's points.
        spent: the slow points of those rounds.
        support: of the good points.
        idle: the rounds since that grew, or the error fell.
    """

    modes: Sequence[GaussianApproximation]
    particles: Sequence[Particles]
    surrogate: Surrogate | None = None
    points: Array = field(default_factory=lambda: np.empty(0))
    log_densities: Array = field(default_factory=lambda: np.empty(0))
    scores: Sequence[Score] = ()
    spent: int = 0
    support: Support = field(default_factory=Support)
    idle: int = 0

    @property
    def reach(self) -> float:
        """The depth of the `_TAIL` below the peak."""
        return depth(len(self.modes[0].mean), _TAIL)


def learn_surrogate(
    target: Target,
    modes: Sequence[GaussianApproximation],
    ess: int,
    rng: np.random.Generator,
    log: logging.Logger,
    spread: Map = map,
) -> LearningState | None:
    """Learn for as long as that saves more calls than it costs. None if it is of no use."""
    s, d, hidden = int(target.slow.sum()), len(target.slow), target.has_hidden_terms
    # A round has twice the terms of a quadratic in the slow parameters, unless those are many.
    base = max(min((s + 1) * (s + 2), 12 * s), 20, 4 * d * hidden)
    starts = (laplace_draws(m, population(d), _TEMPERATURE**0.5, target.prior, rng) for m in modes)
    state = LearningState(modes, [Particles(each, regular_component(each), 0) for each in starts])
    while state.spent <= max(4 * min(ess, 2000), 12 * base):  # about what the plain moves cost
        count = 2 * (max(base, state.spent // 4 // len(modes)) // 2)
        if (following := learning_round(state, target, count, rng, spread)) is None:
            return None
        state, scores = following, following.scores
        if (error := scores[-1].error) < np.inf:
            log.info("Learning: after %d points, ln P was off by %.2g.", state.spent, error)
        # Another round pays if the refusals that it could save outnumber its calls.
        allowed = np.clip(3 * count * len(modes) / ess, *_ENOUGH)
        passed = max(each.error for each in scores[-1 - hidden :]) < allowed  # twice, if hidden
        if len(scores) > 2 and passed and not _extrapolates(state, target.slow):
            return state
        hopeless = np.median([each.typical for each in scores[-3:]]) > _HOPELESS
        worst = max(each.error for each in scores[-3:])
        if state.idle >= _PATIENCE * (1 + (worst > _DOUBT and not hopeless)):
            break
    if hopeless or max(each.shortfall for each in scores[-2:]) > _WALL:
        return None
    if worst > _DOUBT:
        log.warning(
            "The surrogate is still off by %.2g in places, so the chain may be slow to reach a "
            "far tail. Compare seeds.",
            worst,
        )
    return state


def learning_round(
    state: LearningState, target: Target, count: int, rng: np.random.Generator, spread: Map
) -> LearningState | None:
    """Test on `count` new slow points per mode, and refit. None if too few are finite."""
    score = _score(state, target, target.evaluate(_acquire(state, target, count, rng)))
    known = target.known()
    log_densities, modes = known.log_posterior(target.prior), state.modes
    usable = known.where(finite := np.isfinite(log_densities))
    cells = nearest(modes, usable.points)
    if np.bincount(cells, minlength=len(modes)).min() < len(target.slow) + 3:
        return None
    surrogate, particles = fit_surrogate(target, modes, usable, state.surrogate, rng), []
    for number, last in enumerate(state.particles):
        # Some start from where the true posterior is high, in case the last ones were misled.
        own = log_densities[finite][cells == number]
        chances = (1 + (own.max() - own) / state.reach) ** -6
        high = rng.choice(
            usable.points[cells == number], population(1) // 2, p=chances / chances.sum()
        )
        density, start = surrogate.near_mode(number, _TEMPERATURE), np.vstack([high, last.points])
        particles.append(Particles.of(density, start, rng, len(last.moments), spread))
    good = known.points[log_densities > log_densities.max() - _GOOD * state.reach]
    support, grew = state.support.extended(good)
    gained = grew or score.error < _CLEAR_GAIN * min([np.inf, *(s.error for s in state.scores)])
    return LearningState(
        modes=modes,
        particles=particles,
        surrogate=surrogate,
        points=known.points,
        log_densities=log_densities,
        scores=[*state.scores, score],
        spent=state.spent + count * len(modes),
        support=support,
        idle=0 if gained else state.idle + 1,
    )


def laplace_draws(
    mode: GaussianApproximation, count: int, widen: float, prior: Prior, rng: np.random.Generator
) -> Array:
    """From a mode's Gaussian: within the bounds, or reflected there if under one in 20 is."""
    points = mode.draw(20 * count, rng, widen)
    return prior.reflected(points[np.argsort(~prior.contains(points), kind="stable")[:count]])


def _acquire(state: LearningState, target: Target, count: int, rng: np.random.Generator) -> Array:
    """So many slow points for each mode, most of them where the surrogate is least sure."""
    # Residuals teach as much beside a ridge as on it, which a bare χ² does not.
    found, onto = [], state.surrogate if target.has_hidden_terms else None
    for number, particles in enumerate(state.particles):
        leads = _slow_points(state, target.slow, number, count, rng)
        found.append(with_fast_draws(leads, particles.points, target.slow, rng, onto))
    return target.prior.reflected(np.vstack(found))


def _slow_points(
    state: LearningState, slow: Mask, mode: int, count: int, rng: np.random.Generator
) -> Array:
    particles, surrogate, reach = state.particles[mode].points, state.surrogate, state.reach
    if surrogate is None:
        return particles[:count]
    own = nearest(state.modes, state.points) == mode
    known, depths = state.points[own], state.log_densities[own].max() - state.log_densities[own]
    # A surrogate may end a tail too soon, so some points go well beyond it.
    hotter = surrogate.near_mode(mode, _TEMPERATURE + 10 / np.sqrt(len(slow)))
    far = explore(hotter, particles[: population(1)], rng, 2)[0]
    candidates = np.vstack([particles[:_CANDIDATES], far])
    claimed = surrogate(candidates)
    unsure = least_known(
        candidates[:, slow],
        (1 + (claimed.max() - claimed) / reach) ** -2,
        known[:, slow],
        (1 + np.where(depths < np.inf, depths, 0) / reach) ** -2,  # a zero is known too
        int(_UNSURE * count),
    )
    beyond = steps_beyond(known[depths < _GOOD * reach], int(_BEYOND * count), rng)
    return np.vstack([candidates[unsure], beyond, particles[::-1]])[:count]


def _score(state: LearningState, target: Target, tried: Evaluations) -> Score:
    """Wherever the surrogate or the true posterior has any mass.

    One point that it makes far too low counts in full: that may be a tail which it lacks.
    """
    if state.surrogate is None:
        return Score()
    tried = tried.where(np.r_[True, np.diff(tried.groups) != 0] & np.isfinite(tried.log_like))
    true, claimed = tried.log_posterior(target.prior), state.surrogate(tried.points)
    depths = (state.log_densities.max() - np.maximum(true, claimed)) / state.reach
    if np.count_nonzero(depths < 1) < 6:
        return Score()
    misses = ((true - claimed) / (1 + depths**4))[depths < 1.5].clip(-10, 10)
    error = max(np.sqrt(np.mean(misses**2)), misses.max() / 4)
    return Score(error, np.median(np.abs(misses)) / special.ndtri(0.75), misses.max())


def _extrapolates(state: LearningState, slow: Mask) -> bool:
    """Whether particles reach beyond all points near the posterior that were evaluated."""
    cells = nearest(state.modes, state.points)
    for number, particles in enumerate(state.particles):
        points, true = state.points[cells == number], state.log_densities[cells == number]
        near = points[np.isinf(true) | (true > true.max() - 3 * state.reach)][:, slow]
        if Support(near.min(axis=0), near.max(axis=0)).extended(particles.points[:, slow], 0.02)[1]:
            return True
    return False
