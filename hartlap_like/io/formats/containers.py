"""Arrays in npy, npz, HDF5 and FITS files. Each shape is checked before its array is read."""

import warnings
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ...axes import Axis
from ...errors import InputError, import_extra, listing, one_of
from .table import Guard, Table, record_shape


def read_npy(stream: IO[bytes], guard: Guard) -> Table:
    """Read an npy stream from its start."""
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are never loaded, since they can run code. "
            "Save a plain array of numbers."
        )
    guard(record_shape(shape, dtype))
    stream.seek(0)
    return Table.of(npy.read_array(stream, allow_pickle=False))


def read_npz(path: Path, key: str | None, guard: Guard) -> Table:
    """Read one array of an npz archive."""
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                "it is a zip archive or a spreadsheet, with no npy array inside. Unpack it, or "
                "export it as CSV."
            )
        with archive.open(f"{_choose(key, names)}.npy") as stream:
            return read_npy(stream, guard)


def read_hdf5(file: Any, key: str | None, guard: Guard) -> Table:
    """Read one dataset of an open HDF5 file."""
    h5py = import_extra("h5py", "hdf5")
    dataset = file.get(key) if key else None  # which follows links
    if not isinstance(dataset, h5py.Dataset):
        if key and dataset is None and (link := file.get(key, getlink=True)):
            raise InputError(
                f"its link '{key}' leads nowhere: {link!r}. Restore that, or choose another."
            )
        dataset = file[_choose(key and key.lstrip("/"), datasets_of(file))]
    guard(record_shape(dataset.shape or (), dataset.dtype))
    return Table.of(dataset[()])


def datasets_of(file: Any) -> list[str]:
    """The names of an HDF5 file's datasets; or if it has none of its own, of its links to such."""
    names: list[str] = []
    file.visit(names.append)
    kind = import_extra("h5py", "hdf5").Dataset
    return [n for n in names if isinstance(file[n], kind)] or [
        n for n in file if isinstance(file.get(n), kind)
    ]


def fits_shape(hdu: Any) -> tuple[int, ...]:
    """What a guard is to judge of an image or a table, from its header alone."""
    return hdu.shape if hdu.is_image else record_shape((hdu.header["NAXIS2"],), hdu.columns.dtype)


def choose_hdu(hdus: Any, key: str | None) -> Any:
    """One image or table of an open FITS file, by its name or its number."""
    filled = {str(i): hdu for i, hdu in enumerate(hdus) if hdu.header.get("NAXIS")}
    names = [hdu.name for hdu in filled.values()]
    named = {
        hdu.name if hdu.name and names.count(hdu.name) == 1 else number: hdu
        for number, hdu in filled.items()
    }
    by_capitals = {name.upper(): hdu for name, hdu in (named | filled).items()}
    hdu = by_capitals.get((key or "").upper())
    return named[_choose(key, named)] if hdu is None else hdu


def read_fits(hdu: Any, guard: Guard) -> Table:
    """Read an image or a table, with its units, and with NaN for its null values."""
    guard(fits_shape(hdu))
    if hdu.is_image:
        return replace(
            Table.of(_image(hdu)), axis=Axis(None, (fits_unit(hdu.header.get("BUNIT")),))
        )
    columns = [fits_column(hdu, name) for name in hdu.columns.names]
    layout = [(n, c.dtype, c.shape[1:]) for n, c in zip(hdu.columns.names, columns, strict=True)]
    table = Table.of(np.rec.fromarrays(columns, dtype=layout))
    each = zip(hdu.columns.units, table.widths or [1] * len(columns), strict=True)
    units = tuple(unit for text, width in each for unit in [fits_unit(text)] * width)
    return replace(table, axis=Axis(None, units))


def fits_column(hdu: Any, name: str) -> np.ndarray:
    """With the file's scale and zero point. TNULL marks a value as it is stored, before those."""
    values, null = np.array(hdu.data[name]), hdu.columns[name].null
    stored = hdu.data.view(np.ndarray)[hdu.columns[name].name]
    if values.dtype.kind not in "iuf":
        return values
    if stored.dtype.kind == "S":  # an ASCII table, in which astropy reads a null integer as 0
        missing = np.isin(np.char.strip(stored), [b"", str(null).strip().encode()])
    elif stored.dtype.kind in "iu" and null is not None:
        # astropy writes the null of an unsigned column as it is meant, which may not fit.
        fits = np.iinfo(stored.dtype).min <= null <= np.iinfo(stored.dtype).max
        missing = (stored if fits else values) == null
    else:
        return values
    return np.where(missing.reshape(values.shape), np.nan, values)


def fits_unit(text: Any) -> Any:
    """astropy's unit for a card's text; None if that is empty, or names no unit that it knows."""
    units = import_extra("astropy.units", "fits")
    text = str(text or "").strip()
    for spelling in (text, text.lower().removesuffix("s")) if text else ():  # as in DEGREES
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return units.Unit(spelling)
    return None


def _image(hdu: Any) -> np.ndarray:
    """astropy makes NaN of BLANK, but not in an image of unsigned integers."""
    blank, zero = hdu.header.get("BLANK"), hdu.header.get("BZERO", 0)
    values = np.array(hdu.data)
    if blank is None or values.dtype.kind not in "iu":
        return values
    return np.where(values == blank + int(zero), np.nan, values)


def _choose(key: str | None, names: Iterable[str]) -> str:
    names = list(names)
    if key is not None:
        return one_of("key", key, names)
    if len(names) != 1:
        raise InputError(
            f"it holds {len(names)} arrays ({listing(names)}). Choose one with `key` beside `file`."
        )
    return names[0]
