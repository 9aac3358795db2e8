"""Every point of a profile's curve, against a minimum that was found independently."""

import numpy as np
import pytest
from scipy import optimize

import hartlap_like as hl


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
