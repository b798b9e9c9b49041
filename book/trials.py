"""Simulated trials for the two chapters on error bars."""

from functools import cache
from typing import Any

import numpy as np

import mlanlib
from mlanlib import plot, simulate
from mlanlib.dispersion import channel_phases, rotate, wrap

TEMPLATE = simulate.paper_template()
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


def draw(
    rng: np.random.Generator, nchan: int, nbin: int, snr: float, flaw: str = ""
) -> tuple[mlanlib.Portrait, mlanlib.Template, dict[str, Any]]:
    """A portrait of eq. 13 with a random phase and DM, its template, and the truth."""
    freqs, gains = np.linspace(500, 1000, nchan), np.ones(nchan)
    if flaw == "scintillation":
        gains = rng.choice(spectra(nchan))
    if flaw == "one scintle":
        gains = 0.03 + np.exp(
            -0.5 * (np.arange(nchan) - rng.uniform(0, nchan)) ** 2
        )
    truth: dict[str, Any] = {
        "phase": rng.uniform(-0.5, 0.5),
        "dm": rng.uniform(-0.2, 0.2),
    }
    pulse = simulate.simulate_portrait(
        TEMPLATE,
        freqs,
        nbin,
        0.01,
        **truth,
        ref_freq=750,
        amplitudes=gains,
        noise=0,
    ).data
    noise = simulate.noise_for_snr(pulse, snr) * rng.normal(size=pulse.shape)
    if flaw == "interference":  # a twelfth of the channels, ten times louder
        noise[rng.choice(nchan, nchan // 12, replace=False)] *= 10
    if flaw == "correlated":
        noise += 0.5 * np.roll(noise, 1, axis=1)
    if flaw == "misfit":  # 3% of the pulse, in every bin
        noise += 0.03 * pulse * rng.normal(size=pulse.shape)
    if flaw == "jitter":  # one shift for all channels
        pulse = rotate(pulse, rng.normal(0, 2e-4))
    return mlanlib.Portrait(pulse + noise, freqs, 0.01), TEMPLATE, truth


def pulls(m: mlanlib.Measurement, truth: dict[str, Any]) -> tuple[float, float]:
    """(measured - true) / error, for phase and DM."""
    phase = channel_phases(truth["phase"], truth["dm"], m.ref_freq, m.period, 750)
    return float(wrap(m.phase - phase)) / m.phase_err, (
        m.dm - truth["dm"]
    ) / m.dm_err


def coverage(trials: int, **case: Any) -> dict[str, np.ndarray]:
    """For each estimator, the rms pull of phase and DM; and the median error ratio."""
    rng = np.random.default_rng(
        list(str(case).encode())
    )  # each case has its own noise
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in OPTIONS}
    ratios = []
    for _ in range(trials):
        portrait, template, truth = draw(rng, **case)
        for name, options in OPTIONS.items():
            m = mlanlib.measure(portrait, template, warn=False, **options)
            found[name].append(pulls(m, truth))
        ratios.append(m.error_ratio)
    rms = {
        name: np.sqrt(np.mean(np.square(x), axis=0)) for name, x in found.items()
    }
    return rms | {"ratio": np.median(ratios)}
