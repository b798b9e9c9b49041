"""Step 4: should each fit measure the scattering, and how much does the template hold?

Two things can show scattering. The observations may differ as changes of a scattering time
would make them. Or the average pulse may grow a tail toward low frequencies; then scattering is
fitted unless the observations show that it is steady, since a change too small to detect can
still move a TOA by several errors. The chapter on scattering derives both tests.

Times here are in turns, at the frequency that `find_scattering` is given.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._sample import Sample

# The thresholds were chosen by trial, to find scattering in about 1% of pulsars that have none.
_SPREAD = 0.2  # the rms by which a scattering time is expected to vary, as a share of itself
_LEAST_ERROR = 0.05  # of a time found from changes, whose formal error is often too small
_TAIL_ERROR = 0.2  # of one found from a tail, part of which may be the pulse's own evolution
_LOG_ODDS = 4.0  # by which the observations must favour that variation, or rule it out
_TAIL_GAIN = 14.0  # chi-square by which a tail must improve the model of the average
# A tail under both of these is not told from a pulse that narrows with frequency.
_SHORTEST_TAIL, _SHORTEST_SHARE = 0.006, 0.22  # in turns, and of the pulse's width
_LONGEST_SHARE = 3.0  # a longer tail would have made the pulse wider than it is
_EVOLUTION = 0.7  # of the chi-square that a tail gains: a pulse's own evolution may leave this
_STRONG = 60.0  # log odds; weaker changes give too short a time, so a clear tail's is taken
_UNEXPLAINED = 0.2  # of the chi-square gained: with more left over, it is some other change
_CHROMATIC = 6.0  # chi-square by which scattering must beat the same change at all frequencies
_LONGER = 10.0  # times the average's tail: changes that need a longer time are not of that tail
_INDICES = -6.5, -2.0  # wider than any screen gives
_INDEX_SIGMAS = 4  # the index leaves -4 only when the data insist
_BRIGHTEST = 64  # observations used; fainter ones add little
_MAX_STEPS = 20
_TRIAL_TIMES = np.geomspace(0.001, 1, 14)


class Found(NamedTuple):
    """Scattering that each fit should measure."""

    time: float
    """What the average holds."""
    time_err: float
    scat_index: float
    times: dict[int, float]
    """Each observation's, by position; empty unless they were seen to differ."""
    weights: dict[int, float]
    """Their inverse variances."""


def find_scattering(
    sample: Sample, ref_freq: float, time: float | None, index: float | None
) -> Found | None:
    """None if scattering is absent or steady. A ``time`` or ``index`` that is given is held."""
    if not len(sample.positions) or np.count_nonzero(sample.weights.any(axis=0)) < 2:
        return None
    law = -4.0 if index is None else index
    changes, tail = _Changes(sample, ref_freq), _fit_tail(sample, ref_freq, law)
    likeliest = max(_TRIAL_TIMES, key=lambda trial: changes.log_odds(trial, law))
    odds = changes.log_odds(likeliest, law)
    if odds < _LOG_ODDS:
        if not tail.alone or changes.log_odds(tail.time, law) < -_LOG_ODDS:
            return None
        held = (tail.time, tail.time_err) if time is None else (time, 0.0)
        return Found(*held, law, {}, {})

    fit = changes.best_fit(likeliest if time is None else time, law, time is None, False)
    if index is None:
        freer = changes.best_fit(fit.time, law, time is None, True)
        fit = freer if fit.chi2 - freer.chi2 > _INDEX_SIGMAS**2 else fit
    gain = changes.fit(fit.time, fit.scat_index, steps=0).chi2 - fit.chi2
    # Jitter or a change in the magnetosphere may do as well, but leave no tail in the average.
    advantage = changes.best_fit(fit.time, 0.0, True, False).chi2 - fit.chi2
    noise = 2 * len(fit.changes) ** 0.5  # the rms of that difference, if both only fit noise
    tailed = tail.gain > _TAIL_GAIN
    if (
        changes.leftover(fit) > _UNEXPLAINED * gain
        or advantage < (-_CHROMATIC - noise if tailed else _CHROMATIC)
        or not (_INDICES[0] < fit.scat_index < _INDICES[1] or index is not None)
        # Red noise that channels share passes for changes of a tail far longer than there is.
        or (tailed and time is None and not tail.alone and fit.time > _LONGER * tail.time)
    ):
        return None
    if time is None and tail.alone and odds < _STRONG:
        fit = changes.fit(tail.time, fit.scat_index)._replace(time_err=tail.time_err)
    error = 0.0
    if time is None:  # a short time is barely measured, but no observation's can be negative
        time = max(fit.time, -np.min(fit.changes + fit.weights**-0.5), 0)
        error = max(fit.time_err, _LEAST_ERROR * time)
    times = dict(zip(changes.positions, time + fit.changes, strict=True))
    weights = dict(zip(changes.positions, fit.weights, strict=True))
    return Found(float(time), float(error), fit.scat_index, times, weights)


class _Tail(NamedTuple):
    """The average, modelled as one profile that is scattered more at lower frequencies."""

    time: float
    time_err: float
    gain: float
    """The chi-square that scattering removes."""
    alone: bool
    """Whether it is clear, and explains most of the change of the pulse across the band."""


