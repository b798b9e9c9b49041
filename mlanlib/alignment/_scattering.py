"""Step 4: should each fit measure the scattering, and how much does the template hold?

Two things can show scattering. The observations may differ as changes of a scattering time
would make them. Or the average pulse may grow a tail toward low frequencies; then scattering is
fitted unless the observations show that it is steady, since a change too small to detect can
still move a TOA by several errors. `_verdict.py` holds the rules, and the chapter on scattering
that varies derives both tests.

Times here are in turns, at the frequency that `find_scattering` is given.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import amplitudes_of, as_reals, least_squares, shared_profile
from ._sample import Sample
from ._tail import TRIAL_TIMES, Tail, fit_tail
from ._verdict import (
    ChangeEvidence,
    Rule,
    changes_find,
    changes_veto,
    tail_find,
    tail_gives_time,
    times_vary,
)

_USUAL_INDEX = -4.0
_INDEX_SIGMAS = 4  # by which the data must rule out the usual index, for another to be taken
_SPREAD = 0.2  # the rms by which a scattering time is expected to vary, as a share of itself
_LEAST_ERROR = 0.05  # of a time found from changes, whose formal error is often too small
_BRIGHTEST = 64  # observations used; fainter ones add little
_LEFT_SIGMAS = 2  # of noise, allowed for in what the changes leave unexplained
_TIME_BOUNDS = 0, 2  # turns
_INDEX_BOUNDS = -10, 2
_MAX_STEPS = 20
_CONVERGED = 1e-4  # the chi-square that one more step would gain
_RIDGE = 1e-10  # added to a diagonal, as a share of it


class Found(NamedTuple):
    """Scattering that each fit should measure."""

    time: float
    """What the average holds."""
    time_err: float
    scat_index: float
    differ: bool
    """Whether the observations' times were seen to differ."""


class Decision(NamedTuple):
    """Whether each fit should measure the scattering, and why."""

    rule: Rule
    found: Found | None = None
    """None if it should not."""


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


def find_scattering(
    sample: Sample, ref_freq: float, time: float | None, index: float | None
) -> Decision:
    """Judge the changes if there are any, or else the tail. A given time or index is held."""
    if not len(sample.positions) or np.count_nonzero(sample.weights.any(axis=0)) < 2:
        return Decision(Rule.NO_BAND)
    law = _USUAL_INDEX if index is None else index
    changes = _Changes(sample, ref_freq)
    log_odds_at = partial(changes.log_odds, index=law)
    tail = fit_tail(sample, ref_freq, law, log_odds_at)
    likeliest = max(TRIAL_TIMES, key=log_odds_at)
    log_odds = log_odds_at(likeliest)
    if not times_vary(log_odds):
        return _by_tail(tail, time, law)

    free_time = time is None
    fit = changes.best_fit(likeliest if time is None else time, law, free_time=free_time)
    if index is None:
        freer = changes.best_fit(fit.time, law, free_time=free_time, free_index=True)
        if fit.chi2 - freer.chi2 > _INDEX_SIGMAS**2:
            fit = freer
    evidence = changes.evidence(fit, time_given=not free_time, index_given=index is not None)
    tail_counts = tail.veto is None
    if veto := changes_veto(evidence, tail.evidence, tail_counts):
        return Decision(veto)

    rule = changes_find(evidence)
    if time is not None:
        return Decision(rule, Found(float(time), 0.0, fit.scat_index, differ=True))
    if tail_counts and tail_gives_time(tail.evidence, log_odds):
        fit = changes.fit(tail.evidence.time, fit.scat_index)._replace(time_err=tail.time_err)
    return Decision(rule, _measured(fit))


def _by_tail(tail: Tail, time: float | None, index: float) -> Decision:
    """The decision when the observations are not seen to differ."""
    if tail.veto:
        return Decision(tail.veto)
    if time is None:
        found = Found(tail.evidence.time, tail.time_err, index, differ=False)
    else:
        found = Found(time, 0.0, index, differ=False)
    return Decision(tail_find(tail.evidence), found)


def _measured(fit: _Fit) -> Found:
    """The mean time of ``fit``, and its error."""
    # A short mean time is barely measured. It must be long enough that no observation's own
    # time is negative by more than its error.
    least = -np.min(fit.changes + fit.weights**-0.5)
    time = max(fit.time, least, 0)
    error = max(fit.time_err, _LEAST_ERROR * time)
    return Found(float(time), float(error), fit.scat_index, differ=True)


