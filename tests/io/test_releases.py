"""Releases as collaborations publish them, against χ² by plain linear algebra."""

import gzip
from pathlib import Path

import cobaya
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import hartlap_like as hl

from helpers import EMCEE, LIKE, LineFit, long, report


def chi2(line, **options):
    like = {"model": "line", "correction": "none"} | options
    return -2 * line.experiment(**like).log_like(a=2, b=1)


def exact(line, **options):
    return chi2(line, simulations=None, **options)


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, values)


@pytest.fixture
def parts(line):
    """8 bins of two multipoles on one x, then 4 of a bispectrum, in files numbered otherwise."""
    line.x[4:8] = line.x[:4]
    for number, vector in enumerate([line.data, *line.simulations]):
        pk, bk = (f"pk_{number}.txt", f"b/seed{number:03}/bk.txt") if number else ("p.txt", "b.txt")
        np.savetxt(pk, np.transpose([line.x[:4], vector[:4], vector[4:8]]), header="k P0 P2")
        save(bk, vector[8:])

    def multipoles(file):
        return {"file": file, "columns": ["P0", "P2"]}

    return {
        "data": {"join": {"pk": multipoles("p.txt"), "bk": "b.txt"}},
        "x": {"join": {"bk": line.x[8:], "pk": {"file": "p.txt", "columns": "k"}}},
        "simulations": {"join": {"bk": "b/seed*/bk.txt", "pk": multipoles("pk_*.txt")}},
    }


def test_a_join_gives_the_whole_data_vector(line, parts):
    assert chi2(line, **parts) == pytest.approx(line.chi2())


def test_the_parts_of_a_join_are_cut_by_name_or_in_order(line, parts):
    ranges = {"pk/P2": [0, line.x[0]], "pk": [line.x[1], 9]}
    keep = [1, 2, 3, 4, 8, 9, 10, 11]
    assert chi2(line, **parts, x_range=ranges) == pytest.approx(line.chi2(keep=keep))
    listed = [[line.x[1], 9], [0, line.x[0]], [0, 9]]
    assert chi2(line, **parts, x_range=listed) == pytest.approx(line.chi2(keep=keep))


def test_the_blocks_of_a_join_are_chosen_by_name(line, parts):
    assert chi2(line, **parts, blocks=["bk", "pk/P2"]) == pytest.approx(
        line.chi2(keep=slice(4, 12))
    )


def test_an_unknown_block_of_a_join_is_refused(line, parts):
    with pytest.raises(hl.InputError, match=r"unknown block 'P0'.*pk, bk, pk/P0"):
        chi2(line, **parts, x_range={"P0": [0, 1]})


def test_a_mock_that_one_part_lacks_is_named(line, parts):
    Path("b/seed007/bk.txt").unlink()
    Path("pk_9.txt").write_text("1 2")
    with pytest.raises(hl.InputError, match=r"no file for the mocks 7, as for pk_7.txt"):
        chi2(line, **parts)


def test_mocks_are_excluded_by_file_or_by_row(line, parts):
    Path("b/seed007/bk.txt").unlink()
    Path("pk_9.txt").write_text("1 2")
    s = np.cov(np.delete(line.simulations, [6, 8], axis=0)[:30].T)
    for excluded in (["pk_7.txt", "seed009/bk.txt"], [6, "row 8 (pk_9.txt)"]):
        actual = chi2(line, **parts, exclude_sims=excluded, n_sims=30)
        assert actual == pytest.approx(line.chi2(s=s))


def test_an_exclusion_that_names_no_single_mock_is_refused(line, parts):
    Path("b/seed007/bk.txt").unlink()
    Path("pk_9.txt").write_text("1 2")
    for wrong, message in ((["bk.txt"], "names 39 of the files"), ([40], "there are 40")):
        with pytest.raises(hl.InputError, match=message):
            chi2(line, **parts, exclude_sims=wrong)


def test_a_table_beside_a_glob_needs_numbers_without_a_gap(line, parts):
    parts["simulations"]["join"]["bk"] = line.simulations[:, 8:]
    assert chi2(line, **parts) == pytest.approx(line.chi2())
    Path("pk_7.txt").rename("pk_41.txt")
    with pytest.raises(hl.InputError, match=r"pk_8.txt is not next"):
        chi2(line, **parts)


