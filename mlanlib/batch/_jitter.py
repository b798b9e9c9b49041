"""Jitter in robust errors: what an archive's subintegrations scatter by, beyond their noise.

Where there are many TOAs, their own scatter beyond their quoted errors is added to them. An
average has none to show, and faint subintegrations give no TOA. Their offsets from the
average's fit are then taken to first order, which needs no detection.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._excess import LEAST_POINTS, jitter_rate
from ..dispersion import DM_CONSTANT, wrap
from ..doubts import kinds_of
from ..errors import MlanError
from ..io.psrfits import LONGEST_RUN, Archive
from ..io.tim import TOA
from ..observation import Observation
from ..toas import Fitted
from ._offsets import Blocks
from ._options import BatchOptions
from ._pairing import Piece

_MANY = 24  # TOAs that measure their own scatter well enough, however many subints they hold
_MISFIT = 1.3  # robust errors this far above the Hessian's hold more than noise
_UNSOUND = {"interference", "ambiguous", "faint", "dm_edge"}  # doubts that make for outliers


class _Fit(NamedTuple):
    """The little that is kept of each fit."""

    pieces: list[Piece]
    ntoas: int
    sound: bool
    error_ratio: float
    time: float  # seconds from the first fit
    phase: float  # of the pulsar, in turns, when the pulse arrives at the reference frequency
    variance: float  # turns^2
    duration: float
    period: float
    freq: float
    dm: float


class Jitter:
    """Takes note of each fit of a group of archives, and in the end widens their TOAs' errors."""

    def __init__(
        self,
        archives: Sequence[Archive],
        fit: Callable[[Observation], Fitted],
        options: BatchOptions,
    ) -> None:
        self._archives = [archive for archive in archives if len(archive) >= LEAST_POINTS]
        self._wanted = bool(self._archives) and options.toa.fit.errors == "robust"
        self._fit, self._narrowband = fit, options.narrowband
        self._fits: list[_Fit] = []
        self._first: Observation | None = None

    def note(self, fitted: Fitted, pieces: list[Piece], ntoas: int) -> None:
        if not self._wanted:
            return
        m, band, turns = fitted.measurement, fitted.bands[0], np.nan
        self._first = self._first or band
        with suppress(MlanError):  # another band may outlast the first one's predictor
            turns = self._first.turns_until(band)
        sound = np.isfinite(turns) and not _UNSOUND.intersection(kinds_of(fitted.warnings))
        where = band.epoch - self._first.epoch, m.phase + turns, m.phase_err**2
        rest = band.duration or len(pieces[0].rows), m.period, m.ref_freq, m.dm
        self._fits.append(_Fit(pieces, ntoas, bool(sound), m.error_ratio, *where, *rest))

    def added_to(self, toas: list[TOA]) -> list[TOA]:
        """``toas``, which are those of the fits noted, in order."""
        # Between the observations of a sum, scatter is not jitter.
        if not self._fits or _span(self._fits) > LONGEST_RUN:
            return toas
        each = [
            np.multiply(variances, fit.period**2)
            for fit, variances in zip(self._fits, self._variances(), strict=True)
            for _ in range(fit.ntoas)
        ]
        return [self._widened(toa, *variances) for toa, variances in zip(toas, each, strict=True)]

    def _variances(self) -> list[tuple[float, float, float]]:
        """For each fit, in turns^2: of jitter, of noise, and of misfit that is left out."""
        sound = [fit for fit in self._fits if fit.sound]
        many = len(sound) >= max(LEAST_POINTS, min(_MANY, 0.8 * max(map(len, self._archives))))
        if many:
            rate = _own_rate(sound)
            if rate or np.median([fit.error_ratio for fit in sound]) < _MISFIT:
                return [(rate / fit.duration, np.inf, 0.0) for fit in self._fits]
        blocks = {archive: self._blocks(archive) for archive in self._archives}
        # A steady misfit can hide the jitter of many TOAs. It shifts them all alike, so it is no
        # part of their scatter, and they would average it away as if it were.
        steady = min((own.steady for own in blocks.values() if own and many), default=0.0)
        return [(*_over_bands(fit.pieces, blocks), steady) for fit in self._fits]

    def _widened(self, toa: TOA, jitter: float, noise: float, steady: float) -> TOA:
        """What the quoted variance has beyond ``noise`` is jitter that it has seen already."""
        if not jitter:
            return toa
        variance = max(toa.error**2 - steady, min(toa.error**2, noise) + jitter)
        if self._narrowband:  # channels share their jitter, so it is no error of each alone
            variance = toa.error**2
        flags = {**toa.flags, "jitter": toa.flags.get("jitter", f"{jitter**0.5 * 1e6:.4g}")}
        return replace(toa, error=float(variance**0.5), jitter=float(jitter**0.5), flags=flags)

    def _blocks(self, archive: Archive) -> Blocks | None:
        with suppress(MlanError):
            whole = self._fit(archive.average())
            return Blocks(archive, whole, drifts="drift" in kinds_of(whole.warnings))
        # A drift can wash out the whole average, and then a part that was detected will serve.
        own = [p.rows for fit in self._fits for p in fit.pieces if p.archive is archive]
        with suppress(MlanError, IndexError):
            return Blocks(archive, self._fit(archive.average(own[len(own) // 2])), drifts=True)
        return None


def _span(fits: list[_Fit]) -> float:
    """Seconds from the first subintegration that was fitted to the last."""
    first, last = (fits[i].pieces[0].archive.row(fits[i].pieces[0].rows[i]) for i in (0, -1))
    return abs(last.epoch - first.epoch)


def _own_rate(fits: list[_Fit]) -> float:
    times, phases, variances, durations, periods, freqs, dms = np.array([f[4:] for f in fits]).T
    # Each is quoted at its own frequency; one DM brings them to a common one.
    lags = DM_CONSTANT * np.median(dms) / periods * (freqs**-2 - np.median(freqs) ** -2)
    turns = np.exp(2j * np.pi * (phases - lags))
    offsets = wrap(np.angle(turns * turns.mean().conj()) / (2 * np.pi))
    if abs(turns.mean()) < 0.8:  # it drifts through much of a turn
        offsets = np.unwrap(offsets, period=1)
    return jitter_rate(times, offsets, variances, durations)


def _over_bands(pieces: list[Piece], blocks: dict[Archive, Blocks | None]) -> tuple[float, float]:
    """Variances of jitter and of noise. Bands see the same pulses, so their jitter is shared."""
    found = [own.variances(rows) for archive, rows in pieces if (own := blocks.get(archive))]
    if not found:
        return 0.0, np.inf
    jitters, noises = np.array(found).T
    return float(np.average(jitters**0.5, weights=1 / noises) ** 2), float(1 / np.sum(1 / noises))
