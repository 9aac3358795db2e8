"""Change the emulated bins with the user's function `apply`, which has parameters of its own.

The training simulations are the *nodes*, and the *summaries* are a few linear combinations of the
bins. The *uncut* vector is a prediction as the nodes hold it: before any window, cut or logarithm.
The *bins* are what those steps leave of it. A *point* holds the suite's parameters, and then the
function's own.

A regression of every bin is too noisy for a likelihood. But the *change* that the function makes to
it holds that noise only in proportion to the change, so its summaries can be added to those that
were regressed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array, Mask, as_prediction
from ..axes import Axis
from ..errors import InputError, format_point
from ..io.suite import Suite
from .regression import PolynomialRegression

# The function's effect on the emulator's error is measured with a step of this many errors.
_ERROR_STEP = 0.1


@dataclass(frozen=True, eq=False)
class AppliedFunction:
    """The user's function, with the names of what it takes.

    Attributes
    ----------
    function
        The function of an uncut vector and of parameters by name. Any x is bound to it already.
    arguments
        The names of the parameters that it is given, which may include some of the suite's.
    suite_names, own_names
        The names of the suite's parameters and of its own, in their order in a point.
    draws
        Its own parameters at draws from their priors, (n_draws, n_own). There are no rows if a
        theory code computes one of them.
    """

    function: Callable[..., Any]
    arguments: Sequence[str]
    suite_names: Sequence[str]
    own_names: Sequence[str]
    draws: Array

    def __call__(self, suite: Suite, uncut: Array, points: Array) -> Array:
        """Return the kept bins, before any logarithm, for rows of uncut vectors and of points.

        Raises
        ------
        InputError
            If the function returns another shape, or a value that reaches a kept bin and is not
            finite. At a point where the emulator has no prediction, the row is NaN.
        """
        names = [*self.suite_names, *self.own_names]
        columns = [names.index(name) for name in self.arguments]
        results = uncut.copy()  # The function may change its argument in place.
        has_prediction = np.all(np.isfinite(uncut[:, suite.used_points]), axis=1)
        for row in np.flatnonzero(has_prediction):
            arguments = dict(zip(self.arguments, points[row, columns].tolist(), strict=True))
            results[row] = _checked(self.function(results[row], **arguments), uncut[row], arguments)

        is_faulty = ~np.isfinite(results[:, suite.used_points]) & has_prediction[:, None]
        if is_faulty.any():
            row, column = np.argwhere(is_faulty)[0]
            index = suite.used_points[column]
            arguments = dict(zip(self.arguments, points[row, columns], strict=True))
            value = f"{results[row, index]:g}".replace("nan", "NaN")
            raise InputError(
                f"apply{_location(arguments)} gave {value} in bin {index}. Make it finite, cut "
                "that bin, or narrow the priors."
            )
        return suite.kept_bins(results)

    def points_at(self, suite_points: Array) -> Array:
        """Return rows of the suite's parameters, each followed by the next of the `draws`."""
        rows = np.arange(len(suite_points)) % len(self.draws)
        return np.hstack([suite_points, self.draws[rows]])


def _checked(result: Any, uncut: Array, arguments: dict[str, float]) -> Array:
    """Return what the function gave as a real vector of the shape of `uncut`, or refuse it."""
    if type(result) is np.ndarray and result.shape == uncut.shape and result.dtype == float:
        return result
    if result is None:
        raise InputError("apply returned None. End it with `return` and the changed prediction.")
    vector = as_prediction("apply", result, Axis())
    if vector.shape != uncut.shape or vector.dtype.kind not in "fiu":
        raise InputError(
            f"apply{_location(arguments)} gave an array of shape {vector.shape} and type "
            f"{vector.dtype}, for a prediction of length {len(uncut)}. Return one real number for "
            "each of its bins, also for those that are cut."
        )
    return np.where(np.ma.getmask(result), np.nan, vector)


def _location(arguments: dict[str, float]) -> str:
    """Return the words that say where the function was called, if it has any parameters."""
    return f" at {format_point(arguments)}" if arguments else ""


@dataclass(frozen=True, eq=False)
class UncutRegression:
    """The regression of the uncut vectors, made to agree with that of the summaries.

    Attributes
    ----------
    regression
        The summaries' regression, applied to each entry or to its logarithm.
    is_log
        Whether each entry is learnt in its logarithm.
    error_step
        A small change of the learnt values, which raises every summary by `_ERROR_STEP` times its
        noise.
    step_size
        The sum of the squares of those changes of the summaries.
    """

    regression: PolynomialRegression
    is_log: Mask
    error_step: Array
    step_size: float

    @classmethod
    def from_nodes(
        cls,
        suite: Suite,
        variables: Array,
        regression: PolynomialRegression,
        weights: Array,
        node_summaries: Array,
        summary_sd: Array,
    ) -> "UncutRegression":
        """Learn the uncut vectors of nodes at `variables`, as `regression` learnt their summaries.

        The `weights` of the summaries share the nodes' noise, which the `node_summaries` are free
        of. So each node is first moved, as little as can be, to where it has those summaries.
        `summary_sd` is their noise without any marginalised amplitude, whose prior may be so wide
        that a part of it is no small step.
        """
        uncut = np.where(np.isfinite(suite.uncut).all(axis=0), suite.uncut, np.nan)
        is_log = bool(suite.is_log) & np.all(uncut > 0, axis=0)
        values = np.log(uncut, out=uncut.copy(), where=is_log)

        # This holds the derivatives of the summaries by the used values, (n_used, n_summaries).
        used = suite.used_points
        mean = uncut.mean(axis=0)
        jacobian = weights / suite.kept_bins(mean)[:, None] if suite.is_log else weights
        window = suite.dataset.window
        if window is not None:
            jacobian = suite.dataset.reduction.cut(window.matrix) @ jacobian
        jacobian = jacobian * np.where(is_log, mean, 1)[used, None]
        sd = values[:, used].std(axis=0)
        steps = np.zeros((weights.shape[1], uncut.shape[1]))
        steps[:, used] = linalg.pinv(jacobian * sd[:, None]) * sd

        excess = suite.as_stored(suite.kept_bins(uncut)) @ weights - node_summaries
        learnt = regression.applied_to(variables, values - excess @ steps)
        summary_steps = _ERROR_STEP * summary_sd
        return cls(learnt, is_log, summary_steps @ steps, float(summary_steps @ summary_steps))

    def __call__(self, variables: Array) -> Array:
        """Return the uncut vectors at rows of variables, (n_points, n_uncut)."""
        values = self.regression.means(variables)
        return np.exp(values, out=values, where=self.is_log)

    def stepped(self) -> "UncutRegression":
        """Return the regression with `error_step` added to all that it predicts."""
        mean = self.regression.mean + self.error_step
        return replace(self, regression=replace(self.regression, mean=mean))

    def error_gains(self, summary_changes: Array) -> Array:
        """Return the factor on the emulator's variance, from what `stepped` does to summaries."""
        return np.sum(summary_changes**2, axis=1) / self.step_size
