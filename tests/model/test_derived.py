"""Derived parameters, in chains and in the studies."""

import math

import numpy as np
import pytest
from cobaya.theory import Theory
from scipy import stats

import hartlap_like as hl

from helpers import load_chain

FUNCTIONS = {
    "arrays": lambda a, b: a * np.sqrt(np.abs(b)),
    "numbers": lambda a, b: a * math.sqrt(abs(b)),
    "branch": lambda a, b: a if a > 2 * b else b,
    "sum_over_rows": lambda a, b: a / np.sum([a, b]),
}


class Doubling(Theory):
    params = {"a": None, "twice": {"derived": True}}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"twice": 2 * params["a"]}


@pytest.mark.parametrize("front_end", ["python", "cobaya"])
def test_each_row_of_the_chain_has_the_function_of_that_row(line, front_end):
    subject = line.experiment(derived=FUNCTIONS)
    if front_end == "cobaya":
        subject = line.info()
        subject["params"] = subject["params"] | {n: {"derived": f} for n, f in FUNCTIONS.items()}
    hl.sample(subject, ess=300, seed=1, output="run")
    chain = load_chain("run")
    for name, function in FUNCTIONS.items():
        np.testing.assert_allclose(chain[name], [*map(function, chain["a"], chain["b"])], 1e-5)


def test_a_function_that_changes_its_argument_leaves_the_chain_alone(line):
    def doubled(a):
        a *= 2
        return a

    plain, ours = (line.experiment(derived=functions) for functions in (None, {"doubled": doubled}))
    chains = [hl.sample(functions, ess=300, seed=1).samples for functions in (plain, ours)]
    np.testing.assert_array_equal(chains[0]["a"], chains[1]["a"])


def test_a_forecast_is_that_of_the_analysis_that_samples_it(line):
    derived = hl.forecast(line.experiment(derived={"total": lambda a, b: a + 2 * b})).as_dict()
    priors = {"total": (-50, 50), "b": (-20, 20)}
    sampled = line.experiment(model=lambda x, total, b: (total - 2 * b) * x + b, priors=priors)
    expected = hl.forecast(sampled).as_dict()["params"]["total"]
    assert derived["params"]["total"] == pytest.approx(expected, rel=1e-6)
    assert (derived["derived"], np.shape(derived["covariance"])) == (["total"], (2, 2))


def test_a_stationary_function_gets_no_forecast(line):
    experiment = line.experiment(derived={"square": lambda a: (a - 2) ** 2})
    result = hl.forecast(experiment, fiducial={"a": 2, "b": 1}).as_dict()
    assert "square" not in result["params"]
    assert result["warnings"][0].startswith("[no-gradient] the derived square")


def test_its_coverage_is_the_closed_form(line):
    """An increasing function of a linear combination is covered as often as a parameter is."""
    experiment = line.experiment(derived={"curved": lambda a, b: np.exp(a - b)})
    trials = 600
    rows = hl.coverage(experiment, trials=trials, corrections=["none", "matched"]).as_dict()
    for name, row in rows["corrections"].items():
        expected = hl.predicted_coverage(name, n_sims=line.n, n_bins=line.p, n_params=2)
        error = np.sqrt(expected * (1 - expected) / trials)
        assert row["params"]["curved"]["coverage68"] == pytest.approx(expected, abs=3.5 * error)


def test_the_output_of_a_theory_and_a_function_of_it_are_reported(line):
    info = line.info(correction="matched") | {"theory": {"doubling": Doubling}}
    info["params"] = info["params"] | {"thrice": {"derived": "lambda twice, a: twice + a"}}
    params = hl.forecast(info).as_dict()["params"]
    assert params["thrice"]["sd"] == pytest.approx(3 * params["a"]["sd"])
    result = hl.coverage(info, trials=20, corrections="matched").as_dict()
    assert result["truth"]["twice"] == pytest.approx(2 * result["truth"]["a"])
    params = result["corrections"]["matched"]["params"]
    assert params["thrice"]["coverage68"] == params["twice"]["coverage68"] > 0.4


