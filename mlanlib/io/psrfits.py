"""Reading fold-mode PSRFITS archives, with PSRCHIVE's conventions."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from os.path import basename, exists
from typing import Any, NamedTuple

import erfa
import numpy as np
from scipy import fft

from .._arrays import Array, varies
from .._files import PathLike, read_lines
from .._subintegrations import Blocks, find_drift
from ..dispersion import channel_phases, phasors
from ..errors import MlanError
from ..observation import Epoch, Observation, Predictor, exact, turns_between
from ..portrait import Portrait
from ..template import ArrayTemplate
from ._fits import number, parsing, quiet, reading, rows_of, text
from ._subints import Subints
from .predictor import Chebyshev, Polyco, PolycoBlock

__all__ = ["Archive", "read_archive", "read_archive_list"]

# Seconds. No observation runs for longer, so a later subintegration was added from another file.
# Its offset then counts days of 86,400 s, and a leap second does it no harm.
LONGEST_RUN = 86400
_LONGEST_SUM = 1e10  # seconds: three centuries
_EARLIEST_MJD = 3e4  # 1941; a start outside these two was never set
_LATEST_MJD = 1e5  # 2132

# A function of a row's place in an average and of its harmonics. It gives each channel a factor.
Factors = Callable[[int, Array], Array | float]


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


class Row(NamedTuple):
    """What is known of a subintegration without reading its samples."""

    epoch: Epoch  # of bin 0
    period: float
    duration: float
    freqs: Array
    weights: Array
    shifts: Array


class Archive(Sequence[Observation], AbstractContextManager["Archive"]):
    """An open PSRFITS file: a sequence of `Observation`, read one at a time.

    Use it in a ``with`` block. The file may be gzip-compressed. A calibrator scan raises
    `mlanlib.errors.CalibratorError`.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = path
        with parsing(path), ExitStack() as stack:
            subints = Subints(path, stack)
            self._subints = subints
            if subints.dedispersed and subints.ref_freq <= 0:
                raise MlanError("is dedispersed, but does not say to what frequency (REFFREQ)")
            with quiet():
                self._start = _read_start(subints.hdus["PRIMARY"].header)
                self._epochs = text(subints.hdus["SUBINT"].header, "EPOCHS")
                self._predictor = _read_predictor(subints.hdus)
            self.labels: dict[str, Any] = subints.labels | {"predictor": self._predictor}
            self._stack = stack.pop_all()

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def __len__(self) -> int:
        return self._subints.table.rows

    def __getitem__(self, row: int) -> Observation:  # type: ignore[override]
        row = range(len(self))[row]
        with reading(self._path):
            return self._observation(self._subints.intensity(row), self.row(row), subint=row)

    def average(self, rows: Sequence[int] | None = None) -> Observation:
        """All subintegrations or some ``rows``, lined up by the predictor and weighted by DAT_WTS.

        If the pulse drifts through them, the result's ``warnings`` say so.
        """
        rows = range(len(self)) if rows is None else [range(len(self))[row] for row in rows]
        return self[rows[0]] if len(rows) == 1 else self.weighted(rows, lambda *_: 1.0, None)

    def weighted(self, rows: Sequence[int], factors: Factors, parts: Array | None) -> Observation:
        """As `average`, with the data of the i-th of ``rows`` times ``factors(i, harmonics)``.

        The epoch is weighted by the rows' ``parts`` in the result, if they are given.

        :meta private:
        """
        with reading(self._path):
            anchor, duration = self._middle(rows, parts)
            nchan = self._subints.nchan
            nbin = self._subints.nbin
            total = np.zeros((nchan, nbin // 2 + 1), complex)
            weights = np.zeros(nchan)
            dispersed = self._spike_summary(len(rows), anchor, self._subints.dm)
            undispersed = self._spike_summary(len(rows), anchor, 0.0)
            for index, (own, spectrum) in enumerate(self.aligned(rows, anchor)):
                harmonics = spectrum[:, 1:]
                total += (own.weights * factors(index, harmonics))[:, None] * spectrum
                weights += own.weights
                time = own.epoch - anchor.epoch
                dispersed.add(index, time, own.duration, own.weights, harmonics)
                undispersed.add(index, time, own.duration, own.weights, harmonics)
            data = fft.irfft(total, nbin) / np.where(weights > 0, weights, 1)[:, None]
            whole = anchor._replace(weights=weights, duration=duration)
            drift = find_drift(dispersed, undispersed)
            return self._observation(
                data, whole, subint=rows[0], warnings=(drift,) if drift else ()
            )

    def _spike_summary(self, count: int, anchor: Row, dm: float) -> Blocks:
        """An empty summary for ``count`` rows, which sums their channels along a ``dm``."""
        sweep = channel_phases(0, dm, anchor.freqs, anchor.period, np.inf)
        nharm = (self._subints.nbin - 1) // 2  # the Nyquist harmonic has no phase to follow
        return Blocks(count, phasors(anchor.shifts - sweep, nharm), fitted=False)

    def summary(
        self,
        pulse: Array,
        like: Observation,
        track: Array | float = 0.0,
        *,
        rows: Sequence[int] | None = None,
    ) -> Blocks:
        """Every row, or some ``rows``, against the ``pulse`` fitted to the average ``like``.

        :meta private:
        """
        rows = range(len(self)) if rows is None else rows
        p = like.portrait
        summary = Blocks(len(self), pulse, fitted=True, track=track)
        anchor = Row(like.epoch, p.period, 0, p.freqs, np.asarray(p.weights), np.asarray(p.shifts))
        for index, (own, spectrum) in zip(rows, self.aligned(rows, anchor), strict=True):
            summary.add(index, own.epoch - like.epoch, own.duration, own.weights, spectrum[:, 1:])
        return summary

    def row(self, row: int) -> Row:
        """A subintegration's time, frequencies and weights."""
        with reading(self._path):
            epoch, period, duration = self._timing(row)
            freqs, weights = self._subints.channels(row)
            shifts = self._subints.shifts(row, freqs, period)
        return Row(epoch, period, duration, freqs, weights, shifts)

    def aligned(self, rows: Sequence[int], anchor: Row) -> Iterator[tuple[Row, Array]]:
        """Each of ``rows`` with its Fourier transform, as if folded at the ``anchor``'s time.

        Dead channels hold zeros, and have no weight.
        """
        for row in rows:
            with reading(self._path):
                own = self.row(row)
                data = self._subints.intensity(row)
                live = varies(data) & (own.weights > 0)
                spectrum = fft.rfft(np.where(live[:, None], data, 0))
                if live.any():
                    spectrum[:, 1:] *= phasors(-self._lag(anchor, own), spectrum.shape[1] - 1)
            yield own._replace(weights=own.weights * live), spectrum

    def _middle(self, rows: Sequence[int], parts: Array | None) -> tuple[Row, float]:
        """The row nearest the weighted mean time, and the seconds of all that have weight."""
        found = [(r.epoch - self._start, r.duration, r.weights.sum()) for r in map(self.row, rows)]
        times, durations, shares = np.reshape(found, (-1, 3)).T
        if not shares.any():
            return self.row(rows[0]), 0.0
        weights = shares if parts is None or not parts.any() else parts
        # Rounding to a microsecond lets the earlier of two equally near rows win on any machine.
        nearest = np.argmin(np.abs(times - np.average(times, weights=weights)).round(6))
        return self.row(rows[int(nearest)]), float(durations[shares > 0].sum())

    def _lag(self, anchor: Row, own: Row) -> Array:
        """Turns by which a subintegration's channels must be delayed to match the anchor's."""
        freqs = anchor.freqs
        predictor = self._predictor
        if _retuned(own.freqs, freqs):
            raise MlanError("its subintegrations differ in frequency; measure them without -T")
        spin = (1 / anchor.period + 1 / own.period) / 2  # in Hz; used if there is no predictor
        lag = np.full(len(freqs), turns_between(predictor, anchor.epoch, own.epoch, spin))
        # A changing period changes the sweep in turns, about the predictor's frequency.
        pivot = (predictor and predictor.freq(anchor.epoch)) or float(freqs.mean())
        for sign, row in ((1, anchor), (-1, own)):
            sweep = channel_phases(0, self._subints.dm, row.freqs, row.period, pivot)
            lag += sign * (sweep - row.shifts)
        return lag

    @exact()
    def _timing(self, row: int) -> tuple[Epoch, float, float]:
        """The time of bin 0, the period and the duration."""
        table = self._subints.table
        predictor = self._predictor
        offset = float(table.cell("OFFS_SUB", row))
        duration = float(table.cell("TSUBINT", row))
        if not (abs(offset) < _LONGEST_SUM and 0 <= duration < _LONGEST_SUM):
            raise MlanError(f"subintegration {row} has no valid time (OFFS_SUB, TSUBINT)")
        epoch = self._start + offset
        crosses_midnight = epoch.day != self._start.day and abs(offset) < LONGEST_RUN
        if crosses_midnight and _leap_seconds(epoch) != _leap_seconds(self._start):
            raise MlanError(
                f"subintegration {row} follows a leap second that fell during the observation, "
                "so its time is uncertain by 1 s; split the archive there"
            )
        if predictor is None:
            period = float(table.cell("PERIOD", row))
            if not period > 0:
                raise MlanError("has no predictor and no period; install one (pam -E)")
            return epoch, period, duration
        if duration and self._epochs != "VALID":
            # Move the epoch to a whole turn from phase zero, or from the start, as PSRCHIVE does.
            origin = 0 if self._epochs == "MIDTIME" else predictor.phase(self._start)
            phase = predictor.phase(epoch) - origin
            epoch += -float(phase - int(phase)) * predictor.period(epoch)
        return epoch, predictor.period(epoch), duration

    def _observation(self, data: Array, row: Row, **labels: Any) -> Observation:
        dm = self._subints.dm
        p = Portrait(data, row.freqs, row.period, dm, weights=row.weights, shifts=row.shifts)
        return Observation(p, row.epoch, duration=row.duration, **self.labels, **labels)


def read_profiles(path: PathLike) -> ArrayTemplate:
    """Read a PSRFITS file as a template, for which it needs no epoch and no predictor.

    One channel is taken as stored. Several are dedispersed if they are not, which takes a period.
    """
    with reading(path), ExitStack() as stack:
        with parsing(path):
            subints = Subints(path, stack)
        swept = subints.nchan > 1 and not subints.dedispersed and subints.dm != 0
        try:
            p = read_archive(path).portrait
        except MlanError:  # many standards have no valid time; any other fault is raised again
            p = _sum_as_stored(subints, swept)
    model = np.where(p.live[:, None], p.data, 0)
    if swept:
        model = Portrait(model, p.freqs, p.period, p.dm).dedispersed(ref_freq=subints.ref_freq)
    labels = {key: subints.labels[key] for key in ("source", "position")}
    width = subints.channel_width or None
    return ArrayTemplate(model, p.freqs, width, name=basename(path), dm=p.dm or None, **labels)


def _sum_as_stored(subints: Subints, swept: bool) -> Portrait:
    """The weighted mean of subintegrations that no predictor can line up."""
    period = float(subints.table.cell("PERIOD", 0)) if swept else 1.0
    if not period > 0:
        raise MlanError(
            "is still dispersed, and gives no period for its epoch; dedisperse it (pam -D)"
        )
    total = np.zeros((subints.nchan, subints.nbin))
    weights = np.zeros((subints.nchan, 1))
    for row in range(subints.table.rows):
        data = subints.intensity(row)
        if _retuned(subints.channels(row)[0], subints.channels(0)[0]):
            raise MlanError("its subintegrations differ in frequency, so they make no template")
        weight = (subints.channels(row)[1] * varies(data))[:, None]
        total += weight * np.where(weight > 0, data, 0)
        weights += weight
    mean = total / np.where(weights > 0, weights, 1)
    return Portrait(mean, subints.channels(0)[0], period, subints.dm)


def tuned_alike(archive: Archive) -> list[int]:
    """The rows that have the commonest set of frequencies, and so can be averaged."""
    tunings: list[tuple[Array, list[int]]] = []
    for index in range(len(archive)):
        own = archive.row(index).freqs
        rows = next((rows for freqs, rows in tunings if not _retuned(own, freqs)), None)
        if rows is None:
            tunings.append((own, [index]))
        else:
            rows.append(index)
    return max((rows for _, rows in tunings), key=len)


def _retuned(own: Array, freqs: Array) -> bool:
    """Whether some channel is over a channel's width from where it was."""
    return len(freqs) > 1 and np.abs(own - freqs).max() > np.median(np.abs(np.diff(freqs)))


def _leap_seconds(epoch: Epoch) -> int:
    """How many times UTC had been stepped by the day of ``epoch``."""
    table = erfa.leap_seconds.get()
    return int(np.sum(erfa.cal2jd(table["year"], table["month"], 1)[1] <= epoch.day))


def _read_start(header: Any) -> Epoch:
    day = number(header, "STT_IMJD")
    seconds = number(header, "STT_SMJD", -1)
    if not _EARLIEST_MJD < day < _LATEST_MJD or seconds < 0:
        raise MlanError("has no start time (STT_IMJD, STT_SMJD)")
    return Epoch(int(day), seconds) + number(header, "STT_OFFS")


def _read_predictor(hdus: dict[str, Any]) -> Predictor | None:
    if rows := rows_of(hdus, "POLYCO"):
        count = int(number(rows[-1], "NPBLK"))  # earlier rows are of predictors since replaced
        return Polyco([_polyco_block(row) for row in rows[-count:]])
    if "T2PREDICT" in hdus and len(lines := hdus["T2PREDICT"].data):
        return Chebyshev.parse(lines.field(0))
    return None


def _polyco_block(row: dict[str, Any]) -> PolycoBlock:
    keys = ("REF_MJD", "REF_PHS", "REF_F0", "REF_FREQ", "NSPAN")
    coefficients = np.atleast_1d(row["COEFF"])[: int(number(row, "NCOEF")) or None]
    return PolycoBlock._make([*(float(row[key]) for key in keys), tuple(coefficients.tolist())])
