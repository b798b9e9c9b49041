"""Jitter that a template has learnt, through the README's two commands, on simulated campaigns.

Run ``python tests/benchmark_jitter.py [campaigns] [words in the cases' names]``. Each campaign has
60 archives, which build a template and are then timed by the recipe with ``-T``. *Alone* is the
same template without its jitter, so that each archive must find its own. Pulls are given for the
half of a campaign with the smaller errors, and for the other half.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from helpers import PERIOD
from subints import FREQS, subints

import mlanlib
from mlanlib.cli import main as mlan
from mlanlib.dispersion import wrap
from mlanlib.simulate import gaussian_template

PULSE, REF_FREQ, ARCHIVES = gaussian_template(0.01), 750.0, 60


@dataclass(frozen=True)
class Case:
    jitter: float = 2.5e-6
    """Seconds rms in one subintegration."""
    counts: tuple[int, ...] = (8,)
    """Of subintegrations, for the archives in turn."""
    spread: float = 0.0
    """Of the jitter's logarithm, between archives."""
    drift: float = 0.0
    """Seconds rms by which a poor ephemeris moves the pulse through an archive."""


CASES = {
    "2.5 µs in each of 8": Case(),
    "none": Case(jitter=0),
    "none, and a poor ephemeris": Case(jitter=0, drift=10e-6),
    "1 µs": Case(jitter=1e-6),
    "10 µs, in archives of 1 to 5": Case(jitter=10e-6, counts=(1, 2, 3, 4, 5)),
    "5 µs, varying twofold": Case(jitter=5e-6, spread=0.7),
}


def observe(case, rng, folder):
    """Archives of S/N 120 to 400. Each has the true phase zero."""
    paths = []
    for day in range(ARCHIVES):
        count = case.counts[day % len(case.counts)]
        jitter = case.jitter * rng.lognormal(0, case.spread) * rng.normal(size=count)
        drift = case.drift * rng.normal() * (np.arange(count) - (count - 1) / 2) / count
        snr = rng.uniform(120, 400) / count**0.5
        rows = subints((jitter + drift) / PERIOD, snr, rng, template=PULSE, freqs=FREQS)
        rows = [replace(row, epoch=row.epoch + 86400 * day) for row in rows]
        paths.append(Path(folder, f"{day}.ar"))
        mlanlib.write_archive(paths[-1], rows)
    return paths


def timed(paths, template):
    """Each TOA's miss and error in seconds, once the template's zero of phase is taken out."""
    options = {"method": "adaptive", "errors": "robust", "ref_freq": REF_FREQ}
    outcomes = mlanlib.measure_archives(paths, template, average=True, **options)
    toas = [outcome.toas[0] for outcome in outcomes]
    phases = np.array([toa.epoch.seconds / PERIOD for toa in toas])
    misses = wrap(phases - phases[0]) * PERIOD
    errors = np.array([toa.error for toa in toas])
    return misses - np.average(misses, weights=errors**-2), errors


def campaign(case, seed, folder):
    """`timed`, with the template as it was built and without its jitter."""
    paths = observe(case, np.random.default_rng(seed), folder)
    output = Path(folder, "pulsar.npz")
    assert mlan(["template", *map(str, paths), "-o", str(output), "--quiet"]) == 0
    template = mlanlib.read_template(output)
    return timed(paths, template), timed(paths, replace(template, jitter=None))


def halves(misses, errors):
    """The rms pull of the smaller errors, and of the larger."""
    pulls = (misses / errors)[np.argsort(errors)]
    return np.sqrt(np.mean(pulls.reshape(2, -1) ** 2, axis=1))


def pooled(pulls):
    return "{:.2f}, {:.2f}".format(*np.sqrt(np.mean(np.square(pulls), axis=0)))


def main(campaigns="3", *words):
    print("| jitter | learnt | its range over campaigns | alone | errors over those alone |")
    for name, case in CASES.items():
        if words and not any(word in name for word in words):
            continue
        learnt, alone, growth = [], [], []
        for seed in range(int(campaigns)):
            with TemporaryDirectory() as folder:
                ours, without = campaign(case, seed, folder)
            learnt.append(halves(*ours))
            alone.append(halves(*without))
            growth.append(np.mean(ours[1] / without[1]))
        extremes = f"{np.min(learnt):.2f} to {np.max(learnt):.2f}"
        cells = name, pooled(learnt), extremes, pooled(alone), f"{max(growth):.2f}"
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
