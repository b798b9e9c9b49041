"""`Timing.timfile` gives the TOAs as they were analysed."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from pint.toa import get_TOAs
from timing_helpers import CASE_PAR, case_tim

from mlanlib import MlanError
from mlanlib.timing import Timing, load_timing

CASES = Path(__file__).parent / "cases" / "exchange"


def test_commands_go_into_the_toas(load, tmp_path):
    (tmp_path / "b.tim").write_text("TIME 1e-3\nEFAC 2\n" + case_tim(["-addsat 2e-3"], 59010))
    tim = f"INCLUDE b.tim\nJUMP\n{case_tim(['-padd 0.1 -padd 0.2', '-freq 3'])}JUMP\n"
    tim += f"EQUAD 1\n{case_tim(['-dmo 0.1'], 59020)}FMIN 500\n{case_tim([''], 59030)}"
    timing = load(CASE_PAR + "JUMP -tim_jump 1 1e-5\n", tim)
    text = timing.timfile()
    assert [line.split()[0] for line in text.splitlines()] == ["FORMAT", "MODE", *["./x"] * 4, "C"]
    assert not {"-to", "-addsat", "-dmo", "-freq", "geocenter"} & set(text.split())
    assert "ignored -dmo" in str(timing.notes) and "-padd 0.3" in text
    back = load(timing.parfile(), text)
    assert back.toa_residuals == pytest.approx(timing.toa_residuals, abs=1e-10)
    assert back.toa_errors * 1e6 == pytest.approx([2, 1, 1, 2**0.5]) and not back.notes


def test_dropped_toas_are_comments(load):
    timing = load(tim=case_tim(["-n 0", "-n 1", "-n 2", "-n 3"]).replace("\nx ", "\nsim.ar "))
    text = timing.drop([1]).drop([1]).timfile()
    assert [line[-1] for line in text.splitlines() if line.startswith("C ")] == ["1", "2"]
    assert load(tim=text).flag("n") == ["0", "3"]
    assert load(tim=text.replace("\nC ", "\n")).flag("n") == timing.flag("n")
    with timing._session("reading with PINT alone"):
        theirs = get_TOAs(io.StringIO(text), model=timing.model)
    assert theirs.get_mjds().value == pytest.approx(timing.mjds[[0, 3]], abs=1e-9)
    with pytest.raises(MlanError, match="only TOAs that load_timing has read"):
        Timing(timing.model, theirs).timfile()


def test_the_bias_of_shapes_is_taken_out_once(load):
    shapes = [0, 1, -2, 0.5, 3, -1]
    flags = [f"-to {2e-6 * s} -shape1 {s}" for s in shapes]
    par = CASE_PAR.replace("DM 15", "DM 0").replace("F0 100", "F0 100 1")
    tim = case_tim(flags, site="@")
    for s in shapes:
        tim = tim.replace("-pp_dm 15 ", f"-pp_dm {1e-3 * s} ", 1)
    timing = load(par, tim)
    assert "-shape1" in timing.timfile()  # nothing was fitted yet
    assert "-shape1" in load(par, tim, shapes=False).fit().timfile()
    back = load(par, timing.fit().timfile())
    assert np.abs(back.toa_residuals).max() < 1e-10 < np.abs(timing.toa_residuals).max()
    assert np.abs(back.dm_residuals).max() < 1e-9
    assert not back.fit().shape_bias.any() and back.flag("fitted_shape1")[1] == "1"
    assert "took the bias of pulse shapes out of 6 TOAs" in str(back.notes)


def test_both_jumps_of_a_repeated_flag_apply(clocks):
    timing = load_timing(CASES / "repeated-flag.par", CASES / "repeated-flag.tim")
    assert timing.weighted_rms == pytest.approx(0.85e-6, abs=0.01e-6)
    assert "-j has several values" in str(timing.notes)


FLAGS = ["-j A -j B", "-j B -j A -j A", "-j A -J C", "-j B", ""]
PLAIN = ["-k A", "-k A", "-k A", "", ""]


@pytest.mark.parametrize(
    "lines",
    [
        "JUMP {} 1e-5 1\nDMJUMP {} 1e-3 1",
        "FDJUMPDM {} 1e-3 1\nFD1JUMP {} 1e-5 1",
        "EFAC {} 2\nEQUAD {} 3\nDMEFAC {} 2\nDMEQUAD {} 1e-3\nDM1 1\nDMEPOCH 59000",
        "TNEQ {} -5\nECORR {} 3",
    ],
)
def test_every_kind_of_line_matches_a_repeated_flag(load, lines):
    def loaded(selector, flags):
        tim = case_tim(flags).replace("59001.5", "59000.500001")  # one epoch, for ECORR
        return load(CASE_PAR + lines.replace("{}", selector), tim)

    repeated, plain = loaded("-j A", FLAGS), loaded("-k A", PLAIN)
    assert repeated.chi2 == plain.chi2
    assert np.array_equal(repeated.linearised.design, plain.linearised.design)


def test_repeated_flags_outlast_edits_drops_and_files(load):
    par = CASE_PAR + "JUMP -j A 1e-5\nJUMP -J B 2e-5\n"
    timing = load(par, case_tim(FLAGS)).also_free(["DM1"]).drop([1])
    shifts = timing.toa_residuals - load(tim=case_tim(FLAGS)).drop([1]).toa_residuals
    assert shifts - shifts[-1] == pytest.approx([3e-5, 1e-5, 2e-5, 0], abs=1e-10)
    assert timing.flag("j") == ["B", "C", "B", None]
    back = load(par, timing.timfile())
    assert back.toa_residuals == pytest.approx(timing.toa_residuals, abs=1e-10)
    assert back.flag("j") == timing.flag("j")
    copied = pickle.loads(pickle.dumps(timing.model))
    assert copied.JUMP1.select_toa_mask(timing.toas).tolist() == [0, 1]
