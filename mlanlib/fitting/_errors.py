"""Step 4: the noise at a maximum, and the errors that follow from it."""

from typing import Any

import numpy as np

from .. import uncertainty
from .._arrays import Array
from ..diagnostics import significance
from ..likelihood import Evaluation, Likelihood, unexplained
from ..spectra import Spectra
from ._prepare import Band
from ._residuals import Residuals

_SCATTERING_SIGMAS = 3  # a time closer to zero than this is reported as an upper limit


class Peak:
    """A maximum with its noise levels and both of its covariances."""

    def __init__(
        self, bands: list[Band], likelihood: Likelihood, top: Evaluation, fix_dm: bool
    ) -> None:
        self.top = top
        self.free = [i for i in range(len(top.params)) if i != 1 or not fix_dm]
        self.spectra = likelihood.scattered(top.params).bands
        phases = likelihood.split(likelihood.phases(top.params))
        aligned = list(map(Spectra.aligned, self.spectra, phases))
        for_amplitude, for_phase, dof = np.hstack(list(map(_local_noise, self.spectra, aligned)))
        harmonics = likelihood.nbin // 2 - 1
        variance = unexplained(likelihood.u, top.explained) / harmonics
        self.signals = 2 * top.explained / variance - 1  # squared S/N beyond that of noise

        # What users cut on comes from the data as they are, with nothing learnt from them.
        plain = likelihood.plain
        self.plain = top if plain is likelihood else plain.evaluate(top.params)
        self.left = unexplained(plain.u, self.plain.explained)
        if any(a is not b for a, b in zip(plain.bands, likelihood.bands, strict=True)):
            pairs = zip(plain.scattered(top.params).bands, phases, strict=True)
            for_amplitude = np.hstack([_local_noise(b, b.aligned(x))[0] for b, x in pairs])
        # Coloured noise must not pass for a pulse. A poor template looks the same, and few
        # channels could not outweigh that, so for them the allowance is limited.
        white = self.left / harmonics
        noise = np.minimum(np.maximum(for_amplitude, white), 4 * len(white) * white)
        snrs = np.copysign(np.sqrt(2 * self.plain.explained / noise), self.plain.amplitudes)
        self.significance = significance(snrs[np.argsort(likelihood.freqs)])

        if any(band.spectra is not seen for band, seen in zip(bands, self.spectra, strict=True)):
            unweighted = [band.spectra.aligned(x) for band, x in zip(bands, phases, strict=True)]
        else:
            unweighted = aligned
        taus = [likelihood.split(likelihood.taus(top.params))] if len(top.params) > 2 else []
        self.residuals = list(map(Residuals.of, bands, unweighted, *taus))
        self.shape_change = min(left.shape_change() for left in self.residuals)

        block: Any = (..., *np.ix_(self.free, self.free)) if fix_dm else ...
        hessians = top.hessians[block]
        self.hessian, self.robust = np.zeros((2, len(top.params), len(top.params)))
        self.hessian[block] = uncertainty.hessian_covariance(hessians)
        gradients, information = _by_harmonic(likelihood, top, self.spectra, aligned)
        self.robust[block] = uncertainty.robust_covariance(
            hessians,
            top.gradients[:, self.free],
            top.information[block],
            top.weights * variance,
            top.weights * for_phase,
            dof,
            harmonics=(gradients[:, self.free], information[block]),
            chance=self.shape_change[0],
            # The phase that will be quoted is the one independent of the DM.
            tilt=0.0 if fix_dm else self.hessian[0, 1] / self.hessian[1, 1],
        )

    @property
    def negative(self) -> bool:
        """Whether a fitted scattering time is clearly below zero."""
        return bool(-self.top.params[2] > _SCATTERING_SIGMAS * self.robust[2, 2] ** 0.5)

    @property
    def scattered(self) -> bool:
        """Whether a fitted scattering time is clearly above zero."""
        return bool(self.top.params[2] > _SCATTERING_SIGMAS * self.robust[2, 2] ** 0.5)


def _local_noise(band: Spectra, aligned: Array) -> tuple[Array, Array, Array]:
    """sigma^2 of each channel's residuals in the harmonics that fix its amplitude, the same
    in those that fix its phase, and the effective number of the latter."""
    omega2 = band.omega**2
    a, metric = aligned.real.sum(axis=1) / band.v, band.power @ omega2
    along = np.einsum("ck,ck->c", aligned.real, band.power)
    for_amplitude = (band.cross_power - 2 * a * along + a**2 * band.power_squared) / band.v
    for_phase = 2 * (np.square(aligned.imag) @ omega2) / metric
    return for_amplitude, for_phase, metric**2 / (np.square(band.power) @ omega2**2)


def _by_harmonic(
    likelihood: Likelihood, top: Evaluation, spectra: Any, aligned: list[Array]
) -> tuple[Array, Array]:
    """The gradient (nharm, p) and information (nharm, p, p), summed over channels instead."""
    size, p = max(z.shape[1] for z in aligned), len(top.params)
    gradients, information = np.zeros((size, p)), np.zeros((size, p, p))
    taus = likelihood.taus(top.params) if p > 2 else np.zeros(len(top.weights))
    columns = (likelihood.jacobian(top.params), top.weights, top.amplitudes, taus)
    for band, z, jacobian, w, a, tau in zip(
        spectra, aligned, *map(likelihood.split, columns), strict=True
    ):
        omega, n = band.omega, len(band.omega)
        # The model's fractional change per turn of phase, and per turn of scattering.
        slopes, scores = [-1j * omega], [-omega * z.imag]
        if p > 2:
            slope = -1j * omega / (1 + 1j * np.outer(tau, omega))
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
