"""PSRCHIVE's ``pat`` reads the archives that we write, and agrees with ``--narrowband``."""

import numpy as np
import pytest
from helpers import FREQS, PERIOD
from subints import write_subints

import mlanlib
from mlanlib.simulate import gaussian_template, simulate_portrait


def arrivals(text):
    """From the lines of a tim file: frequencies, seconds into the day and errors in seconds."""
    rows = [line.split() for line in text.splitlines() if len(line.split()) > 4]
    freqs = np.array([float(row[1]) for row in rows])
    seconds = np.array([mlanlib.Epoch.from_mjd(row[2]).seconds for row in rows])
    errors = np.array([float(row[3]) * 1e-6 for row in rows])
    return freqs, seconds, errors


def compare(program, mlan, archive, standard, period):
    """How far apart the programs' TOAs are, in errors, and the ratios of their errors."""
    theirs = program("pat", "-A", "PGS", "-f", "tempo2", "-s", standard, archive)
    status, ours, _ = mlan("toas", archive, "-m", standard, "--narrowband", "--method", "standard")
    assert status == 0
    their_freqs, their_seconds, their_errors = arrivals(theirs)
    freqs, seconds, errors = arrivals(ours)
    assert freqs == pytest.approx(their_freqs, abs=1e-5)
    # Either may name the pulse a turn later.
    gaps = (seconds - their_seconds + period / 2) % period - period / 2
    return gaps / errors, errors / their_errors


@pytest.mark.parametrize("freqs", [FREQS[::2], FREQS[::-2]], ids=["rising", "falling"])
def test_on_our_own_archives(program, mlan, freqs):
    pulse, phases = gaussian_template(0.02), [0.1, -0.3, 0.45]
    write_subints("data.ar", phases, 200, template=pulse, freqs=freqs, telescope="GBT")
    profile = simulate_portrait(pulse, [750.0], 128, PERIOD, noise=0)
    standard = mlanlib.Observation(profile, mlanlib.Epoch(59000), telescope="GBT", bandwidth=600)
    mlanlib.write_archive("standard.ar", standard)
    gaps, ratios = compare(program, mlan, "data.ar", "standard.ar", PERIOD)
    assert len(gaps) == 3 * 16 and np.abs(gaps).max() < 0.01
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_on_real_subintegrations_that_we_wrote_again(program, mlan, fetch):
    with mlanlib.Archive(fetch("other/J2145-0750_gbt.ar")) as archive:
        rows = [archive[row] for row in range(4)]
    mlanlib.write_archive("data.ar", rows)
    standard = fetch("other/J2145-0750.Rcvr_800.15y.sm")
    gaps, ratios = compare(program, mlan, "data.ar", standard, rows[0].portrait.period)
    assert len(gaps) == 4 * 8 and np.abs(gaps).max() < 0.01
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
