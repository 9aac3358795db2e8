"""`Experiment.predict`, against plain linear algebra."""

import numpy as np
import pytest
from scipy import optimize

from hartlap_like import InputError

from suites import Suite


def test_it_gives_the_kept_bins_before_the_projection(line):
    experiment = line.experiment(bin_range=[2, 9], projection=np.eye(7, 3))
    np.testing.assert_allclose(experiment.predict(a=2, b=1), 2 * line.x[2:9] + 1)


def test_it_takes_points_as_log_like_does(line):
    points = np.arange(12.0).reshape(2, 3, 2)
    expected = points[..., :1] * line.x + points[..., 1:]
    np.testing.assert_allclose(line.experiment().predict(points), expected)
    np.testing.assert_allclose(line.experiment().predict(a=[1, 2], b=0), np.outer([1, 2], line.x))


@pytest.mark.parametrize("correction", ["hartlap", "matched"])
@pytest.mark.parametrize("prior", [None, [0.1, 0.05]])
@pytest.mark.parametrize("varies", [False, True])
def test_amplitudes_are_at_their_best_values(line, correction, prior, varies):
    shape = 1.5 * line.x**2
    template = (lambda x, a: a * x**2) if varies else shape
    marginalise = {"c": {"template": template, "prior": prior}}
    experiment = line.experiment(correction=correction, marginalise=marginalise)

    def cost(amplitude):
        residual = line.data - 1.5 * line.x - 1 - amplitude * shape
        chi2 = residual @ np.linalg.solve(line.s, residual)
        exponent = line.n - line.p + 2 * 3 - 1
        fit = line.hartlap * chi2 if correction == "hartlap" else exponent * np.log1p(chi2 / 39)
        return fit + ((amplitude - prior[0]) ** 2 / prior[1] ** 2 if prior else 0)

    best = optimize.minimize_scalar(cost, bracket=[0, 0.2], tol=1e-12).x
    expected = 1.5 * line.x + 1 + best * shape
    np.testing.assert_allclose(experiment.predict(a=1.5, b=1), expected, rtol=1e-6)


def test_a_forbidden_point_has_no_prediction(line):
    experiment = line.experiment(model=lambda x, a, b: a * x + b + (1e30 if a < 0 else 0))
    predictions = experiment.predict([[-1, 0], [1, 0]])
    assert np.isnan(predictions[0]).all()
    np.testing.assert_allclose(predictions[1], line.x)


def test_an_emulator_gives_the_bins_in_the_units_of_the_data(rng):
    suite = Suite(rng, noise=0)
    fields = {"vectors": np.exp(suite.vectors), "log": True}
    options = {"data": np.exp(suite.data), "simulations": np.exp(suite.draw(60))}
    experiment = suite.experiment(fields, bin_range=[3, 20], **options)
    point = np.array([[0.4, -0.6]])
    expected = np.exp(suite.model(point))[:, 3:]
    np.testing.assert_allclose(experiment.predict(point), expected, rtol=1e-3)


def test_an_emulator_adds_its_best_amplitudes(rng):
    suite = Suite(rng, noise=0)
    template = np.sin(7 * suite.x)
    data = suite.model(np.array([[0.2, -0.1]]))[0] + 3 * template
    marginalise = {"c": {"template": template}}
    experiment = suite.experiment(data=data, covariance=suite.sigma, marginalise=marginalise)
    np.testing.assert_allclose(experiment.predict(a=0.2, b=-0.1), data, atol=1e-3)


def test_a_flat_amplitude_whose_template_vanishes_is_refused(line):
    experiment = line.experiment(marginalise={"c": {"template": lambda x, a: a * x**2}})
    with pytest.raises(InputError, match="the template of c is zero"):
        experiment.predict(a=0, b=1)
