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

_RATIO = 1.35  # from one group of harmonics to the next; even k^-4 is then nearly level in each
_EVIDENCE = 8.0  # chi-square that a spectrum must gain; white noise does so one time in thirty
_LINE = 12.0  # chi-square by which one group must miss the smooth spectrum to get its own level
_STRAY_P = 1e-5  # how often a channel like the rest is taken to have a spectrum of its own
_MOST_SAMPLES = 16  # counted in that test, so that slight differences at high k do not decide it
_SETTLED = 0.1  # an rms change in the variances that would cost 1% in the variance of the phase
_MAX_PASSES = 8
_QUIETEST = 1e-11  # of a channel's mean power: far above rounding error, below any real noise


class _Groups(NamedTuple):
    """Groups of neighbouring harmonics. The last holds all those that the template lacks."""

    members: Array
    """1 where a harmonic belongs to a group, shape (nharm, ngroup)."""
    sizes: Array
    """Harmonics in each, shape (ngroup,)."""
    shapes: Array
    """Smooth spectra, level up to a knee and then falling; shape (nshape, ngroup)."""


@lru_cache(maxsize=8)
def _groups(nharm: int, nbin: int) -> _Groups:
    k = np.arange(1, nbin // 2 + 1)
    place = np.where(k <= nharm, np.floor(np.log(k) / np.log(_RATIO)), np.inf)
    members = (place[:, None] == np.unique(place)).astype(float)
    sizes = members.sum(axis=0)
    knees = 2.0 ** np.arange(nharm.bit_length())[:, None]
    return _Groups(members[:nharm], sizes, 1 / (1 + (k / knees) ** 4) @ members / sizes)


def learn_noise(band: Spectra, phases: Array) -> Array | None:
    """Each harmonic's variance, up to a factor for each channel; None if the noise is white.

    ``phases`` (nchan,) are where the template sits. The result has shape (nchan, nharm + 1):
    its last column stands for all the harmonics beyond the template's.
    """
    nharm = band.power.shape[1]
    members, sizes, shapes = _groups(nharm, band.nbin)
    terms, inverse = band.aligned(phases), _inverse_power(band)
    across = np.square(terms.imag) * inverse
    powers, samples = 2 * across @ members / sizes, sizes.copy()
    if nharm < band.nbin // 2:  # no pulse is fitted there, so both quadratures count
        along = np.einsum("ck,ck,ck->c", terms.real, terms.real, inverse)
        powers[:, -1] = (band.u - along - across.sum(axis=1)) / sizes[-1]
        samples[-1] *= 2
    mean_power = band.u[:, None] / (band.nbin // 2)
    powers = np.maximum(powers / mean_power, _QUIETEST)
    amplitudes = terms.real.sum(axis=1) / band.v
    pulses = amplitudes[:, None] ** 2 * (band.power @ members) / sizes / mean_power

    variances = _fit(powers, pulses, samples, sizes, shapes)
    if variances is None:
        return None
    return variances[:, np.append(members.argmax(axis=1), -1)]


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


def _fit(
    powers: Array, pulses: Array, samples: Array, sizes: Array, shapes: Array
) -> Array | None:
    """Variances that explain the noise ``powers``, given the ``pulses``; all (nchan, ngroup).

    Each power is the mean square of ``samples`` (ngroup,) Gaussian numbers. Least squares,
    weighted by the last pass's variances, climbs to the maximum of their likelihood.
    """
    shares = samples / samples.sum()
    white = powers / (powers @ shares)[:, None]
    white_misses = _deviance(white)
    variances = np.broadcast_to(white.mean(axis=0), powers.shape)
    for _ in range(_MAX_PASSES):
        ratios = powers / variances
        levels = (ratios @ shares)[:, None]
        pooled = ~_strays(_deviance(ratios / levels), samples)
        counts = pooled[:, None] * samples
        before, target = variances, powers / levels
        variances = _spectrum(target, pulses / levels, counts, before, sizes, shapes)
        ratios = powers / variances
        misses = _deviance(ratios / (ratios @ shares)[:, None])
        coloured = np.sum(counts * (white_misses - misses)) > _EVIDENCE
        if not coloured:
            variances, misses = np.ones_like(powers), white_misses
        if not coloured and not _strays(misses, samples).any():
            return None
        change = np.log(variances / before)
        if np.mean(np.square(change - (change @ shares)[:, None])) < _SETTLED**2:
            break

    # Interference need not look like anything. Few samples measure it, so err on the loud side.
    padded = np.pad(powers, ((0, 0), (1, 1)))
    own = np.maximum(powers, np.maximum(padded[:, :-2], padded[:, 2:]))
    variances = np.where(_strays(misses, samples)[:, None], own, variances)
    return variances / (variances @ shares)[:, None]


def _spectrum(
    target: Array, pulses: Array, counts: Array, before: Array, sizes: Array, shapes: Array
) -> Array:
    """One pass: white noise, red noise, and misfit with the pulse's spectrum or another."""
    flat, energy = np.ones_like(target), (pulses @ sizes)[:, None]
    terms = np.concatenate([[flat, pulses], flat * shapes[:, None], energy * shapes[:, None]])
    weights = counts / before**2
    smooth = positive_fit(terms.reshape(len(terms), -1), target.ravel(), weights.ravel())
    smooth = np.maximum(smooth.reshape(target.shape), before / 100)  # a pass can overshoot
    # A tone, or a filter, departs from any such spectrum.
    total = counts.sum(axis=0)
    excess = np.sum(counts * target / smooth, axis=0) / total
    return smooth * np.where(total * _deviance(excess) > _LINE, excess, 1.0)


def _strays(misses: Array, samples: Array) -> Array:
    """Channels whose spectra are unlike the rest's, from their `_deviance` in each group."""
    chi2 = misses @ np.minimum(samples, _MOST_SAMPLES)
    typical = max(1.2, np.median(chi2) / len(samples))  # a lone sample's deviance averages 1.27
    return chi2 > typical * special.chdtri(len(samples), _STRAY_P)


def _deviance(ratios: Array) -> Array:
    """Chi-square for each sample, when a measured power is ``ratios`` times the expected one."""
    return ratios - 1 - np.log(ratios)