def _fit_tail(sample: Sample, ref_freq: float, index: float) -> _Tail:
    weights = sample.weights.sum(axis=0)
    seen = weights > 0
    data, x = (sample.pulses + sample.mean_residuals())[seen], sample.centres[seen] / ref_freq

    def residuals(time: float, sweep: float) -> Array:
        kernel = sample.delay(sweep * x**-2) * scattering_kernel(time * x**index, data.shape[1])
        left = data - _shared_profile(data, kernel, weights[seen])
        return _as_reals(left, weights[seen])

    # A tail delays the pulse, which the fits have taken out of the average as a DM.
    starts = [(time, -delay * time) for time in _TRIAL_TIMES[:-2] for delay in (0.3, 1, 2)]
    start = min(starts, key=lambda pair: np.linalg.norm(residuals(*pair)))
    best, errors = _least_squares(lambda pair: residuals(*pair), start, [0, -1], [1, 1])
    plain, _ = _least_squares(lambda sweep: residuals(0, *sweep), [0.0], [-1], [1])
    gain, dof = 2 * (plain.cost - best.cost), len(best.fun) - 2 * data.shape[1] - len(data)
    explains = 2 * best.cost - dof < _EVOLUTION * gain + (2 * dof) ** 0.5
    power = np.sum(np.abs(sample.pulses * sample.colour) ** 2, axis=0)
    width = np.average((2 * np.pi * np.arange(1, len(power) + 1)) ** 2, weights=power) ** -0.5
    plausible = min(_SHORTEST_TAIL, _SHORTEST_SHARE * width) < best.x[0] < _LONGEST_SHARE * width
    alone = gain > _TAIL_GAIN and plausible and explains
    error = np.hypot(errors[0], _TAIL_ERROR * best.x[0])
    return _Tail(float(best.x[0]), float(error), gain, alone)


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
        self.sample, self.positions = sample, sample.positions[rows].tolist()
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
            model = _shared_profile(self.data, kernel, self.weights)
            step, weights = self._steps(model, self.data - model, time + changes, index)
            step -= np.average(step, axis=0, weights=weights)  # the profile holds their mean
            if not left or weights @ step[:, -1] ** 2 < 1e-4:
                break
            # A longer step than about half the pulse's width could skip the maximum.
            own += step / np.maximum(1, nharm / 2 * np.abs(step[:, -1:]) / (1 + nharm * time))
        chi2 = float(np.sum(_as_reals(self.data - model, self.weights) ** 2))
        return _Fit(time, index, own[:, -1], weights, self.data - model, chi2)

    def best_fit(self, time: float, index: float, free_time: bool, free_index: bool) -> _Fit:
        """`fit`, at the best mean time or index, or both, near those given."""
        shared, free = np.array([time, index]), np.array([free_time, free_index])

        def residuals(values: Array) -> Array:
            shared[free] = values
            return _as_reals(self.fit(*shared).residuals, self.weights)

        if not free.any():
            return self.fit(time, index)
        low, high = np.array([[0, -10], [2, 2]])[:, free]
        best, errors = _least_squares(residuals, shared[free], low, high)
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
        slopes -= _amplitudes(model, slopes) * model  # each subband's amplitude is free
        score = np.einsum("nc,nci->ni", self.weights, np.vecdot(slopes, residuals[..., None, :]))
        information = np.einsum("nc,ncij->nij", self.weights, slopes.conj() @ slopes.mT).real
        # With a slight ridge, since one scintle cannot tell phase from DM.
        covariance = np.linalg.inv(information * (1 + 1e-10 * np.eye(3)))
        return np.vecdot(covariance, score.real[:, None]), 1 / covariance[:, -1, -1]


def _shared_profile(data: Array, kernel: Array, weights: Array) -> Array:
    """The best model of ``data`` (n, ..., nharm) as one profile, which each of the n rows has
    with its own ``kernel`` and amplitude. ``weights`` have shape (n, ...)."""
    amplitudes = np.ones((*weights.shape, 1))
    for _ in range(3):  # the profile and the amplitudes, each given the other
        gains = weights[..., None] * amplitudes * kernel.conj()
        norms = np.sum(gains * amplitudes * kernel, axis=0).real + 1e-300
        model = kernel * np.sum(gains * data, axis=0) / norms
        amplitudes = _amplitudes(model, data)
    return amplitudes * model


def _amplitudes(model: Array, data: Array) -> Array:
    """Eq. B1 along the last axis, which is kept with length one."""
    return (np.vecdot(model, data).real / (np.vecdot(model, model).real + 1e-300))[..., None]


def _as_reals(residuals: Array, weights: Array) -> Array:
    """Complex residuals (..., nharm) as one vector of real numbers in units of their noise."""
    return np.ascontiguousarray(residuals * weights[..., None] ** 0.5).view(float).ravel()


def _least_squares(function: Any, start: Any, low: Any, high: Any) -> tuple[Any, Array]:
    """SciPy's bounded fit of a function's residuals, and the errors of its parameters."""
    from scipy.optimize import least_squares  # slow to import

    best = least_squares(function, start, bounds=(low, high), x_scale="jac", max_nfev=15)
    return best, np.linalg.pinv(best.jac.T @ best.jac).diagonal() ** 0.5
