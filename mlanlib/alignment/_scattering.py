"""Step 4: should each fit measure the scattering, and how much does the template hold?

Two things can show scattering. The observations may differ as changes of a scattering time
would make them. Or the average pulse may grow a tail toward low frequencies; then scattering is
fitted unless the observations show that it is steady, since a change too small to detect can
still move a TOA by several errors. The chapter on scattering derives both tests.

Times here are in turns, at the frequency that `find_scattering` is given.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import amplitudes_of, as_reals, least_squares, shared_profile
from ._sample import Sample
from ._tail import CLEAR, HINT, TRIAL_TIMES, fit_tail

# The thresholds were chosen by trial, to find scattering in about 1% of pulsars that have none.
_SPREAD = 0.2  # the rms by which a scattering time is expected to vary, as a share of itself
_LEAST_ERROR = 0.05  # of a time found from changes, whose formal error is often too small
_LOG_ODDS = 4.0  # by which the observations must favour that variation
_STRONG = 60.0  # log odds; weaker changes give too short a time, so a clear tail's is taken
_UNEXPLAINED = 0.2  # of the chi-square gained: with more left over, it is some other change
_CHROMATIC = 6.0  # chi-square by which scattering must beat the same change at all frequencies
_LONGER = 10.0  # times the average's tail: changes that need a longer time are not of that tail
_INDICES = -6.5, -2.0  # wider than any screen gives
_INDEX_SIGMAS = 4  # the index leaves -4 only when the data insist
_BRIGHTEST = 64  # observations used; fainter ones add little
_MAX_STEPS = 20


class Found(NamedTuple):
    """Scattering that each fit should measure."""

    time: float
    """What the average holds."""
    time_err: float
    scat_index: float
    differ: bool
    """Whether the observations' times were seen to differ."""


def find_scattering(
    sample: Sample, ref_freq: float, time: float | None, index: float | None
) -> Found | None:
    """None if scattering is absent or steady. A ``time`` or ``index`` that is given is held."""
    if not len(sample.positions) or np.count_nonzero(sample.weights.any(axis=0)) < 2:
        return None
    law = -4.0 if index is None else index
    changes = _Changes(sample, ref_freq)
    log_odds = partial(changes.log_odds, index=law)
    tail, likeliest = fit_tail(sample, ref_freq, law, log_odds), max(TRIAL_TIMES, key=log_odds)
    odds = log_odds(likeliest)
    if odds < _LOG_ODDS:
        if not tail.counts:
            return None
        held = (tail.time, tail.time_err) if time is None else (time, 0.0)
        return Found(*held, law, False)

    fit = changes.best_fit(likeliest if time is None else time, law, time is None, False)
    if index is None:
        freer = changes.best_fit(fit.time, law, time is None, True)
        fit = freer if fit.chi2 - freer.chi2 > _INDEX_SIGMAS**2 else fit
    gain = changes.fit(fit.time, fit.scat_index, steps=0).chi2 - fit.chi2
    # Jitter or a change in the magnetosphere may do as well, but leave no tail in the average.
    advantage = changes.best_fit(fit.time, 0.0, True, False).chi2 - fit.chi2
    noise = 2 * len(fit.changes) ** 0.5  # the rms of that difference, if both only fit noise
    tailed = tail.gain > (HINT if fit.time / 2 < tail.time < 2 * fit.time else CLEAR)
    if (
        changes.leftover(fit) > _UNEXPLAINED * gain
        or advantage < (-_CHROMATIC - noise if tailed else _CHROMATIC)
        or not (_INDICES[0] < fit.scat_index < _INDICES[1] or index is not None)
        # Red noise that channels share passes for changes of a tail far longer than there is.
        or (tailed and time is None and not tail.counts and fit.time > _LONGER * tail.time)
    ):
        return None
    allowed = log_odds(tail.time) > odds - _LOG_ODDS
    if time is None and tail.counts and allowed and odds < _STRONG:
        fit = changes.fit(tail.time, fit.scat_index)._replace(time_err=tail.time_err)
    error = 0.0
    if time is None:  # a short time is barely measured, but no observation's can be negative
        time = max(fit.time, -np.min(fit.changes + fit.weights**-0.5), 0)
        error = max(fit.time_err, _LEAST_ERROR * time)
    return Found(float(time), float(error), fit.scat_index, True)


class _Fit(NamedTuple):
    """All the observations, each with its own phase, DM and scattering time."""

    time: float
    """Their mean time."""
    scat_index: float
    changes: Array
    """Each one's time less the mean, shape (n,)."""
    weights: Array
    """The inverse variances of those."""
    residuals: Array
    """Shape (n, nsub, nharm)."""
    chi2: float
    time_err: float = 0.0


