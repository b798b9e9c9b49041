"""Step 3, finding the highest maximum of a likelihood: search, then Newton's method."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import wrap
from ..errors import MlanError
from ..likelihood import DM, PHASE, Evaluation, Likelihood
from ..uncertainty import common_axes, positive_inverse
from ._options import FitOptions
from ._search import Grid, misses_pulse, search, useful_harmonics

# The search.
_USUAL_SWEEP = 0.5  # turns across the band, to each side of the starting DM
MAX_SWEEP = 64  # turns across the band; a wider search would run for minutes
_WIDER = (4, 16)  # how far the DM range grows when the pulse lies outside it
_COARSE = 16  # harmonics in the first pass
_FINE = 128  # and in the second, for weak pulses
SAME = 0.01  # cycles of the highest useful harmonic; maxima this close are one

# The climb. Distances are in standard deviations.
_STAGE_GAP = 2.5  # climb in stages while the template has this many times the harmonics in use
_STAGE_GROWTH = 3  # times as many harmonics in each stage as in the last
_STAGE_TOLERANCE = 0.3
_TOLERANCE = 0.02  # the last step, of this size, is still taken
_FAR = 10  # from the peak; beyond it the Hessian is too flat, and its step would overshoot
_FLATTEST = 0.01  # of the noise-free curvature: the least that a step may assume
_SHRINK = 0.4  # what a step that leads downhill is multiplied by
_MAX_SHRINKS = 10
_MAX_STEPS = 100
_ROUNDING = 1e-12  # a squared relative change of the model that the likelihood cannot resolve

# Scattering.
_SHORTEST_TRIAL = 0.1  # cycles of the highest useful harmonic
_LONGEST_TRIAL = 0.5  # turns
_NEGATIVE = 2  # errors below zero; from a time further down, the positive side is tried too
_UNPHYSICAL = 4.5  # in log-likelihood (three sigma), by which the negative time must then win


class Maxima(NamedTuple):
    """The distinct maxima found, highest first."""

    found: list[Evaluation]
    incomplete: bool
    """Whether much of the pulse is still not lined up after the widest search."""
    inverted: bool
    """Whether an upside-down template fits far better."""
    free: list[int]
    """Which parameters were fitted."""


def maximise(likelihood: Likelihood, dm: float, dm_range: float, names: tuple[str, ...]) -> Maxima:
    """Maxima with positive amplitudes, in the parameters ``names``.

    A ``dm_range`` of zero holds the DM at ``dm``. The grid gives each climb its phase, DM and
    scattering time, and any other parameter starts at zero.
    """
    free = [place for place in range(len(names)) if place != DM or dm_range]
    nharm = useful_harmonics(likelihood)
    times = _scattering_trials(likelihood, nharm) if "scat_time" in names else np.zeros(1)

    def point(**values: float) -> Array:
        return np.array([values.get(name, 0.0) for name in names])

    def scan(width: float, harmonics: int) -> tuple[Grid, float]:
        """The grid of the trial scattering time that scores best, and that time."""
        views = (likelihood.scattered(point(dm=dm, scat_time=time)) for time in times)
        grids = [search(view, dm, width, harmonics) for view in views]
        return max(zip(grids, times, strict=True), key=lambda pair: pair[0].score)

    found: list[Evaluation] = []
    for factor in (1, *_WIDER):
        width = factor * dm_range
        if factor > 1 and width * np.ptp(likelihood.slopes) > MAX_SWEEP:
            break
        grid, time = scan(width, min(nharm, _COARSE))
        if grid.weak and nharm > _COARSE and factor == 1:
            grid, time = scan(width, min(nharm, _FINE))
        for phase, peak_dm in grid.peaks:
            start = point(phase=phase, dm=peak_dm, scat_time=time)
            top = _climb(likelihood, start, free, grid.nharm, nharm)
            if top and is_new(likelihood, top.params, found, SAME / nharm):
                found.append(top)
        found.sort(key=lambda top: -top.value)
        incomplete = misses_pulse(likelihood, found[0] if found else None)
        off_the_grid = not found or abs(found[0].params[DM] - dm) > width
        widen = incomplete or (off_the_grid and not grid.weak)
        if not (dm_range and widen):
            break
    return Maxima(found, incomplete, grid.inverted, free)


def _scattering_trials(likelihood: Likelihood, nharm: int) -> Array:
    """Seconds: none, and from a fraction of the pulse's width up to half a turn."""
    if likelihood.usual_scat_time:
        return np.array([likelihood.usual_scat_time])
    octaves = int(np.log2(_LONGEST_TRIAL / _SHORTEST_TRIAL * nharm))
    turns = np.geomspace(_SHORTEST_TRIAL / nharm, _LONGEST_TRIAL, 2 + octaves)
    # At one frequency, a very short time is a pure delay: a climb from zero has no direction.
    if np.ptp(likelihood.freqs):
        turns = np.append(0, turns)
    return turns * likelihood.periods[0]


