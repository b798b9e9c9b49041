"""The samples of a PSRFITS file and what its headers say of them. Nothing here needs a time."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._arrays import Array, as_freqs
from .._files import PathLike
from ..dispersion import channel_phases
from ..errors import CalibratorError, MlanError
from ._ephemeris import read_ephemeris, read_position
from ._fits import MAX_CELL, Table, number, open_fits, quiet, read_hdus, rows_of, text
from .sites import site_of_backend

_OTHER_CALIBRATORS = ("FON", "FOF", "FOFF", "PCM")  # the rest have CAL in their OBS_MODE


class Subints:
    """A fold-mode SUBINT table, open for as long as ``stack`` is."""

    def __init__(self, path: PathLike, stack: ExitStack) -> None:
        file = open_fits(path, stack)
        with quiet():
            self.hdus = read_hdus(file, stack)
            _check_mode(self.hdus)
            primary = self.hdus["PRIMARY"].header
            header = self.hdus["SUBINT"].header
            steps = rows_of(self.hdus, "HISTORY") or [{}]
            original = steps[0]
            history = steps[-1]
            self.table = Table(file, self.hdus["SUBINT"])
            self._read_sizes(header)
            self._check_whole_turn(header, history)
            self._npol = _summed_polarisations(header, history)
            ephemeris = read_ephemeris(self.hdus)
            self._read_dispersion(primary, header, history, ephemeris)
            backend = text(primary, "BACKEND")
            self.labels: dict[str, Any] = {
                "source": text(primary, "SRC_NAME"),
                "telescope": site_of_backend(text(primary, "TELESCOP"), backend),
                "frontend": text(primary, "FRONTEND"),
                "backend": backend,
                "backend_delay": number(primary, "BE_DELAY"),
                "position": read_position(primary, ephemeris),
                "name": str(path),
                "bandwidth": self.channel_width * self.nchan or abs(number(primary, "OBSBW")),
                "recorded_nchan": int(number(original, "NCHAN") or self.nchan),
            }

    def channels(self, row: int) -> tuple[Array, Array]:
        """Frequencies in MHz and weights, each of shape (nchan,)."""
        weights = self.table.cell("DAT_WTS", row, self.nchan, absent=1.0)
        weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0)
        return as_freqs(self.table.cell("DAT_FREQ", row, self.nchan), "DAT_FREQ"), weights

    def intensity(self, row: int) -> Array:
        """Shape (nchan, nbin). If scales and offsets are given only once, all hands share them."""
        table = self.table
        shape = (self._npol, self.nchan)
        data = table.cell("DATA", row, *shape, self.nbin)
        scales, offsets = (table.cell(name, row, *shape, 1) for name in ("DAT_SCL", "DAT_OFFS"))
        data *= np.where(scales == 0, 1, scales)
        data += offsets
        return data[0] if self._npol == 1 else data[0] + data[1]

    def shifts(self, row: int, freqs: Array, period: float) -> Array:
        """Turns by which each channel was already moved earlier, shape (nchan,)."""
        # An auxiliary DM is removed to infinite frequency, and the main one to ref_freq.
        extra = float(self.table.cell("AUX_DM", row)) if self._aux_removed else 0.0
        shifts = channel_phases(0, extra if np.isfinite(extra) else 0, freqs, period, np.inf)
        if self.dedispersed:
            shifts += channel_phases(0, self.dm, freqs, period, self.ref_freq)
        return shifts

    def _read_sizes(self, header: Any) -> None:
        """Find the numbers of channels and bins, and check the table's cells against them."""
        table = self.table
        npol = int(number(header, "NPOL", 1))
        self.nchan = int(number(header, "NCHAN", 1))
        self.nbin = int(number(header, "NBIN", 1))
        samples = npol * self.nchan * self.nbin
        if samples > MAX_CELL:
            raise MlanError(
                f"claims {samples} samples in a subintegration, over the limit of {MAX_CELL}; "
                "average it in polarisation or frequency (pam -p -f)"
            )
        if not table.rows or min(npol, self.nchan, self.nbin) < 1:
            raise MlanError("holds no data")
        # How many numbers each cell may hold. Zero means that the column may be absent.
        allowed = {
            "DATA": {samples},
            "DAT_FREQ": {self.nchan},
            "DAT_WTS": {0, self.nchan},
            "DAT_SCL": {0, self.nchan, npol * self.nchan},
            "DAT_OFFS": {0, self.nchan, npol * self.nchan},
            "OFFS_SUB": {1},
        }
        for name, counts in allowed.items():
            if table.size(name) not in counts:
                raise MlanError(
                    f"its {name} holds {table.size(name)} numbers, but the header claims "
                    f"{max(counts)}; the file is damaged"
                )

    def _check_whole_turn(self, header: Any, history: Any) -> None:
        record = header if number(header, "NBIN_PRD") else history
        stored = number(record, "NBIN") or self.nbin
        turn = number(record, "NBIN_PRD")
        if turn > stored:
            raise MlanError(
                f"is gated: it holds only {stored:.0f} of the {turn:.0f} bins in a turn "
                "(NBIN_PRD); fold the whole turn"
            )

    def _read_dispersion(self, primary: Any, header: Any, history: Any, ephemeris: Any) -> None:
        """Find the DM, and what was removed of its delay. See the book's conventions."""
        dms = [number(record, "DM") for record in (header, history, ephemeris)]
        self.dm = next(filter(None, dms), number(primary, "CHAN_DM"))
        centres = [number(primary, "OBSFREQ"), number(history, "CTR_FREQ")]
        if text(primary, "BACKEND").upper() == "JOD":  # Jodrell Bank's filterbank
            centres.reverse()
        self.ref_freq = number(header, "REFFREQ") or centres[0] or centres[1]
        self.channel_width = abs(number(header, "CHAN_BW"))
        self.dedispersed = number(history, "DEDISP") == 1
        self._aux_removed = number(history, "AUX_DM_C") == 1


def _summed_polarisations(header: Any, history: Any) -> int:
    """How many of the first polarisations add up to the intensity: 1 or 2."""
    npol = int(number(header, "NPOL", 1))
    kind = (text(header, "POL_TYPE") or text(history, "POL_TYPE")).upper()
    summed = kind in ("INTEN", "AA+BB", "STOKE", "STOKES", "IQUV")
    two_hands = kind.startswith(("AABB", "XXYY", "LLRR", "RRLL")) or (npol == 2 and not summed)
    return min(npol, 2) if two_hands else 1


def _check_mode(hdus: dict[str, Any]) -> None:
    mode = text(hdus["PRIMARY"].header, "OBS_MODE").upper()
    if mode == "SEARCH":
        raise MlanError("is search-mode PSRFITS; fold it first (dspsr)")
    if "CAL" in mode or mode in _OTHER_CALIBRATORS:
        raise CalibratorError(f"is a calibrator scan (OBS_MODE {mode}), not a pulsar")
    if "SUBINT" not in hdus:
        raise MlanError("has no SUBINT table: it is truncated, or is FITS but not PSRFITS")
