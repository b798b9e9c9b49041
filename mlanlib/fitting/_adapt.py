"""Beyond the paper: from MLAN's maxima to those of the adaptive likelihood."""

import numpy as np

from .._arrays import Array
from ..adaptive import AdaptiveLikelihood, learn
from ..likelihood import Evaluation, Likelihood
from ._maximise import Maxima, is_new, is_upright, refine
from ._search import useful_harmonics

_MOVED = 1.0  # standard deviations; after a shorter move there is nothing new to learn
_MAX_ROUNDS = 4
_FAINT = 2.0  # S/N of a channel; below it, noise raises MLAN's variance by over a quarter


def adapt(plain: Likelihood, maxima: Maxima) -> tuple[Likelihood, Maxima]:
    """The adaptive likelihood learnt at the highest maximum, and all the distinct maxima.

    Each maximum is judged with the prior learnt there, as one learnt elsewhere would count
    against it.
    """
    nharm = useful_harmonics(plain)
    starts = [top.params for top in maxima.found]
    # Among faint channels, MLAN can climb from the right peak of the search to a wrong one.
    if not starts or _is_rough(maxima.found[0]):
        starts += maxima.starts
    best = plain
    found: list[Evaluation] = []
    for start in starts:
        fit = settle(plain, start, maxima.free)
        if fit and is_new(plain, fit[1].params, found, nharm):
            found = sorted([*found, fit[1]], key=lambda top: -top.value)
            best = fit[0] if found[0] is fit[1] else best
    return best, maxima._replace(found=found)


def _is_rough(top: Evaluation) -> bool:
    """Whether noise supplies much of what MLAN explains, in half of the channels or more."""
    return bool(np.median(2 * top.weights * top.explained) < _FAINT**2)


def settle(
    likelihood: Likelihood, start: Array, free: list[int]
) -> tuple[AdaptiveLikelihood, Evaluation] | None:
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
