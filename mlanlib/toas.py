"""From observations to a TOA: eq. 3, the Doppler factor and the tim flags."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._arrays import as_number
from ._pulsar import same_pulsar
from .doubts import Doubt, kinds_of
from .errors import MlanError, MlanWarning, naming
from .fitting import measure
from .io.sites import doppler_factor, site_name
from .io.tim import TOA
from .measurement import Measurement
from .observation import Observation
from .template import Template, Templates

__all__ = ["measure_toa"]


def measure_toa(
    observation: Observation | Sequence[Observation],
    template: Templates,
    *,
    barycentric: bool = True,
    site: str | None = None,
    offsets: Sequence[float] | None = None,
    flags: Mapping[str, str] | None = None,
    warn: bool = True,
    **options: Any,
) -> TOA:
    """Measure one wideband TOA.

    Args:
        observation: One observation, or a list of simultaneous bands. Bands are referred to
            the first one's epoch through its predictor.
        template: One template, or a list with one for each band.
        barycentric: Multiply the DM by the Doppler factor, as timing programs expect. The
            TOA and its frequency stay topocentric.
        site: PINT's name for the telescope, if the archive's is unknown or wrong.
        offsets: For each band, the turns by which its template makes pulses seem late.
        flags: More flags for the tim line. They replace ours of the same name.
        warn: Issue each of `TOA.warnings` as a `MlanWarning`.
        options: Passed to `measure`.
    """
    bands = [observation] if isinstance(observation, Observation) else list(observation)
    offsets = [0.0] * len(bands) if offsets is None else offsets
    if not bands or len(offsets) != len(bands):
        raise MlanError("give at least one observation, and one offset for each")
    first = bands[0]
    with naming(" + ".join(band.name for band in bands)):
        sites = {site_name(site or band.telescope) for band in bands}
        if len(sites) > 1 or not all(same_pulsar(first.source, b.source) for b in bands):
            raise MlanError("bands of different pulsars or telescopes cannot share a TOA")
        portraits = []
        for band, offset in zip(bands, offsets, strict=True):
            shift = (first.turns_until(band) if band is not first else 0) - as_number(
                offset, "offsets"
            )
            p = band.portrait
            portraits.append(replace(p, shifts=p.shifts + shift) if shift else p)
        m = measure(portraits, template, warn=False, **options)
        site, doppler, held = sites.pop(), 1.0, m.dm_err == 0
        if barycentric and not held:
            if first.position is None:
                raise MlanError("gives no sky position for the Doppler factor; use --no_bary")
            doppler = doppler_factor(site, first.epoch, first.position)

    notes = [
        Doubt(
            "other_pulsar",
            f"the data are of {band.source}, but {fit.template.name} is of {fit.template.source}",
        )
        for band, fit in zip(bands, m.bands, strict=True)
        if not same_pulsar(band.source, fit.template.source)
    ] + list(m.warnings)
    for note in notes if warn else ():
        warnings.warn(f"{first.name}: {note}", MlanWarning, stacklevel=2)
    ours = _flags(bands, m, doppler, options.get("ref_freq") is not None)
    doubts = {"warnings": str(len(notes)), "doubts": "+".join(kinds_of(notes))} if notes else {}
    return TOA(
        first.name,
        m.ref_freq,
        first.epoch + (m.phase * m.period + first.backend_delay),
        m.toa_err,
        site,
        None if held else m.dm * doppler,
        None if held else m.dm_err * doppler,
        flags=ours | doubts | dict(flags or {}),
        warnings=tuple(notes),
        nonwhite=m.nonwhite,
        measurement=m,
    )


def choose_template(observation: Observation, templates: Sequence[Template]) -> int:
    """The index of the template that suits an observation's pulsar and frequencies best."""
    freqs = observation.portrait.freqs

    def merit(template: Template) -> tuple[Any, ...]:
        low, high = template.span
        middle = getattr(template, "ref_freq", (low + high) / 2)
        inside = np.sum(template.covers(freqs) & (freqs >= low) & (freqs <= high))
        same = same_pulsar(observation.source, template.source)
        return inside > 0, same, 2 * inside > len(freqs), -abs(middle - freqs.mean())

    merits = [merit(template) for template in templates]
    if merits.count(max(merits)) > 1:
        raise MlanError(f"{observation.name}: two templates suit it equally; give only one")
    return merits.index(max(merits))


def _flags(
    bands: list[Observation], m: Measurement, doppler: float, fixed_freq: bool
) -> dict[str, str]:
    def each(values: Any) -> str:
        return "+".join(dict.fromkeys(value or "unknown" for value in values))

    freqs = np.concatenate([fit.portrait.freqs[fit.used] for fit in m.bands])
    first = bands[0].portrait
    frontend, backend = each(b.frontend for b in bands), each(b.backend for b in bands)
    flags = {
        "be": backend,
        "fe": frontend,
        "f": f"{frontend}_{backend}",
        "nbin": str(first.nbin),
        "nch": str(len(m.used)),
        "nchx": str(len(freqs)),
        "bw": f"{np.ptp(freqs):.3f}",
        "chbw": f"{np.ptp(first.freqs) / max(first.nchan - 1, 1):.3f}",
        "subint": str(bands[0].subint),
        "tobs": f"{bands[0].duration:.3f}",
        "fratio": f"{freqs.max() / freqs.min():.3f}",
        "tmplt": each(fit.template.name for fit in m.bands),
        "snr": f"{m.snr:.3f}",
        "gof": f"{m.gof:.3f}",
        "method": m.method,
        "errors": m.errors,
        "err_ratio": f"{m.error_ratio:.3f}",
    }
    if m.dm_err == 0:
        flags["held_dm"] = f"{m.dm:.7f}"
    elif fixed_freq or abs(m.covariance[0, 1]) > 1e-3 * m.phase_err * m.dm_err:
        flags["phi_DM_cov"] = f"{m.covariance[0, 1] * doppler:.4e}"
    if len(bands) > 1:
        flags["combined"] = each(band.name for band in bands[1:])
    if m.nonwhite:
        flags["nonwhite"] = str(len(m.nonwhite))
    if s := m.scattering:
        if s.upper_limit is None:
            flags |= {
                "scat_time": f"{s.time * 1e6:.7g}",
                "scat_time_err": f"{s.time_err * 1e6:.4g}",
            }
        else:
            flags["scat_time_ul"] = f"{s.upper_limit * 1e6:.4g}"
        flags |= {"scat_ref_freq": f"{s.ref_freq:.5f}", "scat_ind": f"{s.index:.5f}"}
        if s.index_err is not None:
            flags["scat_ind_err"] = f"{s.index_err:.4g}"
    return flags
