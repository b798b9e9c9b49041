"""The noise and the brightness of each patch: one channel in one block of time.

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

# One patch's noise seldom has more than 1 + this times the usual power. For the median of a
# block's n patches, the margin is this over the root of n.
_LOUD = 3.0
_BRIGHT = 0.9  # the quantile of brightness above which patches show the template's misfit
_WINDOWS = (33, 9, 3, 1)  # blocks or channels in an average of neighbours
_EVIDENCE = 3.0  # standard deviations by which such an average must improve the prediction
# A weight that follows its patch's own noise adds a false pulse to the average. So a weight takes
# that noise's variance to be this many times larger, which keeps the false pulse under 1 / this.
_CAUTION = 16.0
_FAINTEST_SNR = 0.3  # the least S/N assumed for a channel, so that its level is positive
_FAINTEST = 1e-3  # the least amplitude of a patch, over its channel's level
_SEEN = 25  # squared S/N of a block; the wild phase of a fainter one could pass for jitter


class Variances(NamedTuple):
    """The two parts of a parameter's variance."""

    noise: float
    jitter: float


class Cells:
    """The patches of a ``summary`` against a fitted pulse, whose channels are at ``freqs`` MHz.

    These have shape (nblock, nchan):

    - ``sharpness``, the information on phase from a pulse of unit amplitude, per turn squared;
    - ``amplitude``, the posterior mean;
    - ``expected``, an amplitude that is safe to weight by, as it hardly follows the patch's noise.

    ``strays`` (nblock,) is zero, but for blocks that `set_strays_aside` has found to be that many
    turns late.
    """

    def __init__(self, summary: Blocks, freqs: Array) -> None:
        self.summary = summary
        self.strays = np.zeros(len(summary.weight))
        self._sweep = freqs**-2
        noise = summary.white * _excess_noise(summary) + TINY
        self.sharpness = _precision(summary, noise, summary.slope_noise) * summary.steepness**2
        precision = _precision(summary, noise, summary.height_noise)
        self.amplitude, self.expected = _amplitudes(summary, precision, freqs)

    def set_strays_aside(self, usual: TemplateJitter | None) -> None:
        """Find the blocks whose pulse is too far off for jitter, and omit them from `phases`."""
        filled = self._information() >= TINY
        self.strays[filled] = find_strays(self.phases(), usual or UNKNOWN)

    def phases(self, count: int | None = None, least: float = TINY) -> Phases:
        """The phase of each block, or of ``count`` longer stretches, without the strays.

        Any with under ``least`` information is left out. Phases are taken to first order, which
        needs no detection.
        """
        summary = self.summary
        information = self._information()
        nblock = len(information)
        stretch_of = np.arange(nblock) * min(count or nblock, nblock) // nblock
        # A row for each stretch, with a 1 for each block in it.
        members = np.eye(nblock)[stretch_of].T * (self.strays == 0)
        members = members[members @ information >= least]
        variances = 1 / (members @ information)
        shifts = -summary.slope / (summary.weight + TINY) / summary.steepness
        # Each block's phase times its information.
        scores = np.vecdot(self.sharpness * self.amplitude, shifts) + information * summary.track
        offsets = members @ scores * variances
        times = members @ (information * summary.times) * variances
        return Phases(times, offsets, variances, members @ summary.durations)

    def scatter(self) -> float:
        """The rate of jitter about one steady phase, from the blocks that show the pulse.

        A drift counts as jitter here, since it harms an average in the same way.
        """
        brightest = self._information()[self.strays == 0].max()
        seen = _SEEN * self.summary.steepness.mean() ** 2
        phases = self.phases(least=min(seen, brightest))
        return likeliest_rate(phases, np.ones((len(phases.times), 1)))

    def variances(self, rows: range, weights: Array, rate: float, dm: bool = False) -> Variances:
        """The variances of the phase in a weighted average of ``rows``, or if ``dm`` of the DM.

        The DM's are in an arbitrary unit, and serve only to compare weights.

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
        # Each channel's information on phase, in the average.
        information = signal**2 / (share @ (weights**2 / (self.sharpness + TINY)) + TINY)
        # How far the parameter moves each channel.
        lever = self._sweep - np.average(self._sweep, weights=information + TINY) if dm else 1.0
        noise = 1 / (np.sum(information * lever**2) + TINY)
        return noise, pulses @ (information * lever * noise / signal)


def _precision(summary: Blocks, noise: Array, measured: Array) -> Array:
    """The inverse variance of each patch's mean height or slope, whose noise was ``measured``.

    One patch measures that noise poorly, so all share one ratio of it to their white ``noise``.
    """
    colour = np.mean((measured / noise)[summary.weight > 0])
    return summary.weight**2 / noise / colour


def _amplitudes(summary: Blocks, precision: Array, freqs: Array) -> tuple[Array, Array]:
    """The ``amplitude`` and ``expected`` of `Cells`, given the ``precision`` of each height."""
    heights = summary.height / (summary.weight + TINY)
    inverse_error = precision.sum(axis=0) ** 0.5  # of each channel's mean height
    snrs = expected_snrs(np.sum(precision * heights, axis=0) / inverse_error, freqs)
    level = np.maximum(snrs, _FAINTEST_SNR) / inverse_error

    # From here on, heights are multiples of their channel's level.
    heights = heights / level
    precision = precision * level**2
    prior = _from_neighbours(heights, precision)
    miss = heights - prior
    beyond_noise = max(np.sum(precision * miss**2) - np.sum(summary.weight > 0), 0)
    # The variance of true amplitudes about the prior, over that of each patch's noise.
    spread = precision * beyond_noise / precision.sum()
    amplitude = level * np.maximum(prior + miss * spread / (spread + 1), _FAINTEST)
    expected = level * np.maximum(prior + miss * spread / (spread + _CAUTION), _FAINTEST)
    return amplitude, expected


def _excess_noise(summary: Blocks) -> Array:
    """How much louder than usual a patch is in the pulse's harmonics, if clearly so; else 1.

    A burst is loud there, and may hardly show in a patch's rms.
    """
    live = summary.weight > 0
    white = summary.white + TINY
    loudness = (summary.height_noise + summary.slope_noise) / white
    # A misfit of the template is loud too, but grows with the pulse.
    brightness = summary.height**2 / white + TINY
    bright = live & (brightness >= np.quantile(brightness[live], _BRIGHT))
    misfit = np.median(loudness[bright]) * np.minimum(brightness / brightness[bright].min(), 1)
    excess = loudness / np.maximum(np.median(loudness[live]), misfit)
    # A burst may be in all of a block's channels at once, and too weak to show in any one.
    shared = np.median(excess, axis=1, keepdims=True)
    shared[shared < 1 + _LOUD / excess.shape[1] ** 0.5] = 1
    return np.where(excess > (1 + _LOUD) * shared, excess, shared)


def _from_neighbours(heights: Array, precision: Array) -> Array:
    """Each of ``heights``, which average 1, as the other patches predict it.

    From wide to narrow, each average of neighbours is mixed in as far as it clearly helps.
    """
    from scipy.ndimage import uniform_filter  # slow to import, and a plain average needs none

    own = np.array([precision * (heights - 1), precision])
    prior = np.ones(heights.shape)
    whole_band = 2 * heights.shape[1] + 1
    for window in product(_WINDOWS, (whole_band, *_WINDOWS)):
        # Both are summed over the window, less the patch's own part.
        excess, weight = uniform_filter(own, (1, *window), mode="constant") * np.prod(window) - own
        step = 1 + excess / (weight + 1) - prior
        # The best multiple of the step is gain / size, and its error is 1 / sqrt(size).
        gain = np.sum(precision * step * (heights - prior))
        size = np.sum(precision * step**2)
        if gain > _EVIDENCE * size**0.5:
            prior += min(gain / size, 1) * step
    return prior
