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

MAX_SWEEP = 64  # turns across the band; a wider search would run for minutes
SAME = 0.01  # cycles of the highest useful harmonic; maxima this close are one
_COARSE, _FINE = 16, 128  # harmonics in the first pass, and in the second for weak pulses
_WIDER = (4, 16)  # how far the DM range grows when the pulse lies outside it
_TOLERANCE = 0.02  # standard deviations; the last step, of this size, is still taken
_MAX_STEPS = 100
_NEGATIVE = 2  # errors below zero; a scattering time nearer than this has no separate twin
_UNPHYSICAL = 4.5  # in log-likelihood; a negative time must beat that twin by three sigma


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

    A ``dm_range`` of zero holds the DM at ``dm``. A parameter with no search starts at zero.
    """
    free = [place for place in range(len(names)) if place != DM or dm_range]
    nharm = useful_harmonics(likelihood)
    times = _scattering_trials(likelihood, nharm) if "scat_time" in names else np.zeros(1)

    def point(**values: float) -> Array:
        return np.array([values.get(name, 0.0) for name in names])

    def scan(width: float, harmonics: int) -> tuple[Grid, float]:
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
        outside = not found or abs(found[0].params[DM] - dm) > width
        incomplete = misses_pulse(likelihood, found[0] if found else None)
        if not dm_range or not (incomplete or (outside and not grid.weak)):
            break
    return Maxima(found, incomplete, grid.inverted, free)


def _scattering_trials(likelihood: Likelihood, nharm: int) -> Array:
    """Seconds: none, and from a fraction of the pulse's width up to half a turn."""
    if likelihood.usual_scat_time:
        return np.array([likelihood.usual_scat_time])
    turns = np.geomspace(0.1 / nharm, 0.5, 2 + int(np.log2(5 * nharm)))
    # At one frequency, a very short time is a pure delay: a climb from zero has no direction.
    return np.append([0] if np.ptp(likelihood.freqs) else [], turns) * likelihood.periods[0]


def _climb(
    likelihood: Likelihood, start: Array, free: list[int], nharm: int, needed: int
) -> Evaluation | None:
    # A narrow pulse's peak is narrower than the grid, so add harmonics by stages.
    while 2.5 * nharm < needed:
        stage = refine(likelihood.lowest(nharm), start, [i for i in free if i in (PHASE, DM)], 0.3)
        start, nharm = stage.params if stage else start, 3 * nharm
    top = refine(likelihood, start, free)
    if top and likelihood.scatters(start) and (mirror := _mirrored(likelihood, top, free)):
        top = mirror if mirror.value > top.value - _UNPHYSICAL else top
    return top if top and is_upright(top) else None


def _mirrored(likelihood: Likelihood, top: Evaluation, free: list[int]) -> Evaluation | None:
    """The maximum across zero from a clearly negative scattering time.

    A short time delays the pulse, which phase and DM can undo, and broadens it whatever its
    sign. So a climb from zero can set off the wrong way.
    """
    covariance = positive_inverse(-top.hessians.sum(axis=0)[np.ix_(free, free)])
    place = likelihood.parameters.index("scat_time")
    time, row = top.params[place], free.index(place)
    if covariance is None or time > -_NEGATIVE * covariance[row, row] ** 0.5:
        return None
    start = top.params.copy()
    start[free] -= 2 * time * covariance[row] / covariance[row, row]
    return refine(likelihood, start, free)


def is_upright(top: Evaluation) -> bool:
    """The likelihood is blind to the amplitudes' sign; a pulsar is not."""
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

        # Far from the peak the Hessian is too flat, and its step would overshoot.
        if distance > 10 and (steady := positive_inverse(information)) is not None:
            step[free] = steady @ gradient
        # No step may change the model by more than about half its own size.
        change = step[free] @ information @ step[free] / (here.weights @ here.explained)
        step /= max(1.0, change) ** 0.5
        step /= max(1.0, abs(likelihood.named(step).get("scat_index", 0.0)))
        for shrink in 0.4 ** np.arange(10):
            there = likelihood.evaluate(here.params + shrink * step)
            if there.value > here.value:
                break
        else:  # rounding error hides any further gain
            return here if newton is not None and (distance < 1 or change < 1e-12) else None
        here = there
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
    return back.T / np.clip(np.abs(ratios), 0.01, 1) @ back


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
    dm_range = options.dm_range or 0.5 / sweep
    if dm_range * sweep > MAX_SWEEP:
        raise MlanError(
            f"dm_range may be at most {MAX_SWEEP / sweep:.3g} here ({MAX_SWEEP} turns "
            "across the band); start from a closer DM"
        )
    return dm_range
