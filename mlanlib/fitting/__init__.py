"""`measure`: portraits and templates in, a phase and a DM out.

`_fit_bands` is the method from end to end. Each of its steps has a file in this package.
"""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._arrays import as_freqs
from .._interference import undispersed
from ..doubts import Doubt
from ..errors import MlanWarning, NoDetectionError
from ..likelihood import Likelihood
from ..measurement import Measurement
from ..template import Templates
from ._adapt import adapt, settle
from ._channels import fit_channels as fit_channels
from ._doubts import Evidence, doubts, rivals
from ._doubts import advice_taken as advice_taken
from ._maximise import dm_range_for, maximise, refine
from ._options import FitOptions
from ._peak import Peak, examine
from ._prepare import Band, Portraits, join, known_scattering, prepare
from ._refits import disagreement, without_nonwhite
from ._result import SCATTERING_SIGMAS, describe

__all__ = ["make_likelihood", "measure"]

_CLEARLY = 10.0  # squared S/N by which the template's DM must do better than the header's
_LOOSEST_INDEX = 2.0  # a scattering index with a larger error than this is held instead
_NOT_ADAPTIVE = "the adaptive likelihood has no maximum near MLAN's, so MLAN was used"


def measure(
    portrait: Portraits,
    template: Templates,
    *,
    method: str = "mlan",
    errors: str = "hessian",
    ref_freq: float | None = None,
    fix_dm: bool = False,
    dm_range: float | None = None,
    noise_fraction: float = 0.25,
    fit_scattering: bool | None = None,
    scat_index: float | None = None,
    fix_scat_index: bool = False,
    scat_ref_freq: float | None = None,
    drop_nonwhite: bool = False,
    min_significance: float = 7.0,
    warn: bool = True,
) -> Measurement:
    """Measure a portrait's phase and DM against a template.

    Args:
        portrait: One portrait or observation, or a list of simultaneous portraits. Those must
            share a zero of phase, as `mlanlib.measure_toa` arranges for observations.
        template: One template, or a list with one for each band.
        method: ``"mlan"`` (eq. 11), ``"profile"`` (eq. 12), ``"standard"``, or
            ``"adaptive"``, which learns the noise's spectrum and a prior on the amplitudes.
        errors: ``"hessian"`` (eq. C7) or ``"robust"``.
        ref_freq: MHz to refer the phase to. By default, where it is independent of the DM.
        fix_dm: Hold the DM at the portrait's.
        dm_range: How far from the portrait's DM to search, in pc/cm^3. By default, half a
            turn of sweep across the band. The search widens if the pulse lies further out.
        noise_fraction: The top fraction of harmonics that gives the standard noise level.
        fit_scattering: Also fit a scattering time. By default that is done, at the
            template's own index, if the template says that scattering varies.
        scat_index: Where the fit of the scattering index starts: the template's, or -4.
        fix_scat_index: Hold the index there.
        scat_ref_freq: MHz to quote the scattering time at. By default, where it is
            independent of a fitted index, or else the middle of the band.
        drop_nonwhite: Drop channels whose residuals are far from white, and fit again.
        min_significance: Below this there is no detection.
        warn: Issue each of `Measurement.warnings` as a `MlanWarning`.

    Raises:
        NoDetectionError: If no pulse is found.
        MlanError: If the input cannot be fitted.
    """
    options = FitOptions(
        method=method,
        errors=errors,
        ref_freq=ref_freq,
        fix_dm=fix_dm,
        dm_range=dm_range,
        noise_fraction=noise_fraction,
        fit_scattering=fit_scattering,
        scat_index=scat_index,
        fix_scat_index=fix_scat_index,
        scat_ref_freq=scat_ref_freq,
        drop_nonwhite=drop_nonwhite,
        min_significance=min_significance,
    )
    result = fit(portrait, template, options)
    for note in result.warnings if warn else ():
        warnings.warn(note, MlanWarning, stacklevel=2)
    return result


def make_likelihood(
    portrait: Portraits,
    template: Templates,
    *,
    method: str = "mlan",
    ref_freq: float | None = None,
    noise_fraction: float = 0.25,
) -> Likelihood:
    """The likelihood that `measure` maximises, to evaluate and differentiate freely.

    The arguments are those of `measure`, but ``ref_freq`` defaults to the middle of the
    (first) band. An ``"adaptive"`` likelihood is learnt at the maximum, so it needs a pulse,
    and raises `NoDetectionError` without one.
    """
    options = FitOptions(method=method, noise_fraction=noise_fraction)
    bands = prepare(portrait, template, options)
    options = options.following(known_scattering(bands))
    likelihood = join(bands, options)
    if method == "adaptive":
        one_frequency = np.ptp(likelihood.slopes) == 0
        found = _detect(bands, likelihood, replace(options, fix_dm=one_frequency))
        likelihood = found.peak.likelihood
        if likelihood.method != method:
            warnings.warn(Doubt("not_adaptive", _NOT_ADAPTIVE), MlanWarning, stacklevel=2)
    if ref_freq is None:
        return likelihood
    return likelihood.at_ref_freq(float(as_freqs(ref_freq, "ref_freq")[0]))