def test_it_may_use_a_prefix_a_fixed_parameter_and_an_earlier_one(line):
    derived = {"total": lambda a, s_b: a + s_b, "half": lambda total, factor=0.5: factor * total}
    experiment = line.experiment(prefix="s_", priors={"s_a": None, "s_b": 1}, derived=derived)
    best = hl.calibrate(experiment).as_dict()["best_fit"]
    assert best["half"] == pytest.approx((best["s_a"] + 1) / 2)


def test_the_same_code_with_its_arguments_swapped_is_another_function(line):
    first = line.experiment(derived={"gap": lambda a, b: a - b})
    swapped = line.experiment(derived={"gap": lambda b, a: b - a})
    with pytest.raises(hl.InputError, match="gap"):
        hl.calibrate([first, swapped])


def test_experiments_share_one_only_if_it_is_the_same(line):
    first = line.experiment(derived={"total": lambda a, b: a + b})
    same = line.experiment(derived={"total": lambda a, b: a + b})
    other = line.experiment(derived={"total": lambda a, b: a - b})
    assert list(hl.calibrate([first, same]).as_dict()["best_fit"]) == ["a", "b", "total"]
    with pytest.raises(hl.InputError, match="total is derived in experiment_1 by another"):
        hl.calibrate([first, other])


def test_it_stays_through_compress_and_a_resume(line):
    priors = {"a": stats.norm(2, 1), "b": (-9, 9)}
    small = hl.compress(line.experiment(priors=priors, derived=FUNCTIONS)).experiment
    hl.sample(small, ess=200, seed=1, output="run")
    resumed = hl.sample(small, ess=900, seed=1, output="run", resume=True).as_dict()
    assert list(resumed["params"]) == ["a", "b", *FUNCTIONS]


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"s": "lambda a: a"}, "derived must be"),
        ({"a": lambda b: b}, "a is a parameter already"),
        ({"chi2": lambda b: b}, "chi2 is a column of the chain"),
        ({"s 8": lambda b: b}, "no valid name"),
        ({"s": lambda typo: typo}, "it takes typo. Use only these names: a, b"),
        ({"s": lambda c: c}, "it takes c, which is marginalised"),
        ({"s": lambda a: [a, a]}, "the derived s: it gives .* Make it one number"),
    ],
)
def test_a_faulty_one_is_named(line, derived, message):
    marginalise = {"c": {"template": line.x**2}}
    with pytest.raises(hl.InputError, match=message):
        hl.calibrate(line.experiment(derived=derived, marginalise=marginalise))


def test_it_cannot_be_a_null(line):
    with pytest.raises(hl.InputError, match="total is derived, so it cannot be set"):
        hl.significance(line.experiment(derived={"total": lambda a, b: a + b}), {"total": 0})


def test_an_interval_that_ends_at_a_clipped_truth_holds_it(line):
    derived = {"excess": lambda a: max(a - 2.5, 0), "root": lambda a: np.sqrt(a - 2.5)}
    options = {"truth": {"a": 1}, "trials": 10, "corrections": "matched"}
    result = hl.coverage(line.experiment(derived=derived), **options).as_dict()
    params = result["corrections"]["matched"]["params"]
    assert (params["excess"]["coverage68"], params["root"]["coverage68"]) == (1, None)
    assert result["warnings"][0].startswith("[undefined-derived] the derived root")


def test_a_sample_names_one_that_some_rows_lack(line):
    (slope, _), _ = line.solution()
    derived = {"root": lambda a: np.sqrt(a - slope)}
    result = hl.sample(line.experiment(derived=derived, correction="matched"), ess=200, seed=1)
    assert result.as_dict()["warnings"][0].startswith("[undefined-derived] the derived root")


def test_a_step_gets_no_forecast(line):
    experiment = line.experiment(derived={"step": lambda a: float(a > 2)})
    assert "step" not in hl.forecast(experiment, fiducial={"a": 2.005, "b": 1}).as_dict()["params"]
