"""The jitter of a band, from all its archives, and one archive's jitter in the light of that.

The book's page of rules on averages in time gives the model.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from .._arrays import Array
from ..template import TemplateJitter
from ._jitter import Phases, log_likelihoods

# Trial rates of jitter J, in turns squared times seconds. The rms in one second runs from a
# microturn to a turn, in steps of 5%.
_LEAST_RATE = 1e-12
_RATES = np.geomspace(_LEAST_RATE, 1, 277)
_SPREADS = (0.1, 0.3, 1.0)  # trial values of the rms of ln J between a band's archives
_UNUSUAL = 0.02  # the chance that an archive's jitter owes nothing to its band's

# Before any archive is seen, J = 0 is as likely as all the other rates together.
UNKNOWN = TemplateJitter(np.r_[0, _RATES], np.r_[len(_RATES), np.ones(len(_RATES))])


def band_jitter(archives: Iterable[Phases]) -> TemplateJitter | None:
    """The chance of each rate in one more archive. None if no archive has two phases."""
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
    # Sum over the spread (s) and the band's rate (b), which leaves the next archive's rate (a).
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
    """The likelihood of each of ``rates`` over that of the likeliest."""
    logs = log_likelihoods(phases, phases.track(), rates)
    return np.exp(logs - logs.max())


def _archive_given_band(spread: float) -> Array:
    """The chance that an archive has each rate (columns), if its band has each rate (rows)."""
    near = np.eye(1 + len(_RATES))  # in a band with no jitter, an archive has none
    steps = np.log(_RATES[:, None] / _RATES) / spread
    near[1:, 1:] = special.softmax(-(steps**2) / 2, axis=1)
    return (1 - _UNUSUAL) * near + _UNUSUAL * UNKNOWN.chances
