"""Beyond the paper: from MLAN's maxima to those of the adaptive likelihood."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..adaptive import AdaptiveLikelihood, learn
from ..likelihood import DM, Evaluation, Likelihood
from ._maximise import SAME, Maxima, is_new, is_upright, maximise, refine
from ._search import useful_harmonics

Fit = tuple[AdaptiveLikelihood, Evaluation]

_MOVED = 1.0  # standard deviations; after a shorter move there is nothing new to learn
_MAX_ROUNDS = 4
_NEAR = 0.2  # cycles of the highest useful harmonic; a start this near a maximum leads to it
_SURE = 100.0  # S/N of a whitened portrait; above it, coloured noise has not misled the search
_USUAL_SWEEP = 0.02  # turns across the band by which a starting DM is commonly wrong


def adapt(
    plain: Likelihood, dm: float, dm_range: float, names: tuple[str, ...]
) -> tuple[Likelihood, Maxima]:
    """The adaptive likelihood learnt at the most probable maximum, and all the distinct maxima.

    The arguments are those of `maximise`. Each maximum is judged with the noise and the prior
    learnt there, as those learnt elsewhere would count against it. If none is found, ``plain``
    and its maxima are returned.
    """
    maxima = maximise(plain, dm, dm_range, names)
    fits = _climb(plain, maxima, maxima.free, [], dm)
    if not fits:
        return plain, maxima

    # Further searches use the best fit's noise spectra, without its prior on the amplitudes.
    best, top = fits[0]
    whitened = replace(best, prior_variance=np.full(len(best.freqs), np.inf))
    coloured = any(spectrum is not None for spectrum in best.noise_spectra)
    if coloured and np.sum(2 * top.weights * top.explained - 1) < _SURE**2:
        starts = maximise(whitened, dm, dm_range, names)
        fits = _climb(plain, starts, maxima.free, fits, dm)
    _, top = fits[0]
    if _distance(plain, top, dm) > 1:  # a lower maximum near the start may yet be more probable
        starts = maximise(whitened, dm, _USUAL_SWEEP / np.ptp(plain.slopes), names)
        fits = _climb(plain, starts, maxima.free, fits, dm)

    # The rest of `maxima`, such as whether a pulse is left over, stays as MLAN's search found it.
    # Whitening would hide such a pulse.
    best, _ = fits[0]
    return best, maxima._replace(found=[top for _, top in fits])


def _climb(
    plain: Likelihood, starts: Maxima, free: list[int], known: list[Fit], dm: float
) -> list[Fit]:
    """The ``known`` fits, and any new ones that ``starts`` lead to; the most probable first."""
    nharm = useful_harmonics(plain)
    fits = list(known)
    for start in starts.found:
        found = [top for _, top in fits]
        if not is_new(plain, start.params, found, _NEAR / nharm):
            continue
        fit = settle(plain, start.params, free)
        if fit and is_new(plain, fit[1].params, found, SAME / nharm):
            fits.append(fit)

    def improbability(fit: Fit) -> float:
        # A Cauchy prior about the starting DM chooses among the maxima. It moves none of them.
        _, top = fit
        return np.log1p(_distance(plain, top, dm) ** 2) - top.value

    return sorted((_with_best_noise(fit, fits) for fit in fits), key=improbability)


def _distance(plain: Likelihood, top: Evaluation, dm: float) -> float:
    """How far ``top`` is from the starting ``dm``, in units of that DM's usual error."""
    return abs(top.params[DM] - dm) * np.ptp(plain.slopes) / _USUAL_SWEEP


def _with_best_noise(fit: Fit, fits: list[Fit]) -> Fit:
    """``fit`` with its value under whichever of the noise spectra of ``fits`` suits it best.

    With many channels, chance differences between those spectra would outweigh a faint pulse.
    """
    own, top = fit
    others = (replace(own, bands=other.bands) for other, _ in fits if other is not own)
    values = [other.value(top.params) for other in others]
    return own, top._replace(value=max([top.value, *values]))


def settle(likelihood: Likelihood, start: Array, free: list[int]) -> Fit | None:
    """Learn and maximise in turn, until the maximum stays where the learning was done."""
    fit = None
    for _ in range(_MAX_ROUNDS):
        learnt = learn(likelihood, start)
        top = refine(learnt, start, free)
        if top is None or not is_upright(top):
            break
        fit = learnt, top
        step = top.params - start
        start = top.params
        sigmas_squared = -step @ top.hessians.sum(axis=0) @ step
        if sigmas_squared < _MOVED**2:
            break
    return fit
