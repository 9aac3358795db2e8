"""A cheap likeness of the posterior, learnt from its evaluations. It only ever proposes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from .polynomials import Terms, regress
from .priors import QuickPriors
from .squares import Squares, fit_squares, reach_of

_MOST_TERMS = 600
_QUICK_FIT = 2000  # points, up to which a second fit of the squares costs little


class Evaluations(NamedTuple):
    """Points, in coordinates, and what the true posterior is made of there.

    Attributes:
        groups: points of one number share their slow parameters.
        residuals: those of each likelihood that shows them, end to end.
        log_like: the sum of those likelihoods.
        hidden_cost: −2 ln of all other likelihoods, and of the external priors.
    """

    points: Array
    groups: Indices
    residuals: Array
    log_like: Array
    hidden_cost: Array

    def at(self, points: Array) -> "Evaluations":
        """With the same points written otherwise, as in another turn of an angle."""
        return Evaluations(points, *self[1:])

    def where(self, chosen: Mask) -> "Evaluations":
        """Some of them."""
        parts: list[Any] = [each[chosen] for each in self]
        return Evaluations(*parts)


class Shape(NamedTuple):
    """How a likelihood falls with its `size` residuals r: as −|r|²/2, or as a Student-t."""

    size: int
    exponent: float = 0
    scale: float = 1

    def __call__(self, chi2: Array) -> Array:
        return -self.exponent / 2 * np.log1p(chi2 / self.scale) if self.exponent else -chi2 / 2


class Mode(NamedTuple):
    """A peak, with rows R for which RᵀR is its curvature."""

    point: Array
    rows: Array

    def distances(self, points: Array) -> Array:
        """Squared, in its errors."""
        return np.sum(((points - self.point) @ self.rows.T) ** 2, axis=1)


@dataclass(frozen=True, eq=False)
class Patch:
    """ln L near one mode.

    Attributes:
        coefficients: one row for each residual of the `shapes`, and a last for the rest of ln L.
        natural: the terms are of `Coordinates.natural`.
    """

    terms: Terms
    coefficients: Array
    shapes: Sequence[Shape]
    natural: bool
    squares: Squares | None

    def __call__(self, points: Array, priors: QuickPriors) -> Array:
        total = np.zeros(len(points)) if self.squares is None else -self.squares(points) / 2
        if self.shapes:
            inputs = priors.coordinates.natural(points) if self.natural else points
            values = self.terms.sums(self.coefficients, inputs)
            total += values[-1] + _log_like(values[:-1], self.shapes)
        return total


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A patch for each mode, which serves the points that are nearest to it."""

    priors: QuickPriors
    modes: Sequence[Mode]
    patches: Sequence[Patch]

    def __call__(self, points: Array) -> Array:
        """ln of the posterior of the coordinates, up to a constant."""
        total, cells = self.priors(points), nearest(self.modes, points)
        with np.errstate(over="ignore", invalid="ignore"):
            for number, patch in enumerate(self.patches):
                if (own := (cells == number) & (total > -np.inf)).any():
                    total[own] += patch(points[own], self.priors)
        return np.where(np.isfinite(total), total, -np.inf)

    def of_mode(self, number: int, temperature: float) -> Callable[[Array], Array]:
        """Flattened, and zero where another mode is nearer."""
        return partial(self._of_mode, number, temperature)

    def flattened(self, points: Array, values: Array, temperature: float) -> Array:
        """The power 1/`temperature` of its `values`, but for priors whose tails may be heavy."""
        shaped = self.priors.shaped(points).clip(-1e300)
        return (values - shaped) / temperature + shaped

    def _of_mode(self, number: int, temperature: float, points: Array) -> Array:
        own, values = nearest(self.modes, points) == number, np.full(len(points), -np.inf)
        values[own] = self(points[own])
        return self.flattened(points, values, temperature)


def nearest(modes: Sequence[Mode], points: Array) -> Indices:
    """The number of each point's mode."""
    if len(modes) == 1:
        return np.zeros(len(points), dtype=np.intp)
    return np.argmin([mode.distances(points) for mode in modes], axis=0)


def log_posterior(known: Evaluations, priors: QuickPriors) -> Array:
    """The true one, with the surrogate's constant."""
    return priors(known.points) + known.log_like - known.hidden_cost / 2


