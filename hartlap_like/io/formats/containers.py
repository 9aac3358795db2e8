"""Arrays in npy, npz, HDF5 and FITS files. Each shape is checked before its array is read."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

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
    """Read an image or a table."""
    guard(fits_shape(hdu))
    if hdu.is_image:
        return Table.of(np.array(hdu.data))
    # Read column by column, since only that applies the file's scale and zero point.
    columns = [np.array(hdu.data[name]) for name in hdu.columns.names]
    layout = [(n, c.dtype, c.shape[1:]) for n, c in zip(hdu.columns.names, columns, strict=True)]
    return Table.of(np.rec.fromarrays(columns, dtype=layout))


def _choose(key: str | None, names: Iterable[str]) -> str:
    names = list(names)
    if key is not None:
        return one_of("key", key, names)
    if len(names) != 1:
        raise InputError(
            f"it holds {len(names)} arrays ({listing(names)}). Choose one with `key` beside `file`."
        )
    return names[0]
