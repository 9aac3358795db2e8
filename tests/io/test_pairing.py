"""Rows are paired by what identifies them, for nodes, seeds and the parts of a join."""

from pathlib import Path

import cobaya
import numpy as np
import pandas as pd
import pytest

import hartlap_like as hl
from hartlap_like.io.differences import read_differences
from hartlap_like.io.loading import Loader
from hartlap_like.io.suite import read_suite

from helpers import LIKE

N, P = 12, 5
A = np.linspace(1, 2, N)
SHUFFLED = np.random.default_rng(0).permutation(N)


@pytest.fixture
def vectors(rng):
    """The first bin of each node shows its parameter."""
    return np.column_stack([A, rng.normal(size=(N, P - 1))])


def write_files(name, rows):
    for number, row in enumerate(rows):
        path = Path(name(number))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, row)


def assert_nodes_paired(params, vectors, n_nodes=N):
    suite = read_suite({"params": params, "vectors": vectors}, {"data": np.ones(P)})[1]
    assert len(suite.vectors) == n_nodes
    np.testing.assert_allclose(suite.table.columns["a"], suite.vectors[:, 0])


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("cosm{:03}".format, "v_c{:03}_ph000.txt".format),
        ("base_c{:03}_ph000".format, "v_{}.txt".format),
        ("LH_{}".format, "v_z0.5_{}.txt".format),
        ("LH_{}".format, lambda i: f"v_seed{900 - 7 * i}_{i}.txt"),
        (int, "v_{}_z1.txt".format),
    ],
)
def test_a_second_number_in_a_name_plays_no_part(vectors, label, name):
    pd.DataFrame({"id": map(label, range(N)), "a": A}).iloc[SHUFFLED].to_csv("t", index=False)
    write_files(name, vectors)
    assert_nodes_paired("t", "v_*.txt")


def test_files_with_a_second_number_count_the_rows_of_a_table_without_labels(vectors):
    write_files(lambda i: f"v_{900 - 7 * i}_{i}_z0.txt", vectors)
    assert_nodes_paired({"a": A}, "v_*.txt")


def test_two_numbers_that_could_each_be_the_row_are_refused(vectors):
    write_files(lambda i: f"v_{i}_{SHUFFLED[i]}.txt", vectors)
    with pytest.raises(hl.InputError, match="in two ways"):
        assert_nodes_paired(pd.DataFrame({"a": A}, [f"c{i}" for i in range(N)]), "v_*.txt")


@pytest.mark.parametrize("label", [int, "LH_{}".format, None])
def test_a_table_that_lists_rows_twice_is_refused(vectors, label):
    table = pd.DataFrame({"a": A} if label is None else {"id": map(label, range(N)), "a": A})
    pd.concat([table[:4], table]).to_csv("t", index=False)
    write_files("v_{}.txt".format, vectors)
    for source in ("v_*.txt", vectors):
        with pytest.raises(hl.InputError, match="twice"):
            assert_nodes_paired("t", source)


def test_several_files_for_one_node_are_refused(vectors):
    write_files(lambda i: f"v_{i // 2}_los{i % 2}.txt", vectors)
    with pytest.raises(hl.InputError, match="twice, as the files of '0_los0' and '0_los1'"):
        assert_nodes_paired(pd.DataFrame({"a": A[:6]}, [f"c{i}" for i in range(6)]), "v_*.txt")


def test_a_shuffled_default_index_pairs_nodes_with_a_warning(vectors, caplog):
    table = pd.DataFrame({"a": A})
    frame = pd.DataFrame(vectors)
    assert_nodes_paired(table, frame.iloc[SHUFFLED])
    assert_nodes_paired(table.iloc[SHUFFLED], frame)
    assert caplog.text.count("[paired-by-index]") == 2


