"""Benchmarks of the noise analysis. Run one as ``python tests/benchmark_timing.py PART [N]``.

errors    Are the timing parameters' errors honest? Each of N simulated campaigns (20; about 20 s
          each) has its own red and DM noise, from too weak to detect to strong. It goes from
          portraits to the timing model as ``mlan noise`` does.
published How long do the 660 real TOAs of B1937+21 take, by default? (2 minutes)
large     How long do 1,000 simulated TOAs of 8 systems take? (2 minutes)
samplers  Do nested and Gibbs sampling agree on the real TOAs of B1855+09? (3 minutes)
outliers  Are good TOAs spared and bad ones named, in N simulated data sets of each of two
          kinds? (25; 5 minutes)
moved     Is a real TOA of B1855+09 named once it is moved by 8 errors, in N trials? (20)

Times are the processor's, on one thread.
"""

import sys
import tempfile
import time
import warnings
from decimal import Decimal
from pathlib import Path
from unittest import mock

import numpy as np
from helpers import PAR, TEMPLATE
from noise_helpers import exact_toas, loaded, noise
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import mlanlib
from mlanlib import datasets
from mlanlib.timing import (
    Imperfections,
    NoiseLikelihood,
    NoiseResults,
    load_timing,
    prepare_noise,
    sample_noise,
    sampling,
    simulate_campaign,
)
from mlanlib.timing._outliers import THRESHOLD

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


def errors(par, count=20):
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
    sizes = np.abs(results)[:, 0]
    print(f"marginalised: {np.mean(sizes < 2):.0%} within 2; the worst is {sizes.max():.1f}")


def timed(likelihood, **options):
    start = time.process_time()
    posterior = sample_noise(likelihood, progress=True, **options)
    print(
        f"{len(likelihood.timing)} TOAs, {len(posterior.names)} parameters: "
        f"{time.process_time() - start:.0f} s, {posterior.effective_samples:.0f} effective "
        f"samples, ln evidence {posterior.log_evidence:.2f}",
        *posterior.warnings,
        sep="\n",
    )
    return posterior


def true_model(par):
    return simulate_campaign(par, TEMPLATE, [59000], [400, 500], 16).model


def published(_):
    files = (datasets.fetch(f"B1937+21/B1937+21.15y.wb.{end}") for end in ("par", "tim"))
    likelihood = prepare_noise(load_timing(*files))
    print(f"loading and checks: {time.process_time():.0f} s")
    results = NoiseResults(likelihood, timed(likelihood))
    print(f"chi-square {results.chi2:.0f} for {results.timing.dof} degrees of freedom")


def large(par):
    model, red, dm = true_model(par), (-14, 3.5), (-13.5, 2.5)
    toas, equads = exact_toas(model, 1000, 8, 1e-7), np.array([0, 1, 0.5, 3, 1, 0.3, 0, 2]) * 1e-7
    offsets = noise(toas, np.random.default_rng(0), red, dm, 1.1, equads.repeat(125), 1.3)
    posterior = timed(NoiseLikelihood(loaded(model, toas, offsets)))
    with np.errstate(divide="ignore"):
        truth = np.r_[[1.1] * 8, np.log10(equads), [1.3] * 8, red, dm]
    misses = (np.median(posterior.samples, axis=0) - truth) / posterior.samples.std(axis=0)
    misses = np.abs(misses[np.isfinite(misses)])
    print(f"medians less the truth: rms {np.mean(misses**2) ** 0.5:.2f}, worst {misses.max():.2f}")


