"""Beyond the paper: from MLAN's maxima to those of the adaptive likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..adaptive import AdaptiveLikelihood, learn
from ..likelihood import Evaluation, Likelihood
from ._maximise import SAME, Maxima, is_new, is_upright, refine
from ._search import useful_harmonics

Fit = tuple[AdaptiveLikelihood, Evaluation]

_MOVED = 1.0  # standard deviations; after a shorter move there is nothing new to learn
_MAX_ROUNDS = 4
_NEAR = 0.2  # cycles of the highest useful harmonic; a start this near a maximum leads to it
_SURE = 100.0  # S/N of a whitened portrait; above it, coloured noise has not misled the search


def adapt(plain: Likelihood, search: Callable[[Likelihood], Maxima]) -> tuple[Likelihood, Maxima]:
    """The adaptive likelihood learnt at the highest maximum, and all the distinct maxima.

    ``search`` finds a likelihood's maxima. Each is judged with the prior learnt there, as
    one learnt elsewhere would count against it.
    """
    maxima, nharm = search(plain), useful_harmonics(plain)
    fits: list[Fit] = []

    def climb(starts: Maxima) -> None:
        for start in (top.params for top in starts.found):
            found = [top for _, top in fits]
            if not is_new(plain, start, found, _NEAR / nharm):
                continue
            fit = settle(plain, start, maxima.free)
            if fit and is_new(plain, fit[1].params, found, SAME / nharm):
                fits.append(fit)
        fits.sort(key=lambda fit: -fit[1].value)

    climb(maxima)
    if not fits:
        return plain, maxima
    best, top = fits[0]
    coloured = any(spectrum is not None for spectrum in best.noise_spectra)
    if coloured and np.sum(2 * top.weights * top.explained - 1) < _SURE**2:
        climb(search(replace(best, prior_variance=np.full(len(best.freqs), np.inf))))
    # Whitening would hide a pulse that the fit leaves over, so what MLAN's search saw is kept.
    return fits[0][0], maxima._replace(found=[top for _, top in fits])


def settle(likelihood: Likelihood, start: Array, free: list[int]) -> Fit | None:
    """Learn and maximise in turn, until the maximum stays where the learning was done."""
    fit = None
    for _ in range(_MAX_ROUNDS):
        learnt = learn(likelihood, start)
        top = refine(learnt, start, free)
        if top is None or not is_upright(top):
            break
        fit, step, start = (learnt, top), top.params - start, top.params
        if -step @ top.hessians.sum(axis=0) @ step < _MOVED**2:
            break
    return fit
