"""Step 6: a maximum and its errors, told as a `Measurement`."""

import numpy as np
from scipy import special

from .. import uncertainty
from .._arrays import Array, frozen
from ..dispersion import channel_phases, wrap
from ..doubts import Doubt
from ..likelihood import DM, PHASE, channel_terms
from ..measurement import Measurement, Scattering
from ._options import FitOptions
from ._peak import Peak
from ._shape_amplitudes import shape_amplitudes

SCATTERING_SIGMAS = 3  # a time closer to zero than this is reported as an upper limit


def describe(peak: Peak, options: FitOptions, notes: list[Doubt]) -> Measurement:
    likelihood, top, values = peak.likelihood, peak.top, peak.values
    period, pivot = peak.fits[0].portrait.period, likelihood.ref_freq
    covariance = peak.robust if options.errors == "robust" else peak.hessian
    # The frequency that the phase alone is most sensitive to: eq. C6.
    curvatures = (top.hessians if peak.free == [PHASE, DM] else top.information)[:, PHASE, PHASE]
    x = curvatures @ likelihood.freqs**-2.0 / curvatures.sum()
    natural = float(x**-0.5) if x > 0 else pivot
    ref_freq = options.ref_freq
    if ref_freq is None and not options.fix_dm:
        ref_freq = uncertainty.zero_covariance_freq(covariance, period, pivot)
        if ref_freq is None:
            notes.append(Doubt("covariance", "no frequency makes phase and DM independent"))
    ref_freq = ref_freq or natural
    phase = float(wrap(channel_phases(values["phase"], values["dm"], ref_freq, period, pivot)))

    covariance = uncertainty.move_covariance(covariance, period, pivot, ref_freq)
    hessian, robust = (
        uncertainty.move_covariance(c, period, pivot, natural).diagonal()[: 2 - options.fix_dm]
        for c in (peak.hessian, peak.robust)
    )
    scattering, reported = None, {"phase": phase}
    if options.fit_scattering:
        scattering, covariance = _scattering(peak, covariance, options)
        reported["scat_time"] = scattering.time

    plain, explained, nbin = likelihood.plain, peak.plain.explained, likelihood.nbin
    _, weights, _ = channel_terms("standard", explained, plain.u, nbin, plain.top_variance)
    return Measurement(
        phase=phase,
        dm=values["dm"],
        ref_freq=ref_freq,
        period=period,
        covariance=frozen(covariance),
        snr=float(np.sqrt(2 * weights @ explained)),
        gof=float(2 * weights @ peak.left / ((nbin - 1).sum() - len(peak.free))),
        significance=peak.significance,
        error_ratio=float(np.sqrt(np.max(robust / hessian))),
        log_likelihood=top.value,
        method=options.method,
        errors=options.errors,
        bands=peak.fits,
        shapes=shape_amplitudes(peak.fits),
        scattering=scattering,
        warnings=tuple(notes),
        parameters=values | reported,
    )


def _scattering(peak: Peak, covariance: Array, options: FitOptions) -> tuple[Scattering, Array]:
    """The scattering result and the covariance, both at the scattering reference."""
    likelihood, fitted = peak.likelihood, "scat_index" in peak.values
    time, index = peak.values["scat_time"], peak.values.get("scat_index", likelihood.scat_index)
    t, i = map(likelihood.parameters.index, ("scat_time", "scat_index"))
    pivot = likelihood.scat_ref_freq
    ref_freq = options.scat_ref_freq or pivot
    if fitted and not options.scat_ref_freq:  # where time and index are uncorrelated
        ref_freq *= np.exp(np.clip(-covariance[t, i] / covariance[i, i] / time, -2, 2))
    jacobian = np.eye(len(covariance))
    jacobian[t, t] = (ref_freq / pivot) ** index
    time *= jacobian[t, t]
    if fitted:
        jacobian[t, i] = time * np.log(ref_freq / pivot)
    covariance = jacobian @ covariance @ jacobian.T
    error, limit = float(covariance[t, t] ** 0.5), None
    if not fitted and abs(peak.sigmas("scat_time")) <= SCATTERING_SIGMAS:
        tail = special.ndtri_exp(np.log(0.05) + special.log_ndtr(time / error))
        limit = float(time - error * tail)  # of a Gaussian that is cut off at zero
    index_err = float(covariance[i, i] ** 0.5) if fitted else None
    result = Scattering(float(time), error, float(ref_freq), float(index), index_err, limit)
    return result, covariance
