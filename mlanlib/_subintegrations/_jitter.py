"""Jitter as a statistic: the scatter of phases about a smooth track, beyond their errors.

At the rate J, a phase has its noise's variance plus J over its duration.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from .._arrays import Array

LEAST_POINTS = 8  # phases that one archive needs to prove its own jitter
_LEAST_DOF = 5  # the degrees of freedom that a parabola leaves of those
_CHANCE = 0.002  # that noise alone passes for jitter
_LEAST_EXCESS = 1.25  # in variance; error bars are not known well enough to claim less
_POINTS_PER_DEGREE = 5  # of the track, so that most points are left to measure the scatter
_NULL = (
    100  # a point with this many times the least variance is a null, and hardly fixes the track
)
_MIN_DEGREE = 2  # a wrong period and its derivative
_MAX_DEGREE = 7  # enough for a whole orbit of a poorly modelled binary


class Phases(NamedTuple):
    """Where the pulse is in each of n stretches of time. All have shape (n,)."""

    times: Array
    """Seconds."""
    offsets: Array
    """Turns."""
    variances: Array
    """From noise alone, in turns squared."""
    durations: Array
    """Seconds."""

    def take(self, which: Array) -> "Phases":
        """Those that ``which`` selects."""
        return Phases(*(column[which] for column in self))

    def track(self) -> Array:
        """The terms (n, nterm) of the polynomial by which a poor ephemeris may move the pulse.

        It is a parabola, or a higher one if there are points to spare. Under five points get a
        lower one, so that some scatter is left.
        """
        useful = np.sum(self.variances < _NULL * self.variances.min())
        degree = np.clip(useful // _POINTS_PER_DEGREE, _MIN_DEGREE, _MAX_DEGREE)
        degree = min(degree, (len(np.unique(self.times)) - 1) // 2)
        elapsed = self.times - self.times.min()
        return legvander(2 * elapsed / (elapsed.max() or 1) - 1, degree)


def log_likelihoods(phases: Phases, track: Array, rates: Array) -> Array:
    """That of each of ``rates`` (nrate,), with a fit of ``track`` (n, nterm) integrated out."""
    errors = np.sqrt(phases.variances + rates[:, None] / phases.durations)
    # In the QR decomposition's triangle, the first nterm diagonal entries multiply to the root of
    # the determinant of the track's information. The last is the root of chi-square.
    whitened = np.column_stack([track, phases.offsets]) / errors[..., None]
    diagonal = np.abs(np.linalg.diagonal(np.linalg.qr(whitened, mode="r")))
    nterm = track.shape[1]
    chi2 = np.sum(diagonal[:, nterm:] ** 2, axis=1)
    volume = np.log(diagonal[:, :nterm]).sum(axis=1)
    return -chi2 / 2 - volume - np.log(np.sqrt(2 * np.pi) * errors).sum(axis=1)


def proven_rate(phases: Phases) -> float:
    """The J that these phases alone call for; zero if they are few, or do not need one."""
    if len(phases.times) < LEAST_POINTS or not np.ptp(phases.times):
        return 0.0
    track = phases.track()
    dof = len(track) - track.shape[1]
    chi2 = np.sum(_pulls(track, phases.offsets, phases.variances) ** 2)
    if chi2 < _LEAST_EXCESS * dof or special.chdtrc(dof, chi2) > _CHANCE:
        return 0.0
    rate = likeliest_rate(phases, track)
    # A variance from few points is often too small. Student's t with m degrees of freedom has
    # the variance m / (m - 2), so J is raised by that factor.
    weights = 1 / (phases.variances * phases.durations + rate)
    effective_dof = weights.sum() ** 2 / sum(weights**2) - track.shape[1]
    return rate / (1 - 2 / max(effective_dof, _LEAST_DOF))


def likeliest_rate(phases: Phases, track: Array) -> float:
    """The J for the scatter about a fit of ``track`` (n, nterm), by Fisher scoring."""
    rate = 0.0
    for _ in range(20):  # it settles in a few steps
        total = phases.variances + rate / phases.durations
        basis = np.linalg.qr(track / total[:, None] ** 0.5)[0]
        # Each squared pull should be one, less what the fit of the track absorbs.
        expected = 1 + 1e-9 - np.sum(basis**2, axis=1)
        weights = 1 / (total * phases.durations)  # noisy points say little of J
        excess = _pulls(track, phases.offsets, total) ** 2 - expected
        rate = max(rate + weights @ excess / (weights**2 @ expected), 0.0)
    return float(rate)


def _pulls(design: Array, offsets: Array, variances: Array) -> Array:
    """The residuals of a least-squares fit of ``design`` (n, nterm), each over its error."""
    whitened = design / variances[:, None] ** 0.5
    target = offsets / variances**0.5
    return target - whitened @ np.linalg.lstsq(whitened, target)[0]
