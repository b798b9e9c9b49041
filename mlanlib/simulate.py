"""Simulated portraits (eq. 4), the paper's template (eq. 13), and scintillation."""

from typing import Any

import numpy as np
from scipy import fft, special

from ._arrays import Array, as_freqs, one
from .dispersion import channel_phases, rotate, scatter
from .errors import MlanError
from .portrait import Portrait
from .template import GaussianTemplate, Template

__all__ = [
    "gaussian_template",
    "noise_for_snr",
    "paper_example",
    "paper_template",
    "scintillation",
    "simulate_portrait",
]

Seed = int | np.random.Generator | None


def _two_peaks(phase: Array, freq: Array) -> Array:
    def von_mises(centre: float, concentration: float) -> Array:
        shape = np.exp(concentration * (np.cos(2 * np.pi * phase - centre) - 1))
        return shape / (2 * np.pi * special.i0e(concentration))

    return 0.6 * von_mises(np.pi, 60) + 0.4 * (freq / 400) * von_mises(0.75 * np.pi, 5)


def paper_template() -> Template:
    """Eq. 13: a narrow peak, and a broad one that grows with frequency."""
    return Template.from_function(_two_peaks, name="two-peaks")


def gaussian_template(sigma: float) -> Template:
    """One Gaussian at phase 0.5, of standard deviation ``sigma`` turns at all frequencies."""
    fwhm = sigma * np.sqrt(8 * np.log(2))
    return GaussianTemplate(np.array([0.5, 0, fwhm, 0, 1, 0]), 1000.0, name="gaussian")


def simulate_portrait(
    template: Template,
    freqs: Array,
    nbin: int,
    period: float,
    *,
    phase: float = 0.0,
    dm: float = 0.0,
    ref_freq: float | None = None,
    amplitudes: Array | float = 1.0,
    noise: Array | float = 1.0,
    baseline: Array | float = 0.0,
    scat_time: float = 0.0,
    scat_index: float = -4.0,
    start_dm: float = 0.0,
    seed: Seed = None,
) -> Portrait:
    """Eq. 4 with white Gaussian noise.

    Args:
        template: The pulse.
        freqs: MHz, shape (nchan,).
        nbin: Number of phase bins.
        period: Seconds.
        phase: Turns at ``ref_freq``.
        dm: The true DM in pc/cm^3.
        ref_freq: MHz; the middle of the band by default.
        amplitudes: For each channel, or for all.
        noise: The rms of one bin, for each channel or for all.
        baseline: For each channel, or for all.
        scat_time: Seconds at ``ref_freq``.
        scat_index: The power of frequency that it follows.
        start_dm: The portrait's own ``dm``, where a search will start.
        seed: A seed or a generator.
    """
    one(template, Template, "template", "a Template (see read_template)")
    freqs = as_freqs(freqs)
    ref_freq = ref_freq or (freqs.min() + freqs.max()) / 2
    phases = channel_phases(phase, dm, freqs, period, ref_freq)
    pulses = rotate(template(freqs, nbin, period), phases)
    if scat_time:
        pulses = scatter(pulses, scat_time / period * (freqs / ref_freq) ** scat_index)
    a, sigma, b = (np.reshape(x, (-1, 1)) for x in (amplitudes, noise, baseline))
    white = np.random.default_rng(seed).standard_normal(pulses.shape)
    return Portrait(b + a * pulses + sigma * white, freqs, period, start_dm)


def noise_for_snr(profiles: Array, snr: float) -> float:
    """The rms per bin at which noise-free ``profiles`` (nchan, nbin) have S/N ``snr``."""
    return float(np.linalg.norm(profiles - profiles.mean(axis=-1, keepdims=True)) / snr)


def scintillation(
    freqs: Array,
    *,
    strength: float = 15.0,
    exponent: float = 5 / 3,
    size: int = 256,
    step: float | None = None,
    seed: Seed = None,
) -> Array:
    """Intensity gains behind a thin turbulent phase screen, along a line across the ground.

    A plane wave crosses a periodic screen and is carried to the ground by the Fresnel
    propagator. Structure larger than the screen is left out.

    Args:
        freqs: MHz, shape (nchan,).
        strength: The Born variance m_b^2 in the middle of the band. When it is small, it is
            the variance of the gain.
        exponent: That of the phase structure function; 5/3 is Kolmogorov's.
        size: Grid points along each side of the screen.
        step: Their spacing in Fresnel scales; by default it resolves the scintles.
        seed: A seed or a generator.

    Returns:
        Gains of unit mean, shape (size, nchan). Each row is one observer's spectrum.
    """
    if not (0 < exponent < 2 and strength > 0):
        raise MlanError("scintillation needs strength > 0 and an exponent between 0 and 2")
    freqs = as_freqs(freqs)
    step = step or 0.25 * max(strength, 1) ** (-1 / exponent)
    q = 2 * np.pi * fft.fftfreq(size, step)
    q2 = q[:, None] ** 2 + q**2
    q2[0, 0] = np.inf
    # For a phase spectrum C q^-(exponent + 2), m_b^2 is its integral times 4 sin^2(q^2 / 2).
    # Solving that for C gives the level.
    half = exponent / 2
    level = strength / (-2 * np.pi * special.gamma(-half) * np.cos(np.pi * half / 2))
    spectrum = np.sqrt(level * q2 ** -(half + 1)) * 2 * np.pi / step
    white = np.random.default_rng(seed).standard_normal((size, size))
    screen = fft.ifft2(spectrum * fft.fft2(white)).real.astype(np.float32)

    gains = np.empty((size, len(freqs)))
    wavelengths = (freqs.min() + freqs.max()) / 2 / freqs  # over that in the middle of the band
    for i, wavelength in enumerate(wavelengths):
        phase = screen * np.float32(wavelength)
        propagator = np.exp(-0.5j * wavelength * q**2)
        # The propagator acts on each axis alone, so the first is taken to just one line of ground.
        line = (np.cos(phase) + 1j * np.sin(phase)) @ fft.ifft(propagator).astype("c8")
        gains[:, i] = np.abs(fft.ifft(fft.fft(line) * propagator)) ** 2
    return gains


def paper_example(seed: Seed = None) -> tuple[Portrait, dict[str, Any]]:
    """The simulated portrait of the paper's section 3, and what was injected.

    The second item holds arguments of `simulate_portrait`: ``phase``, ``dm``, ``ref_freq``,
    ``amplitudes``, ``noise`` and ``baseline``.
    """
    rng = np.random.default_rng(seed)
    freqs = np.linspace(500, 1000, 258)
    noise = np.full(len(freqs), 0.025)
    noise[rng.choice(len(freqs), 10, replace=False)] = 0.25
    truth: dict[str, Any] = {"phase": 0.1, "dm": 0.15, "ref_freq": 750.0, "baseline": 0.2}
    truth |= {"amplitudes": scintillation(freqs, seed=rng)[0], "noise": noise}
    return simulate_portrait(paper_template(), freqs, 128, 0.01, **truth, seed=rng), truth
