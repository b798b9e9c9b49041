"""A template that is itself an observation: taking its noise out, and what that noise costs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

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
_ROUNDS = 2  # of measuring each channel's noise about the model, and modelling again
_ALIKE = 0.5  # neighbours' residuals that correlate more than this are pulse, not noise
_LEAST_SHARE = 0.2  # of a template channel's power; a fainter pulse's amplitude is a guess
_NO_NOISE = 1e-6  # of a profile's rms: about the rounding of single precision


@lru_cache(maxsize=4)
def smoothed(template: ArrayTemplate) -> ArrayTemplate:
    """A model of a noisy template, on the same channels and with the same zero of phase and DM.

    Dead channels between live ones are filled in. A template that has less noise than the
    model would have error is returned as it is.
    """
    live = varies(template.model)
    data = template.model[live]
    if len(data) < _FEWEST:
        model = np.zeros_like(template.model)
        model[live] = smooth(data, np.sqrt(top_harmonic_variance(harmonics(data)) / data.shape[1]))
    else:
        model = _spline_model(template, live)
    if _is_smooth_already(data, model[live]):
        return template
    if len(data) > 1:
        model -= model[:, off_pulse(model.sum(axis=0))].mean(axis=1, keepdims=True)
    original = Portrait(data, template.freqs[live], 1.0)
    return _moved_onto(replace(template, model=model, smoothed=True), original)


def _spline_model(template: ArrayTemplate, live: Array) -> Array:
    """Profiles for the channels from the first ``live`` one to the last, and zero outside."""
    data = template.model[live]
    freqs = template.freqs[live]
    inside = (template.freqs >= freqs[0]) & (template.freqs <= freqs[-1])
    # Published templates are often half smoothed, so the top harmonics miss their noise.
    # It is measured about a model instead, and the first model is the sum of the channels.
    model = np.zeros_like(template.model)
    model[live] = np.sum(data / data.std(axis=1, keepdims=True), axis=0)
    for _ in range(_ROUNDS):
        left = _residuals(data, model[live])[0]
        noise = np.maximum(left.std(axis=1), _NO_NOISE * data.std(axis=1))
        splines = fit_spline_template(data, freqs, noise)
        model[inside] = splines(template.freqs[inside], data.shape[1])
    return model


def _is_smooth_already(data: Array, model: Array) -> bool:
    """Whether ``model`` takes nothing from ``data``, or takes pulse rather than noise."""
    left, _ = _residuals(data, model)
    floor = _NO_NOISE * data.std(axis=1)
    noise = np.maximum(left.std(axis=1), floor)
    if len(data) < _FEWEST:
        return bool(np.all(noise == floor))
    left /= noise[:, None]
    correlation = np.mean(left[1:] * left[:-1])
    return bool(correlation > _ALIKE or np.median(noise / floor) == 1)


def _moved_onto(template: ArrayTemplate, original: Portrait) -> ArrayTemplate:
    """The template, rotated so that ``original`` has zero phase and DM against it."""
    one_channel = len(original.freqs) == 1
    m = measure(original, template, fix_dm=one_channel, min_significance=0, warn=False)
    moves = channel_phases(m.phase, m.dm, template.freqs, m.period, m.ref_freq)
    return replace(template, model=rotate(template.model, moves))


def noise_cost(bands: Sequence[BandFit]) -> float:
    """How many times the template's noise widens the scatter of TOAs and DMs like this fit's.

    That noise does harm twice. It makes the template's slope rough, which lets in more of the
    data's noise. And it moves each channel's zero of phase, which matters as the channels'
    weights change from one observation to the next.

    Args:
        bands: `Measurement.bands`.
    """
    best, curvature, variance = np.sum([_cost_terms(band) for band in bands], axis=0)
    return max(1.0, float(np.sqrt(variance * best) / curvature))


class _CostTerms(NamedTuple):
    """Sums over one band's channels, for its log-likelihood as a function of phase."""

    best: float
    """The curvature that a template without noise would give."""
    curvature: float
    """The curvature with this template."""
    variance: float
    """The variance of the gradient with this template."""


def _cost_terms(band: BandFit) -> _CostTerms:
    portrait = band.portrait
    raw = band.template(portrait.freqs, portrait.nbin, portrait.period)[band.used]
    clean = raw
    if isinstance(band.template, ArrayTemplate):
        clean = smoothed(band.template)(portrait.freqs, portrait.nbin)[band.used]
    noise, scales = _residuals(raw, clean)
    slopes = derivative(clean) * scales[:, None]
    sharpness = np.vecdot(slopes, slopes)

    # Noise in the template lowers each fitted amplitude to this share of the true one.
    shares = np.maximum(1 - noise.var(axis=1) / raw.var(axis=1), _LEAST_SHARE)
    gains = (band.amplitudes / band.noise)[band.used] ** 2
    weights = gains / shares * sharpness
    offsets = np.vecdot(noise, slopes) / np.maximum(sharpness, 1e-300)  # of each channel's phase
    offsets -= np.average(offsets, weights=weights)  # a common one is only a constant
    from_roughness = gains @ np.sum(derivative(raw) ** 2, axis=1)
    from_offsets = weights**2 @ offsets**2
    return _CostTerms(np.sum(weights / shares), weights.sum(), from_roughness + from_offsets)


def _residuals(data: Array, model: Array) -> tuple[Array, Array]:
    """What is left once each channel's baseline and amplitude are fitted; and the amplitudes."""
    data = data - data.mean(axis=1, keepdims=True)
    model = model - model.mean(axis=1, keepdims=True)
    amplitudes = np.vecdot(data, model) / np.maximum(np.vecdot(model, model), 1e-300)
    return data - amplitudes[:, None] * model, amplitudes
