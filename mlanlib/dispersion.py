"""Dispersion, and moving profiles in phase by the Fourier shift theorem.

Phase is in turns, and positive phase means later.
"""

import numpy as np
from scipy import fft

from ._arrays import Array

__all__ = [
    "DM_CONSTANT",
    "bin_centres",
    "channel_phases",
    "resample",
    "rotate",
    "scatter",
    "wrap",
]

DM_CONSTANT = 1 / 2.41e-4
"""The conventional dispersion constant, in s MHz^2 cm^3 / pc."""


def channel_phases(
    phase: float, dm: float, freqs: Array | float, period: float, ref_freq: float
) -> Array:
    """Phase of the pulse at each of ``freqs`` (MHz), in turns: eq. 2, with the sign of C2b.

    ``phase`` is that at ``ref_freq`` (MHz), ``dm`` is in pc/cm^3 and ``period`` in seconds.
    """
    return phase + DM_CONSTANT * dm / period * (np.asarray(freqs) ** -2.0 - ref_freq**-2.0)


def wrap(phase: Array | float) -> Array:
    """The same phase within [-0.5, 0.5)."""
    return phase - np.floor(np.add(phase, 0.5))


def bin_centres(nbin: int) -> Array:
    """Phases at which a profile of ``nbin`` bins is sampled, in turns."""
    return (np.arange(nbin) + 0.5) / nbin


def rotate(profiles: Array, phases: Array | float) -> Array:
    """Delay ``profiles`` (..., nbin) by ``phases`` (...) turns: eq. 5."""
    k = np.arange(profiles.shape[-1] // 2 + 1)
    return filtered(profiles, np.exp(-2j * np.pi * np.multiply.outer(wrap(phases), k)))


def scatter(profiles: Array, taus: Array | float, held: Array | float = 0.0) -> Array:
    """Convolve ``profiles`` (..., nbin) with one-sided exponentials of ``taus`` turns.

    That replaces any scattering, of ``held`` turns, that they hold already.
    """
    kernel = scattering_kernel(taus, profiles.shape[-1] // 2, held)
    return filtered(profiles, np.insert(kernel, 0, 1, axis=-1))


def scattering_kernel(taus: Array | float, nharm: int, held: Array | float | None = None) -> Array:
    """What `scatter` multiplies harmonics 1 .. nharm by, shape (..., nharm)."""
    omega = 2j * np.pi * np.arange(1, nharm + 1)
    kernel = 1 / (1 + np.multiply.outer(taus, omega))
    return kernel if held is None else kernel * (1 + np.multiply.outer(held, omega))


def derivative(profiles: Array) -> Array:
    """The slope of ``profiles`` (..., nbin) per turn."""
    return filtered(profiles, 2j * np.pi * np.arange(profiles.shape[-1] // 2 + 1))


def resample(profiles: Array, nbin: int) -> Array:
    """Give ``profiles`` (..., any) ``nbin`` bins, keeping the phases of bin centres."""
    old = profiles.shape[-1]
    if old == nbin:
        return profiles
    spectrum = fft.rfft(profiles, norm="forward")[..., : nbin // 2 + 1]
    # A Nyquist term stands for both signs of its frequency; other terms for one.
    # It is made real before the shift, as in PulsePortraiture.
    if min(old, nbin) % 2 == 0:
        spectrum[..., -1] = spectrum[..., -1].real * (0.5 if nbin > old else 2.0)
    k = np.arange(spectrum.shape[-1])
    spectrum *= np.exp(1j * np.pi * k * (1 / nbin - 1 / old))
    return fft.irfft(spectrum, nbin, norm="forward")


def filtered(profiles: Array, response: Array) -> Array:
    """``profiles`` (..., nbin) with harmonics 0 .. nbin // 2 multiplied by ``response``."""
    return fft.irfft(fft.rfft(profiles) * response, profiles.shape[-1])


def phasors(phases: Array, nharm: int) -> Array:
    """exp(2 pi i k phase) for k = 1 .. nharm, shape (len(phases), nharm).

    Doubling the filled part costs one multiplication per entry and no exponential.
    """
    out = np.empty((nharm, len(phases)), complex)
    out[0] = np.exp(2j * np.pi * wrap(phases))
    done = 1
    while done < nharm:
        more = min(done, nharm - done)
        np.multiply(out[:more], out[done - 1], out=out[done : done + more])
        done += more
    return out.T
