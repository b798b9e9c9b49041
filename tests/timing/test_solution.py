from dataclasses import replace

import numpy as np
import pytest
from timing_helpers import CASE_PAR, MJDS, noisy

from mlanlib import MlanError
from mlanlib.timing import load_timing


def test_real_toas_and_their_outliers(fetch, clocks):
    timing = load_timing(*(fetch(f"J2124-3358/J2124-3358.WB.{end}") for end in ("par", "tim")))
    timing = timing.without_noise().without_dmx()
    timing = timing.with_free(["RAJ", "DECJ", "F0", "F1", "DM", "DM1", "DM2"]).fit()
    assert len(timing) == 48 and timing.mjds[timing.outliers()].round(1).tolist() == [
        59360.1,
        59468.6,
    ]
    assert timing.drop(timing.outliers()).fit().weighted_rms == pytest.approx(1.04e-6, 0.01)


def test_degeneracies_are_resolved_aloud(campaign, files):
    par, _ = files
    extra = "DMJUMP -f A 0 1\nDMJUMP -f B 0 1\nJUMP -f A 0 1\nJUMP -f B 0 1\n"
    par.write_text(par.read_text() + extra)
    timing = load_timing(par, noisy(campaign, systems="AB")).fit()
    assert "held" in timing.notes[-1] and "DMJUMP1" in timing.notes[-1]
    assert sum("JUMP" in name for name in timing.model.free_params) == 2


def test_free_takes_aliases_and_patterns(load):
    par = CASE_PAR + "DMJUMP -f a 0\nDMJUMP -f b 0\n"
    timing = load(par, free=["ra", "DMJUMP*", "F1"])
    assert set(timing.model.free_params) == {"RAJ", "F1", "DMJUMP1", "DMJUMP2"}
    with pytest.raises(MlanError, match="no PB to fit"):
        timing.also_free(["PB"])


def test_a_fit_stops_at_a_physical_limit(campaign, files):
    par, tim = files
    orbit = "BINARY ELL1\nPB 3.7\nA1 0\nTASC 59000\nEPS1 0\nEPS2 0\nM2 0.3\nSINI 0.3 1\n"
    par.write_text(par.read_text() + orbit)
    # Minus the model's Shapiro delay, five times over, would need a negative SINI.
    toas = noisy(campaign)
    delays = 5 * 2 * 0.3 * 4.925e-6 * np.log(1 - 0.3 * np.sin(2 * np.pi * (MJDS - 59000) / 3.7))
    toas = [replace(t, epoch=t.epoch + d) for t, d in zip(toas, delays, strict=True)]
    timing = load_timing(par, toas).fit()
    assert 0 <= timing.model.SINI.value < 1 and "left SINI short" in timing.notes[-1]


@pytest.mark.trial
def test_without_dmx_frees_the_dm_whatever_was_chosen(fetch, clocks):
    files = (fetch(f"B1855+09/B1855+09.12yv4.wb.{end}") for end in ("par", "tim"))
    timing = load_timing(*files, ephem="DE440").without_noise()
    usual = [name for name in timing.model.free_params if not name.startswith("DMX")]
    fitted = timing.with_free(usual).without_dmx().fit()
    assert set(fitted.model.free_params) == {*usual, "DM", "DM1", "DM2"}
    assert fitted.chi2 == pytest.approx(21000, 0.03)
    assert "freed" in str(fitted.notes) and "freed" not in str(fitted.with_free(usual).notes)


def test_the_users_own_notes_outlast_a_choice_of_parameters(load):
    assert load().noting("held a meeting").with_free(["F0"]).notes == ("held a meeting",)
