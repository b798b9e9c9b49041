"""Moving a band's template, so that its fits agree on average with other fits of the same pulses.

The chapter on several bands derives the move.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..alignment import Alignment, delayed
from ..dispersion import channel_phases, rotate, wrap
from ..fitting import measure
from ..measurement import Measurement
from ..portrait import Portrait
from ..template import Template

_OUTLIER = 4.0  # errors from the median, beyond which an epoch has no say
_MAD_TO_RMS = 1.4826  # for a Gaussian


class Pair(NamedTuple):
    """Two fits of the same pulses, from one epoch."""

    own: Measurement
    """With the template that is to move."""
    target: Measurement


def brief_fit(portrait: Portrait, template: Template, fix_dm: bool) -> Measurement:
    """The recipe's fit without its data, so that memory stays flat."""
    m = measure(portrait, template, method="adaptive", errors="robust", fix_dm=fix_dm, warn=False)
    return replace(m, bands=())


def moved(part: Alignment, pairs: Sequence[Pair]) -> tuple[Alignment, float]:
    """The band with its template and average moved, and the error of that move in turns."""
    period = pairs[0].own.period
    freq = float(np.median([pair.own.ref_freq for pair in pairs]))
    steps = [(a.dm - b.dm, np.hypot(a.dm_err, b.dm_err)) for a, b in pairs if a.dm_err * b.dm_err]
    dm = _robust_mean(*np.transpose(steps))[0] if steps else 0.0
    gaps = np.array([a.phase_at(freq) - b.phase_at(freq) for a, b in pairs])
    errors = np.array([np.hypot(_error_at(a, freq), _error_at(b, freq)) for a, b in pairs])
    middle = np.angle(np.exp(2j * np.pi * gaps).sum()) / (2 * np.pi)
    phase, error = _robust_mean(middle + wrap(gaps - middle), errors)

    delays = partial(channel_phases, phase, dm, period=period, ref_freq=freq)
    template = part.template
    if len(template.knots):
        template = delayed(template, delays, float(np.linalg.norm(part.profiles.T / part.noise)))
    else:  # it is of one channel
        template = replace(template, mean_profile=rotate(template.mean_profile, phase))
    template = replace(template, dm=template.dm and template.dm - dm)
    profiles = rotate(part.profiles, delays(part.freqs))
    return replace(part, template=template, profiles=profiles), error


def _error_at(m: Measurement, freq: float) -> float:
    """Of the phase at ``freq`` MHz, for a fit whose phase and DM are independent."""
    return float(np.hypot(m.phase_err, channel_phases(0, m.dm_err, freq, m.period, m.ref_freq)))


def _robust_mean(values: Array, errors: Array) -> tuple[float, float]:
    """The weighted mean of those near the median, and its error."""
    # The median is no surer than a typical value, so a precise one may lie that far from it.
    pulls = np.abs(values - np.median(values)) / np.maximum(errors, np.median(errors))
    scale = max(1.0, _MAD_TO_RMS * float(np.median(pulls)))
    weights = (pulls < _OUTLIER * scale) / errors**2
    return float(np.average(values, weights=weights)), scale * weights.sum() ** -0.5
