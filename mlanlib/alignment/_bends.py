"""The errors of a template that the fits hide, and that passes would take long to remove.

A bend is an error in the template's delay, or in its scattering time, that changes smoothly
across the band. A portrait with few bright scintles takes most of a bend for its own phase, DM
and scattering, so little of it reaches the average. Here it is fitted together with all of those.
"""

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import amplitudes_of
from ._sample import Sample

_TERMS = 5  # of a polynomial in 1 / frequency^2
_FEWEST_TERMS = 3  # the first two are only a phase and a DM
_DAMPING = 0.02  # the least share of a bend that is taken to show, which bounds the correction
_LEAST_GAIN = 1.0  # chi-square; noise alone should not bend a template


def hidden_bends(sample: Sample, freqs: Array, taus: Array) -> Array:
    """What many more passes would do to the average at ``freqs`` MHz, shape (2, nchan).

    The first row is a delay in turns, and the second a share of the scattering time to add.
    ``taus`` (nsub,) are the turns of scattering that the template holds, if that is fitted.
    """
    nterm = min(len(sample.centres), len(freqs), _TERMS)
    if nterm < _FEWEST_TERMS or len(sample.positions) < 2:
        return np.zeros((2, len(freqs)))

    def terms(at: Array) -> Array:
        x = (at**-2 - np.mean(freqs**-2)) / np.ptp(freqs**-2)
        return np.polynomial.polynomial.polyvander(x, nterm - 1)

    design, residuals = _linear_problem(sample, taus, terms(sample.freqs))
    own = [0, 1, nterm]  # the terms that are a phase, a DM and a scattering time
    taken = np.linalg.pinv(design[..., own]) @ design  # by each portrait's fit, from each term
    shown = design - design[..., own] @ taken
    score = np.einsum("nci,nc->i", shown, residuals)

    # The average has moved as if all of each term showed. Add what the true solution has besides.
    if_all_showed = np.einsum("nci,ncj->ij", design, design)
    information = np.einsum("nci,ncj->ij", shown, shown)
    information += _DAMPING * (if_all_showed - information)
    hidden = (np.linalg.pinv(information) - np.linalg.pinv(if_all_showed)) @ score
    brightest = sample.weights.sum(axis=1).argmax()
    hidden[own] -= taken[brightest] @ hidden  # keep the zero point
    return hidden.reshape(2, -1) @ terms(freqs).T * (hidden @ score > _LEAST_GAIN)


def _linear_problem(sample: Sample, taus: Array, terms: Array) -> tuple[Array, Array]:
    """The design matrices (n, 2 nsub, 2 nterm) and the residuals (n, 2 nsub), of unit noise.

    A bend changes a subband's pulse in only two ways, by a delay and by a longer tail. So two
    numbers hold all that its residuals can say. ``terms`` has shape (n, nsub, nterm).
    """
    nharm = len(sample.colour)
    delay = -2j * np.pi * np.arange(1, nharm + 1) * sample.pulses
    tail = delay * taus[:, None] * scattering_kernel(taus, nharm)
    tail -= amplitudes_of(sample.pulses, tail) * sample.pulses
    axes, sizes = np.linalg.qr(np.hstack([delay, tail]).reshape(-1, 2, nharm).view(float).mT)
    roots = np.sqrt(sample.weights)
    residuals = np.einsum("nc,cka,nck->nca", roots, axes, sample.residuals.view("f4"))
    residuals = residuals.reshape(len(roots), -1)
    design = np.einsum("nc,cab,nct->ncabt", roots, sizes, terms)
    return design.reshape(*residuals.shape, -1), residuals
