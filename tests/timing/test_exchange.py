"""Pars that tempo2 and PINT read differently. Those in ``cases/exchange`` are made up."""

import numpy as np
import pytest
from delay_cases import DOUBTFUL, EXCHANGE, SIXTY, par_with
from timing_helpers import CASE_PAR, K, case_tim

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import NoiseLikelihood, load_timing
from mlanlib.timing._agreement import AGREED

FEW = "\n".join(SIXTY.splitlines()[::4])
DIP = "EXPEP_1 56000 1\nEXPPH_1 4e-6 1\nEXPTAU_1 200 1\nEXPINDEX_1 {} 1"


def text(name):
    return (EXCHANGE / f"{name}.par").read_text()


def test_a_dip_is_recovered_from_toas_and_dms(load, clocks):
    par = text("dip").replace("EXPPH_1 4e-6", "EXPPH_1 0")
    fitted = load(par, (EXCHANGE / "dip.tim").read_text()).fit()
    depth = fitted.model.EXPDIPAMP_1
    assert abs(depth.value - 4e-6) < 2 * depth.uncertainty_value < 1e-6
    assert fitted.chi2 < 1.2 * fitted.dof and not fitted.notes


@pytest.mark.parametrize("index", [-2, 0, -1.5])
def test_a_dip_changes_the_dm_by_its_slope_across_the_band(load, index):
    plain = load(par_with(""), FEW)
    timing = load(par_with(DIP.format(index)), FEW)
    days = plain.mjds - 56000
    band = plain.toas.get_freqs().value * np.linspace(0.95, 1.05, 9)[:, None]
    delays = -4e-6 * (band / 1400) ** index * np.exp(-days / 200) * (days > 0)
    dms = [np.polyfit(K / f**2, delay, 1)[0] for f, delay in zip(band.T, delays.T, strict=True)]
    assert plain.dm_residuals - timing.dm_residuals == pytest.approx(dms, rel=2e-3, abs=1e-12)
    assert ("no change of DM" in str(timing.notes)) == (index == -1.5)


@pytest.mark.parametrize("lines", [DIP.format(-1.5), DOUBTFUL["CHROMGAUSS"]])
def test_the_derivatives_of_an_events_dms(load, lines):
    names = ["EXPDIP*_1"] if "EXP" in lines else ["CHROMGAUSS_[ELC]*_1"]
    timing = load(par_with(lines), FEW, free=names)  # which makes a copy of the model
    model = timing.model
    assert len(model.free_params) == 4
    for name, column in timing.linearised.by_name(timing.linearised.design.T).items():
        step = 1e-3 if "EP" in name else 1e-5 * model[name].value
        before = model.total_dm(timing.toas).value
        model[name].value += step
        slope = np.array((model.total_dm(timing.toas).value - before) / step, float)
        model[name].value -= step
        assert column[len(timing) :] == pytest.approx(slope, abs=1e-3 * np.abs(slope).max())
        assert slope.any()


def test_a_dip_goes_to_tempo2_and_back(load):
    timing = load(par_with("EXPEP_1 56000\nEXPPH_1 4e-6\nEXPTAU_1 200\nEXPDIPFREF 700"), FEW)
    assert "assumed EXPDIPIDX_1 -2" in str(timing.notes)
    written = timing.parfile("tempo2")
    assert {"EXPEP_1", "EXPPH_1", "EXPTAU_1", "EXPINDEX_1"} < set(written.split())
    back = load(written, FEW)
    assert back.model.EXPDIPAMP_1.value == pytest.approx(1e-6)
    assert back.dm_residuals == pytest.approx(timing.dm_residuals)


def test_half_a_dip_is_refused(load):
    with pytest.raises(MlanError, match="case.par: lacks EXPDIPTAU_1"):
        load(CASE_PAR + "EXPEP_1 56000\nEXPPH_1 4e-6\n")


