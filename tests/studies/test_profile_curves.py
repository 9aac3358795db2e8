"""Every point of a profile's curve, against a minimum that was found independently."""

import numpy as np
import pytest
from scipy import optimize, stats

import hartlap_like as hl

from helpers import LIKE


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))])
def test_a_linear_model_within_tight_bounds_has_the_curves_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(6, 3)) + rng.normal(size=(6, 1))
    data = rng.normal(size=6)
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    low, high = rng.uniform(0.2, 2.5, (2, 3)) * errors * [[-1], [1]]
    experiment = hl.Experiment(
        data=data,
        covariance=np.ones(6),
        correction="none",
        model=lambda a, b, c: design @ [a, b, c],
        priors=dict(zip("abc", zip(low, high, strict=True), strict=True)),
    )

    def least_chi2(is_free, target):
        bounds = (low[is_free], high[is_free])
        return 2 * optimize.lsq_linear(design[:, is_free], target, bounds, method="bvls").cost

    least = least_chi2(np.ones(3, dtype=bool), data)
    for index, param in enumerate(hl.profile(experiment).as_dict()["params"].values()):
        is_free = np.arange(3) != index
        right = [least_chi2(is_free, data - value * design[:, index]) for value in param["values"]]
        assert param["delta_chi2"] == pytest.approx(np.subtract(right, least), abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("surrogate", [False, True])
def test_a_curve_finds_the_valley_along_the_cliff_at_a_cut(surrogate):
    """Just inside the cut at b = 2, the best value of a moves from 0 to 3."""

    def chi2(a, b):
        return (a - 3 * np.exp((b - 2) / 0.1)) ** 2 + b**2

    info = {
        "likelihood": {"box": lambda a, b: -chi2(a, b) / 2},
        "prior": {"cut": "lambda b: 0 if b < 2 else -np.inf"},
        "params": {name: {"prior": [-9, 9], "ref": 0.1} for name in "ab"},
    }
    param = hl.profile(info, "a", surrogate=surrogate).as_dict()["params"]["a"]
    values = np.array(param["values"])
    right = chi2(values[:, None], np.linspace(-1, 2, 30_001)).min(axis=1)
    assert values.max() > 4.4  # The curve is at 6 there.
    assert np.array(param["delta_chi2"])[right < 6] == pytest.approx(right[right < 6], abs=0.05)


def test_a_curve_changes_to_a_branch_that_has_no_minimum_of_its_own():
    """At low c, the best fit jumps to the other arm of the parabola."""
    experiment = hl.Experiment(
        data=[0.5, 0, 0],
        covariance=np.full(3, 0.49),
        correction="none",
        model=lambda a, b, c: np.array([a, 4 * (b - a**2), c - a * b]),
        priors={"a": (-3, 3), "b": (-1, 5), "c": (-9, 9)},
    )
    param = hl.profile(experiment, "c").as_dict()["params"]["c"]
    c = np.array(param["values"])[:, None]
    a = np.linspace(-3, 3, 60_001)
    b = np.clip((16 * a**2 + a * c) / (16 + a**2), -1, 5)
    right = np.min((a - 0.5) ** 2 + 16 * (b - a**2) ** 2 + (c - a * b) ** 2, axis=1) / 0.49
    assert min(param["others"]["a"]) < -0.5
    assert np.array(param["delta_chi2"])[right < 8] == pytest.approx(right[right < 8], abs=0.02)


@pytest.mark.long
def test_a_narrow_bump_is_found_beside_many_wide_and_shallow_ones():
    def model(x, height, centre, width, level):
        return height * np.exp(-(((x - centre) / width) ** 2) / 2) + level

    x = np.linspace(0.1, 3, 12)
    data = model(x, 0.8, 1.4, 0.3, 0) + 0.3 * np.random.default_rng(3).normal(size=12)
    priors = {"height": (0, 5), "centre": (0, 3), "width": (0.2, 1), "level": (-2, 2)}
    experiment = hl.Experiment(
        x=x, data=data, covariance=np.full(12, 0.09), correction="none", model=model, priors=priors
    )

    def least_chi2(centre):
        shapes = model(x, 1, centre, np.linspace(0.2, 1, 401)[:, None], 0)
        shapes -= shapes.mean(axis=1, keepdims=True)
        heights = np.clip(shapes @ data / np.sum(shapes**2, axis=1), 0, 5)
        return np.sum((data - data.mean() - heights[:, None] * shapes) ** 2, axis=1).min() / 0.09

    param = hl.profile(experiment, "centre").as_dict()["params"]["centre"]
    right = np.array([least_chi2(value) for value in param["values"]])
    assert len(param["pieces68"]) == 2
    assert param["delta_chi2"] == pytest.approx(right - right.min(), abs=0.02)


def measured_within(cut, **params):
    """Two parameters are measured as 0.9 and 0.8, with errors of 0.3."""
    like = {"data": [0.9, 0.8], "covariance": [0.09, 0.09], "correction": "none"}
    return {
        "likelihood": {LIKE: like | {"model": lambda x, a, b: np.array([a, b])}},
        "prior": {"cut": f"lambda a, b: 0 if {cut} else -np.inf"},
        "params": {"a": {"prior": [-2, 2]}, "b": {"prior": [-2, 2]}, **params},
    }


@pytest.mark.long
def test_a_curve_follows_a_round_cut_to_its_end_without_endless_fits_beyond():
    result = hl.profile(measured_within("a**2 + b**2 < 1"), "a").as_dict()
    a = np.array(result["params"]["a"]["values"])
    chi2 = ((a - 0.9) ** 2 + np.maximum(0.8 - np.sqrt(1 - a**2), 0) ** 2) / 0.09
    least = (np.hypot(0.9, 0.8) - 1) ** 2 / 0.09
    assert result["params"]["a"]["delta_chi2"] == pytest.approx(chi2 - least, abs=0.02)
    assert result["calls"] < 50_000


@pytest.mark.long
def test_a_derived_parameter_on_its_own_cut_has_the_threshold_of_one_bound():
    info = measured_within("a + b < 1.8", total={"derived": "lambda a, b: a + b"})
    param = hl.profile(info, "total").as_dict()["params"]["total"]
    assert param["values"][-1] == pytest.approx(1.8, abs=1e-4)
    assert param["threshold95"][-1] == pytest.approx(stats.norm.ppf(0.95) ** 2, abs=0.02)
