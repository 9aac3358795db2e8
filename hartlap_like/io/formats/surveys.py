"""Read SACC files and the "2pt" files of DES and KiDS, which hold data, x and a covariance.

The `role` of a request says which of these is wanted. Here x is each bin's angle, multipole or
scale. Each result also describes its bins, so that those of two files can be paired. A bin's label
is its statistic and its tracers, as in ``galaxy_shear_xi_plus/src0/src1`` or ``PeeE/1/2``, and the
bins with one label form a *block*.

A `guard` is a function that is called with an array's shape, and raises if that is too large. An
HDU is one image or table of a FITS file, with its header.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...axes import Axis
from ...errors import InputError, import_extra
from .containers import fits_column, fits_unit
from .identity import SurveyBin, SurveyBins
from .table import Guard, InputTable

_ROLES = ("data", "x", "covariance")
# The first of these tags that a SACC data point has is its x.
_SACC_COORDINATES = ("ell", "theta", "k", "r", "s", "n")


def is_sacc_hdf5(file: Any) -> bool:
    """Return whether an open HDF5 file has the layout of any version of SACC."""
    if "sacc_hdf5_version" in file:
        return True
    has_tracers = "tracers" in file or "tracer" in file
    return has_tracers and ("data" in file or "binning" in file)


def is_sacc_fits(hdus: Any) -> bool:
    """Return whether an open FITS file is a SACC file."""
    return any("SACCTYPE" in hdu.header for hdu in hdus)


def is_two_point(hdus: Any) -> bool:
    """Return whether an open FITS file is a 2pt file."""
    return any(hdu.header.get("2PTDATA") for hdu in hdus)


def read_sacc(path: Path, container: str, role: str, guard: Guard) -> InputTable:
    """Read the data, x, covariance or windows of a SACC file in a "fits" or "hdf5" container."""
    _require_role(role, (*_ROLES, "window"))
    sacc = import_extra("sacc", "sacc")
    try:
        survey = getattr(sacc.Sacc, f"load_{container}")(str(path))
    except Exception as error:  # sacc raises errors of any type for a file that it cannot read.
        raise InputError(
            f"it looks like a SACC file, but sacc {getattr(sacc, '__version__', '')} cannot read "
            f"it ({error!r}). It may be in an older layout: convert it with the version that "
            "wrote it, or name one of its arrays with `key`."
        ) from None
    bins = SurveyBins(tuple(map(_bin_of_sacc_point, survey.data)))
    if role == "window":
        return _bandpower_windows(survey.data, bins, guard)
    if role == "covariance":
        if survey.covariance is None:
            raise InputError("this SACC file holds no covariance. Give another, or simulations.")
        return InputTable(np.array(survey.covariance.dense, dtype=float), survey_bins=bins)
    if role == "x" and np.isnan(bins.coordinates).all():
        raise InputError(
            f"its {survey.data[0].data_type} points have none of the tags "
            f"{', '.join(_SACC_COORDINATES)}. Give x from another source."
        )
    values = survey.mean if role == "data" else bins.coordinates
    return InputTable(np.array(values, dtype=float), survey_bins=bins)


def read_two_point(hdus: Any, role: str, guard: Guard) -> InputTable:
    """Read the data, x or covariance of an open 2pt file, in the covariance's order."""
    _require_role(role)
    covariance_hdus = [hdu for hdu in hdus if _is_covariance(hdu)]
    if role == "covariance" and len(covariance_hdus) != 1:
        raise InputError(
            f"this 2pt file holds {len(covariance_hdus)} covariances, not one. Name an array with "
            "`key`."
        )
    data_hdus = _ordered_data_hdus(hdus, covariance_hdus[0] if covariance_hdus else None)
    if role == "covariance":
        guard(covariance_hdus[0].shape)
        bins = _bins_of_data_hdus(data_hdus)
        return InputTable(np.array(covariance_hdus[0].data, dtype=float), survey_bins=bins)

    n_bins = sum(hdu.header["NAXIS2"] for hdu in data_hdus)
    guard((n_bins,))
    bins = _bins_of_data_hdus(data_hdus)
    column = "VALUE" if role == "data" else "ANG"
    parts = [fits_column(hdu, column).astype(float) for hdu in data_hdus]
    axes = [Axis(None, (fits_unit(hdu.columns[column].unit),)) for hdu in data_hdus]
    lengths = [len(part) for part in parts]
    return InputTable(np.concatenate(parts), survey_bins=bins, axis=Axis.from_parts(axes, lengths))


def bins_of_hdu(hdu: Any, hdus: Any) -> SurveyBins | None:
    """Describe the rows of an HDU that is a 2pt file's data table or covariance, or return None."""
    if hdu.header.get("2PTDATA"):
        return _bins_of_data_hdu(hdu)
    if _is_covariance(hdu) and is_two_point(hdus):
        return _bins_of_data_hdus(_ordered_data_hdus(hdus, hdu))
    return None


