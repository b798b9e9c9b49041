"""Each subintegration's offset from the average's fit, however faint it is."""

import numpy as np
from scipy import fft

from .._arrays import Array
from .._drift import best_track, follow
from .._excess import LEAST_POINTS, jitter_rate
from ..errors import MlanError
from ..io.psrfits import Archive, Row
from ..spectra import harmonics, total_power
from ..toas import Fitted

_BLOCKS, _HARMONICS = 256, 256  # all that is kept of an archive, however large it is
_BLOCK_SNR = 3  # subintegrations are merged up to this, so that a block's amplitude is known


class Blocks:
    """Blocks of subintegrations, each with its offset from one fit to first order.

    With z the data's harmonics times those of the fitted model, over the noise, an offset is
    the slope of sum(Re z) over its curvature. The squares of the slope's terms give its noise.
    """

    def __init__(self, archive: Archive, reference: Fitted, drifts: bool) -> None:
        m = reference.measurement
        bright = max(m.snr**2 - m.used.sum(), 0)
        size = np.clip(bright / _BLOCK_SNR**2, LEAST_POINTS, min(_BLOCKS, len(archive)))
        self._of_row = np.arange(len(archive)) * int(size) // len(archive)
        z, sizes, squares, scalars = self._sums(archive, reference)
        self._rows = np.bincount(self._of_row)
        times, self._durations, weights, norms, white, leverage = scalars
        if not (filled := white > 0).any():
            raise MlanError("no live channel")
        times, leverage = (
            times / np.maximum(self._durations, 1e-300),
            leverage / (white**2 + 1e-300),
        )

        track = np.zeros(len(z))
        if drifts:
            track[filled] = best_track(z[filled], times[filled])
            correlation = fft.irfft(np.append(0, follow(z, track).sum(axis=0)), 16 * z.shape[1])
            track += np.argmax(correlation) / len(correlation)
        z, squares = follow(z, track), follow(squares, 2 * track)

        omega = 2 * np.pi * np.arange(1, z.shape[1] + 1)
        heights, slopes = z.real.sum(axis=1), z.imag @ omega
        # The terms' squares hold a block's own offset too, by the share that is its leverage.
        noise = ((sizes - squares.real) / 2 @ omega**2 - leverage * slopes**2) / (1.001 - leverage)
        colour = np.mean(noise[filled] / white[filled])
        amplitudes = _shrunk(heights, norms, colour)
        # The model's amplitudes, fitted to these same data, have taken in some of their noise.
        real = max(bright / m.snr**2, 0.3)
        curvatures = amplitudes * norms * real * (z.real @ omega**2).sum() / heights.sum()
        good = filled & (curvatures > 0) & (colour > 0)
        if good.sum() < LEAST_POINTS - 1:
            raise MlanError("too few subintegrations hold a pulse")
        self._information = np.where(good, curvatures**2 / (colour * white + 1e-300), 0)
        self._shares = np.where(good, weights * amplitudes, 0)
        offsets, variances = -slopes[good] / curvatures[good], 1 / self._information[good]
        self._rate = jitter_rate(times[good], offsets, variances, self._durations[good])
        # What the average's error has beyond noise and jitter is a misfit that all rows share.
        self.steady = max(m.phase_err**2 - sum(self.variances(range(len(archive)))), 0)

    def variances(self, rows: range) -> tuple[float, float]:
        """Those of jitter and of noise, in turns^2, for the average of ``rows``."""
        parts = np.bincount(self._of_row[rows], minlength=len(self._rows)) / self._rows
        if not (parts @ self._shares > 0):
            parts = np.full(len(parts), len(rows) / len(self._of_row))
        # Where the pulse is brighter, its jitter counts for more.
        spread = parts @ (self._shares**2 / np.maximum(self._durations, 1e-300))
        jitter = self._rate * spread / (parts @ self._shares) ** 2
        return float(jitter), float(1 / (parts @ self._information))

    def _sums(self, archive: Archive, reference: Fitted) -> tuple[Array, Array, Array, Array]:
        """Over each block's channels: z, |z|^2 and z^2 by harmonic, and six numbers."""
        band, fit = reference.bands[0], reference.measurement.bands[0]
        p, nharm = band.portrait, min((band.portrait.nbin - 1) // 2, _HARMONICS)
        model = harmonics(np.nan_to_num(fit.model))[:, :nharm].conj()
        power, omega2 = np.abs(model) ** 2, (2 * np.pi * np.arange(1, nharm + 1)) ** 2
        v, metric, metric2 = power.sum(axis=1), power @ omega2, power**2 @ omega2**2
        anchor = Row(band.epoch, p.period, 0, p.freqs, np.asarray(p.weights), np.asarray(p.shifts))
        sums = np.zeros((3, self._of_row[-1] + 1, nharm), complex)
        scalars = np.zeros((6, self._of_row[-1] + 1))
        aligned = archive.aligned(range(len(archive)), anchor)
        for block, (row, spectrum) in zip(self._of_row, aligned, strict=True):
            if not (live := (row.weights > 0) & (v > 0)).any():
                continue
            data = spectrum[live, 1:]
            z, u = data[:, :nharm] * model[live], total_power(data)
            weight = 1 / np.maximum(u - z.real.sum(axis=1) ** 2 / v[live], 1e-9 * u)
            z *= weight[:, None]
            sums[:, block] += z.sum(axis=0), np.sum(np.abs(z) ** 2, axis=0), np.sum(z**2, axis=0)
            seconds = row.duration or 1.0
            scalars[:, block] += (
                seconds * (row.epoch - band.epoch),
                seconds,
                row.weights.sum(),
                weight @ v[live],
                weight @ metric[live],
                weight**2 @ metric2[live],
            )
        return sums[0], sums[1].real, sums[2], scalars


def _shrunk(heights: Array, norms: Array, colour: float) -> Array:
    """Each block's amplitude, drawn toward their mean as far as noise explains their scatter."""
    mean = heights.sum() / norms.sum()
    misses = heights - mean * norms  # with variance colour * norms, if the pulse is steady
    spread = max(np.sum(misses**2 - colour * norms) / np.sum(norms**2), 0)
    return mean + spread * misses / (spread * norms + abs(colour) + 1e-300)
