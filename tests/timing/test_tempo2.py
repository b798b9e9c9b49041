"""tempo2's pars are read as it reads them, and ours are written so that it can.

``cases/tempo2/residuals.txt`` holds the residuals that tempo2 2026.04 gives for each par there.
"""

import io
from pathlib import Path

import numpy as np
import pytest
from helpers import one_quick
from pint.models import get_model

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import load_timing

CASES = Path(__file__).parent / "cases" / "tempo2"
NAMES = ["stated", "defaults", "stig", "h4", "ddh", "epsdot"]
THEIRS = dict(zip(NAMES, np.loadtxt(CASES / "residuals.txt").T * 1e-6, strict=True))
PARS = {name: (CASES / f"{name}.par").read_text() for name in NAMES}
TIM = (CASES / "orbit.tim").read_text()
PERIOD = 0.5


def apart(timing, residuals):
    """The largest difference in nanoseconds, less whole periods and a constant."""
    difference = np.array(timing.toa_residuals - residuals, float)
    difference = (difference - difference[0] + PERIOD / 2) % PERIOD
    return np.abs(difference - difference.mean()).max() * 1e9


def read_by_tempo2(text):
    return {w[0]: w[1:] for w in map(str.split, text.splitlines()) if w and w[0] != "#"}


@pytest.mark.parametrize("name", one_quick(*reversed(NAMES)))
def test_tempo2s_residuals_and_the_way_back(load, name):
    timing = load(PARS[name], TIM)
    assert apart(timing, THEIRS[name]) < 15
    assert apart(timing.also_free(["DM1"]), timing.toa_residuals) < 0.1  # an edit keeps it all
    for dialect in ("tempo2", "pint"):
        assert apart(load(timing.parfile(dialect), TIM), timing.toa_residuals) < 0.1
    written, given = read_by_tempo2(timing.parfile("tempo2")), read_by_tempo2(PARS[name])
    for key in set(given) - {"PSR", "EPHEM", "CLK", "UNITS", "TIMEEPH", "ECL", "BINARY"}:
        if given[key][0] in "YN":
            assert written[key] == given[key]
        else:
            assert float(written[key][0]) == pytest.approx(float(given[key][0]), 1e-12, 0)
    assert written["CLK"] == ["TT(TAI)"] == read_by_tempo2(timing.parfile())["CLK"]
    assert not {"CLOCK", "VARSIGMA", "STIGMA", "NHARMS"} & set(written)


@pytest.mark.parametrize("name", one_quick("defaults", "stig", "ddh", "epsdot"))
def test_pint_alone_reads_the_par_for_pint_alike(load, name):
    model = get_model(io.StringIO(load(PARS[name], TIM).parfile()))
    assert apart(load_timing(model, CASES / "orbit.tim"), THEIRS[name]) < 15


@pytest.mark.parametrize(
    ("name", "changes"),
    one_quick(
        ("stig", {"ELL1H": "T2"}),
        ("stig", {"ELL1H": "T2", "EPHVER 5": ""}),
        ("stig", {"STIG 0.9": "stig 9D-1 1 0.01\nNHARM 4"}),
        ("h4", {"ELL1H": "T2"}),
        ("h4", {"NHARM 4": ""}),
        ("h4", {"NHARM 4": "NHARM 4.000\nSTIG 0.5"}),
        ("h4", {"IERS2003": "IERS2003\nTZRMJD 58000\nTZRSITE coe\nTZRFRQ 1400"}),
        ("epsdot", {"1e-15": "1e-3", "2e-15": "2D-3"}),
        ("epsdot", {"ELL1": "T2", "ELONG": "LAMBDA", "ELAT": "BETA"}),
        ("defaults", {"CLK TT(TAI)": ""}),
        ("defaults", {"DM 13": "DM 13\nNE_SW 0\nSOLARN0 4"}),
        ("stated", {"NE_SW 0": "NE1AU 0"}),
    ),
)
def test_other_ways_to_say_the_same(load, name, changes):
    par = PARS[name]
    for old, new in changes.items():
        assert old in par
        par = par.replace(old, new)
    assert apart(load(par, TIM), THEIRS[name]) < 15


def test_what_was_assumed_or_converted_is_said(load):
    assert "NE_SW 4, PLANET_SHAPIRO Y, ECL IERS2003" in str(load(PARS["defaults"], TIM).notes)
    assert "converted A1, EPS1" in str(load(PARS["stig"], TIM).notes)
    assert "PINT reads such a par with 7" in str(load(PARS["h4"], TIM).notes)
    assert "does not compute NE_SW1" in str(load(PARS["stated"] + "NE_SW1 1\nSWEPOCH 58000").notes)


