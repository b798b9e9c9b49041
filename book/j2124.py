"""The simulated campaign on PSR J2124-3358 that three chapters share."""

from functools import cache

import numpy as np

import mlanlib
from mlanlib import datasets
from mlanlib.timing import (
    Campaign,
    Imperfections,
    Timing,
    load_timing,
    simulate_campaign,
)

FREE = ["RAJ", "DECJ", "F0", "F1", "DM", "DM1", "DM2"]
METHODS = {
    "standard": ("standard", "hessian"),
    "MLAN": ("mlan", "hessian"),
    "robust MLAN": ("mlan", "robust"),
}

# Sizes that the first of the chapters derives from real data, or takes from the paper.
IMPERFECT = Imperfections(
    misfit=0.16,
    jitter=0.78e-6,
    dm_noise=(-13.8, 8 / 3),
    scintillation=15,
    interference=10 / 258,
)


def published() -> tuple[np.ndarray, np.ndarray]:
    """InPTA's 200 MHz observations: rows of MJD, DM, error; and of snr, gof, nchx, nbin."""
    path = datasets.fetch("J2124-3358/J2124-3358_DM_timeseries.B3.txt")
    dms = np.loadtxt(path, usecols=(0, 1, 2, 8))
    lines = map(
        str.split,
        datasets.fetch("J2124-3358/J2124-3358.WB.tim").read_text().splitlines(),
    )
    flags = ("-snr", "-gof", "-nchx", "-nbin", "-bw")
    fits = np.array(
        [[words[words.index(f) + 1] for f in flags] for words in lines], float
    )
    return dms[dms[:, 3] == 200, :3], fits[fits[:, 4] > 150, :4]


@cache
def template() -> mlanlib.Template:
    """Built from InPTA's real Band 3 portrait."""
    path = datasets.fetch("J2124-3358/J2124-3358_b3_200.UB303.std")
    return mlanlib.build_template(mlanlib.read_archive(path).portrait)


def simulate(imperfections: Imperfections | None = None) -> Campaign:
    """At the real epochs, with S/N drawn from the real values."""
    dms, fits = published()
    return simulate_campaign(
        datasets.fetch("J2124-3358/J2124-3358.nonesw.par"),
        template(),
        dms[:, 0],
        np.linspace(302, 496, 64),
        256,
        snr=np.random.default_rng(0).choice(fits[:, 0], len(dms)),
        imperfections=imperfections,
        seed=0,
    )


def measure(campaign: Campaign, name: str) -> list[mlanlib.TOA]:
    """Every epoch, by one of METHODS. Any warnings stay in each TOA's ``warnings``."""
    method, errors = METHODS[name]
    return [
        mlanlib.measure_toa(
            observation, template(), method=method, errors=errors, warn=False
        )
        for observation in campaign.observations
    ]


def fit(campaign: Campaign, name: str) -> Timing:
    """The paper's timing model, fitted to those measurements."""
    return load_timing(campaign.model, measure(campaign, name), free=FREE).fit()
