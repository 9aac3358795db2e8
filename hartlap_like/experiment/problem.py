"""A model as a fit sees it: rows of numbers in, rows of kept bins out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError, naming, one_of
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

    def predict(self, points: Array) -> Array:
        """The model plus the templates times their amplitudes, one row a point."""
        return combined(self.parts(points[:, : self.n_own]), points[:, self.n_own :])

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

    def moved(self, point: Array, values: Mapping[str, float] | Sequence[str], flag: str) -> Array:
        """A point with the user's values put in, given by name or as NAME=VALUE."""
        pairs = [values] if isinstance(values, str) else values
        point = point.copy()
        for name, value in (
            pairs.items() if isinstance(pairs, Mapping) else (p.partition("=")[::2] for p in pairs)
        ):
            index = self.names.index(one_of("parameter", name, self.names))
            try:
                point[index] = float(value)
            except (TypeError, ValueError):
                raise InputError(f"{flag} takes NAME=VALUE; got {value!r} for {name}.") from None
        if not (np.isfinite(point).all() and self.priors.contain(point[None])[0]):
            raise InputError(f"{flag} {naming(self.named(point))} is outside the priors.")
        return point


def combined(parts: Parts, amplitudes: Array) -> Array:
    """Add the templates, with one row of amplitudes a prediction."""
    predictions, templates = parts
    return predictions + (amplitudes[:, None] @ templates)[:, 0] if amplitudes.size else predictions


def _projected(parts: Callable[[Array], Parts], projection: Array, points: Array) -> Parts:
    predictions, templates = parts(points)
    return predictions @ projection, templates @ projection


def _linear(point: Array, prediction: Array, derivatives: Array, points: Array) -> Parts:
    return prediction + (points - point) @ derivatives, derivatives[:0]
