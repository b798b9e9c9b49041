"""Terrestrial signals are not dispersed, so they line up at zero DM and a pulsar does not."""

import numpy as np

from ._arrays import Array
from ._lined_up import LinedUp
from .dispersion import channel_phases, phasors
from .doubts import Doubt
from .measurement import BandFit
from .portrait import Portrait
from .spectra import harmonics, total_power

LEAST_DM = 1.0  # no pulsar's is this low: a portrait that says so does not know its DM
NEAR_ZERO = 0.15  # of the pulsar's DM; no header is wrong by nearly all of its value
HARMONICS = 64  # enough to resolve the sweep of any pulsar that can be timed
_SIGMAS = 7  # noise in one harmonic has an exponential tail, and passes this once in 40,000
_FAR = 6  # errors between the fitted DM and the pulsar's; closer than this tells nothing
_TRIAL_DMS = np.linspace(-0.5, 1.5, 21)  # times the pulsar's


def undispersed(portrait: Portrait) -> Doubt | None:
    """A doubt, if a signal that lines up at zero DM outshines any at the portrait's own."""
    live = portrait.live
    spectrum = harmonics(portrait.data[live])
    scaled = spectrum[:, :HARMONICS] / np.linalg.norm(spectrum, axis=1, keepdims=True)
    shifts = np.asarray(portrait.shifts)[live]
    if lines_up_at_zero(scaled, portrait.slopes[live], shifts, portrait.dm):
        return doubt(portrait.dm)
    return None


def doubt(dm: float, effect: str = "") -> Doubt:
    """The warning, for a pulsar at ``dm``."""
    finding = f"a signal lines up at zero DM, not at the pulsar's {dm:.5g}"
    return Doubt("interference", f"undispersed interference: {finding}{effect}")


def near_zero(trial: Array | float, own: float) -> Array:
    """Whether a ``trial`` DM is about zero or less, for a pulsar whose ``own`` is known."""
    return (own >= LEAST_DM) & (np.asarray(trial) < NEAR_ZERO * own)


def astray(fitted: float, own: float) -> bool:
    """Whether a fitted DM is too far from the pulsar's ``own`` to be the pulsar's."""
    return abs(fitted - own) > NEAR_ZERO * abs(own)


def spoils(
    fit: BandFit, lined: LinedUp, dm: float, dm_err: float, weak: bool, misfit: bool
) -> bool:
    """Whether a fit has followed interference, is outshone by it, or was moved by it.

    ``lined`` is in units of the noise. A ``weak`` fit is one that interference could fake
    without showing in the residuals, and a ``misfit`` one has residuals unlike noise.
    """
    own, slopes = fit.portrait.dm, fit.portrait.slopes[fit.used]
    if abs(own) < LEAST_DM:
        return False
    lost = astray(dm, own) and abs(dm - own) > _FAR * dm_err
    if lost and abs(dm) < NEAR_ZERO * abs(own):
        return True
    present = lines_up_at_zero(lined.residuals, slopes, dm * slopes, own)
    if present and (misfit or _pull(lined, dm * slopes) > 1):
        return True
    return (present or lost or weak) and undispersed(fit.portrait) is not None


def _pull(lined: LinedUp, sweep: Array) -> float:
    """By how many errors, rms, phase and DM are moved by what the channels' residuals share
    when their ``sweep`` (nchan,) turns of dispersion are put back."""
    nharm = lined.data.shape[1]
    turned = phasors(-sweep, nharm)
    shared = np.mean(lined.residuals * turned, axis=0) * turned.conj()
    slope = 1j * np.arange(1, nharm + 1) * lined.amplitudes[:, None] * lined.pulse
    levers = np.array([np.ones(len(sweep)), sweep])
    steps = levers @ (shared * slope.conj())  # each harmonic's, whose phase is a chance
    information = levers * np.vecdot(slope, slope).real @ levers.T
    return float(np.sqrt(abs(np.vdot(steps, np.linalg.pinv(information) @ steps))))


def stronger_undispersed(dedispersed: Array, at_zero: Array) -> bool:
    """Whether a band's sum, as harmonics, is stronger at zero DM. A near tie is the pulsar's."""
    return bool(total_power(at_zero) > 1.02 * total_power(dedispersed))


def striped(profiles: Array, freqs: Array, noise: Array, like: Portrait) -> bool:
    """Whether what changes with frequency in a dedispersed average is mostly a signal at zero DM.

    ``profiles`` (nchan, nbin) have rms ``noise`` (nchan,), and the period and DM of ``like``.
    """
    spectrum = harmonics(profiles)[:, :HARMONICS] / noise[:, None]
    mean = spectrum.T @ (1 / noise)
    left = spectrum - np.outer(np.vecdot(mean, spectrum).real / np.vecdot(mean, mean).real, mean)
    slopes = channel_phases(0, 1, freqs, like.period, like.centre_freq)
    if not lines_up_at_zero(left, slopes, like.dm * slopes, like.dm):
        return False
    # Evolution is mostly a slope and a bend across the band. Keep it if it is the stronger.
    trends = np.linalg.qr(np.vander(slopes / np.ptp(slopes), 3) / noise[:, None])[0]
    stripes = np.sum(left * phasors(-like.dm * slopes, left.shape[1]), axis=0)
    return bool(np.linalg.norm(stripes) / len(left) ** 0.5 > np.linalg.norm(trends.T @ left))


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
