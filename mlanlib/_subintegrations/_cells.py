"""The noise and the brightness of each cell: one channel in one block of time.

The book's chapter on precision derives them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..adaptive import expected_snrs
from ..template import TemplateJitter
from ._band_jitter import UNKNOWN
from ._blocks import TINY, Blocks
from ._jitter import Phases, likeliest_rate
from ._strays import find_strays

_LOUD = 3.0  # excess of power that one cell's noise seldom shows; n cells get this over root n
_BRIGHT = 0.9  # the quantile of brightness above which cells show the template's misfit
_WINDOWS = (33, 9, 3, 1)  # blocks or channels in an average of neighbours
_EVIDENCE = 3.0  # standard deviations by which such an average must improve the prediction
_CAUTION = 16.0  # a cell's own noise then adds under one part in this many to the average's pulse
_FAINTEST_SNR, _FAINTEST = 0.3, 1e-3  # assumed for a channel; of that, for any of its cells
_SEEN = 25  # squared S/N of a block; the wild phase of a fainter one could pass for jitter


class Variances(NamedTuple):
    """The two parts of a parameter's variance."""

    noise: float
    jitter: float


class Cells:
    """From a ``summary`` against a fitted pulse, whose channels are at ``freqs`` MHz.

    These have shape (nblock, nchan):

    - ``sharpness``, the information on phase from a pulse of unit amplitude, per turn squared;
    - ``amplitude``, the posterior mean;
    - ``expected``, an amplitude that owes so little to the cell's own noise that it can weight it.

    ``strays`` (nblock,) is zero, but for blocks that `set_strays_aside` has found to be that many
    turns late.
    """

    def __init__(self, summary: Blocks, freqs: Array) -> None:
        self.summary = summary
        self.strays = np.zeros(len(summary.weight))
        self._sweep = freqs**-2
        live = summary.weight > 0
        noise = summary.white * _excess_noise(summary) + TINY
        # Coloured noise scales the variances of all cells alike.
        precision = summary.weight**2 / noise / np.mean((summary.height_noise / noise)[live])
        self.sharpness = summary.weight**2 / noise / np.mean((summary.slope_noise / noise)[live])
        self.sharpness *= summary.steepness**2

        # Amplitudes are predicted as multiples of their channel's mean level.
        heights, total = summary.height / (summary.weight + TINY), precision.sum(axis=0) ** 0.5
        snrs = expected_snrs(np.sum(precision * heights, axis=0) / total, freqs)
        level = np.maximum(snrs, _FAINTEST_SNR) / total
        heights, precision = heights / level, precision * level**2
        prior = _from_neighbours(heights, precision)
        miss = heights - prior
        spread = precision * max(np.sum(precision * miss**2) - live.sum(), 0) / precision.sum()
        self.amplitude = level * np.maximum(prior + miss * spread / (spread + 1), _FAINTEST)
        self.expected = level * np.maximum(prior + miss * spread / (spread + _CAUTION), _FAINTEST)

    def set_strays_aside(self, usual: TemplateJitter | None) -> None:
        """Find the blocks whose pulse is too far off for jitter, and omit them from `phases`."""
        filled = self._information() >= TINY
        self.strays[filled] = find_strays(self.phases(), usual or UNKNOWN)

    def phases(self, count: int | None = None, least: float = TINY) -> Phases:
        """Those of the blocks, or of ``count`` longer stretches, that have ``least`` information.

        They are taken to first order, which needs no detection.
        """
        summary, information = self.summary, self._information()
        nblock = len(information)
        stretch_of = np.arange(nblock) * min(count or nblock, nblock) // nblock
        members = np.eye(nblock)[stretch_of].T * (self.strays == 0)
        members = members[members @ information >= least]
        variances = 1 / (members @ information)
        shifts = -summary.slope / (summary.weight + TINY) / summary.steepness
        scores = np.vecdot(self.sharpness * self.amplitude, shifts) + information * summary.track
        times = members @ (information * summary.times) * variances
        return Phases(times, members @ scores * variances, variances, members @ summary.durations)

    def scatter(self) -> float:
        """The rate of jitter, if all scatter about one phase counts, of blocks that are seen."""
        brightest = self._information()[self.strays == 0].max()
        phases = self.phases(least=min(_SEEN * self.summary.steepness.mean() ** 2, brightest))
        return likeliest_rate(phases, np.ones((len(phases.times), 1)))

    def variances(self, rows: range, weights: Array, rate: float, dm: bool = False) -> Variances:
        """Those of the phase, or of the ``dm`` in some unit, for a weighted average of ``rows``.

        Jitter gives a block the variance ``rate`` over its duration, alike in all channels.
        """
        share = self.summary.share(rows)
        noise, leverage = self._response(share, weights, dm)
        return Variances(noise, rate * share @ (leverage**2 / (self.summary.durations + TINY)))

    def stray_shift(self, rows: range, weights: Array) -> float:
        """Turns by which the strays delay a weighted average of ``rows``."""
        share = self.summary.share(rows)
        _, leverage = self._response(share, weights, dm=False)
        return float(share @ (leverage * self.strays))

    def _information(self) -> Array:
        """The inverse variance of each block's phase, shape (nblock,)."""
        return np.vecdot(self.sharpness * self.amplitude, self.amplitude)

    def _response(self, share: Array, weights: Array, dm: bool) -> tuple[float, Array]:
        """A parameter's variance from noise, and how far it follows each block's phase."""
        pulses = weights * self.amplitude
        signal = share @ pulses + TINY
        information = signal**2 / (share @ (weights**2 / (self.sharpness + TINY)) + TINY)
        lever = self._sweep - np.average(self._sweep, weights=information + TINY) if dm else 1.0
        noise = 1 / (np.sum(information * lever**2) + TINY)
        return noise, pulses @ (information * lever * noise / signal)


def _excess_noise(summary: Blocks) -> Array:
    """How much louder than usual a cell is in the pulse's harmonics, if clearly so; else 1.

    A burst is loud there, and may hardly show in a cell's rms.
    """
    live, white = summary.weight > 0, summary.white + TINY
    loudness = (summary.height_noise + summary.slope_noise) / white
    # A misfit of the template is loud too, but grows with the pulse.
    brightness = summary.height**2 / white + TINY
    bright = live & (brightness >= np.quantile(brightness[live], _BRIGHT))
    misfit = np.median(loudness[bright]) * np.minimum(brightness / brightness[bright].min(), 1)
    excess = loudness / np.maximum(np.median(loudness[live]), misfit)
    shared = np.median(excess, axis=1, keepdims=True)
    shared[shared < 1 + _LOUD / excess.shape[1] ** 0.5] = 1
    return np.where(excess > (1 + _LOUD) * shared, excess, shared)


def _from_neighbours(heights: Array, precision: Array) -> Array:
    """Each of ``heights``, which average 1, as the other cells predict it.

    From wide to narrow, each average of neighbours is mixed in as far as it clearly helps.
    """
    from scipy.ndimage import uniform_filter  # slow to import, and a plain average needs none

    own = np.array([precision * (heights - 1), precision])
    prior = np.ones(heights.shape)
    for window in product(_WINDOWS, (2 * heights.shape[1] + 1, *_WINDOWS)):
        # Both are summed over the window, less the cell's own part.
        excess, weight = uniform_filter(own, (1, *window), mode="constant") * np.prod(window) - own
        step = 1 + excess / (weight + 1) - prior
        gain, size = np.sum(precision * step * (heights - prior)), np.sum(precision * step**2)
        if gain > _EVIDENCE * size**0.5:
            prior += min(gain / size, 1) * step
    return prior
