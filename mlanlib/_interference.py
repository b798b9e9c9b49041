"""Terrestrial signals are not dispersed, so they line up at zero DM and a pulsar does not."""

import numpy as np

from ._arrays import Array
from .dispersion import phasors
from .portrait import Portrait
from .spectra import harmonics, total_power

LEAST_DM = 1.0  # no pulsar's is this low: a portrait that says so does not know its DM
NEAR_ZERO = 0.15  # of the pulsar's DM; no header is wrong by nearly all of its value
HARMONICS = 64  # enough to resolve the sweep of any pulsar that can be timed
_SIGMAS = 7  # noise in one harmonic has an exponential tail, and passes this once in 40,000
_TRIAL_DMS = np.linspace(-0.5, 1.5, 21)  # times the pulsar's


def undispersed(portrait: Portrait) -> str | None:
    """A finding, if a signal that lines up at zero DM outshines any at the portrait's own."""
    live = portrait.live
    spectrum = harmonics(portrait.data[live])
    scaled = spectrum[:, :HARMONICS] / np.linalg.norm(spectrum, axis=1, keepdims=True)
    shifts = np.asarray(portrait.shifts)[live]
    if lines_up_at_zero(scaled, portrait.slopes[live], shifts, portrait.dm):
        return finding(portrait.dm)
    return None


def finding(dm: float) -> str:
    """The words of the warning."""
    return f"undispersed interference: a signal lines up at zero DM, not at the pulsar's {dm:.5g}"


def lines_up_at_zero(spectrum: Array, slopes: Array, shifts: Array, dm: float) -> bool:
    """Whether the channels' sum has clearly more power near zero DM than at ``dm``.

    ``spectrum`` (nchan, nharm) is in units of each channel's noise. Its channels move by
    ``slopes`` (nchan,) turns per unit DM, and were already moved ``shifts`` turns earlier.
    """
    if abs(dm) < LEAST_DM or len(spectrum) < 2:
        return False

    def power(trial: float) -> float:
        turned = phasors(trial * slopes - shifts, spectrum.shape[1])
        return float(total_power(np.einsum("ck,ck->k", spectrum, turned)))

    # Whatever the noise's colour, a harmonic of the sum scatters by its own mean power.
    chance = total_power(np.ascontiguousarray(spectrum.T))
    least = power(0.0) - _SIGMAS * np.sqrt(2 * chance @ chance)
    if least <= chance.sum() or least <= power(dm):
        return False
    # A pulse whose header has the wrong DM would line up better still somewhere else.
    return bool(abs(max(_TRIAL_DMS, key=lambda x: power(x * dm))) < NEAR_ZERO)
