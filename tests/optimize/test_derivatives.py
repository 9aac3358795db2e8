"""Derivatives of models that have numerical noise, kinks, or a seam between periods."""

import numpy as np
import pytest

import hartlap_like as hl

from helpers import LIKE

X = np.linspace(0.1, 2, 20)
SD = 0.05
FIDUCIAL = {"a": 2, "b": 1.5, "c": 0}
PRIORS = {"a": (0, 5), "b": (0, 3), "c": (-3, 3)}
# Each parameter's error is a hundred times what it would be if the others were known.
SLOPES = np.array([X**1.5, 2 * X**1.5 * np.log(X), X]) / SD
ERRORS = np.sqrt(np.linalg.inv(SLOPES @ SLOPES.T).diagonal())


def smooth(a, b, c):
    return a * X**b + c * X


def white(level):
    def model(a, b, c):
        rng = np.random.default_rng(np.array([a, b, c], float).view(np.uint64))
        return smooth(a, b, c) * (1 + level * rng.normal(size=len(X)))

    return model


def rounded(a, b, c):
    return smooth(a, b, c).round(4)


def rounded_arguments(a, b, c):
    return smooth(round(a, 4), round(b, 4), round(c, 4))


def rippled(a, b, c):
    """The error of an interpolation is smooth, but only from close by."""
    return smooth(a, b, c) * (1 + 1e-4 * np.sin(50 * X + 3000 * (a + 2 * b)))


def kinked(a, b, c):
    return white(1e-8)(a, b, c) + 5 * max(a - 2.05, 0) * X**3


def failing_far_away(a, b, c):
    if abs(b - 1.5) > 0.5:
        raise RuntimeError("out of range")
    return white(1e-6)(a, b, c)


def experiment(model, **options):
    options = {"covariance": np.full(len(X), SD**2), "priors": PRIORS} | options
    return hl.Experiment(model=model, correction="none", **options)


def forecast(model, **options):
    return hl.forecast(experiment(model, **options), fiducial=FIDUCIAL).as_dict()


def column(result, key):
    return [entry[key] for entry in result["params"].values()]


@pytest.mark.parametrize(
    "model",
    [
        smooth,
        white(1e-6),
        white(1e-4),
        rounded,
        rounded_arguments,
        rippled,
        kinked,
        failing_far_away,
    ],
)
def test_numerical_noise_is_no_information(model):
    result = forecast(model)
    # A forecast that is called converged is right to 5%.
    assert column(result, "sd") == pytest.approx(ERRORS, rel=0.05)
    assert all(column(result, "converged"))


@pytest.mark.parametrize("priors", [PRIORS | {"c": (0, 3)}, dict.fromkeys(PRIORS)])
def test_noisy_derivatives_are_right_at_an_edge_and_without_bounds(priors):
    assert column(forecast(white(1e-5), priors=priors), "sd") == pytest.approx(ERRORS, rel=0.05)


def test_noise_that_no_step_escapes_is_reported():
    result = forecast(white(1e-2))
    assert not any(column(result, "converged"))
    assert column(result, "sd_high") == [None] * 3
    assert result["warnings"][0].startswith("[numerical-noise]")


def test_a_fit_of_a_noisy_model_reaches_the_minimum():
    """Along a degeneracy, noisy derivatives promise no gain, and the fit would stop short."""
    data = smooth(3, 1.3, -1)
    fit = hl.check(experiment(white(1e-4), data=data)).as_dict()["fit"]
    noise_alone = np.sum((1e-4 * data / SD) ** 2)
    assert fit["converged"]
    assert fit["raw_chi2"] < 0.01 + 3 * noise_alone


@pytest.mark.parametrize("phase", [0, 2 * np.pi])
@pytest.mark.parametrize("model", [{"templates": {"phase": X}}, lambda phase: phase * X])
def test_no_step_crosses_the_seam_of_a_period(model, phase):
    periodic = experiment(
        model,
        priors={"phase": (0, 2 * np.pi)},
        periodic="phase",
        derived={"twice": lambda phase: 2 * phase},
    )
    result = hl.forecast(periodic, fiducial={"phase": phase}).as_dict()
    assert column(result, "sd") == pytest.approx(np.array([1, 2]) * SD / np.linalg.norm(X))


@pytest.mark.parametrize("frequency", [1e7, 1.00123456e7])
def test_the_noise_of_another_likelihood_is_no_information(frequency):
    ours = {"covariance": [1.0], "correction": "none", "model": {"templates": {"a": [1.0]}}}
    other = f"lambda a: -0.5 * (a / 0.1)**2 + 0.05 * np.sin({frequency} * (a + 1))"
    info = {"likelihood": {LIKE: ours, "other": other}, "params": {"a": {"prior": [-9, 9]}}}
    assert column(hl.forecast(info).as_dict(), "sd") == pytest.approx([101**-0.5], rel=0.05)


def test_no_step_in_another_likelihood_crosses_the_seam():
    ours = {"covariance": [1.0], "correction": "none", "model": {"templates": {"phase": [1.0]}}}
    info = {
        "likelihood": {LIKE: ours, "other": "lambda phase: -0.5 * (phase / 0.1)**2"},
        "params": {"phase": {"prior": [0, 6], "ref": 0.001, "periodic": True}},
    }
    assert column(hl.forecast(info).as_dict(), "sd") == pytest.approx([101**-0.5])