def samplers(_):
    files = (datasets.fetch(f"B1855+09/B1855+09.12yv4.wb.{end}") for end in ("par", "tim"))
    timing = load_timing(*files, ephem="DE440")
    likelihood = NoiseLikelihood(timing, dm_noise=False, nlinear=30, nlog=0)
    priors = {"efac": norm(1, 0.25), "dmefac": norm(1, 0.25)}  # NANOGrav's
    gibbs = timed(likelihood, priors=priors).samples
    with mock.patch.object(sampling, "_MOST_NESTED", 99):
        nested = timed(likelihood, priors=priors, live_points=300).samples
    gaps = np.abs(np.median(gibbs, axis=0) - np.median(nested, axis=0)) / nested.std(axis=0)
    widths = gibbs.std(axis=0) / nested.std(axis=0)
    print(f"medians differ by at most {gaps.max():.2f} sigma ({likelihood.names[gaps.argmax()]})")
    print(f"widths are in ratios of {widths.min():.2f} to {widths.max():.2f}")


def outliers(par, count=25):
    """200 TOAs with errors near 1 us, under red and DM noise of several microseconds or more."""
    for nsystem in (1, 4):
        model = true_model(par)
        toas = exact_toas(model, 200, nsystem)
        rows = [outlier_trial(model, toas, np.random.default_rng(seed)) for seed in range(count)]
        false, named, others, ideal, sharp = np.transpose(rows)
        print(f"{nsystem} system(s), {count} data sets")
        print(f"  clean, yet with a TOA named: {false.sum()}")
        print(f"  the TOA moved by 8 errors is named: {named.sum()}; another too: {others.sum()}")
        print(f"  it is {THRESHOLD} sigma off under the true noise: {ideal.sum()}")
        print(f"  named if predictable to 1.2 errors: {named[sharp].sum()} of {sharp.sum()}")


def outlier_trial(model, toas, rng):
    red, dm = (rng.uniform(-13, -12.5), rng.uniform(3, 5)), (-13, rng.uniform(2.5, 3.5))
    offsets, bad = noise(toas, rng, red, dm), rng.integers(len(toas))
    clean = loaded(model, toas, offsets)
    offsets[0, bad] += rng.choice([-8, 8]) * toas[bad].error
    moved = loaded(model, toas, offsets)

    def ideal(timing):
        """The best that any test can do: the whitened residual under the true noise."""
        known = NoiseLikelihood(timing).noise_model
        truth = np.r_[np.repeat([1, -9, 1], len(known.systems)), red, dm]
        return known.linear.whitened(known.scales(truth), known.variances(truth))[bad]

    named, before, after = set(moved.outliers()), ideal(clean), ideal(moved)
    verdicts = len(clean.outliers()) > 0, bad in named, bool(named - {bad})
    return *verdicts, abs(after) > THRESHOLD, abs(after - before) > 8 / 1.2


def moved(par, count=20):
    theirs, tim = (datasets.fetch(f"B1855+09/B1855+09.12yv4.wb.{end}") for end in ("par", "tim"))
    lines = Path(tim).read_text().splitlines()
    rows = [i for i, line in enumerate(lines) if "-pp_dm" in line and not line.startswith("C ")]
    whole = load_timing(theirs, tim, ephem="DE440")
    errors = whole.model.scaled_toa_uncertainty(whole.toas).to_value("day")  # with EFAC and EQUAD
    assert len(errors) == len(rows)
    rng, named, others = np.random.default_rng(0), 0, 0
    for bad in rng.choice(len(rows), count, replace=False):
        name, freq, mjd, rest = lines[rows[bad]].split(maxsplit=3)
        mjd = Decimal(mjd) + Decimal(rng.choice([-8, 8]) * errors[bad])
        edited = list(lines)
        edited[rows[bad]] = f"{name} {freq} {mjd} {rest}"
        par.with_suffix(".tim").write_text("\n".join(edited))
        found = set(load_timing(theirs, par.with_suffix(".tim"), ephem="DE440").outliers())
        named, others = named + (bad in found), others + bool(found - {bad})
    print(f"of {count} moved TOAs, {named} are named; another is named {others} times")


def main(part="errors", *counts):
    parts = {run.__name__: run for run in (errors, published, large, samplers, outliers, moved)}
    if part not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", mlanlib.MlanWarning)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        par = Path(folder, "true.par")
        par.write_text(PAR + "DM1 0\nDM2 0\n")
        parts[part](par, *map(int, counts))
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(*sys.argv[1:])
