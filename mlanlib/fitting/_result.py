"""Step 6: a maximum and its errors, told as a `Measurement`."""

import numpy as np
from scipy import special

from .. import uncertainty
from .._arrays import Array, frozen
from ..dispersion import channel_phases, wrap
from ..doubts import Doubt
from ..likelihood import Evaluation, Likelihood, channel_terms
from ..measurement import BandFit, Measurement, Scattering
from ._errors import Peak
from ._options import FitOptions
from ._prepare import Band
from ._shape_amplitudes import shape_amplitudes


def describe(
    bands: list[Band], likelihood: Likelihood, peak: Peak, options: FitOptions, notes: list[Doubt]
) -> Measurement:
    top, period, pivot = peak.top, bands[0].portrait.period, likelihood.ref_freq
    covariance = peak.robust if options.errors == "robust" else peak.hessian
    # The frequency that the phase alone is most sensitive to: eq. C6.
    curvatures = top.hessians[:, 0, 0] if len(peak.free) == 2 else top.information[:, 0, 0]
    x = curvatures @ likelihood.freqs**-2.0 / curvatures.sum()
    natural = float(x**-0.5) if x > 0 else pivot
    ref_freq = options.ref_freq
    if ref_freq is None and not options.fix_dm:
        ref_freq = uncertainty.zero_covariance_freq(covariance, period, pivot)
        if ref_freq is None:
            notes.append(Doubt("covariance", "no frequency makes phase and DM independent"))
    ref_freq = ref_freq or natural

    covariance = uncertainty.move_covariance(covariance, period, pivot, ref_freq)
    hessian, robust = (
        uncertainty.move_covariance(c, period, pivot, natural).diagonal()[: 2 - options.fix_dm]
        for c in (peak.hessian, peak.robust)
    )
    scattering = None
    if options.fit_scattering:
        scattering, covariance = _scattering(likelihood, peak, covariance, options)

    plain, explained, nbin = likelihood.plain, peak.plain.explained, likelihood.nbin
    _, weights, _ = channel_terms("standard", explained, plain.u, nbin, plain.top_variance)
    fits = band_fits(bands, plain, peak.plain)
    return Measurement(
        phase=float(wrap(channel_phases(top.params[0], top.params[1], ref_freq, period, pivot))),
        dm=float(top.params[1]),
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
        bands=fits,
        shapes=shape_amplitudes(fits),
        scattering=scattering,
        warnings=tuple(notes),
    )


def _scattering(
    likelihood: Likelihood, peak: Peak, covariance: Array, options: FitOptions
) -> tuple[Scattering, Array]:
    """The scattering result and the covariance, both at the scattering reference."""
    time, index = [*peak.top.params[2:], likelihood.scat_index][:2]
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
    if not (fitted or peak.scattered or peak.negative):  # a Gaussian cut off at zero
        tail = special.ndtri_exp(np.log(0.05) + special.log_ndtr(time / error))
        limit = float(time - error * tail)
    index_err = float(covariance[3, 3] ** 0.5) if fitted else None
    result = Scattering(float(time), error, float(ref_freq), float(index), index_err, limit)
    return result, covariance


def band_fits(bands: list[Band], likelihood: Likelihood, top: Evaluation) -> tuple[BandFit, ...]:
    phases = wrap(likelihood.phases(top.params))
    taus = likelihood.taus(top.params) if len(top.params) > 2 else np.zeros_like(phases)
    noise = (top.weights * likelihood.nbin) ** -0.5
    table = np.array([top.amplitudes, noise, phases, taus]).T
    fits = []
    for band, rows in zip(bands, likelihood.split(table), strict=True):
        columns = np.full((4, len(band.used)), np.nan)
        columns[:, band.used] = rows.T
        fits.append(BandFit(band.portrait, band.template, frozen(band.used), *frozen(columns)))
    return tuple(fits)
