"""A smooth template from a noisy portrait: principal components, wavelets and splines."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pywt
from scipy import fft

from ._arrays import Array
from .dispersion import resample
from .errors import MlanError
from .template import SplineTemplate, off_pulse

__all__ = ["fit_spline_template", "smooth"]

_DEGREE, _INTERVALS = 3, 9
_SIZE = _DEGREE + _INTERVALS  # B-splines, and so the most components there can be
_STIFFNESSES = 10.0 ** np.arange(1, -7, -1)
_FOLDS = 5
_SIGMAS = 1.0  # how clearly a more flexible model must predict better


def smooth(profile: Array, noise: Array | float) -> Array:
    """Remove white noise of rms ``noise`` (...) from ``profile`` (..., nbin).

    Coefficients of the stationary wavelet transform that noise could have made are set to
    zero. This needs no off-pulse region.
    """
    nbin = np.shape(profile)[-1]
    size = 1 << (nbin - 1).bit_length()
    forward, back = _wavelet_filters(size)
    spectrum = fft.rfft(resample(np.asarray(profile), size))
    levels = fft.irfft(spectrum[..., None, :] * forward, size)
    threshold = np.asarray(noise)[..., None, None] * np.sqrt(2 * np.log(nbin) * size / nbin)
    details = levels[..., 1:, :]
    details *= np.abs(details) > threshold
    return resample(fft.irfft(np.sum(fft.rfft(levels) * back, axis=-2), size), nbin)


@cache
def _wavelet_filters(size: int) -> tuple[Array, Array]:
    """The transform and its inverse as filters, coarsest first; (levels, size // 2 + 1).

    Each level of a stationary transform is a circular convolution, which an FFT does fastest.
    """
    level = max(1, size.bit_length() - 4)
    forward = fft.rfft(pywt.swt(np.eye(1, size)[0], "sym8", level, trim_approx=True))
    return forward, forward.conj() / 2.0 ** np.array([level, *range(level, 0, -1)])[:, None]


class _Model(NamedTuple):
    mean: Array
    eigenprofiles: Array
    coefficients: Array


def fit_spline_template(
    profiles: Array, freqs: Array, noise: Array, *, ncomp: int | None = None
) -> SplineTemplate:
    """Model a dedispersed portrait, after Pennucci (2019).

    The splines' stiffness, and the number of components unless it is given, are those that
    best predict channels left out of the fit. The off-pulse level is zero.

    Args:
        profiles: Shape (nchan, nbin), in any units.
        freqs: MHz, shape (nchan,).
        noise: The rms of one bin in each channel, shape (nchan,).
        ncomp: The number of eigenprofiles.
    """
    from scipy.interpolate import BSpline  # slow to import

    if ncomp is not None and not 0 <= ncomp < min(_SIZE, len(freqs), profiles.shape[1] - 1):
        most = min(_SIZE, len(freqs), profiles.shape[1] - 1) - 1
        raise MlanError(f"the number of components must be from 0 to {most} here, not {ncomp}")
    order = np.argsort(freqs)
    freqs = freqs[order]
    shapes, weights = _normalise(profiles[order], noise[order])
    if freqs[0] == freqs[-1]:
        mean = smooth(np.average(shapes, axis=0, weights=weights), weights.sum() ** -0.5)
        mean -= mean[off_pulse(mean)].mean()
        return SplineTemplate(mean, shapes[:0], np.zeros(0), np.zeros((0, 0)), 0)

    # Reach a little past the outer channels, since the very edges of a band are often dead.
    margin = min(1.5 * np.median(np.diff(freqs)), 0.05 * np.ptp(freqs))
    breaks = np.linspace(freqs[0] - margin, freqs[-1] + margin, _INTERVALS + 1)
    knots = np.pad(breaks, _DEGREE, "edge")
    basis = BSpline.design_matrix(freqs, knots, _DEGREE).toarray()
    most = min(_SIZE - 4, len(freqs) // 2, shapes.shape[1] // 2) if ncomp is None else ncomp
    errors = np.array([_held_out_errors(shapes, weights, basis, s, most) for s in _STIFFNESSES])
    choice, ncomp = _simplest(errors, ncomp)
    stiffness = _STIFFNESSES[choice]
    mean, eigenprofiles, coefficients = _fit(shapes, weights, basis, stiffness, ncomp)
    quiet = off_pulse(mean)  # zero at every frequency, so that a profile's mean is its flux
    mean -= mean[quiet].mean()
    eigenprofiles -= eigenprofiles[:, quiet].mean(axis=1, keepdims=True)
    return SplineTemplate(mean, eigenprofiles, knots, coefficients, _DEGREE)


def _normalise(profiles: Array, noise: Array) -> tuple[Array, Array]:
    """Each channel over its projection on the mean profile, and its inverse variance."""
    whitened = (profiles - profiles.mean(axis=1, keepdims=True)) / noise[:, None]
    snrs = np.ones(len(noise))
    for _ in range(5):
        mean = snrs @ whitened
        snrs = whitened @ mean / np.linalg.norm(mean)
    return whitened / snrs[:, None], snrs**2


def _fit(shapes: Array, weights: Array, basis: Array, stiffness: float, ncomp: int) -> _Model:
    mean = np.average(shapes, axis=0, weights=weights)
    # Where scintillation leaves no signal, these penalties keep the splines straight and level.
    bend, tilt = (np.diff(np.eye(_SIZE), n, axis=0) for n in (2, 1))
    penalty = stiffness * weights.sum() * (bend.T @ bend + 0.03 * tilt.T @ tilt)
    weighted = basis.T * weights
    curves = np.linalg.solve(weighted @ basis + penalty, weighted) @ (shapes - mean)

    # Components of the part that is smooth in frequency: the rest is mostly noise.
    root = np.linalg.qr(basis * np.sqrt(weights)[:, None], "r")
    _, strengths, components = np.linalg.svd(root @ curves, full_matrices=False)
    eigenprofiles = np.zeros((ncomp, len(mean)))
    found = min(ncomp, len(strengths))
    eigenprofiles[:found] = smooth(components[:found], 1 / np.maximum(strengths[:found], 1e-30))
    eigenprofiles = np.linalg.qr(eigenprofiles.T)[0].T
    return _Model(smooth(mean, weights.sum() ** -0.5), eigenprofiles, eigenprofiles @ curves.T)


def _held_out_errors(
    shapes: Array, weights: Array, basis: Array, stiffness: float, most: int
) -> Array:
    """Each channel's chi-square when it is predicted from others, shape (most + 1, nchan).

    Row n is for n components, and the mean profile's own chi-square is subtracted.
    """
    errors = np.zeros((most + 1, len(shapes)))
    for fold in range(min(_FOLDS, len(shapes))):
        out = np.arange(len(shapes)) % _FOLDS == fold
        model = _fit(shapes[~out], weights[~out], basis[~out], stiffness, most)
        actual = (shapes[out] - model.mean) @ model.eigenprofiles.T
        predicted = basis[out] @ model.coefficients.T
        changes = (actual - predicted) ** 2 - actual**2
        errors[1:, out] = weights[out] * np.cumsum(changes, axis=1).T
    return errors


def _simplest(errors: Array, ncomp: int | None) -> tuple[int, int]:
    """The stiffest splines, and fewest components, that are not clearly worse than the best.

    ``errors`` has shape (stiffness, components, nchan). The scatter between channels, not a
    noise level, says what is clear, since a smoothed archive's noise is far from white.
    """

    def first_adequate(options: Array) -> int:
        excess = options - options[np.argmin(options.sum(axis=1))]
        return int(np.argmax(excess.sum(axis=1) <= _SIGMAS * np.linalg.norm(excess, axis=1)))

    best = errors.sum(axis=2).argmin(axis=0)
    if ncomp is None:
        ncomp = first_adequate(errors[best, np.arange(len(best))])
    return first_adequate(errors[:, ncomp]), ncomp
