"""SACC and DES/KiDS "2pt" files, which hold data, x and covariance in labelled blocks.

A bin's label is its statistic and its tracers, as in ``galaxy_shear_xi_plus/src0/src1`` or
``PeeE/1/2``.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, import_extra
from .table import Guard, Table

ROLES = ("data", "x", "covariance")

_SACC_COORDINATES = ("ell", "theta", "k", "r", "s", "n")


def is_sacc_hdf5(file: Any) -> bool:
    """Whether an open HDF5 file has the layout of any version of SACC."""
    return "sacc_hdf5_version" in file or (
        ("tracers" in file or "tracer" in file) and ("data" in file or "binning" in file)
    )


def is_sacc_fits(hdus: Any) -> bool:
    """Whether an open FITS file is SACC."""
    return any("SACCTYPE" in hdu.header for hdu in hdus)


def is_two_point(hdus: Any) -> bool:
    """Whether an open FITS file is a "2pt" file."""
    return any(hdu.header.get("2PTDATA") for hdu in hdus)


def read_sacc(path: Path, container: str, role: str) -> Table:
    """Read the data, x or covariance of a SACC file, whose container is "fits" or "hdf5"."""
    _require_role(role)
    sacc = import_extra("sacc", "sacc")
    try:
        survey = getattr(sacc.Sacc, f"load_{container}")(str(path))
    except Exception as error:  # sacc raises whatever its first surprise was
        raise InputError(
            f"it looks like a SACC file, but sacc {getattr(sacc, '__version__', '')} cannot read "
            f"it ({error!r}). It may be in an older layout: convert it with the version that "
            "wrote it, or name one of its arrays with `key`."
        ) from None
    if role == "data":
        values = survey.mean
    elif role == "x":
        values = [_coordinate(point) for point in survey.data]
    elif survey.covariance is None:
        raise InputError("this SACC file holds no covariance. Give another, or simulations.")
    else:
        values = survey.covariance.dense
    labels = tuple("/".join([point.data_type, *point.tracers]) for point in survey.data)
    return Table(np.array(values, dtype=float), labels=labels)


def read_two_point(hdus: Any, role: str, guard: Guard) -> Table:
    """Read the data, x or covariance of an open "2pt" file, in the covariance's order."""
    _require_role(role)
    blocks = {hdu.header["EXTNAME"].strip(): hdu for hdu in hdus if hdu.header.get("2PTDATA")}
    matrices = [hdu for hdu in hdus if hdu.header.get("COVDATA")]
    if len(matrices) > 1 or (role == "covariance" and not matrices):
        raise InputError(
            f"this 2pt file holds {len(matrices)} covariances, not one. Name an array with `key`."
        )
    if matrices:
        blocks = _in_order_of(matrices[0].header, blocks)
    labels = tuple(
        f"{name}/{first}/{second}"
        for name, hdu in blocks.items()
        for first, second in zip(hdu.data["BIN1"], hdu.data["BIN2"], strict=True)
    )
    if role == "covariance":
        guard(matrices[0].shape)
        return Table(np.array(matrices[0].data, dtype=float), labels=labels)
    column = "VALUE" if role == "data" else "ANG"
    values = np.concatenate([hdu.data[column] for hdu in blocks.values()])
    return Table(values.astype(float), labels=labels)


def _in_order_of(header: Any, blocks: dict[str, Any]) -> dict[str, Any]:
    count = sum(keyword.startswith("NAME_") for keyword in header)
    ordered, row = {}, 0
    for start, name in sorted((header[f"STRT_{i}"], header[f"NAME_{i}"]) for i in range(count)):
        if name not in blocks or start != row:
            raise InputError(
                f"its covariance lists a block {name} from row {start}, which does not match its "
                "tables. Repair the file, or name its arrays with `key`."
            )
        ordered[name] = blocks[name]
        row += len(blocks[name].data)
    return ordered


def _coordinate(point: Any) -> float:
    for tag in _SACC_COORDINATES:
        if tag in point.tags:
            return point.tags[tag]
    raise InputError(
        f"its {point.data_type} points have none of the tags {', '.join(_SACC_COORDINATES)}. Give "
        "x from another source."
    )


def _require_role(role: str) -> None:
    if role not in ROLES:
        raise InputError(
            f"a SACC or 2pt file supplies {', '.join(ROLES)}, and no {role}. Name one of its "
            "arrays with `key`."
        )
