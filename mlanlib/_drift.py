"""Does the pulse move through an observation? The subintegrations answer, with no template.

Their band-averaged profiles are summed along trial parabolas in time. Each harmonic has its
own unknown noise level, so coloured noise and passing interference make no pulse.
"""

import numpy as np
from scipy import special

from ._arrays import Array
from .dispersion import phasors
from .doubts import Doubt
from .spectra import total_power

_BLOCKS, _HARMONICS = 64, 64  # all that is kept of an archive, however large it is
_GRIDS = ((2.0, 257, 32), (0.02, 21, 64), (0.002, 21, 64))  # turns each way, trials, harmonics
_CURVED = 6  # blocks needed to fit a curvature too
_NO_PULSE = 1e-9  # the chance of noise that counts as a pulse; thousands of tracks are tried
_SLIGHT, _GROSS = 0.02, 0.1  # shares of the timing information lost to smearing
_SLIGHT_CHANCE, _GROSS_CHANCE = 1e-5, 1e-3  # that noise and jitter alone make such a drift
_BRIGHT = 3  # log-likelihood for the pulse in each block, above which its phase is known
_GAIN = 15  # in log-likelihood, that a gross drift must bring


class Stack:
    """Profiles in up to 64 blocks of time, to which subintegrations are added one by one."""

    def __init__(self, count: int, nbin: int) -> None:
        blocks, self._total = min(count, _BLOCKS), count
        # Dedispersed, and at zero DM. The Nyquist harmonic has no phase to follow.
        self._profiles = np.zeros((2, blocks, min((nbin - 1) // 2, _HARMONICS)), complex)
        self._times, self._counts = np.zeros((2, blocks))

    def add(self, index: int, seconds: float, spectrum: Array, sweeps: Array) -> None:
        """Add the ``index``-th, from the harmonics (nchan, nharm) of its live channels.

        ``sweeps`` (2, nchan) are the turns that line them up at the pulsar's DM and at zero.
        """
        block, nharm = index * len(self._times) // self._total, self._profiles.shape[2]
        scaled = spectrum[:, :nharm] / np.sqrt(total_power(spectrum))[:, None]
        for profiles, sweep in zip(self._profiles, sweeps, strict=True):
            profiles[block] += np.sum(scaled * phasors(sweep, nharm), axis=0)
        self._times[block] += seconds
        self._counts[block] += 1

    def drift(self) -> Doubt | None:
        """A warning, if the pulse moves by enough to smear the average."""
        filled = self._counts > 0
        times = self._times[filled] / self._counts[filled]
        if len(times) < 2 or not np.ptp(times):
            return None
        profiles, undispersed = self._profiles[:, filled]
        track = best_track(profiles, times)
        aligned = follow(profiles, track)
        evidence = _evidence(aligned)
        nharm, noise_chance = _pulse(evidence)
        if noise_chance > _NO_PULSE or _is_interference(
            aligned, follow(undispersed, track), nharm
        ):
            return None

        aligned, k = aligned[:, :nharm], np.arange(1, nharm + 1)
        pulse = aligned.mean(axis=0) * (1 - 1 / np.maximum(evidence[:nharm], 1))
        kept = np.abs(phasors(track, nharm).mean(axis=0)) ** 2
        lost = 1 - np.average(kept, weights=np.abs(k * pulse) ** 2)
        gain = _excess(evidence).max() - _excess(_evidence(profiles)).max()
        chance = _chance(aligned, pulse, track)
        if lost > _GROSS or evidence[:nharm].sum() < _BRIGHT * len(times):
            # Too far or too faint for first order alone: a track could chase peaks of noise.
            real = gain > _GAIN and (chance < _GROSS_CHANCE or len(times) < _CURVED)
        else:
            real = chance < _SLIGHT_CHANCE
        if real and lost > _SLIGHT:
            moved = f"the pulse drifts by {np.ptp(track):.2g} turns through the subintegrations"
            doubt = Doubt("drift", f"{moved}, which smears their average")
            doubt.gross = bool(lost >= _GROSS)
            return doubt
        return None


def best_track(profiles: Array, times: Array) -> Array:
    """The parabola, in turns at ``times`` (n,), along which ``profiles`` (n, nharm) add best."""
    x = (times - times.min()) / np.ptp(times) - 0.5
    shapes = [x, 4 * (x**2 - np.mean(x**2))][: 1 + (len(x) >= _CURVED)]
    track = np.zeros(len(x))
    for reach, trials, nharm in _GRIDS:
        # Few blocks cannot tell a large drift from its aliases.
        steps = np.linspace(-1, 1, trials) * min(reach, (len(x) - 1) / 2)
        low = profiles[:, :nharm]
        for shape in shapes:
            tracks = track + np.outer(steps, shape)
            parts = np.array_split(tracks, 1 + tracks.size // 1024)  # to keep memory small
            scores = [_excess(_evidence(follow(low, part))).max(axis=1) for part in parts]
            track = tracks[np.argmax(np.concatenate(scores))]
    return track


def follow(profiles: Array, tracks: Array) -> Array:
    """``profiles`` (n, nharm) moved earlier by ``tracks`` (..., n) turns."""
    return phasors(tracks.ravel(), profiles.shape[1]).reshape(*tracks.shape, -1) * profiles


def _evidence(aligned: Array) -> Array:
    """The log-likelihood ratio for a steady signal in each harmonic; noise gives Exp(1)."""
    n = aligned.shape[-2]
    power = np.sum(np.abs(aligned[(0,) * (aligned.ndim - 2)]) ** 2, axis=0) + 1e-300
    return -(n - 1) * np.log(1 + 1e-12 - np.abs(aligned.sum(axis=-2)) ** 2 / (n * power))


def _excess(evidence: Array) -> Array:
    """That of the first 1, 2, ... harmonics, less twice what noise gives: the H test's rule."""
    return np.cumsum(evidence - 2, axis=-1)


def _pulse(evidence: Array) -> tuple[int, float]:
    """How many harmonics hold the pulse, and the chance that noise gives as much in them."""
    nharm = int(np.argmax(_excess(evidence))) + 1
    return nharm, float(special.gammaincc(nharm, max(evidence[:nharm].sum(), 0)))


def _is_interference(aligned: Array, undispersed: Array, nharm: int) -> bool:
    """Whether what moves is stronger at zero DM. If the two are alike, it gets the benefit."""
    ours, other = (total_power(x.sum(axis=0)[:nharm].copy()) for x in (aligned, undispersed))
    return bool(other > 1.02 * ours)


def _chance(aligned: Array, pulse: Array, track: Array) -> float:
    """An F test of the track against the blocks' scatter about it, which includes jitter."""
    terms = 1 + (len(track) >= _CURVED)
    if (spare := len(track) - terms - 1) < 1:
        return 1.0
    omega, cross = 2 * np.pi * np.arange(1, len(pulse) + 1), aligned * pulse.conj()
    # To first order each block's slope is its curvature times its offset from the track.
    slopes = cross.imag @ omega
    curvatures = cross.real.sum(axis=1) * np.average(omega**2, weights=np.abs(pulse) ** 2)
    weights = np.maximum(curvatures, 0)
    moved = track - np.average(track, weights=weights**2)
    # Without the noise in each curvature, which would count as leverage.
    explained = np.sum(weights * moved**2) * weights.mean()
    ratio = explained / terms / (slopes @ slopes / spare + 1e-300)
    return float(special.fdtrc(terms, spare, ratio))
