"""Averages in time, plain and weighted, against the bound for known amplitudes and noise.

Run ``python tests/benchmark_time_axis.py [trials] [words in the cases' names]``. Every figure is
given for phase and for DM. Scatter is over that of an all-knowing fit to the same noise, which
cancels most of the luck of a small sample; pulls are over that fit's for the same reason.
Five subintegrations are too few for errors to count jitter. The word ``real`` measures the real
archives.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from helpers import PERIOD, TEMPLATE, observation
from scipy.ndimage import gaussian_filter
from subints import DM, FREQS

import mlanlib
from mlanlib import datasets
from mlanlib.dispersion import bin_centres, channel_phases, derivative, rotate, wrap
from mlanlib.simulate import noise_for_snr

NBIN, REF_FREQ = 128, 750.0
SLOPES = channel_phases(0, 1, FREQS, PERIOD, REF_FREQ)
PULSE = rotate(TEMPLATE(FREQS, NBIN), DM * SLOPES)


@dataclass(frozen=True)
class Case:
    traits: str = ""
    snr: float = 100.0
    """Of the whole archive, if its pulse were steady and its noise quiet."""
    jitter: float = 0.0
    """Turns rms in one subintegration."""
    count: int = 16


CASES = {
    "steady": Case(),
    "scintles that come and go": Case("scintles"),
    "on a quarter of the time": Case("nulls"),
    "noise that triples": Case("setting"),
    "3% of cells 20 times as loud": Case("loud"),
    "one undispersed burst": Case("burst"),
    "one overwhelming burst": Case("burst overwhelming"),
    "jitter": Case(snr=400, jitter=0.003),
    "jitter, scintles": Case("scintles", 400, 0.003),
    "jitter, nulls": Case("nulls", 2000, 0.003, 48),
    "jitter, flicker": Case("flicker", 400, 0.003),
    "jitter, flicker, 5 subints": Case("flicker", 400, 0.003, 5),
    "jitter like the noise, scintles": Case("scintles", 100, 0.001),
    "faint": Case(snr=20, count=32),
    "faint, scintles": Case("scintles", 20, count=32),
}


def draw(case, rng):
    """Data (count, nchan, nbin), each cell's amplitude, and each cell's rms noise."""
    shape, traits = (case.count, len(FREQS)), case.traits.split()
    gains, rms = np.ones(shape), np.full(shape, noise_for_snr(PULSE, case.snr / case.count**0.5))
    if "scintles" in traits:
        gains = np.sum(gaussian_filter(rng.normal(size=(2, *shape)), (0, 1.5, 1.5)) ** 2, axis=0)
    if "nulls" in traits:
        gains *= rng.permutation(case.count)[:, None] < case.count / 4
    if "flicker" in traits:
        gains *= rng.exponential(size=(case.count, 1))
    gains /= np.sqrt(np.mean(gains**2))
    if "setting" in traits:
        rms *= np.linspace(1, 3, case.count)[:, None]
    if "loud" in traits:
        rms *= np.where(rng.random(shape) < 0.03, 20, 1)
    pulses = rotate(PULSE, case.jitter * rng.normal(size=(case.count, 1)))
    data = gains[..., None] * pulses + rms[..., None] * rng.normal(size=(*shape, NBIN))
    if "burst" in traits:
        row, height = rng.integers(case.count), 1000 if "overwhelming" in traits else 20
        spike = np.exp(-0.5 * (wrap(bin_centres(NBIN) - rng.random()) / 0.015) ** 2)
        data[row] += height * rms[row, :, None] * spike
        rms[row] = np.inf
    return data, gains, rms


def ideal(case, data, gains, rms):
    """Misses and pulls in phase and DM of a linear fit that knows amplitudes, noise and jitter."""
    slope, design = -derivative(PULSE), np.array([np.ones(len(FREQS)), SLOPES])
    scores = gains * np.sum((data - gains[..., None] * PULSE) * slope, axis=2) / rms**2
    information = gains**2 * np.sum(slope**2, axis=1) / rms**2
    shared = case.jitter**2 / (1 + case.jitter**2 * information.sum(axis=1))
    levers = information @ design.T
    matrix = design * information.sum(axis=0) @ design.T - levers.T * shared @ levers
    gradient = design @ scores.sum(axis=0) - levers.T @ (shared * scores.sum(axis=1))
    found = np.linalg.solve(matrix, gradient)
    return found, found / np.linalg.inv(matrix).diagonal() ** 0.5


def write(path, data):
    epochs = (mlanlib.Epoch(59000, 5 + 10 * i) for i in range(len(data)))
    portraits = (mlanlib.Portrait(row, FREQS, PERIOD, DM) for row in data)
    rows = [observation(p, e, duration=10.0) for p, e in zip(portraits, epochs, strict=True)]
    mlanlib.write_archive(path, rows, overwrite=True)
    return path


def misses(toa):
    """Measured less true, for phase and DM."""
    return np.array([wrap(toa.epoch.seconds / PERIOD), toa.dm - DM])


def compare(case, trials, folder):
    """The rms of each column over the trials. A plain average that fails is left out."""
    rng, found = np.random.default_rng(0), defaultdict(list)
    options = {"method": "adaptive", "ref_freq": REF_FREQ, "barycentric": False}
    for _ in range(trials):
        data, gains, rms = draw(case, rng)
        path = write(Path(folder, "a.fits"), data)
        (outcome,) = mlanlib.measure_archives(
            path, TEMPLATE, average=True, errors="robust", **options
        )
        (toa,) = outcome.toas
        best, luck = ideal(case, data, gains, rms)
        found["ideal"].append(best)
        found["luck"].append(luck)
        found["weighted"].append(misses(toa))
        found["pull"].append(misses(toa) / [toa.error / PERIOD, toa.dm_err])
        try:
            plain = mlanlib.Portrait(data.mean(axis=0), FREQS, PERIOD, DM)
            m = mlanlib.measure(plain, TEMPLATE, method="adaptive", ref_freq=REF_FREQ, warn=False)
            found["plain"].append([m.phase, m.dm - DM])
        except mlanlib.NoDetectionError:
            found["plain"].append([np.nan, np.nan])
    return {name: np.sqrt(np.nanmean(np.square(rows), axis=0)) for name, rows in found.items()}


def real():
    path = datasets.fetch("other/J2145-0750_gbt.ar")
    template = mlanlib.read_template(datasets.fetch("other/J2145-0750.Rcvr_800.15y.sm"))
    for method in ("mlan", "adaptive"):
        for length in ({}, {"tsub": 136}, {"average": True}):
            options = {"method": method, "errors": "robust", "barycentric": False}
            (outcome,) = mlanlib.measure_archives(path, template, **options, **length)
            jitter, error = 1e6 * np.median([(t.jitter, t.error) for t in outcome.toas], axis=0)
            print(f"J2145-0750 {method} {length}: jitter {jitter:.3f} us, error {error:.3f} us")
    print(
        "J1327-6222:", *mlanlib.read_archive(datasets.fetch("other/J1327-6222_iar.fits")).warnings
    )


def main(trials="200", *words):
    print(f"{'':32}{'plain/bound':>14}{'weighted/bound':>16}{'weighted/plain':>16}{'pull':>14}")
    for name, case in CASES.items():
        if not words or any(word in name for word in words):
            with TemporaryDirectory() as folder:
                rms = compare(case, int(trials), folder)
            ratios = [rms[a] / rms[b] for a, b in (("plain", "ideal"), ("weighted", "ideal"))]
            columns = *ratios, rms["weighted"] / rms["plain"], rms["pull"] / rms["luck"]
            print(f"{name:32}", *(f"{a:8.2f} {b:5.2f} " for a, b in columns), flush=True)
    if not words or "real" in words:
        real()


if __name__ == "__main__":
    main(*sys.argv[1:])
