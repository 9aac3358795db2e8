"""The values on which the processes that share trials have to agree.

A trial repeats an analysis on mock data. Its truth is a `Tangent`: the true point, with the model's
prediction and its derivatives (n_params, n_bins) there. An experiment counts as Gaussian if its
data are a prediction plus noise of one covariance, whatever its correction. An emulator's are not.

A user's code may give other numbers in another process, or while several copies of it run. So every
process evaluates a probe, at a few points near the truth of the trials. The probe's values are all
that the user's code gives a trial, in this order: the prediction in each bin, ln L of each
experiment that is not Gaussian, and the derived parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...model.cost import Cost
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...parallel import Probe

# Each process reproduces this many points, which takes fewer calls than the fits of one trial.
_N_POINTS = 32
# A theory code's calls are long enough to run at the same time in all processes, so fewer serve.
_N_POINTS_WITH_THEORY = 4
# The points lie within this many conditional errors of the truth, so that every parameter matters.
_MAX_OFFSET_IN_SD = 3
# A prediction may differ by this fraction of a bin's noise. It is small, since many bins may shift.
_PREDICTION_TOLERANCE = 1e-3
# ln L may differ by this much, which is far below what moves a contour.
_LOG_LIKE_TOLERANCE = 0.01
# Any value may also differ by this fraction of its largest size, for single precision.
_RELATIVE_TOLERANCE = 1e-6


def probe_near_truth(
    posterior: Posterior, get_truth: Callable[[], Tangent], posterior_in: Callable[[Any], Posterior]
) -> Probe[Any]:
    """Return the probe for trials that take this posterior's models as true.

    `get_truth` returns the truth of one trial. It is called only if the probe is used.
    `posterior_in` returns a process's copy of the posterior, from the object that it holds.
    """
    value_names = [f"the prediction in bin {index}" for index in range(len(posterior.sd))]
    absolute_tolerances = list(_PREDICTION_TOLERANCE * posterior.sd)
    for name in _non_gaussian_names(posterior):
        value_names.append(f"ln L of {name}")
        absolute_tolerances.append(_LOG_LIKE_TOLERANCE)
    if _trials_compute_derived(posterior):
        value_names += posterior.derived.names
        absolute_tolerances += [0.0] * len(posterior.derived.names)
    n_points = _N_POINTS_WITH_THEORY if posterior.forward.cost is Cost.THEORY else _N_POINTS
    return Probe(
        evaluate=partial(_evaluate_probe, posterior_in),
        candidates=partial(_candidate_points, posterior, get_truth),
        n_points=n_points,
        param_names=posterior.forward.names,
        value_names=value_names,
        tolerances=partial(_tolerances, np.array(absolute_tolerances)),
    )


def _evaluate_probe(posterior_in: Callable[[Any], Posterior], resident: Any, point: Array) -> Array:
    """Return the probe's values at one point, from the `resident` object that a process holds."""
    posterior = posterior_in(resident)
    points = point[None]
    values = [posterior.forward.predict(points)[0]]
    values += [
        posterior.experiment_log_like(name, points) for name in _non_gaussian_names(posterior)
    ]
    if _trials_compute_derived(posterior):
        values.append(posterior.derived(points)[0])
    return np.concatenate(values)


def _non_gaussian_names(posterior: Posterior) -> list[str]:
    """Return the names of the experiments whose ln L is no function of the prediction's χ²."""
    experiments = posterior.experiments
    return [name for name, experiment in experiments.items() if not experiment.is_gaussian]


def _trials_compute_derived(posterior: Posterior) -> bool:
    """Return whether trials may call the user's code for derived parameters.

    The trials of a linearised model call no theory code, not even for derived parameters.
    """
    derived = posterior.derived
    if not derived.names:
        return False
    is_linearised = posterior.tangent is not None
    return not (derived.needs_theory_code and is_linearised)


def _candidate_points(posterior: Posterior, get_truth: Callable[[], Tangent]) -> Array:
    """Return random points about the truth, (_N_POINTS, n_params), among which the probe chooses.

    The truth itself would not do: at a null, such as an amplitude of zero, a part of the model has
    no effect. Each parameter's scale is its error with all others fixed, or its prior's width if
    that is smaller, or 1 if both are infinite. Points beyond a bound are mirrored at it.
    """
    truth = get_truth()
    prior = posterior.forward.prior
    with np.errstate(divide="ignore"):
        conditional_errors = 1 / np.linalg.norm(truth.derivatives / posterior.sd, axis=1)
    scales = np.fmin(conditional_errors, prior.scales)
    scales[~np.isfinite(scales)] = 1
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-_MAX_OFFSET_IN_SD, _MAX_OFFSET_IN_SD, (_N_POINTS, len(scales)))
    return prior.reflected(truth.point + offsets * scales)


def _tolerances(absolute_tolerances: Array, values: Array) -> Array:
    """Return by how much each of the `values`, of shape (n_points, n_values), may differ."""
    largest_over_points = np.nan_to_num(np.fmax.reduce(np.abs(values)))
    tolerances = absolute_tolerances + _RELATIVE_TOLERANCE * largest_over_points
    return np.broadcast_to(tolerances, values.shape)
