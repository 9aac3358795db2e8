"""The regression that stands for a slow model in a study's trials."""

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from hartlap_like.stats.kernel_regression import KernelRegression


def wave(inputs):
    amplitude, frequency = inputs.T[..., None]
    return amplitude**2 * np.sin(frequency * np.linspace(0, 1, 5))


def test_an_oscillation_in_one_input_is_followed_between_the_points(rng):
    inputs, new_inputs = rng.uniform([1, 0], [2, 12], (2, 200, 2))
    regression = KernelRegression.fit(inputs, wave(inputs))
    assert np.abs(regression(new_inputs) - wave(new_inputs)).mean() < 1e-3


def test_noisy_values_give_the_mean_of_scikit_learns_process(rng):
    inputs = rng.uniform([1, 0], [2, 3], (60, 2))
    outputs = wave(inputs) + 0.1 * rng.normal(size=(60, 5))
    regression = KernelRegression.fit(inputs, outputs)
    # At a node, the value less the prediction is the noise's variance times the coefficient.
    noise = np.median((outputs - regression(inputs)) / regression.coefficients)
    process = GaussianProcessRegressor(kernels.RBF(regression.lengths), alpha=noise, optimizer=None)
    expected = process.fit(inputs, outputs).predict(inputs + 0.05)
    np.testing.assert_allclose(regression(inputs + 0.05), expected, atol=1e-4)
