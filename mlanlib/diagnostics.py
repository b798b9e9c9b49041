"""Is there a pulse, and are the residuals white?"""

import numpy as np
from scipy import special

from ._arrays import Array
from .spectra import harmonics

__all__ = ["significance", "whiteness"]

_LOWEST = 32  # harmonics; bins finer than the samples leave the higher ones empty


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
    n = power.shape[1] - 1
    shares = power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
    gaps = np.cumsum(shares, axis=1)[:, :-1] - np.arange(n) / n
    distance = np.maximum(gaps, 1 / n - gaps).max(axis=1)
    slope = special.kolmogorov(distance * (n**0.5 + 0.12 + 0.11 / n**0.5))
    tone = (n + 1) * (1 - shares.max(axis=1)) ** n
    return np.minimum(2 * np.minimum(slope, tone), 1.0)


def unevenness(residuals: Array) -> Array:
    """The mean power of each row of ``residuals`` (nchan, nbin) over its typical power.

    That is found twice, over phase and over the lowest harmonics, and the larger is returned.
    Noise gives about one unless it is very red. What a wrong template leaves gives far more.
    """
    by_phase = (residuals - np.median(residuals, axis=1, keepdims=True)) ** 2
    by_harmonic = np.abs(harmonics(residuals)[:, :_LOWEST]) ** 2
    # For noise, the median is 0.455 of the mean for a real number, and ln 2 for a complex one.
    pairs = (by_phase, 0.455), (by_harmonic, np.log(2))
    return np.max([x * p.mean(axis=1) / (np.median(p, axis=1) + 1e-300) for p, x in pairs], axis=0)
