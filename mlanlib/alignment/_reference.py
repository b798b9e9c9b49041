"""Step 1: the brightest portrait, which sets the zero point and gives a first template."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _interference
from .._arrays import Array
from .._loudness import trust
from ..dispersion import phasors, rotate
from ..errors import MlanError
from ..portrait import Portrait
from ..spectra import harmonics, top_harmonic_variance
from ..template import Template
from ._wavelets import smooth

_HARMONICS = 32  # used to line a portrait up with itself
_FINE_STEPS = 32  # of DM in each coarse one
_WIDEST = 8  # turns of sweep across the band by which a header's DM may be off
_FAR_BETTER = 1.3  # times the power that a far DM needs; with few channels it can tie a near one
_REWEIGHTINGS = 3  # times that the sum is made again, with loud channels weighted down
_WIDEST_GAP = 0.1  # of the whole span; across a wider gap nothing ties two bands' phases together


class Reference(NamedTuple):
    """What one look at every portrait settles."""

    position: int
    """The place of the brightest among the portraits."""
    portrait: Portrait
    """The brightest, with the DM that it is to have against the template."""
    zero_point: str
    seed: Template
    """Its summed profile, at all frequencies."""
    grid: Array
    """Its channels in MHz, continued over all the others' frequencies."""
    total: int
    """How many portraits there are."""
    spoilt: dict[int, str]
    """Why a portrait is left out, by position: interference outshines it, or it is a copy."""
    nbin: int
    """The most bins that a portrait has, and so those of the average."""


def survey(portraits: Iterable[Portrait]) -> Reference:
    """Read each portrait once."""
    brightest = None
    position = 0
    most_power = -np.inf
    index = -1
    bands = set()
    spoilt = {}
    nbin = 0
    digests: dict[bytes, int] = {}
    for index, portrait in enumerate(portraits):
        if not portrait.live.any():
            continue
        digest = hashlib.sha256(portrait.data.tobytes() + portrait.freqs.tobytes()).digest()
        if digests.setdefault(digest, index) != index:
            spoilt[index] = "it is a copy of an earlier one"
            continue
        if interference := _interference.undispersed(portrait):
            spoilt[index] = str(interference)
            continue
        nbin = max(nbin, portrait.nbin)
        bands.add((np.floor(portrait.freqs.min()), np.ceil(portrait.freqs.max())))
        power = _sharpest(portrait).power
        if power > most_power:
            most_power = power
            position = index
            brightest = portrait
    if brightest is None and spoilt:
        raise MlanError(f"no template was built: {spoilt[min(spoilt)]}")
    if brightest is None:
        raise MlanError("there is no portrait with a live channel to build a template from")
    grid = _grid(brightest.freqs, bands)
    return Reference(position, *_seed(brightest), grid, index + 1, spoilt, nbin)


def _seed(portrait: Portrait) -> tuple[Portrait, str, Template]:
    """The ``portrait``, ``zero_point`` and ``seed`` of a `Reference`."""
    summed = _best_sum(portrait)
    sharpest = summed.dm
    noise = np.sqrt(top_harmonic_variance(harmonics(summed.profile)) / len(summed.profile))
    profile = smooth(summed.profile, noise)
    power = np.abs(harmonics(profile)) ** 2
    # One radian of the pulse's rms harmonic, in turns.
    width = np.average(np.arange(1, len(power) + 1) ** 2, weights=power) ** -0.5 / (2 * np.pi)
    swept = abs(sharpest - portrait.dm) * np.ptp(portrait.slopes) > width
    portrait = replace(portrait, dm=sharpest) if swept else portrait
    zero_point = (
        f"the brightest observation has phase 0 at {portrait.centre_freq:.5f} MHz and "
        f"topocentric DM {portrait.dm:.7f} "
        + ("(where its summed pulse is sharpest)" if swept else "(its header's)")
    )
    profile /= np.linalg.norm(profile)  # as every later template is, and so the average too
    seed = Template.from_array(profile, np.array([portrait.centre_freq]), dm=portrait.dm)
    return portrait, zero_point, seed