def test_a_filtered_table_goes_by_place_with_a_fresh_frame(vectors, caplog):
    assert_nodes_paired(pd.DataFrame({"a": A}, 2 * np.arange(N)), pd.DataFrame(vectors))
    assert not caplog.text


def test_frames_with_one_repeated_index_go_by_place_only_in_one_order(vectors):
    index = [*range(6), *range(6)]
    table = pd.DataFrame({"a": A}, index)
    assert_nodes_paired(table, pd.DataFrame(vectors, index))
    with pytest.raises(hl.InputError, match="twice"):
        assert_nodes_paired(table, pd.DataFrame(vectors, index).iloc[SHUFFLED])


def test_two_files_are_paired_by_their_columns_of_numbers(vectors):
    np.savetxt("t", np.c_[A, 100 + np.arange(N)], header="a sim")
    np.savetxt("v", np.c_[100 + np.arange(N), vectors][SHUFFLED])
    assert_nodes_paired("t", {"file": "v", "columns": "1:"})


def test_parameters_of_whole_numbers_do_not_identify_each_other(vectors):
    vectors[:, 0] = SHUFFLED
    np.savetxt("t", np.c_[SHUFFLED[::-1], SHUFFLED])
    params = {"b": {"file": "t", "columns": 0}, "a": {"file": "t", "columns": 1}}
    assert_nodes_paired(params, vectors)


def test_parameters_whose_series_hold_other_nodes_are_refused(vectors):
    params = {"a": pd.Series(A, range(10, 22)), "b": pd.Series(A**2, range(11, 23))}
    with pytest.raises(hl.InputError, match="'b' has no value for the node 10"):
        assert_nodes_paired(params, vectors)


def test_arrays_of_xarray_are_paired_by_their_first_coordinate(vectors):
    xarray = pytest.importorskip("xarray")
    names = {"sim": [f"c{i}" for i in range(N)]}
    params = {"a": xarray.DataArray(A, names, "sim")}
    assert_nodes_paired(params, xarray.DataArray(vectors, names, ["sim", "k"])[SHUFFLED])
    cube = xarray.DataArray(vectors[:, None], names, ["sim", "ell", "k"])
    assert_nodes_paired(params, cube[SHUFFLED])


def test_a_table_of_vectors_in_fits_is_paired_by_its_names(vectors):
    table = pytest.importorskip("astropy.table").Table
    names = np.array([f"c{i}" for i in range(N)])
    table({"NAME": names[SHUFFLED], "PK": vectors[SHUFFLED]}).write("v.fits")
    assert_nodes_paired(pd.DataFrame({"a": A}, names), {"file": "v.fits", "columns": "PK"})


@pytest.mark.parametrize("as_files", [False, True])
def test_the_parts_of_a_join_are_paired_by_label(vectors, as_files):
    names = [f"mock{i}" for i in range(N)]
    write_files("z1/v_{}_box2.txt".format, vectors[:, :2])
    first = "z*/v_*.txt" if as_files else pd.DataFrame(vectors[:, :2], names)
    second = pd.DataFrame(vectors[:, 2:], names).iloc[SHUFFLED]
    options = {"data": np.ones(P), "simulations": {"join": [first, second]}, "exclude_sims": 3}
    np.testing.assert_allclose(Loader(options).read_dataset().simulations, np.delete(vectors, 3, 0))


def differences(sides, **options):
    """Return the differences of each seed and parameter, with a step of one half."""
    noise = {} if "simulations" in options else {"covariance": np.ones(P)}
    loader = Loader({"data": np.ones(P)} | noise | options)
    option = {name: fields | {"step": 0.5} for name, fields in sides.items()}
    return read_differences(option, loader.read_dataset(), loader).values


@pytest.fixture
def noise(rng):
    return rng.normal(size=(N, P))


@pytest.mark.parametrize("index", [range(N), range(100, 100 + N), [f"s{i}" for i in range(N)]])
def test_frames_of_seeds_are_paired_by_their_index(noise, index):
    minus = pd.DataFrame(noise, index)
    values = differences({"a": {"plus": minus + 1, "minus": minus.iloc[SHUFFLED]}})
    np.testing.assert_allclose(values, np.ones((N, 1, P)))


