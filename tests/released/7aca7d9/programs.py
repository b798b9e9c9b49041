"""Programs for the second release. Each returns, by name, a result and how far it may move."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

import mlanlib
from mlanlib.cli import main
from mlanlib.simulate import paper_template
from mlanlib.timing import Imperfections, NoiseLikelihood, load_timing, simulate_campaign

HERE = Path(__file__).parent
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
DM 14.6 1
"""
DMX = "DMX_0001 1e-4 1\nDMXR1_0001 58500\nDMXR2_0001 59000\n"


def timed(more="", **options):
    """A simulated pulsar with DM noise, seen by two systems."""
    Path("true.par").write_text(PAR)
    Path("p.par").write_text(PAR + more)
    mjds, freqs = np.linspace(58510, 59490, 40), np.linspace(300, 500, 16)
    flaws, rng = Imperfections(dm_noise=(-13.3, 3)), np.random.default_rng(0)
    campaign = simulate_campaign(
        "true.par", paper_template(), mjds, freqs, 16, imperfections=flaws, seed=0
    )
    toas = []
    for i, toa in enumerate(campaign.true_toas):
        epoch, dm = toa.epoch + rng.normal(0, 1e-6), rng.normal(toa.dm, 1e-4)
        toas.append(replace(toa, epoch=epoch, dm=dm, flags={"f": "AB"[i % 2]}))
    return load_timing("p.par", toas, **options)


def an_adaptive_toa_with_robust_errors():
    observation = mlanlib.read_archive(HERE / "day1.fits")
    template = mlanlib.read_template(HERE / "template.npz")
    toa = mlanlib.measure_toa(
        observation, template, method="adaptive", errors="robust", ref_freq=800, warn=False
    )
    return {
        "seconds": (toa.epoch - observation.epoch, 0.05 * toa.error),
        "error": (toa.error, 0.03 * toa.error),
        "dm": (toa.dm, 0.05 * toa.dm_err),
        "scattering": (float(toa.flags["scat_time"]), 0.05 * float(toa.flags["scat_time_err"])),
    }


def narrowband_toas_appended_by_abbreviated_options():
    shutil.copy(HERE / "template.npz", "t.npz")
    Path("a.tim").write_text("MODE 1\n")
    options = "-m t.npz -o a.tim --narr --app --q"
    status = main(["toas", str(HERE / "day1.fits"), *options.split()])
    _, _, *lines = map(str.split, Path("a.tim").read_text().splitlines())
    results = {"status": (status, 0)}
    for _, freq, mjd, error, *_ in lines:
        results[f"{float(freq):.1f} MHz"] = float(mjd[5:]) * 86400e6, 0.05 * float(error)
    return results


def a_noise_model_in_place_of_dmx():
    likelihood = NoiseLikelihood(timed(DMX), red_noise=False, nlinear=10)
    first, second = [1, 1, -7, -7, 1, 1, -13.3, 3], [2, 1, -6, -7, 1, 2, -13, 2]
    refit = likelihood.refit(first)
    error = refit.model.F1.uncertainty_value
    return {
        "ln L ratio": (likelihood(first) - likelihood(second), 0.01),
        "chi2": (refit.chi2, 0.1),
        "dof": (refit.dof, 0),
        "F1": (refit.model.F1.value, 0.05 * error),
        "F1's error": (error, 0.01 * error),
    }


def chosen_parameters_stay_exact_in_a_noise_analysis():
    timing = NoiseLikelihood(timed(DMX, free=["F0", "DM"]), nlinear=10).timing
    return {"dof": (timing.dof, 0), "chi2": (timing.chi2, 1e-3 * timing.chi2)}


def the_par_for_tempo2_reads_back():
    timing = timed("EFAC -f A 2\nTNDMAMP -13.3\nTNDMGAM 3\nTNDMC 10\n").fit()
    Path("t.par").write_text(timing.parfile("tempo2"))
    rows = {name: rest for name, *rest in map(str.split, timing.parfile("tempo2").splitlines())}
    back = load_timing("t.par", HERE / "toas.tim").model
    return {
        "tempo2's amplitude": (float(rows["TNDMAMP"][0]), 1e-6),
        "PINT's amplitude": (back.TNDMAMP.value, 1e-6),
        "efac": (back.EFAC1.value, 0),
        "DM": (back.DM.value, 0.05 * back.DM.uncertainty_value),
    }


PROGRAMS = [
    an_adaptive_toa_with_robust_errors,
    narrowband_toas_appended_by_abbreviated_options,
    a_noise_model_in_place_of_dmx,
    chosen_parameters_stay_exact_in_a_noise_analysis,
    the_par_for_tempo2_reads_back,
]

if __name__ == "__main__":
    results = {f.__name__: {k: list(map(float, v)) for k, v in f().items()} for f in PROGRAMS}
    print(json.dumps(results, indent=1))