def test_parts_that_agree_only_in_their_sum_are_refused(line):
    def joined(values, cut):
        return {"join": [values[..., :cut], values[..., cut:]]}

    for option, values in (("simulations", line.simulations), ("x", line.x)):
        with pytest.raises(hl.InputError, match="lengths 5, 7, and the data's 4, 8"):
            chi2(line, data=joined(line.data, 4), **{option: joined(values, 5)})


def test_check_numbers_its_outliers_as_before_the_exclusions(line):
    line.simulations[[3, 20], [0, 9]] += 5
    report = hl.check(line.experiment(exclude_sims=[3])).as_dict()
    assert report["outliers"] == [20]
    assert not hl.check(line.experiment(exclude_sims=[3, 20])).as_dict()["outliers"]


def test_the_names_of_blocks_reach_check_and_its_figure(line):
    named = {"data": {"join": {"pk": line.data[:8], "bk": line.data[8:]}}}
    result = hl.check(line.experiment(**named))
    assert result.as_dict()["blocks"] == {"pk": 8, "bk": 4}
    labels = result.figure().axes[0].child_axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["pk", "bk"]


def test_the_names_of_blocks_reach_messages(line):
    named = {"data": {"join": {"pk": line.data[:8], "bk": line.data[8:]}}}
    line.simulations[:, 9] = 1
    with pytest.raises(hl.InputError, match=r"bins 9 \(bk\) are constant"):
        chi2(line, **named)


@pytest.fixture
def long_table(line):
    """The source of a table in which the data stand three times, told apart by kind and ell."""
    rows = [
        f"{kind} {ell} {x} {d}"
        for kind, ell in (("auto", 0), ("auto", 2), ("cross", 0))
        for x, d in zip(line.x, line.data + ell, strict=True)
    ]
    Path("long.txt").write_text("\n".join(["# kind ell x value", *rows, ""]))
    return {"file": "long.txt", "columns": 3}


@pytest.mark.parametrize("rows", [{"kind": "auto", "ell": 0}, {0: "cross"}, [24, 36]])
def test_rows_are_chosen_by_value_or_by_range(line, long_table, rows):
    assert chi2(line, data=long_table | {"rows": rows}) == pytest.approx(line.chi2())


def test_columns_are_chosen_by_range(line):
    np.savetxt("wide.txt", np.column_stack([np.arange(40), line.simulations, np.ones(40)]))
    simulations = {"file": "wide.txt", "columns": "1:13"}
    assert chi2(line, simulations=simulations) == pytest.approx(line.chi2())


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"rows": {"ell": 4}}, "holds 0.0, 2.0"),
        ({"rows": [0, 37]}, "it has 36"),
        ({"columns": "2:5"}, "no column 4"),
    ],
)
def test_rows_or_columns_that_do_not_exist_are_refused(line, long_table, choice, message):
    with pytest.raises(hl.InputError, match=message):
        chi2(line, data=long_table | choice)


def test_the_template_mean_stays_that_of_all_simulations(line):
    info = line.info({"a": {"prior": [0, 2]}}, model={"templates": {"a": "mean"}})
    residual = line.data - 1.01 * line.simulations.mean(axis=0)
    expected = -line.hartlap * residual @ np.linalg.solve(line.s, residual) / 2
    assert cobaya.get_model(info).loglike([1.01])[0] == pytest.approx(expected)
    small = hl.compress(info, output="small")
    value = cobaya.get_model(small.as_dict()["config"]).loglike([1.01])[0]
    assert value == pytest.approx(small.experiment.log_like(a=1.01))


@pytest.mark.parametrize("applied", [None, "hartlap", 0.5])
def test_a_published_matrix_is_exact_under_later_cuts(line, applied):
    theirs = np.r_[0:5, 7:12]
    keep = [2, 3, 4, 7, 8]
    factor = {None: 1, "hartlap": (40 - 10 - 2) / 39}.get(applied, applied)
    inverse = np.zeros((12, 12))
    inverse[np.ix_(theirs, theirs)] = factor * np.linalg.inv(line.s[np.ix_(theirs, theirs)])
    options = {
        "n_sims": 40,
        "already_applied": applied,
        "bin_range": [2, 9],
        "correction": "hartlap",
    }
    actual = exact(line, inverse_covariance=inverse, **options)
    assert actual == pytest.approx(line.chi2(keep=keep) * (40 - 5 - 2) / 39)
    inflated = line.s / (line.hartlap if applied == "hartlap" else factor)
    actual = exact(line, covariance=inflated, **options)
    assert actual == pytest.approx(line.chi2(keep=slice(2, 9)) * (40 - 7 - 2) / 39)