def _climb(
    likelihood: Likelihood, start: Array, free: list[int], nharm: int, needed: int
) -> Evaluation | None:
    """The upright maximum above a peak of a grid that had ``nharm`` of ``needed`` harmonics."""
    # A narrow pulse's peak is narrower than the grid, so add harmonics by stages.
    position = [place for place in free if place in (PHASE, DM)]
    while _STAGE_GAP * nharm < needed:
        if stage := refine(likelihood.lowest(nharm), start, position, _STAGE_TOLERANCE):
            start = stage.params
        nharm *= _STAGE_GROWTH
    top = refine(likelihood, start, free)
    if top and likelihood.scatters(start):
        mirror = _mirrored(likelihood, top, free)
        if mirror and mirror.value > top.value - _UNPHYSICAL:
            top = mirror
    return top if top and is_upright(top) else None


def _mirrored(likelihood: Likelihood, top: Evaluation, free: list[int]) -> Evaluation | None:
    """The maximum across zero from a clearly negative scattering time.

    A short time delays the pulse, which phase and DM can undo, and broadens it whatever its
    sign. So a climb from zero can set off the wrong way.
    """
    covariance = positive_inverse(-top.hessians.sum(axis=0)[np.ix_(free, free)])
    place = likelihood.parameters.index("scat_time")
    time = top.params[place]
    row = free.index(place)
    if covariance is None or time > -_NEGATIVE * covariance[row, row] ** 0.5:
        return None
    start = top.params.copy()
    start[free] -= 2 * time * covariance[row] / covariance[row, row]
    return refine(likelihood, start, free)


def is_upright(top: Evaluation) -> bool:
    """Whether the pulse is mostly positive. The likelihood alone cannot tell it from a dip."""
    return bool(np.sign(top.amplitudes) * top.weights @ top.explained > 0)


def free_block(free: list[int], size: int) -> Any:
    """The index that picks the ``free`` rows and columns of matrices (..., size, size)."""
    return (..., *np.ix_(free, free)) if len(free) < size else ...


def refine(
    likelihood: Likelihood, start: Array, free: list[int], tolerance: float = _TOLERANCE
) -> Evaluation | None:
    """Newton's method in the ``free`` parameters; None if it finds no maximum."""
    block = free_block(free, len(start))
    here = likelihood.evaluate(start)
    for _ in range(_MAX_STEPS):
        gradient = here.gradients.sum(axis=0)[free]
        information = here.information.sum(axis=0)[block]
        curvature = -here.hessians.sum(axis=0)[block]
        newton = positive_inverse(curvature)
        inverse = _uphill(curvature, information) if newton is None else newton
        if inverse is None:
            return None
        step = np.zeros(len(start))
        step[free] = inverse @ gradient
        distance = np.sqrt(max(gradient @ step[free], 0))
        if newton is not None and distance < tolerance:
            gradients = here.gradients + here.hessians @ step
            return here._replace(params=here.params + step, gradients=gradients)

        if distance > _FAR and (steady := positive_inverse(information)) is not None:
            step[free] = steady @ gradient
        # No step may change the model by more than about half its own size, or the index by 1.
        change = step[free] @ information @ step[free] / (here.weights @ here.explained)
        step /= max(1.0, change) ** 0.5
        step /= max(1.0, abs(likelihood.named(step).get("scat_index", 0.0)))
        there = _higher(likelihood, here, step)
        if there is None:
            # At a peak, rounding can hide any further gain. Anywhere else the climb has failed.
            at_peak = newton is not None and (distance < 1 or change < _ROUNDING)
            return here if at_peak else None
        here = there
    return None


def _higher(likelihood: Likelihood, here: Evaluation, step: Array) -> Evaluation | None:
    """The first point above ``here``, at ever smaller shares of ``step``."""
    for share in _SHRINK ** np.arange(_MAX_SHRINKS):
        there = likelihood.evaluate(here.params + share * step)
        if there.value > here.value:
            return there
    return None


def _uphill(curvature: Array, information: Array) -> Array | None:
    """What stands in for the inverse Hessian where the likelihood curves the wrong way.

    The noise-free curvature always has the right sign. Along directions where the actual
    one is flatter than that, steps are lengthened, or a saddle would take for ever to leave.
    """
    if positive_inverse(information) is None:
        return None
    axes, ratios = common_axes(information, curvature)
    back = np.linalg.inv(axes)
    return back.T / np.clip(np.abs(ratios), _FLATTEST, 1) @ back


def is_new(likelihood: Likelihood, point: Array, found: list[Evaluation], turns: float) -> bool:
    """Whether ``point`` puts some channel's pulse ``turns`` or more from each of ``found``."""
    steps = (point - top.params for top in found)
    return all(np.abs(wrap(s[PHASE]) + s[DM] * likelihood.slopes).max() >= turns for s in steps)


def dm_range_for(likelihood: Likelihood, options: FitOptions) -> float:
    """How far to search on each side of the starting DM; zero if it is held."""
    if options.fix_dm:
        return 0.0
    sweep = float(np.ptp(likelihood.slopes))
    if sweep == 0:
        raise MlanError("one live frequency cannot give a DM; use --fix_DM (fix_dm=True)")
    dm_range = options.dm_range or _USUAL_SWEEP / sweep
    if dm_range * sweep > MAX_SWEEP:
        raise MlanError(
            f"dm_range may be at most {MAX_SWEEP / sweep:.3g} here ({MAX_SWEEP} turns "
            "across the band); start from a closer DM"
        )
    return dm_range
