"""Simulated archives of one pulsar over several seasons, and TOAs set against their truth."""

from dataclasses import replace

import numpy as np
from helpers import observation

import mlanlib
from mlanlib.dispersion import channel_phases, wrap
from mlanlib.simulate import noise_for_snr, simulate_portrait
from mlanlib.template import GaussianTemplate

PERIOD, START = 0.005, 59000
PULSE = GaussianTemplate([[0.5, 0, 0.05, -0.4, 1, 0], [0.4, 0, 0.08, 0, 0.4, 0.8]], 1000)
QUICK = {"iterations": 1, "scattering": False, "shapes": False}
QUICK_WORDS = "--iterations", 1, "--no-scattering", "--no-shapes"


def channels(low, high, nchan=8):
    return low + (np.arange(nchan) + 0.5) * (high - low) / nchan


LOW, HIGH, TOP = channels(700, 900), channels(1200, 1500), channels(2000, 2400)


def truth(day):
    """The phase at 1000 MHz, and the DM."""
    return 0.37 * day, 15 + 3e-4 * np.sin(day)


def seen(freqs, day, snr=300, nbin=64, late=0.0, pulse=PULSE, seed=0, **labels):
    """That day's observation, whose backend delays it by ``late`` seconds."""
    phase, dm = truth(day)
    noise = noise_for_snr(pulse(freqs, nbin), snr)
    where = {"phase": phase + late / PERIOD, "dm": dm, "ref_freq": 1000, "start_dm": 15}
    seeds = [seed, day, int(freqs[0])]
    portrait = simulate_portrait(pulse, freqs, nbin, PERIOD, **where, noise=noise, seed=seeds)
    labels = {"backend": "old", "bandwidth": np.ptp(freqs) * (1 + 1 / len(freqs))} | labels
    return observation(portrait, mlanlib.Epoch(START + day, 1000), **labels)


def with_fewer_bins(fine, nbin):
    data = fine.portrait.data.reshape(fine.portrait.nchan, nbin, -1).mean(axis=2)
    return replace(fine, portrait=replace(fine.portrait, data=data))


def saved(observations):
    """The names of their archives, in the current folder."""
    names = [f"{o.portrait.freqs[0]:.0f}_{o.epoch.day}.ar" for o in observations]
    for name, one in zip(names, observations, strict=True):
        mlanlib.write_archive(name, one)
    return names


def timed(observations, template, **options):
    options = {"barycentric": False, "warn": False} | options
    return [mlanlib.measure_toa(one, template, **options) for one in observations]


def pulls(toas):
    """Of the TOAs and of the DMs against the truth, shape (2, n)."""
    rows = []
    for toa in toas:
        phase, dm = truth(toa.epoch.day - START)
        turns = (toa.epoch.seconds - 1000) / PERIOD
        miss = wrap(turns - channel_phases(phase, dm, toa.freq, PERIOD, 1000))
        rows.append((miss * PERIOD / toa.error, (toa.dm - dm) / toa.dm_err))
    return np.transpose(rows)


def mean_step(observations, old, new, **options):
    """The larger of the mean changes of TOA and of DM between two templates, in errors."""
    options["ref_freq"] = observations[0].portrait.centre_freq
    before, after = (timed(observations, template, **options) for template in (old, new))
    pairs = zip(before, after, strict=True)
    steps = [((b.epoch - a.epoch) / b.error, (b.dm - a.dm) / b.dm_err) for a, b in pairs]
    return np.abs(np.mean(steps, axis=0)).max()