def fit_patch(
    known: Evaluations,
    mode: Mode,
    priors: QuickPriors,
    shapes: Sequence[Shape],
    slow: Mask,
    old: Patch | None,
    rng: np.random.Generator,
) -> Patch:
    """Points count less the further they lie below the peak, unless the `old` patch liked them."""
    points, d = known.points, known.points.shape[1]
    scale, heights = reach_of(d), log_posterior(known, priors)
    honest = weights = 1 / (1 + 2 * (heights.max() - heights) / scale)
    if old is not None:
        claimed = np.nan_to_num(priors(points) + old(points, priors), nan=-np.inf)
        weights = np.maximum(honest, 0.3 / (1 + 2 * (heights.max() - claimed).clip(0) / scale))

    squares = None
    if np.ptp(known.hidden_cost) > 1e-6:
        squares = _squares(known, mode, honest, slow, old.squares if old else None, scale, rng)
    residuals, shapes = _principal(known.residuals, shapes, honest, 4 * d + 10)
    rest = (
        known.log_like - _log_like(residuals.T, shapes) - known.hidden_cost / 2 * (squares is None)
    )
    values, fits = np.column_stack([residuals, rest]), []
    middle = np.average(values, 0, honest**4)
    coordinates = priors.coordinates
    for natural in [False] + [True] * (bool(shapes) and not coordinates.is_plain):
        inputs = coordinates.natural(points) if natural else points
        columns = np.flatnonzero(slow.repeat(1 + natural * (coordinates.periods > 0)))
        most = min(_MOST_TERMS, max(4 * len(points), (d + 1) * (d + 2) // 2)) * bool(shapes)
        terms = Terms.of(inputs, honest**4, columns, most)
        coefficients, error = regress(terms, inputs, values - middle, weights, known.groups)
        coefficients[:, 0] += middle
        fits.append((error, Patch(terms, coefficients, shapes, natural, squares)))
    return min(fits, key=lambda fit: fit[0])[1]


def _squares(
    known: Evaluations,
    mode: Mode,
    weights: Array,
    slow: Mask,
    old: Squares | None,
    scale: float,
    rng: np.random.Generator,
) -> Squares:
    """From the last fit. That can stick, so a poor one competes with a fresh start."""
    points, costs, columns = known.points, known.hidden_cost, np.flatnonzero(slow)

    def fitted(guess: Array) -> tuple[float, Squares]:
        squares = fit_squares(points, costs, weights, columns, guess, rng)
        misses = np.abs(squares(points) - costs).clip(max=scale)
        return float(np.average(misses, weights=weights**4)), squares

    found = [fitted(old.hidden(points) if old else mode.rows @ (points - mode.point).T)]
    if found[0][0] > 1 and len(points) < _QUICK_FIT:
        spread = Terms.of(points, weights**8, columns, 0)
        found.append(fitted(((points - points[weights.argmax()]) @ spread.whiten).T))
    return min(found, key=lambda each: each[0])[1]


def _log_like(residuals: Array, shapes: Sequence[Shape]) -> Array:
    """Of columns of residuals."""
    total, start = np.zeros(residuals.shape[1]), 0
    for shape in shapes:
        own, start = residuals[start : start + shape.size], start + shape.size
        total += shape(np.einsum("ij,ij->j", own, own))
    return total


def _principal(
    residuals: Array, shapes: Sequence[Shape], weights: Array, most: int
) -> tuple[Array, list[Shape]]:
    """Each likelihood's residuals along its mean, and the directions in which they vary most."""
    parts = np.split(residuals, np.cumsum([shape.size for shape in shapes], dtype=int), axis=1)[:-1]
    some = slice(None, None, 1 + len(residuals) // 400)
    for index, part in enumerate(parts):
        if part.shape[1] > most:
            mean = np.average(part, 0, weights**4)
            scatter = (part[some] - mean) * weights[some, None]
            varying = np.linalg.svd(scatter, full_matrices=False).Vh
            parts[index] = part @ np.linalg.qr(np.vstack([mean, varying[: most - 1]]).T)[0]
    sized = [Shape(part.shape[1], *shape[1:]) for shape, part in zip(shapes, parts, strict=True)]
    return np.hstack([residuals[:, :0], *parts]), sized