def test_parameters_share_their_seeds_by_label(noise):
    frame = pd.DataFrame(noise, [f"s{i}" for i in range(N)])
    shuffled = frame.iloc[SHUFFLED]
    values = differences(
        {"a": {"plus": 2 * frame, "minus": frame}, "b": {"plus": 2 * shuffled, "minus": frame}}
    )
    np.testing.assert_allclose(values[:, 0], values[:, 1])


def test_frames_that_lack_different_seeds_name_them_as_exclude_seeds_takes_them(noise):
    frame = pd.DataFrame(noise, range(100, 100 + N))
    sides = {"plus": frame.drop(103) + 1, "minus": frame.drop(107)}
    with pytest.raises(hl.InputError, match="minus lacks the seeds 107"):
        differences({"a": sides})
    values = differences({"a": sides | {"exclude_seeds": [103, 107]}})
    np.testing.assert_allclose(values, np.ones((N - 2, 1, P)))


def test_a_damaged_file_beside_a_table_is_left_out_with_its_row(noise):
    write_files(lambda i: f"p_{i + 1}_z0.txt", noise + 1)
    Path("p_7_z0.txt").write_text("1\n2\n")
    sides = {"plus": "p_*.txt", "minus": noise}
    with pytest.raises(hl.InputError, match=r"p_7_z0.txt has shape.*exclude_seeds"):
        differences({"a": sides})
    values = differences({"a": sides | {"exclude_seeds": 7}})
    np.testing.assert_allclose(values, np.ones((N - 1, 1, P)))


def test_one_side_keeps_its_partners_when_a_simulation_is_excluded(noise):
    write_files("p_{}.txt".format, noise[:8] + 0.5)
    options = {"simulations": noise, "exclude_sims": 2}
    with pytest.raises(hl.InputError, match="simulations lacks the seeds 2"):
        differences({"a": {"plus": "p_*.txt"}}, **options)
    values = differences({"a": {"plus": "p_*.txt", "exclude_seeds": 2}}, **options)
    np.testing.assert_allclose(values, np.ones((7, 1, P)))


def write_views(rng, folder, axes, shared=1.0):
    views = shared * rng.normal(size=(N, 1, P)) + 0.3 * rng.normal(size=(N, 3, P))
    write_files(lambda i: f"{folder}/{i // 3}/los_{axes[i % 3]}.txt", views.reshape(-1, P))
    return views


@pytest.mark.parametrize("axes", ["012", "xyz"])
def test_the_files_of_one_seed_are_averaged(rng, axes, caplog):
    plus, minus = (write_views(rng, folder, axes) for folder in "pm")
    values = differences({"a": {"plus": "p/*/los_*", "minus": "m/*/los_*", "exclude_seeds": 4}})
    np.testing.assert_allclose(values[:, 0], np.delete((plus - minus).mean(axis=1), 4, axis=0))
    assert "leaves 11 seeds" in caplog.text


def test_independent_files_in_numbered_folders_are_not_averaged(rng, caplog):
    for folder in "pm":
        write_views(rng, folder, "012", shared=0)
    assert len(differences({"a": {"plus": "p/*/los_*", "minus": "m/*/los_*"}})) == 3 * N
    assert not caplog.text


def test_simulations_that_share_their_seeds_draw_a_warning_in_cobaya(rng, caplog):
    write_views(rng, "s", "012")
    options = {
        "data": np.zeros(P),
        "simulations": "s/*/los_*",
        "model": {"templates": {"a": A[:P]}},
    }
    cobaya.get_model({"likelihood": {LIKE: options}, "params": {"a": {"prior": [0, 1]}}})
    assert "seem to come from 12 seeds" in caplog.text
