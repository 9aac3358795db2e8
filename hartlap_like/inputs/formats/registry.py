"""Every file format, in one table. A file is told by its first bytes, never by its suffix."""

import gzip
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, cast

from ...errors import InputError, import_extra
from . import containers, surveys
from .decoding import CHUNK, text_chunks
from .table import Guard, Table
from .text import read_text

_GZIP, _HDF5 = b"\x1f\x8b", b"\x89HDF\r\n\x1a\n"
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


class Request(NamedTuple):
    """An open file, of which `start` has been read from the unzipped `stream`, and what is wanted.

    `role` says what the array is for, which chooses the part of a survey's file.
    """

    path: Path
    stream: IO[bytes]
    start: bytes
    n_bytes: int
    role: str
    key: str | None
    decimal: str | None
    guard: Guard


@dataclass(frozen=True)
class Format:
    """How to recognise a file by its start, and how to read it."""

    name: str
    matches: Callable[[bytes], bool]
    read: Callable[[Request], Table]
    has_keys: bool = True
    may_be_gzipped: bool = True


def read_file(
    path: Path, *, role: str, key: str | None, decimal: str | None, guard: Guard
) -> Table:
    """Read one array, with the first of the `FORMATS` that matches."""
    try:
        with open(path, "rb") as raw:
            zipped = raw.peek(2).startswith(_GZIP)
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if zipped else raw
            n_bytes = os.fstat(raw.fileno()).st_size
            start = stream.read(CHUNK if zipped or not n_bytes else min(n_bytes, CHUNK))
            found = next(entry for entry in FORMATS if entry.matches(start))
            if zipped and not found.may_be_gzipped:
                raise InputError(f"it is a gzipped {found.name} file. Unpack it with gunzip.")
            if key is not None and not found.has_keys:
                raise InputError(f"it holds one array, so there is no key '{key}'. Remove `key`.")
            role = role.removeprefix("extra_")  # which is a file's covariance too
            return found.read(Request(path, stream, start, n_bytes, role, key, decimal, guard))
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


def _fits(r: Request) -> Table:
    with import_extra("astropy.io.fits", "fits").open(r.path) as hdus:
        try:
            if r.key is None and surveys.is_sacc_fits(hdus):
                return surveys.read_sacc(r.path, "fits", r.role)
            if r.key is None and surveys.is_two_point(hdus):
                return surveys.read_two_point(hdus, r.role, r.guard)
            return containers.read_fits(hdus, r.key, r.guard)
        except (TypeError, KeyError) as error:  # astropy's words for missing data and columns
            raise ValueError(error) from None


def _hdf5(r: Request) -> Table:
    with import_extra("h5py", "hdf5").File(r.path, "r") as file:
        if r.key is None and surveys.is_sacc_hdf5(file):
            return surveys.read_sacc(r.path, "hdf5", r.role)
        return containers.read_hdf5(file, r.key, r.guard)


def _npz(r: Request) -> Table:
    return containers.read_npz(r.path, r.key, r.guard)


def _npy(r: Request) -> Table:
    r.stream.seek(0)
    return containers.read_npy(r.stream, r.guard)


def _pickle(r: Request) -> Table:
    raise InputError(
        "it is a pickle, which is never loaded, since it can run code. Save the array with "
        "numpy.save."
    )


def _text(r: Request) -> Table:
    return read_text(text_chunks(r.stream, r.start), r.n_bytes, r.decimal, r.guard)


FORMATS = (
    Format("FITS", lambda start: start.startswith(b"SIMPLE  ="), _fits),
    # MATLAB puts its own header first.
    Format("HDF5", lambda start: _HDF5 in (start[:8], start[512:520]), _hdf5, may_be_gzipped=False),
    Format("npz", lambda start: start.startswith(b"PK\x03\x04"), _npz, may_be_gzipped=False),
    Format("npy", lambda start: start.startswith(b"\x93NUMPY"), _npy, has_keys=False),
    Format("pickle", lambda start: start.startswith(_PICKLES), _pickle),
    Format("text", lambda start: True, _text, has_keys=False),
)
