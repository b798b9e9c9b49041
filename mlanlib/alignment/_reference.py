"""Step 1: the brightest portrait, which sets the zero point and gives a first template."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._interference import LEAST_DM, NEAR_ZERO, finding, undispersed
from ..dispersion import phasors, rotate
from ..doubts import Doubt
from ..errors import MlanError
from ..portrait import Portrait
from ..spectra import harmonics, top_harmonic_variance
from ..spline_model import smooth
from ..template import Template

_HARMONICS = 32  # used to line a portrait up with itself
_SIGNAL = 2.5 * _HARMONICS  # noise has a power of one in each, and never sums to this
_FINE_STEPS = 32  # of DM in each coarse one
_WIDEST = 8  # turns of sweep by which its DM may be off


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
    """Those that interference rules, by position."""


def survey(portraits: Iterable[Portrait]) -> Reference:
    """Read each portrait once."""
    best, brightest, bands, spoilt, index = -np.inf, None, set(), {}, -1
    for index, portrait in enumerate(portraits):
        if not portrait.live.any():
            continue
        power, interference = _line_up(portrait)[0], undispersed(portrait)
        if power > best and not interference and _sharpest_at_zero(portrait):
            interference = finding(portrait.dm)
        if interference:
            spoilt[index] = str(Doubt("interference", interference))
            continue
        bands.add((np.floor(portrait.freqs.min()), np.ceil(portrait.freqs.max())))
        if power > best:
            best, brightest = power, (index, portrait)
    if brightest is None and spoilt:
        raise MlanError(f"no template was built: {spoilt[min(spoilt)]}")
    if brightest is None:
        raise MlanError("there is no portrait with a live channel to build a template from")
    grid = _grid(brightest[1].freqs, bands)
    return Reference(brightest[0], *_seed(brightest[1]), grid, index + 1, spoilt)


def _sharpest(portrait: Portrait) -> tuple[float, float, Array]:
    near, far = _line_up(portrait), _line_up(portrait, _WIDEST)
    # With few channels a far DM can do just as well, so it must be clearly better.
    return far if far[0] > 1.3 * near[0] else near


def _sharpest_at_zero(portrait: Portrait) -> bool:
    """Whether the search for its DM would end on a signal that is not dispersed."""
    if abs(portrait.dm) < LEAST_DM or np.ptp(portrait.slopes) == 0:
        return False
    power, dm, _ = _sharpest(portrait)
    return power > _SIGNAL and abs(dm) < NEAR_ZERO * abs(portrait.dm)


def _seed(portrait: Portrait) -> tuple[Portrait, str, Template]:
    _, sharpest, profile = _sharpest(portrait)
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


def _line_up(portrait: Portrait, turns: int = 1) -> tuple[float, float, Array]:
    """The DM that gives the summed profile most power; that power, and that profile."""
    live, slopes = portrait.live, portrait.slopes
    data = portrait.dedispersed()[live]
    data = (data - data.mean(axis=1, keepdims=True)) / data.std(axis=1, keepdims=True)
    low = harmonics(data)[:, :_HARMONICS]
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
    best = offsets[np.argmax(powers)]
    return powers.max(), portrait.dm + best, rotate(data, -best * slopes[live]).mean(axis=0)
