"""Call a model, at one point or at many, and check what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Mask, as_prediction
from ..errors import InputError, blaming, listing, naming
from ..io.cuts import Reduction
from ..stats.screening import require_finite
from .cost import Cost
from .forward import Parts
from .likelihood import Prediction
from .nuisances import Nuisance
from .parameters import Parameters, Result
from .walls import is_wall

if TYPE_CHECKING:
    from .models import Model


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model with its templates, between the parameters and the cuts."""

    model: "Model"
    nuisances: Mapping[str, Nuisance]
    parameters: Parameters
    reduction: Reduction
    least_wall: float

    @property
    def cost(self) -> Cost:
        """Of one prediction."""
        return max(self.model.cost, self.parameters.cost)

    @cached_property
    def takes_rows(self) -> bool:
        """Whether `many` serves: no point goes through Cobaya, and no template varies."""
        return self.cost <= Cost.FUNCTION and not self.model.templates

    def apply(self, work: Callable[[dict[str, Any]], Result], point: Array) -> Result | None:
        """Return `work` on the model's arguments at a point, or None where a theory fails."""
        if self.cost <= Cost.FUNCTION:
            return work(self.parameters.arguments(point))
        return self.parameters.apply(work, point)

    def at(self, arguments: dict[str, Any]) -> Prediction | None:
        """Return the prediction for the model's own arguments, or None where it gives a wall.

        Without amplitudes a NaN or a wall shows in χ², so for speed it is not looked for here.
        """
        if not (self.nuisances or self.model.templates):
            mean = self._predict(arguments)
            return Prediction(mean if self._keeps_all else self.reduction(mean))
        stack = self.reduction.cut(self._stack(arguments))
        if not np.abs(stack).max() < self.least_wall and self.is_forbidden(arguments):
            return None
        stack = self.reduction.project(stack)
        return Prediction(stack[0], stack[1:] if self.model.templates else None)

    def at_rows(self, points: Array) -> tuple[Prediction, Any]:
        """Return the predictions at rows of the parameters, and which of them have a wall."""
        rows = self.many(points)
        return Prediction(self.reduction(rows)), self.forbids(rows)

    def is_forbidden(self, arguments: dict[str, Any]) -> bool:
        """Return whether the model gives a wall here. NaN and infinity are errors."""
        stack = self._stack(arguments)
        names = ["the model's prediction", *(f"template '{name}'" for name in self.nuisances)]
        try:
            for name, row in zip(names, stack, strict=True):
                with blaming(f"{name} is not finite; check the model and the priors"):
                    require_finite(self.reduction.cut(row), self.reduction.bins)
        except InputError as error:
            raise at_point(arguments, error) from None
        return bool(self.forbids(stack).any())

    def parts(self, points: Array) -> Parts:
        """The kept bins of the predictions and of the templates, at rows of the parameters.

        A point where the model fails, or gives a wall, has NaN.
        """
        cut, length = self.reduction.cut, self.reduction.length
        points = self.parameters.prior.wrapped(points)
        if self.takes_rows:
            rows = self.many(points)
            if (forbidden := self.forbids(rows)).any():
                rows = np.where(forbidden[:, None], np.nan, rows)
            return cut(rows), cut(self._fixed_templates)
        stacks = np.full((len(points), 1 + len(self.nuisances), length), np.nan)
        for stack, point in zip(stacks, points, strict=True):
            if (found := self.apply(self._stack, point)) is not None:
                stack[:] = np.nan if self.forbids(found).any() else found
        return cut(stacks[:, 0]), cut(stacks[:, 1:])

    def forbids(self, predictions: Array) -> Mask:
        """Which full-length rows have a wall in a kept bin. Built-in models give none."""
        if self.model.cost is Cost.VECTORISED:
            return np.zeros(predictions.shape[:-1], dtype=bool)
        return is_wall(self.reduction.cut(predictions), self.least_wall).any(axis=-1)

    def why_zero(self, point: Array) -> str | None:
        """Why there is no prediction at a point, if that can be told."""
        point = self.parameters.prior.wrapped(point)
        if (found := self.apply(self._stack, point)) is None:
            return self.parameters.why_zero(point)
        kept, bins = self.reduction.cut(found), self.reduction.bins
        for row, place in np.argwhere(is_wall(kept, self.least_wall) | ~np.isfinite(kept))[:1]:
            return f"it gives {kept[row, place]:g} in bin {bins[place]}".replace("nan", "NaN")
        return None

    def _stack(self, arguments: dict[str, Any]) -> Array:
        """Return the full-length prediction in the first row, and the templates below it."""
        rows = [self._predict(arguments)]
        varying = self.model.templates(**arguments) if self.model.templates else {}
        for name, nuisance in self.nuisances.items():
            template = varying.get(name, nuisance.template)
            if type(template) is not np.ndarray or template.shape != rows[0].shape:
                template = self._checked_template(name, template, arguments)
            rows.append(template)
        if not varying.keys() <= self.nuisances.keys():
            unknown = listing(name for name in varying if name not in self.nuisances)
            raise InputError(
                f"marginalise: an amplitude needs an entry and a template; {unknown} has only one "
                "of the two."
            )
        stack = np.array(rows)
        if stack.dtype != float:
            for name, template in zip(self.nuisances, rows[1:], strict=True):
                self._checked_template(name, template, arguments)
        return stack.astype(float, copy=False)

    def _checked_template(self, name: str, template: Any, arguments: dict[str, Any]) -> Array:
        if template is None:
            raise InputError(
                f"marginalise: an amplitude needs an entry and a template; {name} has only one of "
                "the two."
            )
        try:
            return self.full_length(template, f"template '{name}'")
        except InputError as error:
            raise at_point(arguments, error) from None

    def _predict(self, arguments: dict[str, Any]) -> Array:
        prediction = self.model.function(**arguments)
        if (
            type(prediction) is np.ndarray
            and prediction.shape == (self.reduction.length,)
            and prediction.dtype == float
        ):
            return prediction
        try:
            return self.full_length(prediction)
        except InputError as error:
            raise at_point(arguments, error) from None

    def many(self, points: Array) -> Array:
        """One prediction per point, if none has to go through Cobaya."""
        shape = len(points), self.reduction.length
        if self.model.cost is Cost.VECTORISED:
            rows = self.model.function(**self.parameters.columns(points))
            return rows if rows.shape == shape else np.broadcast_to(rows, shape)
        rows, names = np.empty(shape), self.parameters.names
        for row, point in zip(rows, points.tolist(), strict=True):
            row[:] = self._predict(self.parameters.unprefixed(dict(zip(names, point, strict=True))))
        return rows

    @cached_property
    def _keeps_all(self) -> bool:
        reduction = self.reduction
        return len(reduction.keep) == reduction.length and reduction.projection is None

    @property
    def _fixed_templates(self) -> Array:
        templates = [nuisance.template for nuisance in self.nuisances.values()]
        return np.array(templates).reshape(len(templates), self.reduction.length)

    def full_length(self, values: Any, what: str = "the model") -> Array:
        """One real number a bin, or else an error."""
        reduction = self.reduction
        vector = as_prediction(what, values, reduction.axis)
        if vector.shape != (reduction.length,) or vector.dtype.kind not in "fiu":
            raise InputError(
                f"{what} gave an array of shape {vector.shape} and type {vector.dtype}, and the "
                f"data have length {reduction.length}. Return one vector, with a real number for "
                "every bin, also for those that are cut."
            )
        if np.ma.is_masked(values) and len(masked := reduction.bins[values.mask[reduction.keep]]):
            raise InputError(f"{what} has masked bins {listing(masked)}. Cut them, with `mask`.")
        return vector


def at_point(arguments: Mapping[str, Any], error: InputError) -> InputError:
    """The error, with the model's arguments before it."""
    return InputError(f"At {naming(arguments)}: {error}" if arguments else str(error))
