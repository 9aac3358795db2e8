"""The noise of a model that holds the simulations' mean, or derivatives from simulations."""

import cobaya
import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks import lensing

from helpers import LIKE, command, long, write_config

N = 30
SCALE = 0.04


def small_boxes(rng, level=10, p=5, n=N, **changes):
    """The mean of the simulations has five sixths of the data's variance."""
    options = {
        "data": level + np.sqrt(SCALE) * rng.normal(size=p),
        "simulations": level + rng.normal(size=(n, p)),
        "covariance_scale": SCALE,
        "model": {"templates": {"a": "mean"}},
        "correction": "matched",
    }
    return options | changes


def slopes(rng, seed_variance=10, **changes):
    """The true slope is 1 in each of 30 bins, and its noise has a twentieth of `seed_variance`."""
    plus, minus = np.sqrt(seed_variance) * rng.normal(size=(2, 10, 30))
    data, *simulations = rng.normal(size=(301, 30))
    model = {"derivatives": {"a": {"plus": plus + 1, "minus": minus - 1, "step": 1}}}
    options = {"data": data + 1, "simulations": np.array(simulations), "model": model}
    return options | {"correction": "matched"} | changes


def assert_holds(experiments, truth):
    """The intervals of a parameter hold the truth 68.3% of the time."""
    grid = truth + np.linspace(-2, 2, 2001)
    held = []
    for experiment in experiments:
        log_like = experiment.log_like(grid[:, None])
        weights = np.exp(log_like - log_like.max())
        held.append(abs(2 * weights[:1000].sum() / weights.sum() - 1) < 0.6827)
    assert np.mean(held) == pytest.approx(0.6827, abs=3.5 * 0.465 / np.sqrt(len(held)))


@pytest.mark.parametrize(("k", "count"), [(1, 100), long(3, 300)])
def test_derivatives_cover_four_errors_from_their_fiducial_point(k, count):
    scores = lensing.noisy_derivatives(count, k=k)
    assert scores.coverage[0] == pytest.approx(0.6827, abs=3.5 * scores.coverage_error[0])


def test_a_weak_mean_is_not_diluted(rng):
    """Its noise is an eighth of its square, which would lower the amplitude by three errors."""
    options = {"level": 0.25, "p": 40, "n": 120, "covariance_scale": 0.002}
    experiments = (
        hl.Experiment(**small_boxes(rng, data=0.25 + 0.002**0.5 * rng.normal(size=40), **options))
        for _ in range(100)
    )
    assert_holds(experiments, 1)


@pytest.mark.long
def test_noise_along_the_slope_itself_is_allowed_for(rng):
    """Each seed has its own amplitude, as with cosmic variance. Few bins would show that."""

    def experiment():
        sides = 1 + rng.normal(size=(20, 1)) * np.full(30, 1.0)
        model = {"derivatives": {"a": {"plus": sides, "minus": -sides, "step": 1}}}
        return hl.Experiment(**slopes(rng, model=model))

    assert_holds((experiment() for _ in range(200)), 1)


@pytest.mark.long
def test_a_one_sided_slope_shares_its_noise_with_the_centre(rng):
    def experiment():
        data, *simulations = rng.normal(size=(121, 40))
        model = {"derivatives": {"a": {"plus": 0.3 + rng.normal(size=(120, 40)), "step": 0.3}}}
        options = {"covariance_scale": 0.01, "correction": "matched"}
        return hl.Experiment(data=0.1 * data, simulations=simulations, model=model, **options)

    assert_holds((experiment() for _ in range(300)), 0)


def test_a_null_test_is_hotellings_for_two_samples(rng):
    options = small_boxes(rng)
    difference = options["data"] - options["simulations"].mean(axis=0)
    covariance = (SCALE + 1 / N) * np.cov(options["simulations"].T)
    t_squared = difference @ np.linalg.solve(covariance, difference)
    result = hl.null_test(hl.Experiment(**options, priors={"a": 1})).as_dict()
    assert result["p_value"] == pytest.approx(
        stats.f.sf(t_squared * (N - 5) / 5 / (N - 1), 5, N - 5)
    )
    del options["model"], options["correction"]
    assert result["tests"]["data"]["rank_p_value"] == pytest.approx(
        hl.null_test(**options, expected="mean").as_dict()["tests"]["data"]["rank_p_value"]
    )


