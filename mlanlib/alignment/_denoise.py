"""A template that is itself an observation: taking its noise out, and what that noise costs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._arrays import Array, varies
from ..dispersion import channel_phases, derivative, rotate
from ..fitting import measure
from ..measurement import BandFit
from ..portrait import Portrait
from ..spectra import harmonics, top_harmonic_variance
from ..template import ArrayTemplate, off_pulse
from ._splines import fit_spline_template
from ._wavelets import smooth

_FEWEST = 8  # channels; fewer cannot predict one another, so each is smoothed alone
_ALIKE = 0.5  # neighbours' residuals that correlate more than this are pulse, not noise
_LEAST_SHARE = 0.2  # of a template channel's power; a fainter pulse's amplitude is a guess
_NO_NOISE = 1e-6  # of a profile's rms: about the rounding of single precision


@lru_cache(maxsize=4)
def smoothed(template: ArrayTemplate) -> ArrayTemplate:
    """A model of a noisy template, on the same channels and with the same zero of phase and DM.

    Dead channels between live ones are filled in. A template that has less noise than the
    model would have error is returned as it is.
    """
    live, nbin = varies(template.model), template.model.shape[1]
    data, freqs = template.model[live], template.freqs[live]
    model, floor = np.zeros_like(template.model), _NO_NOISE * data.std(axis=1)
    if len(freqs) < _FEWEST:
        model[live] = smooth(data, np.sqrt(top_harmonic_variance(harmonics(data)) / nbin))
    else:
        # Published templates are often half smoothed, so the top harmonics miss their noise.
        inside = (template.freqs >= freqs[0]) & (template.freqs <= freqs[-1])
        model[live] = np.sum(data / data.std(axis=1, keepdims=True), axis=0)
        for _ in range(2):
            noise = np.maximum(_residuals(data, model[live])[0].std(axis=1), floor)
            model[inside] = fit_spline_template(data, freqs, noise)(template.freqs[inside], nbin)
    left = _residuals(data, model[live])[0]
    noise = np.maximum(left.std(axis=1), floor)
    left /= noise[:, None]
    if len(freqs) < _FEWEST:
        if np.all(noise == floor):
            return template
    elif np.mean(left[1:] * left[:-1]) > _ALIKE or np.median(noise / floor) == 1:
        return template
    if len(freqs) > 1:
        model -= model[:, off_pulse(model.sum(axis=0))].mean(axis=1, keepdims=True)

    # A wideband fit of the original says how far the model must move to keep its zero point.
    template, original = replace(template, model=model, smoothed=True), Portrait(data, freqs, 1.0)
    m = measure(original, template, fix_dm=len(freqs) == 1, min_significance=0, warn=False)
    moves = channel_phases(m.phase, m.dm, template.freqs, m.period, m.ref_freq)
    return replace(template, model=rotate(model, moves))


def noise_cost(bands: Sequence[BandFit]) -> float:
    """How many times the template's noise widens the scatter of TOAs and DMs like this fit's.

    That noise does harm twice. It makes the template's slope rough, which lets in more of the
    data's noise. And it moves each channel's zero of phase, which matters as the channels'
    weights change from one observation to the next.

    Args:
        bands: `Measurement.bands`.
    """
    best = curvature = variance = 0.0
    for band in bands:
        p, used, template = band.portrait, band.used, band.template
        raw = template(p.freqs, p.nbin, p.period)[used]
        clean = raw
        if isinstance(template, ArrayTemplate):
            clean = smoothed(template)(p.freqs, p.nbin)[used]
        (left, scales), slopes = _residuals(raw, clean), derivative(clean)
        slopes *= scales[:, None]
        # Noise in the template lowers each fitted amplitude to this share of the true one.
        shares = np.maximum(1 - left.var(axis=1) / raw.var(axis=1), _LEAST_SHARE)
        gains, sharpness = (band.amplitudes / band.noise)[used] ** 2, np.vecdot(slopes, slopes)
        weights = gains / shares * sharpness
        offsets = np.vecdot(left, slopes) / np.maximum(sharpness, 1e-300)
        offsets -= np.average(offsets, weights=weights)  # a common one is only a constant
        best, curvature = best + np.sum(weights / shares), curvature + weights.sum()
        variance += gains @ np.sum(derivative(raw) ** 2, axis=1) + weights**2 @ offsets**2
    return max(1.0, float(np.sqrt(variance * best) / curvature))


def _residuals(data: Array, model: Array) -> tuple[Array, Array]:
    """What is left once each channel's baseline and amplitude are fitted; and the amplitudes."""
    data, model = (x - x.mean(axis=1, keepdims=True) for x in (data, model))
    amplitudes = np.vecdot(data, model) / np.maximum(np.vecdot(model, model), 1e-300)
    return data - amplitudes[:, None] * model, amplitudes
