"""The best fit is the joint maximum with the amplitudes, and ROOT.minimum is the chain's peak."""

import numpy as np
import pytest
from scipy import optimize

import hartlap_like as hl

from helpers import load_chain, long

X = np.linspace(0, 2, 20)
WAVES = np.cos(np.outer(np.arange(1, 5), np.pi * X / 2))
NAMES = [f"c{index}" for index in range(len(WAVES))]


def scaled_waves(data, simulations, prior=(0, 1), **options):
    """A constant, and templates that grow with it, whose determinant favours a small one."""
    marginalise = {
        name: {"template": lambda a, wave=wave: 3 * a * wave, "prior": prior}
        for name, wave in zip(NAMES, WAVES, strict=True)
    }
    return hl.Experiment(
        data=data,
        simulations=simulations,
        model=lambda a: a + 0 * X,
        priors={"a": (0.3, 3)},
        marginalise=marginalise,
        **options,
    )


@pytest.mark.parametrize("prior", [long((0, 1)), None])
def test_noiseless_data_give_their_truth(rng, prior):
    experiment = scaled_waves(np.ones(len(X)), rng.normal(size=(500, len(X))), prior)
    best = hl.sample(experiment, ess=50, seed=1).as_dict()["best_fit"]
    assert best["params"] == pytest.approx({"a": 1}, abs=1e-3)
    assert best["amplitudes"] == pytest.approx(dict.fromkeys(NAMES, 0), abs=1e-3)
    assert best["joint_chi2"] == pytest.approx(0, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("correction", ["hartlap", "matched", "sellentin_heavens"])
def test_it_is_the_maximum_that_scipy_finds(rng, correction):
    noise = rng.normal(size=(61, len(X)))
    data = 1 + 3 * np.array([1, -1.5, 0.5, 1]) @ WAVES + noise[0]
    covariance = hl.Covariance.from_simulations(noise[1:])
    log_like = hl.LogLikelihood(data, covariance, correction=correction, n_params=5)

    def cost(point):
        a = point[0]
        amplitudes = point[1:]
        return -2 * log_like(a + 3 * a * amplitudes @ WAVES) + amplitudes @ amplitudes

    expected = optimize.minimize(cost, np.ones(5))
    experiment = scaled_waves(data, noise[1:], correction=correction)
    best = hl.sample(experiment, ess=50, seed=1).as_dict()["best_fit"]
    point = np.array([best["params"]["a"], *best["amplitudes"].values()])
    assert cost(point) == pytest.approx(expected.fun, abs=0.01)  # the tolerance of every fit
    assert best["joint_chi2"] == pytest.approx(expected.fun, abs=0.01)


@pytest.mark.long
def test_the_file_keeps_the_peak_and_the_result_says_where_that_differs(rng):
    experiment = scaled_waves(np.ones(len(X)), 0.6 * rng.normal(size=(500, len(X))))
    result = hl.sample(experiment, ess=300, seed=1, output="chains/run")
    peak = optimize.minimize_scalar(lambda a: -experiment.log_like(a=a), bounds=(0.3, 3)).x
    sd = result.params["a"].sd
    stored = load_chain("chains/run").getBestFit().getParamDict()["a"]
    assert stored == pytest.approx(peak, abs=0.1 * sd)
    assert result.as_dict()["best_fit"]["peak_shifts"] == {
        "a": pytest.approx((peak - 1) / sd, abs=0.1)
    }
    assert "ROOT.minimum" in str(result)
