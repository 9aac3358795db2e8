"""A model as a fit sees it: rows of numbers in, rows of kept bins out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, one_of
from .priors import Priors

# The predictions at N points, and the j templates: with shape (j, p), or (N, j, p) if they vary.
Parts = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """The model's own `n_own` parameters, and after them the marginalised amplitudes.

    Attributes:
        parts: calls the model on rows of its own parameters. NaN stands where it has no value.
        starts: points from which a fit may start; the first is the fiducial one.
        free: a batch of calls costs little more than one.
        slow: a theory code runs at each point.
        shared: a batch is evaluated side by side, as on MPI ranks.
        why_zero: the hidden error at a point without a prediction, if there is one.
    """

    names: list[str]
    n_own: int
    parts: Callable[[Array], Parts]
    priors: Priors
    starts: Array
    free: bool
    slow: bool
    why_zero: Callable[[Array], str | None]
    shared: bool = False

    def predict(self, points: Array) -> Array:
        """The model plus the templates times their amplitudes, one row a point."""
        return combined(self.parts(points[:, : self.n_own]), points[:, self.n_own :])

    def is_linear(self) -> bool:
        """Whether it is so to rounding, at three points on a line near the start."""
        centres, precision = self.priors.as_gaussians
        sizes = 0.02 / np.sqrt(np.where(precision > 0, precision, 1))
        step = np.copysign(sizes, centres - self.starts[0]) / np.sqrt(np.arange(len(sizes)) + 1)
        with np.errstate(all="ignore"):
            first, middle, last = self.predict(self.starts[0] + np.outer([1, 2, 3], step))
            return bool(
                np.all(np.abs(first + last - 2 * middle) <= 1e-6 * np.abs(first - last).max())
            )

    def projected(self, projection: Array | None) -> "Problem":
        """The same model, predicting summaries."""
        if projection is None:
            return self
        return replace(self, parts=partial(_projected, self.parts, projection))

    def linearised(self, point: Array, prediction: Array, derivatives: Array) -> "Problem":
        """The model's tangent at a point."""
        parts = partial(_linear, point, prediction, derivatives)
        return replace(self, parts=parts, n_own=len(point), free=True, slow=False)

    def named(self, point: Array) -> dict[str, float]:
        """A point's values by name."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def assigned(self, values: Any, flag: str) -> dict[int, float]:
        """The user's values by their parameters' places, from a dictionary or from NAME=VALUE."""
        items = [values] if isinstance(values, str) else values or {}
        pairs = (
            items.items() if isinstance(items, Mapping) else (i.partition("=")[::2] for i in items)
        )
        found = {}
        for name, text in pairs:
            index = self.names.index(one_of("parameter", name, self.names))
            try:
                value = found[index] = float(text)
            except (TypeError, ValueError):
                raise InputError(f"{flag} takes NAME=VALUE; got {text!r} for {name}.") from None
            low, high = self.priors.low[index], self.priors.high[index]
            if not (np.isfinite(value) and low <= value <= high):
                raise InputError(
                    f"{flag} {name} = {value:g} is outside the priors. Give a value from {low:g} "
                    f"to {high:g}."
                )
        return found


def combined(parts: Parts, amplitudes: Array) -> Array:
    """Add the templates, with one row of amplitudes a prediction."""
    predictions, templates = parts
    return predictions + (amplitudes[:, None] @ templates)[:, 0] if amplitudes.size else predictions


def _projected(parts: Callable[[Array], Parts], projection: Array, points: Array) -> Parts:
    predictions, templates = parts(points)
    return predictions @ projection, templates @ projection


def _linear(point: Array, prediction: Array, derivatives: Array, points: Array) -> Parts:
    return prediction + (points - point) @ derivatives, derivatives[:0]
