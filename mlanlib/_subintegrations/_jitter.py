"""Jitter as a statistic: the scatter of phases about a smooth track, beyond their errors."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from .._arrays import Array

LEAST_POINTS, _LEAST_DOF = 8, 5  # and the degrees of freedom that a parabola then leaves
_CHANCE = 0.002  # that noise alone passes for jitter
_LEAST_EXCESS = 1.25  # in variance; error bars are not known well enough to claim less
_POINTS_PER_DEGREE = 5  # of the track, so that most points are left to measure the scatter
_NULL = 100  # times the least variance: such a point does little to fix the track
_MAX_DEGREE = 7  # enough for a whole orbit of a poorly modelled binary
_OUTLIER = 6  # times the typical residual: a wrong peak or interference, and not jitter


def jitter_rate(times: Array, offsets: Array, variances: Array, durations: Array) -> float:
    """The J for which ``offsets`` scatter with ``variances + J / durations``; 0 if unneeded.

    All have shape (n,). A poor ephemeris moves the pulse smoothly, so the scatter is taken
    about a polynomial: a parabola, or a higher one if there are points to spare.
    """
    if len(times) < LEAST_POINTS or not np.ptp(times):
        return 0.0
    degree = np.clip(sum(variances < _NULL * min(variances)) // _POINTS_PER_DEGREE, 2, _MAX_DEGREE)
    design = legvander(2 * (times - times.min()) / np.ptp(times) - 1, degree)
    # The worst point goes first, since it drags the track away from its neighbours.
    for dof in range(len(times) - degree - 1, _LEAST_DOF - 1, -1):
        rate = likeliest_rate(design, offsets, variances, durations)
        pulls = np.abs(_pulls(design, offsets, variances + rate / durations))
        if pulls.max() <= _OUTLIER * np.median(pulls) / special.ndtri(0.75) or dof == _LEAST_DOF:
            break
        variances = np.where(pulls == pulls.max(), np.inf, variances)
    chi2 = np.sum(_pulls(design, offsets, variances) ** 2)
    if chi2 < _LEAST_EXCESS * dof or special.chdtrc(dof, chi2) > _CHANCE:
        return 0.0
    # Dividing by a variance from few points inflates a pull, as in Student's t.
    weights = 1 / (variances * durations + rate)
    return rate / (1 - 2 / max(weights.sum() ** 2 / sum(weights**2) - degree - 1, _LEAST_DOF))


def likeliest_rate(design: Array, offsets: Array, variances: Array, durations: Array) -> float:
    """That J for the scatter about a fit of ``design`` (n, nterm), by Fisher scoring."""
    rate = 0.0
    for _ in range(20):  # it settles in a few steps
        total = variances + rate / durations
        basis = np.linalg.qr(design / total[:, None] ** 0.5)[0]
        # Each squared pull should be one, less what the track absorbs. Noisy points say little.
        expected, weights = 1 + 1e-9 - np.sum(basis**2, axis=1), 1 / (total * durations)
        step = weights @ (_pulls(design, offsets, total) ** 2 - expected) / (weights**2 @ expected)
        rate = max(rate + step, 0.0)
    return float(rate)


def _pulls(design: Array, offsets: Array, variances: Array) -> Array:
    whitened, target = design / variances[:, None] ** 0.5, offsets / variances**0.5
    return target - whitened @ np.linalg.lstsq(whitened, target)[0]
