"""Is there a pulse, and are the residuals white?"""

import numpy as np
from scipy import special

from ._arrays import Array
from .spectra import harmonics

__all__ = ["significance", "whiteness"]

# Harmonics that `unevenness` reads. Higher ones can be empty, if the bins are finer than the
# telescope's samples, and would then make any noise look uneven.
_LOWEST = 32
# The median over the mean, for the square of a Gaussian number and of a complex one.
_REAL_MEDIAN = 0.455
_COMPLEX_MEDIAN = np.log(2)
_TINY = 1e-300  # keeps zero from being divided by zero


def significance(snrs: Array) -> float:
    """The highest S/N of any run of 1, 2, 4, ... or all neighbouring channels, summed.

    ``snrs`` (nchan,) are signed, and in order of frequency. Unlike the root of their summed
    squares, this stays near 4 for pure noise however many channels there are.
    """
    total = np.concatenate([[0], np.cumsum(snrs)])
    widths = [2**i for i in range(len(snrs).bit_length())] + [len(snrs)]
    return float(max((total[n:] - total[:-n]).max() / n**0.5 for n in widths))


def whiteness(residuals: Array) -> Array:
    """The p-value of white Gaussian noise for each row of ``residuals`` (nchan, nbin).

    Two tests share it equally. One looks for a slope, by the Kolmogorov-Smirnov distance of
    the cumulative power spectrum from a line. The other looks for a tone, by the share of
    the power that the strongest harmonic holds.
    """
    # The Nyquist harmonic is real, so its power has another distribution.
    power = np.abs(harmonics(residuals)[:, : (residuals.shape[1] - 1) // 2]) ** 2
    shares = power / np.maximum(power.sum(axis=1, keepdims=True), _TINY)
    return np.minimum(2 * np.minimum(_slope_chance(shares), _tone_chance(shares)), 1.0)


def _slope_chance(shares: Array) -> Array:
    """That white noise strays so far from a flat spectrum. Each row of ``shares`` sums to one."""
    n = shares.shape[1] - 1
    gaps = np.cumsum(shares, axis=1)[:, :-1] - np.arange(n) / n
    distance = np.maximum(gaps, 1 / n - gaps).max(axis=1)
    # The usual correction that makes the limiting distribution hold for small n as well.
    scale = n**0.5 + 0.12 + 0.11 / n**0.5
    return special.kolmogorov(distance * scale)


def _tone_chance(shares: Array) -> Array:
    """An upper bound on the chance that white noise gives one harmonic so large a share."""
    nharm = shares.shape[1]
    return nharm * (1 - shares.max(axis=1)) ** (nharm - 1)


def unevenness(residuals: Array) -> Array:
    """The mean power of each row of ``residuals`` (nchan, nbin) over its typical power.

    That is found twice, over phase and over the lowest harmonics, and the larger is returned.
    Noise gives about one unless it is very red. What a wrong template leaves gives far more.
    """
    by_phase = (residuals - np.median(residuals, axis=1, keepdims=True)) ** 2
    by_harmonic = np.abs(harmonics(residuals)[:, :_LOWEST]) ** 2
    return np.maximum(
        _mean_over_typical(by_phase, _REAL_MEDIAN),
        _mean_over_typical(by_harmonic, _COMPLEX_MEDIAN),
    )


def _mean_over_typical(power: Array, noise_median: float) -> Array:
    """Each row's mean, over the mean that noise with the same median would have."""
    return noise_median * power.mean(axis=1) / (np.median(power, axis=1) + _TINY)
