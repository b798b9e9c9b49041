"""The spectrum of the noise, pooled over channels.

Harmonic k of channel c has variance sigma_c^2 c_k + a_c^2 s_k: the telescope's noise, and a
misfit that grows with the pulse. Both are learnt from the part of the data in quadrature
with the template. Only that part moves the phase, and no amplitude has been fitted to it.

The book's page of rules for the adaptive method gives each step.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from ..spectra import Spectra
from ._regression import positive_fit

# The model.
_RATIO = 1.35  # from one group of harmonics to the next: about twenty groups for 2048 bins
_FALL = 4  # the power of the harmonic's number by which a smooth spectrum falls beyond its knee
_QUIETEST = 1e-11  # of a channel's mean power: far above rounding error, below any real noise
_NO_PULSE = 1e-60  # of a template's power; it stands in for a harmonic that has none

# Its fit.
_SETTLED = 0.1  # an rms change in the variances that would cost 1% in the variance of the phase
_MAX_PASSES = 8
_MOST_DROP = 100  # factor by which one pass may lower a variance, as it can overshoot to zero
_EVIDENCE = 8.0  # chi-square that a spectrum must gain; white noise does so one time in thirty

# A group that the model misses, as at a tone.
_LINE = 12.0  # chi-square by which one group must miss the smooth spectrum to get its own level
_LINE_PRIOR = 2  # samples added at the model's level, so that a few small ones make no notch

# A channel that the model misses, as under interference.
_STRAY_P = 1e-5  # how often a channel like the rest is taken to have a spectrum of its own
_MOST_SAMPLES = 16  # counted in a group, so that slight differences at high k do not decide
_LEAST_TYPICAL = 1.2  # deviance of a group that fits; that of a lone sample averages 1.27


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
        """``powers`` (nchan, ngroup) over each channel's `level`."""
        return powers / self.level(powers)


@lru_cache(maxsize=8)
def _groups(nharm: int, nbin: int) -> _Groups:
    """Those of a template of ``nharm`` harmonics, in profiles of ``nbin`` bins."""
    beyond = nbin // 2 - nharm
    steps = np.floor(np.log(np.arange(1, nharm + 1)) / np.log(_RATIO))
    _, index = np.unique(steps, return_inverse=True)
    # The last column is a group of its own, unless it stands for no harmonics.
    index = np.append(index, index[-1] + bool(beyond))
    # No pulse is fitted beyond the template, so both quadratures count there.
    samples = np.append(np.ones(nharm), 2 * beyond)
    members = np.eye(index[-1] + 1)[index] * samples[:, None]
    totals = members.sum(axis=0)
    return _Groups(index, members / totals, totals, _smooth_spectra(nharm, nbin))


