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

_GROUPS = 16
_RIVAL_SCORE = 0.7  # peaks this high, relative to the best, are worth refining
_MAX_PEAKS = 5
_SIGMAS = 5  # how clearly left-over power must show
_MUCH = 1.5  # times the power that the fit lines up; a poor template leaves less
_BRIGHT = 200  # a squared S/N, beyond that of noise, that no peak of noise reaches
_FINEST = 128  # harmonics; a narrower pulse still shows in these
_RUN = 16  # channels over which the step from one to the next hardly changes
_BLOCK = 2**20  # grid points worked on at once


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
        """Whether the best peak is not far above those of pure noise, which reach 40."""
        return self.score < 100

    @property
    def inverted(self) -> bool:
        """Whether the pulse is a dip."""
        return self.inverted_score - 100 > 1.3 * self.score


def useful_harmonics(likelihood: Likelihood) -> int:
    """How many harmonics hold 99% of the template's power."""
    shares = [np.cumsum((1 / band.v) @ band.power) for band in likelihood.bands]
    return max(4, *(int(np.searchsorted(s, 0.99 * s[-1])) + 1 for s in shares))


def search(likelihood: Likelihood, dm: float, dm_range: float, nharm: int) -> Grid:
    """Scan all phases, and DMs within ``dm_range`` of ``dm``, with ``nharm`` harmonics."""
    sweep = dm_range * np.ptp(likelihood.slopes)
    half = int(np.ceil(2 * nharm * sweep))
    offsets = np.arange(-half, half + 1) * (dm_range / max(half, 1))
    # Channels that stay within half a cycle of the top harmonic can be merged beforehand.
    per_group = max(1, int(np.ceil(half / _GROUPS)))
    spectra, slopes = _subbands(likelihood, dm, nharm, per_group)
    middle = (likelihood.slopes.max() + likelihood.slopes.min()) / 2

    nphase = fft.next_fast_len(4 * nharm, real=True)
    scores = np.empty((len(offsets), nphase))
    inverted = 0.0
    step = max(1, _BLOCK // (slopes.size * nphase))
    for first in range(0, len(offsets), step):
        turns = np.multiply.outer(offsets[first : first + step], slopes - middle)
        shifts = phasors(turns.ravel(), nharm).reshape(*turns.shape, nharm)
        groups = np.zeros((*turns.shape[:2], nphase // 2 + 1), np.complex64)
        groups[..., 1 : nharm + 1] = np.einsum("dgsk,gsk->dgk", shifts, spectra)
        signed = fft.irfft(groups, nphase, norm="forward")
        snr = np.maximum(signed, 0)
        signed -= snr
        inverted = max(inverted, float(np.einsum("dgp,dgp->dp", signed, signed).max()))
        scores[first : first + step] = np.einsum("dgp,dgp->dp", snr, snr)

    peaks = []
    for row, column in _peaks(scores):
        offset = (row - half) * dm_range / max(half, 1)
        peaks.append((column / nphase - offset * middle, dm + offset))
    return Grid(peaks, float(scores.max()), inverted, nharm)


def misses_pulse(likelihood: Likelihood, top: Evaluation | None) -> bool:
    """Whether the data hold much more pulse-like power than the maximum ``top`` lines up.

    Power in the template's harmonics does not depend on phase, so it shows a pulse at any DM.
    It shows coloured noise too, so a bright fit is doubted only if `holds_pulse` agrees.
    """
    present, variance = _pulse_like_power(likelihood.scattered(top.params) if top else likelihood)
    claimed = 0.0  # the squared S/N that the fit lines up
    if top:
        claimed = (likelihood.nbin * top.explained / likelihood.u) @ (top.amplitudes > 0)
    if present - _SIGMAS * variance**0.5 <= _MUCH * claimed:
        return False
    colour = 1 + 2 * present / variance  # what the noise's would be, if that power were noise
    if top is None or claimed / colour < len(top.weights) + _BRIGHT:
        return True
    return holds_pulse(likelihood, top)


def _pulse_like_power(likelihood: Likelihood) -> tuple[float, float]:
    """The squared S/N in the template's harmonics beyond that of white noise; and its variance."""
    present = variance = 0.0
    for band in likelihood.bands:
        breadth = band.v**2 / band.power_squared  # in harmonics
        present += 2 * breadth @ (band.cross_power / band.v / band.u * (band.nbin // 2) - 1)
        variance += 4 * breadth.sum()
    return present, variance


def holds_pulse(likelihood: Likelihood, top: Evaluation) -> bool:
    """Whether the residuals at ``top`` hold a pulse, and not merely coloured noise.

    A bright pulse stands out in each channel, and a faint one repeats from channel to channel.
    """
    likelihood = likelihood.scattered(top.params)
    columns = likelihood.split(likelihood.phases(top.params)), likelihood.split(likelihood.slopes)
    for band, phases, slopes in zip(likelihood.bands, *columns, strict=True):
        left = band.aligned(phases)
        amplitudes = np.maximum(left.real.sum(axis=1), 0) / band.v
        left = (left - amplitudes[:, None] * band.power)[np.argsort(slopes), :_FINEST]
        left /= np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
        if _stands_out(left) or _repeats(left):
            return True
    return False


def _stands_out(left: Array) -> bool:
    """Whether each row peaks higher than it does with its harmonics' phases scrambled."""
    scrambled = left * np.exp(2j * np.pi * np.random.default_rng(0).random(left.shape))
    size = 4 * left.shape[1]
    actual, chance = (fft.ifft(z, size).real.max(axis=1) for z in (left, scrambled))
    # The highest peak of noise scatters by about a sixth of its height.
    return bool(actual.mean() / chance.mean() - 1 > max(0.2, _SIGMAS / 6 * (2 / len(left)) ** 0.5))


def _repeats(left: Array) -> bool:
    """Whether much of each row is in the next, moved by a step that changes only slowly."""
    products = left[1:] * left[:-1].conj()
    starts = np.arange(0, len(products), _RUN)
    if not len(starts):
        return False
    chance = np.add.reduceat(np.abs(products) ** 2, starts)
    excess = np.sum(np.abs(np.add.reduceat(products, starts)) ** 2 - chance)
    # A pulse that doubles the power makes a quarter of each product's square coherent.
    return bool(excess > max(_SIGMAS * np.linalg.norm(chance), 0.02 * _RUN * chance.sum()))


def _subbands(
    likelihood: Likelihood, dm: float, nharm: int, per_group: int
) -> tuple[Array, Array]:
    """Merged cross-spectra (group, subband, harmonic) and their turns per unit DM."""
    slopes = likelihood.slopes
    cross = np.zeros((len(slopes), nharm), complex, order="F")
    for rows, band in zip(likelihood.split(cross), likelihood.bands, strict=True):
        low = band.lowest(nharm)
        # Half, since the inverse transform counts each harmonic twice.
        scale = 0.5 * np.sqrt(band.nbin / band.u) / np.sqrt(low.v + 1e-12 * band.v)
        rows[:, : low.cross.shape[1]] = low.cross * scale[:, None]
    cross *= phasors(likelihood.phases(np.array([0.0, dm])), nharm)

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
    patches = scores[
        np.minimum(np.maximum(rows[:, None, None] + near[:, None], 0), nrow - 1),
        (columns[:, None, None] + near) % ncol,
    ]
    heights = patches[:, 1, 1]
    summits = np.flatnonzero(heights >= patches.max(axis=(1, 2)))
    best = summits[np.argsort(-heights[summits])][:_MAX_PEAKS]
    steps = (_vertex(np.log(patches[i] + 1e-9).tolist()) for i in best)
    return [(rows[i] + dy, columns[i] + dx) for i, (dy, dx) in zip(best, steps, strict=True)]


def _vertex(z: list[list[float]]) -> tuple[float, float]:
    """Where the quadratic through a 3 x 3 patch peaks, from its centre."""
    gy, gx = (z[2][1] - z[0][1]) / 2, (z[1][2] - z[1][0]) / 2
    yy, xx = 2 * z[1][1] - z[2][1] - z[0][1], 2 * z[1][1] - z[1][2] - z[1][0]
    xy = (z[0][2] + z[2][0] - z[0][0] - z[2][2]) / 4
    if xy**2 >= 0.8 * xx * yy:  # a ridge, or a held DM: move in phase alone
        return 0.0, gx / xx if xx > 0 else 0.0
    return (xx * gy - xy * gx) / (xx * yy - xy**2), (yy * gx - xy * gy) / (xx * yy - xy**2)
