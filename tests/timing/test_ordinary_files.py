"""Pars and tim files with the quirks of published ones. Those in ``cases/noise`` are made up."""

from pathlib import Path

import numpy as np
import pytest
from helpers import one_quick
from timing_helpers import CASE_PAR, case_tim

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import NoiseLikelihood, load_timing

CASES = Path(__file__).parent / "cases" / "noise"


def texts(name):
    return [(CASES / f"{name}.{end}").read_text() for end in ("par", "tim")]


def case(name):
    return load_timing(CASES / f"{name}.par", CASES / f"{name}.tim")


@pytest.mark.parametrize("numbered", [0, 5])
def test_track_without_pulse_numbers(load, numbered):
    par, tim = texts("track")
    timing = load(par, tim.replace("-f ", "-pn 7 -f ", numbered)).fit()
    assert (round(timing.chi2), timing.dof) == (120, 114)
    assert "set aside TRACK -2" in str(timing.notes) and timing.model.TRACK.value == "0"


def test_track_with_pulse_numbers_is_obeyed(load):
    par = CASE_PAR.replace("DM 15", "DM 0") + "TRACK -2\n"
    turns = [0, 8640000, 2 * 8640000 + 3]  # the last is three more than a day holds
    timing = load(par, case_tim([f"-pn {n}" for n in turns], site="@"))
    assert np.diff(timing.toa_residuals) == pytest.approx([0, -0.03], abs=1e-7)
    assert "TRACK" not in str(timing.notes)


@pytest.mark.parametrize("more", ["", "SOLARN0 4D0\nPSRJ J1000+1000\nCLOCK TT(TAI)\nF0 300.123\n"])
def test_a_repeated_line_is_taken_once(load, more):
    par, tim = texts("repeated")
    timing, once = load(par + more, tim), load(par.replace("NE_SW 4.000", ""), tim)
    assert timing.model.NE_SW.value == 4 and "F0" in timing.model.free_params
    assert np.array_equal(timing.toa_residuals, once.toa_residuals)


def test_repeated_noise_is_taken_once_and_repeated_jumps_add(load):
    lines = "T2EFAC -f a 2\nEFAC -f a 2\nEFAC -f b 3\nJUMP -f a 1e-6\nJUMP -f a 1e-6\n"
    tim = case_tim(["-f a", "-f b"])
    timing = load(CASE_PAR + lines, tim)
    assert timing.model.scaled_toa_uncertainty(timing.toas).value == pytest.approx([2, 3])
    shift = timing.toa_residuals - load(tim=tim).toa_residuals
    assert shift[0] - shift[1] == pytest.approx(2e-6)


def test_a_fit_holds_a_mass_that_would_be_negative():
    timing = case("weak-m2").fit()
    assert timing.model.M2.value >= 0 and "left M2 short" in timing.notes[-1]
    assert timing.chi2 < 1.3 * timing.dof and "M2" in timing.parfile("tempo2")


@pytest.mark.parametrize(("start", "held"), [(0.1, True), (-0.1, False)])
def test_a_parallax_does_not_cross_zero_but_may_start_beyond_it(load, start, held):
    par, tim = texts("track")
    timing = load(par.replace("TRACK -2", "PX -5"), tim)
    late = [f"-to {-float(x):.12f} -f" for x in timing.toa_residuals]  # so that PX is -5
    tim = "".join(a + b for a, b in zip(tim.split("-f"), [*late, ""], strict=True))
    fitted = load(par.replace("TRACK -2", f"PX {start} 1"), tim).fit()
    assert fitted.model.PX.value == pytest.approx(0.1 if held else -5, abs=0.01)
    assert ("left PX short" in str(fitted.notes)) == held


@pytest.mark.parametrize(
    "line", ["JUMP -sys old -3.06e-4", "JUMP -sys old 0 1", "DMJUMP -sys old 0"]
)
def test_a_jump_that_matches_no_toa(load, line):
    par, tim = texts("empty-jump")
    timing = load(par.replace("JUMP -sys old -3.06e-4", line), tim)
    notes = NoiseLikelihood(timing, red_noise=False, dm_noise=False).timing.notes
    (note,) = [note for note in notes if "JUMP" in note]
    assert "JUMP -sys old matches no TOA" in note


@pytest.mark.trial
def test_tempo2s_solar_wind():
    timing = case("no-wind").fit()
    assert (round(timing.chi2), timing.dof) == (193, 194) and not len(timing.outliers())


