"""A portrait and its template in the Fourier domain: U, V, W and their derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ._arrays import Array
from .dispersion import phasors, scattering_kernel

__all__ = ["Overlap", "Spectra", "harmonics", "top_harmonic_variance"]

_BLOCK = 2**16  # samples transformed at once, so that their harmonics stay in the cache


def harmonics(profiles: Array) -> Array:
    """Harmonics k = 1 .. nbin // 2 of ``profiles`` (..., nbin), as in eq. 5."""
    return fft.rfft(profiles)[..., 1:]


def top_harmonic_variance(spectrum: Array, fraction: float = 0.25) -> Array:
    """The standard method's sigma^2: the mean power in the top ``fraction`` of harmonics.

    ``spectrum`` (nchan, nbin // 2) comes from `harmonics`. Returns shape (nchan,).
    """
    nharm = spectrum.shape[-1]
    first = min(max(int((1 - fraction) * (nharm + 1)), 1), nharm)
    return total_power(spectrum[..., first - 1 :]) / (nharm - first + 1)


def total_power(spectrum: Array) -> Array:
    """The sum of squared magnitudes along the last axis."""
    parts = spectrum.view(float)
    return np.vecdot(parts, parts)


class Overlap(NamedTuple):
    """W and V of each channel, with derivatives in its m own parameters.

    These are the channel's phase and, if it is scattered, its scattering time, in turns.
    """

    w: Array
    """Eq. 7c, shape (nchan,)."""
    dw: Array
    """Eq. C4a, shape (nchan, m)."""
    d2w: Array
    """Eq. C4b, shape (nchan, m, m)."""
    v: Array
    """Eq. 7b, shape (nchan,). Only scattering changes it."""
    dv: Array
    """Shape (nchan, m)."""
    d2v: Array
    """Shape (nchan, m, m)."""
    metric: Array
    """Products of the template's derivatives, less their part along it; (nchan, m, m)."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """All that the likelihoods need from one portrait and its template.

    ``cross`` and ``power`` may stop at the last harmonic where the template has power.
    """

    cross: Array
    """Data harmonics times conjugate template harmonics, shape (nchan, nharm)."""
    power: Array
    """Squared magnitude of the template's harmonics, shape (nchan, nharm)."""
    u: Array
    """Eq. 7a, over all harmonics, shape (nchan,)."""
    top_variance: Array
    """The standard method's sigma^2, shape (nchan,)."""
    nbin: int
    """Number of phase bins."""
    held: Array | None = None
    """Turns of scattering in the template, which any ``taus`` replace; shape (nchan,)."""

    @classmethod
    def from_profiles(cls, data: Array, model: Array, noise_fraction: float = 0.25) -> "Spectra":
        """Transform ``data`` and the template ``model``, both (nchan, nbin)."""
        conjugate = harmonics(model).conj()
        return cls.against(data, conjugate, np.abs(conjugate) ** 2, noise_fraction)

    @classmethod
    def against(
        cls, data: Array, conjugate: Array, power: Array, noise_fraction: float
    ) -> "Spectra":
        """Transform ``data``, given the template's ``conjugate`` harmonics and their ``power``."""
        nchan, nbin = data.shape
        cross = np.empty_like(conjugate)
        u = np.empty(nchan)
        top = np.empty(nchan)
        step = max(8, _BLOCK // nbin)
        for first in range(0, nchan, step):
            rows = slice(first, first + step)
            spectrum = harmonics(np.ascontiguousarray(data[rows], float))
            u[rows] = total_power(spectrum)
            top[rows] = top_harmonic_variance(spectrum, noise_fraction)
            cross[rows] = spectrum[:, : cross.shape[1]]
        cross *= conjugate
        return cls(cross, power, u, top, nbin)

    @cached_property
    def v(self) -> Array:
        """Eq. 7b, shape (nchan,)."""
        return self.power.sum(axis=1)

    @cached_property
    def omega(self) -> Array:
        """2 pi k, shape (nharm,)."""
        return 2 * np.pi * np.arange(1, self.cross.shape[1] + 1)

    def w(self, phases: Array) -> Array:
        """Eq. 7c at the channels' ``phases`` (turns), shape (nchan,)."""
        return self.aligned(phases).real.sum(axis=1)

    def scattered(self, taus: Array) -> "Spectra":
        """The same data against the template with ``taus`` (nchan,) turns of scattering."""
        kernel = scattering_kernel(taus, len(self.omega))
        cross = self._bare.cross * kernel.conj()
        power = self._bare.power * kernel.real  # the real part equals |kernel|^2
        return replace(self, cross=cross, power=power, held=taus)

    def overlap(self, phases: Array, taus: Array | None = None) -> Overlap:
        """W and V with their derivatives, at ``phases`` and ``taus`` (nchan,) in turns."""
        if taus is not None:
            return self._bare._scattered_overlap(phases, taus)
        w, dw, d2w = (self._factors @ self.aligned(phases).T).real  # eqs. 7c, C4a and C4b
        zero = np.zeros((len(w), 1, 1))
        metric = self._metric[:, None, None]
        return Overlap(w, dw[:, None], d2w[:, None, None], self.v, zero[:, 0], zero, metric)

    @property
    def _bare(self) -> "Spectra":
        """These spectra without the scattering that the template holds."""
        return self if self.held is None else self._unscattered

    @cached_property
    def _unscattered(self) -> "Spectra":
        assert self.held is not None
        kernel = scattering_kernel(self.held, len(self.omega))
        cross = self.cross / kernel.conj()
        power = self.power / kernel.real
        return replace(self, cross=cross, power=power, held=None)

    def _scattered_overlap(self, phases: Array, taus: Array) -> Overlap:
        """Each derivative in tau brings down one more factor of the kernel.

        y1 and y2 are the terms of W with one and two such factors. p1 and p2 are those of V with
        one and two factors of its squared magnitude.
        """
        omega = self.omega
        omega2 = self.omega**2
        kernel = scattering_kernel(taus, len(omega)).conj()
        gain = kernel.real  # equals |kernel|^2
        y1 = self.aligned(phases) * kernel
        y2 = y1 * kernel
        p1 = self.power * gain
        p2 = p1 * gain
        v = p1.sum(axis=1)
        s1 = p1 @ omega2
        s2 = p2 @ omega2
        zero = np.zeros(len(taus))
        dv = -2 * taus * s2
        d2v = -2 * s2 + 8 * taus**2 * ((p2 * gain) @ omega2**2)
        return Overlap(
            w=y1.real.sum(axis=1),
            dw=-np.column_stack([y1.imag @ omega, y2.imag @ omega]),
            d2w=-_symmetric(*(y.real @ omega2 for y in (y1, y2, 2 * y2 * kernel))),
            v=v,
            dv=np.column_stack([zero, dv]),
            d2v=_symmetric(zero, zero, d2v),
            metric=_symmetric(s1, s2, s2 - dv**2 / (4 * v)),
        )

    def aligned(self, phases: Array) -> Array:
        """``cross`` with ``phases`` (turns) undone. Its real part sums to W."""
        terms = phasors(phases, self.cross.shape[1])
        terms *= self.cross
        return terms

    def lowest(self, nharm: int) -> "Spectra":
        """The same, with the template cut to its first ``nharm`` harmonics."""
        return replace(self, cross=self.cross[:, :nharm], power=self.power[:, :nharm])

    @cached_property
    def _metric(self) -> Array:
        return self.power @ self.omega**2

    @cached_property
    def cross_power(self) -> Array:
        """The summed squared magnitude of ``cross``, which no phase changes; (nchan,)."""
        # For speed, real and imaginary parts are summed as alternate columns of floats.
        parts = np.ascontiguousarray(self.cross.T).view(float)
        squares = np.einsum("kc,kc->c", parts, parts)
        return squares[::2] + squares[1::2]

    @cached_property
    def power_squared(self) -> Array:
        """The summed square of ``power``, shape (nchan,)."""
        return np.einsum("ck,ck->c", self.power, self.power)

    @cached_property
    def _factors(self) -> Array:
        """Each derivative brings down a factor i omega."""
        return np.array([np.ones_like(self.omega), 1j * self.omega, -(self.omega**2)])


def _symmetric(a: Array, b: Array, c: Array) -> Array:
    """The matrix [[a, b], [b, c]] for each channel, shape (nchan, 2, 2)."""
    return np.array([[a, b], [b, c]]).transpose(2, 0, 1)