def test_a_par_of_pints_keeps_pints_conventions(load):
    par = PARS["stig"].replace("EPHVER 5", "").replace("PLANET_SHAPIRO Y", "")
    par = par.replace("IERS2003", "IERS2010").replace("CORRECT_TROPOSPHERE N", "")
    timing = load(par.replace("NE_SW 0", ""), TIM)
    assert timing.model.A1.value == 9.2 and "add EPHVER 5" in str(timing.notes)
    text = timing.parfile("tempo2")
    assert apart(load(text, TIM), timing.toa_residuals) < 0.1
    stated = read_by_tempo2(text)
    assert [stated[k] for k in ("NE_SW", "PLANET_SHAPIRO", "CORRECT_TROPOSPHERE")] == [
        ["0"],
        ["N"],
        ["N"],
    ]
    assert float(stated["A1"][0]) == pytest.approx(9.2 + 4e-6 / 0.81, abs=1e-12)


@pytest.mark.filterwarnings("ignore:Unrecognized parfile line 'EPHVER 5'")
def test_a_model_that_pint_read_as_tempo2_does(load):
    model = get_model(io.StringIO(PARS["stig"]), ell1h_shapiro="absorbed")
    assert apart(load_timing(model, CASES / "orbit.tim"), THEIRS["stig"]) < 15


def test_few_harmonics_outlast_a_fit_and_a_change_of_ecliptic(load):
    timing = load(PARS["h4"].replace("IERS2003", "IERS2010"), TIM, free=["DM"])
    with pytest.warns(MlanWarning, match="half a turn"):  # the TOAs are random
        fitted = timing.fit()
    assert fitted.model.NHARMS.value == 4
    assert read_by_tempo2(fitted.parfile("tempo2"))["NHARM"] == ["4"]


@pytest.mark.parametrize(
    ("lines", "lost"),
    one_quick(
        ("NE_SW 4\nNE_SW1 1\nSWEPOCH 58000", "NE_SW1"),
        ("NE_SW 4\nSWM 1\nSWP 2.5", "SWM"),
        ("CM 20\nTNCHROMIDX 4", "CM"),
        ("WXEPOCH 58000\nWXFREQ_0001 0.01\nWXSIN_0001 1e-6\nWXCOS_0001 1e-6", "WXSIN"),
    ),
)
def test_a_delay_that_tempo2_cannot_hold_is_named(load, lines, lost):
    timing = load(PARS["stated"].replace("EPHVER 5", "").replace("NE_SW 0", lines), TIM)
    with pytest.warns(MlanWarning, match=f"lacks .*{lost}"):
        text = timing.parfile("tempo2")
    assert not any(key.startswith(lost) for key in read_by_tempo2(text))
    assert apart(load(text, TIM), timing.toa_residuals) < 0.1


def test_jumps_and_noise_read_back(load):
    lines = "DMJUMP -f L_A 1e-3 1\nFD1JUMP -f L_A 1e-6\nTNEF -f L_A 2\nTNEQ -f L_A -6\n"
    lines += "TNREDAMP -14\nTNREDGAM 3\nTNREDC 5\nTNREDFLOG 2\nTNREDFLOG_FACTOR 2\n"
    timing = load(PARS["stated"] + lines, TIM)
    text = timing.parfile("tempo2")
    stated, back = read_by_tempo2(text), load(text, TIM)
    assert {"FDJUMP1", "T2EFAC", "T2EQUAD", "TNREDFLOG"} < set(stated) and "TNEQ" not in stated
    assert stated["TNSUBTRACTPOLY"] == ["0"] and not back.notes
    assert back.dm_residuals == pytest.approx(timing.dm_residuals)
    assert back.chi2 == pytest.approx(timing.chi2)


def test_two_values_for_a_parameter_are_refused_unless_the_par_is_tempo2s(load):
    par = PARS["stated"].replace("NE_SW 0", "NE_SW 5.12345 1 0.1\nNE_SW 5.123")
    timing = load(par, TIM)
    assert timing.model.NE_SW.value == 5.123 and timing.model.free_params == ["NE_SW"]
    assert "took the last" in str(timing.notes)
    with pytest.raises(MlanError, match="case.par: gives NE_SW twice, as 5.12345 and 5.123"):
        load(par.replace("EPHVER 5", ""), TIM)


def test_lines_without_a_usable_value_do_no_harm(load):
    assert apart(load(PARS["stated"] + "TRES nan\nSWM\n", TIM), THEIRS["stated"]) < 15
