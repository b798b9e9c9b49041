"""Reading fold-mode PSRFITS archives, with PSRCHIVE's conventions."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os.path import exists
from typing import Any

import erfa
import numpy as np

from .._arrays import Array, as_freqs, varies
from ..dispersion import channel_phases, rotate
from ..errors import MlanError, naming
from ..observation import Epoch, Observation, Predictor, exact, turns_between
from ..portrait import Portrait
from ._files import PathLike, read_lines
from ._fits import MAX_CELL, Table, damage, number, open_fits, text
from ._position import read_position
from .predictor import Chebyshev, Polyco, PolycoBlock

__all__ = ["Archive", "read_archive", "read_archive_list"]


def read_archive(path: PathLike) -> Observation:
    """Read a PSRFITS archive as one observation, averaging its subintegrations."""
    with Archive(path) as archive:
        return archive.average()


def read_archive_list(path: PathLike) -> list[str]:
    """The names in a text file, one a line. Blank lines and # comments are skipped."""
    names = []
    for _, line in read_lines(path):
        name = line if exists(line) else re.split(r"\s+#", line)[0]
        names.append(name if exists(name) else name.strip("\"'"))
    if not names:
        raise MlanError(f"{path}: lists no archive")
    return names


class Archive:
    """An open PSRFITS file: a sequence of `Observation`, read one at a time.

    Use it in a ``with`` block. The file may be gzip-compressed.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = path
        with naming(path), ExitStack() as stack:
            file, hdus = open_fits(path, stack)
            with damage():
                _check_mode(hdus)
                self._table = Table(file, hdus["SUBINT"])
                self._read_layout(hdus["SUBINT"].header)
                self._read_headers(hdus)
            self._stack = stack.pop_all()

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def __len__(self) -> int:
        return self._table.rows

    def __iter__(self) -> Iterator[Observation]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, row: int) -> Observation:
        row = range(len(self))[row]
        with self._reading():
            epoch, period, duration = self._timing(row)
            freqs, weights = self._channels(row)
            portrait = self._portrait(self._intensity(row), freqs, period, weights)
            return Observation(portrait, epoch, duration=duration, subint=row, **self._labels)

    def average(self) -> Observation:
        """All subintegrations, lined up by the predictor and weighted by DAT_WTS."""
        if len(self) == 1:
            return self[0]
        with self._reading():
            times = [self._timing(row) for row in range(len(self))]
            shares = np.array([self._channels(row)[1].sum() for row in range(len(self))])
            if not shares.any():
                raise MlanError("no live channel: every weight is zero")
            first = times[0][0]
            mean = np.average([epoch - first for epoch, *_ in times], weights=shares)
            anchor = int(np.argmin([abs(epoch - first - mean) for epoch, *_ in times]))
            epoch, period, _ = times[anchor]
            freqs = self._channels(anchor)[0]
            total, weights = np.zeros((self._nchan, self._nbin)), np.zeros(self._nchan)
            for row in map(int, np.flatnonzero(shares)):
                data, (own_freqs, weight) = self._intensity(row), self._channels(row)
                weight = np.where(varies(data), weight, 0)
                lag = self._lag(times[anchor], freqs, times[row], own_freqs)
                total += weight[:, None] * rotate(np.where(weight[:, None] > 0, data, 0), lag)
                weights += weight
            total /= np.where(weights > 0, weights, 1)[:, None]
            duration = sum(time[2] for time, s in zip(times, shares, strict=True) if s)
            portrait = self._portrait(total, freqs, period, weights)
            return Observation(portrait, epoch, duration=duration, **self._labels)

    def _lag(self, anchor: "_Timing", freqs: Array, own: "_Timing", own_freqs: Array) -> Array:
        """Turns by which a subintegration's channels must be delayed to match the anchor's."""
        spacing = np.median(np.abs(np.diff(freqs))) if len(freqs) > 1 else np.inf
        if np.abs(own_freqs - freqs).max() > spacing:
            raise MlanError("its subintegrations differ in frequency; measure them without -T")
        predictor = self._labels["predictor"]
        lag = np.full(len(freqs), turns_between(predictor, *anchor[:2], *own[:2]))
        # A changing period changes the sweep in turns, about the predictor's frequency.
        pivot = (predictor and predictor.freq(anchor[0])) or float(freqs.mean())
        for sign, nu, period in ((1, freqs, anchor[1]), (-1, own_freqs, own[1])):
            lag += sign * channel_phases(0, self._dm, self._aligned_to or nu, period, pivot)
        return lag

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with naming(self._path), damage(), np.errstate(invalid="ignore", over="ignore"):
            yield

    def _read_layout(self, header: Any) -> None:
        table, sizes = self._table, ("NPOL", "NCHAN", "NBIN")
        npol, self._nchan, self._nbin = (int(number(header, key, 1)) for key in sizes)
        samples = npol * self._nchan * self._nbin
        if samples > MAX_CELL:
            raise MlanError(
                f"claims {samples} samples in a subintegration, over the limit of {MAX_CELL}; "
                "average it in polarisation or frequency (pam -p -f)"
            )
        if not table.rows or min(npol, self._nchan, self._nbin) < 1:
            raise MlanError("holds no data")
        allowed = {"DATA": {samples}, "DAT_FREQ": {self._nchan}, "DAT_WTS": {0, self._nchan}}
        allowed |= dict.fromkeys(("DAT_SCL", "DAT_OFFS"), {0, self._nchan, npol * self._nchan})
        for name, counts in (allowed | {"OFFS_SUB": {1}}).items():
            if table.size(name) not in counts:
                raise MlanError(
                    f"its {name} holds {table.size(name)} numbers, but the header claims "
                    f"{max(counts)}; the file is damaged"
                )
        kind = text(header, "POL_TYPE").upper()
        if kind in ("INTEN", "AA+BB", "STOKE", "STOKES", "IQUV"):
            self._npol = 1
        elif kind.startswith(("AABB", "XXYY", "LLRR", "RRLL")):
            self._npol = min(npol, 2)
        else:
            self._npol = 2 if npol == 2 else 1
        self._channel_width = abs(number(header, "CHAN_BW"))

    def _read_headers(self, hdus: dict[str, Any]) -> None:
        header, subint = hdus["PRIMARY"].header, hdus["SUBINT"].header
        rows = hdus["HISTORY"].data if "HISTORY" in hdus else []
        history = rows[-1] if len(rows) else {}
        day, seconds = number(header, "STT_IMJD"), number(header, "STT_SMJD", -1)
        if not 3e4 < day < 1e5 or seconds < 0:
            raise MlanError("has no start time (STT_IMJD, STT_SMJD)")
        self._start = Epoch(int(day), seconds) + number(header, "STT_OFFS")
        self._epochs = text(subint, "EPOCHS")
        self._dm = number(subint, "DM") or number(history, "DM")
        self._centre = (
            number(subint, "REFFREQ") or number(header, "OBSFREQ") or number(history, "CTR_FREQ")
        )
        self._aligned_to = self._centre if number(history, "DEDISP") == 1 else None
        if self._aligned_to is not None and self._aligned_to <= 0:
            raise MlanError("is dedispersed, but does not say to what frequency (REFFREQ)")
        self._labels: dict[str, Any] = {
            "source": text(header, "SRC_NAME"),
            "telescope": text(header, "TELESCOP"),
            "frontend": text(header, "FRONTEND"),
            "backend": text(header, "BACKEND"),
            "backend_delay": number(header, "BE_DELAY"),
            "position": read_position(hdus),
            "predictor": _read_predictor(hdus),
            "name": str(self._path),
        }

    @exact
    def _timing(self, row: int) -> "_Timing":
        epoch = self._start + self._table.scalar("OFFS_SUB", row)
        duration, predictor = self._table.scalar("TSUBINT", row), self._labels["predictor"]
        if _leap_seconds(epoch) != _leap_seconds(self._start):
            raise MlanError(
                f"subintegration {row} follows a leap second that fell during the observation, "
                "so its time is uncertain by 1 s; split the archive there"
            )
        if predictor is None:
            if not (period := self._table.scalar("PERIOD", row)) > 0:
                raise MlanError("has no predictor and no period; install one (pam -E)")
            return epoch, period, duration
        if duration and self._epochs != "VALID":
            origin = 0 if self._epochs == "MIDTIME" else predictor.phase(self._start)
            phase = predictor.phase(epoch) - origin
            epoch += -float(phase - int(phase)) * predictor.period(epoch)
        return epoch, predictor.period(epoch), duration

    def _channels(self, row: int) -> tuple[Array, Array]:
        table = self._table
        weights = table.cell("DAT_WTS", row) if table.size("DAT_WTS") else np.ones(self._nchan)
        weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0)
        return as_freqs(table.cell("DAT_FREQ", row), "DAT_FREQ"), weights

    def _intensity(self, row: int) -> Array:
        table, shape = self._table, (self._npol, self._nchan, self._nbin)
        data = table.cell("DATA", row, int(np.prod(shape))).reshape(shape)
        if table.size("DAT_SCL"):
            scales = table.cell("DAT_SCL", row).reshape(-1, self._nchan, 1)[: self._npol]
            data *= np.where(scales == 0, 1, scales)
        if table.size("DAT_OFFS"):
            data += table.cell("DAT_OFFS", row).reshape(-1, self._nchan, 1)[: self._npol]
        return data[0] if self._npol == 1 else data[0] + data[1]

    def _portrait(self, data: Array, freqs: Array, period: float, weights: Array) -> Portrait:
        shifts = channel_phases(0, self._dm, freqs, period, self._aligned_to or np.inf)
        shifts = shifts if self._aligned_to else np.zeros_like(shifts)
        return Portrait(data, freqs, period, self._dm, weights=weights, shifts=shifts)


_Timing = tuple[Epoch, float, float]  # time of bin 0, period, duration


def _leap_seconds(epoch: Epoch) -> int:
    table = erfa.leap_seconds.get()
    return int(np.sum(erfa.cal2jd(table["year"], table["month"], 1)[1] <= epoch.day))


def _check_mode(hdus: dict[str, Any]) -> None:
    if text(hdus["PRIMARY"].header, "OBS_MODE").upper() == "SEARCH":
        raise MlanError("is search-mode PSRFITS; fold it first (dspsr)")
    if "SUBINT" not in hdus:
        raise MlanError("has no SUBINT table: it is truncated, or is FITS but not PSRFITS")


def _read_predictor(hdus: dict[str, Any]) -> Predictor | None:
    if "POLYCO" in hdus and len(rows := hdus["POLYCO"].data):
        keys = ("REF_MJD", "REF_PHS", "REF_F0", "REF_FREQ", "NSPAN")
        blocks = []
        for row in rows[-int(number(rows[-1], "NPBLK")) :]:
            coefficients = np.atleast_1d(row["COEFF"])[: int(number(row, "NCOEF")) or None]
            values: list[Any] = [float(row[key]) for key in keys]
            blocks.append(PolycoBlock._make([*values, tuple(coefficients.tolist())]))
        return Polyco(blocks)
    if "T2PREDICT" in hdus and len(rows := hdus["T2PREDICT"].data):
        return Chebyshev.parse(rows.field(0))
    return None
