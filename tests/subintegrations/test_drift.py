"""A pulse that moves through an archive."""

import pickle

import numpy as np
import pytest
from helpers import TEMPLATE
from subints import write_subints

import mlanlib
from mlanlib.simulate import gaussian_template

TIMES = np.linspace(-0.5, 0.5, 32)


@pytest.mark.parametrize(
    ("track", "snr"),
    [(0.02 * TIMES, 30), (0.3 * TIMES**2, 30), (-1.3 * TIMES, 5), (np.array([0, 0.1]), 50)],
    ids=["slight", "curved", "faint", "two"],
)
def test_it_is_found_and_measured(tmp_path, track, snr):
    (doubt,) = mlanlib.read_archive(write_subints(tmp_path / "a", track, snr)).warnings
    assert doubt.kind == "drift" and "pam -E" in doubt
    assert float(doubt.split()[4]) == pytest.approx(np.ptp(track), 0.25)


@pytest.mark.parametrize(("turns", "gross"), [(0.013, False), (0.2, True)])
def test_a_gross_one_is_told_from_a_slight_one(tmp_path, turns, gross):
    # The narrow peak's sigma is 0.02 turn, so a drift D loses about (D / sigma)^2 / 8.
    (doubt,) = mlanlib.read_archive(write_subints(tmp_path / "a", turns * TIMES, 30)).warnings
    assert doubt.gross is gross and pickle.loads(pickle.dumps(doubt)).gross is gross


@pytest.mark.parametrize(("jitter", "gain"), [(0, 0), (0, 1), (0.008, 1)])
def test_noise_scintillation_and_jitter_are_no_drift(tmp_path, jitter, gain):
    rng = np.random.default_rng(0)
    gains = gain * (1 + 0.8 * np.sin(5 * TIMES[:, None] + np.arange(16)))
    phases = jitter * rng.standard_normal(32)
    path = write_subints(tmp_path / "a", phases, 30, gains=gains, colour=0.8)
    assert not mlanlib.read_archive(path).warnings


def test_only_the_average_is_doubted(tmp_path):
    path = write_subints(tmp_path / "a", 0.05 * TIMES[::4], 50)
    with pytest.warns(mlanlib.MlanWarning) as caught:
        toa = mlanlib.measure_toa(mlanlib.read_archive(path), TEMPLATE)
    assert toa.flags["doubts"].startswith("drift") and "drifts" in str(caught[0].message)
    (outcome,) = mlanlib.measure_archives([path], TEMPLATE)
    assert len(outcome.toas) == 8 and not any("drift" in toa.doubts for toa in outcome.toas)


@pytest.mark.parametrize("length", [{"average": True}, {"tsub": 800}])
def test_a_real_drift_is_the_reason_given_for_no_detection(fetch, length):
    path, template = fetch("other/J1327-6222_iar.fits"), gaussian_template(0.006)
    (outcome,) = mlanlib.measure_archives([path], template, barycentric=False, **length)
    assert outcome.undetected and all("drifts by 0.31" in text for text in outcome.undetected)


@pytest.mark.parametrize(
    "name", ["J1740-3015_iar.fits", "J1243-6423_iar.fits", "J2145-0750_gbt.ar"]
)
def test_real_interference_and_jitter_are_no_drift(fetch, name):
    assert not mlanlib.read_archive(fetch(f"other/{name}")).warnings


@pytest.mark.usefixtures("blank_figures")
def test_a_template_leaves_out_a_gross_drift_and_names_slight_ones_once(mlan):
    drifts = {"gross.ar": 0.2, "a.ar": 0.013, "b.ar": 0.013}
    for seed, (name, turns) in enumerate(drifts.items()):
        write_subints(name, turns * TIMES, 30, seed)
    options = "-o", "T.npz", "--iterations", 1, "--no-scattering", "--no-shapes"
    status, _, err = mlan("template", *drifts, *options)
    assert status == 0 and "from 2 archives" in err and err.count("the pulse drifts") == 2
    assert "gross.ar: was left out" in err and "[2 times, also in b.ar]" in err
