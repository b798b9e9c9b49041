"""The flags of a tim line. The conventions page of the book says what each means."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from .._arrays import Array
from ..dispersion import scatter
from ..doubts import kinds_of
from ..io.tim import LONGEST_VALUE, TOA, decimals, shortened
from ..measurement import BandFit, Measurement, Scattering
from ..observation import Observation

Flags = dict[str, str]


def label_flags(bands: Sequence[Observation], fits: Sequence[BandFit], freqs: Array) -> Flags:
    """What was observed, of which the channels at ``freqs`` MHz were used."""
    first = bands[0].portrait
    frontend = _each(b.frontend for b in bands)
    backend = _each(b.backend for b in bands)
    width = np.ptp(first.freqs) / (first.nchan - 1) if first.nchan > 1 else bands[0].bandwidth
    nchan = sum(band.portrait.nchan for band in bands)
    return {
        "be": shortened(backend),
        "fe": shortened(frontend),
        "f": shortened(f"{frontend}_{backend}"),
        "nbin": str(first.nbin),
        "nch": str(nchan if nchan > 1 else averaged_channels(bands[0])),
        "nchx": str(len(freqs)),
        "bw": f"{np.ptp(freqs) or width:.3f}",
        "chbw": f"{width:.3f}",
        "subint": str(bands[0].subint),
        "tobs": f"{bands[0].duration:.3f}",
        "fratio": f"{freqs.max() / freqs.min():.3f}",
        "tmplt": shortened(_each(fit.template.name for fit in fits)),
    }


def averaged_channels(band: Observation) -> int:
    """How many of the channels that were recorded went into each of its own."""
    return max(1, round(band.recorded_nchan / band.portrait.nchan))


def result_flags(toa: TOA, m: Measurement, own: Flags, table: Array | None) -> Flags:
    """What a fit found: with those that are a TOA's ``own``, and any ``table`` of `fluxes`."""
    flags = {"snr": f"{toa.snr:.3f}", "gof": f"{toa.gof:.3f}"}
    flags |= {"method": m.method, "errors": m.errors, "err_ratio": f"{toa.error_ratio:.3f}"}
    flux = {} if table is None else _flux_flags(table)
    return flags | own | _pulse_flags(m) | flux | doubt_flags(toa.warnings)


def wideband_flags(
    bands: Sequence[Observation], m: Measurement, doppler: float, fixed_freq: bool
) -> Flags:
    flags = {}
    if m.dm_err == 0:
        flags["held_dm"] = f"{m.dm:.7f}"
    elif fixed_freq or abs(m.covariance[0, 1]) > 1e-3 * m.phase_err * m.dm_err:
        flags["phi_DM_cov"] = f"{m.covariance[0, 1] * doppler:.4e}"
    if len(bands) > 1:
        flags["combined"] = shortened(_each(band.name for band in bands[1:]))
    if m.nonwhite:
        flags["nonwhite"] = str(len(m.nonwhite))
    return flags


def _pulse_flags(m: Measurement) -> Flags:
    """The scattering and the changes of shape that the whole band shows."""
    numbers: list[int] = []
    for own in dict.fromkeys(filter(None, (band.template.shapes for band in m.bands))):
        wanted = range(own.first, own.first + len(own))
        shift = max(numbers) if set(wanted) & set(numbers) else 0  # templates of separate files
        numbers += [number + shift for number in wanted]
    pairs = zip(numbers or range(1, len(m.shapes) + 1), m.shapes, strict=True)
    shapes = {f"shape{number}": f"{value:.4f}" for number, value in pairs}
    return (_scattering_flags(m.scattering) if m.scattering else {}) | shapes


def doubt_flags(notes: Sequence[str]) -> Flags:
    flags = {"warnings": str(len(notes))} if notes else {}
    return flags | listing("doubts", kinds_of(notes))


def listing(name: str, words: Sequence[str]) -> Flags:
    """``words`` joined by +. Those that tempo2 has no room for go on in name2, name3, ..."""
    rows = textwrap.wrap(" ".join(words), LONGEST_VALUE, break_on_hyphens=False)
    return {f"{name}{i if i > 1 else ''}": row.replace(" ", "+") for i, row in enumerate(rows, 1)}


def fluxes(fit: BandFit) -> Array:
    """Frequency, flux and its error for each channel used, shape (3, nused).

    A flux is the amplitude of eq. B1 times the template's mean, in the data's units.
    """
    p = fit.portrait
    used = fit.used
    template = fit.template
    profiles = template(p.freqs, p.nbin, p.period)[used]
    means = template.mean_levels(p.freqs, p.nbin, p.period)[used]
    if fit.taus[used].any():  # scattering keeps the mean, and makes the amplitude less certain
        profiles = scatter(profiles, fit.taus[used], template.taus(p.freqs[used], p.period))
    errors = fit.noise[used] / (profiles.std(axis=1) * p.nbin**0.5)
    return np.array([p.freqs[used], fit.amplitudes[used] * means, errors * np.abs(means)])


def _flux_flags(table: Array) -> Flags:
    """The mean of channels' `fluxes`, weighted by inverse variance."""
    freqs, values, errors = table[:, table[2] > 0]
    if not len(freqs):
        return {}
    weights = (errors.min() / errors) ** 2
    error = errors.min() / weights.sum() ** 0.5
    digits = decimals(error, 5, figures=2)
    return {
        "flux": f"{np.average(values, weights=weights):.{digits}f}",
        "flux_err": f"{error:.{digits}f}",
        "flux_ref_freq": f"{np.average(freqs, weights=weights):.5f}",
    }


def _scattering_flags(s: Scattering) -> Flags:
    if s.upper_limit is None:
        flags = {"scat_time": f"{s.time * 1e6:.7g}", "scat_time_err": f"{s.time_err * 1e6:.4g}"}
    else:
        flags = {"scat_time_ul": f"{s.upper_limit * 1e6:.4g}"}
    flags |= {"scat_ref_freq": f"{s.ref_freq:.5f}", "scat_ind": f"{s.index:.5f}"}
    if s.index_err is not None:
        flags["scat_ind_err"] = f"{s.index_err:.4g}"
    return flags


def _each(values: Iterable[str]) -> str:
    return "+".join(dict.fromkeys(value or "unknown" for value in values))
