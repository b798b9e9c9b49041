"""Programs for the first release. Each returns, by name, a result and how far it may move."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

import mlanlib
from mlanlib.cli import main
from mlanlib.simulate import paper_template, simulate_portrait
from mlanlib.timing import NoiseLikelihood, load_timing, sample_noise, simulate_campaign

HERE = Path(__file__).parent
FREQS = np.linspace(500, 1000, 16)
PAR = """PSR J1234+5678
RAJ 21:24:43.8 1
DECJ -13:58:45.4 1
F0 202.79 1
F1 -8.4e-16 1
PEPOCH 59000
DMEPOCH 59000
EPHEM DE440
CLK TT(TAI)
UNITS TDB
DM 14.6
"""
DMX = "".join(
    f"DMX_000{i} 0 1\nDMXR1_000{i} {58000 + 500 * i}\nDMXR2_000{i} {58500 + 500 * i}\n"
    for i in (1, 2)
)


def fitted(m):
    return {
        "phase": (m.phase_at(750), 0.05 * m.phase_err),
        "dm": (m.dm, 0.05 * m.dm_err),
        "dm_err": (m.dm_err, 0.01 * m.dm_err),
        "snr": (m.snr, 0.01 * m.snr),
    }


def timed(more=""):
    """A simulated pulsar whose DM drifts, under a par that does not say so."""
    Path("true.par").write_text(PAR + "DM1 2e-4\n")
    Path("p.par").write_text(PAR + more)
    mjds, rng = np.linspace(58510, 59490, 40), np.random.default_rng(0)
    toas = [
        replace(toa, epoch=toa.epoch + rng.normal(0, 1.5e-6), dm=rng.normal(toa.dm, 1e-4))
        for toa in simulate_campaign("true.par", paper_template(), mjds, FREQS, 16).true_toas
    ]
    mlanlib.write_tim("p.tim", toas)
    return load_timing("p.par", "p.tim")


def measure_arrays():
    template = paper_template()
    data = simulate_portrait(template, FREQS, 128, 0.01, phase=0.1, dm=0.02, noise=0.05, seed=1)
    model = mlanlib.Template.from_array(template(FREQS, 128), FREQS)
    return fitted(mlanlib.measure(mlanlib.Portrait(data.data, FREQS, 0.01), model))


def measure_an_archive_by_the_standard_method():
    portrait = mlanlib.read_archive(HERE / "day1.fits").portrait
    template = mlanlib.read_template(HERE / "template.npz")
    return fitted(mlanlib.measure(portrait, template, method="standard"))


def toas_by_abbreviated_options():
    shutil.copy(HERE / "template.npz", "t.npz")
    options = "--temp t.npz --ts --out a.tim --nu-r 700 --fl pta,X --q"
    status = main(["toas", str(HERE / "day1.fits"), *options.split()])
    _, freq, mjd, error, _, *flags = Path("a.tim").read_text().splitlines()[1].split()
    return {
        "status": (status, 0),
        "freq": (float(freq), 0),
        "microseconds": (float(mjd[5:]) * 86400e6, 0.05 * float(error)),
        "error": (float(error), 0.01 * float(error)),
        "flagged": ("-pta" in flags, 0),
    }


def a_quadratic_in_place_of_dmx():
    timing = timed(DMX).with_free(["F0", "F1", "RAJ", "DECJ"]).without_dmx().fit()
    slope = timing.model.DM1
    return {
        "chi2": (timing.chi2, 0.1),
        "dof": (timing.dof, 0),
        "rms": (timing.weighted_rms, 1e-9),
        "DM1": (slope.value, 0.05 * slope.uncertainty_value),
    }


def white_noise_with_priors_of_ones_own():
    timing = timed().with_free(["F0", "F1", "DM", "DM1"])
    likelihood = NoiseLikelihood(timing, red_noise=False, dm_noise=False)
    priors = {"efac": (0.5, 3), "log10_equad": (-9, -5), "dmefac": (0.5, 2)}
    medians = sample_noise(likelihood, priors=priors, live_points=200).medians
    return {
        "ln L ratio": (likelihood([1.5, -8, 1]) - likelihood([1, -7, 2]), 0.01),
        "efac": (medians["efac"], 0.05),
        "dmefac": (medians["dmefac"], 0.03),
    }


PROGRAMS = [
    measure_arrays,
    measure_an_archive_by_the_standard_method,
    toas_by_abbreviated_options,
    a_quadratic_in_place_of_dmx,
    white_noise_with_priors_of_ones_own,
]

if __name__ == "__main__":
    results = {}
    for program in PROGRAMS:
        results[program.__name__] = {k: list(map(float, v)) for k, v in program().items()}
        Path("p.tim").unlink(missing_ok=True)
    print(json.dumps(results, indent=1))
