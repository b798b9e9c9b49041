"""Stretches of time whose pulse is far from where the others put it, even allowing for jitter."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from ..template import TemplateJitter
from ._band_jitter import log_joint
from ._jitter import Phases

_STRAY = 1e-3  # the chance that a stretch's pulse is off the track
_SCALES = 7.0  # e-folds over which its distance from the track is spread evenly
_MOST = 0.25  # of the stretches; beyond that it is unclear which are the strays
_PATIENCE = 3  # strays can hide each other, so try this many more after the last that helped


class _Guess(NamedTuple):
    log_probability: float
    strays: Array


def find_strays(phases: Phases, usual: TemplateJitter) -> Array:
    """Turns by which each stray is late, and zero for the others; shape (n,).

    A polynomial would bend to meet a bright stray at either end, so a steady phase is tried
    too. The two can be compared, since each term has a flat prior one turn wide, of density 1.
    """
    track = phases.track()
    guesses = [_best_guess(phases, terms, usual) for terms in (track[:, :1], track)]
    return max(guesses, key=lambda guess: guess.log_probability).strays


def _best_guess(phases: Phases, track: Array, usual: TemplateJitter) -> _Guess:
    """The point that the rest predict worst is set aside, again and again.

    Of the sets so found the likeliest is taken, with the track and the jitter integrated out.
    """
    kept = np.ones(len(track), bool)
    best = _Guess(-np.inf, np.zeros(len(track)))
    for count in range(int(_MOST * len(track)) + 1):
        joint = log_joint(usual, phases.take(kept), track[kept])
        variances = phases.variances + usual.rates[joint.argmax()] / phases.durations
        misses, pulls = _misses(phases.offsets, variances, track, kept)
        distances = np.hypot(misses, variances**0.5)[~kept]
        # The density of a stray that may lie to either side, evenly in the log of its distance.
        densities = _STRAY / (2 * _SCALES * distances)
        score = special.logsumexp(joint) + np.log(densities).sum()
        if score > best.log_probability:
            best = _Guess(score, np.where(kept, 0, misses))
        elif count == np.count_nonzero(best.strays) + _PATIENCE:
            break
        worst = np.flatnonzero(kept)[np.abs(pulls).argmax()]
        kept[worst] = False
    return best


def _misses(offsets: Array, variances: Array, track: Array, kept: Array) -> tuple[Array, Array]:
    """Every offset less the track fitted to those ``kept``, and the kept ones in their errors."""
    errors = np.sqrt(variances[kept])
    design = track[kept] / errors[:, None]
    inverse = np.linalg.pinv(design)
    misses = offsets - track @ (inverse @ (offsets[kept] / errors))
    # A bright point draws the track to itself, so its small residual counts for more.
    freedom = np.maximum(1 - np.vecdot(design, inverse.T), 1e-12)
    return misses, misses[kept] / errors / np.sqrt(freedom)
