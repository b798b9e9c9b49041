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
_AT_ONCE = 1024  # trial tracks times blocks that are held in memory together
_CURVED = 6  # blocks needed to fit a curvature too
_NO_PULSE = 1e-9  # noise must be less likely than this to make the pulse; many tracks are tried
_SLIGHT = 0.02  # the share of the timing information that a drift must cost, to be reported
_GROSS = 0.1  # the share from which it is gross
_SLIGHT_CHANCE = (
    1e-5  # the most chance that noise and jitter made a slight drift of a bright pulse
)
_GROSS_CHANCE = 1e-3  # the same for a gross drift or a faint pulse, which must also pass _GAIN
_GAIN = 15  # log-likelihood by which the track must then beat no drift at all
_BRIGHT = 3  # log-likelihood for the pulse in each block, above which its phase is known
_CLEAR_SNR = 8  # above this, a block's highest peak is not noise
_SAME_PEAK = (
    0.3  # that peak is the pulse's if, on the track, the block has this much of its height
)
_OVERSAMPLING = 8  # trial phases for each harmonic, in finding that peak


def find_drift(summary: Blocks, undispersed: Blocks) -> Doubt | None:
    """A warning, if the pulse moves by enough to smear the average.

    ``summary`` is at the header's DM. ``undispersed`` is at zero DM, and shows up interference.
    """
    filled = summary.counts > 0
    times = summary.times[filled]
    profiles = summary.profiles[filled]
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

    aligned = aligned[:, :nharm]
    # The mean pulse, with each harmonic shrunk by the share of its power that is noise.
    pulse = aligned.mean(axis=0) * (1 - 1 / np.maximum(evidence[:nharm], 1))
    lost = _information_lost(pulse, track)
    gain = _excess(evidence).max() - _excess(_evidence(profiles)).max()
    chance = _chance(aligned, pulse, track) if len(times) > 2 else 1.0  # two leave no scatter
    faint = evidence[:nharm].sum() < _BRIGHT * len(times)
    if lost > _GROSS or faint:
        # The F test holds only to first order, and such a track could be chasing peaks of noise.
        real = gain > _GAIN and (chance < _GROSS_CHANCE or len(times) < _CURVED)
    else:
        real = chance < _SLIGHT_CHANCE
    if not (real and lost > _SLIGHT):
        return None
    moved = f"the pulse drifts by {np.ptp(track):.2g} turns through the subintegrations"
    return Doubt("drift", f"{moved}, which smears their average", gross=bool(lost >= _GROSS))


def _information_lost(pulse: Array, track: Array) -> float:
    """The share of a ``pulse``'s information on phase that smearing along ``track`` removes."""
    k = np.arange(1, len(pulse) + 1)
    kept = np.abs(phasors(track, len(pulse)).mean(axis=0)) ** 2
    return 1 - np.average(kept, weights=np.abs(k * pulse) ** 2)


def pulse_track(summary: Blocks, drifts: bool) -> Array:
    """Roughly how many turns after the fitted pulse each block's own comes, shape (nblock,)."""
    profiles = summary.profiles
    filled = summary.counts > 0
    size = _OVERSAMPLING * profiles.shape[1]
    track = np.zeros(len(profiles))
    if drifts and np.ptp(summary.times[filled]):
        track[filled] = best_track(profiles[filled], summary.times[filled])
    correlations = fft.irfft(np.insert(follow(profiles, track), 0, 0, axis=1), size) * size / 2
    centre = np.argmax(correlations.sum(axis=0))
    peaks = correlations.max(axis=1)
    noise = np.linalg.norm(summary.pulse) * np.sqrt(summary.counts / (2 * summary.pulse.shape[1]))
    # All blocks move to the peak of their sum. One with a clear peak of its own moves on to that.
    clear = (peaks > _CLEAR_SNR * noise) & (correlations[:, centre] > _SAME_PEAK * peaks)
    own = wrap((correlations.argmax(axis=1) - centre) / size)
    return track + wrap(centre / size) + clear * own


def best_track(profiles: Array, times: Array) -> Array:
    """The parabola, in turns at ``times`` (n,), along which ``profiles`` (n, nharm) add best."""
    x = (times - times.min()) / np.ptp(times) - 0.5
    shapes = [x]
    if len(x) >= _CURVED:
        shapes.append(4 * (x**2 - np.mean(x**2)))
    track = np.zeros(len(x))
    for reach, trials, nharm in _GRIDS:
        # Few blocks cannot tell a large drift from its aliases.
        steps = np.linspace(-1, 1, trials) * min(reach, (len(x) - 1) / 2)
        low = profiles[:, :nharm]
        for shape in shapes:
            # The trial tracks go in parts, to keep memory small.
            tracks = track + np.outer(steps, shape)
            parts = np.array_split(tracks, 1 + trials * len(x) // _AT_ONCE)
            scores = [_excess(_evidence(follow(low, part))).max(axis=1) for part in parts]
            track += steps[np.argmax(np.concatenate(scores))] * shape
    return track


def follow(profiles: Array, tracks: Array) -> Array:
    """``profiles`` (n, nharm) moved earlier by ``tracks`` (..., n) turns."""
    return phasors(tracks.ravel(), profiles.shape[1]).reshape(*tracks.shape, -1) * profiles


def _evidence(aligned: Array) -> Array:
    """The log-likelihood ratio for a steady signal in each harmonic; noise gives 1 on average.

    ``aligned`` (..., n, nharm) holds n blocks along one track, or along each of several.
    """
    n = aligned.shape[-2]
    first = aligned[(0,) * (aligned.ndim - 2)]  # the blocks' power is the same along any track
    power = np.sum(np.abs(first) ** 2, axis=0) + 1e-300
    steady_share = np.abs(aligned.sum(axis=-2)) ** 2 / (n * power)
    return -(n - 1) * np.log(1 + 1e-12 - steady_share)


def _excess(evidence: Array) -> Array:
    """The running sum of ``evidence``, less twice what noise gives, as in the H test."""
    return np.cumsum(evidence - 2, axis=-1)


def _chance(aligned: Array, pulse: Array, track: Array) -> float:
    """An F test of the track against the blocks' scatter about it, which includes jitter."""
    terms = 1 + (len(track) >= _CURVED)
    spare = len(track) - terms - 1
    omega = 2 * np.pi * np.arange(1, len(pulse) + 1)
    cross = aligned * pulse.conj()
    # To first order each block's slope is its curvature times its offset from the track.
    slopes = cross.imag @ omega
    curvatures = cross.real.sum(axis=1) * np.average(omega**2, weights=np.abs(pulse) ** 2)
    weights = np.maximum(curvatures, 0)
    moved = track - np.average(track, weights=weights**2)
    # Squaring each curvature would count its noise as signal, so one factor is their mean.
    explained = np.sum(weights * moved**2) * weights.mean()
    ratio = explained / terms / (slopes @ slopes / spare + 1e-300)
    return float(special.fdtrc(terms, spare, ratio))
