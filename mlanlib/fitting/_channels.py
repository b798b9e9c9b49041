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
    plain, spectra = _spectra(start, options)
    phases = _climb(spectra, start.phases[start.used])
    good, hessian, robust = _variances(spectra, phases, options.method)

    # What is reported of each channel comes from the data as they are, without whitening.
    amplitudes = plain.w(phases) / plain.v  # eq. B1
    q = amplitudes**2 * plain.v
    noise = (_weights(plain, q, options.method) * plain.nbin) ** -0.5
    standard = _weights(plain, q, "standard")
    used = start.used.copy()
    used[start.used] = good
    columns = np.array([amplitudes, noise, phases, start.taus[start.used], amplitudes])
    return Channels(
        fit=band_fit(start, used, columns[:, good]),
        errors=np.sqrt(robust if options.errors == "robust" else hessian)[good],
        snrs=np.sqrt(2 * standard * q)[good],
        gofs=(2 * standard * unexplained(plain.u, q) / (plain.nbin - 2))[good],
        error_ratios=np.sqrt(robust / hessian)[good],
    )


def _spectra(start: BandFit, options: FitOptions) -> tuple[Spectra, Spectra]:
    """The used channels' spectra as they are, and as they are fitted: whitened, if adaptive."""
    portrait = replace(start.portrait, weights=start.used.astype(float))
    bands = prepare(portrait, start.template, options)
    taus = start.taus[start.used]
    plain = bands[0].spectra.scattered(taus) if taus.any() else bands[0].spectra
    if options.method != "adaptive":
        return plain, plain
    # With these shifts, a phase and DM of zero put each channel where the wideband fit has it.
    at_fit = replace(join(bands, options), bands=[plain], shifts=-start.phases[start.used])
    # Only the noise's spectrum is kept. The prior on the amplitudes would tie channels together.
    return plain, learn(at_fit, [0, 0]).bands[0]


def _variances(spectra: Spectra, phases: Array, method: str) -> tuple[Array, Array, Array]:
    """Which channels are at a positive peak, and the Hessian and robust variances of phase."""
    w, _, d2w, v, *_ = spectra.overlap(phases)
    curvature = -d2w[:, 0, 0]
    good = (w > 0) & (curvature > 0)
    curvature = np.where(good, curvature, 1)
    # Eqs. C1 to C4, for one channel.
    hessian = 1 / (2 * _weights(spectra, w**2 / v, method) * np.abs(w) / v * curvature)
    robust = np.maximum(slope_variances(spectra, phases, good) / curvature**2, hessian)
    return good, hessian, robust


def _weights(spectra: Spectra, q: Array, method: str) -> Array:
    """Each channel's 1 / sigma^2. On whitened spectra the adaptive method's is MLAN's."""
    return channel_terms(method, q, spectra.u, spectra.nbin, spectra.top_variance)[1]


def _climb(spectra: Spectra, phases: Array) -> Array:
    """Newton's method in all channels at once, with short steps where W is far from a peak."""
    radian = np.sqrt(spectra.v / (spectra.power @ spectra.omega**2))  # in turns
    longest = _LONGEST_STEP * radian
    step = np.zeros(len(phases))
    for _ in range(_MAX_STEPS):
        _, dw, d2w, *_ = spectra.overlap(phases)
        slope = dw[:, 0]
        curvature = -d2w[:, 0, 0]
        overshot = slope * step < 0
        longest = np.where(overshot, np.minimum(longest, np.abs(step) / 2), longest)
        step = slope / np.maximum(curvature, np.abs(slope) / longest + 1e-300)
        phases = phases + step
        if np.all(np.abs(step) < _TOLERANCE * radian):
            break
    return phases
