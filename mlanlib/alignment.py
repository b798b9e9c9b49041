"""A template from nothing but observations: align, average, model, and repeat."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ._arrays import Array
from .dispersion import channel_phases, phasors, resample, rotate
from .errors import MlanError, MlanWarning, NoDetectionError
from .fitting import make_likelihood, measure
from .fitting._search import misses_pulse
from .portrait import Portrait
from .spectra import harmonics, top_harmonic_variance
from .template import SplineTemplate, Template

__all__ = ["Alignment", "align", "build_template"]

_HARMONICS = 32  # used to line a portrait up with itself
_WIDEST = 8  # turns of sweep by which its DM may be off


@dataclass(frozen=True, eq=False)
class Alignment:
    """The average of aligned portraits, and the template that models it."""

    template: SplineTemplate
    """Its ``zero_point`` says which phase and DM it takes as zero."""
    profiles: Array
    """The average on the template's scale, shape (nchan, nbin)."""
    freqs: Array
    """MHz, shape (nchan,)."""
    noise: Array
    """The rms of one bin of the average, shape (nchan,)."""
    reference: int
    """The position of the brightest portrait, which sets the zero point."""
    skipped: dict[int, str]
    """Why each portrait that was left out could not be fitted, by position."""


def build_template(
    portraits: Portrait | Iterable[Portrait], *, ncomp: int | None = None, iterations: int = 4
) -> SplineTemplate:
    """The template of `align`, with a warning for each portrait that it left out."""
    alignment = align(portraits, ncomp=ncomp, iterations=iterations)
    for index, reason in alignment.skipped.items():
        warnings.warn(f"portrait {index} was left out: {reason}", MlanWarning, stacklevel=2)
    return alignment.template


def align(
    portraits: Portrait | Iterable[Portrait], *, ncomp: int | None = None, iterations: int = 4
) -> Alignment:
    """Align and average portraits of one pulsar, and model the average.

    The brightest portrait is the reference. It has phase zero in the middle of its band, at
    its own ``dm``. If that DM leaves its pulse visibly swept, the DM that lines up its
    channels is used instead.

    Args:
        portraits: Read once for each iteration, and once before. To keep memory flat, give
            an object whose ``__iter__`` reads them from disk; a generator will not do.
        ncomp: The number of eigenprofiles; by default, chosen from the data.
        iterations: How many times to fit all portraits and model their average.
    """
    portraits = [portraits] if isinstance(portraits, Portrait) else portraits
    if isinstance(portraits, Iterator) or iterations < 1:
        raise MlanError("give portraits as a list, not a generator, and at least one iteration")
    from .spline_model import fit_spline_template, smooth  # slow to import

    index, reference, grid = _survey(portraits)
    near, far = _line_up(reference), _line_up(reference, _WIDEST)
    # With few channels a far DM can do just as well, so it must be clearly better.
    _, sharpest, profile = far if far[0] > 1.3 * near[0] else near
    profile = smooth(
        profile, float(top_harmonic_variance(harmonics(profile)) / len(profile)) ** 0.5
    )
    power = np.abs(harmonics(profile)) ** 2
    width = np.average(np.arange(1, len(power) + 1) ** 2, weights=power) ** -0.5 / (2 * np.pi)
    swept = abs(sharpest - reference.dm) * np.ptp(reference.slopes) > width
    reference = replace(reference, dm=sharpest) if swept else reference
    zero_point = (
        f"the brightest observation has phase 0 at {reference.centre_freq:.5f} MHz and "
        f"topocentric DM {reference.dm:.7f} "
        + ("(where its summed pulse is sharpest)" if swept else "(its header's)")
    )

    template: Template = Template.from_array(profile, np.array([reference.centre_freq]))
    seed = make_likelihood(reference, template)
    if misses_pulse(seed, seed.evaluate([0, sharpest])):
        note = "the brightest observation's channels do not line up; check its DM, or give --dm"
        warnings.warn(note, MlanWarning, stacklevel=2)
    for _ in range(iterations):
        stack = _stack(portraits, template, reference, grid)
        template = model = fit_spline_template(*stack[:3], ncomp=ncomp)
    return Alignment(replace(model, zero_point=zero_point), *stack[:3], index, stack.skipped)