def test_a_joined_covariance_is_block_diagonal(line):
    joined = {"join": [line.s[:8, :8], np.diag(line.s)[8:]]}
    s = linalg.block_diag(line.s[:8, :8], np.diag(np.diag(line.s)[8:]))
    assert exact(line, covariance=joined) == pytest.approx(line.chi2(s=s))


def test_a_joined_covariance_takes_no_n_sims(line):
    joined = {"join": [line.s[:8, :8], np.diag(line.s)[8:]]}
    with pytest.raises(hl.InputError, match="no sample covariance"):
        exact(line, covariance=joined, n_sims=40)


def test_a_covariance_may_be_given_as_a_triangle(line, caplog):
    s = line.s
    for name, rows in (
        ("lower", [s[i, : i + 1] for i in range(12)]),
        ("upper", [s[i, i:] for i in range(12)]),
    ):
        Path(name).write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    for source in ("lower", "upper", s[np.tril_indices(12)], s[np.triu_indices(12)], np.triu(s)):
        assert exact(line, covariance=source) == pytest.approx(line.chi2())
    assert caplog.text.count("Cholesky factor") == 1


def test_a_listed_covariance_may_leave_out_its_zeros(line):
    band = np.triu(np.tril(linalg.toeplitz(0.1 * 0.3 ** np.arange(12)), 1), -1)
    listed = [(i, j, band[i, j]) for i, j in np.argwhere(np.triu(band))]
    assert exact(line, covariance=listed) == pytest.approx(line.chi2(s=band))


def test_a_listed_covariance_without_its_last_variance_is_refused(line):
    band = np.triu(np.tril(linalg.toeplitz(0.1 * 0.3 ** np.arange(12)), 1), -1)
    listed = [(i, j, band[i, j]) for i, j in np.argwhere(np.triu(band))]
    with pytest.raises(hl.InputError, match="may be truncated"):
        exact(line, covariance=listed[:-1])


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_an_inverse_given_as_a_covariance_is_pointed_out(line, caplog, scale):
    data = scale * line.data / 30
    s = scale**2 * line.s / 900
    exact(line, data=data, covariance=s)
    exact(line, data=data, inverse_covariance=np.linalg.inv(s))
    assert not caplog.text
    exact(line, data=data, covariance=np.linalg.inv(s))
    exact(line, data=data, inverse_covariance=s)
    np.savetxt("invcov.txt", s)
    exact(line, data=data, covariance="invcov.txt")
    chi2(
        line,
        data=data,
        simulations=scale * line.simulations / 30,
        extra_covariance=np.linalg.inv(s),
    )
    assert caplog.text.count("may be the inverse") == 4


@pytest.mark.parametrize("name", ["pk_{i}_{cap}gc.txt", "z{z}/pk_{i}.txt", "pk_{z}{i:02}.txt"])
def test_a_glob_of_two_samples_is_pointed_out(line, rng, caplog, name):
    other = LineFit(rng).simulations
    for shift in (0, 2.5):
        for z, cap, table in ((1, "n", line.simulations), (3, "s", other + shift)):
            for i, vector in enumerate(table):
                save(name.format(i=i, z=z, cap=cap), vector)
        chi2(line, simulations="**/pk_*.txt")
        assert ("two populations" in caplog.text) == bool(shift)


def test_a_leap_of_x_starts_a_block_if_the_ranges_ask_for_it(line, caplog):
    line.x[:] = [0.05, 0.1, 0.15, 0.2, 20, 40, 60, 80, 20, 40, 60, 80]
    actual = chi2(line, x_range=[[0, 0.1], [30, 90], [0, 50]])
    assert actual == pytest.approx(line.chi2(keep=[0, 1, 5, 6, 7, 8, 9]))
    assert not caplog.text


