"""Simulated archives of many subintegrations, whose pulse jitters or drifts."""

import numpy as np
from helpers import PERIOD, TEMPLATE, observation

import mlanlib
from mlanlib.dispersion import DM_CONSTANT, wrap
from mlanlib.simulate import noise_for_snr, simulate_portrait

DM, FREQS = 3.0, np.linspace(500, 1000, 16)


def subints(phases, snr, seed=0, gains=1.0, colour=0.0, template=TEMPLATE, freqs=FREQS, **labels):
    """One of 10 s for each of ``phases`` (turns at 750 MHz), each with S/N ``snr``."""
    rng = np.random.default_rng(seed)
    sigma, rows = noise_for_snr(template(freqs, 128), snr), []
    gains = np.broadcast_to(gains, (len(phases), len(freqs)))
    for i, phase in enumerate(phases):
        truth = {"phase": phase, "dm": DM, "start_dm": DM, "ref_freq": 750, "noise": 0}
        p = simulate_portrait(template, freqs, 128, PERIOD, amplitudes=gains[i], **truth)
        noise = sigma * rng.standard_normal(p.data.shape)
        data = p.data + noise + colour * np.roll(noise, 1, axis=1)
        portrait, epoch = (
            mlanlib.Portrait(data, freqs, PERIOD, DM),
            mlanlib.Epoch(59000, 5 + 10 * i),
        )
        rows.append(observation(portrait, epoch, duration=10.0, **labels))
    return rows


def write_subints(path, *args, **options):
    mlanlib.write_archive(path, subints(*args, **options), overwrite=True)
    return path


def toa_pulls(toas, phase=0.0):
    """Against a steady pulse at ``phase``."""
    delays = [DM_CONSTANT * DM * (toa.freq**-2 - 750.0**-2) for toa in toas]
    turns = (np.array([toa.epoch.seconds for toa in toas]) - delays) / PERIOD
    return wrap(turns - phase) * PERIOD / [toa.error for toa in toas]
