"""The simulated campaign on PSR J2124-3358 that two chapters share."""

from functools import cache

import numpy as np
from scipy.optimize import minimize

import mlanlib
from mlanlib import datasets, timing

PAR = "J2124-3358/J2124-3358.nonesw.par"
FREE = ["RAJ", "DECJ", "F0", "F1", "DM", "DM1", "DM2"]
METHODS = {
    "standard": ("standard", "hessian"),
    "MLAN": ("mlan", "hessian"),
    "robust MLAN": ("mlan", "robust"),
    "adaptive": ("adaptive", "robust"),
}

# The first of the chapters sets these sizes against the real TOAs.
ALWAYS = {"scintillation": 15, "interference": 10 / 258}
SIZES = {
    "noise_memory": 0.07,
    "misfit": 0.055,
    "smooth_misfit": 0.013,
    "jitter": 0.4e-6,
    "dm_noise": (-14.2, 8 / 3),
}
IMPERFECT = timing.Imperfections(**ALWAYS, **SIZES)


@cache
def real() -> timing.Timing:
    """InPTA's TOAs, less the two outliers."""
    tim = datasets.fetch("J2124-3358/J2124-3358.WB.tim")
    found = timing.load_timing(datasets.fetch(PAR), tim, free=FREE).fit()
    return found.drop(found.outliers()).fit()


def flag(found: timing.Timing, name: str) -> np.ndarray:
    return np.array(found.flag(name), float)


@cache
def template() -> mlanlib.Template:
    """Built from InPTA's real Band 3 portrait."""
    path = datasets.fetch("J2124-3358/J2124-3358_b3_200.UB303.std")
    return mlanlib.build_template(mlanlib.read_archive(path).portrait)


def simulate(
    imperfections: timing.Imperfections | None, seed: int = 0
) -> timing.Campaign:
    """At the dates and S/N of InPTA's observations with a 200 MHz band."""
    path = datasets.fetch("J2124-3358/J2124-3358_DM_timeseries.B3.txt")
    mjds, bandwidths = np.loadtxt(path, usecols=(0, 8), unpack=True)
    mjds = mjds[bandwidths == 200]
    snrs = flag(real(), "snr")[flag(real(), "bw") > 150]
    rng = np.random.default_rng(seed)
    return timing.simulate_campaign(
        datasets.fetch(PAR),
        template(),
        mjds,
        np.linspace(302, 496, 64),
        256,
        snr=rng.choice(snrs, len(mjds)),
        imperfections=imperfections,
        seed=rng,
    )


def measure(campaign: timing.Campaign, name: str) -> list[mlanlib.TOA]:
    """Every epoch by one of METHODS, keeping those with warnings."""
    method, errors = METHODS[name]
    options = {"method": method, "errors": errors, "warn": False}
    return [
        mlanlib.measure_toa(observation, template(), **options)
        for observation in campaign.observations
    ]


def load(campaign: timing.Campaign, name: str) -> timing.Timing:
    """Those measurements, with the paper's timing model."""
    toas = measure(campaign, name)
    return timing.load_timing(campaign.model, toas, free=FREE)


def white_noise(found: timing.Timing) -> np.ndarray:
    """EFAC, EFAC x EQUAD in us, and DMEFAC, at the likelihood's peak."""
    white = timing.NoiseLikelihood(found, red_noise=False, dm_noise=False)
    bounds = [(0.1, 10), (-9, -4), (0.1, 10)]
    efac, equad, dmefac = minimize(
        lambda x: -white(x), [1, -6, 1], method="Nelder-Mead", bounds=bounds
    ).x
    return np.array([efac, efac * 10 ** (equad + 6), dmefac])
