"""From observations to a TOA: eq. 3, the Doppler factor and the tim flags."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_number, several
from .._files import PathLike
from .._pulsar import same_pulsar
from ..dispersion import wrap
from ..doubts import Doubt
from ..errors import MlanError, MlanWarning, NoDetectionError, naming
from ..fitting import advice_taken, fit, fit_channels
from ..io.psrfits import read_archive
from ..io.sites import doppler_factor, site_name
from ..io.templates import TemplatesOrPaths, as_templates
from ..io.tim import TOA
from ..measurement import Measurement
from ..observation import Observation
from ..template import Template
from . import _flags, _made
from ._options import ToaOptions
from ._templates import choose_for as choose_for
from ._templates import choose_template as choose_template
from ._templates import for_any_band, mismatches, untied_systems
from ._templates import system_of as system_of
from ._with_jitter import by_duration, usual_rates, with_jitter

__all__ = ["measure_toa"]

_APART = 12 * 3600  # seconds; the middles of simultaneous observations are closer than this


def measure_toa(
    observation: Observation | PathLike | Sequence[Observation | PathLike],
    template: TemplatesOrPaths,
    *,
    barycentric: bool = True,
    site: str | None = None,
    offsets: Sequence[float] | None = None,
    flags: Mapping[str, str] | None = None,
    flux: bool = False,
    warn: bool = True,
    **options: Any,
) -> TOA:
    """Measure one wideband TOA.

    With ``errors="robust"``, its error includes any jitter that the template has learnt, for
    the observation's duration.

    Args:
        observation: One observation, or a list of simultaneous bands, which are referred to the
            first one's epoch. An archive's path stands for the plain average of its
            subintegrations; `mlanlib.measure_archives` makes more of those.
        template: A template or its path, or a list with one for each band.
        barycentric: Multiply the DM by the Doppler factor, as timing programs expect. The
            TOA and its frequency stay topocentric.
        site: PINT's name for the telescope, if the archive's is unknown or wrong.
        offsets: For each band, the turns by which its template makes pulses seem late.
        flags: More flags for the tim line. They replace ours of the same name.
        flux: Add the flags ``flux``, ``flux_err`` and ``flux_ref_freq``, in the data's units.
        warn: Issue each of `TOA.warnings` as a `MlanWarning`.
        options: Those of `mlanlib.measure`.
    """
    checked = ToaOptions.from_keywords(
        barycentric=barycentric, site=site, flags=flags, flux=flux, **options
    )
    bands = _simultaneous(observation)
    templates = as_templates(template)
    templates = templates * len(bands) if len(templates) == 1 else templates
    offsets = [0.0] * len(bands) if offsets is None else offsets
    if not bands or not len(bands) == len(templates) == len(offsets):
        raise MlanError("give at least one observation, and one template and offset for each")
    fitted = fit_observations(bands, templates, offsets, checked)
    m = fitted.measurement
    usual = zip(bands, usual_rates(m), strict=True)
    variances = [by_duration(band, m, rate) for band, rate in usual]
    toa = with_jitter(wideband_toa(fitted, checked), variances, 0.0, m.period)
    for note in toa.warnings if warn else ():
        warnings.warn(f"{toa.name}: {note}", MlanWarning, stacklevel=2)
    return toa


def _simultaneous(given: Any) -> list[Observation]:
    wanted = "an Observation or an archive's path (measure takes a Portrait)"
    items = several(given, Observation | str | os.PathLike, "observation", wanted)
    bands = [item if isinstance(item, Observation) else read_archive(item) for item in items]
    if any(abs(band.epoch - bands[0].epoch) > _APART for band in bands):
        raise MlanError(
            "a list of observations gives one TOA, and these were not made at once; time each "
            "alone, or give their paths to measure_archives"
        )
    return bands


class Fitted(NamedTuple):
    """Simultaneous bands and their one fit."""

    bands: Sequence[Observation]
    offsets: Sequence[float]
    measurement: Measurement
    site: str
    warnings: tuple[str, ...]


def fit_observations(
    bands: Sequence[Observation],
    templates: Sequence[Template],
    offsets: Sequence[float],
    options: ToaOptions,
) -> Fitted:
    """Refer the bands to the first one's epoch, and fit them."""
    first = bands[0]
    notes = [note for band in bands for note in band.warnings]
    with naming(" + ".join(band.name for band in bands)):
        sites = {options.site or site_name(band.telescope) for band in bands}
        if len(sites) > 1 or not all(same_pulsar(first, band) for band in bands):
            raise MlanError("bands of different pulsars or telescopes cannot share a TOA")
        portraits = []
        for band, offset in zip(bands, offsets, strict=True):
            p = band.portrait
            lag = 0.0 if band is first else first.turns_until(band)
            shift = lag - as_number(offset, "offsets")
            portraits.append(replace(p, shifts=p.shifts + shift) if shift else p)
        try:
            m = fit(portraits, [for_any_band(template) for template in templates], options)
        except NoDetectionError:
            if not notes:
                raise
            raise NoDetectionError(f"no detection, since {notes[0]}") from None
    for band, template in zip(bands, templates, strict=True):
        notes += mismatches(band, template)
    for own, tied in untied_systems(bands, [band.template for band in m.bands]).items():
        notes.append(Doubt("tie", f"the bands were tied with the backend {tied}, not {own}"))
    return Fitted(bands, offsets, m, sites.pop(), (*notes, *m.warnings))


