"""Learn a surrogate: evaluate the true posterior where the last one had its flattened mass."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from .clouds import Cloud, Extent
from .design import least_known, steps_beyond, with_fast_draws
from .priors import QuickPriors
from .sharing import Map
from .surrogate import Evaluations, Mode, Patch, Shape, Surrogate, fit_patch, log_posterior, nearest
from .walks import explore, moments_of

_TEMPERATURE = 2.0  # so that the tails are learnt too
_UNSURE, _BEYOND = 0.6, 0.1  # shares of a round. The rest are plain draws
_HOPELESS = 1.5  # an error of ln P at which few proposals would be accepted
_DOUBT = 1  # one at which it may still lack a tail
_WALL = 6  # in ln P: a surrogate this far too low does lack one
_PATIENCE = 5  # rounds without a gain


class Truth(Protocol):
    """The true posterior, which remembers its evaluations."""

    shapes: Sequence[Shape]
    slow: Mask

    @property
    def hides(self) -> bool:
        """Whether some of its terms give only their value."""

    def parts(self, points: Array) -> Evaluations:
        """Evaluate it."""

    def known(self) -> Evaluations:
        """All evaluations so far."""


class _Score(NamedTuple):
    """A surrogate's errors of ln P on new points: overall, typically, and where it is lowest."""

    error: float = np.inf
    typical: float = np.inf
    shortfall: float = 0