def _is_covariance(hdu: Any) -> bool:
    """Return whether an HDU is an image that is marked or named as a 2pt file's covariance."""
    header = hdu.header
    return hdu.is_image and bool(
        header.get("COVDATA") or "STRT_0" in header or hdu.name == "COVMAT"
    )


def _ordered_data_hdus(hdus: Any, covariance_hdu: Any) -> list[Any]:
    """Return the data tables of a 2pt file in the order of a covariance's rows.

    The covariance's cards NAME_i and STRT_i give each table's name and first row. Without such
    cards, or if `covariance_hdu` is None, all data tables are returned in the file's order.
    """
    by_name = {
        hdu.header["EXTNAME"].strip().upper(): hdu for hdu in hdus if hdu.header.get("2PTDATA")
    }
    header = {} if covariance_hdu is None else covariance_hdu.header
    n_listed = sum(keyword.startswith("NAME_") for keyword in header)
    starts_and_names = [(header[f"STRT_{i}"], header[f"NAME_{i}"]) for i in range(n_listed)]
    ordered = []
    next_row = 0
    for start, name in sorted(starts_and_names):
        if name.upper() not in by_name or start != next_row:
            raise InputError(
                f"its covariance lists a block {name} from row {start}, which does not match its "
                "tables. Repair the file."
            )
        hdu = by_name[name.upper()]
        ordered.append(hdu)
        next_row += hdu.header["NAXIS2"]
    return ordered or list(by_name.values())


def _bins_of_data_hdus(data_hdus: Sequence[Any]) -> SurveyBins:
    """Describe the rows of several data tables of a 2pt file, one table after another."""
    return SurveyBins.from_parts([_bins_of_data_hdu(hdu) for hdu in data_hdus])


def _bins_of_data_hdu(hdu: Any) -> SurveyBins:
    """Describe each row of a 2pt file's data table by its label, and by its angle if it has one."""
    rows = hdu.data
    name = hdu.header["EXTNAME"].strip()
    labels = [f"{name}/{i}/{j}" for i, j in zip(rows["BIN1"], rows["BIN2"], strict=True)]
    if "ANG" not in hdu.columns.names:
        return SurveyBins(tuple(map(SurveyBin, labels)))
    angles = fits_column(hdu, "ANG").tolist()
    unit = fits_unit(hdu.columns["ANG"].unit)
    bins = [SurveyBin(label, angle, unit) for label, angle in zip(labels, angles, strict=True)]
    return SurveyBins(tuple(bins))


def _bin_of_sacc_point(point: Any) -> SurveyBin:
    """Describe a SACC data point by its label, its coordinate and its other scalar tags."""
    tags = {
        tag: np.asarray(value).item() for tag, value in point.tags.items() if np.isscalar(value)
    }
    # This tag is an index into the file's own table of windows, and says nothing of the bin.
    tags.pop("window_ind", None)
    coordinate = math.nan
    for tag in _SACC_COORDINATES:
        if tag in tags:
            coordinate = tags.pop(tag)
            break
    label = "/".join([point.data_type, *point.tracers])
    return SurveyBin(label, float(coordinate), unit=None, tags=tags)


def _bandpower_windows(points: Sequence[Any], bins: SurveyBins, guard: Guard) -> InputTable:
    """Return the bandpower windows of SACC data points as one matrix, (n_points, n_columns).

    Each block has its own columns, one for each multipole of its windows. The row of a point
    without a window is NaN. `bins` describes the points.
    """
    column_bins: list[SurveyBin] = []
    first_column: dict[tuple[str, bytes], int] = {}  # A key is a block's label and its multipoles.
    window_of_row = {}  # A value is the window's first column and its weights.
    for row, (point, label) in enumerate(zip(points, bins.labels, strict=True)):
        window = point.tags.get("window")
        if type(window).__name__ != "BandpowerWindow":
            continue
        ells = np.asarray(window.values, dtype=float)
        block = (label, ells.tobytes())
        if block not in first_column:
            first_column[block] = len(column_bins)
            column_bins += [SurveyBin(label, ell) for ell in ells.tolist()]
        weights = window.weight[:, int(point.tags["window_ind"])]
        window_of_row[row] = (first_column[block], weights)
    if not window_of_row:
        raise InputError("this SACC file holds no bandpower windows. Give a matrix, or no window.")

    shape = (len(points), len(column_bins))
    guard(shape)
    matrix = np.zeros(shape)
    rows_without_window = [row for row in range(len(points)) if row not in window_of_row]
    matrix[rows_without_window] = np.nan
    for row, (start, weights) in window_of_row.items():
        matrix[row, start : start + len(weights)] = weights
    return InputTable(matrix, survey_bins=bins, column_survey_bins=SurveyBins(tuple(column_bins)))


def _require_role(role: str, roles: Sequence[str] = _ROLES) -> None:
    """Refuse a request for anything but the `roles` that a survey's file can supply."""
    if role not in roles:
        raise InputError(
            f"a SACC or 2pt file supplies {', '.join(roles)}, and no {role}. Name one of its "
            "arrays with `key`, or give a glob with one file per simulation."
        )
