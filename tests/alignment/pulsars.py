"""Simulated pulsars that scintillate, scatter and change, made without the library's kernels."""

import numpy as np

from mlanlib import Portrait
from mlanlib.dispersion import bin_centres, channel_phases, wrap

PERIOD, CENTRE, DM = 0.005, 900.0, 0.5
FREQS = np.linspace(700, 1100, 32)


def bump(phase, centre, sigma):
    return np.exp(-0.5 * (wrap(phase - centre) / sigma) ** 2)


def triple(phase, x, change=0.0):
    """Three components that evolve with x, the frequency over `CENTRE`."""
    main = bump(phase, 0.4, 0.012 * x**-0.4)
    return main + 0.5 * x**-1.2 * bump(phase, 0.45, 0.02) + 0.3 * x * bump(phase, 0.33, 0.015)


def event(phase, x, change):
    """A new component on the main one's flank, stronger at low frequency."""
    return triple(phase, x) + change * x**-1.0 * bump(phase, 0.415, 0.01)


def breathing(phase, x, change):
    """A tail that grows and shrinks as scattering would, but alike at all frequencies."""
    k = np.arange(len(phase) // 2 + 1)
    kernel = 1 / (1 + 2j * np.pi * k * 0.02 * (1 + change))
    return np.fft.irfft(np.fft.rfft(triple(phase, x)) * kernel)


def broad(phase, x, change=0.0):
    return bump(phase, 0.5, 0.15) + 0.4 * x * bump(phase, 0.2, 0.08)


def observe(
    rng,
    pulse=triple,
    *,
    change=0.0,
    tau=0.0,
    index=-4,
    snr=300,
    red=0.0,
    shared=0.0,
    freqs=FREQS,
    nbin=256,
):
    """A portrait, and its true phase at `CENTRE` and DM. ``tau`` is in turns at `CENTRE`.

    Noise has power 1 + red / k^2 in each channel, and shared / k^2 more that all have alike.
    """
    x, k = freqs[:, None] / CENTRE, np.arange(nbin // 2 + 1)
    truth = rng.uniform(-0.5, 0.5), DM + rng.normal(0, 0.002)
    delays = channel_phases(*truth, freqs, PERIOD, CENTRE)[:, None]
    spectrum = np.fft.rfft(pulse(bin_centres(nbin), x, change)) * np.exp(-2j * np.pi * k * delays)
    pulses = np.fft.irfft(spectrum / (1 + 2j * np.pi * k * tau * x**index))
    sigma = np.linalg.norm(pulses - pulses.mean(axis=1, keepdims=True)) / snr
    near = np.exp(-0.5 * ((freqs[:, None] - freqs) / 25) ** 2)
    field = near @ rng.normal(size=(len(freqs), 2)) / np.linalg.norm(near, axis=1)[:, None]
    gains = np.mean(field**2, axis=1, keepdims=True)
    noise = np.fft.rfft(rng.normal(size=pulses.shape)) * np.sqrt(1 + red / np.maximum(k, 1) ** 2)
    common = np.fft.rfft(rng.normal(size=nbin)) * shared**0.5 / np.maximum(k, 1)
    noise += common * np.exp(-2j * np.pi * k * delays)
    return Portrait(gains * pulses + sigma * np.fft.irfft(noise), freqs, PERIOD, DM), truth


def pulls(fits, truths):
    """The rms of phase and DM over their errors, once the template's zero point is fitted."""
    rows = []
    for m, (phase, dm) in zip(fits, truths, strict=True):
        lever = channel_phases(0, 1, m.ref_freq, PERIOD, CENTRE)
        rows.append([m.phase - phase - dm * lever, m.dm - dm, lever, m.phase_err, m.dm_err])
    phases, dms, levers, phase_errs, dm_errs = np.array(rows).T
    offset = np.average(dms, weights=dm_errs**-2)
    phases = wrap(phases - offset * levers - (phases[0] - offset * levers[0]))
    phases -= np.average(phases, weights=phase_errs**-2)
    return np.sqrt(np.mean([(phases / phase_errs) ** 2, ((dms - offset) / dm_errs) ** 2], axis=1))
