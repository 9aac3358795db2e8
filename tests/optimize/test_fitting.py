import numpy as np
import pytest
from scipy import optimize, stats

import hartlap_like as hl
from hartlap_like.optimize.least_squares import CHI2_TOLERANCE, Fitter

from helpers import LineFit


class Counted:
    """A model of d parameters that bends a little, and notes where it was called."""

    def __init__(self, x, d, bend=0.03):
        self.basis = np.cos(np.outer(range(d), x))
        self.bend = bend
        self.points = []
        names = ", ".join(f"c{i}" for i in range(d))
        self.function = eval(f"lambda {names}: model([{names}])", {"model": self})

    def __call__(self, point):
        self.points.append(tuple(point))
        return point @ self.basis + self.bend * (point @ self.basis) ** 2


def least_chi2(experiment, start, bounds=(-np.inf, np.inf)):
    """The raw chi2 of the data at the best fit, in which any Gaussian priors take part."""
    dataset = experiment.dataset
    predict = experiment.forward.predict
    n = dataset.n_sims
    p = experiment.p
    k = len(start)
    calibrated = (n - p + k - 1) / (n - 1)
    priors = experiment.prior.gaussian_term

    def misfit(point):
        return dataset.covariance.whiten(predict(point[None])[0] - dataset.data)

    solution = optimize.least_squares(
        lambda point: np.r_[calibrated * misfit(point), priors.residuals(point)],
        start,
        bounds=bounds,
        x_scale="jac",
    )
    return np.sum(misfit(solution.x) ** 2)


@pytest.mark.parametrize("d", [1, 3, 8])
@pytest.mark.parametrize("prior", [(-9, 9), stats.norm(0.5, 1)])
@pytest.mark.parametrize("study", [hl.check, hl.compress])
def test_a_nearly_linear_model_takes_few_calls_and_none_twice(rng, d, prior, study):
    line = LineFit(rng, p=30, n=200)
    model = Counted(line.x, d, bend=0.01)
    experiment = line.experiment(model=model.function, priors={f"c{i}": prior for i in range(d)})
    result = study(experiment).as_dict()
    assert len(set(model.points)) == len(model.points) <= 8 * (d + 1)
    if study is hl.check:
        assert result["fit"]["calls"] == len(model.points)
        least = least_chi2(experiment, np.zeros(d))
        assert result["fit"]["raw_chi2"] == pytest.approx(least, abs=CHI2_TOLERANCE)


def test_marginalised_amplitudes_cost_no_calls(line):
    def calls(**options):
        priors = {"c0": (-9, 9)}
        experiment = line.experiment(model=Counted(line.x, 1, 0).function, priors=priors, **options)
        return hl.check(experiment).as_dict()["fit"]["calls"]

    assert calls(marginalise={f"t{i}": {"template": line.x**i} for i in range(1, 5)}) <= calls()


@pytest.mark.parametrize(
    ("model", "priors", "truth"),
    [
        (lambda x, a, b: a * x**b, {"a": (0, 1000), "b": (-8, 8)}, [3, 0.7]),
        (lambda x, a, b: 1e9 * a * np.exp(b * x), {"a": (0, 1e-7), "b": (-3, 2)}, [2e-9, 0.4]),
        (lambda x, a, b, c: a * np.exp(-b * x) + c, dict.fromkeys("abc", (0, 30)), [9, 0.2, 1]),
        (lambda x, a, b: a * b * x, {"a": (0, 9), "b": (0, 9)}, [2, 1]),
        (lambda x, a, b: a * np.sin(b * x), {"a": (1, 4), "b": (0, 11)}, [3, 1.5]),
        (lambda x, a, b: np.sqrt(a - 1) * x + b, {"a": (-9, 9), "b": (0, 2)}, [5, 1]),
        (lambda x, a, b: a * x + b, {"a": (0, 1.5), "b": (-9, 9)}, [2, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_hard_models_reach_scipys_minimum(line, model, priors, truth):
    """Far starts, small units, a curved valley, a degeneracy, false minima, NaN and an edge."""
    data = line.data - 2 * line.x - 1 + model(line.x, *truth)
    experiment = line.experiment(model=model, priors=priors, data=data)
    bounds = np.transpose(list(priors.values()))
    least = least_chi2(experiment, np.clip(truth, *bounds), bounds)
    fit = hl.check(experiment).as_dict()["fit"]
    assert fit["converged"]
    assert fit["raw_chi2"] == pytest.approx(least, abs=5 * CHI2_TOLERANCE)


def test_it_says_when_the_budget_runs_out(line):
    experiment = line.experiment(
        model=lambda x, a, b: a * x**b, priors={"a": (0, 999), "b": (0, 9)}
    )
    result = hl.check(experiment, max_calls=10)
    assert 10 <= result.as_dict()["fit"]["calls"] <= 10 + 2 * 3
    assert not result.as_dict()["fit"]["converged"]
    assert "budget of 10 calls of the model ran out" in result.recommendation
    assert "budget of 10" in hl.compress(experiment, max_calls=10).as_dict()["warnings"][0]


def test_derivatives_are_good_in_spite_of_a_theorys_noise(line, rng):
    noisy = line.experiment(model=lambda x, a, b: a * x**b + 1e-5 * rng.normal(size=12))
    fitter = Fitter(noisy.forward, noisy.dataset.covariance.sd)
    expected = line.x * np.array([np.ones(12), 2 * np.log(line.x)])
    jacobian = fitter.tangent(np.array([2.0, 1.0]), central=True).derivatives
    np.testing.assert_allclose(jacobian, expected, atol=0.02)


@pytest.mark.parametrize("prior", [None, (-1000, 1000)])
@pytest.mark.parametrize(
    "model", [lambda x, a, b: a * np.exp(b * x), lambda x, a, b: a * x**b, "power_law"]
)
@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_parameter_that_has_no_effect_at_the_start(line, model, prior):
    experiment = line.experiment(model=model, priors={"a": prior, "b": prior})
    fit = hl.check(experiment).as_dict()["fit"]
    assert fit["raw_chi2"] == pytest.approx(
        least_chi2(experiment, [2, 0.5]), abs=5 * CHI2_TOLERANCE
    )


def test_a_ref_whose_centre_is_outside_the_prior(line):
    params = {"a": {"prior": [0, 5], "ref": {"dist": "norm", "loc": -0.1}}, "b": {"prior": [-9, 9]}}
    raw_chi2 = hl.check(line.info(params)).as_dict()["fit"]["raw_chi2"]
    assert raw_chi2 == pytest.approx(line.chi2(*line.solution()[0]), abs=CHI2_TOLERANCE)
