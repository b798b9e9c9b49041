"""Step 2, the global search: a cheap grid over phase and DM whose peaks start the refinement.

Each channel is divided by its own total power, so that scaling it changes nothing and
interference cannot rule. Channels are summed within a few groups, and the score is the sum
of the groups' squared S/N where that is positive: a scintle counts, an inverted pulse
does not.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._arrays import Array
from ..dispersion import phasors
from ..likelihood import Evaluation, Likelihood

# The grid.
_GROUPS = 16  # of channels
_USEFUL_POWER = 0.99  # the share of the template's power that its useful harmonics hold
_FEWEST_HARMONICS = 4
_PHASES_PER_CYCLE = 4  # grid points in a cycle of the top harmonic
_DMS_PER_CYCLE = 2  # and for each cycle of it that a DM adds across the band
_BLOCK = 2**20  # grid points worked on at once

# Its peaks. A score is a squared S/N.
_RIVAL_SCORE = 0.7  # peaks this high, relative to the best, are worth refining
_MAX_PEAKS = 5
_WEAK = 100  # a lower score is not far above those of pure noise, which reach 40
_INVERTED = 1.3  # times the best score, which an upside-down template must beat by `_WEAK`
_RIDGE = 0.8  # a peak whose phase and DM have this squared correlation has no clear top

# A pulse that the fit has missed.
_SIGMAS = 5  # how clearly left-over power must show
_MUCH = 1.5  # times the power that the fit lines up; a poor template leaves less
_BRIGHT = 200  # a squared S/N, beyond that of noise, that no peak of noise reaches
_FINEST = 128  # harmonics; a narrower pulse still shows in these
_PEAK_OVER_SCATTER = 6  # the height of the highest peak of noise, over the rms of that height
_LEAST_EXCESS = 0.2  # the share by which a pulse's peaks must be higher than those of noise
_RUN = 16  # channels over which the delay from one to the next hardly changes
_LEAST_COHERENT = 0.02  # of the neighbours' products; a pulse as strong as the noise gives 0.25


class Grid(NamedTuple):
    """What one pass of the search found."""

    peaks: list[tuple[float, float]]
    """(phase, DM), best first."""
    score: float
    """Squared S/N of the best peak."""
    inverted_score: float
    """The best score of an upside-down template."""
    nharm: int

    @property
    def weak(self) -> bool:
        """Whether the best peak is not far above those of pure noise."""
        return self.score < _WEAK

    @property
    def inverted(self) -> bool:
        """Whether the pulse is a dip."""
        return self.inverted_score - _WEAK > _INVERTED * self.score


def useful_harmonics(likelihood: Likelihood) -> int:
    """How many harmonics hold nearly all of the template's power."""
    sums = [np.cumsum((1 / band.v) @ band.power) for band in likelihood.bands]
    counts = [int(np.searchsorted(s, _USEFUL_POWER * s[-1])) + 1 for s in sums]
    return max(_FEWEST_HARMONICS, *counts)


def search(likelihood: Likelihood, dm: float, dm_range: float, nharm: int) -> Grid:
    """Scan all phases, and DMs within ``dm_range`` of ``dm``, with ``nharm`` harmonics."""
    sweep = dm_range * np.ptp(likelihood.slopes)
    half = int(np.ceil(_DMS_PER_CYCLE * nharm * sweep))  # trial DMs on each side
    offsets = np.arange(-half, half + 1) * (dm_range / max(half, 1))
    # Channels that stay within half a cycle of the top harmonic can be merged beforehand.
    per_group = max(1, int(np.ceil(half / _GROUPS)))
    spectra, slopes = _subbands(likelihood, dm, nharm, per_group)
    # Phases on the grid are those in the middle of the sweep, where they depend least on the DM.
    middle = (likelihood.slopes.max() + likelihood.slopes.min()) / 2
    scores, inverted_score = _scores(spectra, slopes - middle, offsets)

    peaks = []
    for row, column in _peaks(scores):
        offset = (row - half) * dm_range / max(half, 1)
        peaks.append((column / scores.shape[1] - offset * middle, dm + offset))
    return Grid(peaks, float(scores.max()), inverted_score, nharm)


