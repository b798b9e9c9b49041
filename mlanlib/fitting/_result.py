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
_ABOVE_LIMIT = 0.05  # the chance that the true time is above that limit
_FURTHEST = 2  # e-folds from the middle of the band to the frequency at which a time is quoted


def describe(peak: Peak, options: FitOptions, notes: list[Doubt]) -> Measurement:
    """The result, at the frequencies that ``options`` ask for. It may add to ``notes``."""
    values = peak.values
    period = peak.fits[0].portrait.period
    pivot = peak.likelihood.ref_freq  # where the fit itself took its phase
    covariance = peak.robust if options.errors == "robust" else peak.hessian

    natural = _natural_freq(peak)
    ref_freq = options.ref_freq
    if ref_freq is None and not options.fix_dm:
        ref_freq = uncertainty.zero_covariance_freq(covariance, period, pivot)
        if ref_freq is None:
            notes.append(Doubt("covariance", "no frequency makes phase and DM independent"))
    ref_freq = ref_freq or natural
    phase = float(wrap(channel_phases(values["phase"], values["dm"], ref_freq, period, pivot)))
    covariance = uncertainty.move_covariance(covariance, period, pivot, ref_freq)

    parameters = values | {"phase": phase}
    scattering = None
    if options.fit_scattering:
        scattering, covariance = _scattering(peak, covariance, options)
        parameters["scat_time"] = scattering.time

    snr, gof = _snr_and_gof(peak)
    return Measurement(
        phase=phase,
        dm=values["dm"],
        ref_freq=ref_freq,
        period=period,
        covariance=frozen(covariance),
        snr=snr,
        gof=gof,
        significance=peak.significance,
        error_ratio=_error_ratio(peak, natural, options.fix_dm),
        log_likelihood=peak.top.value,
        method=options.method,
        errors=options.errors,
        bands=peak.fits,
        shapes=shape_amplitudes(peak.fits),
        scattering=scattering,
        warnings=tuple(notes),
        parameters=parameters,
    )


def _natural_freq(peak: Peak) -> float:
    """Eq. C6: the mean frequency in MHz, weighted by what each channel says of the phase."""
    matrices = peak.top.hessians if peak.free == [PHASE, DM] else peak.top.information
    curvatures = matrices[:, PHASE, PHASE]
    inverse_square = curvatures @ peak.likelihood.freqs**-2.0 / curvatures.sum()
    return float(inverse_square**-0.5) if inverse_square > 0 else peak.likelihood.ref_freq


def _snr_and_gof(peak: Peak) -> tuple[float, float]:
    """Both use the standard method's noise, whatever the method, as PulsePortraiture's do."""
    plain = peak.likelihood.plain
    explained = peak.plain.explained
    nbin = peak.likelihood.nbin
    _, weights, _ = channel_terms("standard", explained, plain.u, nbin, plain.top_variance)
    dof = (nbin - 1).sum() - len(peak.free)
    return float(np.sqrt(2 * weights @ explained)), float(2 * weights @ peak.left / dof)


def _error_ratio(peak: Peak, freq: float, fix_dm: bool) -> float:
    """Robust over Hessian error: the larger of those for the phase at ``freq`` and a free DM."""
    period = peak.fits[0].portrait.period
    pivot = peak.likelihood.ref_freq
    hessian = uncertainty.move_covariance(peak.hessian, period, pivot, freq).diagonal()
    robust = uncertainty.move_covariance(peak.robust, period, pivot, freq).diagonal()
    free = [PHASE] if fix_dm else [PHASE, DM]
    return float(np.sqrt(np.max(robust[free] / hessian[free])))


def _scattering(peak: Peak, covariance: Array, options: FitOptions) -> tuple[Scattering, Array]:
    """The scattering result and the covariance, both at the scattering reference."""
    likelihood = peak.likelihood
    free_index = "scat_index" in peak.values
    time = peak.values["scat_time"]
    index = peak.values.get("scat_index", likelihood.scat_index)
    t = likelihood.parameters.index("scat_time")
    i = likelihood.parameters.index("scat_index")

    pivot = likelihood.scat_ref_freq
    ref_freq = options.scat_ref_freq or pivot
    if free_index and not options.scat_ref_freq:  # go where time and index are uncorrelated
        log_ratio = -covariance[t, i] / covariance[i, i] / time
        ref_freq *= np.exp(np.clip(log_ratio, -_FURTHEST, _FURTHEST))
    jacobian = np.eye(len(covariance))
    jacobian[t, t] = (ref_freq / pivot) ** index
    time *= jacobian[t, t]
    if free_index:
        jacobian[t, i] = time * np.log(ref_freq / pivot)
    covariance = jacobian @ covariance @ jacobian.T

    error = float(covariance[t, t] ** 0.5)
    undetected = not free_index and abs(peak.sigmas("scat_time")) <= SCATTERING_SIGMAS
    limit = _upper_limit(time, error) if undetected else None
    index_err = float(covariance[i, i] ** 0.5) if free_index else None
    result = Scattering(float(time), error, float(ref_freq), float(index), index_err, limit)
    return result, covariance


def _upper_limit(time: float, error: float) -> float:
    """That of a Gaussian posterior about ``time``, which is cut off at zero."""
    tail = special.ndtri_exp(np.log(_ABOVE_LIMIT) + special.log_ndtr(time / error))
    return float(time - error * tail)