class _Changes:
    """The differences between observations, as changes of scattering.

    One portrait cannot tell scattering from a pulse's own tail. But the shape of a *change*
    depends on how much scattering there is already, so the changes fix the mean time. The
    profile is free in each subband, and no evolution of it can pass for a change.
    """

    def __init__(self, sample: Sample, ref_freq: float) -> None:
        rows = np.argsort(-sample.weights.sum(axis=1))[:_BRIGHTEST]
        self.sample = sample
        self.weights = sample.weights[rows]
        self.x = sample.freqs[rows] / ref_freq
        self.data = sample.pulses + sample.residuals[rows]
        self.centred = sample.centred()[rows]

    def log_odds(self, time: float, index: float) -> float:
        """The log odds that the times vary about ``time`` by `_SPREAD`, against not at all."""
        steps, weights = self._steps(self.sample.pulses, self.centred, np.array(time), index)
        changes = steps[:, -1]

        def log_likelihood(w: Array) -> float:  # Gaussian, with the mean change marginalised
            misses = changes - np.average(changes, weights=w)
            return float(np.log(w).sum() - np.log(w.sum()) - w @ misses**2) / 2

        return log_likelihood(_with_spread(weights, time)) - log_likelihood(weights)

    def fit(self, time: float, index: float, steps: int = _MAX_STEPS) -> _Fit:
        """Each observation's phase, DM and change, given the mean time and the index."""
        own = np.zeros((len(self.data), 3))  # each one's phase, sweep and change of time
        nharm = self.data.shape[-1]
        for steps_left in range(steps, -1, -1):
            phases, sweeps, changes = own.T[..., None]
            model = self._model(phases + sweeps * self.x**-2, time + changes, time, index)
            step, weights = self._steps(model, self.data - model, time + changes, index)
            # The shared profile takes up anything that is common to all, so keep the mean zero.
            step -= np.average(own + step, axis=0, weights=_with_spread(weights, time))
            if not steps_left or weights @ step[:, -1] ** 2 < _CONVERGED:
                break
            # A longer step than about half the pulse's width could skip the maximum.
            own += step / np.maximum(1, nharm / 2 * np.abs(step[:, -1:]) / (1 + nharm * time))
        residuals = self.data - model
        chi2 = float(np.sum(as_reals(residuals, self.weights) ** 2))
        return _Fit(time, index, own[:, -1], weights, residuals, chi2)

    def best_fit(
        self, time: float, index: float, *, free_time: bool, free_index: bool = False
    ) -> _Fit:
        """`fit`, at the best mean time or index, or both, near those given."""
        if not (free_time or free_index):
            return self.fit(time, index)
        shared = np.array([time, index])
        free = np.array([free_time, free_index])

        def residuals(values: Array) -> Array:
            shared[free] = values
            return as_reals(self.fit(*shared).residuals, self.weights)

        low, high = np.transpose([_TIME_BOUNDS, _INDEX_BOUNDS])[:, free]
        best, errors = least_squares(residuals, shared[free], low, high)
        shared[free] = best.x
        time_err = float(errors[0]) if free_time else 0.0
        return self.fit(*shared.tolist())._replace(time_err=time_err)

    def evidence(self, fit: _Fit, *, time_given: bool, index_given: bool) -> ChangeEvidence:
        """How ``fit`` compares with no change, and with one that is alike at all frequencies."""
        steady = self.fit(fit.time, fit.scat_index, steps=0)
        achromatic = self.best_fit(fit.time, 0.0, free_time=True)
        return ChangeEvidence(
            time=fit.time,
            scat_index=fit.scat_index,
            gain=steady.chi2 - fit.chi2,
            left=self._unexplained(fit),
            lead=achromatic.chi2 - fit.chi2,
            lead_err=2 * len(fit.changes) ** 0.5,
            time_given=time_given,
            index_given=index_given,
        )

    def _unexplained(self, fit: _Fit) -> float:
        """The chi-square, beyond noise, of a further shape that goes with the fitted changes.

        That shape is free, and has a level and a slope in the logarithm of frequency.
        """
        root = np.sqrt(self.weights)[..., None]
        levers = root * fit.changes[:, None, None] * np.log(self.x)[..., None] ** [0, 1]
        basis = np.linalg.qr(levers.reshape(-1, 2))[0]
        shape = basis.T @ (root * fit.residuals).reshape(len(basis), -1)
        dof = 2 * shape.size
        return float(np.sum(np.abs(shape) ** 2) - dof - _LEFT_SIGMAS * (2 * dof) ** 0.5)

    def _model(self, delays: Array, times: Array, mean_time: float, index: float) -> Array:
        """The best profile of each subband, with each observation's ``delays`` and time."""
        scale = self.x**index
        kernel = self.sample.delay(delays)
        kernel *= scattering_kernel(times * scale, self.data.shape[-1], mean_time * scale)
        return shared_profile(self.data, kernel, self.weights)

    def _steps(
        self, model: Array, residuals: Array, times: Array, index: float
    ) -> tuple[Array, Array]:
        """The changes of phase, DM and time (n, 3) that best explain ``residuals`` to first
        order, and the inverse variance of each change of time (n,)."""
        scale = self.x**index
        nharm = model.shape[-1]
        tail = scale[..., None] * scattering_kernel(times * scale, nharm)
        delays = np.stack(np.broadcast_arrays(1, self.x[..., None] ** -2, tail), axis=-2)
        model = model[..., None, :]
        slopes = -2j * np.pi * np.arange(1, nharm + 1) * delays * model
        slopes -= amplitudes_of(model, slopes) * model  # each subband's amplitude is free
        score = np.einsum("nc,nci->ni", self.weights, np.vecdot(slopes, residuals[..., None, :]))
        information = np.einsum("nc,ncij->nij", self.weights, slopes.conj() @ slopes.mT).real
        # One scintle cannot tell phase from DM. The ridge keeps its matrix invertible.
        covariance = np.linalg.inv(information * (1 + _RIDGE * np.eye(3)))
        return np.vecdot(covariance, score.real[:, None]), 1 / covariance[:, -1, -1]


def _with_spread(weights: Array, time: float) -> Array:
    """The inverse variances of the changes, if the times also vary by `_SPREAD` of ``time``.

    However well a change is measured, it is then only one draw from that spread.
    """
    return 1 / (1 / weights + (_SPREAD * time) ** 2)
