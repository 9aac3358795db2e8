"""A forward model's derivatives by finite differences, in few calls.

A forward model predicts the bins of the data. Its first `n_own` parameters are passed to the user's
function, and the others are amplitudes of templates, whose changes cost no call. A `jacobian` has
shape (n_params, n_bins). A `Tangent` holds a point, the prediction there and that Jacobian.

The *noise* is the standard deviation of each bin of the data. The *jitter* is the model's own
numerical noise. The *response* to a step is the change that it makes in the prediction. Jitter and
response are both lengths of vectors of bins, in units of the noise. No difference is taken across a
prior's bound, or across the *seam* at which a periodic parameter's range ends and starts again.
`smooth_bounds` gives the nearest such limits. A prior's *scale* is half its central 68% range.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, format_point
from ..model.cost import Cost
from ..model.forward import ForwardModel, PredictionParts, Tangent, add_templates
from ..model.memo import Memo
from ..model.seams import roomier_side, smooth_bounds
from ..stats.directions import parameter_errors
from .numerical_noise import Derivative, best_derivative, measure_jitter

# A step usually has this response, which is small enough for a smooth model.
_USUAL_RESPONSE = 0.1
# Against jitter, the best response is the geometric mean of that jitter and of the response over
# which the model curves (Gill et al. 1983). The latter is taken to be this, as in a precise survey.
_CURVATURE_RESPONSE = 1000
# The first step to try, as a fraction of the prior's scale. A posterior is usually far narrower.
_FIRST_STEP = 0.001
# The largest step, in the same units, which keeps a difference local however weak its response.
_LARGEST_STEP = 0.1
# The scale of a prior without bounds is held to this, so that the largest step is finite.
_MAX_SCALE = 1e100
# A step is kept if it lies within this factor of its best size, since every resizing costs a call.
_USUAL_SLACK = 2
# A measured response is held to this range, so that one resizing grows a step by about 10,000 at
# most, and an overflow does not shrink it to zero.
_RESPONSE_RANGE = (1e-5, 1e8)
# At that rate, this many resizings cover any scale that a parameter may have.
_MAX_RESIZINGS = 6
# If the model fails at a larger step, later steps stay this many times smaller than that one.
_BACK_OFF = 100
# For precise derivatives, this many usual steps stand for the scale of a prior that has none.
_UNBOUNDED_REACH = 1000
# The usual derivatives are tested over this fraction of that scale, which is far above any ripple.
_TEST_MOVE = 1 / 16
# They are kept if they miss by less than this fraction, which saves a search in each parameter.
_CONFIRMED_MISS = 1e-4


class NoPrediction(InputError):
    """The error that the model has no value where a fit needs one."""


class PreciseTangent(NamedTuple):
    """A tangent, and a signed estimate of the numerical error in each element of its Jacobian."""

    tangent: Tangent
    errors: Array


class _FiniteDifferences(NamedTuple):
    """A Jacobian from one-sided differences, and the signed step that each parameter took."""

    jacobian: Array
    steps: Array


def _ignore_calls(n_calls: int) -> None:
    """Do nothing. This is the default for `on_calls`."""


class Differentiator:
    """A model's predictions and derivatives, with steps that are learnt, and no call made twice.

    Parameters
    ----------
    model
        The forward model.
    noise
        The standard deviation of each bin, which sets the steps.
    on_calls
        Is told the number of new calls, each time that the model is called.
    jitter
        The model's numerical noise. By default it is measured with the first derivatives. A
        built-in model, whose cost is `Cost.VECTORISED`, has none.
    """

    def __init__(
        self,
        model: ForwardModel,
        noise: Array,
        on_calls: Callable[[int], object] = _ignore_calls,
        jitter: float | None = None,
    ) -> None:
        """Take the first steps from the prior's scales, without calling the model."""
        self.model = model
        self.on_calls = on_calls
        self.jitter = 0.0 if model.cost is Cost.VECTORISED else jitter
        self._noise = np.where(noise > 0, noise, np.inf)  # A constant bin sets no step.
        # This calls the model only at new points, and caches the prediction and templates of each.
        self._remembered_parts = Memo(self._call_model)
        scales = model.prior.scales
        self._largest_steps = _LARGEST_STEP * scales.clip(max=_MAX_SCALE)
        self._steps = np.where(scales < np.inf, _FIRST_STEP * scales, 1.0)

    @property
    def n_calls(self) -> int:
        """The number of points at which the model has been called."""
        return len(self._remembered_parts)

    def predict(self, points: Array) -> Array:
        """Return the predictions, (n_points, n_bins), at points of shape (n_points, n_params)."""
        n_own = self.model.n_model_params
        parts_by_point = self._remembered_parts(points[:, :n_own])
        predictions, templates = zip(*parts_by_point, strict=True)
        return add_templates((np.array(predictions), np.array(templates)), points[:, n_own:])

    def tangent(
        self, point: Array, *, central: bool = False, slack: float = _USUAL_SLACK
    ) -> Tangent:
        """Return the model's tangent at a point, by default from one-sided differences.

        Parameters
        ----------
        central
            Whether to take more calls, for the most precise derivatives.
        slack
            The factor within which each one-sided step must lie of its best size.
        """
        if central:
            return self.precise_tangent(point).tangent
        jacobian = self._one_sided_jacobian(point, slack)
        return Tangent(point, self.predict(point[None])[0], jacobian)

    def precise_tangent(self, point: Array) -> PreciseTangent:
        """Return the tangent from central differences, at the steps that suit the model's jitter.

        The usual steps serve for a built-in model, and wherever much larger steps confirm them.
        The errors are then zero.
        """
        jacobian, steps = self._resized_differences(point, _USUAL_SLACK)
        # Beside a prior's edge, or a region where the model fails, this repeats the first side.
        other_side = self._differences(point, -steps).jacobian
        jacobian = np.where(np.isfinite(other_side), (jacobian + other_side) / 2, jacobian)
        errors = np.zeros_like(jacobian)
        if self.model.cost is not Cost.VECTORISED and not self._holds_further_out(point, jacobian):
            jacobian, errors = self._jacobian_at_best_steps(point, jacobian)
        return PreciseTangent(Tangent(point, self.predict(point[None])[0], jacobian), errors)

    @property
    def jitter_fraction(self) -> float:
        """The approximate fraction of a one-sided derivative that is numerical noise."""
        return np.sqrt(2) * (self.jitter or 0) / self._aimed_response

    def at_edge(self, point: Array) -> Array:
        """Return for each parameter +1 at its prior's lower edge, −1 at the upper, and else 0.

        A parameter is at an edge if it lies within one step of the usual response from it.
        """
        prior = self.model.prior
        margins = self._steps * (_USUAL_RESPONSE / self._aimed_response)
        is_at_lower_edge = point - prior.low < margins
        is_at_upper_edge = prior.high - point < margins
        return is_at_lower_edge.astype(float) - is_at_upper_edge

    @property
    def _aimed_response(self) -> float:
        """The response that a step should have, which is larger for a model with much jitter."""
        return max(_USUAL_RESPONSE, np.sqrt(_CURVATURE_RESPONSE * (self.jitter or 0)))

    @property
    def _reaches(self) -> Array:
        """The largest step of precise derivatives: each prior's scale, or many usual steps."""
        scales = self.model.prior.scales
        return np.where(scales < np.inf, scales, _UNBOUNDED_REACH * self._steps)

    def _predict_in_noise_units(self, points: Array) -> Array:
        """Return the predictions with each bin divided by its noise."""
        return self.predict(points) / self._noise

    def _call_model(self, points: Array) -> Iterator[PredictionParts]:
        """Call the model at rows of its own parameters; give each prediction with its templates."""
        predictions, templates = self.model.predict_parts(points)
        self.on_calls(len(points))
        templates_by_point = np.broadcast_to(templates, (len(points), *templates.shape[-2:]))
        return zip(predictions, templates_by_point, strict=True)

    def _one_sided_jacobian(self, point: Array, slack: float) -> Array:
        """Return one-sided derivatives, and at first measure the jitter that sets their steps."""
        jacobian, steps = self._resized_differences(point, slack)
        if self.jitter is not None:
            return jacobian
        move = np.where(np.arange(len(point)) < self.model.n_model_params, steps, 0)
        expected_change = move @ jacobian / self._noise
        self.jitter = measure_jitter(self._predict_in_noise_units, point, move, expected_change)
        if self._aimed_response == _USUAL_RESPONSE:
            return jacobian
        return self._resized_differences(point, slack).jacobian

    def _resized_differences(self, point: Array, slack: float) -> _FiniteDifferences:
        """Take one-sided differences, at steps within a factor `slack` of their best size.

        The sizes of those steps are kept for the next point.
        """
        initial_sizes = self._steps
        largest_sizes = self._largest_steps
        jacobian, steps = self._differences(point, initial_sizes)
        if not np.isfinite(jacobian).all():
            # Without bounds, the first step may be far from the size of the parameter itself.
            is_retried = ~np.isfinite(jacobian).all(axis=1) & (point != 0)
            initial_sizes = np.where(is_retried, _FIRST_STEP * np.abs(point), initial_sizes)
            jacobian, steps = self._differences(point, initial_sizes)
        if not np.isfinite(jacobian).all():
            raise self._no_prediction_error(point)
        for _ in range(_MAX_RESIZINGS):
            sizes = np.abs(steps)
            with np.errstate(over="ignore"):
                responses = np.linalg.norm(jacobian / self._noise, axis=1) * sizes
            best_sizes = sizes * self._aimed_response / responses.clip(*_RESPONSE_RANGE)
            best_sizes = np.minimum(best_sizes, largest_sizes)
            needs_resizing = np.abs(np.log(best_sizes / sizes)) > np.log(slack)
            if not needs_resizing.any():
                break
            resized = self._differences(point, np.where(needs_resizing, best_sizes, sizes))
            has_worked = np.all(np.isfinite(resized.jacobian), axis=1)
            jacobian = np.where(has_worked[:, None], resized.jacobian, jacobian)
            steps = np.where(has_worked, resized.steps, steps)
            safe_sizes = np.maximum(best_sizes / _BACK_OFF, sizes)
            largest_sizes = np.where(has_worked, largest_sizes, safe_sizes)
        # A parameter with no effect here, as b in a e^b at a = 0, may have one at the next point.
        self._steps = np.where(jacobian.any(axis=1), np.abs(steps), initial_sizes)
        return _FiniteDifferences(jacobian, steps)

    def _differences(self, point: Array, steps: Array) -> _FiniteDifferences:
        """Take one-sided differences, and turn a step round if it meets a bound or the model fails.

        A row of the Jacobian is not finite if the model fails on both sides.
        """
        low, high = smooth_bounds(self.model.prior, point)
        centre = self.predict(point[None])[0]
        if not np.isfinite(centre).all():
            raise self._no_prediction_error(point)
        steps = np.where((low <= point + steps) & (point + steps <= high), steps, -steps)
        # The second pass makes new calls only for the steps that the first has turned round.
        for _ in range(2):
            moved_points = np.clip(point + np.diag(steps), low, high)
            with np.errstate(all="ignore"):
                changes = self.predict(moved_points) - centre
                jacobian = changes / (np.diagonal(moved_points) - point)[:, None]
            steps = np.where(np.isfinite(jacobian).all(axis=1), steps, -steps)
        return _FiniteDifferences(jacobian, steps)

    def _holds_further_out(self, point: Array, jacobian: Array) -> bool:
        """Return whether large steps in all parameters at once confirm these derivatives."""
        # `roomier_side` is +1 or −1 for each parameter, towards the further of its two limits.
        move = _TEST_MOVE * self._reaches * roomier_side(self.model.prior, point)
        move[self.model.n_model_params :] = 0
        derivative = self._derivative_along(point, move, posterior_width=np.inf)
        if derivative is None:
            return not np.any(move @ jacobian)
        miss = np.linalg.norm((derivative.values - move @ jacobian) / self._noise)
        return bool(miss <= _CONFIRMED_MISS * np.linalg.norm(derivative.values / self._noise))

    def _jacobian_at_best_steps(self, point: Array, rough_jacobian: Array) -> tuple[Array, Array]:
        """Search for the best step in each of the model's own parameters.

        Return the Jacobian at those steps, and its errors. The rough Jacobian gives the posterior's
        widths, and stays for amplitudes, for constant bins, and where the search finds no change.
        """
        reaches = self._reaches
        # These are Fisher errors, with a Gaussian prior as wide as each reach to keep them finite.
        posterior_sd = parameter_errors(
            np.hstack([rough_jacobian / self._noise, np.diag(1 / reaches)])
        )
        jacobian = rough_jacobian.copy(order="K")
        errors = np.zeros_like(jacobian)
        has_noise = self._noise < np.inf
        for index, reach in enumerate(reaches[: self.model.n_model_params]):
            move = reach * np.eye(len(point))[index]
            derivative = self._derivative_along(point, move, posterior_sd[index] / reach)
            if derivative is not None:
                jacobian[index] = np.where(has_noise, derivative.values / reach, jacobian[index])
                errors[index] = derivative.error / reach
        return jacobian, errors

    def _derivative_along(
        self, point: Array, move: Array, posterior_width: float
    ) -> Derivative | None:
        """Return the change of the bins for one move, from the best step within the bounds.

        `posterior_width` is in units of the move. The result is None if no step gave a change.
        """
        low, high = smooth_bounds(self.model.prior, point)
        is_moving = move != 0
        if not is_moving.any():
            return None
        # Each bound lies this many moves away, which is negative if it lies behind the point.
        moves_to_bounds = (np.array([low, high]) - point)[:, is_moving] / move[is_moving]
        room_backwards = -moves_to_bounds.min(axis=0).max()
        room_forwards = moves_to_bounds.max(axis=0).min()

        def predict_or_nan(points: Array) -> Array:
            """Return NaN where the model fails, so that the steps shrink to where it works."""
            try:
                with np.errstate(all="ignore"):
                    return self._predict_in_noise_units(points.clip(low, high))
            except Exception:  # The user's code may fail here, where no fit need ever call it.
                return np.full((len(points), len(self._noise)), np.nan)

        room = (room_backwards, room_forwards)
        derivative = best_derivative(predict_or_nan, point, move, room, posterior_width)
        if derivative is None:
            return None
        noise = np.nan_to_num(self._noise, posinf=0)
        return Derivative(derivative.values * noise, derivative.error * noise)

    def _no_prediction_error(self, point: Array) -> NoPrediction:
        """Return the error for a point where the model has no value, with the cause if known."""
        cause = self.model.explain_failure(point[: self.model.n_model_params])
        where = format_point(self.model.prior.reported_values(point))
        advice = f", since {cause}. Repair that, move" if cause else ". Move"
        return NoPrediction(
            f"the model has no prediction at or near {where}{advice} `ref`, or narrow the priors."
        )
