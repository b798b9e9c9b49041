"""Do a band's residuals share a change of shape? The chapter on changing pulses derives this."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._lined_up import LinedUp, line_up
from ..measurement import BandFit
from ..spectra import Spectra, total_power

_HARMONICS = 64  # a change of shape that matters to a TOA shows in these
_TAIL = 1e-3  # of the template's power; the harmonics that hold it are left out
_STRONG = 0.02  # harmonics with this much of the strongest one's power count equally
_QUIETEST = 0.5  # of white noise; a few channels can agree far better than this by chance


class ShapeChange(NamedTuple):
    """What the channels' residuals have in common."""

    chance: float
    """The probability that noise alone leaves so much."""
    size: float
    """Its rms as a fraction of the pulse's."""


def lowest_harmonics(spectra: Spectra, fit: BandFit) -> LinedUp:
    """Those that hold the pulse, scaled so that white noise has unit power in each."""
    p, shares = fit.portrait, np.cumsum((1 / spectra.v) @ spectra.power)
    n = min(int(np.searchsorted(shares, (1 - _TAIL) * shares[-1])) + 1, _HARMONICS)
    # The data's harmonics, from their products with the template's: cheaper than a transform.
    conjugate = fit.template.prepared(p.freqs, p.nbin, p.period).conjugate[:, :n]
    conjugate = conjugate if fit.used.all() else conjugate[fit.used]  # the usual case is faster
    spectrum = spectra.cross[:, :n] * conjugate.conj() / (spectra.power[:, :n] + 1e-300)
    data, pulse, _ = line_up(fit, n, spectrum)
    v, w = np.vecdot(pulse, pulse).real + 1e-300, np.vecdot(pulse, data).real
    u = spectra.u / p.nbin**2
    scale = (np.maximum(u - w**2 / v, 1e-13 * u) / (p.nbin // 2))[:, None] ** -0.5
    return LinedUp(data * scale, pulse * scale, w / v)


def shape_change(lined: LinedUp, slopes: Array) -> ShapeChange:
    """Test the residuals' sum over the band, and their tilt across it.

    ``lined`` comes from `lowest_harmonics`, and ``slopes`` (nchan,) are turns per unit DM.
    """
    nchan, nharm = lined.data.shape
    if nchan < 2 or nharm < 2:
        return ShapeChange(1.0, 0.0)
    snrs, residuals = lined.amplitudes * np.linalg.norm(lined.pulse, axis=1), lined.residuals
    patterns = _level_and_tilt(snrs, slopes)[: nchan - 1]
    pulse, sums = (patterns[0] * lined.amplitudes) @ lined.pulse, patterns @ residuals
    power, dof = np.abs(pulse) ** 2, nchan - len(patterns)

    # Each harmonic's noise comes from how the channels differ, so it may have any colour.
    others = total_power(np.ascontiguousarray(residuals.T)) - (np.abs(sums) ** 2).sum(axis=0)
    noise = np.maximum(others / dof, _QUIETEST)
    # Faint channels are weighted by their own noise, which leaves its colour in the sums.
    noise *= 1 + noise * power * (nchan / 2 / (snrs @ snrs)) ** 2
    # A pulse that is only brighter has not changed its shape.
    weights = power / (power + _STRONG * power.max())
    along = weights / noise * pulse.conj()
    sums -= (sums @ along).real[:, None] / (pulse @ along).real * pulse

    ratios = np.abs(sums) ** 2 / noise
    size = np.sqrt(max(((ratios - 1) @ noise).sum(), 0) / power.sum())
    return ShapeChange(_chance(ratios, weights, dof), float(size))


def _level_and_tilt(snrs: Array, slopes: Array) -> Array:
    """Two orthonormal weightings of the channels, shape (2, nchan)."""
    level = snrs / np.linalg.norm(snrs)
    tilt = level * (slopes - level**2 @ slopes)
    return np.array([level, tilt / (np.linalg.norm(tilt) + 1e-300)])


def _chance(ratios: Array, weights: Array, dof: int) -> float:
    """That noise makes any row of ``ratios`` (npattern, nharm) so large, in a weighted sum."""
    # Each follows Fisher's F; this makes it exponential, and their sum nearly a gamma.
    score = dof * (np.log1p(ratios / dof) @ weights).max()
    scale = weights @ weights / weights.sum()
    return float(min(len(ratios) * special.gammaincc(weights.sum() / scale, score / scale), 1))
