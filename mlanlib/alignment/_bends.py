"""The errors of a template that the fits hide, and that passes would take long to remove.

A portrait with few bright scintles takes most of a bend in the template for its own phase, DM
and scattering. So the bend is fitted together with all of those.
"""

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import amplitudes_of
from ._sample import Sample

_TERMS = 5  # of a polynomial in 1 / frequency^2
_DAMPING = 0.02  # a bend is taken to show at least this share of itself


def hidden_bends(sample: Sample, freqs: Array, taus: Array) -> Array:
    """What many more passes would do to the average at ``freqs`` MHz, shape (2, nchan).

    The first row is a delay in turns, and the second a share of the scattering time to add.
    ``taus`` (nsub,) are the turns of scattering that the template holds, if that is fitted.
    """
    nterm = min(len(sample.centres), len(freqs), _TERMS)
    if nterm < 3 or len(sample.positions) < 2:
        return np.zeros((2, len(freqs)))

    def terms(at: Array) -> Array:
        x = (at**-2 - np.mean(freqs**-2)) / np.ptp(freqs**-2)
        return np.polynomial.polynomial.polyvander(x, nterm - 1)

    # How the pulse changes with each of the two, made orthonormal in each subband.
    nharm, pulses = len(sample.colour), sample.pulses
    delay = -2j * np.pi * np.arange(1, nharm + 1) * pulses
    tail = delay * taus[:, None] * scattering_kernel(taus, nharm)
    tail -= amplitudes_of(pulses, tail) * pulses
    axes, sizes = np.linalg.qr(np.hstack([delay, tail]).reshape(-1, 2, nharm).view(float).mT)
    roots, n = np.sqrt(sample.weights), len(sample.weights)
    lags = np.einsum("nc,cka,nck->nca", roots, axes, sample.residuals.view("f4")).reshape(n, -1)
    design = np.einsum("nc,cab,nct->ncabt", roots, sizes, terms(sample.freqs))
    design = design.reshape(*lags.shape, -1)

    own = [0, 1, nterm]  # the terms that are a phase, a DM and a scattering time
    taken = np.linalg.pinv(design[..., own]) @ design
    shown = design - design[..., own] @ taken
    score = np.einsum("nci,nc->i", shown, lags)
    apparent, real = (np.einsum("nci,ncj->ij", x, x) for x in (design, shown))
    real += _DAMPING * (apparent - real)
    hidden = (np.linalg.pinv(real) - np.linalg.pinv(apparent)) @ score
    hidden[own] -= taken[sample.weights.sum(axis=1).argmax()] @ hidden  # keep the zero point
    gain = hidden @ score  # in chi-square; noise alone should not bend a template
    return hidden.reshape(2, -1) @ terms(freqs).T * (gain > 1)
