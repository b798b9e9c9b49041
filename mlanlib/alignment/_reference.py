"""Step 1: the brightest portrait, which sets the zero point and gives a first template."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _interference
from .._arrays import Array
from ..dispersion import phasors, rotate
from ..errors import MlanError
from ..portrait import Portrait
from ..spectra import harmonics, top_harmonic_variance
from ..template import Template
from ._wavelets import smooth

_HARMONICS = 32  # used to line a portrait up with itself
_FINE_STEPS = 32  # of DM in each coarse one
_WIDEST = 8  # turns of sweep by which its DM may be off
_FAR_BETTER = 1.3  # times the power, for a DM that is over a turn off to be taken
_LOW = 12  # harmonics in which smooth interference is loud
_UNLIKE = 2.5  # times the usual residual power there; noise alone hardly reaches it
_REWEIGHTINGS = 3


class Reference(NamedTuple):
    """What one look at every portrait settles."""

    position: int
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
    """Those that interference rules or that repeat another, by position."""
    nbin: int
    """The most bins that a portrait has, and so those of the average."""


def survey(portraits: Iterable[Portrait]) -> Reference:
    """Read each portrait once."""
    best, position, index, brightest = -np.inf, 0, -1, None
    bands, spoilt = set(), {}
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
        if (power := _sharpest(portrait).power) > best:
            best, position, brightest = power, index, portrait
    if brightest is None and spoilt:
        raise MlanError(f"no template was built: {spoilt[min(spoilt)]}")
    if brightest is None:
        raise MlanError("there is no portrait with a live channel to build a template from")
    grid = _grid(brightest.freqs, bands)
    return Reference(position, *_seed(brightest), grid, index + 1, spoilt, nbin)


def _seed(portrait: Portrait) -> tuple[Portrait, str, Template]:
    near, far = _sharpest(portrait), _sharpest(portrait, _WIDEST)
    # With few channels a far DM can do just as well, so it must be clearly better.
    summed, turns = (far, _WIDEST) if far.power > _FAR_BETTER * near.power else (near, 1)
    # A loud channel that got into the seed would match every later template, and seem quiet.
    for _ in range(_REWEIGHTINGS if summed.trust.min() < 1 else 0):
        summed = _sharpest(portrait, turns, summed.trust)
    _, sharpest, profile, _ = summed
    profile = smooth(profile, np.sqrt(top_harmonic_variance(harmonics(profile)) / len(profile)))
    power = np.abs(harmonics(profile)) ** 2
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
    starts, ends = np.array(sorted(bands)).T
    low, high, gaps = starts[0], ends.max(), starts[1:] - np.maximum.accumulate(ends)[:-1]
    if np.any(gaps > 0.1 * (high - low)):  # nothing would tie their phases together
        raise MlanError("the observations lie in separate bands; build one template for each")
    grid = np.unique(freqs)
    if len(grid) == 1:
        return grid
    step = np.median(np.diff(grid))
    below, above = (
        np.arange(step, gap + step / 2, step) for gap in (grid[0] - low, high - grid[-1])
    )
    return np.concatenate([grid[0] - below[::-1], grid, grid[-1] + above])


class _Summed(NamedTuple):
    """A portrait's channels, each divided by its rms, and summed at one DM."""

    power: float
    dm: float
    profile: Array
    trust: Array
    """The weight that each live channel deserves: under 1 if it is loud and unlike the sum."""


def _sharpest(portrait: Portrait, turns: int = 1, weights: Array | float = 1.0) -> _Summed:
    """The sum with most power, among DMs within ``turns`` of sweep of the portrait's."""
    live, slopes = portrait.live, portrait.slopes
    data = portrait.dedispersed()[live]
    data = (data - data.mean(axis=1, keepdims=True)) / data.std(axis=1, keepdims=True)
    weights = np.broadcast_to(weights, len(data))
    low = harmonics(data)[:, :_HARMONICS] * weights[:, None]
    # Each trial is a coarse step plus a fine one, so that all the sums are one matrix product.
    step = 1 / (4 * _HARMONICS) / (np.ptp(slopes[live]) or np.inf)
    reach = 4 * _HARMONICS * turns
    coarse, fine = step * np.arange(-reach, reach, _FINE_STEPS), step * np.arange(_FINE_STEPS)
    first, second = (
        phasors(np.outer(slopes[live], steps).ravel(), low.shape[1]).T.reshape(*low.T.shape, -1)
        for steps in (coarse, fine)
    )
    sums = ((first * low.T[..., None]).mT @ second).reshape(low.shape[1], -1).T
    offsets = np.add.outer(coarse, fine).ravel()
    powers = np.sum(np.abs(sums) ** 2, axis=1) / data.size
    powers *= ~_interference.near_zero(portrait.dm + offsets, portrait.dm)
    best = offsets[np.argmax(powers)]
    data = rotate(data, -best * slopes[live])
    profile = weights @ data / len(data)
    left = harmonics(data - np.outer(data @ profile / (profile @ profile), profile))
    loudness = np.mean(np.abs(left[:, :_LOW]) ** 2, axis=1) / portrait.nbin
    trust = 1 / np.maximum(loudness / (_UNLIKE * max(np.median(loudness), 1)), 1) ** 2
    return _Summed(powers.max(), portrait.dm + best, profile, trust)
