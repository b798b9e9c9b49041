"""Whole simulated data sets, drawn at random and taken through the README's recipe.

Each is timed with the template built from it and with the true one, and the two are compared.
Run it after any change to an estimator; ``tests/alignment/test_population.py`` runs a small part.

    python tests/population.py [TRAIT ...] [--first SEED] [--sets N] [--jobs N]

The pulses, the dispersion and the scattering are made without the library's code.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import mlanlib
from mlanlib import MlanError, Portrait, Template, datasets

TRAITS = ("plain", "red", "loud", "scattering", "shared")
BANDS = [(300, 500), (550, 750), (720, 920), (856, 1712), (1100, 1900), (1260, 1460)]
REAL = [
    "J1909-3744/J1909-3744.B3.InPTADR1.nchn64.nbin512.spl",
    "J2124-3358/J2124-3358.B3.InPTADR1.nchn64.nbin512.spl",
    "other/J1614-2230.Rcvr1_2.GUPPI.12y.x.avg_port.spl",
    "other/B1855+09.L-wide.11y.sm",
    "other/J2145-0750.Rcvr_800.15y.sm",
]
PERIOD, DM, K = 0.005, 20.0, 1 / 2.41e-4
FEWEST, FURTHER = 6, 16  # a set of under 6 epochs is scored on 16 further ones


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def gaussians(rng, x, nbin):
    """Harmonics of one to five components; ``x`` (nchan, 1) is frequency over the middle one."""
    k, evolves = np.arange(nbin // 2 + 1), rng.random() < 0.7
    width, spectrum = log_uniform(rng, max(0.003, 1 / nbin), 0.08), 0
    for component in range(rng.integers(1, 6)):
        sigma = np.clip(width * log_uniform(rng, 0.4, 2), 1 / nbin, 0.12)
        sigma = sigma * x ** (-0.3 * evolves * rng.random())
        height = log_uniform(rng, 0.08, 1) * x ** (evolves * rng.normal(0, 0.7))
        interpulse = component and rng.random() < 0.2
        place = rng.uniform(0.3, 0.7) if interpulse else rng.normal(0, 2 * width)
        spectrum += height * sigma * np.exp(-2 * (np.pi * k * sigma) ** 2 - 2j * np.pi * k * place)
    return spectrum


class DataSet:
    """One pulsar, one receiver, and as many epochs as are asked for."""

    def __init__(self, seed, trait="plain", real=True):
        self.rng = rng = np.random.default_rng([TRAITS.index(trait), seed])
        self.trait, self.nbin = trait, 2 ** rng.integers(6, 12)
        nchan, band = 2 ** rng.integers(2, 10), BANDS[rng.integers(len(BANDS))]
        self.epochs, self.snr = int(log_uniform(rng, 1, 51)), log_uniform(rng, 15, 3000)
        name = REAL[rng.integers(len(REAL))] if rng.random() < 0.3 and real else None
        if name:
            source = mlanlib.read_template(datasets.fetch(name))
            band = source.span
        self.freqs = np.linspace(*band, 2 * nchan + 1)[1::2]
        self.centre = float(np.mean(band))
        self.x = self.freqs[:, None] / self.centre
        if name:
            self.pulse = np.fft.rfft(source(self.freqs, self.nbin))
        else:
            self.pulse = gaussians(rng, self.x, self.nbin)
        self.pulse[:, [0, -1]] = 0
        self.k = np.arange(self.nbin // 2 + 1)
        self.tau = log_uniform(rng, 0.005, 0.05) * (trait == "scattering")

        edge = np.linspace(-1, 1, nchan)[:, None]
        self.brightness = self.x ** rng.uniform(-2.5, 0) * (1 - rng.uniform(0, 0.8) * edge**6)
        self.noise = np.exp(rng.normal(0, 0.2, (nchan, 1)))
        self.scintle = log_uniform(rng, 0.3 / nchan, 0.3) * (rng.random() < 0.8)  # of the band
        self.gap = np.abs(edge[:, 0] - rng.uniform(-1, 1)) < rng.uniform(-0.1, 0.15)
        self.loud = rng.choice(nchan, max(1, min(nchan // 8, 5)), replace=False)
        self.redness = log_uniform(rng, 4, 60)
        self.label = (
            f"{(name or 'gaussians').split('/')[-1][:10]} {nchan}x{self.nbin} "
            f"{band[0]:.0f}-{band[1]:.0f} MHz, {self.epochs} epochs, S/N {self.snr:.0f}"
        ) + f", tau {self.tau:.3f}" * bool(self.tau)

    def scattered(self, tau):
        return self.pulse / (1 + 2j * np.pi * self.k * tau * self.x**-4)

    def template(self):
        true = Template.from_array(np.fft.irfft(self.scattered(self.tau)), self.freqs)
        return (
            true.with_scattering(self.tau * PERIOD, self.centre, varies=True) if self.tau else true
        )

    def observe(self):
        """A portrait, and its true phase in the middle of the band and DM."""
        rng, nchan = self.rng, len(self.freqs)
        sweep = K / PERIOD * (self.freqs[:, None] ** -2 - self.centre**-2)
        phase, dm = rng.uniform(-0.5, 0.5), DM + rng.normal(0, 0.003) / np.ptp(sweep)
        turn = np.exp(-2j * np.pi * self.k * (phase + dm * sweep))
        spectrum = self.scattered(self.tau * (1 + 0.2 * rng.normal())) * turn
        steady = np.fft.irfft(self.scattered(self.tau)) * self.brightness / self.noise
        pulses = np.fft.irfft(spectrum) * self.brightness * self._gains()
        data = pulses * self.snr / np.linalg.norm(steady) + self.noise * self._noise(turn)
        live = ~self.gap & (rng.random(nchan) > 0.1)
        weights = live if live.sum() >= 3 else np.ones(nchan)
        return Portrait(data, self.freqs, PERIOD, DM, weights=1.0 * weights), (phase, dm)

    def _gains(self):
        if not self.scintle:
            return 1.0
        place = np.linspace(0, 1, len(self.freqs))
        near = np.exp(-0.5 * ((place[:, None] - place) / self.scintle) ** 2)
        field = near @ self.rng.normal(size=(len(place), 2))
        return np.mean(field**2, axis=1, keepdims=True) / np.sum(near**2, axis=1, keepdims=True)

    def _noise(self, turn):
        def white(rows):
            return np.fft.rfft(self.rng.normal(size=(rows, self.nbin)))

        noise, k = white(len(self.freqs)), np.maximum(self.k, 1)
        if self.trait == "red":
            noise *= np.sqrt(1 + self.redness / k**2)
        if self.trait == "loud":
            noise[self.loud] += white(len(self.loud)) * 30 / (1 + (k / 4) ** 2)
        if self.trait == "shared":  # it doubles the noise power of the dedispersed sum
            noise += white(1) * turn / len(self.freqs) ** 0.5
        return np.fft.irfft(noise)


class Score(NamedTuple):
    seed: int
    label: str
    epochs: int
    pull: float  # the rms, for the worse of phase and DM
    true_pull: float
    undoubted_pull: float  # of the TOAs with no doubt; zero if there are under four
    scatter: float  # over the true template's, for the worse of phase and DM
    scattering: bool
    doubted: float  # the share of TOAs with a doubt
    lost: int  # TOAs that only the true template gives
    seconds: float  # that building the template took


def recipe(portrait, template):
    try:
        return mlanlib.measure(portrait, template, method="adaptive", errors="robust", warn=False)
    except MlanError:
        return None


def misses(fits, truths, centre, errors):
    """Measured less true phase and DM, (2, n), once a constant phase and DM are fitted."""
    levers = np.array([K / PERIOD * (m.ref_freq**-2 - centre**-2) for m in fits])
    (phases, dms), measured = truths.T, np.array([(m.phase, m.dm) for m in fits]).T
    dm_misses = measured[1] - dms
    offset = np.average(dm_misses, weights=errors[1] ** -2)
    turns = np.exp(2j * np.pi * (measured[0] - phases - (dms + offset) * levers))
    phase_misses = np.angle(turns / np.sum(turns / errors[0] ** 2)) / (2 * np.pi)
    design = np.block([[np.ones(len(fits)), 0 * levers], [levers, np.ones(len(fits))]]).T
    both, weights = np.append(phase_misses, dm_misses - offset), 1 / errors.ravel()
    constants = np.linalg.lstsq(design * weights[:, None], both * weights)[0]
    return (both - design @ constants).reshape(2, -1)


def score(seed, trait="plain", real=True):
    """None if even the true template gives too few TOAs to judge."""
    data = DataSet(seed, trait, real)
    epochs, start = [data.observe() for _ in range(data.epochs)], time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            built = mlanlib.build_template([portrait for portrait, _ in epochs])
        except MlanError:
            built = None
    seconds = time.process_time() - start
    if data.epochs < FEWEST:
        epochs = [data.observe() for _ in range(FURTHER)]
    true = data.template()
    rows = [(built and recipe(p, built), recipe(p, true), truth) for p, truth in epochs]
    rows = [row for row in rows if row[1]]
    kept = [row for row in rows if row[0]]
    if len(rows) < 4:
        return None
    if len(kept) < 4:
        failed = np.inf, 1.0, 0.0, np.inf, False, 1.0
        return Score(seed, data.label, data.epochs, *failed, len(rows), seconds)

    ours, best, truths = zip(*kept, strict=True)
    errors, least = (np.array([(m.phase_err, m.dm_err) for m in f]).T for f in (ours, best))

    truths, sure = np.array(truths), np.array([not m.warnings for m in ours])

    def rms(fits, errors, rows=slice(None)):
        fits, errors = np.array(fits)[rows], errors[:, rows]
        pulls = misses(fits, truths[rows], data.centre, errors) / errors
        return np.sqrt(np.sum(pulls**2, axis=1) / (len(fits) - 1))

    return Score(
        seed,
        data.label,
        data.epochs,
        rms(ours, errors).max(),
        rms(best, least).max(),
        rms(ours, errors, sure).max() if sure.sum() >= 4 else 0.0,
        np.max(rms(ours, least) / rms(best, least)),
        built.scattering is not None,
        1 - sure.mean(),
        len(rows) - len(kept),
        seconds,
    )


def report(trait, scores, worst):
    pull, true, sure, scatter, found = (
        np.array([getattr(s, name) for s in scores])
        for name in ("pull", "true_pull", "undoubted_pull", "scatter", "scattering")
    )
    print(
        f"{trait}: {len(scores)} sets; pull over 1.5 where the true template's is under 1.3: "
        f"{np.mean((pull > 1.5) & (true < 1.3)):.1%}; over 1.6: {np.mean(pull > 1.6):.1%} "
        f"(true template {np.mean(true > 1.6):.1%}, undoubted TOAs {np.mean(sure > 1.6):.1%}); "
        f"scatter: median {np.median(scatter):.3f}, "
        f"90% {np.quantile(scatter, 0.9, method='lower'):.3f}; scattering found: "
        f"{found.mean():.1%}; templates took {sum(s.seconds for s in scores):.0f} s"
    )
    for s in sorted(scores, key=lambda s: -max(s.scatter, s.pull / 1.25))[:worst]:
        print(
            f"  {s.seed:5} pull {s.pull:.2f} (true {s.true_pull:.2f}), scatter {s.scatter:.2f}, "
            f"{s.doubted:.0%} doubted, {s.lost} lost{', scattering' * s.scattering}: {s.label}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traits", nargs="*", default=TRAITS, help=", ".join(TRAITS))
    parser.add_argument("--first", type=int, default=10000, help="lower seeds were tuned on")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--worst", type=int, default=8, help="how many to list")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        for trait in args.traits:
            seeds = range(args.first, args.first + args.sets)
            scores = pool.map(partial(score, trait=trait), seeds)
            scores = list(filter(None, scores))
            report(trait, scores, args.worst)
            report(f"  of {FEWEST} epochs or more", [s for s in scores if s.epochs >= FEWEST], 0)
