"""The spectrum of the noise, pooled over channels.

Harmonic k of channel c has variance sigma_c^2 c_k + a_c^2 s_k: the telescope's noise, and a
misfit that grows with the pulse. Both are learnt from the part of the data in quadrature
with the template. Only that part moves the phase, and no amplitude has been fitted to it.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from ..spectra import Spectra
from ._regression import positive_fit

_RATIO = 1.35  # from one group of harmonics to the next: about twenty groups for 2048 bins
_EVIDENCE = 8.0  # chi-square that a spectrum must gain; white noise does so one time in thirty
_LINE = 12.0  # chi-square by which one group must miss the smooth spectrum to get its own level
_STRAY_P = 1e-5  # how often a channel like the rest is taken to have a spectrum of its own
_MOST_SAMPLES = 16  # counted in that test, so that slight differences at high k do not decide it
_SETTLED = 0.1  # an rms change in the variances that would cost 1% in the variance of the phase
_MAX_PASSES = 8
_QUIETEST = 1e-11  # of a channel's mean power: far above rounding error, below any real noise


class _Groups(NamedTuple):
    """Groups of neighbouring harmonics.

    A spectrum has a column for each harmonic of the template, and a last one for all beyond.
    """

    of_column: Array
    """Each column's group, shape (ncolumn,)."""
    mean: Array
    """What averages a spectrum within each group, shape (ncolumn, ngroup)."""
    samples: Array
    """How many real numbers measure each group's noise in one channel, shape (ngroup,)."""
    shapes: Array
    """Smooth spectra, level up to a knee and then falling; shape (nshape, ncolumn)."""

    def level(self, powers: Array) -> Array:
        """Each channel's mean of ``powers`` (nchan, ngroup) over all harmonics; (nchan, 1)."""
        return (powers @ (self.samples / self.samples.sum()))[:, None]

    def relative(self, powers: Array) -> Array:
        return powers / self.level(powers)