def _line_up(portrait: Portrait, turns: int = 1) -> tuple[float, float, Array]:
    """The DM that gives the summed profile most power; that power, and that profile."""
    live, slopes = portrait.live, portrait.slopes
    data = portrait.dedispersed()[live]
    data = (data - data.mean(axis=1, keepdims=True)) / data.std(axis=1, keepdims=True)
    low = harmonics(data)[:, :_HARMONICS]
    offsets = np.linspace(-turns, turns, 8 * turns * _HARMONICS + 1) / (
        np.ptp(slopes[live]) or np.inf
    )
    sums = [(low * phasors(x * slopes[live], low.shape[1])).sum(axis=0) for x in offsets]
    powers = np.sum(np.abs(sums) ** 2, axis=1) / data.size
    best = offsets[np.argmax(powers)]
    return powers.max(), portrait.dm + best, rotate(data, -best * slopes[live]).mean(axis=0)


def _survey(portraits: Iterable[Portrait]) -> tuple[int, Portrait, Array]:
    """The brightest portrait, and its channels continued over all the others' frequencies."""
    best, brightest, bands = -np.inf, None, set()
    for index, portrait in enumerate(portraits):
        bands.add((np.floor(portrait.freqs.min()), np.ceil(portrait.freqs.max())))
        if portrait.live.any() and (power := _line_up(portrait)[0]) > best:
            best, brightest = power, (index, portrait)
    if brightest is None:
        raise MlanError("there is no portrait with a live channel to build a template from")
    starts, ends = np.array(sorted(bands)).T
    low, high, gaps = starts[0], ends.max(), starts[1:] - np.maximum.accumulate(ends)[:-1]
    if np.any(gaps > 0.1 * (high - low)):  # nothing would tie their phases together
        raise MlanError("the observations lie in separate bands; build one template for each")
    grid = np.unique(brightest[1].freqs)
    if len(grid) > 1:
        step = np.median(np.diff(grid))
        below, above = (
            np.arange(step, gap + step / 2, step) for gap in (grid[0] - low, high - grid[-1])
        )
        grid = np.concatenate([grid[0] - below[::-1], grid, grid[-1] + above])
    return *brightest, grid


class _Stack(NamedTuple):
    profiles: Array
    freqs: Array
    noise: Array
    skipped: dict[int, str]


def _stack(
    portraits: Iterable[Portrait], template: Template, reference: Portrait, grid: Array
) -> _Stack:
    """The least-squares estimate of the true profiles, given each portrait's fit."""
    try:
        zero = measure(reference, template, fix_dm=len(grid) == 1, warn=False)
    except NoDetectionError:
        raise NoDetectionError("even the brightest observation shows no pulse") from None
    sums, (weights, freqs) = np.zeros((len(grid), reference.nbin)), np.zeros((2, len(grid)))
    skipped = {}
    for index, portrait in enumerate(portraits):
        try:
            if abs(portrait.period / reference.period - 1) > 0.01:
                raise MlanError("its period differs by over 1% from the brightest one's")
            fit = measure(portrait, template, fix_dm=len(grid) == 1, warn=False).bands[0]
        except MlanError as error:
            skipped[index] = str(error)
            continue
        used, nu = fit.used, portrait.freqs[fit.used]
        # Undo the reference's own offset, so that the zero point cannot drift.
        drift = channel_phases(
            zero.phase_at(reference.centre_freq),
            zero.dm - reference.dm,
            nu,
            reference.period,
            reference.centre_freq,
        )
        data = portrait.data[used] - portrait.data[used].mean(axis=1, keepdims=True)
        aligned = rotate(resample(data, reference.nbin), drift - fit.phases[used])
        # At equal noise per bin, fewer bins hold less information.
        gain = fit.amplitudes[used] / fit.noise[used] ** 2 * portrait.nbin / reference.nbin
        cells = np.rint(np.interp(nu, grid, np.arange(len(grid)))).astype(int)
        np.add.at(sums, cells, gain[:, None] * aligned)
        np.add.at(weights, cells, gain * fit.amplitudes[used])
        np.add.at(freqs, cells, gain * fit.amplitudes[used] * nu)
    seen = weights > 0
    weights = weights[seen]
    return _Stack(sums[seen] / weights[:, None], freqs[seen] / weights, weights**-0.5, skipped)
