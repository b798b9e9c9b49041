"""Do a band's residuals share a change of shape? The book's rules for shapes give each step."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._lined_up import LinedUp, line_up
from ..measurement import BandFit
from ..spectra import Spectra, total_power

_HARMONICS = 64  # a change of shape that matters to a TOA shows in these
_TAIL = 1e-3  # of the template's power; the harmonics that hold it are left out
_STRONG = 0.02  # a harmonic with this much of the strongest one's power gets half weight
_QUIETEST = 0.5  # of white noise; a few channels can agree far better than this by chance
_ROUNDING = 1e-13  # of a channel's power: the least noise assumed, for data that have none
_TINY = 1e-300  # keeps zero from being divided by zero


class ShapeChange(NamedTuple):
    """What the channels' residuals have in common."""

    chance: float
    """The probability that noise alone leaves so much."""
    size: float
    """Its rms as a fraction of the pulse's."""


def lowest_harmonics(spectra: Spectra, fit: BandFit) -> LinedUp:
    """Those that hold the pulse, scaled so that white noise has unit power in each."""
    nbin = fit.portrait.nbin
    nharm = _pulse_harmonics(spectra)
    data, pulse, _ = line_up(fit, nharm, _data_harmonics(spectra, fit, nharm))
    # Eq. 7, on the scale of `LinedUp`.
    u = spectra.u / nbin**2
    v = np.vecdot(pulse, pulse).real + _TINY
    w = np.vecdot(pulse, data).real
    variance = np.maximum(u - w**2 / v, _ROUNDING * u) / (nbin // 2)
    scale = variance[:, None] ** -0.5
    return LinedUp(data * scale, pulse * scale, w / v)


def _pulse_harmonics(spectra: Spectra) -> int:
    """How many harmonics hold nearly all of the template's power, with channels counted alike."""
    held = np.cumsum((1 / spectra.v) @ spectra.power)
    return min(int(np.searchsorted(held, (1 - _TAIL) * held[-1])) + 1, _HARMONICS)


def _data_harmonics(spectra: Spectra, fit: BandFit, nharm: int) -> Array:
    """Recovered from their products with the template's, which is cheaper than a transform."""
    p = fit.portrait
    conjugate = fit.template.prepared(p.freqs, p.nbin, p.period).conjugate[:, :nharm]
    if not fit.used.all():  # spare the usual case a copy
        conjugate = conjugate[fit.used]
    return spectra.cross[:, :nharm] * conjugate.conj() / (spectra.power[:, :nharm] + _TINY)


def shape_change(lined: LinedUp, slopes: Array) -> ShapeChange:
    """Test the residuals' sum over the band, and their tilt across it.

    ``lined`` comes from `lowest_harmonics`, and ``slopes`` (nchan,) are turns per unit DM.
    """
    nchan, nharm = lined.data.shape
    if nchan < 2 or nharm < 2:
        return ShapeChange(1.0, 0.0)
    residuals = lined.residuals
    snrs = lined.amplitudes * np.linalg.norm(lined.pulse, axis=1)
    # Of two channels, one sum must be left over to measure the noise.
    patterns = _level_and_tilt(snrs, slopes)[: nchan - 1]
    sums = patterns @ residuals
    pulse = (patterns[0] * lined.amplitudes) @ lined.pulse
    power = np.abs(pulse) ** 2

    dof = nchan - len(patterns)
    noise = _noise_between_channels(residuals, sums, dof)
    # A faint channel's S/N, and so its weight, is partly the same noise as is in its residuals.
    # That leaves a false pulse in the sums, which we count as more noise.
    noise *= 1 + noise * power * (nchan / 2 / (snrs @ snrs)) ** 2

    weights = power / (power + _STRONG * power.max())
    ratios = np.abs(_without_pulse(sums, pulse, weights / noise)) ** 2 / noise
    size = np.sqrt(max(((ratios - 1) @ noise).sum(), 0) / power.sum())
    return ShapeChange(_chance(ratios, weights, dof), float(size))


def _noise_between_channels(residuals: Array, sums: Array, dof: int) -> Array:
    """Each harmonic's variance, from the power outside the ``sums``. It may have any colour."""
    others = total_power(np.ascontiguousarray(residuals.T)) - (np.abs(sums) ** 2).sum(axis=0)
    return np.maximum(others / dof, _QUIETEST)


def _without_pulse(sums: Array, pulse: Array, weights: Array) -> Array:
    """``sums`` less their best multiple of ``pulse``: a brighter pulse has the same shape."""
    along = weights * pulse.conj()
    return sums - (sums @ along).real[:, None] / (pulse @ along).real * pulse


def _level_and_tilt(snrs: Array, slopes: Array) -> Array:
    """Two orthonormal weightings of the channels, shape (2, nchan)."""
    level = snrs / np.linalg.norm(snrs)
    tilt = level * (slopes - level**2 @ slopes)
    return np.array([level, tilt / (np.linalg.norm(tilt) + _TINY)])


def _chance(ratios: Array, weights: Array, dof: int) -> float:
    """That noise makes any row of ``ratios`` (npattern, nharm) so large, in a weighted sum."""
    # The noise was measured, so a ratio follows Fisher's F. This logarithm of it is exponential.
    score = dof * (np.log1p(ratios / dof) @ weights).max()
    # A weighted sum of exponentials is near the gamma distribution of the same mean and variance.
    scale = weights @ weights / weights.sum()
    chance = special.gammaincc(weights.sum() / scale, score / scale)
    return float(min(len(ratios) * chance, 1))  # each row was a further try
