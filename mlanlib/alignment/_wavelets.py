"""The one rule by which noise is taken out of a profile. The chapter on smoothing derives it.

A profile is split into scales, an octave apart. At each scale and phase, the power is compared
with a bar, and only what exceeds the bar is kept. Timing rests on the slope, so noise does
most harm at the finest scales. The bar is therefore highest there, except at the phases where
the next coarser scale shows the pulse.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pywt
from scipy import fft

from .._arrays import Array
from ..dispersion import filtered, resample

_WAVELET = "db4"
_COARSEST = 4  # places in the coarsest scale
_LOW_BAR = 1.5  # times the noise power, under a feature of the coarser scale; chosen by trial
_HIGH_BAR = 2.5  # times ln n elsewhere, for n places: noise then adds little slope at any scale
_BLUR = 0.45  # of the spacing of places: enough to average a wavelet's power over its wiggles

# Measuring the noise of a scale.
_QUIET_SHARE = 0.35  # of a turn; nearly every pulse leaves this much empty at its finer scales
_QUIET_POWER = 0.54  # white noise stays under this power for that share of a turn
_FEWEST_PLACES = 16  # a scale with fewer cannot measure its own noise
_RULED = 8.0  # mean power over measured noise; beyond it the pulse spills into the quiet phases
_DISCOUNT = 2.0  # over the root of the number of places: the measurement's relative error
_STEEPEST = 9.0  # the most that noise may rise from one scale to the next; more is the pulse
_MOST_SHARED = 25.0  # the most that the finest scale's may exceed the stated noise power


class _Scales(NamedTuple):
    """Filters of shape (nscale, nharm), coarsest first. The first holds the lowest harmonics."""

    split: Array
    """What picks out each scale. White noise keeps its variance."""
    join: Array
    """What puts the scales together again."""
    blur: Array
    """What averages a scale's power over one place."""
    places: Array
    """How many independent numbers each scale holds, shape (nscale,)."""


@cache
def _scales(nbin: int) -> _Scales:
    """Daubechies' stationary wavelet transform, with its filters made symmetric."""
    depth = (nbin // _COARSEST).bit_length() - 1
    spike = np.eye(1, nbin)[0]
    split = np.abs(fft.rfft(pywt.swt(spike, _WAVELET, depth, trim_approx=True)))
    places = nbin / 2.0 ** np.array([depth, *range(depth, 0, -1)])[:, None]
    blur = np.exp(-2 * (np.pi * _BLUR * np.arange(nbin // 2 + 1) / places) ** 2)
    return _Scales(split, split * places / nbin, blur, places[:, 0])


def smooth(profile: Array, noise: Array | float) -> Array:
    """Remove noise from ``profile`` (..., nbin), and keep the pulse's sharp features.

    ``noise`` (...) is the rms of one bin. It is a lower limit: noise that is coloured, or that
    the channels of an average shared, is measured from the profile itself.
    """
    nbin = np.shape(profile)[-1]
    size = 1 << (max(nbin, 2 * _COARSEST) - 1).bit_length()  # the next power of two
    scales = _scales(size)
    spectrum = fft.rfft(resample(np.asarray(profile), size))
    parts = np.moveaxis(fft.irfft(spectrum[..., None, :] * scales.split), -2, 0)
    blur = scales.blur.reshape(len(parts), *[1] * (parts.ndim - 2), -1)
    powers = np.maximum(filtered(parts**2, blur), 1e-300)
    stated = np.asarray(noise)[..., None] ** 2 * size / nbin
    levels = _noise_powers(powers, scales.places, stated)

    kept = np.ones(size)  # the share of the coarser scale that was kept, at each phase
    for j in range(1, len(parts)):
        bar = _LOW_BAR + (_HIGH_BAR * np.log(scales.places[j]) - _LOW_BAR) * (1 - kept) ** 2
        kept = 1 - np.minimum(bar * levels[j], powers[j]) / powers[j]
        parts[j] *= kept
    joined = np.sum(fft.rfft(np.moveaxis(parts, 0, -2)) * scales.join, axis=-2)
    return resample(fft.irfft(joined), nbin)


def _noise_powers(powers: Array, places: Array, stated: Array) -> list[Array]:
    """The noise power at each scale, coarsest first. It never falls toward coarser scales."""
    measured = np.quantile(powers, _QUIET_SHARE, axis=-1, keepdims=True) / _QUIET_POWER
    # A scale that the pulse rules measures nothing, and so keeps the finer scale's level.
    measured *= powers.mean(axis=-1, keepdims=True) < _RULED * measured
    level = stated
    most_rise = _MOST_SHARED
    levels = []
    for power, count in zip(measured[::-1], places[::-1], strict=True):
        if count >= _FEWEST_PLACES:
            # Lowered by its own error, so that white noise keeps the stated level.
            lowered = power / (1 + _DISCOUNT / count**0.5)
            level = np.clip(lowered, level, most_rise * level)
        levels.append(level)
        most_rise = _STEEPEST
    return levels[::-1]