def _scores(spectra: Array, slopes: Array, offsets: Array) -> tuple[Array, float]:
    """The score at each offset of DM and each phase, and the best of an upside-down template.

    ``spectra`` and ``slopes`` are those of `_subbands`.
    """
    nharm = spectra.shape[-1]
    nphase = fft.next_fast_len(_PHASES_PER_CYCLE * nharm, real=True)
    scores = np.empty((len(offsets), nphase))
    inverted = 0.0
    step = max(1, _BLOCK // (slopes.size * nphase))
    for first in range(0, len(offsets), step):
        turns = np.multiply.outer(offsets[first : first + step], slopes)
        shifts = phasors(turns.ravel(), nharm).reshape(*turns.shape, nharm)
        groups = np.zeros((*turns.shape[:2], nphase // 2 + 1), np.complex64)
        groups[..., 1 : nharm + 1] = np.einsum("dgsk,gsk->dgk", shifts, spectra)
        snrs = fft.irfft(groups, nphase, norm="forward")
        positive = np.maximum(snrs, 0)
        negative = np.subtract(snrs, positive, out=snrs)
        scores[first : first + step] = np.einsum("dgp,dgp->dp", positive, positive)
        inverted = max(inverted, float(np.einsum("dgp,dgp->dp", negative, negative).max()))
    return scores, inverted


def misses_pulse(likelihood: Likelihood, top: Evaluation | None) -> bool:
    """Whether the data hold much more pulse-like power than the maximum ``top`` lines up.

    Power in the template's harmonics does not depend on phase, so it shows a pulse at any DM.
    It shows coloured noise too, so a bright fit is doubted only if `holds_pulse` agrees.
    """
    present, variance = _pulse_like_power(likelihood.scattered(top.params) if top else likelihood)
    lined_up = 0.0  # a squared S/N, as ``present`` is
    if top:
        lined_up = (likelihood.nbin * top.explained / likelihood.u) @ (top.amplitudes > 0)
    if present - _SIGMAS * variance**0.5 <= _MUCH * lined_up:
        return False
    # Were all that power noise, the noise would be this many times stronger than white noise.
    colour = 1 + 2 * present / variance
    if top is None or lined_up / colour < len(top.weights) + _BRIGHT:
        return True
    return holds_pulse(likelihood, top)


def _pulse_like_power(likelihood: Likelihood) -> tuple[float, float]:
    """The squared S/N in the template's harmonics beyond that of white noise; and its variance."""
    present = 0.0
    variance = 0.0
    for band in likelihood.bands:
        breadth = band.v**2 / band.power_squared  # in harmonics
        over_white = band.cross_power / band.v / band.u * (band.nbin // 2)
        present += 2 * breadth @ (over_white - 1)
        variance += 4 * breadth.sum()
    return present, variance


def holds_pulse(likelihood: Likelihood, top: Evaluation) -> bool:
    """Whether the residuals at ``top`` hold a pulse, and not merely coloured noise.

    A bright pulse stands out in each channel, and a faint one repeats from channel to channel.
    """
    likelihood = likelihood.scattered(top.params)
    all_phases = likelihood.split(likelihood.phases(top.params))
    all_slopes = likelihood.split(likelihood.slopes)
    for band, phases, slopes in zip(likelihood.bands, all_phases, all_slopes, strict=True):
        cross = band.aligned(phases)
        amplitudes = np.maximum(cross.real.sum(axis=1), 0) / band.v
        # The residuals' cross-spectra with the template, in order of frequency.
        left = (cross - amplitudes[:, None] * band.power)[np.argsort(slopes), :_FINEST]
        left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
        if _stands_out(left) or _repeats(left):
            return True
    return False


def _stands_out(left: Array) -> bool:
    """Whether each row peaks higher than it does with its harmonics' phases scrambled."""
    scrambled = left * np.exp(2j * np.pi * np.random.default_rng(0).random(left.shape))
    size = _PHASES_PER_CYCLE * left.shape[1]
    actual, chance = (fft.ifft(z, size).real.max(axis=1) for z in (left, scrambled))
    excess = actual.mean() / chance.mean() - 1
    error = (2 / len(left)) ** 0.5 / _PEAK_OVER_SCATTER
    return bool(excess > max(_LEAST_EXCESS, _SIGMAS * error))


def _repeats(left: Array) -> bool:
    """Whether much of each row is in the next, moved by a delay that changes only slowly.

    The products of neighbouring rows then add in phase along a run. Those of noise do not.
    """
    products = left[1:] * left[:-1].conj()
    starts = np.arange(0, len(products), _RUN)
    if not len(starts):
        return False
    chance = np.add.reduceat(np.abs(products) ** 2, starts)
    excess = np.sum(np.abs(np.add.reduceat(products, starts)) ** 2 - chance)
    least = _LEAST_COHERENT * _RUN * chance.sum()
    return bool(excess > max(_SIGMAS * np.linalg.norm(chance), least))


def _scaled_cross_spectra(likelihood: Likelihood, dm: float, nharm: int) -> Array:
    """Shape (nchan, nharm), dedispersed at ``dm``. Their inverse transforms are S/N by phase."""
    cross = np.zeros((len(likelihood.slopes), nharm), complex, order="F")
    for rows, band in zip(likelihood.split(cross), likelihood.bands, strict=True):
        low = band.lowest(nharm)
        # Half, since the inverse transform counts each harmonic twice.
        scale = 0.5 * np.sqrt(band.nbin / band.u) / np.sqrt(low.v + 1e-12 * band.v)
        rows[:, : low.cross.shape[1]] = low.cross * scale[:, None]
    cross *= phasors(likelihood.phases(np.array([0.0, dm])), nharm)
    return cross


def _subbands(
    likelihood: Likelihood, dm: float, nharm: int, per_group: int
) -> tuple[Array, Array]:
    """Merged cross-spectra (group, subband, harmonic) and their turns per unit DM."""
    slopes = likelihood.slopes
    cross = _scaled_cross_spectra(likelihood, dm, nharm)
    size = _GROUPS * per_group
    place = (slopes - slopes.min()) / (np.ptp(slopes) or 1.0)
    index = np.minimum((place * size).astype(int), size - 1)
    counts = np.bincount(index, minlength=size)
    merged = np.zeros((size, nharm), complex)
    starts = (np.cumsum(counts) - counts)[counts > 0]
    merged[counts > 0] = np.add.reduceat(cross[np.argsort(index)], starts)
    centres = np.bincount(index, slopes, size) / np.maximum(counts, 1)
    members = np.maximum(counts.reshape(_GROUPS, -1).sum(axis=1), 1)
    merged = merged.reshape(_GROUPS, per_group, nharm) / np.sqrt(members)[:, None, None]
    return merged, centres.reshape(_GROUPS, per_group)


def _peaks(scores: Array) -> list[tuple[float, float]]:
    """Fractional (row, column) of the highest local maxima. Columns wrap around."""
    nrow, ncol = scores.shape
    rows, columns = np.nonzero(scores >= _RIVAL_SCORE * scores.max())
    near = np.arange(-1, 2)
    squares = scores[
        np.minimum(np.maximum(rows[:, None, None] + near[:, None], 0), nrow - 1),
        (columns[:, None, None] + near) % ncol,
    ]
    heights = squares[:, 1, 1]
    summits = np.flatnonzero(heights >= squares.max(axis=(1, 2)))
    best = summits[np.argsort(-heights[summits])][:_MAX_PEAKS]
    steps = (_vertex(np.log(squares[i] + 1e-9).tolist()) for i in best)
    return [(rows[i] + dy, columns[i] + dx) for i, (dy, dx) in zip(best, steps, strict=True)]


def _vertex(z: list[list[float]]) -> tuple[float, float]:
    """Where the quadratic through 3 x 3 scores peaks, from its centre."""
    # Slopes, and curvatures with their signs reversed. Rows (y) are DMs, and columns (x) phases.
    gy = (z[2][1] - z[0][1]) / 2
    gx = (z[1][2] - z[1][0]) / 2
    yy = 2 * z[1][1] - z[2][1] - z[0][1]
    xx = 2 * z[1][1] - z[1][2] - z[1][0]
    xy = (z[0][2] + z[2][0] - z[0][0] - z[2][2]) / 4
    if xy**2 >= _RIDGE * xx * yy:  # a ridge, or a held DM: move in phase alone
        return 0.0, gx / xx if xx > 0 else 0.0
    determinant = xx * yy - xy**2
    return (xx * gy - xy * gx) / determinant, (yy * gx - xy * gy) / determinant