@lru_cache(maxsize=8)
def _groups(nharm: int, nbin: int) -> _Groups:
    k, beyond = np.arange(1, nharm + 1), nbin // 2 - nharm
    _, index = np.unique(np.floor(np.log(k) / np.log(_RATIO)), return_inverse=True)
    index = np.append(index, index[-1] + bool(beyond))
    # No pulse is fitted beyond the template, so both quadratures count there.
    members = np.eye(index[-1] + 1)[index] * np.append(np.ones(nharm), 2 * beyond)[:, None]
    knees = 2.0 ** np.arange(nharm.bit_length())[:, None]
    shapes = 1 / (1 + (np.arange(1, nbin // 2 + 1) / knees) ** 4)
    shapes = np.column_stack([shapes[:, :nharm], shapes[:, nharm - (not beyond) :].mean(axis=1)])
    return _Groups(index, members / members.sum(axis=0), members.sum(axis=0), shapes)


def learn_noise(band: Spectra, phases: Array) -> Array | None:
    """Each harmonic's variance, up to a factor for each channel; None if the noise is white.

    ``phases`` (nchan,) are where the template sits. The result has shape (nchan, nharm + 1):
    its last column stands for all the harmonics beyond the template's. A channel's variances
    multiply to one, so that likelihoods which were whitened differently can be compared.
    """
    nchan, nharm = band.power.shape
    groups = _groups(nharm, band.nbin)
    terms, inverse = band.aligned(phases), _inverse_power(band)
    noise, pulses = np.zeros((2, nharm + 1, nchan)).transpose(0, 2, 1)
    noise[:, :-1] = 2 * np.square(terms.imag) * inverse
    along = np.einsum("ck,ck,ck->c", terms.real, terms.real, inverse)
    noise[:, -1] = (band.u - along - noise.sum(axis=1) / 2) / max(band.nbin // 2 - nharm, 1)
    mean_power = band.u[:, None] / (band.nbin // 2)
    powers = np.maximum(noise @ groups.mean / mean_power, _QUIETEST)
    amplitudes = terms.real.sum(axis=1) / band.v
    pulses[:, :-1] = amplitudes[:, None] ** 2 / mean_power * band.power
    if not (fit := _fit(powers, pulses, groups)):
        return None
    variances = _by_harmonic(fit, powers, pulses, groups)
    counts = np.append(np.ones(nharm), band.nbin // 2 - nharm)
    return variances / np.exp(np.log(variances) @ counts / counts.sum())[:, None]


def whiten(band: Spectra, variances: Array) -> Spectra:
    """``band`` with data and template divided by the root of `learn_noise`'s ``variances``."""
    weights = np.asfortranarray(1 / variances[:, :-1])
    data = (np.square(band.cross.real) + np.square(band.cross.imag)) * _inverse_power(band)
    beyond = np.maximum(band.u - data.sum(axis=1), 0)
    u = np.einsum("ck,ck->c", weights, data) + beyond / variances[:, -1]
    return replace(band, cross=band.cross * weights, power=band.power * weights, u=u)


def _inverse_power(band: Spectra) -> Array:
    """What turns the square of ``cross`` back into the data's power, where that can be done."""
    return 1 / (band.power + 1e-60 * band.v[:, None])


class _Fit(NamedTuple):
    """A spectrum fitted to the groups' powers."""

    sizes: Array
    """The coefficients of `_terms`."""
    levels: Array
    """Each channel's own factor, shape (nchan, 1)."""
    variances: Array
    """Shape (nchan, ngroup)."""
    clean: Array
    """Which channels are white, though the rest are not; shape (nchan,)."""
    strays: Array
    """Which have a spectrum of their own, shape (nchan,)."""


def _fit(powers: Array, pulses: Array, groups: _Groups) -> _Fit | None:
    """Fit the groups' noise ``powers``, given the spectra of the ``pulses``; None if white.

    Each power is a mean square of Gaussian numbers. Least squares, weighted by the last
    pass's variances, climbs to the maximum of their likelihood.
    """
    samples, relative = groups.samples, groups.relative
    energy = pulses.sum(axis=1, keepdims=True)
    grouped = pulses @ groups.mean, energy, groups.shapes @ groups.mean
    white_misses = _deviance(relative(powers))
    # Start from above, or a group that is quiet by chance would take all the weight.
    start = np.maximum.accumulate(relative(powers).mean(axis=0)[::-1])[::-1]
    variances = np.broadcast_to(start, powers.shape)
    pooled = ~_strays(_deviance(relative(powers / start)), samples)
    for _ in range(_MAX_PASSES):
        before, levels = variances, groups.level(powers / variances)
        target, counts = powers / levels, pooled[:, None] * samples
        terms = _terms(grouped[0] / levels, grouped[1] / levels, grouped[2])
        sizes = positive_fit(terms, target.ravel(), (counts / before**2).ravel())
        # A pass can overshoot toward zero.
        variances = np.maximum((sizes @ terms).reshape(powers.shape), before / 100)
        variances *= _lines(target / variances, counts)

        misses = _deviance(relative(powers / variances))
        gains = (white_misses - misses) @ samples
        if gains @ pooled < _EVIDENCE:
            variances, misses, gains, sizes = 1 + 0 * powers, white_misses, 0 * gains, 0 * sizes
        # Interference may spare some channels, and need not look alike in the others.
        clean = gains < -_EVIDENCE
        strays = _strays(np.where(clean[:, None], white_misses, misses), samples)
        if not (sizes.any() or strays.any()):
            return None
        if np.mean(np.log(relative(variances / before)) ** 2) < _SETTLED**2:
            break
        pooled = ~(clean | strays)
    return _Fit(sizes, levels, variances, clean, strays)


def _by_harmonic(fit: _Fit, powers: Array, pulses: Array, groups: _Groups) -> Array:
    """The groups' variances spread over their harmonics, as `learn_noise` returns them."""
    (sizes, levels, variances, clean, strays), energy = fit, pulses.sum(axis=1, keepdims=True)
    # The spectrum keeps its slope within a group, which is steep at the pulse's edge.
    red, other = np.split(sizes[2:], 2)
    smooth = sizes[0] + red @ groups.shapes + _QUIETEST
    smooth = smooth + (sizes[1] * pulses + energy * (other @ groups.shapes)) / levels
    # Few samples measure a stray's own spectrum, so err on the loud side.
    padded = np.pad(powers, ((0, 0), (1, 1)))
    own = np.maximum(powers, np.maximum(padded[:, :-2], padded[:, 2:]))
    variances[clean], smooth[clean], variances[strays] = 1, 1, own[strays]
    return smooth * (groups.relative(variances) / (smooth @ groups.mean))[:, groups.of_column]


def _lines(ratios: Array, counts: Array) -> Array:
    """Each group's mean of ``ratios`` where a tone or a filter makes it clearly not 1."""
    total = counts.sum(axis=0)
    # Two made-up samples keep a few small ones from passing for a notch.
    excess = (np.sum(counts * ratios, axis=0) + 2) / (total + 2)
    return np.where(total * _deviance(excess) > _LINE, excess, 1.0)


def _terms(pulses: Array, energy: Array, shapes: Array) -> Array:
    """White noise, misfit with the pulse's spectrum, red noise, and misfit with another."""
    flat = np.ones_like(pulses)
    terms = np.concatenate([[flat, pulses], flat * shapes[:, None], energy * shapes[:, None]])
    return terms.reshape(len(terms), -1)


def _strays(misses: Array, samples: Array) -> Array:
    """Channels whose spectra are unlike the rest's, from their `_deviance` in each group."""
    chi2 = misses @ np.minimum(samples, _MOST_SAMPLES)
    typical = max(1.2, np.median(chi2) / len(samples))  # a lone sample's deviance averages 1.27
    return chi2 > typical * special.chdtri(len(samples), _STRAY_P)


def _deviance(ratios: Array) -> Array:
    """Chi-square for each sample, when a measured power is ``ratios`` times the expected one."""
    return ratios - 1 - np.log(ratios)
