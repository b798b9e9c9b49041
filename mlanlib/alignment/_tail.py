"""Does the average pulse grow a scattering tail toward low frequencies?

The chapter on scattering explains the test. Its thresholds were chosen by trial, and times are
in turns at the frequency that `fit_tail` is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import as_reals, least_squares, shared_profile
from ._sample import Sample

TRIAL_TIMES = np.geomspace(0.001, 1, 14)
CLEAR = 14.0  # chi-square by which a tail must improve the model of the average
HINT = 7.0  # and what is enough, where only noise could be taken for it
# A tail under both of these is not told from a pulse that narrows with frequency.
_SHORTEST, _SHORTEST_SHARE = 0.006, 0.22  # in turns, and of the pulse's width
_LONG_SHARE = 0.6  # of that width; no ordinary evolution mimics a longer tail
_LONGEST_SHARE = 3.0  # a longer tail would have made the pulse wider than it is
_EVOLUTION = 0.7  # of the chi-square that a tail gains: a pulse's own evolution may leave this
_STEADY = 6.0  # log odds against its varying; two times are often nearly the same by chance
_EVEN = 10.0  # chi-square by which an even widening must beat a tail, to rule it out
_LOPSIDED = 0.4  # of that chi-square; a tail that beats a mere widening by this is not one
_ERROR, _ROUGH_ERROR = 0.2, 0.5  # of the time, without and with much other evolution


class Tail(NamedTuple):
    """The average, modelled as one profile that is scattered more at lower frequencies."""

    time: float
    time_err: float
    gain: float
    """The chi-square that scattering removes."""
    counts: bool
    """Whether it is scattering, which is not shown to be steady."""


def fit_tail(
    sample: Sample, ref_freq: float, index: float, log_odds: Callable[[float], float]
) -> Tail:
    """Compare a tail that goes as frequency^``index`` with none, and with an even widening.

    ``log_odds`` gives those that the observations' times vary about a given one.
    """
    weights = sample.weights.sum(axis=0)
    seen = weights > 0
    data, x = (sample.pulses + sample.mean_residuals())[seen], sample.centres[seen] / ref_freq
    omega = 2 * np.pi * np.arange(1, data.shape[1] + 1)

    def residuals(sweep: float, time: float = 0.0, blur: float = 0.0) -> Array:
        kernel = sample.delay(sweep * x**-2) * scattering_kernel(time * x**index, len(omega))
        kernel *= np.exp(-0.5 * np.outer(np.log(x.max() / x), (blur * omega) ** 2))
        return as_reals(data - shared_profile(data, kernel, weights[seen]), weights[seen])

    # A tail delays the pulse, which the fits have taken out of the average as a DM.
    starts = [(-delay * time, time) for time in TRIAL_TIMES[:-2] for delay in (0.3, 1, 2)]
    start = min(starts, key=lambda pair: np.linalg.norm(residuals(*pair)))
    best, errors = least_squares(lambda p: residuals(*p), start, [-1, 0], [1, 1])
    plain, _ = least_squares(lambda p: residuals(*p), [0.0], [-1], [1])
    time, gain = float(best.x[1]), 2 * (plain.cost - best.cost)
    power = np.sum(np.abs(sample.pulses * sample.colour) ** 2, axis=0)
    width = np.average(omega**2, weights=power) ** -0.5
    plausible = min(_SHORTEST, _SHORTEST_SHARE * width) < time < _LONGEST_SHARE * width
    long = time > max(_LONG_SHARE * width, errors[1])
    odds = log_odds(time)
    if not plausible or odds < -_STEADY or gain + 2 * odds < (HINT if long else CLEAR):
        return Tail(time, np.inf, gain, False)

    even, _ = least_squares(lambda p: residuals(p[0], 0, p[1]), [*plain.x, time], [-1, 0], [1, 1])
    lead, dof = 2 * (even.cost - best.cost), len(best.fun) - 2 * len(omega) - len(data)
    if 2 * best.cost - dof < _EVOLUTION * gain + (2 * dof) ** 0.5:
        return Tail(time, np.hypot(errors[1], _ERROR * time), gain, lead > -_EVEN)
    lopsided = lead > max(CLEAR, _LOPSIDED * gain) and time > _SHORTEST
    return Tail(time, np.hypot(errors[1], _ROUGH_ERROR * time), gain, lopsided)
