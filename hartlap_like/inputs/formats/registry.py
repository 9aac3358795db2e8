"""Tell a file's format from its first bytes, and hand it to its reader."""

import gzip
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, cast

from ...errors import InputError, import_extra
from . import containers, surveys
from .decoding import CHUNK, text_chunks
from .table import Guard, Table
from .text import read_text

_GZIP, _ZIP, _NPY = b"\x1f\x8b", b"PK\x03\x04", b"\x93NUMPY"
_HDF5, _FITS = b"\x89HDF\r\n\x1a\n", b"SIMPLE  ="
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_file(
    path: Path, *, role: str, key: str | None, decimal: str | None, guard: Guard
) -> Table:
    """Read one array. `role` says what it is for, which chooses the part of a survey's file."""
    try:
        with open(path, "rb") as raw:
            zipped = raw.peek(2).startswith(_GZIP)
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if zipped else raw
            n_bytes = os.fstat(raw.fileno()).st_size
            start = stream.read(CHUNK if zipped or not n_bytes else min(n_bytes, CHUNK))
            if start.startswith(_FITS):
                return _read_fits(path, role, key, guard)
            if zipped and start.startswith((_HDF5, _ZIP)):
                raise InputError("it is a gzipped HDF5 or npz file. Unpack it with gunzip.")
            if _HDF5 in (start[:8], start[512:520]):  # MATLAB puts its own header first
                return _read_hdf5(path, role, key, guard)
            if start.startswith(_ZIP):
                return containers.read_npz(path, key, guard)
            if start.startswith(_PICKLES):
                raise InputError(
                    "it is a pickle, which is never loaded, since it can run code. Save the "
                    "array with numpy.save."
                )
            if key is not None:
                raise InputError(f"it holds one array, so there is no key '{key}'. Remove `key`.")
            if start.startswith(_NPY):
                stream.seek(0)
                return containers.read_npy(stream, guard)
            return read_text(text_chunks(stream, start), n_bytes, decimal, guard)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"there is no such file. Relative paths start from `path`, or else from {Path.cwd()}; "
            "and a ${VARIABLE} that is not set reads as empty."
        ) from None
    except (IsADirectoryError, PermissionError) as error:
        raise InputError(f"{error.strerror}. Name a readable file, or a glob of them.") from None
    except (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or truncated ({error}). Write or copy it again.") from None


def _read_hdf5(path: Path, role: str, key: str | None, guard: Guard) -> Table:
    with import_extra("h5py", "hdf5").File(path, "r") as file:
        if key is None and surveys.is_sacc_hdf5(file):
            return surveys.read_sacc(path, "hdf5", role)
        return containers.read_hdf5(file, key, guard)


def _read_fits(path: Path, role: str, key: str | None, guard: Guard) -> Table:
    with import_extra("astropy.io.fits", "fits").open(path) as hdus:
        try:
            if key is None and surveys.is_sacc_fits(hdus):
                return surveys.read_sacc(path, "fits", role)
            if key is None and surveys.is_two_point(hdus):
                return surveys.read_two_point(hdus, role, guard)
            return containers.read_fits(hdus, key, guard)
        except (TypeError, KeyError) as error:  # astropy's words for missing data and columns
            raise ValueError(error) from None
