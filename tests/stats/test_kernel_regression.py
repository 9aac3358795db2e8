"""The regression that stands for a slow model in a sampler or a study."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression

from hartlap_like.stats.kernel_regression import KernelRegression
from hartlap_like.stats.kernel_tuning import KernelSettings, marginal_cost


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
    process = GaussianProcessRegressor(kernels.RBF(1), alpha=regression.noise, optimizer=None)
    line = LinearRegression().fit(inputs, outputs)
    process.fit(inputs @ regression.metric, outputs - line.predict(inputs))
    expected = line.predict(inputs + 0.05) + process.predict((inputs + 0.05) @ regression.metric)
    np.testing.assert_allclose(regression(inputs + 0.05), expected, atol=1e-4)
    # The noise has the sd 0.1, of which a good fit keeps less than half.
    assert np.std(regression(inputs) - wave(inputs)) < 0.05


def test_a_step_across_no_single_input_is_followed(rng):
    def step(inputs):
        return np.tanh(3 * inputs @ [[1], [-1], [1], [0.5]])

    inputs, new_inputs = rng.uniform(-1, 1, (2, 150, 4))
    regression = KernelRegression.fit(inputs, step(inputs))
    # With only a length for each input, the error is about 0.2.
    assert np.abs(regression(new_inputs) - step(new_inputs)).mean() < 0.02


def test_the_tunings_cost_and_gradient_are_those_of_scipys_density(rng):
    inputs = rng.normal(size=(15, 2))
    outputs = wave(inputs)
    weights = rng.uniform(0.5, 1, 15)

    def cost(settings):
        covariance = kernels.RBF(1)(inputs @ settings[:4].reshape(2, 2))
        covariance += np.diag(np.exp(settings[4]) / weights**2)
        covariance *= np.mean(outputs * np.linalg.solve(covariance, outputs))
        return -2 * stats.multivariate_normal(cov=covariance).logpdf(outputs.T).sum() / outputs.size

    settings = np.array([0.8, 0.2, -0.3, 0.5, -4])
    ours = marginal_cost(
        inputs, outputs, weights, KernelSettings(settings[:4].reshape(2, 2), settings[4])
    )
    assert ours.value + np.log(2 * np.pi * np.e / outputs.size) == pytest.approx(cost(settings))
    gradient = optimize.approx_fprime(settings, cost, 1e-6)
    assert np.append(ours.by_metric, ours.by_log_noise) == pytest.approx(gradient, abs=1e-4)
