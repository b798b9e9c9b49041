"""What a fit of scattering adds to the robust errors. The chapter on scattering explains it."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..likelihood import Evaluation, Likelihood
from ._prepare import Band, known_scattering

_RULED_OUT = 25.0  # chi-square; the errors need not reach toward a time that fits so much worse


def scattering_covariance(
    bands: list[Band], likelihood: Likelihood, top: Evaluation, hessian: Array, robust: Array
) -> Array:
    """To be added to the covariance ``robust`` (p, p). ``hessian`` is the Hessian's."""
    t = likelihood.parameters.index("scat_time")
    known = known_scattering(bands)
    valley = hessian[t] / hessian[t, t]  # how the best fit moves, per second of scattering
    # Near a time of zero, noise hardly changes the gradient, so the robust variance of the time
    # comes out far too small. Make it at least the Hessian's.
    variance = hessian[t, t]
    if known and known.time:
        # The likelihood of a short time is no parabola. Follow the valley to the template's time,
        # and widen the error to that of a parabola which falls as far, but not beyond the gap.
        gap = known.at(likelihood.scat_ref_freq) - top.params[t]
        chi2 = 2 * (top.value - likelihood.value(top.params + gap * valley))
        if chi2 < _RULED_OUT:
            variance = max(variance, gap**2 / max(chi2, 1))
    added = max(variance - robust[t, t], 0) * np.outer(valley, valley)
    if known and known.time_err:  # the template's own time is uncertain too
        step = hessian @ _held_time_gradient(bands, likelihood, top.params)
        added += np.outer(step, step)
    return added


def _held_time_gradient(bands: list[Band], likelihood: Likelihood, point: Array) -> Array:
    """The gradient (p,) at ``point``, were each template's scattering longer by its error.

    The fit measures a change from that time, and the shape of a change depends on it.
    """
    taus = likelihood.split(likelihood.taus(point))
    moved = []
    for band, spectra, tau in zip(bands, likelihood.bands, taus, strict=True):
        if known := band.template.scattering:
            freqs = band.portrait.freqs[band.used]
            period = band.portrait.period
            error = replace(known, time=known.time_err).at(freqs) / period
            longer = replace(spectra, held=known.at(freqs) / period + error).scattered(tau + error)
            # Labelled with the fitted time, so that the likelihood takes them as they are.
            spectra = replace(longer, held=tau)
        moved.append(spectra)
    return replace(likelihood, bands=moved).gradient(point)
