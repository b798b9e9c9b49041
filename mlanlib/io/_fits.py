"""Opening a FITS file safely, and reading its big table one cell at a time."""

import gzip
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._arrays import Array
from .._files import PathLike, float_or_nan, head, refusing
from ..errors import TURN, MlanError

MAX_CELL = 2**27  # samples in one subintegration
MAX_UNPACKED = 2**36  # bytes of a gzip file, which is unpacked into the temporary folder

_FITS, _GZIP = b"SIMPLE  =", b"\x1f\x8b"

damage = partial(refusing, "is truncated or damaged ({}); copy it again")
"""A context that turns whatever a damaged file makes astropy raise into a refusal."""


def looks_like_fits(start: bytes) -> bool:
    return start.startswith((_FITS, _GZIP))


def open_fits(path: PathLike, stack: ExitStack) -> tuple[IO[bytes], dict[str, Any]]:
    """The unpacked file and its HDUs by name, each checked to be complete."""
    compressed = head(path).startswith(_GZIP)
    opener: Any = gzip.open if compressed else open
    file = stack.enter_context(opener(path, "rb"))
    with damage():
        if file.read(len(_FITS)) != _FITS:
            raise MlanError(
                "is not a FITS file; if it is a PSRCHIVE archive, convert it with "
                "psrconv -o PSRFITS"
            )
        file.seek(0)
        if compressed:
            file = _unpack(file, stack)
    with damage(), quiet():
        size, hdus = os.fstat(file.fileno()).st_size, {}
        for hdu in stack.enter_context(fits.open(file, memmap=False)):
            if hdu.fileinfo()["datLoc"] + hdu.size > size or hdu.size < 0:
                raise MlanError(
                    f"is truncated: its {hdu.name} header claims {hdu.size} bytes, more than "
                    "the file holds; copy it again"
                )
            hdus[hdu.name] = hdu
    return file, hdus


def _unpack(packed: IO[bytes], stack: ExitStack) -> IO[bytes]:
    temporary = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while chunk := packed.read(2**20):
        temporary.write(chunk)
        if temporary.tell() > MAX_UNPACKED:
            raise MlanError(f"unpacks to over {MAX_UNPACKED >> 30} GB; gunzip it first")
    temporary.seek(0)
    return stack.enter_context(open(temporary.fileno(), "rb", closefd=False))  # noqa: SIM115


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
        self._file, self._start = file, hdu.fileinfo()["datLoc"]
        self._columns, self._width = hdu.columns, hdu.header["NAXIS1"]
        self._fields = hdu.columns.dtype.newbyteorder(">").fields
        self.rows: int = hdu.header["NAXIS2"]
        if hdu.columns.dtype.itemsize != self._width:
            raise MlanError(f"the columns of its {hdu.name} table do not fill its rows")

    def size(self, name: str) -> int:
        """Entries in each cell of a column; zero if there is no such column."""
        return int(np.prod(self._fields[name][0].shape)) if name in self._fields else 0

    def cell(self, name: str, row: int, count: int | None = None) -> Array:
        """The first ``count`` entries of a cell as floats; all of them by default."""
        dtype, offset = self._fields[name][:2]
        count = self.size(name) if count is None else count
        self._file.seek(self._start + row * self._width + offset)
        raw = self._file.read(count * dtype.base.itemsize)
        values = np.frombuffer(raw, dtype.base, count).astype(float)
        column = self._columns[name]
        if column.bscale or column.bzero:
            values = values * (column.bscale or 1) + (column.bzero or 0)
        return values

    def scalar(self, name: str, row: int) -> float:
        """A cell of one number; zero if there is no such column."""
        return float(self.cell(name, row)[0]) if self.size(name) else 0.0
