"""Step 4: does scattering vary between the observations, and about what value?

One portrait cannot tell scattering from a pulse's own tail. But observation i is the common
profile times (1 + i w tau_0) / (1 + i w tau_i), so the shape of the *changes* fixes tau_0.
The common profile is free in each subband, and no evolution of it can pass for scattering.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from ._sample import Sample

FEWEST = 3  # observations; one difference between two could be anything
_BRIGHTEST = 64  # observations used; fainter ones add little
_FALSE_ALARM = 1e-5  # small, as a dozen common times are tried
_CHROMATIC = 6.0  # chi-square by which scattering must beat the same change at all frequencies
_UNEXPLAINED = 0.15  # of the change's power: with more left over, it is some other change
_INDICES = -6.5, -2.0  # wider than any screen gives
_INDEX_SIGMAS = 4  # the index leaves -4 only when the data insist
_STEPS = 30


class Variation(NamedTuple):
    """Scattering that varies. Times are in turns at the reference frequency."""

    common: float
    common_err: float
    scat_index: float
    times: dict[int, float]
    """By position, for the observations used."""
    weights: Array
    """Their inverse variances."""

    def excess(self, fitted: dict[int, float], period: float) -> float:
        """Seconds by which the ``fitted`` times lie above these, on average."""
        gaps = np.array([fitted.get(i, np.nan) - t * period for i, t in self.times.items()])
        seen = np.isfinite(gaps)
        return float(np.average(gaps[seen], weights=self.weights[seen])) if seen.any() else 0.0


def find_variation(
    sample: Sample, ref_freq: float, common: float | None, index: float | None
) -> Variation | None:
    """None unless scattering clearly varies. A ``common`` time or ``index`` given is held."""
    if len(sample.positions) < FEWEST or len(sample.pulses) < 2:
        return None
    joint = _Joint(sample, ref_freq)
    start = -4.0 if index is None else index
    trials = np.append(0, np.geomspace(0.1 / len(sample.colour), 1, 12))
    gain, best = max((joint.gain(t, start), t) for t in (trials if common is None else [common]))
    if special.chdtrc(len(joint.data) - 1, gain) > _FALSE_ALARM:
        return None

    free, alike = [0] * (common is None), np.zeros((len(joint.data), 3))
    fit = joint.maximise(np.array([best, start]), alike, free)
    if index is None and fit.index_pull(free) > _INDEX_SIGMAS:
        free = [*free, 1]
        fit = joint.maximise(fit.shared, fit.own, free)
        if not _INDICES[0] < fit.shared[1] < _INDICES[1]:
            return None
    if not joint.leftover(fit) < _UNEXPLAINED * gain:
        return None
    best = max(trials, key=lambda time: joint.gain(time, 0.0))
    if joint.maximise(np.array([best, 0.0]), alike, [0]).chi2 < fit.chi2 + _CHROMATIC:
        return None  # jitter, or a change in the magnetosphere, would do as well
    time, changes = fit.shared[0], fit.own[:, 2]
    error = np.linalg.pinv(fit.information[np.ix_(free, free)])[0, 0] ** 0.5 if 0 in free else 0
    if common is None:  # a short time is barely measured, but no observation's can be negative
        time = max(time, -np.min(changes + fit.weights**-0.5), 0)
    times = dict(zip(joint.positions.tolist(), (time + changes).tolist(), strict=True))
    return Variation(float(time), float(error), float(fit.shared[1]), times, fit.weights)


class _Fit(NamedTuple):
    shared: Array
    """The common time and the index."""
    own: Array
    """Each observation's phase, DM and time less the common one, shape (n, 3)."""
    weights: Array
    """The inverse variance of each one's time, shape (n,)."""
    score: Array
    information: Array
    """Of ``shared``, with all else marginalised."""
    residuals: Array
    chi2: float

    def index_pull(self, free: list[int]) -> float:
        both = [*free, 1]
        covariance = np.linalg.pinv(self.information[np.ix_(both, both)])
        return float(
            abs(covariance[-1] @ self.score[both]) / max(covariance[-1, -1], 1e-300) ** 0.5
        )


