"""Channels that are loud in the low harmonics, where smooth interference hides from an rms.

The template builder must keep them out of its averages. `trust` does that before there is a
template, and `weighting_noise` afterwards. Three other places also judge a channel's noise, and
each has another question to answer:

- `adaptive._noise` asks whether the whole spectrum of a channel's noise is unlike the others'.
  It whitens such a channel, and so keeps its quiet harmonics.
- `_subintegrations._cells` compares stretches of time too. It keeps no harmonics, only the noise
  along the pulse, and must catch a burst in every channel at once.
- `fitting._refits` serves ``drop_nonwhite``. It tests each channel alone, since a user who asks
  for that wants even a fault that all channels share to be named.
"""

import numpy as np

from ._arrays import Array
from ._lined_up import LinedUp
from .measurement import BandFit

_LOW = 12  # harmonics in which smooth interference is loud
_LOW_RANGES = 4, _LOW, 32  # for interference that is smoother or rougher than that
_UNLIKE = 2.5  # times the usual power, above which `trust` falls; noise alone hardly reaches it
_LOUD = 8.0  # the same for `weighting_noise`; higher, to spare the channels at a band's edge
# The most that a template's misfit leaves in one harmonic, over the pulse's whole power. A larger
# ratio only shows that most channels are faint.
_MOST_MISFIT = 0.02


def trust(residuals: Array, nbin: int) -> Array:
    """The weight of each channel in a first profile: 1, or less if it is loud; shape (nchan,).

    ``residuals`` (nchan, nharm) are harmonics of profiles of unit rms, less their common pulse.
    The weight falls fast, since a loud channel that got in would match every later template.
    """
    loudness = _low_power(residuals, _LOW) / nbin
    return 1 / np.maximum(loudness / (_UNLIKE * _usual(loudness)), 1) ** 2


def weighting_noise(fit: BandFit, lined: LinedUp) -> Array:
    """The noise by which to weight each channel used, in an average or in a test of changes.

    It is the fit's, raised in loud channels to the level of their low harmonics.
    """
    # A loud channel's own amplitude (eq. B1) fits much of its noise, and may even be negative.
    lined = lined._replace(amplitudes=np.maximum(fit.expected_amplitudes[fit.used], 0))
    residuals = lined.residuals
    noise = fit.noise[fit.used]
    # Take the loudest range, since interference in any would pass for a change of the pulse.
    left = np.max([_low_power(residuals, nharm) for nharm in _LOW_RANGES], axis=0)
    scale = fit.portrait.nbin / noise**2
    loudness = scale * left
    # A misfit of the template is loud too, but grows with each channel's pulse.
    pulse = np.sum(np.abs(lined.data - residuals) ** 2, axis=1) + 1e-300
    misfit = scale * pulse * min(np.median(left / pulse), _MOST_MISFIT)
    usual = _usual(loudness - misfit)
    loud = loudness > _LOUD * (usual + misfit)
    return noise * np.sqrt(np.where(loud, loudness / usual, 1))


def _low_power(residuals: Array, nharm: int) -> Array:
    return np.mean(np.abs(residuals[:, :nharm]) ** 2, axis=1)


def _usual(loudness: Array) -> float:
    """That of a typical channel, but at least white noise's, which is 1."""
    return max(float(np.median(loudness)), 1)
