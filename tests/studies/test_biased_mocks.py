"""`coverage` on the user's own mocks keeps the bias of the model, and says what it leaves out."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

X = np.linspace(0, 2, 8)
SD = 0.2
N_MOCKS = 1000
TRIALS = 300


def experiment(rng, signal, priors, **options):
    """Mocks of a signal, and a model with a slope and, if it has a prior, an offset."""
    mocks = signal + SD * rng.normal(size=(N_MOCKS, len(X)))
    templates = {name: template for name, template in (("a", X), ("b", X**0)) if name in priors}
    model = {"templates": templates}
    return hl.Experiment(data=signal, simulations=mocks, model=model, priors=priors, **options)


def coverage(subject, trials=TRIALS, **options):
    options = {"n_sims": 300, "trials": trials, "corrections": "matched"} | options
    return hl.coverage(subject, **options)


def held(result, name="a"):
    return result.as_dict()["corrections"]["matched"]["params"][name]["coverage68"]


def assert_held(result, bias_in_errors):
    """The trials and the finite set of mocks both add to the Monte Carlo error."""
    expected = stats.norm.cdf(1 - bias_in_errors) - stats.norm.cdf(-1 - bias_in_errors)
    error = np.sqrt(expected * (1 - expected) * (1 / TRIALS + 1 / N_MOCKS))
    assert held(result) == pytest.approx(expected, abs=3.5 * error)


def bias_of_the_slope(offset):
    """Return the bias, in errors, of a fit of a x to data that have an offset too."""
    return offset * X.sum() / np.linalg.norm(X) / SD


def elsewhere(result):
    return [text for text in result.warnings if text.startswith("[mocks-fit-elsewhere]")]


def test_a_truth_keeps_the_bias_of_the_model(rng):
    result = coverage(experiment(rng, 2 * X + 0.12, {"a": (0, 5)}), truth={"a": 2})
    assert_held(result, bias_of_the_slope(0.12))
    assert "a = 2.08" in elsewhere(result)[0]


@pytest.mark.long
def test_a_bias_stays_beside_a_parameter_that_has_no_truth(rng):
    design = np.column_stack([X, X**0])
    weights = np.linalg.pinv(design)[0]
    bias = weights @ (0.08 * X**2) / (SD * np.linalg.norm(weights))
    biased = experiment(rng, 2 * X + 1 + 0.08 * X**2, {"a": (0, 5), "b": (-5, 5)})
    assert_held(coverage(biased, truth={"a": 2}), bias)


@pytest.mark.long
def test_a_bias_stays_beside_another_likelihood(rng):
    other = hl.Experiment(
        data=[0.0], covariance=[1.0], correction="none", model={"templates": {"c": [1.0]}}
    )
    result = coverage([experiment(rng, 2 * X + 0.12, {"a": (0, 5)}), other], truth={"a": 2})
    assert_held(result, bias_of_the_slope(0.12))


@pytest.mark.long
def test_a_sound_model_covers_and_draws_no_warning(rng):
    sound = experiment(rng, 2 * X + 1, {"a": (0, 5), "b": stats.norm(1, 0.1)})
    result = coverage(sound, truth={"a": 2})
    assert_held(result, 0)
    assert not elsewhere(result)


def test_without_a_truth_it_says_that_no_bias_can_show(rng):
    result = coverage(experiment(rng, 2 * X + 0.12, {"a": (0, 5)}), trials=2)
    assert "a bias of the model cannot show" in " ".join(str(result).split())
    assert not elsewhere(result)


@pytest.mark.parametrize("truth", [None, {"a": 2, "b": 1}])
def test_a_prior_that_is_off_centre_draws_a_warning(rng, truth):
    pulled = experiment(rng, 2 * X + 1, {"a": (0, 5), "b": stats.norm(0.5, 0.1)})
    result = coverage(pulled, trials=2, truth=truth)
    assert "moves the centre of the Gaussian prior of b" in " ".join(str(result).split())
    assert "a = " in elsewhere(result)[0]
