"""A fitted portrait with its fit undone, so that every channel's pulse is at phase zero.

Averages, tests of the residuals and figures all start from this.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ._arrays import Array, frozen
from .dispersion import phasors, resample, scattering_kernel
from .measurement import BandFit
from .spectra import harmonics


class LinedUp(NamedTuple):
    """Harmonics of the channels that a fit used, of shape (nused, nharm).

    They are divided by the number of bins and count phase from the edge of bin 0, so that
    portraits with any number of bins compare.
    """

    data: Array
    pulse: Array
    """The template at unit amplitude, with any scattering that was fitted."""
    amplitudes: Array
    """Shape (nused,)."""

    @property
    def residuals(self) -> Array:
        return self.data - self.amplitudes[:, None] * self.pulse


def line_up(fit: BandFit, nharm: int, spectrum: Array | None = None) -> LinedUp:
    """The first ``nharm`` harmonics. Give the used channels' ``spectrum`` if it is at hand."""
    p = fit.portrait
    used = fit.used
    spectrum = harmonics(p.data[used]) if spectrum is None else spectrum
    conjugate = fit.template.prepared(p.freqs, p.nbin, p.period).conjugate[:, :nharm]
    scale = _edge_scale(p.nbin, nharm)
    data = phasors(fit.phases[used], nharm) * scale
    data *= _padded(spectrum[:, :nharm], nharm)
    pulse = _padded(np.asfortranarray(conjugate[used]).conj(), nharm) * scale
    if fit.taus[used].any():
        held = fit.template.taus(p.freqs[used], p.period)
        pulse *= scattering_kernel(fit.taus[used], nharm, held)
    return LinedUp(data, pulse, fit.amplitudes[used])


def edge_harmonics(profiles: Array, nharm: int) -> Array:
    """Harmonics of ``profiles`` (..., nbin) on the scale of `LinedUp`."""
    profiles = resample(profiles, max(profiles.shape[-1], 2 * nharm))
    return harmonics(profiles)[..., :nharm] * _edge_scale(profiles.shape[-1], nharm)


def edge_profiles(spectra: Array, nbin: int) -> Array:
    """The inverse of `edge_harmonics`."""
    spectrum = spectra / _edge_scale(nbin, spectra.shape[-1])
    return fft.irfft(np.insert(spectrum, 0, 0, axis=-1), nbin)


@cache
def _edge_scale(nbin: int, nharm: int) -> Array:
    """Divides by ``nbin``, and moves phase zero from the centre of bin 0 to its edge."""
    return frozen(np.exp(-1j * np.pi * np.arange(1, nharm + 1) / nbin) / nbin)


def _padded(spectrum: Array, nharm: int) -> Array:
    missing = nharm - spectrum.shape[1]
    return np.pad(spectrum, ((0, 0), (0, missing))) if missing else spectrum
