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
# Standard deviations by which the power at zero DM must be the higher. Noise in one harmonic has
# an exponential tail, and passes even this about once in 50,000 times.
_SIGMAS = 7
_FAR = 6  # errors; a fitted DM closer than this to the pulsar's may differ by noise alone
_TRIAL_DMS = np.linspace(-0.5, 1.5, 21)  # times the pulsar's
_TIE = 1.02  # a ratio of two powers under this is a tie, which goes to the pulsar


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
    """Whether a ``trial`` DM is about zero or less. Never, if the pulsar's ``own`` is unknown."""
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
    own = fit.portrait.dm
    slopes = fit.portrait.slopes[fit.used]
    if abs(own) < LEAST_DM:
        return False
    lost_pulsar = astray(dm, own) and abs(dm - own) > _FAR * dm_err
    if lost_pulsar and abs(dm) < NEAR_ZERO * abs(own):
        return True
    in_residuals = lines_up_at_zero(lined.residuals, slopes, dm * slopes, own)
    if in_residuals and (misfit or _pull(lined, dm * slopes) > 1):
        return True
    suspect = in_residuals or lost_pulsar or weak
    return suspect and undispersed(fit.portrait) is not None


def _pull(lined: LinedUp, sweep: Array) -> float:
    """How far an undispersed signal in the residuals moves phase and DM, in standard deviations.

    ``sweep`` (nchan,) is the dispersion delay, in turns, that was removed from each channel.
    """
    nharm = lined.data.shape[1]
    # With the delays put back the signal lines up, and is the mean of the channels.
    redisperse = phasors(-sweep, nharm)
    signal = np.mean(lined.residuals * redisperse, axis=0) * redisperse.conj()
    derivative = 1j * np.arange(1, nharm + 1) * lined.amplitudes[:, None] * lined.pulse
    levers = np.array([np.ones(len(sweep)), sweep])  # how phase and DM move each channel
    # The signal's phase against the pulse is random, so the harmonics add in quadrature.
    gradients = levers @ (signal * derivative.conj())
    information = levers * np.vecdot(derivative, derivative).real @ levers.T
    return float(np.sqrt(abs(np.vdot(gradients, np.linalg.pinv(information) @ gradients))))


def stronger_undispersed(dedispersed: Array, at_zero: Array) -> bool:
    """Whether the harmonics of a band's sum hold clearly more power at zero DM."""
    return bool(total_power(at_zero) > _TIE * total_power(dedispersed))


def striped(profiles: Array, freqs: Array, noise: Array, like: Portrait) -> bool:
    """Whether what changes with frequency in a dedispersed average is mostly a signal at zero DM.

    ``profiles`` (nchan, nbin) have rms ``noise`` (nchan,), and the period and DM of ``like``.
    """
    spectrum = harmonics(profiles)[:, :HARMONICS] / noise[:, None]
    mean = spectrum.T @ (1 / noise)
    amplitudes = np.vecdot(mean, spectrum).real / np.vecdot(mean, mean).real
    left = spectrum - np.outer(amplitudes, mean)
    slopes = channel_phases(0, 1, freqs, like.period, like.centre_freq)
    if not lines_up_at_zero(left, slopes, like.dm * slopes, like.dm):
        return False
    # A pulse's own change with frequency is mostly a parabola. The stripes must outweigh that.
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

    # Channels that do not line up give each harmonic of the sum this mean power, and an equal
    # scatter, whatever the noise's colour. A difference of two powers has twice the variance.
    by_chance = total_power(np.ascontiguousarray(spectrum.T))
    least_at_zero = power(0.0) - _SIGMAS * np.sqrt(2 * by_chance @ by_chance)
    if least_at_zero <= by_chance.sum() or least_at_zero <= power(dm):
        return False
    # A pulse whose header has the wrong DM would line up better still somewhere else.
    best = max(_TRIAL_DMS, key=lambda multiple: power(multiple * dm))
    return bool(abs(best) < NEAR_ZERO)
