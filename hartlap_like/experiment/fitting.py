"""Derivatives and least-squares fits of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..errors import InputError, naming
from .priors import Priors

# A linear map from bins to independent unit Gaussians, applied to a vector or to rows.
Metric = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """A model of k parameters, with their priors.

    Attributes:
        predict: rows of k values to rows of predictions, NaN where the model has none.
        starts: points from which a fit may start; the first is the fiducial one.
    """

    names: list[str]
    predict: Callable[[Array], Array]
    priors: Priors
    starts: Array

    def projected(self, projection: Array | None) -> "Problem":
        """The same model, predicting summaries."""
        if projection is None:
            return self
        return replace(self, predict=lambda points: self.predict(points) @ projection)

    def named(self, point: Array) -> dict[str, float]:
        """A point's values by name."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def linearised(self, point: Array, steps: Array) -> tuple[Array, Array]:
        """The prediction at a point, and one row of derivatives for each parameter."""
        up = np.minimum(point + np.diag(steps), self.priors.high)
        down = np.maximum(point - np.diag(steps), self.priors.low)
        values = self.predict(np.vstack([point, up, down]))
        if not np.isfinite(values).all():
            raise InputError(
                f"the model has no prediction at or near {naming(self.named(point))}. Move `ref`, "
                "or narrow the priors."
            )
        above, below = values[1:].reshape(2, len(point), -1)
        return values[0], (above - below) / np.diagonal(up - down)[:, None]

    def steps_at(self, point: Array, noise: Array) -> Array:
        """Steps for `linearised` that move the prediction by about a tenth of the bins' `noise`.

        That is small enough for a smooth model, and large enough for a theory code's own noise.
        """
        precision = self.priors.as_gaussians[1]
        bounded = precision > 0
        largest = np.full(len(point), 1e100)
        largest[bounded] = 0.1 / np.sqrt(precision[bounded])
        steps = np.where(bounded, 0.01 * largest, 1.0)
        for _ in range(5):
            response = np.linalg.norm(self.linearised(point, steps)[1] / noise, axis=1) * steps
            previous, steps = steps, np.minimum(steps * 0.1 / np.maximum(response, 1e-5), largest)
            if np.allclose(steps, previous, rtol=0.5, atol=0):
                break
        return steps


@dataclass(frozen=True, eq=False)
class Fit:
    """The best point, the prediction and derivatives there, and its uncorrected χ²."""

    point: Array
    prediction: Array
    derivatives: Array
    steps: Array
    chi2: float


def best_fit(
    problem: Problem, data: Array, metric: Metric, noise: Array, *, gaussian_priors: bool
) -> Fit:
    """Minimise χ² within the priors' bounds, optionally with the pull of the Gaussian priors."""
    priors = problem.priors
    centres, precision = priors.as_gaussians
    pull = np.sqrt(precision) * priors.is_gaussian * gaussian_priors
    chi2 = np.sum(metric(data - problem.predict(problem.starts)) ** 2, axis=1)
    point = problem.starts[np.argmin(np.nan_to_num(chi2, nan=np.inf))]
    steps = problem.steps_at(point, noise)

    def residuals(trial: Array) -> Array:
        return np.r_[metric(problem.predict(trial[None])[0] - data), pull * (trial - centres)]

    def jacobian(trial: Array) -> Array:
        return np.vstack([metric(problem.linearised(trial, steps)[1]).T, np.diag(pull)])

    for _ in range(2):  # steps that suit the start may not suit the minimum
        result = optimize.least_squares(
            residuals, point, jacobian, (priors.low, priors.high), x_scale=steps, gtol=1e-12
        )
        point = result.x
        steps = problem.steps_at(point, noise)
    if not result.success:
        raise InputError(
            f"the fit did not converge, and stopped at {naming(problem.named(point))}. Set `ref` "
            "nearer to the best fit."
        )
    prediction, derivatives = problem.linearised(point, steps)
    return Fit(point, prediction, derivatives, steps, float(np.sum(metric(data - prediction) ** 2)))


def principal_directions(white_derivatives: Array) -> tuple[Array, Array]:
    """Split parameter space into what the data measure and what they cannot.

    Returns orthonormal rows that span the whitened derivatives, and for each parameter its share
    in the directions along which the prediction does not change.
    """
    lengths = np.linalg.norm(white_derivatives, axis=1, keepdims=True)
    unit = white_derivatives / np.where(lengths > 0, lengths, 1)
    left, values, right = np.linalg.svd(unit, full_matrices=False)
    measured = values > 1e-6
    return right[measured], 1 - np.sum(left[:, measured] ** 2, axis=1)


def parameter_errors(white_derivatives: Array) -> Array:
    """√diag (JᵀS⁻¹J)⁻¹; infinite for a parameter that the data do not fix."""
    directions, unmeasured = principal_directions(white_derivatives)
    lengths = np.linalg.norm(white_derivatives, axis=1)
    fixed = unmeasured < 1e-8
    unit = white_derivatives / np.where(lengths > 0, lengths, 1)[:, None]
    # One column a parameter: the combination of directions that responds to it alone.
    estimators = np.linalg.lstsq(unit @ directions.T, np.eye(len(unit)))[0]
    errors = np.full(len(unit), np.inf)
    errors[fixed] = np.linalg.norm(estimators, axis=0)[fixed] / lengths[fixed]
    return errors
