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
from ._wavelets import smooth

_DEGREE, _INTERVALS = 3, 9
_SIZE = _DEGREE + _INTERVALS  # B-splines, and so the most components there can be
_MOST = 8  # components, unless more are asked for
_ROUGHNESS = {1: 0.02, 2: 0.15, 3: 1.0}  # what each derivative costs, per interval
_STIFFNESSES = 10.0 ** np.arange(3, -9.5, -0.5)
_SEARCH_STIFFNESS = 1e-2  # components are sought in changes about this smooth in frequency
_PRICE = 3.0  # chi-square that each degree of freedom of a spline must gain
_ENTRY = 12.0  # and that a component must gain besides: its own shape was fitted to the noise too
_SUBBANDS = 36  # three for each B-spline
_SWEEP_SIGMAS = 3.5  # a fainter sweep is noise, or too slight to matter
_SWEEP_STEPS = 4
_FEWEST_FOR_COLOUR = 8  # channels
_CLOSE_ENOUGH = 32  # channels; among fewer, a bright pulse's evolution can pass for noise
_OVERLAP = 0.2  # the rms part of an eigenprofile that lies along the slope of the pulse
_UNSEEN = 1.0  # S/N of a component that may be left out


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
    most = min(_SIZE, len(freqs), profiles.shape[1] - 1) - 1
    if ncomp is not None and not 0 <= ncomp <= most:
        raise MlanError(f"the number of components must be from 0 to {most} here, not {ncomp}")
    data = (profiles - profiles.mean(axis=1, keepdims=True)) / noise[:, None]
    colour = _noise_power(data[np.argsort(freqs)], colour)
    snrs = _snrs(data, freqs, colour)
    if np.ptp(freqs) == 0:
        mean = _mean_profile(data, snrs)
        return _levelled(SplineTemplate(mean, data[:0], np.zeros(0), np.zeros((0, 0)), 0))

    # A wrong DM is no evolution, and would take many components to describe.
    centre = np.average(freqs**-2, weights=snrs**2)
    levers = freqs**-2 - centre
    sweep = _sweep(data, levers, snrs, colour) if ncomp is None else 0.0
    data = rotate(data, -sweep * levers)
    snrs = _snrs(data, freqs, colour) if sweep else snrs
    average = snrs @ data / np.linalg.norm(snrs @ data)
    mean = _mean_profile(data, snrs)

    splines = _Splines(freqs, snrs)
    changes = splines.merge @ (data - np.outer(_amplitudes(data, average, colour)[0], average))
    changes = filtered(changes, colour**-0.5)  # or red noise would pass for evolution
    eigenprofiles = _eigenprofiles(changes, splines, min(most, _MOST) if ncomp is None else ncomp)
    coefficients, gains = splines.fit(changes @ eigenprofiles.T)
    keep = gains > (_ENTRY if ncomp is None else -np.inf)
    basis, sizes = np.linalg.qr(filtered(eigenprofiles[keep], colour**0.5).T)
    model = SplineTemplate(mean, basis.T, splines.knots, sizes @ coefficients[keep], _DEGREE)
    if sweep:
        bend = _bend(model, data, freqs, snrs)
        total = (snrs @ snrs) ** 0.5
        model = delayed(model, lambda freqs: sweep * (freqs**-2 - centre) + bend(freqs), total)
    return _levelled(model)