def test_a_leap_of_x_within_a_block_is_warned_of(line, caplog):
    line.x[:] = [0.05, 0.1, 0.15, 0.2, 20, 40, 60, 80, 20, 40, 60, 80]
    chi2(line, x_range=[[0, 0.1], [30, 90]])
    assert "x jumps from 0.2 to 20" in caplog.text


class Windowed:
    """The line's data seen through a window, less their first bin, and the answers for them."""

    def __init__(self, line):
        self.fine = np.linspace(0, 3.5, 50)
        window = np.exp(-(((line.x[:, None] - self.fine) / 0.3) ** 2)) / 7 * (self.fine > 0)
        self.options = {"window": window, "model_x": self.fine, "bin_range": [1, 12]}
        self.options["correction"] = "none"
        whitening = np.linalg.inv(np.linalg.cholesky(line.s[1:, 1:]))
        self.whitened_window = whitening @ window[1:]
        whitened_data = whitening @ line.data[1:]
        self.residual = whitened_data - self.whitened_window @ (2 * self.fine**1.1)
        design = self.whitened_window @ np.column_stack([self.fine, np.ones(50)])
        self.best_slope = np.linalg.lstsq(design, whitened_data)[0][0]


@pytest.fixture
def windowed(line):
    return Windowed(line)


@pytest.mark.parametrize("model", ["power_law", lambda x, a, b: a * x**b])
def test_a_window_is_applied_in_python_and_in_cobaya(line, windowed, model):
    expected = -windowed.residual @ windowed.residual / 2
    experiment = line.experiment(model=model, **windowed.options)
    np.testing.assert_allclose(experiment.log_like(a=[2, 2], b=1.1), expected)
    in_cobaya = line.model(model=model, **windowed.options)
    assert in_cobaya.loglike([2, 1.1])[0] == pytest.approx(expected)


def test_a_marginalised_template_passes_through_the_window(line, windowed):
    residual = windowed.residual
    template = windowed.whitened_window.sum(axis=1)
    least = residual @ residual - (residual @ template) ** 2 / (template @ template)
    nuisances = {"c": {"template": np.ones(50)}}
    info = line.info(model="power_law", marginalise=nuisances, **windowed.options)
    info["params"]["raw_chi2"] = None
    assert cobaya.get_model(info).loglike([2, 1.1])[1][0] == pytest.approx(least)


def test_a_chain_sees_the_window(line, windowed):
    info = line.info(**windowed.options) | {"sampler": {EMCEE: {"ess": 4000, "seed": 1}}}
    slopes = cobaya.run(info)[1].samples()["a"]
    assert slopes.mean() == pytest.approx(windowed.best_slope, abs=4 * slopes.std() / 4000**0.5)


def test_check_and_compress_see_the_window(line, windowed):
    info = line.info(**windowed.options)
    assert hl.check(info).as_dict()["fit"]["params"]["a"] == pytest.approx(windowed.best_slope)
    assert hl.compress(info).as_dict()["n_summaries"] == 2


def test_a_window_of_the_wrong_shape_is_refused(line, windowed):
    for wrong, message in (
        ({"window": windowed.options["window"].T}, "transposed: true"),
        ({"model_x": windowed.fine[1:]}, "length 49"),
        ({"model": lambda x, a, b: line.x}, "has 50 columns"),
    ):
        with pytest.raises(hl.InputError, match=message):
            chi2(line, **windowed.options | wrong)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv("t"),
        lambda frame: frame.to_csv("t", sep="\t"),
        lambda frame: frame.add_prefix("bin").to_csv("t"),
        lambda frame: frame.rename(index="mock{}".format).to_csv("t"),
        lambda frame: (
            frame.rename(index=lambda i: str(i + 1)).add_prefix("V").to_csv("t", quoting=2)
        ),
        lambda frame: (
            frame.rename(index=lambda i: str(i + 1))
            .add_prefix("V")
            .to_csv("t", sep=" ", quoting=2, index_label=False)
        ),
    ],
)
def test_the_default_tables_of_pandas_and_r_are_read(line, write):
    write(pd.DataFrame(line.simulations))
    assert chi2(line, simulations="t") == pytest.approx(line.chi2())
    write(pd.DataFrame(line.s))
    assert exact(line, covariance="t") == pytest.approx(line.chi2())
    write(pd.DataFrame(line.data))
    assert chi2(line, data="t") == pytest.approx(line.chi2())


