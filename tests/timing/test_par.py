import pytest
from timing_helpers import CASE_PAR, case_tim

from mlanlib import MlanError
from mlanlib.timing import load_timing


def test_tempo2_dialect_is_converted_aloud(files):
    par, tim = files
    binary = "BINARY T2\nPB 1.5\nA1 1e-9\nTASC 59000\nEPS1 0\nEPS2 0\n"
    par.write_text(par.read_text().replace("TDB", "TCB") + binary)
    notes = str(load_timing(par, tim).notes)
    assert "TCB to TDB" in notes and "T2 binary model to ELL1" in notes


def test_units_si_is_tcb(load):
    timing = load(CASE_PAR.replace("TDB", "SI"))
    assert float(timing.model.F0.value / 100 - 1) == pytest.approx(1.550519768e-8, rel=1e-6)
    assert "TCB to TDB" in str(timing.notes)
    with pytest.raises(MlanError, match="case.par: has UNITS CGS"):
        load(CASE_PAR.replace("TDB", "CGS"))


def test_assumed_units_and_clock_are_named(load, clocks):
    timing = load(CASE_PAR.replace("UNITS TDB", "").replace("TT(TAI)", "UTC(NIST)"))
    assert timing.model.F0.value == 100 and "assumed TDB" in str(timing.notes)
    used = timing.toas.clock_corr_info["bipm_version"]
    assert f"UTC(NIST); using TT({used})" in str(timing.notes)


def test_a_poly_dm_series_has_no_factorials(load):
    series = "DM1 1e-4\nDM2 6e-5\nDM3 1e-5\nDMEPOCH 58000\nDM_SERIES POLY\n"
    timing = load(CASE_PAR + series)
    years = (timing.mjds - 58000) / 365.25
    expected = 1e-4 * years + 6e-5 * years**2 + 1e-5 * years**3
    assert -timing.dm_residuals == pytest.approx(expected, rel=1e-5)
    assert timing.model.DM2.value == pytest.approx(12e-5) and "POLY" in str(timing.notes)


def test_what_pint_logs_or_warns_reaches_the_notes(load, capfd):
    par = CASE_PAR + "NOSUCH 1\nT2CMETHOD TEMPO\n"
    notes = str(load(par, "MODE 0\n" + case_tim()).notes)
    assert all(word in notes for word in ("NOSUCH", "T2CMETHOD IAU2000B for TEMPO", "MODE 0"))
    assert capfd.readouterr().err == ""


def test_the_par_for_tempo2(load):
    par = CASE_PAR.replace("RAJ 05:00:00\nDECJ 20:00:00", "LAMBDA 76 1\nBETA -3 1\nECL IERS2010")
    noise = "EFAC -f a 1.5\nEQUAD -f a 0.3\nDMEFAC -f a 2\nDMJUMP -f a 1e-4\nPOSEPOCH 59000\n"
    noise += "TNDMAMP -13\nTNDMGAM 3\nTNDMC 20\nTNDMFLOG 4\nEFAC mjd 0 1 2\n"
    timing = load(par + noise, case_tim(["-f a"] * 4))
    text = timing.parfile("tempo2")
    rows = {words[0]: words[1:] for words in map(str.split, text.splitlines())}
    assert not {"EFAC", "EQUAD", "DMEFAC", "DMJUMP", "TNDMFLOG"} & set(rows)
    assert rows["T2EFAC"] == ["-f", "a", "1.5"] and rows["T2EQUAD"] == ["-f", "a", "0.3"]
    assert float(rows["TNDMAMP"][0]) == pytest.approx(-13 + 1.6375, abs=1e-4)
    assert rows["MODE"] == ["1"] and rows["ECL"] == ["IERS2003"] and float(rows["NE_SW"][0]) == 0
    back = load(text).model
    assert back.TNDMAMP.value == pytest.approx(-13) and back.free_params == ["ELONG", "ELAT"]
    # The two obliquities differ by 0.1 mas.
    apart = back.get_psr_coords().icrs.separation(timing.model.get_psr_coords().icrs)
    assert apart.to_value("mas") < 1e-3
