"""Step 1: from portraits and templates to a likelihood over their usable channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._arrays import Array
from ..dispersion import channel_phases
from ..doubts import Doubt
from ..errors import MlanError
from ..likelihood import Likelihood
from ..portrait import Portrait
from ..spectra import Spectra, top_harmonic_variance, total_power
from ..template import Template, Templates, TemplateScattering
from ._options import FitOptions

Portraits = Portrait | Sequence[Portrait]

_BLOCK = 2**16  # samples transformed at once, so that their harmonics stay in the cache


class Band(NamedTuple):
    portrait: Portrait
    template: Template
    used: Array
    spectra: Spectra
    notes: list[Doubt]


def prepare(portrait: Portraits, template: Templates, options: FitOptions) -> list[Band]:
    """Pair each portrait with its template, and transform it."""
    portraits = list(portrait) if isinstance(portrait, Sequence) else [portrait]
    templates = list(template) if isinstance(template, Sequence) else [template] * len(portraits)
    if not portraits or not all(isinstance(p, Portrait) for p in portraits):
        raise MlanError("portrait must be a Portrait(data, freqs, period), or a list of them")
    if len(templates) != len(portraits) or not all(isinstance(t, Template) for t in templates):
        raise MlanError("template must be a Template, or a list with one for each portrait")
    if any(abs(p.period / portraits[0].period - 1) > 0.01 for p in portraits):
        raise MlanError("the bands' periods differ by over 1%: they are not one pulsar's")
    return [
        _band(p, t.for_band(p.freqs), options) for p, t in zip(portraits, templates, strict=True)
    ]


def known_scattering(bands: list[Band]) -> TemplateScattering | None:
    """What the templates say of scattering. One that says that it varies speaks for all."""
    known = [band.template.scattering for band in bands if band.template.scattering]
    return max(known, key=lambda scattering: scattering.varies, default=None)


def join(bands: list[Band], options: FitOptions) -> Likelihood:
    """One likelihood, with its phase referred to the middle of the first band."""
    ref_freq = bands[0].portrait.centre_freq
    columns = []
    for p, _, used, *_ in bands:
        slopes = channel_phases(0.0, 1.0, p.freqs, p.period, ref_freq)
        columns.append(np.array([p.freqs, np.full(p.nchan, p.period), slopes, p.shifts])[:, used])
    freqs, periods, slopes, shifts = np.hstack(columns)
    spectra = [band.spectra for band in bands]
    index = -4.0 if options.scat_index is None else options.scat_index
    method = "mlan" if options.method == "adaptive" else options.method  # where it starts
    return Likelihood(spectra, freqs, periods, slopes, shifts, ref_freq, ref_freq, method, index)


def _band(portrait: Portrait, template: Template, options: FitOptions) -> Band:
    conjugate, power, live, covered = template.prepared(
        portrait.freqs, portrait.nbin, portrait.period
    )
    cross = np.empty_like(conjugate)
    u, top, baseline = np.empty((3, portrait.nchan))
    step = max(8, _BLOCK // portrait.nbin)
    with np.errstate(invalid="ignore", over="ignore"):
        for first in range(0, portrait.nchan, step):
            rows = slice(first, first + step)
            spectrum = fft.rfft(portrait.data[rows])
            baseline[rows] = spectrum[:, 0].real
            u[rows] = total_power(spectrum[:, 1:])
            top[rows] = top_harmonic_variance(spectrum[:, 1:], options.noise_fraction)
            cross[rows] = spectrum[:, 1 : cross.shape[1] + 1]
        cross *= conjugate
        # A constant channel has only the rounding error of its baseline in its harmonics.
        alive = np.isfinite(u) & (u > 1e-27 * baseline**2) & (np.asarray(portrait.weights) > 0)

    used = alive & live
    notes = _coverage(portrait.freqs, template, alive, covered, used)
    if not used.all():
        cross, power = np.asfortranarray(cross[used]), np.asfortranarray(power[used])
    held = template.taus(portrait.freqs[used], portrait.period) if template.scattering else None
    spectra = Spectra(cross, power, u[used], top[used], portrait.nbin, held)
    return Band(portrait, template, used, spectra, notes)


def _coverage(
    freqs: Array, template: Template, alive: Array, covered: Array, used: Array
) -> list[Doubt]:
    low, high = template.span
    extent = f"{template.name} ({low:.1f}-{high:.1f} MHz)"
    if not alive.any():
        raise MlanError("no live channel: each has zero weight, is constant or holds a NaN")
    if not used.any():
        raise MlanError(
            f"{extent} has no profile for any live channel "
            f"({freqs.min():.1f}-{freqs.max():.1f} MHz); give a template for this band"
        )
    notes = []
    if lost := np.count_nonzero(alive & ~covered):
        notes.append(Doubt("uncovered", f"dropped {lost} channels that {extent} does not cover"))
    if beyond := np.count_nonzero(used & ((freqs < low) | (freqs > high))):
        notes.append(Doubt("extrapolated", f"extrapolated {extent} to {beyond} channels"))
    return notes