def fit(portrait: Portraits, template: Templates, options: FitOptions) -> Measurement:
    """`measure`, for a caller that has checked its options already. It issues no warning."""
    bands = prepare(portrait, template, options)
    options = options.following(known_scattering(bands))
    header_dm = bands[0].portrait.dm
    result, bands = _from_either_dm(bands, options)
    if options.drop_nonwhite:
        result, bands = without_nonwhite(result, bands, options, _fit_bands)
    if bands[0].portrait.dm != header_dm:
        finding = f"the pulse was found near the template's DM, not near {header_dm:.6g}"
        result = replace(result, warnings=(Doubt("header_dm", finding), *result.warnings))
    if len(bands) > 1 and (doubt := disagreement(result, bands, options, _fit_bands)):
        result = replace(result, warnings=(*result.warnings, doubt))
    return result


def _from_either_dm(bands: list[Band], options: FitOptions) -> tuple[Measurement, list[Band]]:
    """The fit from the portrait's DM, or from the template's if that does clearly better."""
    own = bands[0].portrait.dm
    known = bands[0].template.dm
    if known is None or options.fix_dm or options.dm_range:
        return _fit_bands(bands, options), bands
    if abs(known - own) <= dm_range_for(join(bands, options), options):
        return _fit_bands(bands, options), bands
    moved = [band._replace(portrait=replace(band.portrait, dm=known)) for band in bands]
    try:
        from_template = _fit_bands(moved, options)
    except NoDetectionError:
        return _fit_bands(bands, options), bands
    with suppress(NoDetectionError):
        from_header = _fit_bands(bands, options)
        if from_template.snr**2 < from_header.snr**2 + _CLEARLY:
            return from_header, bands
    return from_template, moved


def _fit_bands(bands: list[Band], options: FitOptions) -> Measurement:
    """Search, maximise, find the errors, raise doubts, and describe the result."""
    found = _detect(bands, join(bands, options), options)
    notes = []
    if found.peak.likelihood.method != options.method:
        notes.append(Doubt("not_adaptive", _NOT_ADAPTIVE))
        options = replace(options, method=found.peak.likelihood.method)
    if not options.fix_scat_index and found.peak.sigmas("scat_time") > SCATTERING_SIGMAS:
        if wider := _with_index(found, options):
            found = wider
        else:
            index = found.peak.likelihood.scat_index
            held = f"the data do not fix the scattering index; held at {index:g}"
            notes.append(Doubt("scat_index", held))
    return describe(_with_rivals(found), options, doubts(found, options) + notes)


def _with_rivals(found: Evidence) -> Peak:
    """The peak, with robust errors that count the chance that another maximum is the true one."""
    steps, chances = rivals(found)
    searched = steps.shape[1]  # a scattering index is fitted only after the search
    robust = found.peak.robust.copy()
    robust[:searched, :searched] += steps.T * chances @ steps
    return replace(found.peak, robust=robust)


def _detect(bands: list[Band], likelihood: Likelihood, options: FitOptions) -> Evidence:
    """Find the highest maximum and its errors, or raise `NoDetectionError`."""
    dm = bands[0].portrait.dm
    dm_range = dm_range_for(likelihood, options)
    if options.method == "adaptive":
        likelihood, maxima = adapt(likelihood, dm, dm_range, options.parameters)
    else:
        maxima = maximise(likelihood, dm, dm_range, options.parameters)
    peak = examine(bands, likelihood, maxima.found[0], maxima.free) if maxima.found else None
    if peak is None or peak.significance < options.min_significance:
        for band in bands:
            if cause := undispersed(band.portrait):
                raise NoDetectionError(f"no detection: {cause}")
        found = f"{peak.significance:.1f}" if peak else "none"
        raise NoDetectionError(
            f"no detection within {dm_range:.3g} of DM {dm:.6g} (significance {found}, "
            f"needed {options.min_significance:g}); if there is a pulse, check the DM and the "
            "template, or widen --dm-range (dm_range)"
        )
    return Evidence(bands, maxima, peak, dm_range)


def _with_index(found: Evidence, options: FitOptions) -> Evidence | None:
    """The fit with the scattering index free as well, if the data fix it."""
    likelihood = found.peak.likelihood
    peak = found.peak
    place = likelihood.parameters.index("scat_index")
    start = np.append(peak.top.params, likelihood.scat_index)
    free = [*peak.free, place]
    top = refine(likelihood, start, free)
    # The adaptive method took the misfit of the held index for noise, so it must learn again.
    if top and options.method == "adaptive":
        likelihood, top = settle(likelihood, top.params, free) or (likelihood, top)
    wider = examine(found.bands, likelihood, top, free) if top else None
    if wider is None or wider.hessian[place, place] >= _LOOSEST_INDEX**2:
        return None
    return replace(found, peak=wider)
