"""Step 3: what the template leaves in each observation, in a space of bounded size."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..errors import MlanError
from ..fitting._shapes import aligned_harmonics, edge_harmonics
from ..portrait import Portrait
from ..template import Template, polynomials
from ._reference import Reference
from ._stack import fit_one, weighting_noise

_MOST = 256  # observations: they fix any change that matters, and memory stays flat
_SUBBANDS = 8  # a change is smooth in frequency
_HARMONICS = 8, 256  # the fewest and the most
_REACH = 1.5  # times the harmonics that hold 99% of the timing; a change may be sharper


class Sample(NamedTuple):
    """Residuals of n observations in a few subbands, on the template's scale.

    Harmonics are those of `aligned_harmonics`, divided by ``colour`` so that noise is white.
    """

    positions: Array
    """Of the observations among all portraits, shape (n,)."""
    residuals: Array
    """Shape (n, nsub, nharm)."""
    weights: Array
    """The inverse variance of a real or imaginary part, shape (n, nsub)."""
    freqs: Array
    """The weighted mean of each subband in MHz, shape (n, nsub)."""
    pulses: Array
    """The template, shape (nsub, nharm)."""
    colour: Array
    """The noise's rms in each harmonic over that of white noise, shape (nharm,)."""
    span: tuple[float, float]
    """MHz."""

    def terms(self) -> Array:
        """Polynomials in frequency, as many as leave half the subbands free; (n, nsub, nterm)."""
        return polynomials(self.freqs, self.span, int(np.clip(len(self.pulses) // 2, 1, 3)))

    def centred(self) -> Array:
        """The residuals less their mean, which is the template's error and not a change."""
        shares = (self.weights / np.maximum(self.weights.sum(axis=0), 1e-300)).astype("f4")
        return self.residuals - np.einsum("nc,nck->ck", shares, self.residuals)


def collect(
    portraits: Iterable[Portrait],
    total: int,
    template: Template,
    reference: Reference,
    grid: Array,
) -> Sample:
    """Fit some of the ``total`` portraits, evenly spread. ``grid`` (MHz) is the band."""
    groups = np.array_split(np.sort(grid), min(_SUBBANDS, len(grid)))
    centres, nbin = np.array([group.mean() for group in groups]), reference.portrait.nbin
    edges = [(low[-1] + high[0]) / 2 for low, high in zip(groups, groups[1:], strict=False)]
    pulses = edge_harmonics(template(centres, nbin), nbin // 2)
    timing = np.cumsum(np.sum(np.abs(pulses) ** 2, axis=0) * np.arange(1, nbin // 2 + 1) ** 2)
    reach = _REACH * (np.searchsorted(timing, 0.99 * timing[-1]) + 1)
    nharm = min(int(np.clip(reach, *_HARMONICS)), (nbin - 1) // 2)

    chosen = set(np.linspace(0, total - 1, min(total, _MOST)).round().astype(int).tolist())
    residuals = np.zeros((len(chosen), len(centres), nharm), np.complex64)
    weights, freqs = np.zeros((2, len(chosen), len(centres)))
    positions: list[int] = []
    for index, portrait in _only(portraits, chosen):
        try:
            measurement = fit_one(portrait, template, reference)
        except MlanError:
            continue
        if "interference" in measurement.doubts:
            continue
        fit = measurement.bands[0]
        nu, a, row = portrait.freqs[fit.used], fit.amplitudes[fit.used], len(positions)
        members = np.searchsorted(edges, nu) == np.arange(len(centres))[:, None]
        gains = members * (2 * portrait.nbin * a / weighting_noise(fit) ** 2)
        weights[row] = gains @ a
        gains /= np.where(weights[row] > 0, weights[row], 1)[:, None]
        residuals[row] = gains @ aligned_harmonics(fit, nharm)[1]
        freqs[row] = np.where(weights[row] > 0, gains @ (a * nu), centres)
        positions.append(index)
    n, span = len(positions), (float(grid.min()), float(grid.max()))
    rows = np.array(positions, int), residuals[:n], weights[:n], freqs[:n]
    return _whitened(Sample(*rows, pulses[:, :nharm], np.ones(nharm), span))


def _only(portraits: Iterable[Portrait], chosen: set[int]) -> Iterator[tuple[int, Portrait]]:
    if not isinstance(portraits, Sequence):
        yield from (pair for pair in enumerate(portraits) if pair[0] in chosen)
        return
    for index in sorted(chosen):  # the others need not be read
        with suppress(MlanError):
            yield index, portraits[index]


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
    if dof:
        return power / dof
    # One subband: all counts as noise, with what the fit of amplitude and phase took put back.
    shares = np.abs(sample.pulses[0]) ** 2 * np.arange(1, len(power) + 1) ** [[0], [2]]
    kept = 1 - np.mean(shares / shares.sum(axis=1, keepdims=True), axis=0)
    total = np.einsum("nc,nck->k", sample.weights, np.abs(centred) ** 2) / (2 * len(centred))
    return total / np.maximum(kept, 0.01) ** 2
