"""Containers, covariance layouts, ensembles and size limits."""

import sys
import tracemalloc
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from hypothesis import given
from hypothesis import strategies as st

from hartlap_like import InputError
from hartlap_like.io import limits
from hartlap_like.io.loading import Loader
from hartlap_like.io.matrices import read_covariance
from hartlap_like.io.sources import Source
from hartlap_like.io.vectors import Vector

from helpers import LIKE


def load(**options):
    return Loader(options).read_dataset()


def save(kind, **arrays):
    """Write a container under a misleading name."""
    if kind == "npz":
        with open("arrays.txt", "wb") as file:
            np.savez_compressed(file, **arrays)
    elif kind == "hdf5":
        with pytest.importorskip("h5py").File("arrays.txt", "w") as file:
            file.update(arrays)
    else:
        fits = pytest.importorskip("astropy.io.fits")
        hdus = [
            (fits.BinTableHDU if a.dtype.names else fits.ImageHDU)(a, name=n)
            for n, a in arrays.items()
        ]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("arrays.txt")
    return "arrays.txt"


@pytest.fixture(params=["npz", "hdf5", "fits"])
def container(request, line):
    """The name of a file that holds the simulations and a table of the data."""
    measured = np.rec.fromarrays([line.x, line.data], names="k,P")
    return save(request.param, mocks=line.simulations, measured=measured)


def test_the_arrays_of_a_container_are_chosen_by_key(container, line):
    dataset = load(
        data={"file": container, "key": "measured", "columns": "P"},
        simulations={"file": container, "key": "mocks"},
    )
    np.testing.assert_array_equal(dataset.data, line.data)
    np.testing.assert_array_equal(dataset.simulations, line.simulations)


def test_a_container_of_several_arrays_needs_a_key(container, line):
    with pytest.raises(InputError, match=r"(?i)holds 2 arrays \(.*mocks.*`key`"):
        load(data=container, simulations=line.simulations)


def test_an_unknown_key_is_refused_with_those_that_exist(container, line):
    with pytest.raises(InputError, match=r"(?i)unknown key 'mock'.*mocks"):
        load(data=line.data, simulations={"file": container, "key": "mock"})


def test_a_truncated_container_is_refused(container, line):
    path = Path(container)
    content = path.read_bytes()
    is_fits = content.startswith(b"SIMPLE")
    path.write_bytes(content[: 6000 if is_fits else 2000])
    with pytest.raises(InputError, match="damaged or truncated"):
        load(data=line.data, simulations={"file": container, "key": "mocks"})


def test_a_missing_extra_is_named(line, monkeypatch):
    name = save("hdf5", data=line.data)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="'hdf5' extra"):
        load(data=name, simulations=line.simulations)


@pytest.mark.parametrize(
    ("array", "message"), [(np.array([{}]), "never loaded"), (np.ones(3) * 1j, "real")]
)
def test_npy_that_is_not_real_numbers(array, message):
    np.save("a.npy", array)
    with pytest.raises(InputError, match=message):
        load(data="a.npy", covariance=np.eye(3))


@given(
    size=st.integers(1, 11),
    layout=st.sampled_from(["square", "list", "cosmocov", "size", "size, then rows"]),
    base=st.sampled_from([0, 1]),
    part=st.sampled_from(["lower", "upper", "both"]),
    seed=st.integers(0, 1000),
)
def test_every_layout_of_a_covariance_file_gives_the_matrix(size, layout, base, part, seed):
    rng = np.random.default_rng(seed)
    matrix = np.atleast_2d(np.cov(rng.normal(size=(size, 30))))
    i, j = rng.permutation(np.indices(matrix.shape).reshape(2, -1), axis=1)
    chosen = {"lower": i >= j, "upper": i <= j, "both": i >= 0}[part]
    i = i[chosen]
    j = j[chosen]
    filler = rng.normal(size=(6, len(i)))
    table, header = {
        "square": (matrix, ""),
        "list": (np.c_[i + base, j + base, matrix[i, j]], ""),
        "cosmocov": (
            np.c_[i + base, j + base, filler.T, 0.75 * matrix[i, j], 0.25 * matrix[i, j]],
            "",
        ),
        "size": (matrix.ravel(), str(size)),
        "size, then rows": (matrix, str(size)),
    }[layout]
    np.savetxt("c.txt", table, header=header, comments="")
    actual = read_covariance(Source.parse("covariance", "c.txt"), Vector(np.zeros(size)), 2).values
    np.testing.assert_allclose(actual, matrix, rtol=1e-14)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0, 1], [1, 1, 1]], r"lacks element \(0, 1\)"),
        ([[0, 0, 1], [1, 1, 1], [0, 1, 0.1], [0, 1, 0.2]], r"element \(0, 1\) two values"),
        ([[0, 0, 1], [1, 1, 1], [0, 1, 0.1], [1, 0, 0.2]], "asymmetric"),
        ([[2, 2, 1], [3, 3, 1], [2, 3, 0]], "start at 2"),
        ([[0, 0, 1], [2, 2, 1]], "covers 3 bins"),
        ([3, 1, 0, 0, 1], "no flattened square"),
    ],
)
def test_bad_covariance_lists_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        load(data=[1, 2], covariance=rows)