def delayed(
    template: SplineTemplate, delays: Callable[[Array], Array], snr: float
) -> SplineTemplate:
    """The template later by ``delays(freqs)`` turns, with enough components for S/N ``snr``."""
    from scipy.interpolate import make_lsq_spline  # slow to import

    freqs = np.linspace(*template.span, 4 * _SIZE)
    profiles = rotate(template(freqs, len(template.mean_profile)), delays(freqs))
    mean = profiles.mean(axis=0)
    _, strengths, components = np.linalg.svd(profiles - mean, full_matrices=False)
    shown = snr * strengths / np.linalg.norm(profiles - profiles.mean(axis=1, keepdims=True))
    spline = make_lsq_spline(freqs, (profiles - mean) @ components.T, template.knots, _DEGREE)
    components, weights = components[shown > _UNSEEN], spline.c.T[shown > _UNSEEN]
    if shapes := template.shapes:
        _, nterm, nbin = shapes.profiles.shape
        fitter = np.linalg.pinv(polynomials(freqs, shapes.span, nterm))
        shapes = replace(shapes, profiles=fitter @ rotate(shapes(freqs, nbin), delays(freqs)))
        template = replace(template, shapes=shapes)
    return replace(template, mean_profile=mean, eigenprofiles=components, coefficients=weights)


def _levelled(template: SplineTemplate) -> SplineTemplate:
    """With the off-pulse level zero at every frequency, so that a profile's mean is its flux."""
    mean, eigen = template.mean_profile, template.eigenprofiles
    quiet = off_pulse(mean)
    mean, eigen = (x - x[..., quiet].mean(axis=-1, keepdims=True) for x in (mean, eigen))
    return replace(template, mean_profile=mean, eigenprofiles=eigen)


def _mean_profile(data: Array, snrs: Array) -> Array:
    """The smoothed sum of the channels, each weighted by its S/N, scaled to unit length."""
    mean = smooth(snrs @ data, (snrs @ snrs) ** 0.5)
    return mean / np.linalg.norm(mean)


def _snrs(data: Array, freqs: Array, colour: Array) -> Array:
    """The amplitude of the mean profile in each channel of ``data``: in white noise, its S/N.

    Noise that looks like the mean profile must not be added to it again. So harmonics are
    weighted by the noise's ``colour``, and a faint channel is drawn toward its neighbours.
    """
    snrs = np.ones(len(data))
    for _ in range(3):
        amplitudes, error = _amplitudes(data, _mean_profile(data, snrs), colour)
        snrs = error * expected_snrs(amplitudes / error, freqs)
    return snrs


def _amplitudes(data: Array, profile: Array, colour: Array) -> tuple[Array, float]:
    """The best multiple of ``profile`` for each channel, and the error of one."""
    probe = filtered(profile, 1 / colour)
    return data @ probe / (profile @ probe), (profile @ probe) ** -0.5


def _noise_power(data: Array, known: Array | None) -> Array:
    """The noise power of harmonics 0 .. nbin // 2, over that of white noise of unit variance.

    A harmonic of the pulse has nearly the same phase in neighbouring channels. So what is in
    quadrature with a channel's two neighbours is noise, whatever the pulse's shape.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    spectra, power = harmonics(data), np.ones(data.shape[1] // 2)
    if known is not None and len(data) < _CLOSE_ENOUGH:
        power[: len(known)] = known**2
    elif len(data) >= _FEWEST_FOR_COLOUR:
        across = (spectra[1:-1] * np.exp(-1j * np.angle(spectra[:-2] + spectra[2:]))).imag
        power = np.median(across**2, axis=0) / (0.455 * data.shape[1] / 2)  # 0.455: chi-square's
    return np.append(1, np.maximum(isotonic_regression(power, increasing=False).x, 1))


def _sweep(data: Array, levers: Array, snrs: Array, colour: Array) -> float:
    """The multiple of ``levers`` (nchan,) turns that lines up the channels; zero unless clear.

    It is climbed to from zero. A search further out could line up noise instead.
    """
    slope, weights, sweep = derivative(_mean_profile(data, snrs)), snrs * levers, 0.0
    for _ in range(_SWEEP_STEPS):
        advances, error = _amplitudes(rotate(data, -sweep * levers), slope, colour)
        sweep -= weights @ advances / (weights @ weights)
    return sweep if abs(sweep) * np.linalg.norm(weights) > _SWEEP_SIGMAS * error else 0.0


def _bend(
    model: SplineTemplate, data: Array, freqs: Array, snrs: Array
) -> Callable[[Array], Array]:
    """The delay in turns, against frequency, that ``model`` leaves once a sweep was taken out.

    Evolution moves a pulse too, by some multiple of each component's weight. A sweep takes up
    most of that, and leaves a bend too slight to be a component, yet enough to move a DM.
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


