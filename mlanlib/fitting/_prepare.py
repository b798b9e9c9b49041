"""Step 1: from portraits and templates to a likelihood over their usable channels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, several
from ..dispersion import channel_phases
from ..doubts import Doubt
from ..errors import MlanError
from ..likelihood import PARAMETERS, Likelihood
from ..observation import Observation
from ..portrait import Portrait
from ..spectra import Spectra
from ..template import Template, Templates, TemplateScattering
from ._options import FitOptions

Portraits = Portrait | Observation | Sequence[Portrait]

_SAME_PERIOD = 0.01  # Doppler shifts change a period by far less than this fraction
_ROUNDING = 1e-27  # of the power in a channel's baseline; harmonics with less hold no signal


class Band(NamedTuple):
    """A portrait ready to fit. ``spectra`` holds only the channels that are ``used``."""

    portrait: Portrait
    template: Template
    used: Array
    spectra: Spectra
    notes: list[Doubt]


def prepare(portrait: Portraits, template: Templates, options: FitOptions) -> list[Band]:
    """Pair each portrait with its template, and transform it."""
    # Several observations have no common zero of phase until `mlanlib.measure_toa` gives them one.
    portrait = portrait.portrait if isinstance(portrait, Observation) else portrait
    wanted = "a Portrait (measure_toa takes observations and archives)"
    portraits = several(portrait, Portrait, "portrait", wanted)
    templates = several(template, Template, "template", "a Template (see read_template)")
    templates = templates * len(portraits) if len(templates) == 1 else templates
    if not portraits or len(templates) != len(portraits):
        raise MlanError("give at least one portrait, and one template or one for each")
    if any(abs(p.period / portraits[0].period - 1) > _SAME_PERIOD for p in portraits):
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
    adaptive = options.method == "adaptive"
    known = known_scattering(bands)
    return Likelihood(
        bands=spectra,
        freqs=freqs,
        periods=periods,
        slopes=slopes,
        shifts=shifts,
        ref_freq=ref_freq,
        scat_ref_freq=ref_freq,
        method="mlan" if adaptive else options.method,  # the adaptive method starts from MLAN
        scat_index=index,
        parameters=tuple(dict.fromkeys(options.parameters + PARAMETERS)),  # those fitted first
        usual_scat_time=float(known.at(ref_freq)) if adaptive and known and known.varies else 0.0,
    )


def _band(portrait: Portrait, template: Template, options: FitOptions) -> Band:
    conjugate, power, live, covered = template.prepared(
        portrait.freqs, portrait.nbin, portrait.period
    )
    with np.errstate(invalid="ignore", over="ignore"):
        s = Spectra.against(portrait.data, conjugate, power, options.noise_fraction)
        # A constant channel has only the rounding error of its baseline in its harmonics.
        baseline_power = (portrait.nbin * portrait.data[:, 0]) ** 2
        varies = np.isfinite(s.u) & (s.u > _ROUNDING * baseline_power)
    alive = varies & (np.asarray(portrait.weights) > 0)
    used = alive & live
    notes = _coverage(portrait.freqs, template, alive, covered, used)
    if not used.all():
        cross = np.asfortranarray(s.cross[used])
        power = np.asfortranarray(power[used])
        s = Spectra(cross, power, s.u[used], s.top_variance[used], s.nbin)
    held = template.taus(portrait.freqs[used], portrait.period) if template.scattering else None
    return Band(portrait, template, used, replace(s, held=held), notes)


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
