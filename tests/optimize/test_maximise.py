"""The one search, with some parameters fixed or none, against linear algebra and scipy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from hartlap_like import Experiment
from hartlap_like.model.models import Model
from hartlap_like.optimize.least_squares import CHI2_TOLERANCE, Fitter
from hartlap_like.optimize.maximise import maximise
from hartlap_like.studies.subject import Subject

from suites import Suite


def best_fit(posterior):
    fit = maximise(posterior, Fitter(posterior.forward, posterior.sd)).fit
    return posterior.reported_values(fit.mean)


@pytest.mark.parametrize(
    "fixed", [{}, {"a": 1.5}, {"c": 0.2}, {"b": 0, "c": -0.1}, {"a": 1, "b": 2, "c": 3}]
)
def test_fixed_parameters_and_amplitudes_leave_the_least_squares_of_the_others(line, fixed):
    columns = {"a": line.x, "b": np.ones(line.p), "c": line.x**2}
    experiment = line.experiment(marginalise={"c": {"template": columns["c"]}})
    free = [name for name in columns if name not in fixed]
    design = np.reshape([columns[name] for name in free], (-1, line.p))
    target = line.data - sum(value * columns[name] for name, value in fixed.items())
    weighted = np.linalg.solve(line.s, design.T).T
    expected = dict(zip(free, np.linalg.solve(weighted @ design.T, weighted @ target), strict=True))
    assert best_fit(Subject.load(experiment).posterior.fixed(**fixed)) == pytest.approx(expected)


def test_a_fixed_value_reaches_other_likelihoods_and_derived_parameters(line):
    info = line.info(covariance=line.sigma, simulations=None, correction="none")
    info["likelihood"]["other"] = "lambda a, b: -0.5 * ((a + b - 3.5) / 0.05) ** 2"
    info["params"] = info["params"] | {"total": {"derived": "lambda a, b: a + b"}}
    best = best_fit(Subject.load(info).posterior.fixed(a=2.1))
    weights = np.linalg.solve(line.sigma, np.ones(line.p))
    b = (weights @ (line.data - 2.1 * line.x) + 1.4 / 0.05**2) / (weights.sum() + 1 / 0.05**2)
    assert best == pytest.approx({"b": b, "total": 2.1 + b}, abs=1e-5)


@pytest.mark.parametrize("fixed", [{}, {"b": 0.9}])
def test_the_mode_of_an_emulator_is_that_of_its_own_density(rng, fixed):
    experiment = Suite(rng, n=14).experiment()
    best = best_fit(Subject.load(experiment).posterior.fixed(**fixed))

    def cost(point):
        return -2 * experiment.log_like(dict(zip(best, point, strict=True)) | fixed)

    start = list(best.values())
    least = optimize.minimize(cost, start, bounds=[(-1, 1)] * len(best)).fun
    assert cost(start) < least + CHI2_TOLERANCE


class Counts(Model):
    """A kind whose density is Poisson's, and so is zero where the Gaussian like it is not."""

    why_not_gaussian = "the data are counts"

    def density(self, experiment):
        def evaluate(prediction):
            log_like = stats.poisson.logpmf(experiment.dataset.data, prediction.mean).sum(axis=-1)
            return np.fmax(log_like, -np.inf), np.zeros_like(log_like)

        return SimpleNamespace(evaluate=evaluate)


def test_a_density_that_is_zero_at_the_gaussians_best_fit_is_still_maximised():
    x = np.linspace(0.5, 3, 8)
    counts = np.array([1, 0, 0, 1, 2, 6, 7, 9])
    assert np.polyval(np.polyfit(x, counts, 1), x[0]) < 0
    priors = {"a": (0, 5), "b": (-3, 3)}
    options = {"covariance": np.full(8, 3.0), "correction": "none", "priors": priors}
    gaussian = Experiment(x=x, data=counts, model="line", **options)
    experiment = gaussian.with_parts(model=Counts(gaussian.model.function, ("a", "b")))
    best = list(best_fit(Subject.load(experiment).posterior).values())
    least = optimize.minimize(
        lambda point: -2 * experiment.log_like(point), [2, 0], method="Nelder-Mead"
    )
    assert -2 * experiment.log_like(best) < least.fun + CHI2_TOLERANCE
