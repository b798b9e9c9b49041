"""Step 3: a smooth template from a noisy portrait: principal components, wavelets and splines."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..adaptive import expected_snrs
from ..dispersion import derivative, filtered, rotate
from ..errors import MlanError
from ..spectra import harmonics
from ..template import SplineTemplate, off_pulse, polynomials
from ._across_band import DEGREE, SIZE, BandSplines
from ._wavelets import smooth

_MOST = 8  # components, unless more are asked for
_SEARCH_STIFFNESS = 1e-2  # components are sought in changes about this smooth in frequency
_ENTRY = 12.0  # chi-square that a component must gain, since its shape was fitted to the noise too
_SNR_ROUNDS = 3  # of finding the mean profile and then each channel's S/N
_SWEEP_SIGMAS = 3.5  # a fainter sweep is noise, or too slight to matter
_SWEEP_STEPS = 4
_FEWEST_FOR_COLOUR = 8  # channels that it takes to measure the noise's spectrum
_CLOSE_ENOUGH = 32  # channels; among fewer, a bright pulse's evolution can pass for noise
_MEDIAN_SQUARE = 0.455  # the median of the square of a Gaussian of unit variance
_OVERLAP = 0.2  # the rms part of an eigenprofile that lies along the slope of the pulse
_UNSEEN = 1.0  # S/N of a component that may be left out
_SAMPLES = 4 * SIZE  # frequencies at which a template is delayed, to be modelled again


def fit_spline_template(
    profiles: Array,
    freqs: Array,
    noise: Array,
    *,
    ncomp: int | None = None,
    colour: Array | None = None,
) -> SplineTemplate:
    """Model a dedispersed portrait, after Pennucci (2019).

    A component is kept, and its spline may bend, only as far as that fits the channels better
    than noise would allow. The off-pulse level is zero.

    Args:
        profiles: Shape (nchan, nbin), in any units.
        freqs: MHz, shape (nchan,).
        noise: The rms of one bin in each channel, shape (nchan,).
        ncomp: The number of eigenprofiles, if it is not to be chosen from the data.
        colour: The noise's rms in the lowest harmonics over that of white noise, if it is
            known. It is used if there are too few channels to measure it well.
    """
    most = min(SIZE, len(freqs), profiles.shape[1] - 1) - 1
    if ncomp is not None and not 0 <= ncomp <= most:
        raise MlanError(f"the number of components must be from 0 to {most} here, not {ncomp}")
    data = (profiles - profiles.mean(axis=1, keepdims=True)) / noise[:, None]
    power = _noise_power(data[np.argsort(freqs)], colour)
    snrs = _snrs(data, freqs, power)
    if np.ptp(freqs) == 0:
        mean = _mean_profile(data, snrs)
        return _levelled(SplineTemplate(mean, data[:0], np.zeros(0), np.zeros((0, 0)), 0))

    # A wrong DM sweeps the pulse across the band, which would take many components to describe.
    # So a sweep is taken out here, and put back into the model.
    centre = np.average(freqs**-2, weights=snrs**2)
    levers = freqs**-2 - centre
    sweep = _sweep(data, levers, snrs, power) if ncomp is None else 0.0
    data = rotate(data, -sweep * levers)
    if sweep:
        snrs = _snrs(data, freqs, power)
    if ncomp is None:
        model = _model(data, freqs, snrs, power, ncomp=min(most, _MOST), least_gain=_ENTRY)
    else:
        model = _model(data, freqs, snrs, power, ncomp=ncomp, least_gain=-np.inf)
    if sweep:
        bend = _bend(model, data, freqs, snrs)
        total_snr = (snrs @ snrs) ** 0.5
        model = delayed(model, lambda at: sweep * (at**-2 - centre) + bend(at), total_snr)
    return _levelled(model)


def _model(
    data: Array, freqs: Array, snrs: Array, power: Array, *, ncomp: int, least_gain: float
) -> SplineTemplate:
    """The mean profile, with those of ``ncomp`` components that gain over ``least_gain``."""
    splines = BandSplines(freqs, snrs)
    average = snrs @ data / np.linalg.norm(snrs @ data)
    amplitudes, _ = _amplitudes(data, average, power)
    changes = splines.merge @ (data - np.outer(amplitudes, average))
    changes = filtered(changes, power**-0.5)  # or red noise would pass for evolution
    eigenprofiles = _eigenprofiles(changes, splines, ncomp)
    coefficients, gains = splines.fit(changes @ eigenprofiles.T)
    keep = gains > least_gain
    # Undo that filter, and make the components orthonormal again.
    basis, sizes = np.linalg.qr(filtered(eigenprofiles[keep], power**0.5).T)
    mean = _mean_profile(data, snrs)
    return SplineTemplate(mean, basis.T, splines.knots, sizes @ coefficients[keep], DEGREE)


def delayed(
    template: SplineTemplate, delays: Callable[[Array], Array], snr: float
) -> SplineTemplate:
    """The template later by ``delays(freqs)`` turns, with enough components for S/N ``snr``."""
    from scipy.interpolate import make_lsq_spline  # slow to import

    freqs = np.linspace(*template.span, _SAMPLES)
    profiles = rotate(template(freqs, len(template.mean_profile)), delays(freqs))
    mean = profiles.mean(axis=0)
    _, strengths, components = np.linalg.svd(profiles - mean, full_matrices=False)
    snrs = snr * strengths / np.linalg.norm(profiles - profiles.mean(axis=1, keepdims=True))
    keep = snrs > _UNSEEN
    spline = make_lsq_spline(freqs, (profiles - mean) @ components.T, template.knots, DEGREE)
    if shapes := template.shapes:
        _, nterm, nbin = shapes.profiles.shape
        fitter = np.linalg.pinv(polynomials(freqs, shapes.span, nterm))
        shapes = replace(shapes, profiles=fitter @ rotate(shapes(freqs, nbin), delays(freqs)))
        template = replace(template, shapes=shapes)
    return replace(
        template, mean_profile=mean, eigenprofiles=components[keep], coefficients=spline.c.T[keep]
    )


def _levelled(template: SplineTemplate) -> SplineTemplate:
    """With the off-pulse level zero at every frequency, so that a profile's mean is its flux."""
    quiet = off_pulse(template.mean_profile)

    def level(profiles: Array) -> Array:
        return profiles - profiles[..., quiet].mean(axis=-1, keepdims=True)

    mean = level(template.mean_profile)
    return replace(template, mean_profile=mean, eigenprofiles=level(template.eigenprofiles))