class _Splines:
    """Penalised splines in frequency, for values that are multiplied by each channel's S/N.

    The values are first combined into subbands, by ``merge`` (nsub, nchan). White noise keeps
    its variance there, and noise that neighbouring channels share shows as a larger one.
    """

    def __init__(self, freqs: Array, snrs: Array) -> None:
        from scipy.interpolate import BSpline  # slow to import

        # Reach a little past the outer channels, since the very edges of a band are often dead.
        margin = min(1.5 * np.median(np.diff(np.sort(freqs))), 0.05 * np.ptp(freqs))
        breaks = np.linspace(freqs.min() - margin, freqs.max() + margin, _INTERVALS + 1)
        self.knots = np.pad(breaks, _DEGREE, "edge")
        each = BSpline(self.knots, np.eye(_SIZE), _DEGREE)
        groups = np.array_split(np.argsort(freqs), min(len(freqs), _SUBBANDS))
        self.merge = np.zeros((len(groups), len(freqs)))
        for row, group in zip(self.merge, groups, strict=True):
            row[group] = snrs[group] / (np.linalg.norm(snrs[group]) or 1)
        self.basis = self.merge @ (each(freqs) * snrs[:, None])
        # Where scintillation leaves no signal, the penalty keeps a spline smooth and then level.
        values = each(np.geomspace(breaks[0], breaks[-1], _SIZE + 2))
        rough = np.vstack([np.diff(values, n, axis=0) * cost for n, cost in _ROUGHNESS.items()])
        self._penalty = snrs @ snrs * rough.T @ rough
        self.fitters = np.array([self.fitter(stiffness) for stiffness in _STIFFNESSES])
        self.freedoms = np.einsum("cb,sbc->s", self.basis, self.fitters)

    def fitter(self, stiffness: float) -> Array:
        """The matrix (nspline, nsub) that turns the values into a spline's coefficients."""
        return np.linalg.solve(self.basis.T @ self.basis + stiffness * self._penalty, self.basis.T)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The best spline through each column of ``values`` (nsub, n).

        Returns their coefficients, and the chi-square that each gains beyond its price.
        """
        coefficients = self.fitters @ values
        left = np.sum((values - self.basis @ coefficients) ** 2, axis=1)
        # Noise may be coloured, so it is measured about a spline that takes half the freedom.
        # Among few channels that also leaves evolution, which must not count as noise.
        half = np.argmin(np.abs(self.freedoms - len(values) / 2))
        most = max((len(values) / 4) ** 4, 1)
        noise = np.clip(left[half] / (len(values) - self.freedoms[half]), 1, most)
        gains = (np.sum(values**2, axis=0) - left) / noise - _PRICE * (self.freedoms[:, None] - 1)
        return coefficients[gains.argmax(axis=0), :, np.arange(len(noise))], gains.max(axis=0)


def _eigenprofiles(changes: Array, splines: _Splines, ncomp: int) -> Array:
    """Smoothed principal components of ``changes`` (nsub, nbin); orthonormal, (ncomp, nbin).

    Only the part that is smooth in frequency is used, as the rest is mostly noise.
    """
    trends = np.linalg.qr(splines.basis, "r") @ splines.fitter(_SEARCH_STIFFNESS)
    # Each component is a weighted sum of the channels, which gives its noise.
    mixtures = np.linalg.svd(trends @ changes, full_matrices=False)[0].T[:ncomp] @ trends
    smoothed = smooth(mixtures @ changes, np.linalg.norm(mixtures, axis=1))
    return np.linalg.qr(smoothed.T)[0].T
