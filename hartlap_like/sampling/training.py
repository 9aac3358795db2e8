"""Learn a surrogate: evaluate the true posterior where the last one had its flattened mass."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from .priors import QuickPriors
from .surrogate import Evaluations, Mode, Patch, Shape, Surrogate, fit_patch, log_posterior, nearest
from .walks import explore

_TEMPERATURE = 2.0  # so that the tails are learnt too
_HOPELESS = 1.5  # an error of ln P at which few proposals would be accepted
_FEW_WALLS = 1  # rounds that find mass where the surrogate had none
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


@dataclass
class Training:
    """The surrogate so far, and a cloud of points near each mode."""

    truth: Truth
    priors: QuickPriors
    modes: Sequence[Mode]
    rng: np.random.Generator
    log: logging.Logger
    n_walkers: int = 0

    def __post_init__(self) -> None:
        d = len(self.truth.slow)
        self._size = max(300, 16 * d, 2 * self.n_walkers)
        self.surrogate: Surrogate | None = None
        self.clouds = [
            laplace_draws(mode, self._size, _TEMPERATURE**0.5, self.priors, self.rng)
            for mode in self.modes
        ]
        self._good: dict[int, Array] = {}
        self._bulk_error, self._walls, self._rounds_with_walls = np.inf, 0, 0
        self._reach = special.chdtri(d, 1e-4) / 2  # below the peak, in ln P

    def run(self, ess: int) -> bool:
        """Learn for as long as that saves more calls than it costs. False if it is of no use."""
        useful = self._learn(ess)
        if useful and self.truth.hides and self._rounds_with_walls > _FEW_WALLS:
            self.log.warning(
                "The posterior is strongly curved, and a likelihood hides its residuals, so the "
                "chain's tails may be too short. Compare seeds, or set `surrogate: false`."
            )
        return useful

    def _learn(self, ess: int) -> bool:
        s = int(self.truth.slow.sum())
        base = max(min((s + 1) * (s + 2), 12 * s), 20)
        spent, errors = 0, []
        while True:
            count = 2 * (max(base, spent // 4 // len(self.modes)) // 2)
            tried = self.truth.parts(self._design(count))
            spent += count * len(self.modes)
            errors.append(self._error(tried))
            if not self._refit():
                return False
            if len(errors) > 1:
                self.log.info("Learning: after %d points, ln P was off by %.2g.", spent, errors[-1])
            # A surrogate of hidden residuals must pass three times.
            recent = max(errors[-1 - 2 * self.truth.hides :])
            if (
                recent < np.clip(3 * count * len(self.modes) / ess, 0.2, 0.5)
                and len(errors) > 2
                and not (self._walls and self.truth.hides)
            ):
                return True
            stalled = len(errors) > 2 * _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * min(
                errors[:-_PATIENCE]
            )
            # It goes on for three rounds after one that found mass behind a false wall.
            stalled = stalled and (not self._walls or self._bulk_error > _HOPELESS)
            if stalled or spent > max(4 * min(ess, 2000), 12 * base):
                return self._bulk_error < _HOPELESS

    def _design(self, count: int) -> Array:
        """Points of each cloud, outer ones preferred. Each brings others with its slow values."""
        slow, found = self.truth.slow, []
        for number, cloud in enumerate(self.clouds):
            if self.surrogate:  # a surrogate may end a tail too soon, so some go well beyond it
                density = self.surrogate.of_mode(number, _TEMPERATURE + 10 / np.sqrt(len(slow)))
                some = len(cloud) // (5 if self.truth.hides else 10)
                cloud = np.vstack([explore(density, cloud, self.rng, 2)[0][:some], cloud[some:]])
            centred = cloud - cloud.mean(axis=0)
            basis = np.linalg.qr(centred[:, slow] / (centred[:, slow].std(axis=0) + 1e-300))[0]
            chances = np.sum(basis**2, axis=1) + 0.5 * basis.shape[1] / len(cloud)
            chosen = self.rng.choice(len(cloud), count, count > len(cloud), chances / chances.sum())
            leads = cloud[chosen]
            if self.surrogate:
                beyond = self._beyond(number, count // (3 if self.truth.hides else 10))
                leads[: len(beyond)] = beyond
            n_fast = int(np.sum(~slow))
            points = leads[:, None].repeat(1 + min(2 * n_fast, 15), axis=1)
            own = centred[:, ~slow] - basis @ (basis.T @ centred[:, ~slow])  # given the slow ones
            points[:, 1:, ~slow] += (
                own[self.rng.integers(len(cloud), size=(count, points.shape[1] - 1))]
                - own[chosen, None]
            )
            found.append(self.priors.reflected(points.reshape(-1, len(slow))))
        return np.vstack(found)

    def _beyond(self, number: int, count: int) -> Array:
        """Steps outwards from the last points where the true posterior is high, along their ridge.

        They owe nothing to the surrogate, so they cross any false wall that it has.
        """
        good, rng = self._good[number], self.rng
        if len(good) < 10:
            return good[:0]
        plain = (good - good.mean(axis=0)) / (good.std(axis=0) + 1e-300)
        white = np.linalg.qr(plain)[0]
        found = []
        for _ in range(count):
            axis = (
                plain[:, rng.integers(plain.shape[1])]
                if rng.random() < 0.5
                else white @ rng.normal(size=white.shape[1])
            )
            along = axis * rng.choice([-1, 1])
            last = rng.choice(np.argsort(along)[-3:])
            near = np.argsort(np.sum((white - white[last]) ** 2, axis=1))[
                1 : 4 + 2 * white.shape[1]
            ]
            inner = good[rng.choice(near, 2)].mean(axis=0)
            found.append(good[last] + rng.uniform(0.3, 1.2) * (good[last] - inner))
        return np.reshape(found, (count, good.shape[1]))

    def _error(self, tried: Evaluations) -> float:
        """The scatter of ln P about the surrogate's, wherever either puts any mass.

        One point that it makes far too low counts in full: that may be a tail which it lacks.
        """
        if self.surrogate is None:
            return np.inf
        tried = tried.where(np.r_[True, np.diff(tried.groups) != 0] & np.isfinite(tried.log_like))
        true, claimed = log_posterior(tried, self.priors), self.surrogate(tried.points)
        matters = np.maximum(true, claimed) > self._peak - self._reach
        if np.count_nonzero(matters) < 8:
            return np.inf
        misses = (true - claimed)[matters]
        misses = (misses - np.median(misses)).clip(-10, 10)
        self._walls = 3 if misses.max() > 6 else max(self._walls - 1, 0)
        self._rounds_with_walls += self._walls == 3
        upper = np.maximum(true, claimed)[matters]
        self._bulk_error = float(np.std(misses[upper >= np.median(upper)]))
        return float(max(np.sqrt(np.mean(misses**2)), misses.max() / 4))

    def _refit(self) -> bool:
        known = self.truth.known()
        known = known.at(self.priors.coordinates.wrapped(known.points))
        known = known.where(np.isfinite(log_posterior(known, self.priors)))
        cells, heights = nearest(self.modes, known.points), log_posterior(known, self.priors)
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
        self.surrogate, self._peak = Surrogate(self.priors, self.modes, patches), heights.max()
        for number, cloud in enumerate(self.clouds):
            # Half start from where the true posterior is high, in case the last cloud was misled.
            own = heights[cells == number]
            self._good[number] = known.points[cells == number][own > own.max() - 0.6 * self._reach]
            chances = 1 / (1 + (own.max() - own) / self._reach) ** 6
            good = self.rng.choice(
                known.points[cells == number], self._size // 2, p=chances / chances.sum()
            )
            start = np.vstack([good, cloud[len(good) :]])
            cloud = explore(self.surrogate.of_mode(number, _TEMPERATURE), start, self.rng)[0]
            self.clouds[number] = self.rng.permutation(cloud)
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
