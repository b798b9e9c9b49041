"""What ``mlan toas`` writes and says."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import FREQS, archive, gmodel, pint_toas
from subints import write_subints

import mlanlib

COMMAND = ("toas", "-m", "t.gmodel")


@pytest.mark.parametrize("mode", ["CAL", "LEVCAL", "FON", "FOF"])
def test_a_calibrator_scan_is_skipped_and_named(mlan, tmp_path, mode):
    archive(tmp_path), fits.setval(archive(tmp_path, "diode.ar"), "OBS_MODE", value=mode)
    status, out, err = mlan(*COMMAND, "one.fits", "diode.ar")
    assert status == 0 and "diode" not in out and "skipped: diode.ar: is a calibrator" in err


def test_one_channel_holds_the_dm_and_says_so_once(mlan, tmp_path):
    template = mlanlib.read_template(gmodel(tmp_path))
    write_subints("a.ar", np.zeros(5), 50, template=template, freqs=FREQS[:1])
    status, out, err = mlan(*COMMAND, "a.ar")
    assert status == 0 and out.count("-held_dm 3.0") == 5 and err.count("held") == 2
    assert "held for 5 TOAs" in err and "held" not in mlan(*COMMAND, "a.ar", "--fix_DM")[2]
    (outcome,) = mlanlib.measure_archives(["a.ar"], template)
    assert "fix_dm" in outcome.failures[0]


def test_a_repeated_fault_or_doubt_is_one_line_with_a_count(mlan, tmp_path):
    template = mlanlib.read_template(gmodel(tmp_path))
    labels = {"position": None, "source": "B0329+54"}
    for seed, name in enumerate(("a: 1.ar", "b.ar")):
        write_subints(name, np.zeros(3), 50, seed, template=template, **labels)
    err = mlan(*COMMAND, "a: 1.ar", "b.ar")[2]
    assert err.count("\n") == 1 and err.endswith("[6 times, also in b.ar]\n")
    err = mlan(*COMMAND, "a: 1.ar", "b.ar", "--no_bary", "-q")[2]
    assert err.count("\n") == 1 and "and 5 more TOAs" in err and "(-doubts other_pulsar)" in err


def test_append(mlan, tmp_path):
    archive(tmp_path), Path("o.tim").write_text("FORMAT 1\nMODE 1\n")
    command = (*COMMAND, "one.fits", "--append", "--print_flux", "-o")
    first, second = mlan(*command, "o.tim"), mlan(*command, "o.tim")
    assert first[0] == second[0] == 0 and "already" not in first[2] and "already" in second[2]
    assert [float(toa.flags["flux"]) > 0 for toa in pint_toas("o.tim")] == [True, True]
    assert "also an input" in mlan(*command, "one.fits")[2]
    assert "needs a tim file" in mlan(*command[:-1])[2]


def test_a_users_flag_is_refused_only_where_it_would_hide_ours(mlan, tmp_path):
    command = (*COMMAND, archive(tmp_path), "--flags", "chan,X,jitter,Y")
    assert " -chan X -jitter Y" in mlan(*command)[1]
    assert "-chan is a result" in mlan(*command, "--narrowband")[2]


def test_pint_reads_narrowband_toas(mlan, tmp_path):
    assert mlan(*COMMAND, archive(tmp_path), "--narrowband", "--print_flux", "-o", "o")[0] == 0
    toas = pint_toas("o")
    assert [toa.freq.value for toa in toas] == pytest.approx(FREQS) and "flux" in toas[0].flags


def test_stated_scattering_is_replaced_aloud(mlan, tmp_path):
    archive(tmp_path, "t.ar", noise=0, phase=0, dm=0, scat_time=1e-4)
    archive(tmp_path, scat_time=1.5e-4, snr=2000)
    command = ("toas", "one.fits", "-m", "t.ar", "--template-scattering", "100,750")
    status, _, err = mlan(*command, "-o", "o", "--nu_tau", 750)
    (toa,) = pint_toas("o")
    assert status == 0 and "100 us" in err and "--no-fit-scat" in err
    assert abs(float(toa.flags["scat_time"]) - 150) < 4 * float(toa.flags["scat_time_err"]) < 10
    _, out, err = mlan(*command, "--no-fit-scat")
    assert "-scat_time" not in out and "fits its own" not in err
    assert "need --fit_scat" in mlan("toas", "one.fits", "-m", "t.ar", "--fix_alpha")[2]


def test_the_summary_offers_smoothing_for_a_noisy_template(mlan, tmp_path):
    (
        archive(tmp_path, "t.ar", snr=150, phase=0, dm=0, seed=5, nbin=512),
        archive(tmp_path, nbin=512),
    )
    assert "--smooth removes it" in mlan("toas", "one.fits", "-m", "t.ar")[2]
    assert "--smooth" not in mlan("toas", "one.fits", "-m", "t.ar", "--smooth")[2]
    assert "--smooth" not in mlan(*COMMAND, "one.fits")[2]


def test_the_report_cannot_replace_the_tim_file(mlan, tmp_path):
    status, _, err = mlan(*COMMAND, archive(tmp_path), "-o", "o", "--report", "./o")
    assert status == 1 and "also the tim file" in err and not Path("o").exists()


def test_pptoas_spellings(mlan, tmp_path):
    archive(tmp_path, scat_time=2e-4, start_dm=0.15)
    options = "-T --nu_ref 700 --no_bary --fit_scat --fix_alpha --nu_tau 750 --flags pta,X --quiet"
    status, _, err = mlan("toas", "-d", "one.fits", "-m", "t.gmodel", "-o", "o", *options.split())
    (toa,) = pint_toas("o")
    assert (status, err, toa.freq.value) == (0, "", 700)
    assert (toa.flags["pta"], toa.flags["method"]) == ("X", "mlan") and "phi_dm_cov" in toa.flags
    assert abs(float(toa.flags["scat_time"]) - 200) < 4 * float(toa.flags["scat_time_err"])
    assert "-pp_dm" not in mlan("toas", "one.fits", "-m", "t.gmodel", "--fix_DM")[1]
    status, out, err = mlan("toas", "one.fits", "-m", "t.gmodel", "--snr_cut", 1000)
    assert (status, out) == (1, "") and "below --snr_cut" in err


def test_summary_says_when_robust_errors_are_much_larger(mlan, tmp_path):
    archive(tmp_path, "good.ar"), archive(tmp_path, "poor.ar", snr=3000, scat_time=1e-4)
    assert "--errors robust" not in mlan("toas", "good.ar", "-m", "t.gmodel")[2]
    assert "--errors robust" in mlan("toas", "poor.ar", "-m", "t.gmodel")[2]
