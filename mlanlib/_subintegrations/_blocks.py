"""All that is kept of an archive's subintegrations, however many there are."""

import numpy as np

from .._arrays import Array
from ..dispersion import phasors
from ..spectra import total_power

TINY = 1e-300  # keeps a dead channel's zero from being divided by
_SEARCHED = 64  # the most blocks, and the most harmonics of their profiles, with no template
_FITTED = 256  # the same, against a fitted pulse
# A nearly sinusoidal pulse leaves no residual from which to measure the noise along it. So the
# white level is mixed in, with the weight of this many measurements.
_WHITE_SHARE = 0.05
_LEAST_NOISE = 1e-9  # of a channel's power; keeps the noise of noise-free data above zero


class Blocks:
    """A summary in blocks of time, to which ``count`` subintegrations are added one by one.

    ``pulse`` (nchan, nharm) holds the harmonics that each channel is expected to show, or NaN
    in those not to be ``used``. Without a template it is a dispersed spike. If it is ``fitted``,
    each patch, which is one channel of one block, is also measured against it, ``track``
    (nblock,) turns later.
    """

    def __init__(self, count: int, pulse: Array, fitted: bool, track: Array | float = 0.0) -> None:
        most = _FITTED if fitted else _SEARCHED
        nblock = min(count, most)
        self._fitted = fitted
        self.used = np.isfinite(pulse[:, 0])
        pulse = pulse[self.used] if fitted else pulse[self.used, :most]
        self.pulse = pulse
        self.block_of = np.arange(count) * nblock // count
        self.track = np.full(nblock, track)
        self.counts = np.zeros(nblock)  # of subintegrations that hold data
        self.times = np.zeros(nblock)  # their mean, in seconds
        self.durations = np.zeros(nblock)  # their sum, in seconds
        # The data times the pulse's conjugate, summed over the band.
        self.profiles = np.zeros((nblock, min(pulse.shape[1], most)), complex)
        patches = nblock, len(pulse)
        self.weight = np.zeros(patches)  # the archive's own
        self.height = np.zeros(patches)  # the weighted data's part along the pulse
        self.slope = np.zeros(patches)  # and their part along its derivative
        self.white = np.zeros(patches)  # the variance of either part, if the noise is white
        self.height_noise = np.zeros(patches)  # the variance of each, as measured
        self.slope_noise = np.zeros(patches)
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
        weights = weights[self.used]
        data = data[self.used]
        if not weights.any():
            return
        block = self.block_of[index]
        nharm = self.pulse.shape[1]
        power = total_power(data)
        cross = data[:, :nharm] * self.pulse.conj()
        # Each channel is divided by its rms, so that a loud one cannot rule the sum.
        self.profiles[block] += (power + TINY) ** -0.5 @ cross[:, : self.profiles.shape[1]]
        self.counts[block] += 1
        self.times[block] += (time - self.times[block]) / self.counts[block]
        self.durations[block] += duration or 1.0
        if self._fitted:
            self._add_patches(block, weights, cross, power, data.shape[1])

    def _add_patches(
        self, block: int, weights: Array, cross: Array, power: Array, all_harmonics: int
    ) -> None:
        """``cross`` is the data times the pulse's conjugate, and ``power`` the data's in all."""
        nharm = self.pulse.shape[1]
        # With the pulse's phases taken out, the pulse is real and its derivative imaginary.
        turned = cross / (np.abs(self.pulse) + TINY) * phasors(self.track[[block]], nharm)
        height = np.vecdot(turned.real, self._shape)
        slope = np.vecdot(turned.imag, self._derivative)
        dof = 2 * all_harmonics - 3  # less the height, the slope and Nyquist's imaginary part
        white = np.maximum(power - height**2 - slope**2, _LEAST_NOISE * power) / dof
        self.weight[block] += weights
        self.height[block] += weights * height
        self.slope[block] += weights * slope
        self.white[block] += weights**2 * white
        self.height_noise[block] += weights**2 * _noise(turned.real, self._shape, white)
        self.slope_noise[block] += weights**2 * _noise(turned.imag, self._derivative, white)


def _noise(data: Array, shape: Array, white: Array) -> Array:
    """The variance of ``data`` about a multiple of ``shape``, in the harmonics that it fills."""
    left = data - np.vecdot(data, shape)[:, None] * shape
    dof = 1 - np.vecdot(shape**2, shape**2)  # fitting the multiple used up the rest
    return (np.vecdot(left**2, shape**2) + _WHITE_SHARE * white) / (dof + _WHITE_SHARE)
