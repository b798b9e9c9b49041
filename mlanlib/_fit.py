"""One fit to prepared bands: the maximum, its errors, and the doubts about it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from . import uncertainty
from ._arrays import Array, frozen
from ._maximise import MAX_SWEEP, Maxima, maximise, refine
from ._prepare import Band, join
from .diagnostics import significance
from .dispersion import channel_phases, wrap
from .errors import MlanError, NoDetectionError
from .likelihood import Evaluation, Likelihood, _unexplained, channel_terms
from .measurement import BandFit, Measurement, Scattering

_SCATTERING_SIGMAS = 3
_RIVAL_ODDS = 100  # a second maximum within these odds of the first is reported


@dataclass(frozen=True)
class Options:
    """The checked arguments of `mlanlib.measure`."""

    method: str
    errors: str
    ref_freq: float | None
    fix_dm: bool
    dm_range: float | None
    fit_scattering: bool
    scat_index: float
    fix_scat_index: bool
    scat_ref_freq: float | None
    min_significance: float


class _Peak:
    """A maximum with its noise levels and both of its covariances."""

    def __init__(self, likelihood: Likelihood, top: Evaluation, fix_dm: bool) -> None:
        self.top = top
        self.free = [i for i in range(len(top.params)) if i != 1 or not fix_dm]
        self.left = _unexplained(likelihood._u, top.explained)
        variance = self.left / (likelihood._nbin // 2 - 1)
        phases = likelihood._split(likelihood._phases(top.params))
        self.spectra = likelihood._scattered(top.params).bands
        local = [s._local_noise(phase) for s, phase in zip(self.spectra, phases, strict=True)]
        for_amplitude, for_phase, dof = np.hstack(local)

        # Coloured noise must not pass for a pulse. A poor template looks the same, and few
        # channels could not outweigh that, so for them the allowance is limited.
        colour = np.clip(for_amplitude / variance, 1, 4 * len(variance))
        snrs = np.sqrt(2 * top.explained / (variance * colour))
        order = np.argsort(likelihood.freqs)
        self.significance = significance(np.copysign(snrs, top.amplitudes)[order])
        self.signals = 2 * top.explained / variance - 1  # squared S/N beyond that of noise

        block: Any = (..., *np.ix_(self.free, self.free))
        hessians = top.hessians[block]
        self.hessian, self.robust = np.zeros((2, len(top.params), len(top.params)))
        self.hessian[block] = uncertainty.hessian_covariance(hessians)
        self.robust[block] = uncertainty.robust_covariance(
            hessians,
            top.gradients[:, self.free],
            top.information[block],
            top.weights * variance,
            top.weights * for_phase,
            dof,
        )

    @property
    def scattered(self) -> bool:
        return bool(self.top.params[2] > _SCATTERING_SIGMAS * self.robust[2, 2] ** 0.5)


def fit(bands: list[Band], options: Options) -> Measurement:
    """Search, refine and describe."""
    likelihood = replace(join(bands, options.method), scat_index=options.scat_index)
    dm = bands[0].portrait.dm
    dm_range = _dm_range(likelihood, options)
    maxima = maximise(likelihood, dm, dm_range, options.fit_scattering)
    peak = _Peak(likelihood, maxima.found[0], options.fix_dm) if maxima.found else None
    if peak is None or peak.significance < options.min_significance:
        found = f"{peak.significance:.1f}" if peak else "none"
        raise NoDetectionError(
            f"no detection within {dm_range:.3g} of DM {dm:.6g} (significance {found}, "
            f"needed {options.min_significance:g}); if there is a pulse, check the template "
            "or widen --dm-range (dm_range)"
        )
    notes = [note for band in bands for note in band.notes]
    notes += _doubts(bands, likelihood, maxima, peak, dm_range)

    if options.fit_scattering and not options.fix_scat_index and peak.scattered:
        start = np.append(peak.top.params, options.scat_index)
        top = refine(likelihood, start, [*peak.free, 3])
        if top and (wider := _Peak(likelihood, top, options.fix_dm)).hessian[3, 3] < 4:
            peak = wider
        else:
            notes.append(f"the data do not fix the scattering index; held at {start[3]:g}")
    return _describe(bands, likelihood, peak, options, notes)


def _dm_range(likelihood: Likelihood, options: Options) -> float:
    if options.fix_dm:
        return 0.0
    sweep = float(np.ptp(likelihood.slopes))
    if sweep == 0:
        raise MlanError("one live frequency cannot give a DM; use --fix_DM (fix_dm=True)")
    dm_range = options.dm_range or 0.5 / sweep
    if dm_range * sweep > MAX_SWEEP:
        raise MlanError(
            f"dm_range may be at most {MAX_SWEEP / sweep:.3g} here ({MAX_SWEEP} turns "
            "across the band); start from a closer DM"
        )
    return dm_range


def _doubts(
    bands: list[Band], likelihood: Likelihood, maxima: Maxima, peak: _Peak, dm_range: float
) -> list[str]:
    top, dm, notes = peak.top, bands[0].portrait.dm, []
    if dm_range and abs(top.params[1] - dm) > 0.98 * dm_range:
        notes.append(
            f"the DM, {top.params[1]:.6g}, is at or past the edge of the search "
            f"({dm:.6g} +- {dm_range:.3g}); check the starting DM or widen --dm-range"
        )
    if maxima.inverted:
        notes.append("an upside-down template fits far better; check the data's sign")
    elif maxima.incomplete:
        notes.append(
            "much pulse-like power is left over; check the DM, the frequencies and the "
            "template, and look for interference"
        )
    if len(maxima.found) > 1:
        rival = maxima.found[1]
        # Where the Hessian understates the variance, the likelihood overstates the odds.
        drop = (top.value - rival.value) * peak.hessian[0, 0] / peak.robust[0, 0]
        if drop < np.log(_RIVAL_ODDS):
            step = rival.params - top.params
            notes.append(
                f"a second maximum of comparable height lies {wrap(step[0]):+.3f} turns and "
                f"{step[1]:+.3g} pc/cm^3 away, so Gaussian errors do not describe this fit"
            )
    if _rugged(likelihood, peak):
        notes.append(
            "the channels are so faint, or the template so noisy, that Gaussian errors do not "
            "describe this fit; use a smooth template, and --fscrunch (average_channels)"
        )
    if np.median(peak.left / likelihood._u) < 1e-9:
        notes.append("the data equal the template and hold no noise: the errors mean nothing")
    # A scintle sits anywhere in its group of channels, so a sweep left in the group moves it.
    sweeps = (abs(top.params[1] - at) * s for at, s in (b.portrait._averaged for b in bands))
    if max(sweeps) > 2 * (-top.hessians[:, 0, 0].sum()) ** -0.5:
        notes.append("the channels were averaged at a DM too far off; average at the fitted DM")
    return notes


def _rugged(likelihood: Likelihood, peak: _Peak) -> bool:
    """Whether noise, and not the pulse, shapes the peak in DM (or in a lone phase)."""
    top, axis = peak.top, peak.hessian[1 if 1 in peak.free else 0]
    levers = (axis[0] + axis[1] * likelihood.slopes) ** 2
    # A channel's curvature is 2 a W'' / sigma^2, and W'' has variance sigma^2 / 2 times this.
    spread = np.concatenate([band.power @ band._omega**4 for band in peak.spectra])
    variance = (2 * top.weights * top.amplitudes**2 * spread) @ levers**2
    roughness = variance**0.5 / abs(top.hessians[:, 0, 0] @ levers)
    # Beside one bright channel, the best of many noise peaks can pass for a sharp maximum.
    unsupported = peak.signals @ levers < 8 * np.sqrt(2 * levers @ levers)
    return unsupported or roughness > 0.3 or (roughness > 0.1 and _has_shoulder(likelihood, peak))


def _has_shoulder(likelihood: Likelihood, peak: _Peak) -> bool:
    """Whether, a few robust errors away in DM, it has fallen far less than a Gaussian would."""
    if 1 not in peak.free:
        return False
    top, inflation = peak.top, peak.robust[1, 1] / peak.hessian[1, 1]
    step = peak.hessian[1] / peak.hessian[1, 1] * peak.robust[1, 1] ** 0.5
    drops = {n: (top.value - likelihood.value(top.params + n * step)) for n in (-6, -3, 3, 6)}
    # A Gaussian falls by n^2 / 2; an honest peak's far wings may flatten, but only lower down.
    return any(drop < min(0.2 * n**2, 5) * inflation for n, drop in drops.items())


def _describe(
    bands: list[Band], likelihood: Likelihood, peak: _Peak, options: Options, notes: list[str]
) -> Measurement:
    top, period, pivot = peak.top, bands[0].portrait.period, likelihood.ref_freq
    covariance = peak.robust if options.errors == "robust" else peak.hessian
    # The frequency that the phase alone is most sensitive to: eq. C6.
    curvatures = top.hessians[:, 0, 0] if len(peak.free) == 2 else top.information[:, 0, 0]
    x = np.average(likelihood.freqs**-2.0, weights=curvatures)
    natural = float(x**-0.5) if x > 0 else pivot
    ref_freq = options.ref_freq
    if ref_freq is None and not options.fix_dm:
        ref_freq = uncertainty.zero_covariance_freq(covariance, period, pivot)
        if ref_freq is None:
            notes.append("no frequency makes phase and DM independent; mind their covariance")
    ref_freq = ref_freq or natural

    covariance = uncertainty.move_covariance(covariance, period, pivot, ref_freq)
    hessian, robust = (
        uncertainty.move_covariance(c, period, pivot, natural).diagonal()[: 2 - options.fix_dm]
        for c in (peak.hessian, peak.robust)
    )
    scattering = None
    if options.fit_scattering:
        scattering, covariance = _scattering(likelihood, peak, covariance, options)

    nbin = likelihood._nbin
    _, weights, _ = channel_terms(
        "standard", top.explained, likelihood._u, nbin, likelihood._top_variance
    )
    return Measurement(
        phase=float(wrap(channel_phases(top.params[0], top.params[1], ref_freq, period, pivot))),
        dm=float(top.params[1]),
        ref_freq=ref_freq,
        period=period,
        covariance=frozen(covariance),
        snr=float(np.sqrt(2 * weights @ top.explained)),
        gof=float(2 * weights @ peak.left / (np.sum(nbin - 1) - len(peak.free))),
        significance=peak.significance,
        error_ratio=float(np.sqrt(np.max(robust / hessian))),
        log_likelihood=top.value,
        method=options.method,
        errors=options.errors,
        bands=_band_fits(bands, likelihood, top),
        scattering=scattering,
        warnings=tuple(notes),
    )


def _scattering(
    likelihood: Likelihood, peak: _Peak, covariance: Array, options: Options
) -> tuple[Scattering, Array]:
    """The scattering result and the covariance, both at the scattering reference."""
    time, index = [*peak.top.params[2:], options.scat_index][:2]
    fitted, pivot = len(covariance) == 4, likelihood.scat_ref_freq
    ref_freq = options.scat_ref_freq or pivot
    if fitted and not options.scat_ref_freq:  # where time and index are uncorrelated
        ref_freq *= np.exp(np.clip(-covariance[2, 3] / covariance[3, 3] / time, -2, 2))
    jacobian = np.eye(len(covariance))
    jacobian[2, 2] = (ref_freq / pivot) ** index
    time *= jacobian[2, 2]
    jacobian[2, 3:] = time * np.log(ref_freq / pivot)
    covariance = jacobian @ covariance @ jacobian.T
    error, limit = float(covariance[2, 2] ** 0.5), None
    if not (fitted or peak.scattered):  # a Gaussian cut off at zero
        tail = special.ndtri_exp(np.log(0.05) + special.log_ndtr(time / error))
        limit = float(time - error * tail)
    index_err = float(covariance[3, 3] ** 0.5) if fitted else None
    result = Scattering(float(time), error, float(ref_freq), float(index), index_err, limit)
    return result, covariance


def _band_fits(bands: list[Band], likelihood: Likelihood, top: Evaluation) -> tuple[BandFit, ...]:
    phases = wrap(likelihood._phases(top.params))
    taus = likelihood._taus(top.params) if len(top.params) > 2 else np.zeros_like(phases)
    noise = (top.weights * likelihood._nbin) ** -0.5
    table = np.column_stack([top.amplitudes, noise, phases, taus])
    fits = []
    for band, rows in zip(bands, likelihood._split(table), strict=True):
        columns = np.full((4, len(band.used)), np.nan)
        columns[:, band.used] = rows.T
        fits.append(BandFit(band.portrait, band.template, frozen(band.used), *frozen(columns)))
    return tuple(fits)