def test_one_part_of_complex_numbers_is_read(line):
    rows = (
        f"{x} {d:.14e}+0.0e+00j nan+{d:.14e}j\n" for x, d in zip(line.x, line.data, strict=True)
    )
    Path("pk.txt").write_text("# k P0(k) P1(k)\n" + "".join(rows).replace("nan", "0.5"))
    np.savetxt("numpy.txt", line.data.astype(complex))
    for source in (
        {"file": "pk.txt", "columns": "P0(k)"},
        {"file": "pk.txt", "columns": 2, "part": "imag"},
        "numpy.txt",
    ):
        assert chi2(line, data=source) == pytest.approx(line.chi2())


def test_complex_numbers_need_a_choice_of_part(line):
    rows = (
        f"{x} {d:.14e}+0.0e+00j nan+{d:.14e}j\n" for x, d in zip(line.x, line.data, strict=True)
    )
    Path("pk.txt").write_text("# k P0(k) P1(k)\n" + "".join(rows).replace("nan", "0.5"))
    with pytest.raises(hl.InputError, match="part: real"):
        chi2(line, data={"file": "pk.txt", "columns": 2})


def test_arrays_of_multipoles_are_flattened(line):
    cube = {"data": line.data.reshape(3, 4), "simulations": line.simulations.reshape(40, 3, 4)}
    assert chi2(line, **cube) == pytest.approx(line.chi2())


def test_the_arrays_in_a_fits_table_are_chosen_by_name_or_number(line):
    fits = pytest.importorskip("astropy.io.fits")
    fields = [("NAME", "U6"), ("SEED", "i8"), ("P0", "f8", (8,)), ("B", "f8", (4,))]
    columns = [["mock"] * 40, range(40), line.simulations[:, :8], line.simulations[:, 8:]]
    fits.BinTableHDU(np.rec.fromarrays(columns, dtype=fields)).writeto("mocks.fits")
    for chosen in (["P0", "B"], [2, 3], "2:"):
        source = {"file": "mocks.fits", "columns": chosen}
        assert chi2(line, simulations=source) == pytest.approx(line.chi2())
    with pytest.raises(hl.InputError, match="Choose among NAME, SEED, P0, B"):
        chi2(line, simulations="mocks.fits")


@pytest.mark.parametrize("user_block", [0, 2**21])
def test_hdf5_links_are_followed_behind_any_user_block(line, user_block):
    h5py = pytest.importorskip("h5py")
    with h5py.File("a.h5", "w", userblock_size=user_block) as file:
        file.update({"v2/pk": line.simulations, "latest": h5py.SoftLink("/v2/pk")})
        file["gone"] = h5py.SoftLink("/v1/pk")
    with h5py.File("b.h5", "w") as file:
        file["far"] = h5py.ExternalLink("a.h5", "/v2/pk")
    for source in ("a.h5", {"file": "a.h5", "key": "latest"}, "b.h5"):
        assert chi2(line, simulations=source) == pytest.approx(line.chi2())
    with pytest.raises(hl.InputError, match="leads nowhere"):
        chi2(line, simulations={"file": "a.h5", "key": "gone"})


def test_globs_reach_into_deep_folders_and_names_with_brackets(line):
    for i, vector in enumerate(line.simulations):
        save(f"run[1]/{'a' if i < 9 else 'b/again'}/pk[{i}].txt", vector)
    save("run1/a/pk[0].txt", line.data)
    for pattern in ("run[1]/**/pk*.txt", "run[1]/**/pk[*].txt", "run[1]/**"):
        assert chi2(line, simulations=pattern) == pytest.approx(line.chi2())


