"""Events at the observatory must not pass for noise. The files in ``cases/noise`` are made up."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from timing_helpers import K, noisy

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import NoiseLikelihood, _outliers, load_timing, prepare_noise, sample_noise
from mlanlib.timing._best_noise import climb, first_guess, gain_by_processes
from mlanlib.timing._missing import missing_terms

CASES = Path(__file__).parent / "cases" / "noise"
FEW = "TNREDC 8\nTNDMC 8\n"  # frequencies, which makes every fit quick


@pytest.fixture
def case(load):
    def run(name, more=FEW, **options):
        par, tim = ((CASES / f"{name}.{end}").read_text() for end in ("par", "tim"))
        return load(par + more, tim, **options)

    return run


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(_outliers, "_SWEEPS", 8)


def gain_by_noise(likelihood):
    model = likelihood.noise_model
    return gain_by_processes(model, model.linear, climb(model, model.linear, first_guess(model)))


def test_a_step_at_a_new_backend_is_fitted(case, hasty):
    timing = case("new-backend")
    likelihood = prepare_noise(timing)
    jump = likelihood.timing.model.JUMP1
    assert (jump.key, jump.key_value) == ("-be", ["NEW"])
    assert jump.value == pytest.approx(-3e-6, abs=0.5e-6)
    assert "JUMP -be NEW by -2.9" in likelihood.timing.notes[-1]
    assert gain_by_noise(likelihood) < 3 < 10 < gain_by_noise(NoiseLikelihood(timing))


def test_chosen_parameters_get_a_warning_and_a_conjunction_is_not_dropped(case, hasty):
    free = ["RAJ", "DECJ", "F0", "F1", "DM"]
    with pytest.warns(MlanWarning, match=r"NE_SW by [56]\.\d+ .*add --also-free NE_SW$"):
        likelihood = prepare_noise(case("conjunction", free=free), drop_outliers=True)
    assert set(likelihood.timing.model.free_params) == set(free)
    assert len(likelihood.timing) == 100 and not likelihood.outliers


def test_dm_is_freed_unless_the_parameters_were_chosen(case):
    timing = case("dm-zero")
    assert NoiseLikelihood(timing).timing.model.DM.value == pytest.approx(16.0008, abs=5e-5)
    assert NoiseLikelihood(timing.with_free(["F0"])).timing.model.DM.value == 16


def test_a_jump_can_be_freed_by_its_words(case):
    timing = case("new-backend", "JUMP -fe R800 1e-6\n")
    model = timing.also_free(["jump -FE R800", "DMJUMP -be NEW"]).model
    assert {"JUMP1", "DMJUMP1"} < set(model.free_params) and "JUMP2" not in model.params
    assert model.JUMP1.value == 1e-6
    with pytest.raises(MlanError, match="JUMP -be new matches no TOA"):
        timing.also_free(["JUMP -be new"])


def test_the_gradient_equals_finite_differences(timing):
    model = NoiseLikelihood(timing, nlinear=3, nlog=1, dmequad=True).noise_model
    vector = first_guess(model) + 0.1
    _, *slopes = model.linear.slopes(model.scales(vector), model.variances(vector))
    steps = 1e-5 * np.eye(len(vector))
    rises = [model.log_likelihood(vector + x) - model.log_likelihood(vector - x) for x in steps]
    assert model.gradient(vector, *slopes) == pytest.approx(np.array(rises) / 2e-5, abs=1e-4)


def test_a_brief_change_of_dm_is_fitted_and_a_bad_toa_dropped(campaign, files, hasty):
    toas = noisy(campaign)
    toas[20] = replace(toas[20], epoch=toas[20].epoch + K * 0.01 / 400**2, dm=toas[20].dm + 0.01)
    toas[40] = replace(toas[40], epoch=toas[40].epoch + K * 0.01 / 400**2)
    files[0].write_text(files[0].read_text() + FEW)
    likelihood = prepare_noise(load_timing(files[0], toas), drop_outliers=True)
    (outlier,) = likelihood.outliers
    assert f"MJD {toas[40].epoch.mjd:.1f}" in outlier and len(likelihood.timing) == 59
    assert f"kept the TOAs of MJD {toas[20].epoch.mjd:.1f}" in str(likelihood.timing.notes)
    assert likelihood.timing.model.DMX_0001.value == pytest.approx(0.01, rel=0.1)


@pytest.mark.trial
def test_a_par_with_its_own_noise_is_left_alone_and_the_advice_works(case, hasty):
    timing = case("new-backend", FEW + "EFAC -fe R800 1.1\nEFAC -fe R1400 1.1\n")
    with pytest.warns(MlanWarning, match="may pass for noise") as heard:
        assert "JUMP1" not in prepare_noise(timing).timing.model.free_params
    words = shlex.split(str(heard[0].message).split("--also-free")[1])
    assert gain_by_noise(prepare_noise(timing.also_free(words))) < 3


@pytest.mark.trial
@pytest.mark.parametrize(
    ("old", "new", "needed"),
    [
        ("DECJ 05:50:00 1", "DECJ 05:50:00.02", "DECJ"),
        ("DM 16 1", "DM 16 1\nJUMP -fe R800 4e-6", "JUMP"),
        ("DM 16 1", "DM 16 1\nDMJUMP -fe R800 1e-3", "DMJUMP"),
        ("DM 16 1", "DM 16 1\nPOSEPOCH 57000\nPMRA 5", "PMRA"),
    ],
)
def test_a_second_fault_is_found_beside_a_step_that_no_one_flag_marks(load, old, new, needed):
    par, tim = ((CASES / f"new-backend.{end}").read_text() for end in ("par", "tim"))
    likelihood = NoiseLikelihood(load(par.replace(old, new) + FEW, tim.replace(" -be ", " -x ")))
    found = missing_terms(likelihood.timing, likelihood.noise_model)
    terms = [term for finding in found for term in finding.terms]
    assert {"JUMP", needed} == {term.split()[0] for term in terms} - {"PMDEC"}
    assert gain_by_noise(NoiseLikelihood(likelihood.timing.also_free(terms))) < 3


@pytest.mark.trial
def test_a_conjunction_leaves_white_noise(case):
    posterior = sample_noise(prepare_noise(case("conjunction")))
    summary = posterior.summary()
    assert not summary["log10_red_amp"]["detected"] and not summary["log10_dm_amp"]["detected"]
    assert posterior.medians["dmefac_R800_OLD"] == pytest.approx(1, abs=0.3)
    assert posterior.medians["efac_R800_OLD"] == pytest.approx(1, abs=0.35)


@pytest.mark.trial
def test_the_pars_dmx_and_efac_do_not_hide_what_wrecks_our_model(fetch, clocks):
    timing = load_timing(*(fetch(f"J2124-3358/J2124-3358.WB.{end}") for end in ("par", "tim")))
    with pytest.warns(MlanWarning, match="add --also-free RAJ,DECJ"):
        likelihood = prepare_noise(timing, drop_outliers=True)
    assert "dropped MJD 59360.1, 59468.6" in likelihood.timing.notes
    model = likelihood.noise_model
    assert climb(model, model.linear, first_guess(model))[0] < 1.7  # EFAC
