"""Suites as they are published, and what is wrong with some."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hartlap_like import InputError

from suites import Suite

POINT = [0.1, 0.2]


@pytest.fixture
def suite(rng):
    return Suite(rng, n=24)


def assert_same(suite, fields, rows=slice(None), **options):
    params = dict(zip("ab", suite.nodes[rows].T, strict=True))
    expected = suite.experiment({"params": params, "vectors": suite.vectors[rows]}).log_like(POINT)
    assert suite.experiment(fields, **options).log_like(POINT) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("LH_{}".format, "pk_{:03}.txt".format),
        ("LH_{}".format, "pk_LH_{}.txt".format),
        (lambda i: 5 * i + 100, lambda i: f"pk_{5 * i + 100}.txt"),
        (lambda i: "abcdefghijklmnopqrstuvwx"[i] * 2, lambda i: f"pk_{chr(97 + i) * 2}.txt"),
    ],
)
def test_files_are_matched_to_the_labels_of_a_shuffled_table(suite, label, name, caplog):
    table = suite.write_table(label, suite.rng.permutation(24))
    assert_same(suite, {"params": table, "vectors": suite.write_files(name)})
    assert not caplog.text


@pytest.mark.parametrize("first", [0, 1, 1000])
def test_files_are_numbered_as_the_rows_of_a_table_without_labels(suite, first):
    files = suite.write_files(lambda i: f"pk_{i + first}.txt")
    assert_same(suite, {"params": suite.write_table(lambda i: ""), "vectors": files})


@pytest.mark.parametrize("label", ["LH_{}".format, lambda i: ""])
def test_a_missing_file_moves_no_other(suite, label, caplog):
    rows = np.delete(np.arange(24), 9)
    fields = {"params": suite.write_table(label), "vectors": suite.write_files(rows=rows)}
    assert_same(suite, fields, rows)
    assert "1 rows of params (table.txt) have no vector" in caplog.text


def test_numbers_that_could_start_at_0_or_1_are_refused(suite):
    fields = {
        "params": suite.write_table(lambda i: ""),
        "vectors": suite.write_files(rows=range(1, 24)),
    }
    with pytest.raises(InputError, match="numbered from 1 to 23, which does not show"):
        suite.experiment(fields)


def test_a_file_without_a_row_is_named(suite):
    fields = {"params": suite.write_table(order=range(23)), "vectors": suite.write_files()}
    with pytest.raises(InputError, match=r"no row for row 23 \(pk_23.txt\)"):
        suite.experiment(fields)
    assert_same(suite, fields | {"exclude_sims": "pk_23.txt"}, slice(23))


def test_data_frames_are_matched_by_their_index(suite):
    index = [f"c{i}" for i in range(24)]
    table = pd.DataFrame(suite.nodes, index, ["a", "b"])
    vectors = pd.DataFrame(suite.vectors, index).iloc[::-1]
    assert_same(suite, {"params": table, "vectors": vectors})
    assert_same(suite, {"params": {"a": table["a"], "b": table["b"].iloc[::-1]}})


def test_nodes_are_left_out_as_simulations_are(suite):
    os.mkdir("suite")
    np.save("suite/vectors.npy", suite.vectors.T)
    fields = {"vectors": {"file": "vectors.npy", "transposed": True}}
    assert_same(suite, fields, np.r_[0, 2:21], path="suite", exclude_sims=1, n_sims=20)


def test_without_priors_every_varying_column_is_a_parameter(suite):
    table = suite.write_table()
    assert suite.experiment({"params": table}, priors=None).params == ("b", "a")


def test_an_unused_parameter_is_pointed_out(suite, caplog):
    table = suite.write_table()
    suite.experiment({"params": table}, priors={"a": (-1, 1)})
    assert "no parameter is called b, so" in caplog.text


def test_a_column_that_was_left_out_on_purpose_is_not_pointed_out(suite, caplog):
    table = suite.write_table()
    suite.experiment({"params": {"file": table, "columns": ["a"]}}, priors={"a": (-1, 1)})
    assert not caplog.text


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def one_at_a_time(suite):
    suite.nodes = suite.nodes * np.eye(2)[np.arange(24) % 2]
    return {"vectors": 20 * suite.nodes[:, :1] ** 2 + suite.model(suite.nodes) + suite.draw(24)}


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (lambda s: {"vectors": s.vectors[:23]}, {}, "has 24 rows, and there are 23 vectors"),
        (lambda s: {"params": {"a": s.nodes[:, 0], "b": [1, 2]}}, {}, "a has 24, b has 2 values"),
        (lambda s: {}, {"n_sims": 7}, "needs at least 8 nodes, and the suite has 7"),
        (lambda s: {}, {"n_sims": 25}, "the suite has 24 nodes"),
        (lambda s: {"params": {"a": s.nodes[:, 0], "b": [1] * 24}}, {}, "b never varies"),
        (lambda s: {"params": dict.fromkeys("ab", s.nodes[:, 0])}, {}, "a, b vary only together"),
        (lambda s: {"params": s.write_table()}, {"priors": {"c": (0, 1)}}, "has no parameter c"),
        (lambda s: {"params": s.nodes}, {}, "its columns have no names"),
        (
            lambda s: {"vectors": changed(s.vectors, (5, 2), np.nan)},
            {},
            "row 5, bin 2 is NaN.*failed",
        ),
        (lambda s: {"vectors": changed(s.vectors, 5, 0)}, {}, "row 5 has 0 in every bin"),
        (lambda s: {"vectors": changed(s.vectors, 5, s.vectors[3])}, {}, "row 3 = row 5"),
        (lambda s: {"vectors": s.vectors[:, 1:]}, {}, "length 19, and the data have length 20"),
        (lambda s: {"log": True}, {}, r"vectors: row 0, bin \d+ is -.*no logarithm"),
        (lambda s: {"log": True, "vectors": np.exp(s.vectors)}, {}, "data: bin .* no logarithm"),
        (lambda s: {"log": True}, {"covariance": np.eye(20)}, "that of the logarithms"),
        (lambda s: {}, {"priors": {"a": stats.loguniform(1, 2), "b": 0}}, "prior is log-uniform"),
        (one_at_a_time, {}, "no node varies a, b together.*Latin hypercube"),
        (lambda s: {"noise": 0}, {}, "Give `simulations`"),
        (lambda s: {"vectors": s.model(s.nodes)}, {}, "have no noise"),
        (lambda s: {"vectors": s.model(s.nodes)}, {"covariance": np.eye(20)}, "have `noise: 0`"),
        (lambda s: {}, {"simulations": np.eye(20)[:9] + 1}, "needs at least 10 `simulations`"),
        (lambda s: {}, {"window": np.eye(20, 30)}, "length 20, and the window has 30 columns"),
        (lambda s: {"nodes": 1}, {}, "unknown field 'nodes'"),
    ],
)
def test_a_bad_suite_is_refused(suite, fields, options, message):
    with pytest.raises(InputError, match=message):
        suite.experiment(fields(suite), **options)


def test_one_parameter_at_a_time_serves_for_a_plane(suite, caplog):
    one_at_a_time(suite)
    suite.experiment({"vectors": suite.nodes @ suite.draw(2) * 10 + suite.draw(24)})
    assert "that term is taken to be small" in caplog.text


@pytest.mark.parametrize("order", [["sim", "a", "b"], ["b", "a", "sim"]])
def test_a_sorted_table_is_matched_by_its_column_of_numbers(suite, order):
    table = pd.DataFrame(suite.nodes, columns=["a", "b"]).assign(sim=range(24))
    table.sort_values("a")[order].to_csv("table.csv", index=False)
    by_name = {name: {"file": "table.csv", "columns": name} for name in "ab"}
    for params in ("table.csv", by_name):
        assert_same(suite, {"params": params, "vectors": suite.write_files()})
