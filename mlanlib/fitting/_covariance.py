"""Robust errors, for a whole band and for one channel. The book's rules give both in full.

This file measures the residuals, and `mlanlib.uncertainty` turns that into a covariance.
"""

from typing import NamedTuple

import numpy as np

from .. import uncertainty
from .._arrays import Array
from ..dispersion import scattering_kernel
from ..likelihood import DM, PHASE, Evaluation, Likelihood, unexplained
from ..spectra import Spectra
from ._maximise import free_block

# In narrowband errors, the band's colour of noise counts as this many of a channel's harmonics.
_POOLED_DOF = 8
# The most of a channel's noise that its own fit is taken to absorb. For a pulse of one harmonic
# that would be all of it, and we divide by what is left.
_MOST_LEVERAGE = 0.9


class _TimingNoise(NamedTuple):
    """Each channel's residuals in the harmonics that fix its phase; arrays of shape (nchan,)."""

    variance: Array
    """Their sigma^2."""
    dof: Array
    """The effective number of those harmonics."""


def _timing_noise(band: Spectra, aligned: Array) -> _TimingNoise:
    """From the ``aligned`` terms' imaginary part, which holds no pulse."""
    omega2 = band.omega**2
    metric = band.power @ omega2
    variance = 2 * (np.square(aligned.imag) @ omega2) / metric
    return _TimingNoise(variance, metric**2 / (np.square(band.power) @ omega2**2))


def robust_at(
    likelihood: Likelihood,
    top: Evaluation,
    free: list[int],
    spectra: list[Spectra],
    aligned: list[Array],
    chance: float,
    hessian: Array,
) -> Array:
    """The robust covariance of the ``free`` parameters at the maximum ``top``.

    ``spectra`` and ``aligned`` are each band's, there. ``chance`` is that of the test of shape,
    and ``hessian`` the covariance from the Hessian.
    """
    block = free_block(free, len(top.params))
    noise = _TimingNoise(*np.hstack(list(map(_timing_noise, spectra, aligned))))
    white = unexplained(likelihood.u, top.explained) / (likelihood.nbin // 2 - 1)
    gradients, information = _by_harmonic(likelihood, top, spectra, aligned)
    return uncertainty.robust_covariance(
        top.hessians[block],
        top.gradients[:, free],
        top.information[block],
        top.weights * white,
        top.weights * noise.variance,
        noise.dof,
        harmonics=(gradients[:, free], information[block]),
        chance=chance,
        # The phase that will be quoted is the one independent of the DM.
        tilt=hessian[PHASE, DM] / hessian[DM, DM] if DM in free else 0.0,
    )


def slope_variances(band: Spectra, phases: Array, good: Array) -> Array:
    """The variance of dW/dphase in each channel, when each is fitted alone to its ``phases``.

    A channel has few harmonics that carry the timing, so it borrows from the ``good`` channels
    how far those exceed white noise.
    """
    aligned = band.aligned(phases)
    noise = _timing_noise(band, aligned)
    explained = aligned.real.sum(axis=1) ** 2 / band.v
    # A baseline, an amplitude and a phase have been fitted.
    white = 2 * unexplained(band.u, explained) / (band.nbin - 3)

    # The fit of the phase uses up one of the harmonics that carry the timing.
    leverage = np.minimum(1 / noise.dof, _MOST_LEVERAGE)
    dof = 1 / leverage - 1
    own = noise.variance / (1 - leverage) / white
    pooled = np.average(own[good], weights=dof[good]) if good.any() else 1.0
    colour = (dof * own + _POOLED_DOF * pooled) / (dof + _POOLED_DOF)
    return colour * white * (band.power @ band.omega**2) / 2


class _Effect(NamedTuple):
    """How one of a channel's own parameters, its phase or its scattering time, acts on it."""

    change: Array
    """The model's fractional change per turn; (nchan, nharm), or (nharm,) if all are alike."""
    score: Array
    """The residuals' product with that change of the template, shape (nchan, nharm)."""


def _by_harmonic(
    likelihood: Likelihood, top: Evaluation, spectra: list[Spectra], aligned: list[Array]
) -> tuple[Array, Array]:
    """The gradient (nharm, p) and information (nharm, p, p), summed over channels instead."""
    most = max(terms.shape[1] for terms in aligned)
    p = len(top.params)
    gradients = np.zeros((most, p))
    information = np.zeros((most, p, p))
    levers = likelihood.split(likelihood.jacobian(top.params) * top.amplitudes[:, None, None])
    weights = likelihood.split(top.weights)
    taus = likelihood.split(likelihood.taus(top.params))
    for i, band in enumerate(spectra):
        effects = [_Effect(-1j * band.omega, -band.omega * aligned[i].imag)]  # of the phase
        if likelihood.scatters(top.params):
            effects.append(_scattering_effect(band, aligned[i], taus[i]))
        _add_band(gradients, information, band, effects, levers[i], weights[i])
    return gradients, information


def _scattering_effect(band: Spectra, aligned: Array, taus: Array) -> _Effect:
    """Less its part along the pulse, which the channel's amplitude takes up."""
    change = -1j * band.omega * scattering_kernel(taus, len(band.omega))
    change -= np.sum(band.power * change.real, axis=1, keepdims=True) / band.v[:, None]
    amplitudes = aligned.real.sum(axis=1) / band.v
    residuals = aligned - amplitudes[:, None] * band.power
    return _Effect(change, (change.conj() * residuals).real)


def _add_band(
    gradients: Array,
    information: Array,
    band: Spectra,
    effects: list[_Effect],
    levers: Array,
    weights: Array,
) -> None:
    """Add one band's entries to the sums of `_by_harmonic`, in place.

    ``levers`` (nchan, neffect, p) are the Jacobian times each channel's amplitude.
    """
    nharm = len(band.omega)
    p = levers.shape[2]
    for i, effect in enumerate(effects):
        weighted = 2 * weights[:, None] * levers[:, i]
        gradients[:nharm] += effect.score.T @ weighted
        for j, other in enumerate(effects):
            products = (weighted[:, :, None] * levers[:, j, None]).reshape(-1, p * p)
            overlap = (effect.change.conj() * other.change).real
            if overlap.ndim == 1:  # the same in every channel, so multiply after the sum
                sums = overlap[:, None] * (band.power.T @ products)
            else:
                sums = (band.power * overlap).T @ products
            information[:nharm] += sums.reshape(nharm, p, p)