def two_point(path, line, values, order, covariance=None):
    """xip is the first 8 bins, in two tracer pairs, and xim the rest."""
    fits = pytest.importorskip("astropy.io.fits")
    bins = {"xip": np.r_[:8], "xim": np.r_[8:12]}
    hdus = [fits.PrimaryHDU()]
    for name in order:
        block_bins = bins[name]
        table = np.rec.fromarrays(
            [0 * block_bins + 1, 1 + block_bins % 8 // 4, values[block_bins], line.x[block_bins]],
            names="BIN1,BIN2,VALUE,ANG",
        )
        hdus.append(fits.BinTableHDU(table, fits.Header({"2PTDATA": True, "EXTNAME": name})))
    if covariance is not None:
        cards = {"EXTNAME": "COVMAT", "STRT_0": 0, "NAME_0": "xip", "STRT_1": 8, "NAME_1": "xim"}
        hdus.append(fits.ImageHDU(covariance, fits.Header(cards)))
    fits.HDUList(hdus).writeto(path)


def test_two_point_files_in_any_order_give_one_chi2(line, caplog):
    two_point("whole", line, line.data, ["xim", "xip"], line.s)
    two_point("bare", line, line.data, ["xim", "xip"])
    for i, vector in enumerate(line.simulations):
        two_point(f"mock{i}", line, vector, ["xim", "xip"][:: (-1) ** i])
    by_key = {"join": [{"file": "bare", "key": key, "columns": "VALUE"} for key in ("xim", "xip")]}
    noises = (
        {"covariance": "whole"},
        {"covariance": {"file": "whole", "key": "COVMAT"}},
        {"simulations": "mock*"},
    )
    ranges = {"xip/1/2": [0, line.x[5]], "xim": [line.x[9], 9]}
    keep = np.r_[0:6, 9:12]
    for data, x in (("whole", "bare"), ("bare", "whole"), (by_key, "whole")):
        for noise in noises:
            actual = chi2(line, data=data, x=x, x_range=ranges, **{"simulations": None} | noise)
            assert actual == pytest.approx(line.chi2(keep=keep))
    assert not caplog.text


def test_ranges_that_follow_the_files_order_and_not_the_blocks_are_warned_of(line, caplog):
    two_point("whole", line, line.data, ["xim", "xip"], line.s)
    chi2(line, data="whole", x="whole", blocks=["xim", "xip"], x_range=[[0, 1], [0, 9]])
    assert "follows the file's order, xip, xim" in caplog.text


def test_each_mock_may_be_one_sacc_file(rng):
    sacc = pytest.importorskip("sacc")
    line = LineFit(rng, p=4, n=9)
    for i, vector in enumerate([line.data, *line.simulations]):
        survey = sacc.Sacc()
        survey.add_tracer("Misc", "t")
        for j in rng.permutation(4) if i else range(4):
            survey.add_data_point(["cl_00", "cl_ee"][j // 2], ("t", "t"), vector[j], ell=line.x[j])
        survey.save_fits(f"mock{i}" if i else "data")
    actual = chi2(
        line, data="data", x="mock1", simulations="mock*", x_range={"cl_ee/t/t": [2.5, 9]}
    )
    assert actual == pytest.approx(line.chi2(keep=[0, 1, 3]))


@pytest.mark.parametrize("piece", [b"1.0\n", b"1.0 ", b"1111", b"# c\n", b"\n" * 4])
@pytest.mark.parametrize("option", ["data", long("simulations"), long("covariance")])
def test_a_small_file_that_expands_past_a_limit_is_refused(line, piece, option):
    """The end of the file is damaged, which a reader that came that far would report."""
    Path("big.gz").write_bytes(gzip.compress(piece * 2**20) * 200 + b"\x1f\x8b broken")
    with pytest.raises(hl.InputError, match=r"past the limit|megabytes of|it holds over"):
        chi2(
            line,
            **{
                "simulations": None if option == "covariance" else line.simulations,
                option: "big.gz",
            },
        )


def test_a_run_with_an_inverse_covariance_resumes_and_is_reweighted(line):
    inverse = {"simulations": None, "inverse_covariance": np.linalg.inv(line.s), "n_sims": 40}
    config = line.write(
        **inverse, extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}, "output": "c/run"}
    )
    cobaya.run(config)
    assert cobaya.run(config, resume=True)[1].converged
    assert hl.reweight("c/run", correction="none").as_dict()["likelihoods"][LIKE]["n_params"] == 2


def test_compare_takes_a_config_with_an_inverse_covariance(line):
    inverse = {"simulations": None, "inverse_covariance": np.linalg.inv(line.s), "n_sims": 40}
    config = line.write(
        **inverse, extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}, "output": "c/run"}
    )
    np.savetxt("true.txt", line.sigma)
    assert (
        "true"
        in report("compare", config, "--true-covariance", "true.txt", "--corrections", "none")[
            "chains"
        ]
    )


