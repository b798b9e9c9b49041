"""All that is kept of an archive's subintegrations, however many there are."""

import numpy as np

from .._arrays import Array
from ..dispersion import phasors
from ..spectra import total_power

TINY = 1e-300  # keeps a dead channel's zero from being divided by
_SEARCHED, _FITTED = 64, 256  # the most blocks and harmonics, without and with a fitted pulse
_WHITE_SHARE = 0.05  # of a sample; a nearly sinusoidal pulse leaves no residual to measure


class Blocks:
    """A summary in blocks of time, to which ``count`` subintegrations are added one by one.

    ``pulse`` (nchan, nharm) holds the harmonics that each channel is expected to show, or NaN
    in those not to be ``used``. Without a template it is a dispersed spike. If it is ``fitted``,
    each cell, which is one channel of one block, is also measured against it, ``track``
    (nblock,) turns later.
    """

    def __init__(self, count: int, pulse: Array, fitted: bool, track: Array | float = 0.0) -> None:
        most = _FITTED if fitted else _SEARCHED
        nblock, self.used, self._fitted = min(count, most), np.isfinite(pulse[:, 0]), fitted
        self.pulse = pulse = pulse[self.used, : None if fitted else most]
        self.block_of = np.arange(count) * nblock // count
        self.track = np.full(nblock, track)
        self.counts, self.times, self.durations = np.zeros((3, nblock))
        # The data times the pulse's conjugate, summed over the band.
        self.profiles = np.zeros((nblock, min(pulse.shape[1], most)), complex)
        # For each cell: the archive's own weight, and the data's parts along the pulse and along
        # its derivative. Then the variance of white noise, and of the noise in those two parts.
        self.weight, self.height, self.slope = np.zeros((3, nblock, len(pulse)))
        self.white, self.height_noise, self.slope_noise = np.zeros((3, nblock, len(pulse)))
        self._shape = np.abs(pulse) / np.linalg.norm(pulse, axis=1, keepdims=True)
        derivative = self._shape * 2 * np.pi * np.arange(1, pulse.shape[1] + 1)
        # A shift of one turn would give a slope of this many times the height.
        self.steepness = np.linalg.norm(derivative, axis=1)
        self._derivative = derivative / self.steepness[:, None]

    def share(self, rows: range) -> Array:
        """The part of each block that ``rows`` take, shape (nblock,)."""
        sizes = np.bincount(self.block_of)
        return np.bincount(self.block_of[rows], minlength=len(sizes)) / sizes

    def add(self, index: int, time: float, duration: float, weights: Array, data: Array) -> None:
        """Add the ``index``-th subintegration, whose harmonics are ``data`` (nchan, nbin // 2)."""
        weights, data = weights[self.used], data[self.used]
        if not weights.any():
            return
        block, nharm = self.block_of[index], self.pulse.shape[1]
        power, cross = total_power(data), data[:, :nharm] * self.pulse.conj()
        self.profiles[block] += (power + TINY) ** -0.5 @ cross[:, : self.profiles.shape[1]]
        self.counts[block] += 1
        self.times[block] += (time - self.times[block]) / self.counts[block]
        self.durations[block] += duration or 1.0
        if not self._fitted:
            return
        turned = cross / (np.abs(self.pulse) + TINY) * phasors(self.track[[block]], nharm)
        height = np.vecdot(turned.real, self._shape)
        slope = np.vecdot(turned.imag, self._derivative)
        white = np.maximum(power - height**2 - slope**2, 1e-9 * power) / (2 * data.shape[1] - 3)
        self.weight[block] += weights
        self.height[block] += weights * height
        self.slope[block] += weights * slope
        self.white[block] += weights**2 * white
        self.height_noise[block] += weights**2 * _noise(turned.real, self._shape, white)
        self.slope_noise[block] += weights**2 * _noise(turned.imag, self._derivative, white)


def _noise(data: Array, shape: Array, white: Array) -> Array:
    """The variance of ``data`` about a multiple of ``shape``, in the harmonics that it fills."""
    left = data - np.vecdot(data, shape)[:, None] * shape
    samples = 1 - np.vecdot(shape**2, shape**2)  # the rest went into fitting the multiple
    return (np.vecdot(left**2, shape**2) + _WHITE_SHARE * white) / (samples + _WHITE_SHARE)
