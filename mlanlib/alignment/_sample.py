"""What the template leaves in each observation, in a space of bounded size.

Steps 4 and 5 look here for scattering that varies, and for other changes of shape.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._lined_up import LinedUp, edge_harmonics
from ..dispersion import phasors
from ..measurement import Measurement
from ..template import Template, polynomials
from ._reference import Reference

_MOST = 256  # observations: they fix any change that matters, and memory stays flat
_SUBBANDS = 8  # a change is smooth in frequency
_HARMONICS = 8, 256  # the fewest and the most
_TIMING_SHARE = 0.99  # of the template's squared slope
_REACH = 1.5  # times the harmonics that hold that share; a change may be sharper


class Sample(NamedTuple):
    """Residuals of n observations in a few subbands, on the template's scale.

    Harmonics are those of `LinedUp`, divided by ``colour`` so that noise is white.
    """

    positions: Array
    """Of the observations among all portraits, shape (n,)."""
    residuals: Array
    """Shape (n, nsub, nharm)."""
    weights: Array
    """The inverse variance of a real or imaginary part, shape (n, nsub)."""
    freqs: Array
    """The weighted mean of each subband in MHz, shape (n, nsub)."""
    centres: Array
    """The middle of each subband in MHz, shape (nsub,)."""
    pulses: Array
    """The template there, shape (nsub, nharm)."""
    colour: Array
    """The noise's rms in each harmonic over that of white noise, shape (nharm,)."""
    span: tuple[float, float]
    """MHz."""

    def terms(self) -> Array:
        """Polynomials in frequency, as many as leave half the subbands free; (n, nsub, nterm)."""
        return polynomials(self.freqs, self.span, int(np.clip(len(self.pulses) // 2, 1, 3)))

    def mean_residuals(self) -> Array:
        """The template's own error, shape (nsub, nharm)."""
        shares = (self.weights / np.maximum(self.weights.sum(axis=0), 1e-300)).astype("f4")
        return np.einsum("nc,nck->ck", shares, self.residuals)

    def centred(self) -> Array:
        """The residuals less their mean, which leaves only the changes."""
        return self.residuals - self.mean_residuals()

    def delay(self, turns: Array) -> Array:
        """What delays its harmonics by ``turns`` (...), shape (..., nharm)."""
        return phasors(-turns.ravel(), len(self.colour)).reshape(*turns.shape, -1)


class Sampler:
    """Gathers a `Sample` from the fits of some of ``total`` portraits, evenly spread."""

    def __init__(self, template: Template, reference: Reference, total: int) -> None:
        grid, nbin = reference.grid[template.covers(reference.grid)], reference.nbin
        groups = np.array_split(grid, min(_SUBBANDS, len(grid)))
        centres = np.array([group.mean() for group in groups])
        pulses = edge_harmonics(template(centres, nbin), nbin // 2)
        timing = np.cumsum(np.sum(np.abs(pulses) ** 2, axis=0) * np.arange(1, nbin // 2 + 1) ** 2)
        reach = _REACH * (np.searchsorted(timing, _TIMING_SHARE * timing[-1]) + 1)
        nharm = min(int(np.clip(reach, *_HARMONICS)), (nbin - 1) // 2)
        # Bins that do not resolve the pulse change its shape, which would pass for scattering.
        self._fewest_bins = 2 * nharm
        self.chosen = set(np.linspace(0, total - 1, min(total, _MOST)).round().astype(int))
        self._centres, self._pulses, self._span = centres, pulses[:, :nharm], (grid[0], grid[-1])
        self._positions: list[int] = []
        self._residuals = np.zeros((len(self.chosen), *self._pulses.shape), np.complex64)
        self._weights, self._freqs = np.zeros((2, len(self.chosen), len(centres)))

    def add(self, position: int, m: Measurement, lined: LinedUp, noise: Array) -> None:
        """Take in one fit, whose used channels are to be weighted by ``noise``."""
        if position not in self.chosen or "interference" in m.doubts:
            return
        if m.bands[0].portrait.nbin < self._fewest_bins:
            return
        portrait, a, row = m.bands[0].portrait, m.amplitudes[m.used], len(self._positions)
        nu = portrait.freqs[m.used]
        nearest = np.abs(nu - self._centres[:, None]).argmin(axis=0)
        members = nearest == np.arange(len(self._centres))[:, None]
        gains = members * (2 * portrait.nbin * a / noise**2)
        self._weights[row] = weights = gains @ a
        gains /= np.where(weights > 0, weights, 1)[:, None]
        self._residuals[row] = gains @ lined.residuals[:, : self._pulses.shape[1]]
        self._freqs[row] = np.where(weights > 0, gains @ (a * nu), self._centres)
        self._positions.append(position)

    def sample(self) -> Sample:
        """All that was added, with the noise's colour measured and divided out."""
        n, white = len(self._positions), np.ones(self._pulses.shape[1])
        rows = np.array(self._positions), self._residuals[:n], self._weights[:n], self._freqs[:n]
        return _whitened(Sample(*rows, self._centres, self._pulses, white, self._span))


def _whitened(sample: Sample) -> Sample:
    n = len(sample.positions)
    colour = np.sqrt(np.maximum(_noise_power(sample) * n / (n - 1), 1)) if n > 1 else sample.colour
    np.divide(sample.residuals, colour, out=sample.residuals)
    return sample._replace(pulses=sample.pulses / colour, colour=colour)


def _noise_power(sample: Sample) -> Array:
    """In each harmonic, from what is not smooth in frequency, as a change of shape would be.

    Fitting amplitudes has taken noise from the part in phase with the pulse, so use the other.
    """
    power, dof, centred = np.zeros(len(sample.colour)), 0, sample.centred()
    turn = np.exp(-1j * np.angle(sample.pulses))
    for residuals, weights, terms in zip(centred, sample.weights, sample.terms(), strict=True):
        if (free := np.count_nonzero(weights) - terms.shape[1]) > 0:
            root = np.sqrt(weights)[:, None]
            basis, left = np.linalg.qr(root * terms)[0], root * residuals
            power += np.sum(((left - basis @ (basis.T @ left)) * turn).imag ** 2, axis=0)
            dof += free
    return power / max(dof, 1)  # one subband cannot tell, and its noise is taken as white
