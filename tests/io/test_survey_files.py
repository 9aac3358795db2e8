"""What FITS, 2pt and SACC files say of their bins: nulls, angles, tags and windows."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import sacc
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import hartlap_like as hl

VALUES = np.arange(1.0, 13)
VARIANCES = np.linspace(0.5, 6, 12)
ARCMIN = np.array([3.0, 6, 20, 40, 80, 200])


def chi2(**options):
    """Return the χ² of a prediction of zeros."""
    given = {"model": lambda a: np.full(12, a), "correction": "none"} | options
    return -2 * hl.Experiment(**given).log_like(a=0)


def expected(keep=slice(None)):
    return pytest.approx(np.sum((VALUES**2 / VARIANCES)[keep]))


def write_with_null(kind):
    stored = np.where(np.arange(12) == 3, -99, VALUES).astype(int)
    if kind == "binary":
        hdu = fits.BinTableHDU.from_columns([fits.Column("n", "J", null=-99, array=stored)])
    elif kind == "scaled":
        hdu = fits.BinTableHDU.from_columns(
            [fits.Column("n", "J", null=-188, array=2 * stored + 10)]
        )
    elif kind == "ascii":
        hdu = fits.TableHDU.from_columns([fits.Column("n", "I5", null="-99", array=stored)])
    elif kind == "unsigned":
        column = MaskedColumn(VALUES.astype("u2"), mask=stored < 0, fill_value=65535)
        hdu = fits.table_to_hdu(Table({"n": column}))
    elif kind == "image":
        hdu = fits.ImageHDU(stored.astype("i2"), fits.Header({"BLANK": -99}))
    else:
        hdu = fits.ImageHDU(np.where(stored < 0, 0, stored).astype("u2"))
        hdu.header["BLANK"] = -32768
    hdu.writeto("null.fits")
    for card, value in {"TSCAL1": 0.5, "TZERO1": -5}.items() if kind == "scaled" else ():
        fits.setval("null.fits", card, value=value, ext=1)


@pytest.mark.parametrize(
    "kind", ["binary", "scaled", "ascii", "unsigned", "image", "unsigned image"]
)
def test_a_null_value_is_missing(kind):
    write_with_null(kind)
    with pytest.raises(hl.InputError, match="bin 3 is NaN"):
        chi2(data="null.fits", covariance=VARIANCES)
    keep = np.arange(12) != 3
    assert chi2(data="null.fits", covariance=VARIANCES, mask=keep) == expected(keep)


def write_two_point(name, units, order=(0, 1), stretch=1):
    tables = []
    for block in order:
        angles = stretch * ARCMIN / (1 if units[block] == "arcmin" else 60)
        columns = [fits.Column(f"BIN{i}", "K", array=np.ones(6, int)) for i in (1, 2)]
        columns += [fits.Column("VALUE", "D", array=VALUES.reshape(2, 6)[block])]
        columns += [fits.Column("ANG", "D", units[block], array=angles)]
        tables += [fits.BinTableHDU.from_columns(columns, name=("XIP", "XIM")[block])]
        tables[-1].header["2PTDATA"] = True
    matrix = fits.ImageHDU(np.diag(VARIANCES.reshape(2, 6)[list(order)].ravel()), name="COVMAT")
    fits.HDUList([fits.PrimaryHDU(), *tables, matrix]).writeto(name)
    return name


def test_angles_in_other_units_and_blocks_in_another_order_are_matched():
    data = write_two_point("data.fits", ["arcmin"] * 2)
    other = write_two_point("other.fits", ["DEGREES", "deg"], order=(1, 0))
    assert chi2(data=data, covariance=other) == expected()


def test_a_covariance_at_other_angles_is_refused():
    data = write_two_point("data.fits", ["arcmin"] * 2)
    with pytest.raises(
        hl.InputError, match="has a bin at 6, where the data or the other mocks have 3"
    ):
        chi2(data=data, covariance=write_two_point("wide.fits", ["deg"] * 2, stretch=2))


@pytest.mark.parametrize("joined", [False, True])
def test_an_x_of_several_units_needs_ranges_with_a_unit_or_by_block(joined, caplog):
    x = file = write_two_point("mixed.fits", ["arcmin", "deg"])
    if joined:
        x = {"join": {key: {"file": file, "key": key, "columns": "ANG"} for key in ("XIP", "XIM")}}
    options = {"data": file, "covariance": file, "x": x}
    keep = [2, 3, 4, 8, 9, 10]
    with pytest.raises(hl.InputError, match="units arcmin, deg"):
        chi2(**options, x_range=[10, 100])
    assert chi2(**options, x_range=[10, 100] * u.arcmin) == expected(keep)
    assert chi2(**options, x_range={"XIP": [10, 100], "XIM": [0.2, 2]}) == expected(keep)
    assert "x has several units: arcmin, deg" in caplog.text


def write_sacc(name, order=range(12), container="fits", tracers=("a",) * 12, **tags):
    survey = sacc.Sacc()
    for tracer in set(tracers):
        survey.add_tracer("Misc", tracer)
    for i in order:
        point_tags = {tag: values[i] for tag, values in tags.items()}
        survey.add_data_point("cl_00", (tracers[i],) * 2, VALUES[i], **point_tags)
    survey.add_covariance(np.diag(VARIANCES[list(order)]))
    getattr(survey, f"save_{container}")(name)
    return name


ELLS = np.tile(100.0 * np.arange(1, 7), 2)


@pytest.mark.parametrize(
    "tags",
    [
        {"tracers": ["a"] * 6 + ["b"] * 6},
        {"patch": [0] * 6 + [1] * 6},
        {"season": ["wet"] * 6 + ["dry"] * 6},
        {"z": [0.3] * 6 + [0.5] * 6, "error": np.arange(12.0)},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_reordering_a_surveys_points_changes_nothing(tags, seed):
    rng = np.random.default_rng(seed)
    data, other = (
        write_sacc(name, rng.permutation(12), ell=ELLS + rng.normal(size=12), **tags)
        for name in ("data.fits", "other.fits")
    )
    assert chi2(data=data, covariance=other) == expected()


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"ell": ELLS + 1000, "patch": [0] * 6 + [1] * 6}, "has a bin at 1100"),
        ({"ell": ELLS, "patch": [2] * 6 + [3] * 6}, "differ only in the tags patch"),
        ({"ell": ELLS}, "differ only in the tags patch"),
    ],
)
def test_points_that_are_not_the_datas_are_refused(tags, message):
    data = write_sacc("data.fits", ell=ELLS, patch=[0] * 6 + [1] * 6)
    with pytest.raises(hl.InputError, match=message):
        chi2(data=data, covariance=write_sacc("other.fits", **tags))


@pytest.mark.parametrize("name", ["data.sacc", "data.fits", "data.hdf5", "data.gz", "data"])
@pytest.mark.parametrize("pack", [gzip.compress, bytes])
def test_a_fits_file_is_read_gzipped_or_not_under_any_name(name, pack):
    Path(name).write_bytes(pack(Path(write_sacc("plain.fits", ell=VALUES)).read_bytes()))
    assert chi2(data=name, covariance=name) == expected()
    fits.writeto("image.fits", VALUES)
    Path(name).write_bytes(pack(Path("image.fits").read_bytes()))
    assert chi2(data=name, covariance=VARIANCES) == expected()


def spectrum(x, a):
    return a / (1 + x)


def binned_by_sacc(survey):
    prediction = np.empty(len(survey.data))
    for tracers in survey.get_tracer_combinations():
        places = survey.indices("cl_00", tracers)
        window = survey.get_bandpower_windows(places)
        prediction[places] = spectrum(window.values, 30) @ window.weight
    return prediction


@pytest.mark.parametrize("container", ["fits", "hdf5"])
def test_bandpower_windows_agree_with_saccs_own(rng, container):
    windows = [sacc.BandpowerWindow(np.arange(2, n), rng.random((n - 2, 6))) for n in (40, 25)]
    tags = {"window": np.repeat(windows, 6), "window_ind": [*range(6)] * 2, "ell": ELLS}
    tags |= {"tracers": ["a"] * 6 + ["b"] * 6, "container": container}
    data, other = (write_sacc(f"{n}.{container}", rng.permutation(12), **tags) for n in "xy")
    survey = getattr(sacc.Sacc, f"load_{container}")(data)
    residual = survey.mean - binned_by_sacc(survey)
    terms = residual**2 / survey.covariance.dense.diagonal()
    options = {"data": data, "covariance": data, "correction": "none", "model": spectrum}
    for window in (data, other):
        assert hl.Experiment(**options, window=window).log_like(a=30) == pytest.approx(
            -terms.sum() / 2
        )
    cut = hl.Experiment(**options, window=data, blocks="cl_00/b")
    assert cut.log_like(a=30) == pytest.approx(-terms[survey.indices(tracers=("b", "b"))].sum() / 2)


def test_the_windows_of_a_real_release_give_its_chi2(public_data):
    file = str(public_data / "sacc/gc_cmass-actdr4_kappa.sacc.fits")
    survey = sacc.Sacc.load_fits(file)
    residual = survey.mean - binned_by_sacc(survey)
    actual = hl.Experiment(
        data=file, covariance=file, window=file, correction="none", model=spectrum
    )
    assert actual.log_like(a=30) == pytest.approx(
        -residual @ survey.covariance.inverse @ residual / 2
    )


def test_a_sacc_file_without_windows_is_refused_as_a_window():
    options = {"data": write_sacc("bare.fits", ell=VALUES), "covariance": VARIANCES}
    with pytest.raises(hl.InputError, match="holds no bandpower windows"):
        chi2(**options, window="bare.fits")


def test_points_without_a_window_must_be_cut():
    write_sacc("bare.fits", ell=VALUES)
    survey = sacc.Sacc.load_fits("bare.fits")
    survey.covariance = None
    window = sacc.BandpowerWindow(np.arange(5), np.eye(5)[:, :2])
    survey.add_ell_cl("cl_0e", "a", "a", [1, 2], [3, 4], window=window)
    survey.save_fits("some.fits")
    options = {"data": "some.fits", "window": "some.fits", "covariance": np.ones(14)}
    with pytest.raises(hl.InputError, match=r"bins 0 \(cl_00/a/a\).* no bandpower window"):
        chi2(**options)
    assert chi2(**options, blocks="cl_0e", model=spectrum) == 25
