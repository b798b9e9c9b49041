"""Benchmarks of the search for missing terms: ``python tests/benchmark_terms.py PART [N]``.

quiet   How many of N simulated campaigns (40) with true red and DM noise, and no event at the
        observatory, get a term or a warning? (3 minutes)
events  How often, in N simulated campaigns (10) of white noise for each size, is a step at a
        change of backend found? If it is not, does it pass for red or DM noise? (1 minute)

Neither samples the posterior.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from helpers import TEMPLATE
from noise_helpers import loaded, noise
from threadpoolctl import threadpool_limits

import mlanlib
from mlanlib.timing import NoiseLikelihood, _best_noise, prepare_noise, simulate_campaign
from mlanlib.timing._missing import missing_terms

PAR = """PSR J0000+0000
ELONG {longitude} {fitted}
ELAT {latitude} {fitted}
F0 200 1
F1 -4e-16 1
PEPOCH 57000
DM 16 1
UNITS TDB
"""
ERROR = 0.5e-6  # seconds, of a typical TOA


def observed(par, rng):
    """A model and its exact TOAs: two receivers for 4 to 12 years, and a change of backend.

    The pulsar may pass near the Sun, and in half of the pars its position is held.
    """
    sky = {"longitude": rng.uniform(0, 360), "latitude": rng.normal(0, 20)}
    par.write_text(PAR.format(**sky, fitted=rng.integers(2)))
    span = 365.25 * rng.uniform(4, 12)
    mjds = 55500 + span * np.sort(rng.random(rng.integers(40, 80)))
    change, toas = np.quantile(mjds, rng.uniform(0.3, 0.8)), []
    for freq in (820, 1400):
        days = mjds + rng.uniform(0, 3, len(mjds))
        campaign = simulate_campaign(par, TEMPLATE, days, [0.9 * freq, 1.1 * freq], 16, seed=0)
        for toa in campaign.true_toas:
            backend, size = "NEW" if toa.epoch.mjd > change else "OLD", rng.lognormal(0, 0.4)
            flags = {"fe": f"R{freq}", "be": backend, "f": f"R{freq}_{backend}"}
            toas.append(replace(toa, error=ERROR * size, dm_err=2e-4 * size, flags=flags))
    return campaign.model, toas


def quiet(par, count=40):
    alarms = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        model, toas = observed(par, rng)
        red = rng.uniform(-14, -12.5), rng.uniform(2, 6)
        dm = rng.uniform(-13.8, -12.8), rng.uniform(1.5, 4)
        timing = loaded(model, toas, noise(toas, rng, red, dm, 1.1, 0.3 * ERROR, 1.2))
        likelihood = prepare_noise(timing)
        added = set(likelihood.timing.model.free_params) - set(timing.model.free_params)
        if added or likelihood.warnings:
            alarms += 1
            print(f"campaign {seed}:", *likelihood.warnings, likelihood.timing.notes[-1])
    print(f"{alarms} of {count} campaigns get a term or a warning")


def events(par, count=10):
    sizes = 0.5e-6, 1e-6, 3e-6
    found, feigned = np.zeros((2, len(sizes)), int)
    for seed in range(count):
        rng = np.random.default_rng(1000 + seed)
        model, toas = observed(par, rng)
        late = np.outer([1, 0], [toa.flags["be"] == "NEW" for toa in toas])
        for i, size in enumerate(sizes):
            offsets = noise(toas, rng, (-20, 3), (-20, 3)) + size * late
            likelihood = NoiseLikelihood(loaded(model, toas, offsets))
            fitted = likelihood.noise_model
            if "JUMP -be" in str(missing_terms(likelihood.timing, fitted)):
                found[i] += 1
            else:
                peak = _best_noise.climb(fitted, fitted.linear, _best_noise.first_guess(fitted))
                feigned[i] += _best_noise.gain_by_processes(fitted, fitted.linear, peak) > 5
    print(f"| step (µs) | found, of {count} | missed, and noise gains over 5 in ln L |")
    print("|---|---|---|")
    for size, hits, false in zip(sizes, found, feigned, strict=True):
        print(f"| {size * 1e6:g} | {hits} | {false} |")


def main(part="quiet", *counts):
    parts = {run.__name__: run for run in (quiet, events)}
    if part not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", mlanlib.MlanWarning)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        parts[part](Path(folder, "true.par"), *map(int, counts))
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(*sys.argv[1:])
