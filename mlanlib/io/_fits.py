"""Opening a FITS file safely, and reading its big table one cell at a time."""

import gzip
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._arrays import Array
from .._files import PathLike, float_or_nan, head, refusing
from ..errors import TURN, MlanError, naming

MAX_CELL = 2**27  # samples in one subintegration
MAX_UNPACKED = 2**36  # bytes of a gzip file, which is unpacked into the temporary folder

# How each kind of file starts.
_FITS = b"SIMPLE  ="
_GZIP = b"\x1f\x8b"
_TABLES = ("SUBINT", "HISTORY", "POLYCO", "T2PREDICT", "PSRPARAM", "PSREPHEM")


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Wraps work on a file's numbers: any refusal names the file, and NaNs raise no warning."""
    with naming(path), np.errstate(all="ignore"):
        yield


@contextmanager
def parsing(path: PathLike) -> Iterator[None]:
    """As `reading`, for headers and small tables. An error in parsing them becomes a refusal."""
    # A damaged keyword or cell may be of any type, and so raise TypeError.
    with reading(path), refusing("is truncated or damaged ({}); copy it again", TypeError):
        yield


def looks_like_fits(start: bytes) -> bool:
    return start.startswith((_FITS, _GZIP))


def open_fits(path: PathLike, stack: ExitStack) -> IO[bytes]:
    """The file itself, or a temporary copy that is unpacked, in which seeking is fast."""
    compressed = head(path).startswith(_GZIP)
    opener: Any = gzip.open if compressed else open
    file = stack.enter_context(opener(path, "rb"))
    if file.read(len(_FITS)) != _FITS:
        raise MlanError(
            "is not a FITS file; if it is a PSRCHIVE archive, convert it with psrconv -o PSRFITS"
        )
    file.seek(0)
    if not compressed:
        return file
    temporary = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while chunk := file.read(2**20):
        temporary.write(chunk)
        if temporary.tell() > MAX_UNPACKED:
            raise MlanError(f"unpacks to over {MAX_UNPACKED >> 30} GB; gunzip it first")
    temporary.seek(0)
    # The same file, opened only for reading, as astropy needs.
    return stack.enter_context(open(temporary.fileno(), "rb", closefd=False))  # noqa: SIM115


def read_hdus(file: IO[bytes], stack: ExitStack) -> dict[str, Any]:
    """The HDUs by name, each checked to be complete."""
    size = os.fstat(file.fileno()).st_size
    hdus = {}
    for hdu in stack.enter_context(fits.open(file, memmap=False)):
        if not hasattr(hdu, "fileinfo"):  # astropy's stand-in for what it cannot parse
            raise MlanError("has a damaged FITS header")
        if hdu.fileinfo()["datLoc"] + hdu.size > size or hdu.size < 0:
            raise MlanError(
                f"is truncated: its {hdu.name} header claims {hdu.size} bytes, more than the "
                "file holds; copy it again"
            )
        if hdu.name in _TABLES and not isinstance(hdu, fits.BinTableHDU):
            raise MlanError(f"its {hdu.name} is not a binary table; the file is damaged")
        hdus[hdu.name] = hdu
    return hdus


@contextmanager
def quiet() -> Iterator[None]:
    """Mute astropy's complaints about untidy headers."""
    with TURN, warnings.catch_warnings(action="ignore", category=AstropyWarning):
        yield


def rows_of(hdus: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """The rows of a small table, as cells by upper-case column name; none if it is absent."""
    if name not in hdus or (table := hdus[name].data) is None:
        return []
    columns = {key.upper(): table[key] for key in table.names}
    return [{key: cells[row] for key, cells in columns.items()} for row in range(len(table))]


def number(record: Any, key: str, default: float = 0.0) -> float:
    """A numeric keyword or cell; ``default`` if it is missing or a blank such as '*'."""
    value = float_or_nan(record.get(key))
    return value if np.isfinite(value) else default


def text(record: Any, key: str) -> str:
    """A text keyword; empty if it is missing or blank."""
    value = str(record.get(key) or "").strip()
    return "" if value in ("*", "UNSET") else value


class Table:
    """A binary table read by seeking, since a memory map would count as memory used."""

    def __init__(self, file: IO[bytes], hdu: Any) -> None:
        self._file = file
        self._start = hdu.fileinfo()["datLoc"]
        self._columns = hdu.columns
        self._width = hdu.header["NAXIS1"]
        self._fields = hdu.columns.dtype.newbyteorder(">").fields
        self.rows: int = hdu.header["NAXIS2"]
        if hdu.columns.dtype.itemsize != self._width:
            raise MlanError(f"the columns of its {hdu.name} table do not fill its rows")

    def size(self, name: str) -> int:
        """Entries in each cell of a column; zero if there is no such column."""
        return math.prod(self._fields[name][0].shape) if name in self._fields else 0

    def cell(self, name: str, row: int, *shape: int, absent: float = 0.0) -> Array:
        """A cell as floats, cut or repeated to fill ``shape``, which is one number by default.

        A column that the table lacks is taken to hold ``absent``.
        """
        count = min(self.size(name), math.prod(shape))
        if not count:
            return np.full(shape, absent)
        dtype, offset = self._fields[name][:2]
        column = self._columns[name]
        if dtype.base.kind not in "iuf" or not all(map(_is_scale, (column.bscale, column.bzero))):
            raise MlanError(f"its {name} column does not hold numbers; the file is damaged")
        self._file.seek(self._start + row * self._width + offset)
        content = self._file.read(count * dtype.base.itemsize)
        if len(content) < count * dtype.base.itemsize:
            raise MlanError("was truncated while it was being read; copy it again")
        stored = np.frombuffer(content, dtype.base, count)
        values = np.resize(stored, shape).astype(float)
        if column.bscale or column.bzero:
            return values * (column.bscale or 1) + (column.bzero or 0)
        return values


def _is_scale(value: Any) -> bool:
    """Whether a column's scale or zero point is a number, or is absent."""
    return not value or isinstance(value, int | float)
