"""Does the pulse move through an observation? The subintegrations answer, with no template.

Their band-averaged profiles are summed along trial parabolas in time. Each harmonic has its
own unknown noise level, so coloured noise and passing interference make no pulse.
"""

import numpy as np
from scipy import fft, special

from .._arrays import Array
from .._interference import stronger_undispersed
from ..dispersion import phasors, wrap
from ..doubts import Doubt
from ._blocks import Blocks

_GRIDS = ((2.0, 257, 32), (0.02, 21, 64), (0.002, 21, 64))  # turns each way, trials, harmonics
_CURVED = 6  # blocks needed to fit a curvature too
_NO_PULSE = 1e-9  # the chance of noise that counts as a pulse; thousands of tracks are tried
_SLIGHT, _GROSS = 0.02, 0.1  # shares of the timing information lost to smearing
_SLIGHT_CHANCE, _GROSS_CHANCE = 1e-5, 1e-3  # that noise and jitter alone make such a drift
_BRIGHT = 3  # log-likelihood for the pulse in each block, above which its phase is known
_GAIN = 15  # in log-likelihood, that a gross drift must bring
_CLEAR_SNR = 8  # above which a block's own peak is no peak of noise
_SAME_PEAK = 0.3  # of that peak's height, which the track must reach for it to be the pulse's


def find_drift(summary: Blocks, undispersed: Blocks) -> Doubt | None:
    """A warning, if the pulse moves by enough to smear the average."""
    filled = summary.counts > 0
    times, profiles = summary.times[filled], summary.profiles[filled]
    if len(times) < 2 or not np.ptp(times):
        return None
    track = best_track(profiles, times)
    aligned = follow(profiles, track)
    evidence = _evidence(aligned)
    nharm = int(np.argmax(_excess(evidence))) + 1
    no_pulse = special.gammaincc(nharm, max(evidence[:nharm].sum(), 0)) > _NO_PULSE
    at_zero = follow(undispersed.profiles[filled], track)
    if no_pulse or stronger_undispersed(aligned.sum(axis=0)[:nharm], at_zero.sum(axis=0)[:nharm]):
        return None

    aligned, k = aligned[:, :nharm], np.arange(1, nharm + 1)
    pulse = aligned.mean(axis=0) * (1 - 1 / np.maximum(evidence[:nharm], 1))
    kept = np.abs(phasors(track, nharm).mean(axis=0)) ** 2
    lost = 1 - np.average(kept, weights=np.abs(k * pulse) ** 2)
    gain = _excess(evidence).max() - _excess(_evidence(profiles)).max()
    chance = _chance(aligned, pulse, track) if len(times) > 2 else 1.0  # two leave no scatter
    # Too far or too faint for first order alone: a track could chase peaks of noise.
    risky = lost > _GROSS or evidence[:nharm].sum() < _BRIGHT * len(times)
    proven = gain > _GAIN and (chance < _GROSS_CHANCE or len(times) < _CURVED)
    if not (lost > _SLIGHT and (proven if risky else chance < _SLIGHT_CHANCE)):
        return None
    moved = f"the pulse drifts by {np.ptp(track):.2g} turns through the subintegrations"
    return Doubt("drift", f"{moved}, which smears their average", gross=bool(lost >= _GROSS))


def pulse_track(summary: Blocks, drifts: bool) -> Array:
    """Roughly how many turns after the fitted pulse each block's own comes, shape (nblock,)."""
    profiles, filled = summary.profiles, summary.counts > 0
    track, size = np.zeros(len(profiles)), 8 * profiles.shape[1]
    if drifts and np.ptp(summary.times[filled]):
        track[filled] = best_track(profiles[filled], summary.times[filled])
    correlations = fft.irfft(np.insert(follow(profiles, track), 0, 0, axis=1), size) * size / 2
    centre = np.argmax(correlations.sum(axis=0))
    peaks = correlations.max(axis=1)
    noise = np.linalg.norm(summary.pulse) * np.sqrt(summary.counts / (2 * summary.pulse.shape[1]))
    clear = (peaks > _CLEAR_SNR * noise) & (correlations[:, centre] > _SAME_PEAK * peaks)
    own = wrap((correlations.argmax(axis=1) - centre) / size)
    return track + wrap(centre / size) + clear * own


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
            # The trial tracks go in parts, to keep memory small.
            parts = np.array_split(track + np.outer(steps, shape), 1 + trials * len(x) // 1024)
            scores = [_excess(_evidence(follow(low, part))).max(axis=1) for part in parts]
            track += steps[np.argmax(np.concatenate(scores))] * shape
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


def _chance(aligned: Array, pulse: Array, track: Array) -> float:
    """An F test of the track against the blocks' scatter about it, which includes jitter."""
    terms = 1 + (len(track) >= _CURVED)
    spare = len(track) - terms - 1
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