def test_blocks_of_one_name_are_matched_however_they_got_it(line):
    np.savetxt("p.txt", line.data.reshape(2, 6).T, header="P0 P2")
    np.savetxt("v.txt", line.x.reshape(2, 6).T)

    def swapped(values):
        return {"join": {"P2": values[..., 6:], "P0": values[..., :6]}}

    options = {"x": swapped(line.x), "simulations": swapped(line.simulations)}
    options |= {"data": {"file": "p.txt", "columns": ["P0", "P2"]}}
    for extra in (swapped(line.x), {"file": "v.txt", "columns": [0, 1]}):
        actual = chi2(line, **options, extra_covariance=extra)
        assert actual == pytest.approx(line.chi2(s=line.s + np.diag(line.x)))
    nested = {"join": [{"join": {"P0": line.data[:6], "P2": line.data[6:]}}]}
    actual = chi2(line, data=nested, simulations={"join": [swapped(line.simulations)]})
    assert actual == pytest.approx(line.chi2())


def test_a_joined_model_x_repeats_within_each_part(line):
    line.x[:] = [1, 2, 3, 1, 2, 3, 4, 5, 6, 4, 5, 6]
    options = {"window": {"join": [np.eye(6)] * 2}, "model_x": {"join": [[1, 2, 3], [4, 5, 6]]}}
    assert chi2(line, **options) == pytest.approx(line.chi2())


@pytest.mark.parametrize("option", ["covariance", "inverse_covariance"])
def test_rows_and_columns_cut_a_published_matrix_last(line, option):
    np.savetxt("m.txt", np.linalg.matrix_power(line.s / line.hartlap, -1 if "inv" in option else 1))
    options = {option: {"file": "m.txt", "rows": [0, 8], "columns": "0:8"}, "n_sims": 40}
    actual = exact(line, data=line.data[:8], x=line.x[:8], already_applied="hartlap", **options)
    assert actual == pytest.approx(line.chi2(keep=slice(8)))


def test_a_row_of_units_is_not_taken_for_an_index(line):
    np.savetxt(
        "s.csv", line.simulations, delimiter=",", header=f"{'a,' * 11}a\n{',Mpc' * 11}", comments=""
    )
    assert chi2(line, simulations="s.csv") == pytest.approx(line.chi2())


def test_rows_with_long_labels_are_not_taken_for_titles(line):
    names = ["BGS very bright"] * 6 + ["LRG"] * 6
    pd.DataFrame({"t": names, "k": line.x, "P": line.data}).to_csv("d.csv", index=False)
    pd.DataFrame({"t": "LRG", "cap": "NGC", "P": line.data}).to_csv("e.csv", index=False)
    for source in ({"file": "d.csv"}, {"file": "e.csv", "rows": {"t": "LRG", "cap": "NGC"}}):
        assert chi2(line, data=source | {"columns": "P"}) == pytest.approx(line.chi2())


def test_an_index_that_pandas_wrote_is_no_bin(line):
    pd.DataFrame(line.simulations, range(1, 41), line.x).to_csv("k.csv")
    pd.DataFrame(line.simulations).rename_axis("mock").to_csv("m.csv")
    for name in ("k.csv", "m.csv"):
        assert chi2(line, simulations=name) == pytest.approx(line.chi2())


def test_survey_mocks_follow_the_x_of_plain_data_and_must_share_its_angles(line):
    two_point("x", line, line.data, ["xip", "xim"])
    for i, vector in enumerate(line.simulations):
        line.x[3] *= 1 + (i == 39)
        two_point(f"mock{i}", line, vector, ["xim", "xip"])
    line.x[3] /= 2
    actual = chi2(line, x="x", simulations="mock*", n_sims=39)
    assert actual == pytest.approx(line.chi2(s=np.cov(line.simulations[:39].T)))
    with pytest.raises(hl.InputError, match="mock39: its xip/1/1 has a bin at"):
        chi2(line, x="x", simulations="mock*")
