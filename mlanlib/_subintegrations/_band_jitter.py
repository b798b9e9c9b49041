"""The jitter of a band, from all its archives, and one archive's jitter in the light of that.

The conventions page of the book gives the model.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from .._arrays import Array
from ..template import TemplateJitter
from ._jitter import Phases, log_likelihoods

# In turns squared times seconds: an rms in one second of a microturn to a turn, in steps of 5%.
_RATES = np.geomspace(1e-12, 1, 277)
_SPREADS = (0.1, 0.3, 1.0)  # of ln J between a band's archives; the data say which holds
_UNUSUAL = 0.02  # the chance that an archive's jitter owes nothing to its band's

# Before any archive is seen: even odds of no jitter, and otherwise any scale alike.
UNKNOWN = TemplateJitter(np.r_[0, _RATES], np.r_[len(_RATES), np.ones(len(_RATES))])


def band_jitter(archives: Iterable[Phases]) -> TemplateJitter | None:
    """From the phases of each archive. None if no archive has two."""
    kernels = np.array([_archive_given_band(spread) for spread in _SPREADS])
    # The log-probability of each spread and each rate of the band.
    total = np.tile(np.log(UNKNOWN.chances), (len(_SPREADS), 1))
    seen = False
    for phases in archives:
        if len(phases.times) > 1:
            total += np.log(kernels @ _relative_likelihoods(phases, UNKNOWN.rates))
            seen = True
    if not seen:
        return None
    chances = np.einsum("sb,sba->a", special.softmax(total), kernels)
    return TemplateJitter(UNKNOWN.rates, chances)


def updated(usual: TemplateJitter, phases: Phases) -> TemplateJitter:
    """The jitter of the archive that has these ``phases``, by Bayes's rule."""
    if len(phases.times) < 2:
        return usual
    return replace(usual, chances=special.softmax(log_joint(usual, phases, phases.track())))


def log_joint(usual: TemplateJitter, phases: Phases, track: Array) -> Array:
    """The log of each rate's chance times its likelihood, shape (nrate,)."""
    with np.errstate(divide="ignore"):  # a rate may have no chance at all
        return np.log(usual.chances) + log_likelihoods(phases, track, usual.rates)


def _relative_likelihoods(phases: Phases, rates: Array) -> Array:
    heights = log_likelihoods(phases, phases.track(), rates)
    return np.exp(heights - heights.max())


def _archive_given_band(spread: float) -> Array:
    """The chance that an archive has each rate (columns), if its band has each rate (rows)."""
    near = np.eye(1 + len(_RATES))  # in a band with no jitter, an archive has none
    steps = np.log(_RATES[:, None] / _RATES) / spread
    near[1:, 1:] = special.softmax(-(steps**2) / 2, axis=1)
    return (1 - _UNUSUAL) * near + _UNUSUAL * UNKNOWN.chances