@pytest.mark.parametrize(("name", "words"), [("fd-binary", "FD in a binary"), ("ddgr", "DDGR")])
def test_a_difference_is_said_on_reading_and_on_writing(load, name, words):
    timing = load(text(name), FEW)
    assert words in str(timing.notes)
    with pytest.warns(MlanWarning, match=f"not known to compute .*{words}"):
        timing.parfile("tempo2")


@pytest.mark.parametrize(
    "word", ["FD in a binary", "WAVE in a binary", "JUMP NAME", "dip this deep"]
)
def test_what_differs_only_sometimes(load, word):
    with pytest.warns(MlanWarning, match=word):
        load(par_with(DOUBTFUL[word]), SIXTY).parfile("tempo2")


def test_a_delay_that_was_never_tested_is_warned_of(load, monkeypatch):
    timing = load(text("ifunc"), FEW)
    rows = [line.split() for line in timing.parfile("tempo2").splitlines()]
    assert [len(words) for words in rows if words[0].startswith("IFUNC")] == [4] * 4
    monkeypatch.delitem(AGREED, "IFunc")
    with pytest.warns(MlanWarning, match="not known to compute IFUNC1"):
        timing.parfile("tempo2")


def test_the_gmrt_is_warned_of(load, clocks):
    with pytest.warns(MlanWarning, match="GMRT 750 m"):
        load(tim=case_tim(site="gmrt")).parfile("tempo2")


def test_minus_one_is_off(load):
    timing = load(text("planet-minus-one").replace("SPHERE N", "SPHERE -1"), FEW)
    assert not timing.model.PLANET_SHAPIRO.value and not timing.model.CORRECT_TROPOSPHERE.value


def test_lines_of_one_word_are_noted(load):
    first, second = load(text("no-ss-shapiro") + "TEMPO1\nC\nF2\n", FEW).notes
    assert "ignored NO_SS_SHAPIRO" in first and second.endswith("no value: TEMPO1, F2")


def test_chromatic_noise_without_an_index(clocks):
    timing = load_timing(EXCHANGE / "chrom-no-index.par", EXCHANGE / "base.tim")
    notes = str(NoiseLikelihood(timing, red_noise=False, dm_noise=False).timing.notes)
    assert "assumed TNCHROMIDX 4" in notes and "chrom noise" in notes


def test_notes_are_grouped(load, tmp_path):
    lines = [f"NOSUCH_{n} 1" for n in range(400)] + [f"Q{x} 1" for x in "ABCDEFGHIJKLMNOPQRSTUV"]
    lines += ["EPHVER 5", "F1 1e-16", "F1 0", "PX 1", "PX 0"]
    lines += [f"DMX_000{n} 0\nDMXR1_000{n} 5899{n}\nDMXR2_000{n} 59010" for n in range(1, 5)]
    for n in range(9):
        (tmp_path / f"{n}.tim").write_text(case_tim(["-cut snr", "-j A -j B"], 59000 + 2 * n))
    tim = "FORMAT 1\n" + "".join(f"INCLUDE {n}.tim\n" for n in range(9))
    notes = load(CASE_PAR + "\n".join(lines), tim).notes
    for words in ("NOSUCH_0 and 399 like it, QA", "and 3 other names", "likewise for 1 more"):
        assert words in str(notes)
    assert "included 9 tim files" in notes and "left out 9 TOAs marked -cut in 9 files" in notes
    assert len(notes) < 12


def test_chi2r_keeps_no_stale_count(load):
    written = load(CASE_PAR + "CHI2R 4.58 5149\n").parfile()
    assert "CHI2R" in written and "5149" not in written


def test_a_missing_clock_file_is_named(load, tmp_path, monkeypatch):
    from astropy.config import set_temp_cache

    (tmp_path / "clock").mkdir()
    (tmp_path / "clock" / "gps2utc.clk").touch()
    monkeypatch.setenv("MLANLIB_DATA", str(tmp_path))
    with set_temp_cache(tmp_path), pytest.raises(MlanError, match="with effix2gps.clk; connect"):
        load(tim=case_tim(site="effelsberg_asterix"))
