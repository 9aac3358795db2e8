"""Interpolate a smooth function with many outputs, by the mean of a Gaussian process.

The process is added to a linear function. Far from its points only that is left, where a constant
would fit any data nearly as well as the best fit does.

The kernel is exp(−r² / 2), where r is the distance between two points after a linear map of the
inputs, the *metric*. Along a direction that it shrinks, the function is like a polynomial of low
degree, and along one that it stretches, the function may oscillate or fall off a cliff. All outputs
share the metric and the noise. Those are tuned in kernel_tuning.py.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from ..arrays import Array
from .kernel_tuning import gram_matrix, tune_kernel

_CACHE_SIZE = 100_000  # This many values of the kernel fit the processor's cache.
_ROUNDING = 1e-12  # Inputs that are collinear to this fraction share their slope.


@dataclass(frozen=True, eq=False)
class KernelRegression:
    """A function from inputs (n_points, n_inputs) to outputs (n_points, n_outputs).

    Attributes
    ----------
    centre, level, slopes
        The linear function is level + (inputs − centre) @ slopes.
    metric
        The kernel measures its distances in (inputs − centre) @ metric.
    nodes
        The training points after that map.
    coefficients
        The kernel's weight at each node, (n_nodes, n_outputs).
    noise
        The noise's variance at each node, in units of the kernel's.
    """

    centre: Array
    level: Array
    slopes: Array
    metric: Array
    nodes: Array
    coefficients: Array
    noise: Array

    @classmethod
    def fit(cls, inputs: Array, outputs: Array, weights: Array | None = None) -> Self:
        """Fit some outputs. Any `weights`, of at most 1, are factors on the points' errors."""
        weights = np.ones(len(inputs)) if weights is None else weights
        centre = inputs.mean(axis=0)
        sd = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), 1)
        standardised = (inputs - centre) / sd
        design = np.column_stack([np.ones(len(inputs)), standardised])
        factors = weights[:, None] ** 2
        linear = linalg.lstsq(design * factors, outputs * factors, cond=_ROUNDING)[0]
        remainders = outputs - design @ linear

        metric, log_noise = tune_kernel(standardised, remainders, weights)
        nodes = standardised @ metric
        noise = np.exp(log_noise) / weights**2
        covariance = gram_matrix(nodes) + np.diag(noise)
        return cls(
            centre=centre,
            level=linear[0],
            slopes=linear[1:] / sd[:, None],
            metric=metric / sd[:, None],
            nodes=nodes,
            coefficients=linalg.cho_solve(linalg.cho_factor(covariance), remainders),
            noise=noise,
        )

    def __call__(self, inputs: Array) -> Array:
        """Return the outputs, block by block to stay in the processor's cache."""
        offsets = inputs - self.centre
        points = offsets @ self.metric
        n_blocks = len(points) * len(self.nodes) // _CACHE_SIZE + 1
        blocks = np.array_split(points, n_blocks)
        process = np.vstack([_kernel(block, self.nodes) @ self.coefficients for block in blocks])
        return self.level + offsets @ self.slopes + process

    def variance(self, inputs: Array) -> Array:
        """Return the process's variance at each point, summed over the outputs."""
        whitening, amplitude = self._whitening_and_amplitude
        whitened = _kernel((inputs - self.centre) @ self.metric, self.nodes) @ whitening
        return amplitude * (1 - np.sum(whitened**2, axis=1))

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the regression, under names that never change."""
        return {
            "centre": self.centre,
            "level": self.level,
            "slopes": self.slopes,
            "metric": self.metric,
            "nodes": self.nodes,
            "coefficients": self.coefficients,
            "noise": self.noise,
        }

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any]) -> Self:
        """Rebuild the regression from a checkpoint."""
        return cls(**saved)

    @cached_property
    def _whitening_and_amplitude(self) -> tuple[Array, float]:
        """The matrix W with W Wᵀ = K⁻¹, and the kernel's most likely variance, yᵀK⁻¹y / n."""
        root = linalg.cholesky(gram_matrix(self.nodes) + np.diag(self.noise))
        amplitude = float(np.sum((root @ self.coefficients) ** 2)) / len(root)
        return linalg.solve_triangular(root, np.eye(len(root))), amplitude


def _kernel(points: Array, nodes: Array) -> Array:
    """Return exp(−r² / 2) between each point and each node, (n_points, n_nodes)."""
    exponents = points @ nodes.T
    exponents -= np.sum(points**2, axis=1)[:, None] / 2
    exponents -= np.sum(nodes**2, axis=1) / 2
    return np.exp(exponents, out=exponents)