@pytest.mark.parametrize("first", one_quick("FB0 5.787037037037037e-05", "PB 0.2"))
def test_fb2_without_fb1(load, first):
    par, tim = texts("fb-gap")
    timing = load(par.replace("FB0 5.787037037037037e-05", first), tim)
    assert timing.weighted_rms == pytest.approx(1e-6, 0.2)
    assert timing.fit().model.FB2.value == pytest.approx(1e-26, 0.1, 0)


@pytest.mark.parametrize(
    ("line", "gap"),
    [
        ("F3 1e-26", "F1 0\nF2 0"),
        ("DM3 1e-1\nDMEPOCH 58000", "DM1 0\nDM2 0"),
        ("FD2 1e-5", "FD1 0"),
    ],
)
def test_other_series_with_gaps(load, line, gap):
    tim = case_tim(start=59100).replace(" 400 ", " 800 ", 1)
    timing = load(f"{CASE_PAR}{line}\n", tim)
    assert np.array_equal(
        timing.toa_residuals, load(f"{CASE_PAR}{gap}\n{line}", tim).toa_residuals
    )
    assert np.ptp(timing.toa_residuals - load(tim=tim).toa_residuals) > 1e-9


def test_repeated_toas(load):
    assert "60 TOAs are repeated" in str(case("twice").notes)
    assert "repeated" not in str(case("track").notes)
    again = case_tim(["-subint 0", "-subint 1"]) + case_tim(["-subint 0"]).replace("400", "401")
    assert "1 TOAs are repeated" in str(load(tim=again).notes)


@pytest.mark.parametrize(
    "off", ["EMAX -1", "FMAX -1.0", "EMAX inf", "FMAX 1e10", "FMAX 1e9", "EMAX 9999999999"]
)
def test_a_limit_that_is_lifted_drops_nothing(load, off):
    tim = f"{off.split()[0]} 0.5\n{case_tim([''], 58990)}{off}\n{case_tim()}"
    assert len(load(tim=tim)) == 4


def test_jump_blocks_beside_the_pars_jumps(load):
    tim = f"JUMP\n{case_tim(['-f a', ''])}JUMP\nJUMP\n{case_tim(start=59010)}JUMP\n"
    timing = load(CASE_PAR + "JUMP -f a 1e-6\n", tim)
    assert timing.model.free_params == ["JUMP2", "JUMP3"] and timing.model.JUMP1.value == 1e-6
    assert load(timing.parfile(), tim).model.free_params == ["JUMP2", "JUMP3"]


def test_pbdot_beside_fb0_and_comments_beside_values(load):
    par, tim = texts("fb-gap")
    par = par.replace("FB2 1e-26 1", "PBDOT 1e-11 1 # a comment")
    timing, by_period = (
        load(par, tim),
        load(par.replace("FB0 5.787037037037037e-05", "PB 0.2"), tim),
    )
    assert timing.toa_residuals == pytest.approx(by_period.toa_residuals, abs=1e-9)


def test_a_jump_by_name(load):
    timing = load(CASE_PAR + "JUMP NAME sim.ar 0 1\n", case_tim().replace("\nx ", "\nsim.ar ", 1))
    assert timing.model.free_params == ["JUMP1"] and not timing.notes


def test_a_t2_orbit_that_pint_lacks(load):
    with pytest.raises(MlanError, match="T2 orbit with parameters that no one model"):
        load(CASE_PAR + "BINARY T2\nPB 1\nA1 1\nTASC 59000\nEPS1 0\nEPS2 0\nKIN 70\nKOM 10\n")


@pytest.mark.trial
def test_a_fit_keeps_to_masses_that_the_orbit_allows(load):
    """Under DDGR, too light a companion implies a sine above 1, which PINT refuses."""
    orbit = "BINARY DDGR\nPB 0.3\nA1 2.3\nT0 58500\nECC 0.1\nOM 20\nMTOT 2.8\nM2 {} 1\n"
    par, tim = texts("track")
    par = par.replace(" 1\n", "\n").replace("TRACK -2\n", orbit)
    near, far = (load(par.format(m2), tim).toa_residuals for m2 in (1.08, 1.09))
    late = [f"-to {-float(x):.12f} -f" for x in near + 5 * (near - far)]  # as if M2 were 1.03
    tim = "".join(a + b for a, b in zip(tim.split("-f"), [*late, ""], strict=True))
    with pytest.warns(MlanWarning, match="did not converge"):
        assert "DDGR" in load(par.format(1.08), tim).fit().parfile()
