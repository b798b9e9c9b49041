"""Simulated TOAs of several systems, for the tests and the benchmark of the noise analysis."""

from dataclasses import replace

import numpy as np
from helpers import TEMPLATE

from mlanlib.timing import load_timing, simulate_campaign

K, YEAR = 1 / 2.41e-4, 365.25 * 86400
RECEIVERS = 820, 1400, 2300, 430  # MHz


def exact_toas(model, ntoa, nsystem, error=1e-6):
    """Over twelve years, with no noise. Errors are near ``error``, and a tenth of that in DM.

    Each system has one receiver. With more than four, half of them replace the others midway.
    """
    rng, toas = np.random.default_rng(0), []
    for system in range(nsystem):
        start, span = (53500 + 2200 * (system // 4 % 2), 2200) if nsystem > 4 else (53500, 4400)
        mjds = start + span * np.sort(rng.random(ntoa // nsystem))
        freqs = RECEIVERS[system % 4] * np.array([0.9, 1.1])
        for toa in simulate_campaign(model, TEMPLATE, mjds, freqs, 16, seed=0).true_toas:
            size = error * rng.lognormal(0, 0.5)
            dm_err = 10 * size * toa.freq**2 / K
            toas.append(replace(toa, error=size, dm_err=dm_err, flags={"f": f"S{system}"}))
    return toas


def power_law(mjds, log_amp, index, rng):
    """Delays in seconds, with frequencies that go lower and higher than those analysed."""
    years = (mjds - mjds.min()) / 365.25
    f = np.arange(1, 801) / (4 * years.max())
    sigmas = np.sqrt(100**log_amp / (12 * np.pi**2) * f**-index * f[0]) * YEAR
    amplitudes = sigmas * (rng.normal(size=len(f)) + 1j * rng.normal(size=len(f)))
    return (np.exp(2j * np.pi * np.outer(years, f)) @ amplitudes).real


def noise(toas, rng, red, dm, efac=1.0, equad=0.0, dmefac=1.0):
    """Offsets of shape (2, ntoa): of the times and of the DMs."""
    rows = [(toa.epoch.mjd, toa.freq, toa.error, toa.dm_err) for toa in toas]
    mjds, freqs, errors, dm_errors = np.transpose(rows)
    dms = power_law(mjds, *dm, rng) * 1400**2 / K
    wander = power_law(mjds, *red, rng)
    # A par file's F0 and F1 have taken up the quadratic, which could be many turns.
    delays = wander - np.polynomial.Polynomial.fit(mjds, wander, 2)(mjds) + K * dms / freqs**2
    return rng.normal([delays, dms], [efac * np.hypot(errors, equad), dmefac * dm_errors])


def loaded(model, toas, offsets):
    pairs = zip(toas, offsets.T, strict=True)
    return load_timing(model, [replace(t, epoch=t.epoch + a, dm=t.dm + b) for t, (a, b) in pairs])
