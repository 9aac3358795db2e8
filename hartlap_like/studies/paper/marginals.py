"""Figure 2: the bias of the marginalised log-likelihood and of √det F⁻¹."""

import numpy as np

from ...arrays import Array
from ...model import toy
from ...model.kinds.functions import BUILT_IN
from ...stats.corrections import Counts
from ...stats.covariance import sample_covariance
from .traces import FINE_BINS, N_SIMS

BIN_COUNTS = [4, 8, 12, 16, 20, 24, 30, 34, 40, 44, 48, 52]

# In true standard deviations about the truth. b reaches further, since it is integrated over.
_A_GRID, _B_GRID = np.linspace(-4, 4, 33), np.linspace(-12, 12, 121)


def trial(count: int, rng: np.random.Generator) -> Array:
    """Estimated over true, with shape (count, models, 2, `BIN_COUNTS`).

    The two quantities are the sum of the marginalised ln L, and √det F⁻¹.
    """
    ratios = np.empty((count, len(toy.TRUTH), 2, len(BIN_COUNTS)))
    for column, p in enumerate(BIN_COUNTS):
        variance = toy.SIGMA**2 * p / FINE_BINS  # that of the fine bins, averaged
        noise = np.sqrt(variance) * rng.standard_normal((count, N_SIMS, p))
        estimated = Counts(N_SIMS, p, 2).hartlap * np.linalg.inv(sample_covariance(noise))
        exact = np.eye(p)[None] / variance
        for row, name in enumerate(toy.TRUTH):
            fit = _GridFit(name, toy.bin_centres(p), variance)
            data = fit.truth + noise.mean(axis=1)
            sums = [fit.summed_marginal(data, precision) for precision in (estimated, exact)]
            ratios[:, row, 0, column] = sums[0] / sums[1]
            ratios[:, row, 1, column] = fit.region_size(estimated) / fit.region_size(exact)
    return ratios


class _GridFit:
    """A model on a grid. Both are linear in a, which makes χ² a parabola in a for each b."""

    def __init__(self, name: str, x: Array, variance: float) -> None:
        model = BUILT_IN[name](x).function
        a, b, step = toy.TRUTH[name]["a"], toy.TRUTH[name]["b"], 1e-5
        self.truth = model(a, b)
        differences = [
            model(a + step, b) - model(a - step, b),
            model(a, b + step) - model(a, b - step),
        ]
        self._derivatives = np.array(differences) / (2 * step)
        fisher = self._derivatives @ self._derivatives.T / variance
        a_error, b_error = np.sqrt(np.diagonal(np.linalg.inv(fisher)))
        self._a_offsets = (a_error * _A_GRID)[:, None]
        bs = (b + b_error * _B_GRID)[:, None]
        self._at_true_a = model(a, bs)
        self._slope = np.broadcast_to(model(a + 1, bs) - self._at_true_a, self._at_true_a.shape)

    def summed_marginal(self, data: Array, precision: Array) -> Array:
        """ln L marginalised over b, taken from its peak and summed over the grid of a."""
        residual = data[:, None] - self._at_true_a
        weighted = residual @ precision
        constant, linear, quadratic = (
            np.sum(product, axis=-1)[:, None]
            for product in (
                weighted * residual,
                weighted * self._slope,
                (self._slope @ precision) * self._slope,
            )
        )
        chi2 = constant - 2 * self._a_offsets * linear + self._a_offsets**2 * quadratic
        least = chi2.min(axis=-1)
        marginal = np.log(np.exp(-0.5 * (chi2 - least[..., None])).sum(axis=-1)) - 0.5 * least
        return np.sum(marginal - marginal.max(axis=-1, keepdims=True), axis=-1)

    def region_size(self, precision: Array) -> Array:
        """√det F⁻¹, at the true parameters."""
        return np.linalg.det(self._derivatives @ precision @ self._derivatives.T) ** -0.5