def _arrival(band: Observation, site: str, freq: float, phase: float, error: float) -> TOA:
    """Eq. 3, for a ``phase`` and its ``error`` in turns at ``freq`` MHz."""
    period = band.portrait.period
    epoch = band.epoch + (phase * period + band.backend_delay)
    return TOA(band.name, freq, epoch, error * period, site)


def wideband_toa(fitted: Fitted, options: ToaOptions) -> TOA:
    """The TOA of a whole fit, with the DM as a timing program wants it."""
    bands = fitted.bands
    m = fitted.measurement
    first = fitted.bands[0]
    doppler = 1.0
    held = m.dm_err == 0
    if options.barycentric and not held:
        with naming(first.name):
            if first.position is None:
                raise MlanError("gives no sky position for the Doppler factor; use --no_bary")
            doppler = doppler_factor(fitted.site, first.epoch, first.position)
    toa = _arrival(first, fitted.site, m.ref_freq, m.phase, m.phase_err)
    toa = replace(toa, snr=m.snr, gof=m.gof, error_ratio=m.error_ratio, warnings=fitted.warnings)
    if not held:
        toa = replace(toa, dm=m.dm * doppler, dm_err=m.dm_err * doppler)
    freqs = np.concatenate([band.portrait.freqs[band.used] for band in m.bands])
    own = _flags.wideband_flags(bands, m, doppler, options.ref_freq is not None)
    table = np.hstack([_flags.fluxes(band) for band in m.bands]) if options.flux else None
    flags = _flags.label_flags(bands, m.bands, freqs) | _flags.result_flags(toa, m, own, table)
    flags |= _made.flags(bands, m.bands, fitted.offsets, options, has_dm=not held)
    return replace(toa, flags={**flags, **options.flags}, nonwhite=m.nonwhite, measurement=m)


_FAINT = 4  # a channel's S/N below which a noise peak may have taken the pulse's place


def narrowband_toas(fitted: Fitted, options: ToaOptions) -> list[TOA]:
    """A TOA for each channel, at its own frequency and with no DM."""
    m = fitted.measurement
    toas = []
    finding = f"a channel's S/N is under {_FAINT}, so its error is not Gaussian"
    faint = Doubt("faint", finding, advice_taken(m.bands, options))
    channels = fit_channels(m, options)
    for band, offset, own in zip(fitted.bands, fitted.offsets, channels, strict=True):
        p = band.portrait
        used = np.flatnonzero(own.fit.used)
        phases = wrap(own.fit.phases + p.shifts - offset)[used]
        results = [p.freqs[used], phases, own.errors, own.snrs, own.gofs, own.error_ratios]
        table = _flags.fluxes(own.fit) if options.flux else None
        labels = _flags.label_flags([band], [own.fit], p.freqs[:1])
        labels |= {"nch": str(_flags.averaged_channels(band))}
        made = _made.flags([band], [own.fit], [offset], options, has_dm=False)
        for i, (freq, phase, error, snr, gof, ratio) in enumerate(np.transpose(results).tolist()):
            notes = (*fitted.warnings, faint) if snr < _FAINT else fitted.warnings
            toa = _arrival(band, fitted.site, freq, phase, error)
            toa = replace(toa, snr=snr, gof=gof, error_ratio=ratio, warnings=notes)
            found = _flags.result_flags(toa, m, {}, None if table is None else table[:, [i]])
            flags = {**labels, "chan": str(used[i]), **found, **made, **options.flags}
            toas.append(replace(toa, flags=flags))
    return toas
