"""Null tests: their false alarms, their inputs, and what they say."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import command, long, report, write_config


def single(**options):
    return hl.null_test(**options).as_dict()["tests"]["data"]


def assert_uniform(values, step=0.0):
    assert stats.kstest(values, "uniform").statistic < step + 1.95 / np.sqrt(len(values))


@pytest.mark.parametrize("expected", ["zero", "a vector", "mean"])
def test_the_three_p_values_agree_with_plain_algebra(line, expected):
    n = line.n
    p = line.p
    mean = line.simulations.mean(axis=0)
    vector = {"zero": 0, "a vector": 2 * line.x + 1, "mean": mean}[expected]
    given = "mean" if expected == "mean" else vector
    result = single(data=line.data, simulations=line.simulations, expected=given)
    chi2 = (line.data - vector) @ np.linalg.solve(line.s, line.data - vector)
    statistic = chi2 * (n - p) / (p * (n - 1)) * (n / (n + 1) if expected == "mean" else 1)
    assert result["chi2"] == pytest.approx(chi2)
    assert result["p_value"] == pytest.approx(stats.f(p, n - p).sf(statistic))
    assert result["sigma"] == pytest.approx(stats.norm.isf(result["p_value"] / 2))
    assert result["usual_p_value"] == pytest.approx(stats.chi2(p).sf(line.hartlap * chi2))


@pytest.mark.parametrize(
    ("n", "p", "skewed", "offset", "expected", "scale"),
    [
        (30, 20, False, 0, 0, 1),
        long(30, 10, True, 0, 0, 1),
        long(20, 60, True, 0, 0, 1),
        (20, 60, True, 5, "mean", 1),
        (20, 60, False, 5, 0, 1),
        long(20, 19, False, 5, 0, 1),
        (20, 20, True, 0, 0, 1),
        long(12, 8, False, 5, "mean", 0.1),
    ],
)
def test_p_values_are_uniform_under_the_null(n, p, skewed, offset, expected, scale, rng):
    """An `offset` gives the simulations a mean that the data share only under "mean"."""
    results = []
    for _ in range(400):
        noise = (rng.normal(size=(n + 1, p)) + rng.normal(size=(n + 1, 1))) / np.sqrt(2)
        noise = np.exp(noise) - np.exp(0.5) if skewed else noise
        data = np.sqrt(scale) * noise[0] + offset * (expected == "mean")
        options = {"expected": expected, "covariance_scale": scale}
        results.append(single(data=data, simulations=noise[1:] + offset, **options))
    assert_uniform([result["rank_p_value"] for result in results], 1 / n)
    if n <= p:
        assert {(result["p_value"], result["trust"]) for result in results} == {(None, "rank")}
    elif not skewed:
        assert_uniform([result["p_value"] for result in results])
        assert np.mean([result["trust"] == "rank" for result in results]) < 0.02


@pytest.mark.long
def test_the_worst_of_20_correlated_tests_has_a_uniform_p_value(rng):
    count = 800
    results = []
    for _ in range(count):
        noise = rng.normal(size=(20, 100, 3)) + 3 * rng.normal(size=(100, 3))
        tests = dict(enumerate(noise))
        data, simulations = ({n: rows[i] for n, rows in tests.items()} for i in (0, slice(1, None)))
        results.append(hl.null_test(data=data, simulations=simulations).as_dict()["p_value"])
    assert_uniform(results, 0.01)
    assert np.mean(np.less_equal(results, 0.05 + 1e-9)) == pytest.approx(
        0.05, abs=3.5 * np.sqrt(0.05 / count)
    )


def test_a_gross_failure_goes_beyond_the_reach_of_the_ranks(rng):
    noise = rng.normal(size=(2, 101, 5))
    data = {"sound": noise[0, 0], "broken": noise[1, 0] + 9}
    result = hl.null_test(
        data=data, simulations=dict(zip(data, noise[:, 1:], strict=True))
    ).as_dict()
    assert (result["worst"], result["tests"]["broken"]["rank_p_value"]) == (
        "broken",
        pytest.approx(1 / 101),
    )
    assert result["p_value"] == pytest.approx(2 * result["tests"]["broken"]["p_value"])


def test_data_that_are_absurdly_far_out_get_a_finite_sigma(rng):
    result = single(data=np.full(12, 1e12), simulations=rng.normal(size=(500, 12)))
    assert result["rank_p_value"] == pytest.approx(1 / 501)
    assert result["trust"] == "p_value"
    assert 100 < result["sigma"] < 200


def test_heavy_tails_make_it_trust_the_rank(rng):
    result = hl.null_test(data=np.full(5, 4.0), simulations=rng.standard_t(3, (1000, 5)))
    numbers = result.as_dict()
    assert (
        numbers["p_value"]
        == numbers["tests"]["data"]["rank_p_value"]
        > 3 * numbers["tests"]["data"]["p_value"]
    )
    assert "Trust the rank" in " ".join(str(result).split())


@pytest.mark.parametrize("n", [200, 15])
def test_a_chi2_that_is_too_good(n, rng):
    data, *simulations = rng.normal(size=(n + 1, 30))
    assert not single(data=data, simulations=simulations)["too_good"]
    assert single(data=data / 5, simulations=simulations)["too_good"]


def test_a_sample_covariance_matrix_gives_the_p_value_but_no_rank(line):
    options = {"data": line.data, "expected": 2 * line.x + 1}
    full = single(simulations=line.simulations, **options)
    published = single(covariance=line.s, n_sims=line.n, **options)
    assert (published["p_value"], published["rank_p_value"]) == (
        pytest.approx(full["p_value"]),
        None,
    )


def test_an_exact_covariance_gives_the_p_value_of_chi2(line):
    options = {"data": line.data, "expected": 2 * line.x + 1}
    exact = single(covariance=line.s, **options)
    assert exact["p_value"] == pytest.approx(stats.chi2(line.p).sf(line.chi2()))


def test_resamples_have_no_rank(line):
    options = {"data": line.data, "expected": 2 * line.x + 1}
    assert (
        single(simulations=line.simulations, resampling="jackknife", **options)["rank_p_value"]
        is None
    )


def test_the_command_reads_columns_of_files_and_cuts_them(line):
    np.savetxt("data.txt", np.c_[line.x, line.data, line.data - 2 * line.x - 1], header="x y B")
    np.savetxt("mocks.txt", line.simulations)
    chi2 = pytest.approx(line.chi2(keep=line.x < 2))
    words = ["null-test", "--data", "{file: data.txt, columns: B}", "--simulations", "mocks.txt"]
    words += ["--x", "{file: data.txt, columns: x}", "--x-range", 0, 2]
    result = report(*words)
    assert result["tests"]["data"]["chi2"] == chi2
    assert Path(result["figure"]).stat().st_size > 0


def test_an_analysis_with_fixed_parameters_is_tested_under_its_cuts(line):
    chi2 = pytest.approx(line.chi2(keep=line.x < 2))
    write_config(line.info({"a": 2.0, "b": 1.0}, x_range=[0, 2]))
    assert report("null-test", "run.yaml")["tests"]["data"]["chi2"] == chi2
    fixed = line.experiment(priors={"a": 2, "b": 1}, x_range=[0, 2])
    assert single(subject=fixed)["chi2"] == chi2


def test_several_tests_each_have_their_cuts_and_their_panel(line):
    np.savetxt("data.txt", np.c_[line.x, line.data, line.data - 2 * line.x - 1], header="x y B")
    np.savetxt("mocks.txt", line.simulations)
    chi2 = pytest.approx(line.chi2(keep=line.x < 2))
    data = {"all": line.data - 2 * line.x - 1, "cut": {"file": "data.txt", "columns": "B"}}
    both = hl.null_test(data=data, simulations="mocks.txt", x=line.x, x_range={"cut": [0, 2]})
    assert [test["chi2"] for test in both.as_dict()["tests"].values()] == [
        pytest.approx(line.chi2()),
        chi2,
    ]
    assert "The worst of the 2 tests" in str(both)
    assert len(both.figure().axes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            lambda d, s: {"data": {"a": d, "b": d}, "simulations": {"a": s, "b": s[:30]}},
            "test b has 30 sim",
        ),
        (
            lambda d, s: {"data": {"a": d, "b": d}, "simulations": {"a": s, "c": s}},
            "the same names",
        ),
        (
            lambda d, s: {"data": d, "simulations": s, "expected": d[:5]},
            "expected: it has length 5",
        ),
        (
            lambda d, s: {"data": d, "covariance": np.cov(s.T), "expected": "mean"},
            "needs independent",
        ),
        (
            lambda d, s: {"data": d, "simulations": s[:9], "resampling": "jackknife"},
            "cannot be ranked",
        ),
        (lambda d, s: {"simulations": s}, "give data and simulations"),
    ],
)
def test_bad_input_of_a_null_test_is_refused(line, options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.null_test(**options(line.data, line.simulations))


@pytest.fixture
def twins(rng):
    """Two copies of one test, whose worst is no worse than either if they stay paired."""
    data, *mocks = rng.normal(size=(41, 3))
    return {"u": data + 0.8, "v": data + 0.8}, np.array(mocks)


def assert_ranked_as_one(result, data, mocks):
    alone = single(data=data["u"], simulations=mocks)
    assert (result["method"], result["p_value"]) == ("rank", pytest.approx(alone["rank_p_value"]))


def test_tests_that_exclude_different_rows_stay_paired(twins):
    data, mocks = twins
    result = hl.null_test(data=data, simulations=mocks, exclude_sims={"u": [0], "v": [30, 35]})
    numbers = result.as_dict()
    assert_ranked_as_one(numbers, data, np.delete(mocks, [0, 30, 35], axis=0))
    assert [test["n_sims"] for test in numbers["tests"].values()] == [39, 38]
    assert "among the 37 that they share" in str(numbers["warnings"])


def test_tests_that_lack_different_files_stay_paired(twins):
    data, mocks = twins
    for number, mock in enumerate(mocks):
        np.savetxt(f"u_{number}_z1.txt", mock)
        np.savetxt(f"v_{number:03}.txt", mock)
    Path("u_0_z1.txt").unlink()
    Path("v_039.txt").unlink()
    result = hl.null_test(data=data, simulations={"u": "u_*", "v": "v_*"})
    assert_ranked_as_one(result.as_dict(), data, mocks[1:39])


def test_frames_in_another_order_stay_paired(twins):
    data, mocks = twins
    frame = pd.DataFrame(mocks).rename(index="mock{}".format)
    result = hl.null_test(data=data, simulations={"u": frame, "v": frame[::-1]})
    assert_ranked_as_one(result.as_dict(), data, mocks)


def test_the_likelihoods_of_an_analysis_stay_paired(twins):
    data, mocks = twins
    options = {"data": data["u"], "simulations": mocks, "priors": {"a": 0}}
    options["model"] = {"templates": {"a": np.ones(3)}}
    experiments = [hl.Experiment(**options, exclude_sims=row) for row in (0, 39)]
    assert_ranked_as_one(hl.null_test(experiments).as_dict(), data, mocks[1:39])


@pytest.mark.long
def test_the_command_can_declare_the_jackknife_that_it_notices(line):
    data = line.simulations.mean(axis=0)
    np.savetxt("data.txt", data)
    np.savetxt("rows.txt", (line.n * data - line.simulations) / (line.n - 1))
    words = ["null-test", "--data", "data.txt", "--simulations", "rows.txt"]
    assert "[undeclared-resamples]" in str(report(*words)["warnings"])
    chi2 = report(*words, "--resampling", "jackknife")["tests"]["data"]["chi2"]
    assert chi2 == pytest.approx(line.n * data @ np.linalg.solve(line.s, data))


def test_an_analysis_with_free_parameters_is_refused(line):
    assert "has no free parameter, and this analysis has a, b" in command(
        "null-test", line.write(), status=1
    )


def test_a_failed_mock_is_named_in_the_result(line):
    mocks = line.simulations + 100
    for number, mock in enumerate([0 * mocks[0], *mocks]):
        np.savetxt(f"pk_{number}.txt", mock)
    np.savetxt("data.txt", line.data + 100)
    words = ["null-test", "--data", "data.txt", "--simulations", "pk_*.txt", "--expected", "mean"]
    assert "row 0 (pk_0.txt) is" in report(*words)["warnings"][0]


def test_a_failed_mock_can_be_left_out_by_row_or_by_file(line):
    mocks = line.simulations + 100
    for number, mock in enumerate([0 * mocks[0], *mocks]):
        np.savetxt(f"pk_{number}.txt", mock)
    np.savetxt("data.txt", line.data + 100)
    words = ["null-test", "--data", "data.txt", "--simulations", "pk_*.txt", "--expected", "mean"]
    right = single(data=line.data + 100, simulations=mocks, expected="mean", covariance_scale=2)
    for name in ("0", "pk_0.txt"):
        result = report(*words, "--exclude-sims", name, "--covariance-scale", 2)
        assert result["tests"]["data"] == pytest.approx(right)
        assert "Simulation" not in str(result["warnings"])


def test_a_mock_of_nans_is_refused_with_advice_to_exclude_it(line):
    mocks = line.simulations + 100
    for number, mock in enumerate([0 * mocks[0], *mocks]):
        np.savetxt(f"pk_{number}.txt", mock)
    np.savetxt("data.txt", line.data + 100)
    words = ["null-test", "--data", "data.txt", "--simulations", "pk_*.txt", "--expected", "mean"]
    Path("pk_0.txt").write_text("nan\n" * line.p)
    assert "name it in exclude_sims" in command(*words, status=1)