def _grid(freqs: Array, bands: set[tuple[float, float]]) -> Array:
    """``freqs`` in order, continued at their own spacing to the ends of all ``bands``, in MHz."""
    starts, ends = np.array(sorted(bands)).T
    low = starts[0]
    high = ends.max()
    gaps = starts[1:] - np.maximum.accumulate(ends)[:-1]
    if np.any(gaps > _WIDEST_GAP * (high - low)):
        raise MlanError("the observations lie in separate bands; build one template for each")
    grid = np.unique(freqs)
    if len(grid) == 1:
        return grid
    step = np.median(np.diff(grid))
    below = np.arange(step, grid[0] - low + step / 2, step)
    above = np.arange(step, high - grid[-1] + step / 2, step)
    return np.concatenate([grid[0] - below[::-1], grid, grid[-1] + above])


class _Summed(NamedTuple):
    """A portrait's channels, each divided by its rms, and summed at one DM."""

    power: float
    dm: float
    profile: Array
    trust: Array
    """The weight that each live channel deserves: under 1 if it is loud and unlike the sum."""


def _best_sum(portrait: Portrait) -> _Summed:
    """The sharpest sum near the header's DM, or far from it, with loud channels weighted down."""
    near = _sharpest(portrait)
    far = _sharpest(portrait, _WIDEST)
    summed, turns = (far, _WIDEST) if far.power > _FAR_BETTER * near.power else (near, 1)
    if summed.trust.min() < 1:
        for _ in range(_REWEIGHTINGS):
            summed = _sharpest(portrait, turns, summed.trust)
    return summed


def _sharpest(portrait: Portrait, turns: int = 1, weights: Array | float = 1.0) -> _Summed:
    """The sum with most power, among DMs within ``turns`` of sweep of the portrait's."""
    live = portrait.live
    slopes = portrait.slopes
    data = portrait.dedispersed()[live]
    data = (data - data.mean(axis=1, keepdims=True)) / data.std(axis=1, keepdims=True)
    weights = np.broadcast_to(weights, len(data))
    low = harmonics(data)[:, :_HARMONICS] * weights[:, None]
    offsets, sums = _trial_sums(low, slopes[live], turns)
    powers = np.sum(np.abs(sums) ** 2, axis=1) / data.size
    powers *= ~_interference.near_zero(portrait.dm + offsets, portrait.dm)
    best = offsets[np.argmax(powers)]
    data = rotate(data, -best * slopes[live])
    profile = weights @ data / len(data)
    left = harmonics(data - np.outer(data @ profile / (profile @ profile), profile))
    return _Summed(powers.max(), portrait.dm + best, profile, trust(left, portrait.nbin))


def _trial_sums(spectrum: Array, slopes: Array, turns: int) -> tuple[Array, Array]:
    """Trial changes of DM (n,), and the sum of ``spectrum``'s channels at each, (n, nharm)."""
    nchan, nharm = spectrum.shape
    steps_per_turn = 4 * _HARMONICS  # a quarter of a cycle of the highest harmonic
    step = 1 / steps_per_turn / (np.ptp(slopes) or np.inf)
    reach = steps_per_turn * turns
    coarse = step * np.arange(-reach, reach, _FINE_STEPS)
    fine = step * np.arange(_FINE_STEPS)

    def rotations(dms: Array) -> Array:
        return phasors(np.outer(slopes, dms).ravel(), nharm).T.reshape(nharm, nchan, -1)

    # Each trial is a coarse step plus a fine one, so that all the sums are one matrix product.
    sums = (rotations(coarse) * spectrum.T[..., None]).mT @ rotations(fine)
    return np.add.outer(coarse, fine).ravel(), sums.reshape(nharm, -1).T
