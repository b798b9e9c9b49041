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

_MOST = 256  # observations kept: enough to show any change that matters, in bounded memory
_SUBBANDS = 8  # a change is smooth in frequency
_HARMONICS = 8, 256  # the fewest and the most
_TIMING_SHARE = 0.99  # harmonics are counted up to this share of the information on phase
_REACH = 1.5  # and this many times as many are kept, since a change may be sharper than the pulse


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
        """Up to three polynomials in frequency, at most one for two subbands; (n, nsub, nterm)."""
        return polynomials(self.freqs, self.span, int(np.clip(len(self.pulses) // 2, 1, 3)))

    def mean_residuals(self) -> Array:
        """The template's own error, shape (nsub, nharm)."""
        shares = (self.weights / np.maximum(self.weights.sum(axis=0), 1e-300)).astype("f4")
        return np.einsum("nc,nck->ck", shares, self.residuals)

    def centred(self) -> Array:
        """The residuals less their mean, which leaves only the changes."""
        return self.residuals - self.mean_residuals()

    def delay(self, turns: Array) -> Array:
        """The factors that delay its harmonics by ``turns`` (...), shape (..., nharm)."""
        return phasors(-turns.ravel(), len(self.colour)).reshape(*turns.shape, -1)


class Sampler:
    """Gathers a `Sample` from the fits of some of ``total`` portraits, evenly spread."""

    def __init__(self, template: Template, reference: Reference, total: int) -> None:
        grid = reference.grid[template.covers(reference.grid)]
        nbin = reference.nbin
        groups = np.array_split(grid, min(_SUBBANDS, len(grid)))
        centres = np.array([group.mean() for group in groups])
        pulses = edge_harmonics(template(centres, nbin), nbin // 2)
        timing = np.cumsum(np.sum(np.abs(pulses) ** 2, axis=0) * np.arange(1, nbin // 2 + 1) ** 2)
        reach = _REACH * (np.searchsorted(timing, _TIMING_SHARE * timing[-1]) + 1)
        nharm = min(int(np.clip(reach, *_HARMONICS)), (nbin - 1) // 2)
        # Bins that do not resolve the pulse change its shape, which would pass for scattering.
        self._fewest_bins = 2 * nharm
        self.chosen = set(np.linspace(0, total - 1, min(total, _MOST)).round().astype(int))
        self._centres = centres
        self._pulses = pulses[:, :nharm]
        self._span = (grid[0], grid[-1])
        self._positions: list[int] = []
        self._residuals = np.zeros((len(self.chosen), *self._pulses.shape), np.complex64)
        self._weights = np.zeros((len(self.chosen), len(centres)))
        self._freqs = np.zeros((len(self.chosen), len(centres)))

    def add(self, position: int, m: Measurement, lined: LinedUp, noise: Array) -> None:
        """Take in one fit, whose used channels are to be weighted by ``noise``."""
        if position not in self.chosen or "interference" in m.doubts:
            return
        if m.bands[0].portrait.nbin < self._fewest_bins:
            return
        portrait = m.bands[0].portrait
        a = m.amplitudes[m.used]
        row = len(self._positions)
        nu = portrait.freqs[m.used]
        nearest = np.abs(nu - self._centres[:, None]).argmin(axis=0)
        members = nearest == np.arange(len(self._centres))[:, None]
        # Each subband is the least-squares mean of its channels, at unit amplitude.
        gains = members * (2 * portrait.nbin * a / noise**2)
        weights = gains @ a
        self._weights[row] = weights
        gains /= np.where(weights > 0, weights, 1)[:, None]
        self._residuals[row] = gains @ lined.residuals[:, : self._pulses.shape[1]]
        self._freqs[row] = np.where(weights > 0, gains @ (a * nu), self._centres)
        self._positions.append(position)

    def sample(self) -> Sample:
        """All that was added, with the noise's colour measured and divided out."""
        n = len(self._positions)
        sample = Sample(
            positions=np.array(self._positions),
            residuals=self._residuals[:n],
            weights=self._weights[:n],
            freqs=self._freqs[:n],
            centres=self._centres,
            pulses=self._pulses,
            colour=np.ones(self._pulses.shape[1]),
            span=self._span,
        )
        return _whitened(sample)


def _whitened(sample: Sample) -> Sample:
    n = len(sample.positions)
    colour = np.sqrt(np.maximum(_noise_power(sample) * n / (n - 1), 1)) if n > 1 else sample.colour
    np.divide(sample.residuals, colour, out=sample.residuals)
    return sample._replace(pulses=sample.pulses / colour, colour=colour)


def _noise_power(sample: Sample) -> Array:
    """The noise's power in each harmonic, over that of white noise; shape (nharm,).

    A change of shape is smooth in frequency, so only what is not smooth counts. Fitting amplitudes
    has removed some noise in phase with the pulse, so only the part in quadrature counts.
    """
    power = np.zeros(len(sample.colour))
    dof = 0
    centred = sample.centred()
    turn = np.exp(-1j * np.angle(sample.pulses))
    for residuals, weights, terms in zip(centred, sample.weights, sample.terms(), strict=True):
        free = np.count_nonzero(weights) - terms.shape[1]
        if free > 0:
            root = np.sqrt(weights)[:, None]
            basis = np.linalg.qr(root * terms)[0]
            left = root * residuals
            rough = left - basis @ (basis.T @ left)
            power += np.sum((rough * turn).imag ** 2, axis=0)
            dof += free
    return power / max(dof, 1)  # one subband cannot tell, and its noise is taken as white
