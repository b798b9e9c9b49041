"""Simulated trials against the Cramer-Rao bound, for the precision chapter.

``python -m mlanbook.bounds 1000`` prints its table with that many trials.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

import mlanlib
from mlanbook.trials import PERIOD, PIVOT, TEMPLATES, channel_gains, pulls
from mlanlib.dispersion import channel_phases, rotate, wrap
from mlanlib.spectra import harmonics

TEMPLATE = TEMPLATES["two peaks"]
NBIN = 128
K = np.arange(1, NBIN // 2 + 1)
# Channels, S/N in the white part of the noise, and what is special.
CASES = {
    "bright": (128, 300, ""),
    "faint": (1024, 30, ""),
    "scintillating": (512, 25, "scintillation"),
    "red noise": (128, 300, "red"),
    "misfit": (64, 1000, "misfit"),
}
AWKWARD = {
    "independent amplitudes": (256, 30, "independent"),
    "one scintle": (128, 100, "one scintle"),
    "loud interference": (128, 60, "interference"),
    "gaps": (256, 50, "scintillation, gaps"),
    "8 channels": (8, 50, "independent"),
}


class Trial(NamedTuple):
    portrait: mlanlib.Portrait
    truth: dict[str, float]
    """Phase at 750 MHz, and DM."""
    pulse: np.ndarray
    """Harmonics of the noise-free data; zero in a gap."""
    variances: np.ndarray
    """Those of the noise in each harmonic."""


def draw(
    rng: np.random.Generator, nchan: int, snr: float, flaw: str = ""
) -> Trial:
    """A portrait of eq. 13, and all that an ideal fit would know."""
    freqs = np.linspace(500, 1000, nchan)
    gains = channel_gains(rng, nchan, flaw)
    weights = np.ones(nchan)
    if "gaps" in flaw:  # four, each an eighth of the band
        for first in rng.integers(nchan, size=4):
            weights[first : first + nchan // 8] = 0
    phase = rng.uniform(-0.5, 0.5)
    dm = rng.uniform(-0.2, 0.2)
    data = (weights * gains)[:, None] * TEMPLATE(freqs, NBIN)
    data = rotate(data, channel_phases(phase, dm, freqs, PERIOD, PIVOT))
    data *= snr / np.sqrt(2) / np.linalg.norm(harmonics(data))

    pulse = harmonics(data)
    variances = noise_variances(rng, pulse, flaw)
    noise = np.fft.rfft(rng.normal(size=data.shape), norm="ortho")
    noise[:, 1:] *= np.sqrt(variances)
    data += np.fft.irfft(noise)
    portrait = mlanlib.Portrait(data, freqs, PERIOD, weights=weights)
    return Trial(portrait, {"phase": phase, "dm": dm}, pulse, variances)


def noise_variances(
    rng: np.random.Generator, pulse: np.ndarray, flaw: str
) -> np.ndarray:
    """Of each harmonic of each channel, in units of the white noise."""
    variances = np.ones(pulse.shape)
    if "red" in flaw:
        variances += 30 / K**2
    if "misfit" in flaw:  # 10% of each harmonic, anew in each channel
        variances += np.abs(0.1 * pulse) ** 2
    if "interference" in flaw:  # white in some channels, red in others
        white, red = rng.permutation(len(pulse)).reshape(8, -1)[:2]
        variances[white] *= 900
        variances[red] += 3000 / K**2
    return variances


def ideal(trial: Trial) -> tuple[float, np.ndarray, np.ndarray]:
    """The frequency at which phase and DM are independent, their bounds,
    and the errors that a fit which knows the pulse and the noise makes."""
    freqs = trial.portrait.freqs
    slope = -2j * np.pi * K * trial.pulse
    noise = harmonics(trial.portrait.data) - trial.pulse
    information = 2 * np.sum(np.abs(slope) ** 2 / trial.variances, axis=1)
    score = 2 * np.sum((slope.conj() * noise).real / trial.variances, 1)
    freq = np.average(freqs**-2.0, weights=information) ** -0.5
    slopes = channel_phases(0, 1, freqs, PERIOD, freq)
    levers = np.array([np.ones(len(freqs)), slopes])
    variance = 1 / (levers**2 @ information)
    return freq, np.sqrt(variance), variance * (levers @ score)


def compare(
    trials: int,
    case: tuple[int, float, str],
    methods: list[str],
    **options: Any,
) -> dict[str, np.ndarray]:
    """For each method and "ideal": the rms of (phase, DM) over the bound,
    and the rms pull. Every trial counts, with a warning or without."""
    rng = np.random.default_rng(list(str(case).encode()))
    found: dict[str, list[Any]] = {m: [] for m in ("ideal", *methods)}
    for _ in range(trials):
        trial = draw(rng, *case)
        freq, bound, errors = ideal(trial)
        found["ideal"].append([errors / bound] * 2)
        phase, dm = trial.truth.values()
        phase = channel_phases(phase, dm, freq, PERIOD, PIVOT)
        for method in methods:
            m = mlanlib.measure(
                trial.portrait,
                TEMPLATE,
                method=method,
                warn=False,
                **options,
            )
            errors = np.array([wrap(m.phase_at(freq) - phase), m.dm - dm])
            found[method].append([errors / bound, pulls(m, trial.truth)])
    return {m: np.sqrt(np.mean(np.square(x), 0)) for m, x in found.items()}


if __name__ == "__main__":
    print("rms of (phase, DM) over the bound, then their pulls")
    for name, case in (CASES | AWKWARD).items():
        results = compare(int(sys.argv[1]), case, ["mlan", "adaptive"])
        for method, rms in results.items():
            print(f"{name:24}{method:9}", *(f"{x:.3f}" for x in rms.flat))
