"""The forward model: from rows of parameters to rows of predicted bins."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, Mask
from ..stats.noise import Metric
from .cost import Cost
from .prior import Prior

# The predictions at N points, and the j templates: with shape (j, p), or (N, j, p) if they vary.
Parts = tuple[Array, Array]

_STARTS = 100  # draws among which a fit may choose its start, unless a theory code runs for each


@dataclass(frozen=True, eq=False)
class Tangent:
    """A model's prediction at a point, and its derivatives there, with one row per parameter."""

    point: Array
    prediction: Array
    derivatives: Array

    @classmethod
    def by_steps(cls, function: Callable[[Array], Array], point: Array, steps: Array) -> "Tangent":
        """Return that of a function of rows of points, from one step in each parameter."""
        values = function(np.vstack([point, point + np.diag(steps)]))
        return cls(point, values[0], (values[1:] - values[0]) / steps[:, None])

    def __call__(self, points: Array) -> Array:
        """The linearised model, at a point or at rows of them."""
        return self.prediction + (points - self.point) @ self.derivatives

    def mapped(self, linear: Metric) -> "Tangent":
        """Of some of the bins, or of their summaries."""
        return Tangent(self.point, linear(self.prediction), linear(self.derivatives))

    def holds(
        self,
        points: Array,
        predictions: Array,
        metric: Metric = np.asarray,
        *,
        relative: float = 0,
        absolute: float = 0,
    ) -> bool:
        """The test of linearity: whether it gives the model's own predictions at these points.

        Each miss may be as long as `absolute`, plus a `relative` share of the predicted change.
        """
        with np.errstate(all="ignore"):
            changes = metric((points - self.point) @ self.derivatives)
            misses = metric(predictions - self.prediction) - changes
            allowed = absolute + relative * np.linalg.norm(changes, axis=1)
            return bool(np.all(np.linalg.norm(misses, axis=1) <= allowed))


def no_cause(point: Array) -> None:
    """The `why_zero` of a model that hides no errors."""


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """The `prior` has the model's own `n_own` parameters, and then the amplitudes of templates.

    It is `unwrapped`, so a point may have an angle beyond its range.

    Attributes:
        parts: calls the model on rows of its own parameters. NaN stands where it has no value.
        why_zero: the hidden error at a point without a prediction, if there is one.
    """

    prior: Prior
    n_own: int
    parts: Callable[[Array], Parts]
    cost: Cost
    why_zero: Callable[[Array], str | None] = no_cause

    @property
    def names(self) -> Sequence[str]:
        """Of all parameters."""
        return self.prior.names

    @cached_property
    def starts(self) -> Array:
        """Points from which a fit may start. The first is the centre of the references."""
        count = 0 if self.cost is Cost.THEORY else _STARTS
        drawn = self.prior.draw_starts(count, np.random.default_rng(0))
        return np.vstack([self.prior.start, drawn[self.prior.contains(drawn)]])

    def predict(self, points: Array) -> Array:
        """The model plus the templates times their amplitudes, one row per point."""
        return combined(self.parts(points[:, : self.n_own]), points[:, self.n_own :])

    def mapped(self, linear: Metric) -> "ForwardModel":
        """The same model, predicting summaries."""
        return replace(self, parts=partial(_mapped, self.parts, linear))

    def fixed(self, values: Mapping[str, float]) -> "ForwardModel":
        """Return the model of the other parameters, with these at their values."""
        free = np.array([name not in values for name in self.names])
        point = np.array([values.get(name, 0.0) for name in self.names])
        n_own = int(free[: self.n_own].sum())
        held = _Held(self, free, point)
        prior = self.prior.restricted([name for name in self.names if name not in values])
        return ForwardModel(prior, n_own, held.parts, self.cost, held.why_zero)

    def linearised(self, tangent: Tangent) -> "ForwardModel":
        """With a tangent in the model's place."""
        return ForwardModel(self.prior, len(self.names), partial(_linear, tangent), Cost.VECTORISED)


@dataclass(frozen=True, eq=False)
class _Held:
    """A model, of whose parameters those that are not `free` stay as the `point` has them."""

    model: ForwardModel
    free: Mask
    point: Array

    def parts(self, points: Array) -> Parts:
        n_own = self.model.n_own
        predictions, templates = self.model.parts(self._own(points))
        held_amplitudes = self.point[n_own:]  # in which the free ones are zero
        return predictions + held_amplitudes @ templates, templates[..., self.free[n_own:], :]

    def why_zero(self, point: Array) -> str | None:
        return self.model.why_zero(self._own(point[None])[0])

    def _own(self, points: Array) -> Array:
        n_own = self.model.n_own
        whole = np.tile(self.point[:n_own], (len(points), 1))
        whole[:, self.free[:n_own]] = points
        return whole


def combined(parts: Parts, amplitudes: Array) -> Array:
    """Add the templates, with one row of amplitudes a prediction."""
    predictions, templates = parts
    return predictions + (amplitudes[:, None] @ templates)[:, 0] if amplitudes.size else predictions


def _mapped(parts: Callable[[Array], Parts], linear: Metric, points: Array) -> Parts:
    predictions, templates = parts(points)
    return linear(predictions), linear(templates)


def _linear(tangent: Tangent, points: Array) -> Parts:
    return tangent(points), tangent.derivatives[:0]
