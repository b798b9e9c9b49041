"""`measure`: portraits and templates in, a phase and a DM out."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ._arrays import Array, as_freqs, as_number
from ._fit import Options, fit
from ._prepare import Band, Portraits, Templates, make_likelihood, prepare
from .diagnostics import whiteness
from .dispersion import channel_phases, wrap
from .errors import MlanError, MlanWarning
from .measurement import BandFit, Measurement
from .uncertainty import move_covariance

__all__ = ["make_likelihood", "measure"]

_NONWHITE_P = 1e-6
_DISAGREEMENT_P = 1e-3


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
    fit_scattering: bool = False,
    scat_index: float = -4.0,
    fix_scat_index: bool = False,
    scat_ref_freq: float | None = None,
    drop_nonwhite: bool = False,
    min_significance: float = 7.0,
    warn: bool = True,
) -> Measurement:
    """Measure a portrait's phase and DM against a template.

    Args:
        portrait: One portrait, or a list of simultaneous bands. Bands must share a zero of
            phase, as `mlanlib.measure_toa` arranges for observations.
        template: One template, or a list with one for each band.
        method: ``"mlan"`` (eq. 11), ``"profile"`` (eq. 12) or ``"standard"``.
        errors: ``"hessian"`` (eq. C7) or ``"robust"``.
        ref_freq: MHz to refer the phase to. By default, where it is independent of the DM.
        fix_dm: Hold the DM at the portrait's.
        dm_range: How far from the portrait's DM to search, in pc/cm^3. By default, half a
            turn of sweep across the band. The search widens if the pulse lies further out.
        noise_fraction: The top fraction of harmonics that gives the standard noise level.
        fit_scattering: Also fit a scattering time.
        scat_index: Where the fit of the scattering index starts.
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
    if errors not in ("hessian", "robust"):
        raise MlanError(f"errors must be hessian or robust, not {errors!r}")
    if dm_range is not None:
        dm_range = as_number(dm_range, "dm_range", "pc / cm3", positive=True)
    if not -10 <= as_number(scat_index, "scat_index") <= 2:
        raise MlanError(f"scat_index must be between -10 and 2, not {scat_index}")
    options = Options(
        method=method,
        errors=errors,
        ref_freq=_frequency(ref_freq, "ref_freq"),
        fix_dm=bool(fix_dm),
        dm_range=dm_range,
        fit_scattering=bool(fit_scattering),
        scat_index=float(scat_index),
        fix_scat_index=fix_scat_index,
        scat_ref_freq=_frequency(scat_ref_freq, "scat_ref_freq"),
        min_significance=as_number(min_significance, "min_significance"),
    )
    bands = prepare(portrait, template, noise_fraction)
    result = fit(bands, options)
    if drop_nonwhite:
        templates = [band.template for band in bands]
        result = _drop_nonwhite(
            result, lambda kept: fit(prepare(kept, templates, noise_fraction), options)
        )
    if len(bands) > 1:
        if result.nonwhite:
            bands = prepare([band.portrait for band in result.bands], template, noise_fraction)
        result = replace(result, warnings=result.warnings + _disagreement(bands, options, result))
    for note in result.warnings if warn else ():
        warnings.warn(note, MlanWarning, stacklevel=2)
    return result


def _frequency(value: float | None, name: str) -> float | None:
    return None if value is None else float(as_freqs(as_number(value, name, "MHz"), name)[0])


def _drop_nonwhite(result: Measurement, refit: Callable[[Portraits], Measurement]) -> Measurement:
    first = result
    for _ in range(3):  # a better fit can expose further channels
        flags = [(band.portrait, _nonwhite(band)) for band in result.bands]
        freqs = [float(f) for portrait, bad in flags for f in portrait.freqs[bad]]
        if not freqs:
            break
        dropped = tuple(sorted([*result.nonwhite, *freqs]))
        if 2 * len(dropped) > first.used.sum():
            note = "most channels' residuals are not white, so all were kept; check the template"
            return replace(first, warnings=(*first.warnings, note))
        kept = [replace(p, weights=np.where(bad, 0, p.weights)) for p, bad in flags]
        result = replace(refit(kept), nonwhite=dropped)
    return result


def _nonwhite(band: BandFit) -> Array:
    bad = np.zeros_like(band.used)
    bad[band.used] = whiteness(band.residuals[band.used]) < _NONWHITE_P
    return bad


def _disagreement(bands: list[Band], options: Options, joint: Measurement) -> tuple[str, ...]:
    """Fit each band alone, and test whether one phase and one DM describe them all."""
    size, gaps, precisions = 2 - options.fix_dm, [], []
    for band in bands:
        try:
            alone = fit([band], replace(options, errors="robust", ref_freq=None))
        except MlanError:  # too faint or too narrow to have an opinion
            continue
        step = alone.dm - joint.dm
        moved = move_covariance(alone.covariance, alone.period, alone.ref_freq, joint.ref_freq)
        gap = float(wrap(alone.phase - joint.phase_at(alone.ref_freq)))
        phase = channel_phases(gap, step, joint.ref_freq, alone.period, alone.ref_freq)
        gaps.append(np.array([phase, step])[:size])
        precisions.append(np.linalg.inv(moved[:size, :size]))
    if len(gaps) < 2:
        return ()
    pairs = list(zip(gaps, precisions, strict=True))
    mean = np.linalg.solve(np.sum(precisions, axis=0), sum(p @ gap for gap, p in pairs))
    chi2 = sum((gap - mean) @ p @ (gap - mean) for gap, p in pairs)
    dof = size * (len(gaps) - 1)
    if special.chdtrc(dof, chi2) > _DISAGREEMENT_P:
        return ()
    return (
        f"the bands disagree (chi-square {chi2:.0f} for {dof} degrees of freedom), so the DM "
        "may be biased; if their templates are not aligned, give --band-offset (offsets)",
    )
