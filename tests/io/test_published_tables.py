"""Columns that are not used, and columns of standard deviations."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hartlap_like as hl
from hartlap_like.io import limits
from hartlap_like.io.nodes import NodeTable
from hartlap_like.io.sources import Source
from hartlap_like.io.suite import read_suite

A = [0.25, 1.5, 2.125, 3.75]
B = [-1.5, 20.25, 0.125, 7.5]
CELLS = [
    *("failed", "a long note on this run", "run 3 failed", "2021-03-04 12:00:01", "", "--"),
    *("0.1,0.2", "[0.1, 0.2]", "1,2,3", "a;b", "run #3", "12 h", "<0.01", "two\nlines"),
]


def column(name, file="t", **fields):
    return Source.parse("data", {"file": file, "columns": name, **fields}).read_vector().values


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t.", " ."])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_any_cell_may_stand_in_a_column_that_is_not_used(delimiter, decimal, place):
    for cell in CELLS:
        if delimiter == " " and cell in ("", "two\nlines"):
            continue
        for odd_rows in ([0], [3], [0, 1, 2, 3]):
            rows = [
                [str(value).replace(".", decimal) for value in pair]
                for pair in zip(A, B, strict=True)
            ]
            for number, row in enumerate(rows):
                row.insert(place, cell if number in odd_rows else "7")
            header = ["a", "b"]
            header.insert(place, "note")
            with open("t", "w", newline="") as file:
                csv.writer(file, delimiter=delimiter).writerows([header, *rows])
            assert column(["a", "b"]).tolist() == A + B, cell


@pytest.mark.parametrize(
    "text",
    [
        "# a b note\n0.25 -1.5 see the long note\n1.5 20.25\n2.125 0.125 run 3 failed\n3.75 7.5\n",
        "a b\n0.25 -1.5\n1.5 20.25 rerun\n2.125 0.125\n3.75 7.5 ok",
        "t a b\nBGS very bright 0.25 -1.5\nLRG 1.5 20.25\nELG low 2.125 0.125\nQSO 3.75 7.5\n",
        "a t b\n0.25 a very bright one -1.5\n1.5 LRG 20.25\n2.125 ELG 0.125\n3.75 QSO 7.5\n",
        "a,m,b\n0.25,[1, 2],-1.5\n1.5,[],20.25\n2.125,[3],0.125\n3.75,[4, 5, 6],7.5\n",
    ],
)
def test_free_text_needs_no_quotes_where_its_end_is_plain(text):
    Path("t").write_text(text)
    assert column(["a", "b"]).tolist() == A + B


def test_a_title_with_numbers_is_no_row():
    Path("t").write_text("Results at z = 0.5 for 2 samples\nLRG 0.25 -1.5\nELG 1.5 20.25\n")
    assert column(1).tolist() == A[:2]


def test_a_remark_far_down_a_long_table_is_skipped():
    Path("t").write_text("1.5 2\n" * 600 + "1.5 2 was run again\n")
    assert column(0).tolist() == [1.5] * 601


def test_a_row_that_lacks_a_number_is_not_taken_for_one_with_a_remark():
    Path("t").write_text("1.5 2.5 3.5 a\n4.5 6.5 b\n7.5 8.5 9.5 c\n")
    with pytest.raises(hl.InputError, match="line 2"):
        column(1)


def test_one_row_may_end_in_a_label_that_chooses_it():
    Path("t").write_text("# z value quantity\n0.35 8.9 DV_over_rs\n")
    assert column("value", rows={"quantity": "DV_over_rs"}).tolist() == [8.9]


def test_a_stray_cell_is_refused_only_where_it_is_used():
    Path("t").write_text("a b\n1 2\n3 4x\n5 6\n")
    assert column("b", rows=[2, 3]).tolist() == [6]
    with pytest.raises(hl.InputError, match="line 3: '4x' is not a number"):
        column("b")


def test_a_row_of_totals_is_no_data():
    Path("t").write_text("n a b\n0 1 2\n1 3 4\nTotal 4 6\n")
    with pytest.raises(hl.InputError, match="line 4: 'Total'"):
        column("b")


@pytest.fixture
def odd_columns():
    return {
        "day": pd.to_datetime(["2021-03-04", None, "2021-03-06", "2021-03-07"]),
        "date": [datetime.date(2021, 3, day) for day in range(1, 5)],
        "note": ["fine", None, "rerun", np.nan],
        "masses": [[0.1], [0.1, 0.2], [], None],
        "kind": pd.Categorical(list("xyxy")),
    }


@pytest.mark.parametrize("form", ["frame", "csv", "records"])
def test_a_table_of_parameters_may_hold_anything_beside_them(odd_columns, form):
    more = {"hours": [1.5, "n/a", "> 3", 2], "blank": np.nan}
    frame = pd.DataFrame({"a": A} | odd_columns | more | {"b": B})
    frame.to_csv("t")
    source = {"frame": frame, "csv": "t", "records": frame.to_records()}[form]
    table = NodeTable.read(source, Path())
    assert table.varied_names == ["a", "b"]
    assert [table.columns[name].tolist() for name in "ab"] == [A, B]


@pytest.mark.parametrize("file", ["t.fits", "t.h5", "t.npy", None])
def test_a_binary_table_of_parameters_may_hold_vectors_and_words(file):
    table = pytest.importorskip("astropy.table").Table(
        {"a": A, "masses": np.eye(4), "day": [b"2021-03-04"] * 4, "gap": [np.nan] * 4, "b": B}
    )
    if file == "t.npy":
        np.save(file, table.as_array())
    elif file == "t.h5":
        with pytest.importorskip("h5py").File(file, "w") as store:
            store["t"] = table.as_array()
    elif file:
        table.write(file)
    columns = NodeTable.read(file or table, Path()).columns
    assert {name: values.tolist() for name, values in columns.items()} == {"a": A, "b": B}


def test_a_frame_of_simulations_may_hold_dates_lists_and_remarks(odd_columns):
    frame = pd.DataFrame({"a": A} | odd_columns | {"b": B})
    expected = np.cov([A, B])
    np.testing.assert_allclose(hl.Covariance.from_simulations(frame).matrix, expected)
    experiment = hl.Experiment(data=[1, 2], simulations=frame, model=lambda a: [a, a])
    np.testing.assert_allclose(experiment.dataset.covariance.matrix, expected)


def test_dates_do_not_pair_files_with_rows(rng):
    a = np.linspace(1, 2, 9)
    pd.DataFrame({"day": pd.date_range("2021-03-01", periods=9)[::-1], "a": a}).to_csv(
        "t", index=False
    )
    for number, value in enumerate(a):
        np.savetxt(f"v_{number + 1}", [value, rng.normal()])
    suite = read_suite({"params": "t", "vectors": "v_*"}, {"data": [1, 1]})[1]
    np.testing.assert_allclose(suite.table.columns["a"], suite.vectors[:, 0])


@pytest.fixture
def sd(line):
    return 0.1 + line.x / 10


def chi2(line, **options):
    options = {"simulations": None, "correction": "none"} | options
    return -2 * line.experiment(**options).log_like(a=2, b=1)


def test_standard_deviations_are_read_in_every_form(line, sd):
    np.savetxt("t", np.c_[line.x, sd], header="x sigma_y")
    np.savetxt("two", sd.reshape(2, 6).T, header="sigma0 sigma2")
    for source in (
        {"sd": sd},
        {"sd": {"file": "t", "columns": "sigma_y"}},
        {"sd": {"file": "two", "columns": ["sigma0", "sigma2"]}},
        {"sd": {"join": [sd[:5], sd[5:]]}},
        {"join": [{"sd": sd[:5]}, np.diag(sd[5:] ** 2)]},
        {"variance": pd.Series(sd**2, name="sigma")},
    ):
        assert chi2(line, covariance=source) == pytest.approx(line.chi2(s=np.diag(sd**2)))


def test_standard_deviations_serve_as_an_extra_covariance_in_cobaya(line, sd):
    model = line.model(extra_covariance={"sd": sd.tolist()}, correction="none")
    assert -2 * model.loglike([2, 1])[0] == pytest.approx(line.chi2(s=line.s + np.diag(sd**2)))


def test_standard_deviations_follow_the_labels_of_the_data(line, sd):
    expected = pytest.approx(line.chi2(s=np.diag(sd**2)))
    labels = list("abcdefghijkl")
    reversed_sd = pd.Series(sd, labels)[::-1]
    assert chi2(line, data=pd.Series(line.data, labels), covariance={"sd": reversed_sd}) == expected


def test_standard_deviations_follow_the_units_of_the_data(line, sd):
    units = pytest.importorskip("astropy.units")
    expected = pytest.approx(line.chi2(s=np.diag(sd**2)))
    assert chi2(line, data=line.data * units.K, covariance={"sd": 1e3 * sd * units.mK}) == expected


def test_standard_deviations_serve_in_null_tests(line, sd):
    tests = hl.null_test(data={"u": sd, "v": 2 * sd}, covariance={"sd": sd}).as_dict()["tests"]
    assert [test["chi2"] for test in tests.values()] == pytest.approx([12, 48])


@pytest.mark.parametrize("name", ["sigma_xip", "err", "Error", "std", "yerr", "e_flux", "err_P2"])
@pytest.mark.parametrize("option", ["covariance", "extra_covariance", "inverse_covariance"])
def test_what_is_named_like_standard_deviations_is_not_taken_for_variances(line, sd, name, option):
    np.savetxt("t", np.c_[line.x, sd], header=f"x {name}")
    np.savez("t.npz", **{name: sd, "x": line.x})
    simulations = line.simulations if option == "extra_covariance" else None
    for source in (
        {"file": "t", "columns": name},
        {"file": "t", "columns": 1},
        {"file": "t.npz", "key": name},
        pd.Series(sd, name=name),
        pd.DataFrame({name: sd}),
    ):
        with pytest.raises(hl.InputError, match=f"'{name}' is named like standard deviations"):
            chi2(line, simulations=simulations, **{option: source})


@pytest.mark.parametrize("name", ["var", "sigma2", "sigma^2", "err_sq", "error_variance", "signal"])
def test_what_is_named_like_variances_is_read_as_those(line, sd, name, caplog):
    np.savetxt("t", np.c_[line.x, sd**2], header=f"x {name}")
    actual = chi2(line, covariance={"file": "t", "columns": name})
    assert actual == pytest.approx(line.chi2(s=np.diag(sd**2)))
    assert not caplog.text


def test_the_error_of_a_quadrupole_is_no_square(line, sd):
    np.savetxt("t", np.c_[sd, sd], header="sigma0 sigma2")
    with pytest.raises(hl.InputError, match="named like standard deviations"):
        chi2(line, covariance={"file": "t", "columns": "sigma2"})


def test_a_file_that_is_named_like_standard_deviations_draws_a_warning(line, sd, caplog):
    np.savetxt("sigma.txt", line.s)
    chi2(line, covariance="sigma.txt")
    assert not caplog.text
    np.savetxt("errors.txt", sd)
    chi2(line, covariance="errors.txt")
    assert "[maybe-sd]" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": {"sd": -np.ones(12)}}, "have a negative variance"),
        ({"covariance": {"sd": np.ones(11)}}, "covers 11 bins"),
        ({"inverse_covariance": {"sd": np.ones(12)}}, "describes a covariance"),
    ],
)
def test_bad_standard_deviations_are_refused(line, options, message):
    with pytest.raises(hl.InputError, match=message):
        chi2(line, **options)


def test_a_suite_that_would_not_fit_in_memory_is_refused(rng, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    suite = {"params": {"a": rng.normal(size=10)}, "vectors": rng.normal(size=(10, 2000))}
    with pytest.raises(hl.InputError, match=r"10 nodes of 2,000 bins needs about 0.2 GB"):
        hl.Experiment(data=np.zeros(2000), model={"emulator": suite})
