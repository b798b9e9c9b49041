"""Narrowband timing: each channel's own phase, climbed to from where the wideband fit puts it.

A channel's likelihood rises with W (eq. 7c) under every method. Climbing W, and not W^2, keeps
amplitudes positive, and a faint channel stays at the peak nearest the pulse. Any scattering is
held at the wideband fit's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..adaptive import learn
from ..likelihood import channel_terms, unexplained
from ..measurement import BandFit, Measurement
from ..spectra import Spectra
from ._covariance import slope_variances
from ._options import FitOptions
from ._peak import band_fit
from ._prepare import join, prepare

_LONGEST_STEP = 0.3  # radians of the template's typical harmonic; a longer one could skip a peak
_TOLERANCE = 1e-7  # in the same units
_MAX_STEPS = 100


class Channels(NamedTuple):
    """One band's channels, each fitted alone. The arrays run over those that ``fit`` used."""

    fit: BandFit
    errors: Array  # turns
    snrs: Array
    gofs: Array
    error_ratios: Array


def fit_channels(wideband: Measurement, options: FitOptions) -> list[Channels]:
    """Fit each channel of each band. One that has no positive peak nearby is left out."""
    return [_fit_band(band, options) for band in wideband.bands]


def _fit_band(start: BandFit, options: FitOptions) -> Channels:
    portrait = replace(start.portrait, weights=start.used.astype(float))
    bands = prepare(portrait, start.template, options)
    phases, taus = start.phases[start.used], start.taus[start.used]
    spectra = plain = bands[0].spectra.scattered(taus) if taus.any() else bands[0].spectra
    if options.method == "adaptive":  # its noise spectrum; a prior would tie channels together
        here = replace(join(bands, options), bands=[plain], shifts=-phases)
        spectra = learn(here, [0, 0]).bands[0]
    phases = _climb(spectra, phases)
    w, _, d2w, v, *_ = spectra.overlap(phases)
    curvature = -d2w[:, 0, 0]
    good = (w > 0) & (curvature > 0)
    curvature = np.where(good, curvature, 1)
    # Eqs. C1 to C4, for one channel.
    hessian = 1 / (2 * _weights(spectra, w**2 / v, options.method) * np.abs(w) / v * curvature)
    robust = np.maximum(slope_variances(spectra, phases, good) / curvature**2, hessian)

    amplitudes = plain.w(phases) / plain.v  # eq. B1
    q = amplitudes**2 * plain.v
    noise = (_weights(plain, q, options.method) * plain.nbin) ** -0.5
    standard, used = _weights(plain, q, "standard"), start.used.copy()
    used[used] = good
    return Channels(
        band_fit(start, used, np.array([amplitudes, noise, phases, taus, amplitudes])[:, good]),
        np.sqrt(robust if options.errors == "robust" else hessian)[good],
        np.sqrt(2 * standard * q)[good],
        (2 * standard * unexplained(plain.u, q) / (plain.nbin - 2))[good],
        np.sqrt(robust / hessian)[good],
    )


def _weights(spectra: Spectra, q: Array, method: str) -> Array:
    """Each channel's 1 / sigma^2. On whitened spectra the adaptive method's is MLAN's."""
    return channel_terms(method, q, spectra.u, spectra.nbin, spectra.top_variance)[1]


def _climb(spectra: Spectra, phases: Array) -> Array:
    """Newton's method in all channels at once, with short steps wherever W is not yet a cap."""
    radian = np.sqrt(spectra.v / (spectra.power @ spectra.omega**2))
    longest, last = _LONGEST_STEP * radian, np.zeros(len(phases))
    for _ in range(_MAX_STEPS):
        _, dw, d2w, *_ = spectra.overlap(phases)
        slope, curvature = dw[:, 0], -d2w[:, 0, 0]
        longest = np.where(slope * last < 0, np.minimum(longest, np.abs(last) / 2), longest)
        last = slope / np.maximum(curvature, np.abs(slope) / longest + 1e-300)
        phases = phases + last
        if np.all(np.abs(last) < _TOLERANCE * radian):
            break
    return phases
