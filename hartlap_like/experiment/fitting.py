"""The one fitter: derivatives and least squares, in few calls of the model.

It is Gauss and Newton's method, damped as Levenberg and Marquardt do only after a step has failed.
A linear model is so solved in one step. scipy's `least_squares` opens its trust region slowly and
stops on relative changes, which takes several times the calls.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from ..arrays import Array
from ..errors import InputError, naming, whole_number
from ..stats.noise import Metric
from .priors import Pull
from .problem import Problem, combined

TOLERANCE = 0.01  # in χ²: a tenth of an error bar
# A derivative's step moves the prediction by this share of the bins' noise. That is small enough
# for a smooth model, and large enough for a theory code's own noise.
_RESPONSE = 0.1
_LEAST_DAMPING = 1e-14  # keeps rounding from moving parameters that the model cannot tell apart


class NoPrediction(InputError):
    """The model has no value where a fit needs one."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The best point, the prediction and derivatives there, and its uncorrected χ².

    `shortfall` says why this may not be the minimum, or is None.
    """

    point: Array
    prediction: Array
    derivatives: Array
    chi2: float
    shortfall: str | None = None


class Fitter:
    """Calls a model, at no point twice.

    Args:
        noise: the standard deviation of each bin, which sets the steps of derivatives.
        max_calls: past these, a fit ends after the step that it is at. Default: 40 (d + 1) with a
            theory code, and else 400 (d + 1).
        on_calls: is told of each number of new calls.
    """

    thorough = False  # try other starts for a nonlinear model even if the fit is not poor

    def __init__(
        self,
        problem: Problem,
        noise: Array,
        max_calls: int | None = None,
        on_calls: Callable[[int], object] = lambda count: None,
    ) -> None:
        self.problem, self._noise, self.on_calls = problem, noise, on_calls
        usual = (40 if problem.slow else 400) * (problem.n_own + 1)
        self.budget = usual if max_calls is None else whole_number("--max-calls", max_calls)
        self._kept: dict[bytes, tuple[Array, Array]] = {}
        precision = problem.priors.as_gaussians[1]
        self._largest_steps = 0.1 / np.sqrt(np.maximum(precision, 1e-200))
        self._steps = np.where(precision > 0, 0.01 * self._largest_steps, 1.0)

    @property
    def calls(self) -> int:
        """How often the model was called."""
        return len(self._kept)

    def predict(self, points: Array) -> Array:
        """One prediction a row. A change of marginalised amplitudes alone costs no call."""
        own, amplitudes = np.hsplit(points, [self.problem.n_own])
        new = {row.tobytes(): row for row in own if row.tobytes() not in self._kept}
        together = self.problem.free or self.problem.shared
        for keys in [list(new)] if new and together else [[key] for key in new]:
            predictions, templates = self.problem.parts(np.array([new[key] for key in keys]))
            templates = np.broadcast_to(templates, (len(keys), *templates.shape[-2:]))
            self._kept |= dict(zip(keys, zip(predictions, templates, strict=True), strict=True))
            self.on_calls(len(keys))
        predictions, templates = map(np.array, zip(*(self._kept[r.tobytes()] for r in own)))  # noqa: B905
        return combined((predictions, templates), amplitudes)

    def derivatives(self, point: Array, *, central: bool = False, slack: float = 2) -> Array:
        """One row a parameter, with each step within the factor `slack` of its best size."""
        first, largest = self._steps, self._largest_steps
        rows, steps = self._differences(point, first)
        if not np.isfinite(rows).all():
            raise self._no_prediction(point)
        for _ in range(6):
            sizes = np.abs(steps)
            with np.errstate(over="ignore"):
                response = np.linalg.norm(rows / self._noise, axis=1) * sizes
            best = np.minimum(sizes * _RESPONSE / response.clip(1e-5, 1e8), largest)
            off = np.abs(np.log(best / sizes)) > np.log(slack)
            if not off.any():
                break
            new_rows, new_steps = self._differences(point, np.where(off, best, sizes))
            good = np.all(np.isfinite(new_rows), axis=1)
            rows, steps = np.where(good[:, None], new_rows, rows), np.where(good, new_steps, steps)
            largest = np.where(good, largest, np.maximum(best / 100, sizes))
        # A parameter with no effect here, as b in a e^b at a = 0, may have one at the next point.
        self._steps = np.where(rows.any(axis=1), np.abs(steps), first)
        if not central:
            return rows
        # Beside a prior's edge, or a region where the model fails, this repeats the first side.
        other = self._differences(point, -steps)[0]
        return np.where(np.isfinite(other), (rows + other) / 2, rows)

    def at_edge(self, point: Array) -> Array:
        """For each parameter: +1 at its prior's lower edge, −1 at the upper, and else 0."""
        priors = self.problem.priors
        return 1.0 * (point - priors.low < self._steps) - (priors.high - point < self._steps)

    def cost(self, point: Array, data: Array, metric: Metric, pull: Pull) -> float:
        """χ², and a pull."""
        return _Cost(self, data, metric, pull)(point)

    def at(self, point: Array, data: Array, metric: Metric) -> Fit:
        """A point that was chosen, and not fitted."""
        prediction = self.predict(point[None])[0]
        chi2 = float(np.sum(metric(data - prediction) ** 2))
        return Fit(point, prediction, self.derivatives(point, central=self.problem.free), chi2)

    def fit(
        self, data: Array, metric: Metric, pull: Pull | None = None, start: Array | None = None
    ) -> Fit:
        """Minimise χ² within the priors' bounds, with a pull: by default the Gaussian priors'."""
        cost = _Cost(self, data, metric, pull or self.problem.priors.pull)
        starts = self.problem.starts if start is None else start[None]
        search = self.problem.free or not np.isfinite(cost(starts[0]))
        fit = self._descend(cost, cost.ranked(starts)[0] if search else starts[0])
        thorough = self.thorough and not self.problem.slow
        doubtful = (thorough or _is_poor(fit)) and len(starts) > 1 and not fit.shortfall
        if doubtful and not self.is_linear(fit, metric, starts):
            # That may be a false minimum, so try the best of the other starts.
            for start in cost.ranked(starts[: 1 + max(self.budget - self.calls, 0) // 2])[:3]:
                if (thorough or _is_poor(fit)) and np.isfinite(cost(start)):
                    with suppress(NoPrediction):
                        fit = min(fit, self._descend(cost, start), key=lambda f: cost(f.point))
        return self._finished(fit)

    def damped_steps(
        self, point: Array, data: Array, metric: Metric, pull: Pull
    ) -> Iterator[Array]:
        """Where one step leads, with ever more damping."""
        cost, derivatives = _Cost(self, data, metric, pull), self.derivatives(point, slack=10)
        return (cost.step(point, derivatives, 10.0**power)[0] for power in range(-4, 2))

    def released(self, fit: Fit, data: Array, metric: Metric) -> Fit | None:
        """Go on from a fit, without the pull of the priors.

        A theory code gets no second try at a step: it may be far outside its range by then.
        """
        cost = _Cost(self, data, metric, Pull(np.empty((0, len(fit.point))), np.empty(0)))
        free = self._descend(cost, fit.point, fit.derivatives, patient=not self.problem.slow)
        return None if free.shortfall else self._finished(free)

    def _finished(self, fit: Fit) -> Fit:
        if not self.problem.free:
            return fit
        return replace(fit, derivatives=self.derivatives(fit.point, central=True))

    def _descend(
        self, cost: "_Cost", point: Array, derivatives: Array | None = None, *, patient: bool = True
    ) -> Fit:
        derivatives = self.derivatives(point) if derivatives is None else derivatives
        damping, small_gains, shortfall = _LEAST_DAMPING, 0, None
        while True:
            trial, promised = cost.step(point, derivatives, _LEAST_DAMPING)
            if promised < TOLERANCE:
                point = trial if cost(trial) < cost(point) else point
                break
            if self.calls >= self.budget:
                shortfall = (
                    f"its budget of {self.budget} calls of the model ran out. Set `ref` nearer "
                    "to the best fit, or raise --max-calls"
                )
                break
            trial, promised = cost.step(point, derivatives, damping)
            if patient and 0.5 * promised > cost(point) - cost(trial) > -np.inf:
                # In a curved valley, the same derivatives lead from the trial back to its floor.
                back = cost.step(trial, derivatives, max(damping, 1e-3))[0]
                trial = back if cost(back) < cost(trial) else trial
            gain = cost(point) - cost(trial)
            if gain > 0.1 * promised:
                point, damping = trial, max(damping / (10 if gain > promised / 2 else 2), 1e-14)
                if (small_gains := (small_gains + 1) * (gain < TOLERANCE)) == 3:
                    break
                derivatives = self.derivatives(point, slack=10)
            elif not patient or promised < TOLERANCE / 10:
                if not patient or cost.step(point, derivatives, 1.0)[1] > 1:
                    shortfall = (
                        "no step lowers chi2 as its derivatives promise. Make the model smooth"
                    )
                break
            else:  # damp until the step promises much less, which takes no call
                while cost.step(point, derivatives, damping)[1] > 0.7 * promised:
                    damping *= 2
        prediction = self.predict(point[None])[0]
        chi2 = float(np.sum(cost.metric(cost.data - prediction) ** 2))
        return Fit(point, prediction, derivatives, chi2, shortfall)

    def _differences(self, point: Array, steps: Array) -> tuple[Array, Array]:
        """One-sided derivatives, and their steps: turned round where the model has no value."""
        priors, centre = self.problem.priors, self.predict(point[None])[0]
        if not np.isfinite(centre).all():
            raise self._no_prediction(point)
        steps = np.where(priors.contain(point + np.diag(steps)), steps, -steps)
        for _ in range(2):
            moved = np.clip(point + np.diag(steps), priors.low, priors.high)
            with np.errstate(all="ignore"):
                rows = (self.predict(moved) - centre) / (np.diagonal(moved) - point)[:, None]
            steps = np.where(np.isfinite(rows).all(axis=1), steps, -steps)
        return rows, steps

    def _no_prediction(self, point: Array) -> NoPrediction:
        cause = self.problem.why_zero(point[: self.problem.n_own])
        return NoPrediction(
            f"the model has no prediction at or near {naming(self.problem.named(point))}"
            + (f", since {cause}. Repair that, move" if cause else ". Move")
            + " `ref`, or narrow the priors."
        )

    def is_linear(self, fit: Fit, metric: Metric, points: Array) -> bool:
        """Whether each parameter's tangent holds at its farthest point, as with one minimum."""
        offsets = points - fit.point
        farthest = np.take_along_axis(offsets, np.abs(offsets).argmax(axis=0)[None], axis=0)[0]
        shifts = np.diag(farthest)[: self.problem.n_own]
        if not len(shifts):
            return True
        tangents = metric(shifts @ fit.derivatives)
        misses = metric(self.predict(fit.point + shifts) - fit.prediction) - tangents
        return bool(np.all(np.sum(misses**2, axis=1) <= 0.1 * np.sum(tangents**2, axis=1) + 1e-12))


def _is_poor(fit: Fit) -> bool:
    return bool(special.chdtrc(len(fit.prediction), fit.chi2) < 1e-3)


class _Cost:
    """χ² plus the priors' penalty, and steps on its linearised form."""

    def __init__(self, fitter: Fitter, data: Array, metric: Metric, pull: Pull) -> None:
        self._predict, self.data, self.metric = fitter.predict, data, metric
        self._priors, self._pull = fitter.problem.priors, pull

    def __call__(self, point: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(
                np.nan_to_num(np.sum(self._residuals(point) ** 2), nan=np.inf, posinf=np.inf)
            )

    def ranked(self, points: Array) -> list[Array]:
        self._predict(points)  # as one batch
        return sorted(points, key=self)

    def step(self, point: Array, derivatives: Array, damping: float) -> tuple[Array, float]:
        """The minimum of the damped tangent within the bounds, and the gain that it promises."""
        matrix = np.vstack([self.metric(derivatives).T, self._pull.rows])
        residuals, lengths = self._residuals(point), np.linalg.norm(matrix, axis=0)
        scale, k = np.where(lengths > 0, lengths, 1), len(point)
        basis, triangle = np.linalg.qr(matrix / scale)
        target = -residuals @ basis
        low, high = self._priors.low, self._priors.high
        shift = optimize.lsq_linear(
            np.vstack([triangle, np.sqrt(damping) * np.eye(k)]),
            np.r_[target, np.zeros(k)],
            ((low - point) * scale, (high - point) * scale),
            method="bvls",
        ).x
        change = triangle @ shift
        return np.clip(point + shift / scale, low, high), float(change @ (2 * target - change))

    def _residuals(self, point: Array) -> Array:
        misfit = self.metric(self._predict(point[None])[0] - self.data)
        return np.r_[misfit, self._pull.rows @ point - self._pull.target]
