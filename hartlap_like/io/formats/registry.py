"""Every file format, in one table. A file is told by its first bytes, never by its suffix."""

import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple, cast

from ...errors import InputError, import_extra
from ..limits import require_bins, require_memory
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
    zipped: bool
    n_bytes: int
    role: str
    key: str | None
    decimal: str | None
    guard: Guard


@dataclass(frozen=True)
class Format:
    """How to recognise a file by its start, and how to read it."""

    name: str
    matches: Callable[[Request], bool]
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
            n_bytes = os.fstat(raw.fileno()).st_size
            n_bytes = _unpacked_size(raw, n_bytes) if zipped else n_bytes
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if zipped else raw
            start = stream.read(CHUNK if zipped or not n_bytes else min(n_bytes, CHUNK))
            # An extra, a rough or a true covariance is a survey file's covariance too.
            role = "covariance" if role.endswith("covariance") and "inverse" not in role else role
            request = Request(path, stream, start, zipped, n_bytes, role, key, decimal, guard)
            found = next(entry for entry in FORMATS if entry.matches(request))
            if zipped and not found.may_be_gzipped:
                raise InputError(f"it is a gzipped {found.name} file. Unpack it with gunzip.")
            if key is not None and not found.has_keys:
                raise InputError(f"it holds one array, so there is no key '{key}'. Remove `key`.")
            return found.read(request)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"there is no such file. Relative paths start from `path`, or else from {Path.cwd()}; "
            "and a ${VARIABLE} that is not set reads as empty."
        ) from None
    except (IsADirectoryError, PermissionError) as error:
        raise InputError(f"{error.strerror}. Name a readable file, or a glob of them.") from None
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or truncated ({error}). Write or copy it again.") from None


def _fits(r: Request) -> Table:
    fits = import_extra("astropy.io.fits", "fits")
    try:
        if r.key is None and r.zipped:  # opening it would unpack all of a first image
            header = fits.Header.fromstring(r.start[:28800].decode("latin-1"))
            if axes := header.get("NAXIS"):
                r.guard(tuple(header[f"NAXIS{axis}"] for axis in range(axes, 0, -1)))
        with open(r.path, "rb") as file, fits.open(file) as hdus:  # whatever its suffix says
            if r.key is None and surveys.is_sacc_fits(hdus):
                points = (
                    hdu.header["NAXIS2"] for hdu in hdus if hdu.header.get("SACCTYPE") == "data"
                )
                _require_room(sum(points), sum(hdu.size for hdu in hdus))
                return _sacc(r, "fits")
            if r.key is None and surveys.is_two_point(hdus):
                return surveys.read_two_point(hdus, r.role, r.guard)
            hdu = containers.choose_hdu(hdus, r.key)
            return replace(
                containers.read_fits(hdu, r.guard), identity=surveys.identity_of(hdu, hdus)
            )
    except (TypeError, KeyError) as error:  # astropy's words for missing data and columns
        raise ValueError(error) from None


def _hdf5(r: Request) -> Table:
    with import_extra("h5py", "hdf5").File(r.path, "r") as file:
        if r.key is None and surveys.is_sacc_hdf5(file):
            sets = {name: file[name] for name in containers.datasets_of(file)}
            points = sum(each.size for name, each in sets.items() if name.startswith("data/"))
            _require_room(points, sum(each.nbytes for each in sets.values()))
            return _sacc(r, "hdf5")
        return containers.read_hdf5(file, r.key, r.guard)


def _sacc(r: Request, container: str) -> Table:
    """sacc goes by a file's suffix, so it gets a plain copy wherever that would mislead it."""
    if not (r.zipped or r.path.suffix in {".gz", ".fits", ".hdf5"} - {f".{container}"}):
        return surveys.read_sacc(r.path, container, r.role, r.guard)
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, f"copy.{container}"), "wb") as copy:
            r.stream.seek(0)
            shutil.copyfileobj(r.stream, copy)
        return surveys.read_sacc(path, container, r.role, r.guard)


def _is_hdf5(r: Request) -> bool:
    """A user block, such as MATLAB's header, may stand first: 512 bytes times a power of two."""
    places = [0, *(2**power for power in range(9, r.n_bytes.bit_length()))]
    if r.zipped or r.n_bytes <= len(r.start):
        return any(r.start[place : place + 8] == _HDF5 for place in places)
    with open(r.path, "rb", buffering=0) as file:
        return any(file.seek(place) >= 0 and file.read(8) == _HDF5 for place in places)


def _require_room(n_points: int, n_bytes: int) -> None:
    """sacc reads all of a file."""
    require_bins(n_points)
    require_memory(n_bytes / 4, "reading this SACC file")


def _unpacked_size(raw: IO[bytes], n_bytes: int) -> int:
    """A low guess, from how well the start of a gzipped file was packed."""
    head, unpacker = raw.read(CHUNK // 4), zlib.decompressobj(wbits=31)
    raw.seek(0)
    size = len(unpacker.decompress(head, CHUNK))
    used = (
        len(head)
        - len(unpacker.unconsumed_tail)
        - len(unpacker.unused_data) * (not unpacker.unconsumed_tail)
    )
    return max(n_bytes, n_bytes * size // max(used, 1) // 4)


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
    return read_text(text_chunks(r.stream, r.start, r.guard), r.n_bytes, r.decimal, r.guard)


def _starts(*marks: bytes) -> Callable[[Request], bool]:
    return lambda request: request.start.startswith(marks)


FORMATS = (
    Format("FITS", _starts(b"SIMPLE  ="), _fits),
    Format("HDF5", _is_hdf5, _hdf5, may_be_gzipped=False),
    Format("npz", _starts(b"PK\x03\x04"), _npz, may_be_gzipped=False),
    Format("npy", _starts(b"\x93NUMPY"), _npy, has_keys=False),
    Format("pickle", _starts(*_PICKLES), _pickle),
    Format("text", _starts(b""), _text, has_keys=False),
)
