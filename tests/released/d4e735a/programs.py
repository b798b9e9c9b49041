"""Programs for the third release. Each returns, by name, a result and how far it may move."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import mlanlib
from mlanlib.cli import main
from mlanlib.simulate import paper_template, simulate_portrait
from mlanlib.timing import NoisePosterior, load_timing

HERE = Path(__file__).parent
LOW, HIGH = np.linspace(712.5, 887.5, 8), np.linspace(1210, 1390, 8)
PAR = """PSR J1234+5678
RAJ 12:34:00
DECJ 56:00:00
F0 200 1
PEPOCH 59000
EPHEM DE440
CLK TT(TAI)
UNITS TDB
DM 15
"""


def observed(pulse, freqs, day, noise):
    """The name of a simulated archive."""
    truth = {"phase": 0.3 * day, "dm": 15 + 0.001 * day, "ref_freq": 800, "start_dm": 15}
    seed = day + int(freqs[0])
    portrait = simulate_portrait(pulse, freqs, 64, 0.005, **truth, noise=noise, seed=seed)
    labels = {"source": "J1234+5678", "position": (188.5, 56.0), "duration": 60.0}
    observation = mlanlib.Observation(portrait, mlanlib.Epoch(59000 + day), **labels)
    name = f"{freqs[0]:.0f}_{day}.fits"
    mlanlib.write_archive(name, observation, overwrite=True)
    return name


def results(toa):
    return {
        "seconds": (toa.epoch - mlanlib.Epoch(toa.epoch.day), 0.05 * toa.error),
        "error": (toa.error, 0.03 * toa.error),
        "dm": (toa.dm, 0.05 * toa.dm_err),
        "dm_err": (toa.dm_err, 0.03 * toa.dm_err),
        "doubts": (len(toa.doubts), 0),
    }


def a_toa_from_one_band_of_a_template():
    observation = mlanlib.read_archive(HERE / "day1.fits")
    template = mlanlib.read_template(HERE / "template.npz")
    return results(mlanlib.measure_toa(observation, template, ref_freq=800, warn=False))


def a_joint_toa_from_a_stored_tie():
    template = mlanlib.read_template(HERE / "template.npz")
    names = [observed(template, freqs, 1, 0.02) for freqs in (LOW, HIGH)]
    (outcome,) = mlanlib.measure_archives(names, template, combine=True, ref_freq=900)
    return results(outcome.toas[0])


def two_receivers_built_and_tied_by_the_command():
    pulse = paper_template()
    names = [observed(pulse, f, day, 0.05 + 0.01 * day) for f in (LOW, HIGH) for day in range(3)]
    options = "-o t.npz --no-sc --it 2 -q"
    status = main(["template", *names, *options.split()])
    template = mlanlib.read_template("t.npz")
    outcomes = list(mlanlib.measure_archives(names, template, combine=True, ref_freq=900))
    found = {"status": (status, 0), "zero points": (len(set(template.ties)), 0)}
    return found | results(outcomes[-1].toas[0])


def lines_that_differ_in_tmplt_alone_get_jumps():
    toa = mlanlib.TOA("a.fits", 800, mlanlib.Epoch(59000), 1e-6, "@", 15, 1e-4)
    toas = [
        replace(toa, epoch=toa.epoch + (1e5 * i + 1e-3 * (i > 4)), flags={"tmplt": "ab"[i > 4]})
        for i in range(8)
    ]
    Path("p.par").write_text(PAR)
    model = load_timing("p.par", toas).with_template_jumps().model
    return {"jump": (model.JUMP1.value, 1e-7), "free": (len(model.free_params), 0)}


def the_stored_samples():
    posterior = NoisePosterior.load(HERE / "samples.npz")
    return {name: (value, 1e-9) for name, value in posterior.medians.items()}


PROGRAMS = [
    a_toa_from_one_band_of_a_template,
    a_joint_toa_from_a_stored_tie,
    two_receivers_built_and_tied_by_the_command,
    lines_that_differ_in_tmplt_alone_get_jumps,
    the_stored_samples,
]

if __name__ == "__main__":
    answers = {f.__name__: {k: list(map(float, v)) for k, v in f().items()} for f in PROGRAMS}
    print(json.dumps(answers, indent=1))