class _Changes:
    """The differences between observations, as changes of scattering.

    One portrait cannot tell scattering from a pulse's own tail. But the shape of a *change*
    depends on how much scattering there is already, so the changes fix the mean time. The
    profile is free in each subband, and no evolution of it can pass for a change.
    """

    def __init__(self, sample: Sample, ref_freq: float) -> None:
        rows = np.argsort(-sample.weights.sum(axis=1))[:_BRIGHTEST]
        self.sample = sample
        self.weights, self.x = sample.weights[rows], sample.freqs[rows] / ref_freq
        self.data, self.centred = sample.pulses + sample.residuals[rows], sample.centred()[rows]

    def log_odds(self, time: float, index: float) -> float:
        """The log odds that the times vary about ``time`` by `_SPREAD`, against not at all."""
        steps, weights = self._steps(self.sample.pulses, self.centred, np.array(time), index)
        changes, varied = steps[:, -1], 1 / (1 / weights + (_SPREAD * time) ** 2)

        def log_likelihood(w: Array) -> float:  # Gaussian, with the mean change marginalised
            misses = changes - np.average(changes, weights=w)
            return float(np.log(w).sum() - np.log(w.sum()) - w @ misses**2) / 2

        return log_likelihood(varied) - log_likelihood(weights)

    def fit(self, time: float, index: float, steps: int = _MAX_STEPS) -> _Fit:
        """Each observation's phase, DM and change, given the mean time and the index."""
        own, nharm = np.zeros((len(self.data), 3)), self.data.shape[-1]
        for left in range(steps, -1, -1):
            phases, sweeps, changes = own.T[..., None]
            taus, held = (time + changes) * self.x**index, time * self.x**index
            kernel = self.sample.delay(phases + sweeps * self.x**-2)
            kernel *= scattering_kernel(taus, nharm, held)
            model = shared_profile(self.data, kernel, self.weights)
            step, weights = self._steps(model, self.data - model, time + changes, index)
            # The profile holds their mean, in which a well measured change counts no more than
            # the rest: it is one draw from the spread.
            shares = 1 / (1 / weights + (_SPREAD * time) ** 2)
            step -= np.average(own + step, axis=0, weights=shares)
            if not left or weights @ step[:, -1] ** 2 < 1e-4:
                break
            # A longer step than about half the pulse's width could skip the maximum.
            own += step / np.maximum(1, nharm / 2 * np.abs(step[:, -1:]) / (1 + nharm * time))
        chi2 = float(np.sum(as_reals(self.data - model, self.weights) ** 2))
        return _Fit(time, index, own[:, -1], weights, self.data - model, chi2)

    def best_fit(self, time: float, index: float, free_time: bool, free_index: bool) -> _Fit:
        """`fit`, at the best mean time or index, or both, near those given."""
        shared, free = np.array([time, index]), np.array([free_time, free_index])

        def residuals(values: Array) -> Array:
            shared[free] = values
            return as_reals(self.fit(*shared).residuals, self.weights)

        if not free.any():
            return self.fit(time, index)
        low, high = np.array([[0, -10], [2, 2]])[:, free]
        best, errors = least_squares(residuals, shared[free], low, high)
        shared[free] = best.x
        return self.fit(*shared.tolist())._replace(time_err=float(errors[0]) * free_time)

    def leftover(self, fit: _Fit) -> float:
        """Chi-square, beyond what noise might leave, that still goes with the fitted changes."""
        root = np.sqrt(self.weights)[..., None]
        levers = root * fit.changes[:, None, None] * np.log(self.x)[..., None] ** [0, 1]
        basis = np.linalg.qr(levers.reshape(-1, 2))[0]
        pattern = basis.T @ (root * fit.residuals).reshape(len(basis), -1)
        return float(np.sum(np.abs(pattern) ** 2) - 2 * pattern.size - 4 * pattern.size**0.5)

    def _steps(
        self, model: Array, residuals: Array, times: Array, index: float
    ) -> tuple[Array, Array]:
        """The changes of phase, DM and time (n, 3) that best explain ``residuals`` to first
        order, and the inverse variance of each change of time (n,)."""
        scale, nharm = self.x**index, model.shape[-1]
        tail = scale[..., None] * scattering_kernel(times * scale, nharm)
        delays = np.stack(np.broadcast_arrays(1, self.x[..., None] ** -2, tail), axis=-2)
        model = model[..., None, :]
        slopes = -2j * np.pi * np.arange(1, nharm + 1) * delays * model
        slopes -= amplitudes_of(model, slopes) * model  # each subband's amplitude is free
        score = np.einsum("nc,nci->ni", self.weights, np.vecdot(slopes, residuals[..., None, :]))
        information = np.einsum("nc,ncij->nij", self.weights, slopes.conj() @ slopes.mT).real
        # With a slight ridge, since one scintle cannot tell phase from DM.
        covariance = np.linalg.inv(information * (1 + 1e-10 * np.eye(3)))
        return np.vecdot(covariance, score.real[:, None]), 1 / covariance[:, -1, -1]
