"""Robust errors, for a whole band and for one channel. The chapter on error bars derives both.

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

_POOLED_DOF = 8  # harmonics' worth of trust in the band's colour of noise, beside a channel's own
_MOST_LEVERAGE = 0.9  # a pulse of one harmonic would leave no residual to measure


class _TimingNoise(NamedTuple):
    """Each channel's residuals in the harmonics that fix its phase; arrays of shape (nchan,)."""

    variance: Array
    """Their sigma^2."""
    dof: Array
    """The effective number of those harmonics."""


def _timing_noise(band: Spectra, aligned: Array) -> _TimingNoise:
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
    noise, explained = _timing_noise(band, aligned), aligned.real.sum(axis=1) ** 2 / band.v
    white = 2 * unexplained(band.u, explained) / (band.nbin - 3)
    leverage = np.minimum(1 / noise.dof, _MOST_LEVERAGE)
    colour, dof = noise.variance / (1 - leverage) / white, 1 / leverage - 1
    pooled = np.average(colour[good], weights=dof[good]) if good.any() else 1.0
    colour = (dof * colour + _POOLED_DOF * pooled) / (dof + _POOLED_DOF)
    return colour * white * (band.power @ band.omega**2) / 2


def _by_harmonic(
    likelihood: Likelihood, top: Evaluation, spectra: list[Spectra], aligned: list[Array]
) -> tuple[Array, Array]:
    """The gradient (nharm, p) and information (nharm, p, p), summed over channels instead."""
    size, p = max(z.shape[1] for z in aligned), len(top.params)
    gradients, information = np.zeros((size, p)), np.zeros((size, p, p))
    taus = likelihood.taus(top.params)
    columns = (likelihood.jacobian(top.params), top.weights, top.amplitudes, taus)
    for band, z, jacobian, w, a, tau in zip(
        spectra, aligned, *map(likelihood.split, columns), strict=True
    ):
        omega, n = band.omega, len(band.omega)
        # The model's fractional change per turn of phase, and per turn of scattering.
        slopes, scores = [-1j * omega], [-omega * z.imag]
        if likelihood.scatters(top.params):
            slope = -1j * omega * scattering_kernel(tau, n)
            slope -= np.sum(band.power * slope.real, axis=1, keepdims=True) / band.v[:, None]
            residuals = z - (z.real.sum(axis=1) / band.v)[:, None] * band.power
            slopes, scores = [*slopes, slope], [*scores, (slope.conj() * residuals).real]
        levers = jacobian * a[:, None, None]
        for i, score in enumerate(scores):
            weighted = 2 * w[:, None] * levers[:, i]
            gradients[:n] += score.T @ weighted
            for j, other in enumerate(slopes):
                products = (weighted[:, :, None] * levers[:, j, None]).reshape(-1, p * p)
                overlap = (slopes[i].conj() * other).real
                if overlap.ndim == 1:  # the same in every channel, so it can wait for the sum
                    sums = overlap[:, None] * (band.power.T @ products)
                else:
                    sums = (band.power * overlap).T @ products
                information[:n] += sums.reshape(n, p, p)
    return gradients, information
