"""The gradient and curvature of terms that give only their value, by finite differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices
from .priors import Priors, Pull

# A step changes the sum of the costs by about this much beyond its slope: a third of an error.
_SECOND_DIFFERENCE = 0.1


@dataclass(frozen=True, eq=False)
class Quadratic:
    """cost(point + δ) ≈ value + gradient·δ + δᵀ curvature δ, for a cost that is like a χ²."""

    point: Array
    value: float
    gradient: Array
    curvature: Array

    def __call__(self, point: Array) -> float:
        shift = point - self.point
        return float(self.value + shift @ self.gradient + shift @ self.curvature @ shift)

    @property
    def is_convex(self) -> bool:
        """If not, the least of its `pull` may be only a step on the way."""
        return bool(np.all(self._modes()[0] > -1e-3))

    def rows(self) -> Array:
        """R with RᵀR the curvature. Directions in which that is negative know nothing."""
        values, vectors, scale = self._modes()
        return (np.sqrt(values.clip(0))[:, None] * vectors * scale)[values > 0]

    def pull(self, weight: float) -> Pull:
        """A sum of squares with this gradient.

        A negative curvature counts as positive, and a straight slope gets a trace of one.
        """
        trace = 1e-6 * self.gradient**2 * (np.diagonal(self.curvature) == 0)
        values, vectors, scale = replace(self, curvature=self.curvature + np.diag(trace))._modes()
        roots = np.sqrt(np.abs(values))
        rows = roots[:, None] * vectors * scale
        target = rows @ self.point - vectors @ (self.gradient / scale) / (2 * roots)
        return Pull(np.sqrt(weight) * rows, np.sqrt(weight) * target)

    def _modes(self) -> tuple[Array, Array, Array]:
        scale = np.sqrt(np.abs(np.diagonal(self.curvature)))
        scale = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(self.curvature / scale / scale[:, None])
        kept = np.abs(values) > 1e-9
        return values[kept], vectors.T[kept], scale


class Expander:
    """Expands several costs together, so that they share each call of a theory.

    Each cost is a function of the parameters at its `places`, and is called at no point twice.
    `foresee` is told of many points before they are asked for, so that it can work on them at once.
    """

    def __init__(
        self,
        costs: Sequence[Callable[[Array], float]],
        places: Sequence[Indices],
        priors: Priors,
        on_calls: Callable[[int], object],
        foresee: Callable[[Array], object] = lambda points: None,
    ) -> None:
        self._foresee = foresee
        self._costs, self._places, self._priors, self._on_calls = costs, places, priors, on_calls
        self._kept: list[dict[bytes, float]] = [{} for _ in costs]
        precision = priors.as_gaussians[1]
        self._largest_steps = 0.3 / np.sqrt(np.where(precision > 0, precision, 1e-12))
        self._steps = 0.03 * self._largest_steps

    def values(self, point: Array) -> Array:
        """Each cost. It is infinite where a likelihood or a prior is zero."""
        values, called = [], False
        for cost, places, kept in zip(self._costs, self._places, self._kept, strict=True):
            if (key := point[places].tobytes()) not in kept:
                kept[key], called = cost(point[places]), True
            values.append(kept[key])
        self._on_calls(int(called))
        return np.nan_to_num(values, nan=np.inf, posinf=np.inf)

    def __call__(self, point: Array) -> list[Quadratic]:
        """The expansions at a point, or as near to it as the priors' bounds allow."""
        involved = np.unique(np.concatenate([np.empty(0, np.intp), *self._places]))
        for index in involved:
            self._find_step(point, index)
        steps = np.where(np.isin(np.arange(len(point)), involved), self._steps, 0)
        point = np.clip(point, self._priors.low + steps, self._priors.high - steps)
        moves = np.diag(steps)
        shifts = [moves[i] + moves[j] * (j < i) for i in involved for j in involved[involved <= i]]
        self._foresee(
            np.array([point, *(point + sign * shift for shift in shifts for sign in (1, -1))])
        )
        centre = self.values(point)
        gradients = np.zeros((len(centre), len(point)))
        curvatures = np.zeros((len(centre), len(point), len(point)))
        with np.errstate(invalid="ignore"):
            for i in involved:
                up, down = self.values(point + moves[i]), self.values(point - moves[i])
                gradients[:, i] = (up - down) / (2 * steps[i])
                curvatures[:, i, i] = self._bend(point, moves[i]) / steps[i] ** 2
                for j in involved[involved < i]:
                    both = self._bend(point, moves[i] + moves[j])
                    mixed = both - self._bend(point, moves[i]) - self._bend(point, moves[j])
                    curvatures[:, i, j] = curvatures[:, j, i] = mixed / (2 * steps[i] * steps[j])
        # A hard cut has no curvature to give.
        gradients, curvatures = (np.where(np.isfinite(a), a, 0) for a in (gradients, curvatures))
        return list(map(Quadratic, [point] * len(centre), centre, gradients, curvatures))

    def _bend(self, point: Array, move: Array) -> Array:
        """Half the second difference, or zero where that is only the rounding of the costs."""
        centre, up, down = map(self.values, (point, point + move, point - move))
        bend = (up + down) / 2 - centre
        return np.where(np.abs(bend) < 1e-14 * np.abs(centre), 0, bend)

    def _find_step(self, point: Array, index: int) -> None:
        priors, largest = self._priors, self._largest_steps[index]
        smallest = 0.0
        for _ in range(8):
            step, move, inside = self._steps[index], np.zeros_like(point), point.copy()
            move[index] = step
            inside[index] = np.clip(
                point[index], priors.low[index] + step, priors.high[index] - step
            )
            with np.errstate(invalid="ignore"):
                bend = np.abs(self._bend(inside, move)).sum()
            if not np.isfinite(bend):
                best = largest = step / 5
            else:
                best = min(step * np.sqrt(_SECOND_DIFFERENCE / max(bend, 1e-7)), largest)
            if 1 / 4 < best / step < 4:
                break
            smallest, largest = (step, largest) if best > step else (smallest, min(step, largest))
            if smallest and not smallest < best < largest:  # as beside a kink
                best = np.sqrt(smallest * largest)
            self._steps[index] = best
