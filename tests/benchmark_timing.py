"""Are the timing parameters' errors honest? Run it as ``python tests/benchmark_timing.py [N]``.

Each of N simulated campaigns (20 by default; about 22 s each) has its own red and DM noise, from
too weak to detect to strong. It goes from portraits to the timing model as ``mlan noise`` does.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from helpers import PAR, TEMPLATE

import mlanlib
from mlanlib.timing import (
    Imperfections,
    NoiseLikelihood,
    load_timing,
    sample_noise,
    simulate_campaign,
)

FREE = ["RAJ", "DECJ", "F0", "F1", "DM", "DM1", "DM2"]


def pulls(par, seed):
    """(fitted - true) / error: with the noise marginalised, and fixed at its medians."""
    rng = np.random.default_rng(seed)
    flaws = Imperfections(
        red_noise=(rng.uniform(-14, -12.3), rng.uniform(2, 5)),
        dm_noise=(rng.uniform(-14.5, -13), rng.uniform(2, 4)),
        jitter=0.5e-6,
    )
    mjds, freqs = np.sort(rng.uniform(58100, 59900, 60)), np.linspace(300, 500, 16)
    snr = rng.lognormal(np.log(500), 0.5, len(mjds))
    campaign = simulate_campaign(
        par, TEMPLATE, mjds, freqs, 128, snr=snr, imperfections=flaws, seed=rng
    )
    toas = [mlanlib.measure_toa(o, TEMPLATE, warn=False) for o in campaign.observations]
    likelihood = NoiseLikelihood(load_timing(campaign.model, toas, free=FREE), nlinear=30)
    posterior = sample_noise(likelihood, live_points=100, seed=seed)
    fits = likelihood.marginalise(posterior), likelihood.refit(posterior.medians)
    return [
        [
            float((fit.model[p].quantity - campaign.model[p].quantity) / fit.model[p].uncertainty)
            for p in FREE
        ]
        for fit in fits
    ]


def main(count=20):
    warnings.simplefilter("ignore", mlanlib.MlanWarning)
    with tempfile.TemporaryDirectory() as folder:
        par = Path(folder, "true.par")
        par.write_text(PAR + "DM1 0\nDM2 0\n")
        results = []
        for seed in range(count):
            results.append(pulls(par, seed))
            print(f"campaign {seed}:", *(f"{x:+.2f}" for x in results[-1][0]), file=sys.stderr)
    print(f"| rms of pulls, {count} campaigns | {' | '.join(FREE)} | all |")
    print("|---" * (len(FREE) + 2) + "|")
    labels = ("noise marginalised", "noise fixed at its medians")
    for label, squares in zip(labels, np.swapaxes(results, 0, 1) ** 2, strict=True):
        figures = np.sqrt([*squares.mean(axis=0), squares.mean()])
        print(f"| {label} | {' | '.join(f'{x:.2f}' for x in figures)} |")
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