@pytest.fixture
def mocks(line):
    Path("mocks").mkdir()
    for number, row in enumerate(line.simulations, 1):
        np.savetxt(
            f"mocks/pk{number}.txt", np.c_[line.x[:6], row.reshape(2, 6).T], header="k P0 P2"
        )
    return {"data": line.data, "simulations": {"file": "mocks/pk*.txt", "columns": ["P0", "P2"]}}


def test_a_glob_is_read_in_natural_order(line, mocks):
    np.testing.assert_array_equal(load(**mocks, n_sims=15).simulations, line.simulations[:15])


def test_x_is_repeated_for_stacked_blocks(line, mocks):
    np.testing.assert_array_equal(load(**mocks, x=line.x[:6]).x, np.tile(line.x[:6], 2))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t[: t.rindex("\n", 0, -1) + 1], r"pk17.txt has shape \(5, 3\)"),
        (lambda t: t[: t.rindex(" ")] + "\n", "pk17.txt: line 7 has 2 values"),
        (lambda t: t[:-8], "pk17.txt: .*looks truncated"),
        (lambda t: "", "pk17.txt: it is empty"),
        (
            lambda t: t.replace("5.0000", "5.1000", 1),
            r"row 16 \(mocks/pk17.txt\) has x = 0.51 in bin 0",
        ),
        (
            lambda t: t[: t.rindex(" ")] + " nan\n",
            r"row 16 \(mocks/pk17.txt\), bin 11 \(P2\) is NaN",
        ),
        (
            lambda t: Path("mocks/pk3.txt").read_text(),
            r"row 2 \(mocks/pk3.txt\) = row 16 \(mocks/pk17.txt\)",
        ),
    ],
)
def test_a_bad_mock_is_named(mocks, damage, message):
    path = Path("mocks/pk17.txt")
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        load(**mocks)


def test_columns_in_another_order_in_one_mock_are_found_by_name(line, mocks):
    swapped = np.loadtxt("mocks/pk17.txt")[:, [0, 2, 1]]
    np.savetxt("mocks/pk17.txt", swapped, header="k P2 P0")
    np.testing.assert_array_equal(load(**mocks).simulations, line.simulations)


def test_an_array_of_tables_gives_one_simulation_for_each(line):
    cube = np.stack(
        [np.tile(line.x[:6], (40, 1)), *line.simulations.reshape(40, 2, 6).swapaxes(0, 1)], -1
    )
    np.save("cube.npy", cube)
    options = {"data": line.data, "simulations": {"file": "cube.npy", "columns": [1, 2]}}
    np.testing.assert_array_equal(load(**options).simulations, line.simulations)


def test_an_array_of_tables_with_another_x_is_refused(line):
    cube = np.stack(
        [np.tile(line.x[:6], (40, 1)), *line.simulations.reshape(40, 2, 6).swapaxes(0, 1)], -1
    )
    options = {"data": line.data, "simulations": {"file": "cube.npy", "columns": [1, 2]}}
    cube[9, :, 0] *= 1.1
    np.save("cube.npy", cube)
    with pytest.raises(InputError, match="row 9 has x"):
        load(**options)


@pytest.mark.parametrize("n", [5, 12, 40])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_table_is_read_the_right_way_round(line, n, turn):
    simulations = line.simulations[:n]
    np.testing.assert_array_equal(
        load(data=line.data, simulations=turn(simulations)).simulations, simulations
    )


def test_a_square_table_that_could_run_either_way_is_refused(rng):
    table = rng.normal(size=(12, 12))
    np.savetxt("t.txt", table)
    data = rng.normal(size=12)
    with pytest.raises(InputError, match="`transposed: true`"):
        load(data=data, simulations="t.txt")
    simulations = load(data=data, simulations={"file": "t.txt", "transposed": True}).simulations
    np.testing.assert_array_equal(simulations, table.T)


def test_labels_in_a_table_are_not_taken_for_a_simulation(line):
    for table, message in [
        (np.vstack([range(12), line.simulations]), "first row holds a running number"),
        (np.vstack([line.x, line.simulations]), "first row holds x"),
        (np.c_[line.x, line.simulations.T], "first column holds x"),
        (np.c_[line.simulations.T, line.x.round(2)], "last column holds x"),
        (np.vstack([np.tile(line.x, 2), np.tile(line.simulations, 2)]), "first row holds x"),
    ]:
        with pytest.raises(InputError, match=message):
            load(x=line.x, data=line.data, simulations=table)


