"""Jitter as a statistic: the scatter of phases about a smooth track, beyond their errors."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from ._arrays import Array

LEAST_POINTS = 8  # a parabola then leaves five degrees of freedom
_CHANCE = 0.002  # that noise alone passes for jitter, or for a bend in the track
_LEAST_EXCESS = 1.25  # in variance; error bars are not known well enough to claim less
_MAX_DEGREE = 7  # enough for a whole orbit of a poorly modelled binary
_PASSES = 3  # of dropping outliers, which can hide a bend in the track
_OUTLIER = 6  # times the typical residual: a wrong peak or interference, and not jitter


def jitter_rate(times: Array, offsets: Array, variances: Array, durations: Array) -> float:
    """The J for which ``offsets`` scatter with ``variances + J / durations``; 0 if unneeded.

    All have shape (n,). A poor ephemeris moves the pulse smoothly, so the scatter is taken
    about a parabola, or a higher polynomial if the offsets clearly call for one.
    """
    if len(times) < LEAST_POINTS or not np.ptp(times):
        return 0.0
    x = 2 * (times - times.min()) / np.ptp(times) - 1
    for _ in range(_PASSES):
        design = legvander(x, _degree(x, offsets, variances, durations))
        rate, _ = _solve(design, offsets, variances, durations)
        pulls = np.abs(_pulls(design, offsets, variances + rate / durations))
        keep = pulls < _OUTLIER * np.median(pulls) / special.ndtri(0.75)
        if keep.all() or keep.sum() < max(LEAST_POINTS, design.shape[1] + 3):
            break
        x, design, offsets, variances, durations = (
            values[keep] for values in (x, design, offsets, variances, durations)
        )
    dof = len(offsets) - design.shape[1]
    chi2 = np.sum(_pulls(design, offsets, variances) ** 2)
    if chi2 < _LEAST_EXCESS * dof or special.chdtrc(dof, chi2) > _CHANCE:
        return 0.0
    rate, dof = _solve(design, offsets, variances, durations)
    # Dividing by a variance from few points inflates a pull, as in Student's t.
    return rate / (1 - 2 / max(dof, LEAST_POINTS - 3))


def _degree(x: Array, offsets: Array, variances: Array, durations: Array) -> int:
    """Two, raised for as long as an F test prefers a higher degree."""
    best = 2
    for degree in range(3, min(_MAX_DEGREE, len(x) // 2 - 1) + 1):
        design, dof = legvander(x, degree), len(x) - degree - 1
        total = variances + _solve(design, offsets, variances, durations)[0] / durations
        old, new = (
            np.sum(_pulls(d, offsets, total) ** 2) for d in (design[:, : best + 1], design)
        )
        ratio = (old - new) / (degree - best) / (new / dof + 1e-300)
        if special.fdtrc(degree - best, dof, max(ratio, 0)) < _CHANCE:
            best = degree
    return best


def _solve(
    design: Array, offsets: Array, variances: Array, durations: Array
) -> tuple[float, float]:
    """The likeliest rate, by Fisher scoring, and the degrees of freedom that it rests on."""
    rate = 0.0
    for _ in range(100):
        total = variances + rate / durations
        basis = np.linalg.qr(design / total[:, None] ** 0.5)[0]
        # Each squared pull should be one, less what the track absorbs. Noisy points say little.
        expected, weights = 1 - np.sum(basis**2, axis=1), 1 / (total * durations)
        step = weights @ (_pulls(design, offsets, total) ** 2 - expected) / (weights**2 @ expected)
        old, rate = rate, max(rate + step, 0.0)
        if abs(rate - old) <= 1e-3 * rate:
            break
    return float(rate), float((weights @ expected) ** 2 / (weights**2 @ expected))


def _pulls(design: Array, offsets: Array, variances: Array) -> Array:
    whitened, target = design / variances[:, None] ** 0.5, offsets / variances**0.5
    return target - whitened @ np.linalg.lstsq(whitened, target)[0]
