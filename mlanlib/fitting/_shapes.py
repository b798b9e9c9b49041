"""How much of each of its template's changes of shape a fitted portrait holds."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from ..dispersion import phasors, resample
from ..measurement import BandFit
from ..spectra import harmonics
from ..template import TemplateShapes, polynomials


def shape_amplitudes(bands: Sequence[BandFit]) -> tuple[float, ...]:
    """The amplitudes of `Template.shapes`, in units of their rms; empty if there are none.

    They are posterior means under a unit Gaussian prior. So those of a faint observation
    shrink toward zero, and a correction in proportion to them does not add noise to its TOA.
    Bands with different templates give one template's amplitudes after the other's.
    """
    sums: dict[TemplateShapes, Array] = {}
    for band in bands:
        if shapes := band.template.shapes:
            sums[shapes] = sums.get(shapes, 0) + _normal_equations(band, shapes)
    found = [np.linalg.solve(s[:, :-1] + np.eye(len(s)), s[:, -1]) for s in sums.values()]
    return tuple(float(amplitude) for amplitudes in found for amplitude in amplitudes)


def aligned_harmonics(band: BandFit, nharm: int) -> tuple[Array, Array]:
    """The fitted pulse at unit amplitude and the residuals, both moved back to phase zero.

    Each has shape (channels used, nharm), is divided by the number of bins, and counts phase
    from the edge of bin 0, so that portraits with any number of bins compare.
    """
    p, used = band.portrait, band.used
    freqs, (pulse, data) = p.freqs[used], np.zeros((2, used.sum(), nharm), complex)
    conjugate = band.template.prepared(p.freqs, p.nbin, p.period).conjugate[used, :nharm]
    pulse[:, : conjugate.shape[1]] = conjugate.conj()
    data[:, : p.nbin // 2] = harmonics(p.data[used])[:, :nharm]
    omega = 2j * np.pi * np.arange(1, nharm + 1)
    if band.taus[used].any():
        held = band.template.taus(freqs, p.period)
        pulse *= (1 + np.outer(held, omega)) / (1 + np.outer(band.taus[used], omega))
    residuals = data * phasors(band.phases[used], nharm) - band.amplitudes[used, None] * pulse
    scale = _edge_scale(p.nbin, nharm)
    return pulse * scale, residuals * scale


def edge_harmonics(profiles: Array, nharm: int) -> Array:
    """Harmonics of ``profiles`` (..., nbin) on the scale of `aligned_harmonics`."""
    profiles = resample(profiles, max(profiles.shape[-1], 2 * nharm))
    return harmonics(profiles)[..., :nharm] * _edge_scale(profiles.shape[-1], nharm)


def edge_profiles(spectra: Array, nbin: int) -> Array:
    """The inverse of `edge_harmonics`."""
    padded = np.insert(spectra / _edge_scale(nbin, spectra.shape[-1]), 0, 0, axis=-1)
    return np.fft.irfft(padded, nbin)


def _edge_scale(nbin: int, nharm: int) -> Array:
    return np.exp(-1j * np.pi * np.arange(1, nharm + 1) / nbin) / nbin


def _normal_equations(band: BandFit, shapes: TemplateShapes) -> Array:
    """The amplitudes' information matrix with their score as a last column.

    The fit has taken out whatever looks like a change of a channel's amplitude, and only the
    timing model can tell a shift. So both are marginalised in each channel.
    """
    p, used, (nshape, nterm, nbin) = band.portrait, band.used, shapes.profiles.shape
    nharm = min(nbin, p.nbin) // 2
    pulse, residuals = aligned_harmonics(band, nharm)
    basis = edge_harmonics(shapes.profiles, nharm).conj()
    terms = polynomials(p.freqs[used], shapes.span, nterm) * band.amplitudes[used, None]
    weights = 2 * p.nbin / band.noise[used] ** 2

    def along(rows: Array) -> Array:
        """Each channel's product of ``rows`` with each change, shape (nchan, nshape)."""
        products = (rows @ basis.reshape(-1, nharm).T).real.reshape(-1, nshape, nterm)
        return np.einsum("cst,ct->cs", products, terms)

    overlaps = np.einsum("stk,ruk->srtu", basis, basis.conj()).real
    information = np.einsum("srtu,tu->sr", overlaps, terms.T * weights @ terms)
    score = weights @ along(residuals)
    for nuisance in (pulse, 1j * np.arange(1, nharm + 1) * pulse):
        unit = nuisance / np.maximum(np.linalg.norm(nuisance, axis=1, keepdims=True), 1e-300)
        part = along(unit)
        information -= part.T * weights @ part
        score -= (weights * np.vecdot(unit, residuals).real) @ part
    return np.column_stack([information, score])
