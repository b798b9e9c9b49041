"""An archive's subintegrations against one fit: the weights of its averages, and their jitter."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._subintegrations import (
    LEAST_POINTS,
    Cells,
    Variances,
    best_weights,
    pulse_track,
    quiet_weights,
)
from ..dispersion import wrap
from ..doubts import kinds_of
from ..errors import MlanError
from ..fitting import FitOptions
from ..io.psrfits import LONGEST_RUN, Archive
from ..io.tim import TOA
from ..observation import Observation
from ..spectra import harmonics
from ..toas import Fitted

_MANY = 24  # TOAs, enough to measure jitter over their own length of time
_AGREE = 3  # errors within which two fits have found the same pulse
_LINEAR = 0.3  # radians of a typical harmonic, within which first order gives an offset well


Fit = Callable[[list[Observation]], Fitted]


class TimeAxis:
    """One archive, which goes into ``nfits`` fits. It is summarised if the ``options`` need it."""

    def __init__(self, archive: Archive, fit: Fit, nfits: int, options: FitOptions) -> None:
        self._archive, self._rate, self.steady = archive, 0.0, 0.0
        self._cells: Cells | None = None
        self._weighted = options.method == "adaptive" and nfits < len(archive)
        robust = options.errors == "robust" and len(archive) >= LEAST_POINTS
        with suppress(MlanError):  # without a pulse, averages are plain and have no jitter
            if self._weighted or robust:
                reference = _reference(archive, fit, self._weighted)
                self._cells = cells = _cells(archive, reference)
            # Between the observations of a sum, scatter is not jitter.
            if robust and np.ptp(cells.summary.times) <= LONGEST_RUN:
                many = nfits >= min(_MANY, len(archive))
                self._rate = cells.jitter(nfits if many else len(archive))
                # A steady misfit shifts many TOAs alike, so it is no part of their scatter.
                whole = cells.variances(range(len(archive)), cells.summary.weight, self._rate)
                self.steady = many * max(reference.measurement.phase_err**2 - sum(whole), 0)

    def average(self, rows: range) -> tuple[Observation, Variances | None]:
        """The average of ``rows``, and the variances of its phase if the archive tells them.

        It is weighted by cell if the method is adaptive.
        """
        if not (cells := self._cells):
            return self._archive.average(rows), None
        summary, blocks = cells.summary, cells.summary.block_of[rows]
        weights = best_weights(cells, rows) if self._weighted else summary.weight
        variances = cells.variances(rows, weights, self._rate)
        if not self._weighted or len(rows) == 1:
            return self._archive.average(rows), variances
        factors = np.ones((len(weights), len(summary.used)))
        factors[:, summary.used] = weights / np.where(summary.weight > 0, summary.weight, 1)
        # The epoch is where the weighted pulse is.
        parts = (np.vecdot(weights, cells.amplitude) / np.maximum(summary.counts, 1))[blocks]
        return self._archive.weighted(rows, lambda i, _: factors[blocks[i]], parts), variances


def with_jitter(toa: TOA, bands: Sequence[Variances], steady: float, period: float) -> TOA:
    """``toa`` with the jitter that its ``bands`` share, and without the ``steady`` variance."""
    if not any(band.jitter for band in bands):
        return toa
    weights = [1 / band.noise for band in bands]
    jitter = period * float(np.average([band.jitter**0.5 for band in bands], weights=weights))
    # What the quoted variance has beyond noise is jitter that it has seen already.
    noise = min(toa.error**2, period**2 / sum(weights))
    error = float(max(toa.error**2 - steady * period**2, noise + jitter**2) ** 0.5)
    flags = {**toa.flags, "jitter": toa.flags.get("jitter", f"{jitter * 1e6:.4g}")}
    return replace(toa, error=error, jitter=jitter, flags=flags)


def _reference(archive: Archive, fit: Fit, robustly: bool) -> Fitted:
    """A fit that says where the pulse is, ``robustly`` against bursts if asked."""
    rows, middle, quiet = range(len(archive)), len(archive) // 2, None
    with suppress(MlanError):
        quiet = fit([archive.weighted(rows, quiet_weights, None)]) if robustly else None
    with suppress(MlanError):
        plain = fit([archive.average()])
        a, b = plain.measurement, (quiet or plain).measurement
        apart = abs(wrap(a.phase_at(b.ref_freq) - b.phase))
        if apart <= _AGREE * b.phase_err and abs(a.dm - b.dm) <= _AGREE * b.dm_err:
            return plain
    # A drift can wash out the whole average, and then a part of it will serve.
    return quiet or fit([archive.average(rows[middle : middle + 1 + middle // 4])])


def _cells(archive: Archive, reference: Fitted) -> Cells:
    """Every subintegration against the fitted pulse, which is followed if it moves far."""
    band, fit = reference.bands[0], reference.measurement.bands[0]
    model = fit.model * (np.sign(fit.amplitudes) / fit.noise)[:, None]
    pulse = harmonics(model)[:, : (band.portrait.nbin - 1) // 2]
    summary = archive.summary(pulse, band)
    # Only a part of the archive starts after its first row, and that is fitted if it drifts.
    track = pulse_track(summary, drifts=band.subint > 0 or "drift" in kinds_of(band.warnings))
    if np.abs(track).max() * summary.steepness.max() > _LINEAR:
        summary = archive.summary(pulse, band, track)
    return Cells(summary, band.portrait.freqs[fit.used])
