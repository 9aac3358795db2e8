"""Choose the kernel of a Gaussian process with many outputs, by its marginal likelihood.

The kernel is exp(−r² / 2), where r is the distance between two inputs after they are multiplied by
a matrix, the *metric*. All outputs share it, and also the kernel's variance and the noise. The
likelihood and its gradient are those of Rasmussen & Williams (2006, section 5.4.1).

scikit-learn's regressor has only a length for each input, and its gradient takes memory for
n_points² × n_outputs numbers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from ..arrays import Array

_MAX_POINTS = 400  # Each trial of the tuning inverts a matrix of this size.
# The likelihood hardly rises after these trials of the lengths, and then of the whole metric.
_LENGTH_TRIALS = 20
_METRIC_TRIALS = 50
# These are the starts and the bounds of ln of a length, in units of its input's sd, and of ln of
# the noise's variance, in units of the kernel's. A lower noise would be lost in the rounding.
_START_LOG_LENGTHS = (0, 1, 2)
_LOG_LENGTH_BOUNDS = (-2, 5)
_START_LOG_NOISES = (-16, -6)
_LOG_NOISE_BOUNDS = (-24, -2)
# The optimiser's unknowns are in these units, so that all matter about alike: that of ln of the
# noise, and that of the metric's entries as a fraction of the inverse lengths.
_LOG_NOISE_UNIT = 4
_METRIC_UNIT = 0.2
_MAX_METRIC_CHANGE = 20  # No entry moves by more than so many units.


class KernelSettings(NamedTuple):
    """The metric (n_inputs, n_inputs), and ln of the noise's variance over the kernel's."""

    metric: Array
    log_noise: float


class SettingsCost(NamedTuple):
    """The cost of some settings, and its derivatives by the metric and by ln of the noise."""

    value: float
    by_metric: Array
    by_log_noise: float


CostFunction = Callable[[KernelSettings], SettingsCost]


def gram_matrix(nodes: Array) -> Array:
    """Return the kernel between all pairs of some inputs, which the metric has multiplied."""
    return np.exp(-cdist(nodes, nodes, "sqeuclidean") / 2)


def tune_kernel(inputs: Array, outputs: Array, weights: Array) -> KernelSettings:
    """Return the likeliest settings for inputs of unit variance, and outputs of zero mean.

    Each input first gets a length. If there are more points than the metric has entries, all of
    those are then tuned. The noise's sd at a point is in inverse proportion to its weight.
    """
    subset = np.unique(np.linspace(0, len(inputs) - 1, _MAX_POINTS).astype(int))
    cost = partial(marginal_cost, inputs[subset], outputs[subset], weights[subset])
    n_inputs = inputs.shape[1]
    lengths = _tune_lengths(cost, n_inputs)
    return _tune_metric(cost, lengths) if len(subset) > n_inputs**2 else lengths


def marginal_cost(
    inputs: Array, outputs: Array, weights: Array, settings: KernelSettings
) -> SettingsCost:
    """Return −2 ln of the marginal likelihood for each value, at the kernel's best variance.

    With K the covariance, that is ln Σ yᵀK⁻¹y + ln det K / n_points, up to a constant.
    """
    n_points = len(inputs)
    nodes = inputs @ settings.metric
    gram = gram_matrix(nodes)
    noise = np.exp(settings.log_noise) / weights**2
    root = linalg.cholesky(gram + np.diag(noise))
    inverse_root, _ = linalg.lapack.dtrtri(root)
    whitened = inverse_root.T @ outputs
    chi2 = np.sum(whitened**2)
    if not chi2:  # The outputs are all zero.
        return SettingsCost(0, 0 * settings.metric, 0)

    coefficients = inverse_root @ whitened
    by_covariance = inverse_root @ inverse_root.T / n_points - coefficients @ coefficients.T / chi2
    by_exponents = by_covariance * gram
    by_nodes = 2 * (by_exponents @ nodes - by_exponents.sum(axis=1)[:, None] * nodes)
    value = np.log(chi2) + 2 * np.log(root.diagonal()).mean()
    return SettingsCost(value, inputs.T @ by_nodes, by_covariance.diagonal() @ noise)


def _tune_lengths(cost: CostFunction, n_inputs: int) -> KernelSettings:
    """Return the best settings whose metric is diagonal. The unknowns are ln of the lengths."""

    def metric_at(log_lengths: Array) -> Array:
        """Return the metric with these lengths."""
        return np.diag(np.exp(-log_lengths))

    def by_unknowns(metric: Array, by_metric: Array) -> Array:
        """Return the gradient by ln of the lengths."""
        return -np.diagonal(metric * by_metric)

    def cost_of_start(start: tuple[float, float]) -> float:
        """Return the cost with ln of one length for all inputs, and ln of the noise."""
        return cost(KernelSettings(metric_at(np.full(n_inputs, start[0])), start[1])).value

    # From a poor start, the first step can end where all is noise, and nothing has a gradient.
    log_length, log_noise = min(product(_START_LOG_LENGTHS, _START_LOG_NOISES), key=cost_of_start)
    start = [log_length] * n_inputs
    return _minimise(
        cost, metric_at, by_unknowns, start, _LOG_LENGTH_BOUNDS, log_noise, _LENGTH_TRIALS
    )


def _tune_metric(cost: CostFunction, lengths: KernelSettings) -> KernelSettings:
    """Return the best settings near some diagonal ones. The unknowns are the metric's changes."""
    units = _METRIC_UNIT * lengths.metric

    def metric_at(changes: Array) -> Array:
        """Return the metric after these changes."""
        return lengths.metric + units @ changes.reshape(units.shape)

    def by_unknowns(metric: Array, by_metric: Array) -> Array:
        """Return the gradient by the changes."""
        return (units @ by_metric).ravel()

    bounds = (-_MAX_METRIC_CHANGE, _MAX_METRIC_CHANGE)
    return _minimise(
        cost, metric_at, by_unknowns, [0] * units.size, bounds, lengths.log_noise, _METRIC_TRIALS
    )


def _minimise(
    cost: CostFunction,
    metric_at: Callable[[Array], Array],
    by_unknowns: Callable[[Array, Array], Array],
    start: Sequence[float],
    bounds: tuple[float, float],
    log_noise: float,
    n_trials: int,
) -> KernelSettings:
    """Tune the noise, and the unknowns of a metric from their `start` and within their `bounds`.

    `metric_at` gives the metric from the unknowns. `by_unknowns` takes the metric and the gradient
    by it, and gives the gradient by the unknowns.
    """

    def settings_at(unknowns: Array) -> KernelSettings:
        """Return the settings. The last unknown is the noise's."""
        return KernelSettings(metric_at(unknowns[:-1]), unknowns[-1] * _LOG_NOISE_UNIT)

    def value_and_gradient(unknowns: Array) -> tuple[float, Array]:
        """Return the cost, and its gradient by all the unknowns."""
        settings = settings_at(unknowns)
        value, by_metric, by_log_noise = cost(settings)
        gradient = by_unknowns(settings.metric, by_metric)
        return value, np.append(gradient, by_log_noise * _LOG_NOISE_UNIT)

    result = optimize.minimize(
        value_and_gradient,
        [*start, log_noise / _LOG_NOISE_UNIT],
        jac=True,
        method="L-BFGS-B",
        bounds=[*[bounds] * len(start), np.divide(_LOG_NOISE_BOUNDS, _LOG_NOISE_UNIT)],
        options={"maxfun": n_trials},
    )
    return settings_at(result.x)