@pytest.mark.parametrize(
    ("option", "shape", "message"),
    [
        ("data", (20_001,), "20,001 bins are past the limit of 20,000"),
        ("simulations", (1_000_001, 12), "past the limit of 1,000,000"),
        ("simulations", (30_000, 25_000), "25,000 bins are past"),
        ("simulations", (900_000, 19_000), "needs about 273.6 GB of memory"),
        ("covariance", (30_000, 30_000), "30,000 bins are past"),
    ],
)
def test_sizes_are_refused_before_allocating(line, monkeypatch, option, shape, message):
    monkeypatch.setattr(limits, "available_memory", lambda: 8 * 10**9)
    with open("big.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
        file.write(bytes(8 * 20_001))
    options = {
        "data": line.data,
        "covariance" if option == "data" else option: line.s,
        option: "big.npy",
    }
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        load(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_text_file_past_the_limit_is_refused_from_its_start():
    Path("big.txt").write_text("1.5 2.5\n" * 1_500_000 + "never reached\n")
    with pytest.raises(InputError, match="past the limit of 1,000,000"):
        load(data=[1, 2], simulations="big.txt")


def raw_chi2(file, **options):
    given = dict.fromkeys(("x", "data", "covariance"), file) | options
    like = given | {"model": "line", "correction": "none"}
    model = cobaya.get_model({"likelihood": {LIKE: like}, "params": {"a": 0, "b": 0}})
    return -2 * model.loglike({})[0]


def chi2_of(data, covariance, keep):
    return data[keep] @ np.linalg.solve(covariance[np.ix_(keep, keep)], data[keep])


def test_a_two_point_file_gives_its_chi2_under_any_cut(public_data):
    path = public_data / "kids1000/bp_KIDS1000_2pt.fits"
    with pytest.importorskip("astropy.io.fits").open(path) as hdus:
        covariance = np.array(hdus["COVMAT"].data)
        data, x = (np.r_[hdus["PneE"].data[c], hdus["PeeE"].data[c]] for c in ("VALUE", "ANG"))
    shear = np.arange(200) >= 80
    for options, keep in [
        ({}, x > 0),
        ({"blocks": ["PeeE"], "x_range": [0, 500]}, shear & (x < 500)),
        ({"x_range": [[0, 200], [0, 500]]}, x < np.where(shear, 500, 200)),
        ({"blocks": "PeeE/1/1"}, shear & (np.arange(200) < 88)),
    ]:
        assert raw_chi2(path, **options) == pytest.approx(
            chi2_of(data, covariance, np.flatnonzero(keep))
        )


def test_an_unknown_block_of_a_two_point_file_is_refused(public_data):
    path = public_data / "kids1000/bp_KIDS1000_2pt.fits"
    with pytest.raises(LoggedError, match=r"unknown block 'xip'.*PneE, PeeE"):
        raw_chi2(path, blocks=["xip"])


def test_a_sacc_file_in_hdf5_gives_its_chi2_under_a_cut(public_data):
    sacc = pytest.importorskip("sacc")
    path = public_data / "sacc/sacc_data.hdf5"
    survey = sacc.Sacc.load_hdf5(str(path))
    full = survey.mean, survey.covariance.dense
    assert raw_chi2(path) == pytest.approx(chi2_of(*full, np.arange(457)), rel=1e-6)
    keep = survey.indices("galaxy_shear_xi_plus", theta__gt=20)
    actual = raw_chi2(path, blocks=["galaxy_shear_xi_plus"], x_range=[20, 1e9])
    assert actual == pytest.approx(chi2_of(*full, keep))


def test_a_sacc_file_in_fits_gives_its_chi2(public_data):
    sacc = pytest.importorskip("sacc")
    path = public_data / "sacc/gc_cmass-actdr4_kappa.sacc.fits"
    survey = sacc.Sacc.load_fits(str(path))
    assert raw_chi2(path) == pytest.approx(
        chi2_of(survey.mean, survey.covariance.dense, np.arange(19))
    )


def test_a_sacc_file_of_an_older_layout_is_refused(public_data):
    pytest.importorskip("sacc")
    with pytest.raises(LoggedError, match=r"sacc .* cannot read it.*older layout"):
        raw_chi2(public_data / "sacc/example-txpipe-sacc1.sacc")


def test_eboss_multipoles_are_chosen_by_name(public_data):
    folder = public_data / "eboss_dr16"
    table, covariance = (np.loadtxt(folder / n) for n in ("NGC_LRG_P.txt", "cov_NGC_L024_P.txt"))
    actual = raw_chi2(
        "cov_NGC_L024_P.txt",
        path=folder,
        x={"file": "NGC_LRG_P.txt", "columns": "k"},
        data={"file": "NGC_LRG_P.txt", "columns": ["P0", "P2", "P4"]},
        x_range=[0, 0.15],
    )
    keep = np.flatnonzero(np.tile(table[:, 0] < 0.15, 3))
    assert actual == pytest.approx(chi2_of(table[:, 1:].T.ravel(), covariance, keep))