def _mean_profile(data: Array, snrs: Array) -> Array:
    """The smoothed sum of the channels, each weighted by its S/N, scaled to unit length."""
    mean = smooth(snrs @ data, (snrs @ snrs) ** 0.5)
    return mean / np.linalg.norm(mean)


def _snrs(data: Array, freqs: Array, power: Array) -> Array:
    """The amplitude of the mean profile in each channel of ``data``: in white noise, its S/N.

    A channel whose noise happens to look like the mean profile would get extra weight, and add
    that noise to it. So each harmonic is divided by the noise's ``power``, and a faint channel's
    amplitude is drawn toward its neighbours'.
    """
    snrs = np.ones(len(data))
    for _ in range(_SNR_ROUNDS):
        amplitudes, error = _amplitudes(data, _mean_profile(data, snrs), power)
        snrs = error * expected_snrs(amplitudes / error, freqs)
    return snrs


def _amplitudes(data: Array, profile: Array, power: Array) -> tuple[Array, float]:
    """The best multiple of ``profile`` for each channel, and the error of one."""
    probe = filtered(profile, 1 / power)
    return data @ probe / (profile @ probe), (profile @ probe) ** -0.5


def _noise_power(data: Array, colour: Array | None) -> Array:
    """The noise power of harmonics 0 .. nbin // 2, over that of white noise of unit variance.

    A harmonic of the pulse has nearly the same phase in neighbouring channels. So the part that
    is at right angles to the sum of a channel's two neighbours is noise, whatever the pulse's
    shape. Among few channels the ``colour`` of `fit_spline_template` is used instead.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    nchan, nbin = data.shape
    power = np.ones(nbin // 2)
    if colour is not None and nchan < _CLOSE_ENOUGH:
        power[: len(colour)] = colour**2
    elif nchan >= _FEWEST_FOR_COLOUR:
        spectra = harmonics(data)
        across = (spectra[1:-1] * np.exp(-1j * np.angle(spectra[:-2] + spectra[2:]))).imag
        power = np.median(across**2, axis=0) / (_MEDIAN_SQUARE * nbin / 2)
    falling = isotonic_regression(power, increasing=False).x
    return np.append(1, np.maximum(falling, 1))


def _sweep(data: Array, levers: Array, snrs: Array, power: Array) -> float:
    """The multiple of ``levers`` (nchan,) turns that lines up the channels; zero unless clear.

    It takes a few linear steps from zero. A search further out could line up noise instead.
    """
    slope = derivative(_mean_profile(data, snrs))
    weights = snrs * levers
    sweep = 0.0
    for _ in range(_SWEEP_STEPS):
        advances, error = _amplitudes(rotate(data, -sweep * levers), slope, power)
        sweep -= weights @ advances / (weights @ weights)
    return sweep if abs(sweep) * np.linalg.norm(weights) > _SWEEP_SIGMAS * error else 0.0


def _bend(
    model: SplineTemplate, data: Array, freqs: Array, snrs: Array
) -> Callable[[Array], Array]:
    """The delay in turns, against frequency, that ``model`` leaves once a sweep was taken out.

    Evolution also shifts the pulse, in proportion to each component's coefficient. The sweep
    takes up most of that shift. The rest is too slight to be kept as a component, yet would move
    a DM. So it is fitted here by a phase, a sweep, and a small multiple of each coefficient.
    """

    def terms(at: Array) -> Array:
        moves = model.projections(at) / np.linalg.norm(derivative(model.mean_profile))
        return np.column_stack([np.ones(len(at)), (at / freqs[0]) ** -2, moves])

    slopes = derivative(model(freqs, data.shape[1]))
    sharpness = np.linalg.norm(slopes, axis=1)
    design = -terms(freqs) * (snrs * sharpness)[:, None]
    prior = np.diag([0, 0] + [_OVERLAP**-2] * len(model.eigenprofiles))
    left = np.vecdot(data, slopes) / sharpness
    sizes = np.linalg.lstsq(design.T @ design + prior, design.T @ left)[0]
    return lambda at: terms(at) @ sizes


def _eigenprofiles(changes: Array, splines: BandSplines, ncomp: int) -> Array:
    """Smoothed principal components of ``changes`` (nsub, nbin); orthonormal, (ncomp, nbin).

    Only the part that is smooth in frequency is used, as the rest is mostly noise.
    """
    trends = np.linalg.qr(splines.basis, "r") @ splines.fitter(_SEARCH_STIFFNESS)
    # Each component is a weighted sum of the channels, which gives its noise.
    mixtures = np.linalg.svd(trends @ changes, full_matrices=False)[0].T[:ncomp] @ trends
    smoothed = smooth(mixtures @ changes, np.linalg.norm(mixtures, axis=1))
    return np.linalg.qr(smoothed.T)[0].T
