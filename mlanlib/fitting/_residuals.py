"""A band's residuals in its lowest harmonics, and the change of shape that they hold."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from ..dispersion import phasors
from ..spectra import total_power
from ._prepare import Band

_HARMONICS = 64  # a change of shape that matters to a TOA shows in these
_TAIL = 1e-3  # of the template's power; the harmonics that hold it are left out
_STRONG = 0.02  # harmonics with this much of the strongest one's power count equally
_QUIETEST = 0.5  # of white noise; a few channels can agree far better than this by chance


class Residuals(NamedTuple):
    """Harmonics (nchan, nharm), lined up by the fit. White noise has unit power in each."""

    residuals: Array
    model: Array
    snrs: Array
    """The root of each channel's summed power in the model, with its amplitude's sign."""
    slopes: Array
    """Each channel's turns per unit DM."""

    @classmethod
    def of(cls, band: Band, aligned: Array, taus: Array | None = None) -> "Residuals":
        """From `Spectra.aligned` at the maximum and, if they were fitted, scattering times."""
        p, spectra = band.portrait, band.spectra
        shares = np.cumsum((1 / spectra.v) @ spectra.power)
        n = min(int(np.searchsorted(shares, (1 - _TAIL) * shares[-1])) + 1, _HARMONICS)
        conjugate = band.template.prepared(p.freqs, p.nbin, p.period).conjugate[:, :n]
        conjugate = conjugate if band.used.all() else conjugate[band.used]
        # The data's harmonics, from their products with the template's.
        shape = conjugate.conj()
        data = aligned[:, :n] * shape
        data *= 1 / (spectra.power[:, :n] + 1e-300)
        if taus is not None:
            held = 0 if spectra.held is None else np.outer(spectra.held, spectra.omega[:n])
            shape *= (1 + 1j * held) / (1 + 1j * np.outer(taus, spectra.omega[:n]))
        v, w = _row_products(shape, shape) + 1e-300, _row_products(data, shape)
        noise = np.sqrt(np.maximum(spectra.u - w**2 / v, 1e-13 * spectra.u) / (p.nbin // 2))
        shape *= (w / v / noise)[:, None]
        data *= (1 / noise)[:, None]
        return cls(data - shape, shape, w / np.sqrt(v) / noise, p.slopes[band.used])

    def shape_change(self) -> tuple[float, float]:
        """The chance that noise alone leaves so much in the residuals' sum over the band, or in
        their tilt across it; and the size of those as a fraction of the pulse's.

        Each harmonic's noise comes from how the channels differ, so it may have any colour.
        """
        (nchan, nharm), norm = self.model.shape, (self.snrs @ self.snrs) ** 0.5
        if nchan < 2 or nharm < 2:
            return 1.0, 0.0
        level = self.snrs / norm
        tilt = level * (self.slopes - level**2 @ self.slopes)
        rows = np.array([level, tilt / ((tilt @ tilt) ** 0.5 + 1e-300)][: nchan - 1])
        pulse, sums, dof = level @ self.model, rows @ self.residuals, nchan - len(rows)
        power = np.abs(pulse) ** 2
        weights = power / (power + _STRONG * power.max())
        total = total_power(np.ascontiguousarray(self.residuals.T))
        noise = np.maximum((total - (np.abs(sums) ** 2).sum(axis=0)) / dof, _QUIETEST)
        # Faint channels are weighted by their own noise, which leaves its colour in the sums.
        noise *= 1 + noise * power * (nchan / 2 / norm**2) ** 2
        # A pulse that is only brighter has not changed its shape.
        along = weights / noise * pulse.conj()
        sums -= (sums @ along).real[:, None] / (pulse @ along).real * pulse
        ratios = np.abs(sums) ** 2 / noise
        # Each follows Fisher's F; this makes it exponential, and their sum nearly a gamma.
        score = dof * (np.log1p(ratios / dof) @ weights).max()
        scale = weights @ weights / weights.sum()
        tail = special.gammaincc(weights.sum() / scale, score / scale)
        size = np.sqrt(max(((ratios - 1) @ noise).sum(), 0) / power.sum())
        return float(min(len(rows) * tail, 1)), float(size)

    def moved_by_shared(self, dm: float) -> float:
        """By how many errors, rms, phase and DM are moved by what the channels' residuals
        share when the sweep of ``dm`` is put back."""
        sweep = dm * self.slopes
        turned = phasors(-sweep, self.model.shape[1])
        shared = np.mean(self.residuals * turned, axis=0) * turned.conj()
        slope = 1j * np.arange(1, self.model.shape[1] + 1) * self.model
        levers = np.array([np.ones(len(sweep)), sweep])
        steps = levers @ (shared * slope.conj())  # each harmonic's, whose phase is a chance
        information = levers * _row_products(slope, slope) @ levers.T
        return float(np.sqrt(abs(np.vdot(steps, np.linalg.pinv(information) @ steps))))


def _row_products(one: Array, other: Array) -> Array:
    """The real part of each row's inner product."""
    parts = (np.ascontiguousarray(z.T).view(float) for z in (one, other))
    products = np.einsum("kc,kc->c", *parts)
    return products[::2] + products[1::2]
