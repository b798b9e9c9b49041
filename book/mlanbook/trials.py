"""Simulated trials for the chapters on error bars and changing pulses."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

import mlanlib
from mlanlib import plot, simulate
from mlanlib.dispersion import channel_phases, rotate, wrap

PERIOD = 0.01  # seconds
PIVOT = 750  # MHz at which the true phase is given
TEMPLATES = {
    "two peaks": simulate.paper_template(),
    "Gaussian": simulate.gaussian_template(0.02),
    "broad": simulate.gaussian_template(0.08),
}
OPTIONS = {
    "standard": {"method": "standard"},
    "MLAN": {},
    "robust": {"errors": "robust"},
}
COLOURS = {name: plot.COLOURS[name.lower()] for name in OPTIONS}


@cache
def spectra(nchan: int) -> np.ndarray:
    """Scintillation patterns to draw from."""
    freqs = np.linspace(500, 1000, nchan)
    return np.vstack(
        [simulate.scintillation(freqs, seed=seed) for seed in range(10)]
    )


def channel_gains(
    rng: np.random.Generator, nchan: int, flaw: str
) -> np.ndarray:
    """The pulse's brightness in each channel."""
    if "scintillation" in flaw:
        return rng.choice(spectra(nchan))
    if "independent" in flaw:
        return rng.exponential(size=nchan)
    if "one scintle" in flaw:
        distance = np.arange(nchan) - rng.uniform(0, nchan)
        return 0.03 + np.exp(-0.5 * distance**2)
    return np.ones(nchan)


def reshaped(
    rng: np.random.Generator, profiles: np.ndarray, size: float
) -> np.ndarray:
    """Each harmonic changed at random by a fraction ``size`` of itself.

    One change is common to all channels; another tilts across the band.
    """
    spectrum = np.fft.rfft(profiles)
    common, tilt = rng.normal(size=(2, spectrum.shape[1], 2)) @ [1, 1j]
    change = common + np.linspace(-1, 1, len(profiles))[:, None] * tilt
    return np.fft.irfft(spectrum * (1 + size * change / np.sqrt(2)))


def draw(
    rng: np.random.Generator,
    nchan: int,
    nbin: int,
    snr: float,
    flaw: str = "",
    change: float = 0.0,
    pulse: str = "two peaks",
) -> tuple[mlanlib.Portrait, mlanlib.Template, dict[str, Any]]:
    """A portrait with a random phase and DM, its template and the truth."""
    freqs = np.linspace(500, 1000, nchan)
    gains = channel_gains(rng, nchan, flaw)
    phase = rng.uniform(-0.5, 0.5)
    dm = rng.uniform(-0.2, 0.2)
    template = TEMPLATES[pulse]
    data = gains[:, None] * reshaped(rng, template(freqs, nbin), change)
    data = rotate(data, channel_phases(phase, dm, freqs, PERIOD, PIVOT))
    noise = simulate.noise_for_snr(data, snr) * rng.normal(size=data.shape)
    if flaw == "interference":  # in a twelfth of the channels
        noise[rng.choice(nchan, nchan // 12, replace=False)] *= 10
    if flaw == "correlated":
        noise += 0.5 * np.roll(noise, 1, axis=1)
    if flaw == "misfit":  # 3% of the pulse, in every bin
        noise += 0.03 * data * rng.normal(size=data.shape)
    if flaw == "shift":  # the same for all channels
        data = rotate(data, rng.normal(0, 2e-4))
    portrait = mlanlib.Portrait(data + noise, freqs, PERIOD)
    return portrait, template, {"phase": phase, "dm": dm}


def pulls(m: mlanlib.Measurement, truth: dict[str, Any]) -> np.ndarray:
    """(measured - true) / error, for phase and DM."""
    dm = truth["dm"]
    phase = channel_phases(truth["phase"], dm, m.ref_freq, m.period, PIVOT)
    gaps = np.array([wrap(m.phase - phase), m.dm - dm])
    return gaps / [m.phase_err, m.dm_err]


def coverage(
    trials: int, names: Sequence[str] = tuple(OPTIONS), **case: Any
) -> dict[str, Any]:
    """For each estimator, the rms pull of phase and DM.

    Also the median ``error_ratio``, and how often the shape was doubted.
    """
    rng = np.random.default_rng(list(str(case).encode()))  # a seed per case
    found: dict[str, list[np.ndarray]] = {name: [] for name in names}
    ratios = []
    warned = []
    for _ in range(trials):
        portrait, template, truth = draw(rng, **case)
        for name in names:
            options = OPTIONS[name]
            m = mlanlib.measure(portrait, template, warn=False, **options)
            found[name].append(pulls(m, truth))
        ratios.append(m.error_ratio)
        warned.append("shape" in m.doubts)
    rms = {k: np.sqrt(np.mean(np.square(x), 0)) for k, x in found.items()}
    return rms | {"ratio": np.median(ratios), "warned": np.mean(warned)}