@pytest.mark.long
def test_p_values_are_uniform(rng):
    detections = [
        hl.significance(hl.Experiment(**small_boxes(rng)), {"a": 1}).as_dict() for _ in range(200)
    ]
    null_tests = [
        hl.null_test(hl.Experiment(**slopes(rng, priors={"a": 1}))).as_dict() for _ in range(200)
    ]
    for results in (detections, null_tests):
        assert stats.kstest([result["p_value"] for result in results], "uniform").pvalue > 0.001


def test_models_of_different_noise_can_be_compared(rng):
    options = small_boxes(rng, correction="none")
    mean = options["simulations"].mean(axis=0)
    noisy = hl.Experiment(**options, priors={"a": 1})
    exact = hl.Experiment(**options | {"model": {"templates": {"a": mean}}}, priors={"a": 1})
    covariance = np.cov(options["simulations"].T)
    expected = [
        stats.multivariate_normal(mean, scale * covariance).logpdf(options["data"])
        for scale in (SCALE + 1 / N, SCALE)
    ]
    assert noisy.log_like([]) - exact.log_like([]) == pytest.approx(expected[0] - expected[1])


def test_the_covariance_grows_with_the_fitted_amplitude(rng):
    options = small_boxes(rng)
    experiment = hl.Experiment(**options | {"data": 3 * options["data"]})
    assert experiment.dataset.model_noise == pytest.approx(9 / (N * SCALE), rel=0.1)
    other = experiment.with_data(options["data"])
    assert other.log_like(a=1.01) == pytest.approx(hl.Experiment(**options).log_like(a=1.01))


@pytest.mark.parametrize(
    "changes", [{"covariance_scale": 1}, {"data": "mean"}, {"model": {"templates": {"a": [1] * 5}}}]
)
def test_noise_that_does_not_matter_changes_nothing(rng, changes):
    assert hl.Experiment(**small_boxes(rng, **changes)).allowance is None


def test_cobaya_has_the_same_likelihood_and_says_so(rng, caplog):
    options = slopes(rng)
    info = {"likelihood": {LIKE: options}, "params": {"a": {"prior": [-3, 3]}}}
    expected = hl.Experiment(**options, priors={"a": (-3, 3)}).log_like(a=0.9)
    assert cobaya.get_model(info).loglike([0.9])[0] == pytest.approx(expected)
    assert "own noise multiplies the covariance" in caplog.text
    assert "WARNING" not in caplog.text
    assert "The likelihood allows for both" in " ".join(str(hl.check(info)).split())
    assert "shrank the model's slopes" in " ".join(hl.cite(info).text.split())


def test_the_input_that_compress_writes_keeps_the_noise_of_the_mean(rng):
    options = small_boxes(rng, level=1, p=20, n=60)
    config = write_config({"likelihood": {LIKE: options}, "params": {"a": {"prior": [0, 2]}}})
    command("compress", config, "--output", "small")
    written = cobaya.get_model("small/compressed.yaml").loglike([0.9])[0]
    experiment = hl.compress(hl.Experiment(**options, priors={"a": (0, 2)})).experiment
    assert experiment.dataset.model_noise == pytest.approx(1 / (60 * SCALE), rel=0.3)
    assert written == pytest.approx(experiment.log_like(a=0.9), rel=1e-4)


def test_scaled_mocks_are_fitted_with_the_errors_that_they_have(rng):
    result = hl.fit_mocks(hl.Experiment(**small_boxes(rng, n=100, covariance_scale=0.005)))
    assert result.as_dict()["params"]["a"]["pull_sd"] == pytest.approx(1, abs=3.5 / np.sqrt(200))


def test_slopes_that_are_mostly_noise_are_pointed_out(rng, caplog):
    hl.Experiment(**slopes(rng, seed_variance=100))
    assert "[noisy-derivatives] The noise of the derivatives of a" in caplog.text


def test_a_guess_at_the_amplitude_of_the_mean_is_pointed_out(rng, caplog):
    options = {"model": lambda a: a * np.arange(5), "marginalise": {"c": {"template": "mean"}}}
    experiment = hl.Experiment(**small_boxes(rng, **options))
    assert experiment.dataset.model_noise == pytest.approx(1 / (N * SCALE), rel=0.1)
    assert "[noisy-model]" in caplog.text