def _smooth_spectra(nharm: int, nbin: int) -> Array:
    """With knees at harmonics 1, 2, 4, ... up to ``nharm``; shape (nshape, nharm + 1)."""
    knees = 2.0 ** np.arange(nharm.bit_length())[:, None]
    shapes = 1 / (1 + (np.arange(1, nbin // 2 + 1) / knees) ** _FALL)
    beyond = shapes[:, nharm:] if nharm < nbin // 2 else shapes[:, -1:]
    return np.column_stack([shapes[:, :nharm], beyond.mean(axis=1)])


def learn_noise(band: Spectra, phases: Array) -> Array | None:
    """Each harmonic's variance, up to a factor for each channel; None if the noise is white.

    ``phases`` (nchan,) are where the template sits. The result has shape (nchan, nharm + 1):
    its last column stands for all the harmonics beyond the template's. A channel's variances
    multiply to one, so that likelihoods which were whitened differently can be compared.
    """
    nharm = band.power.shape[1]
    groups = _groups(nharm, band.nbin)
    aligned = band.aligned(phases)
    mean_power = band.u[:, None] / (band.nbin // 2)
    powers = np.maximum(_noise_powers(band, aligned) @ groups.mean / mean_power, _QUIETEST)
    pulses = _empty_spectra(band)
    amplitudes = aligned.real.sum(axis=1) / band.v
    pulses[:, :-1] = amplitudes[:, None] ** 2 / mean_power * band.power

    fit = _fit(powers, pulses, groups)
    if fit is None:
        return None
    variances = _by_harmonic(fit, powers, pulses, groups)
    counts = np.append(np.ones(nharm), band.nbin // 2 - nharm)
    geometric_mean = np.exp(np.log(variances) @ counts / counts.sum())
    return variances / geometric_mean[:, None]


def _noise_powers(band: Spectra, aligned: Array) -> Array:
    """One measurement of each harmonic's variance, shape (nchan, nharm + 1)."""
    inverse = _inverse_power(band)
    noise = _empty_spectra(band)
    noise[:, :-1] = 2 * np.square(aligned.imag) * inverse  # this part holds half of the noise
    # The power beyond the template is what its own harmonics leave of the total.
    along = np.einsum("ck,ck,ck->c", aligned.real, aligned.real, inverse)
    beyond = band.u - along - noise.sum(axis=1) / 2
    noise[:, -1] = beyond / max(band.nbin // 2 - band.power.shape[1], 1)
    return noise


def _empty_spectra(band: Spectra) -> Array:
    """Zeros (nchan, nharm + 1), laid out in memory as the band's arrays are, for speed."""
    nchan, nharm = band.power.shape
    return np.zeros((nchan, nharm + 1), order="F")


def whiten(band: Spectra, variances: Array) -> Spectra:
    """``band`` with data and template divided by the root of `learn_noise`'s ``variances``."""
    weights = np.asfortranarray(1 / variances[:, :-1])
    data = (np.square(band.cross.real) + np.square(band.cross.imag)) * _inverse_power(band)
    beyond = np.maximum(band.u - data.sum(axis=1), 0)
    u = np.einsum("ck,ck->c", weights, data) + beyond / variances[:, -1]
    return replace(band, cross=band.cross * weights, power=band.power * weights, u=u)


def _inverse_power(band: Spectra) -> Array:
    """What turns the square of ``cross`` back into the data's power, where that can be done."""
    return 1 / (band.power + _NO_PULSE * band.v[:, None])


class _Model(NamedTuple):
    """What the spectra are built from, averaged within each group."""

    pulses: Array
    """The spectrum of each channel's fitted pulse, shape (nchan, ngroup)."""
    energy: Array
    """That pulse's power in all harmonics, shape (nchan, 1)."""
    shapes: Array
    """The smooth spectra, shape (nshape, ngroup)."""

    def terms(self, levels: Array) -> Array:
        """In units of the channels' noise ``levels`` (nchan, 1); shape (nterm, nchan * ngroup)."""
        white = np.ones_like(self.pulses)
        red = white * self.shapes[:, None]
        # Misfit grows with the pulse, and may have the pulse's spectrum or another.
        like_pulse = self.pulses / levels
        unlike_pulse = self.energy / levels * self.shapes[:, None]
        terms = np.concatenate([[white, like_pulse], red, unlike_pulse])
        return terms.reshape(len(terms), -1)


class _Fit(NamedTuple):
    """A spectrum fitted to the groups' powers."""

    sizes: Array
    """The coefficients of `_Model.terms`; all zero if the channels share no spectrum."""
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
    white_misses = _misses(powers, groups)
    # Start from above, or a group that is quiet by chance would take all the weight.
    start = np.maximum.accumulate(groups.relative(powers).mean(axis=0)[::-1])[::-1]
    variances = np.broadcast_to(start, powers.shape)
    pooled = ~_strays(_misses(powers / start, groups), groups.samples)
    model = _Model(
        pulses @ groups.mean, pulses.sum(axis=1, keepdims=True), groups.shapes @ groups.mean
    )
    for _ in range(_MAX_PASSES):
        before = variances
        levels = groups.level(powers / before)
        counts = pooled[:, None] * groups.samples
        sizes, variances = _one_pass(powers / levels, model.terms(levels), counts, before)

        # The chi-square that each channel gains over white noise.
        misses = _misses(powers / variances, groups)
        gains = (white_misses - misses) @ groups.samples
        if gains @ pooled < _EVIDENCE:  # too little, so the shared spectrum is white
            sizes = np.zeros_like(sizes)
            variances = np.ones_like(powers)
            misses = white_misses
            gains = np.zeros_like(gains)

        # Interference may spare some channels, and need not look alike in the others.
        clean = gains < -_EVIDENCE
        strays = _strays(np.where(clean[:, None], white_misses, misses), groups.samples)
        if not (sizes.any() or strays.any()):
            return None
        if np.mean(np.log(groups.relative(variances / before)) ** 2) < _SETTLED**2:
            break
        pooled = ~(clean | strays)
    return _Fit(sizes, levels, variances, clean, strays)


def _one_pass(target: Array, terms: Array, counts: Array, before: Array) -> tuple[Array, Array]:
    """The coefficients of ``terms`` that fit ``target``, and the variances that they give.

    ``counts`` are the samples behind each target, and ``before`` the last pass's variances.
    Those two, ``target`` and the new variances have shape (nchan, ngroup).
    """
    sizes = positive_fit(terms, target.ravel(), (counts / before**2).ravel())
    variances = np.maximum((sizes @ terms).reshape(target.shape), before / _MOST_DROP)
    return sizes, variances * _lines(target / variances, counts)


def _by_harmonic(fit: _Fit, powers: Array, pulses: Array, groups: _Groups) -> Array:
    """The groups' variances spread over their harmonics, as `learn_noise` returns them."""
    variances = fit.variances.copy()
    variances[fit.clean] = 1
    variances[fit.strays] = _own_spectra(powers)[fit.strays]
    # Within a group the spectrum keeps the model's slope, which is steep at the pulse's edge.
    smooth = _smooth_model(fit, pulses, groups)
    smooth[fit.clean] = 1
    factors = groups.relative(variances) / (smooth @ groups.mean)
    return smooth * factors[:, groups.of_column]


def _smooth_model(fit: _Fit, pulses: Array, groups: _Groups) -> Array:
    """The fitted sum of `_Model.terms` in each harmonic, shape (nchan, nharm + 1)."""
    white, like_pulse = fit.sizes[:2]
    red, unlike_pulse = np.split(fit.sizes[2:], 2)
    energy = pulses.sum(axis=1, keepdims=True)
    noise = white + red @ groups.shapes + _QUIETEST
    misfit = like_pulse * pulses + energy * (unlike_pulse @ groups.shapes)
    return noise + misfit / fit.levels


def _own_spectra(powers: Array) -> Array:
    """The largest of each group's power and its two neighbours'.

    Few samples measure one channel's spectrum, so this errs on the loud side.
    """
    padded = np.pad(powers, ((0, 0), (1, 1)))
    return np.maximum(powers, np.maximum(padded[:, :-2], padded[:, 2:]))


def _lines(ratios: Array, counts: Array) -> Array:
    """Each group's mean of ``ratios`` where a tone or a filter makes it clearly not 1; else 1."""
    total = counts.sum(axis=0)
    excess = (np.sum(counts * ratios, axis=0) + _LINE_PRIOR) / (total + _LINE_PRIOR)
    return np.where(total * _deviance(excess) > _LINE, excess, 1.0)


def _strays(misses: Array, samples: Array) -> Array:
    """Channels whose spectra are unlike the rest's, from their `_misses` in each group."""
    chi2 = misses @ np.minimum(samples, _MOST_SAMPLES)
    # If the model fits all channels poorly, a stray must be worse still.
    typical = max(_LEAST_TYPICAL, np.median(chi2) / len(samples))
    return chi2 > typical * special.chdtri(len(samples), _STRAY_P)


def _misses(ratios: Array, groups: _Groups) -> Array:
    """The `_deviance` of ``ratios`` (nchan, ngroup), with each channel's overall level free."""
    return _deviance(groups.relative(ratios))


def _deviance(ratios: Array) -> Array:
    """Chi-square for each sample, when a measured power is ``ratios`` times the expected one."""
    return ratios - 1 - np.log(ratios)