class _Joint:
    """The likelihood of all the observations together."""

    def __init__(self, sample: Sample, ref_freq: float) -> None:
        rows = np.argsort(-sample.weights.sum(axis=1))[:_BRIGHTEST]
        self.positions, self.weights = sample.positions[rows], sample.weights[rows]
        self.data, self.terms = sample.pulses + sample.residuals[rows], sample.terms()[rows]
        self.logs = np.log(sample.freqs[rows] / ref_freq)[..., None]
        self.omega = 2j * np.pi * np.arange(1, len(sample.colour) + 1)

    def gain(self, common: float, index: float) -> float:
        """The chi-square that small changes about a common time would remove."""
        own = np.zeros((len(self.data), 3))
        score, information, _ = self._linearise(np.array([common, index]), own)
        inverse = _inverse(information[:, :3, :3])
        return float(np.sum(np.vecdot(inverse[:, 2], score[:, :3]) ** 2 / inverse[:, 2, 2]))

    def maximise(self, shared: Array, own: Array, free: list[int]) -> _Fit:
        """Gauss-Newton steps in ``own``, and in the ``free`` ones of ``shared``."""
        for count in range(_STEPS):
            score, information, residuals = self._linearise(shared, own)
            inverse, mixed = _inverse(information[:, :3, :3]), information[:, 3:, :3]
            steps, coupling = np.vecdot(inverse, score[:, None, :3]), mixed @ inverse
            fit = _Fit(
                shared,
                own,
                1 / inverse[:, 2, 2],
                np.sum(score[:, 3:] - np.vecdot(mixed, steps[:, None]), axis=0),
                np.sum(information[:, 3:, 3:] - coupling @ mixed.mT, axis=0),
                residuals,
                float(np.sum(self.weights * np.vecdot(residuals, residuals).real)),
            )
            step = np.zeros(2)
            if count > 1 and free:  # the shared ones mean nothing until the times differ
                step[free] = np.linalg.pinv(fit.information[np.ix_(free, free)]) @ fit.score[free]
                reach = 0.3 * max(shared[0], 1 / len(self.omega))
                step /= max(1, abs(step[0]) / reach, abs(step[1]) / 0.5)
                step[0] = max(step[0], -shared[0])
            steps -= step @ coupling
            sizes = np.einsum("ni,nij,nj->n", steps, information[:, :3, :3], steps)
            if count > 2 and sizes.sum() + step @ fit.information @ step < 0.01:
                break
            # No step may change a profile by more than about a third of itself.
            signal = np.vecdot(self.weights, np.vecdot(self.data, self.data).real)
            own = own + steps / np.sqrt(np.maximum(1, 10 * sizes / signal))[:, None]
            own[:, 2] -= np.average(own[:, 2], weights=fit.weights)
            shared = shared + step
        return fit

    def leftover(self, fit: _Fit) -> float:
        """Chi-square, beyond what noise might leave, that still goes with the fitted times."""
        levers = fit.own[:, 2, None, None] * self.terms[..., :2]
        root = np.sqrt(self.weights)[..., None]
        basis = np.linalg.qr((root * levers).reshape(-1, levers.shape[-1]))[0]
        pattern = basis.T @ (root * fit.residuals).reshape(len(basis), -1)
        return float(np.sum(np.abs(pattern) ** 2) - 2 * pattern.size - 4 * pattern.size**0.5)

    def _linearise(self, shared: Array, own: Array) -> tuple[Array, Array, Array]:
        """Each observation's score and information in ``own`` and ``shared``; its residuals."""
        (common, index), (phase, dm, change) = shared, own.T[..., None, None]
        scaled, delay = self.omega * np.exp(index * self.logs), self.omega * np.exp(-2 * self.logs)
        old, new = 1 / (1 + common * scaled), 1 / (1 + (common + change) * scaled)
        kernel = new / old * np.exp(-phase * self.omega - dm * delay)
        amplitudes = np.ones((*self.weights.shape, 1))
        for _ in range(2):  # the common profile and the amplitudes, each given the other
            gains = self.weights[..., None] * amplitudes * kernel.conj()
            norms = np.maximum(np.sum(gains * amplitudes * kernel, axis=0).real, 1e-300)
            model = kernel * np.sum(gains * self.data, axis=0) / norms
            power = np.maximum(np.vecdot(model, model).real, 1e-300)[..., None]
            amplitudes = np.vecdot(model, self.data).real[..., None] / power
        residuals = self.data - amplitudes * model

        score, information = np.zeros((len(own), 5)), np.zeros((len(own), 5, 5))
        for c in range(model.shape[1]):  # a subband at a time, to save memory
            s, o, n, m = scaled[:, c], old[:, c], new[:, c], model[:, c, None]
            logs = np.broadcast_arrays(
                -self.omega, -delay[:, c], -s * n, s * (o - n), self.logs[:, c] * (n - o)
            )  # of the kernel, differentiated
            slopes = np.stack(logs, axis=1) * m
            slopes -= np.vecdot(m, slopes).real[..., None] / power[:, c, None] * m
            slopes = (slopes * amplitudes[:, c, None]).view(float)
            left = np.ascontiguousarray(residuals[:, c, None]).view(float)
            score += self.weights[:, c, None] * np.vecdot(slopes, left)
            information += self.weights[:, c, None, None] * (slopes @ slopes.mT)
        return score, information, residuals


def _inverse(matrices: Array) -> Array:
    """With a slight ridge, since one scintle cannot tell phase from DM."""
    return np.linalg.inv(matrices * (1 + 1e-10 * np.eye(matrices.shape[-1])))