@dataclass
class Training:
    """The surrogate so far, and a cloud of points near each mode."""

    truth: Truth
    priors: QuickPriors
    modes: Sequence[Mode]
    rng: np.random.Generator
    log: logging.Logger
    spread: Map = map

    def __post_init__(self) -> None:
        d = len(self.truth.slow)
        self.surrogate: Surrogate | None = None
        draws = (
            laplace_draws(mode, max(300, 16 * d), _TEMPERATURE**0.5, self.priors, self.rng)
            for mode in self.modes
        )
        self.clouds = [Cloud(points, moments_of(points), 0) for points in draws]
        self._reach = special.chdtri(d, 1e-4) / 2  # below the peak, in ln P

    def run(self, ess: int) -> bool:
        """Learn for as long as that saves more calls than it costs. False if it is of no use."""
        s, extent = int(self.truth.slow.sum()), Extent()
        base = max(min((s + 1) * (s + 2), 12 * s), 20, 4 * len(self.truth.slow) * self.truth.hides)
        spent, idle, least, scores = 0, 0, np.inf, []
        while spent <= max(4 * min(ess, 2000), 12 * base):
            count = 2 * (max(base, spent // 4 // len(self.modes)) // 2)
            scores.append(score := self._score(self.truth.parts(self._design(count))))
            spent += count * len(self.modes)
            if not self._refit():
                return False
            if score.error < np.inf:
                self.log.info(
                    "Learning: after %d points, ln P was off by %.2g.", spent, score.error
                )
            good = self._points[self._heights > self._heights.max() - 0.6 * self._reach]
            gained = extent.grows(good) or score.error < 0.9 * least
            idle, least = 0 if gained else idle + 1, min(least, score.error)
            # A surrogate of hidden residuals must pass twice.
            recent = max(each.error for each in scores[-1 - self.truth.hides :])
            allowed = np.clip(3 * count * len(self.modes) / ess, 0.2, 0.5)
            if len(scores) > 2 and recent < allowed and not self._extrapolates():
                return True
            hopeless = np.median([each.typical for each in scores[-3:]]) > _HOPELESS
            worst = max(each.error for each in scores[-3:])
            if idle >= _PATIENCE * (1 + (worst > _DOUBT and not hopeless)):
                break
        if hopeless or max(each.shortfall for each in scores[-2:]) > _WALL:
            return False
        if worst > _DOUBT:
            self.log.warning(
                "The surrogate is still off by %.2g in places, so the chain may be slow to reach a "
                "far tail. Compare seeds.",
                worst,
            )
        return True

    def _extrapolates(self) -> bool:
        """Whether a cloud reaches beyond all points near the posterior that were evaluated."""
        slow, cells = self.truth.slow, nearest(self.modes, self._points)
        for number, cloud in enumerate(self.clouds):
            points, heights = self._points[cells == number], self._heights[cells == number]
            near = np.isinf(heights) | (heights > heights.max() - 3 * self._reach)
            seen = Extent(points[near][:, slow].min(axis=0), points[near][:, slow].max(axis=0))
            if seen.grows(cloud.points[:, slow], 0.02):
                return True
        return False

    def _design(self, count: int) -> Array:
        """So many slow points for each mode, most of them where the surrogate is least sure."""
        # Residuals teach as much beside a ridge as on it, which a bare χ² does not.
        found, onto = [], self.surrogate if self.truth.hides else None
        for number, cloud in enumerate(self.clouds):
            leads = self._leads(number, count) if self.surrogate else cloud.points[:count]
            found.append(with_fast_draws(leads, cloud.points, self.truth.slow, self.rng, onto))
        return self.priors.reflected(np.vstack(found))

    def _leads(self, number: int, count: int) -> Array:
        assert self.surrogate is not None
        slow, cloud = self.truth.slow, self.clouds[number].points
        own = nearest(self.modes, self._points) == number
        known, depths = self._points[own], self._heights[own].max() - self._heights[own]
        # A surrogate may end a tail too soon, so some points go well beyond it.
        hotter = self.surrogate.of_mode(number, _TEMPERATURE + 10 / np.sqrt(len(slow)))
        candidates = np.vstack([cloud[:1500], explore(hotter, cloud[:300], self.rng, 2)[0]])
        heights = self.surrogate(candidates)
        unsure = least_known(
            candidates[:, slow],
            (1 + (heights.max() - heights) / self._reach) ** -2,
            known[:, slow],
            (1 + np.where(depths < np.inf, depths, 0) / self._reach) ** -2,  # a zero is known too
            int(_UNSURE * count),
        )
        beyond = steps_beyond(known[depths < 0.6 * self._reach], int(_BEYOND * count), self.rng)
        return np.vstack([candidates[unsure], beyond, cloud[::-1]])[:count]

    def _score(self, tried: Evaluations) -> _Score:
        """Wherever the surrogate or the true posterior has any mass.

        One point that it makes far too low counts in full: that may be a tail which it lacks.
        """
        if self.surrogate is None:
            return _Score()
        tried = tried.where(np.r_[True, np.diff(tried.groups) != 0] & np.isfinite(tried.log_like))
        true, claimed = log_posterior(tried, self.priors), self.surrogate(tried.points)
        depths = (self._heights.max() - np.maximum(true, claimed)) / self._reach
        if np.count_nonzero(depths < 1) < 6:
            return _Score()
        misses = ((true - claimed) / (1 + depths**4))[depths < 1.5].clip(-10, 10)
        error = max(np.sqrt(np.mean(misses**2)), misses.max() / 4)
        return _Score(error, 1.5 * np.median(np.abs(misses)), misses.max())

    def _refit(self) -> bool:
        known = self.truth.known()
        known = known.where(np.isfinite(known.points.sum(axis=1)))
        known = known.at(self.priors.coordinates.wrapped(known.points))
        self._points, self._heights = known.points, log_posterior(known, self.priors)
        known = known.where(finite := np.isfinite(self._heights))
        cells, heights = nearest(self.modes, known.points), self._heights[finite]
        if np.bincount(cells, minlength=len(self.modes)).min() < len(self.truth.slow) + 3:
            return False
        olds: Sequence[Patch | None] = (
            self.surrogate.patches if self.surrogate else [None] * len(self.modes)
        )
        patches = [
            fit_patch(
                known.where(cells == number),
                mode,
                self.priors,
                self.truth.shapes,
                self.truth.slow,
                old,
                self.rng,
            )
            for number, (mode, old) in enumerate(zip(self.modes, olds, strict=True))
        ]
        self.surrogate = Surrogate(self.priors, self.modes, patches)
        for number, cloud in enumerate(self.clouds):
            # Some start from where the true posterior is high, in case the last cloud was misled.
            own = heights[cells == number]
            chances = (1 + (own.max() - own) / self._reach) ** -6
            good = self.rng.choice(known.points[cells == number], 150, p=chances / chances.sum())
            self.clouds[number] = Cloud.of(
                self.surrogate.of_mode(number, _TEMPERATURE),
                np.vstack([good, cloud.points]),
                self.rng,
                len(cloud.moments),
                self.spread,
            )
        return True


def laplace_draws(
    mode: Mode, count: int, widen: float, priors: QuickPriors, rng: np.random.Generator
) -> Array:
    """From the Gaussian with a mode's curvature, within the priors."""
    triangle = np.linalg.qr(mode.rows, "r")
    points = (
        mode.point
        + widen * np.linalg.solve(triangle, rng.standard_normal((len(mode.point), 20 * count))).T
    )
    inside = np.argsort(priors(points) == -np.inf, kind="stable")[:count]
    return priors.reflected(points[inside])
