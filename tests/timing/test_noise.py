from dataclasses import replace

import numpy as np
import pytest
from pint.config import examplefile
from scipy import linalg
from timing_helpers import K, dense, dense_covariance, noisy

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import NoiseLikelihood, NoisePosterior, load_timing
from mlanlib.timing._advice import advice
from mlanlib.timing._prior import Prior
from mlanlib.timing.noise import DEFAULT_PRIORS

VALUES = {"efac_A": 1, "efac_B": 1.2, "log10_equad_A": -7, "log10_equad_B": -6.5}
VALUES |= {"dmefac_A": 1, "dmefac_B": 1.1, "log10_red_amp": -14, "red_index": 3}
VALUES |= {"log10_dm_amp": -13.3, "dm_index": 3}


@pytest.fixture(scope="module")
def likelihood(timing):
    return NoiseLikelihood(timing)


def test_likelihood_equals_a_dense_one(likelihood):
    low = [0.7, 0.7, -8, -8, 0.7, 0.7, -18, 1, -13.8, 1]
    high = [3, 3, -5, -5, 3, 3, -13, 4, -13, 3.5]
    points = np.random.default_rng(0).uniform(low, high, (8, 10))
    points = [dict(zip(likelihood.names, point, strict=True)) for point in points]
    assert np.ptp([likelihood(p) - dense(likelihood.timing, p)[0] for p in points]) < 1e-8
    assert np.isfinite(likelihood([0.1, 0.1, -9, -9, 0.1, 0.1, -11, 7, -11, 7]))

    values = points[0] | {"log10_red_amp": -19.5}
    final = likelihood.refit(values)
    assert final.chi2 == pytest.approx(likelihood.chi2(values), abs=0.02)
    for name in final.model.free_params:
        expected = dense(likelihood.timing, values)[1][name]
        error = final.model[name].uncertainty.to_value(final.model[name].units)
        assert error == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.trial
def test_chi_square_agrees_with_pint_on_nanograv_data(clocks):
    files = [examplefile(f"J1614-2230_NANOGrav_12yv3.wb.{end}") for end in ("gls.par", "tim")]
    likelihood = NoiseLikelihood(load_timing(*files, ephem="DE440"))
    notes = str(likelihood.timing.notes)
    assert len(likelihood.systems) == 4 and "removed DMX" in notes and "held DMJUMP1" in notes
    assert "4 EFACs, 4 EQUADs, 4 DMEFACs" in notes
    white = [1.1, 0.9, 1.3, 1.0, -7, -6.5, -6.8, -6.2, 1.2, 1.0, 1.5, 0.8]
    final = likelihood.refit(values := [*white, -13.5, 3.0, -13.2, 2.5])
    # It passes a degree from the Sun, whose wind has a few electrons per cm^3 at the Earth.
    assert 2 < final.model.NE_SW.value < 10 and final.model.NE_SW.uncertainty_value < 0.5
    covariance = final.model.wideband_covariance_matrix(final.toas)
    y, n = np.r_[final.toa_residuals, final.dm_residuals], len(final)
    solved = linalg.cho_solve(linalg.cho_factor(covariance), np.c_[y, np.arange(2 * n) < n])
    chi2 = y @ solved[:, 0] - solved[:n, 0].sum() ** 2 / solved[:n, 1].sum()
    assert [likelihood.chi2(values), final.chi2] == pytest.approx([chi2, chi2], 1e-3)

    named = likelihood.enterprise_dict(values)
    expected = {"Rcvr_800_GASP_efac": 1.3, "Rcvr1_2_GUPPI_log10_t2equad": -6.5}
    expected |= {"Rcvr_800_GUPPI_dmefac": 0.8, "red_noise_gamma": 3, "dm_gp_log10_A": -13.2}
    expected |= {"Rcvr_800_dmjump": -0.00029}
    assert len(named) == 18 and {k: named[f"J1614-2230_{k}"] for k in expected} == expected


def test_dmequad_and_another_flag(campaign):
    toas = [
        replace(t, flags=t.flags | {"sys": t.flags["f"]}) for t in noisy(campaign, systems="AB")
    ]
    timing = load_timing(campaign.model, toas)
    likelihood = NoiseLikelihood(timing, dmequad=True, group_by="-sys")
    points = [VALUES | {"log10_dmequad_A": x, "log10_dmequad_B": -3.5} for x in (-5, -4, -3)]
    assert np.ptp([likelihood(p) - dense(likelihood.timing, p)[0] for p in points]) < 1e-7
    final = likelihood.refit(points[1])
    assert final.chi2 == pytest.approx(likelihood.chi2(points[1]), abs=0.02)
    assert final.model.DMEQUAD1.key == "-sys"
    theirs = likelihood.enterprise_dict(points[1])["J1234+5678_B_log10_dmequad"]
    assert theirs == -3.5  # its DMEFAC multiplies DMEQUAD, as ours does
    with pytest.raises(MlanError, match="60 of 60 TOAs have no -be flag"):
        NoiseLikelihood(timing, group_by="be")


def test_errors_never_shrink_as_steep_noise_grows(likelihood):
    weak, strong = (
        likelihood.refit(VALUES | {"log10_dm_amp": amp, "dm_index": 6.9}) for amp in (-12.5, -11.5)
    )
    # The lowest frequencies rule the error of DM, which is then in proportion to the amplitude.
    assert 5 < strong.model.DM.uncertainty / weak.model.DM.uncertainty < 10.1


def test_marginalising_gives_the_mean_and_width_of_the_mixture(likelihood):
    points = [VALUES | {"log10_dm_amp": amp} for amp in (-15, -14.5, -13)]
    samples = np.array([[p[name] for name in likelihood.names] for p in points])
    posterior = NoisePosterior(tuple(likelihood.names), samples, np.zeros((10, 2)), 0.0)
    final, start = likelihood.marginalise(posterior), likelihood.timing
    solved = [dense(start, p) for p in points]
    for name in ("F1", "DECJ", "DM"):
        errors, steps = np.array([(s[1][name], s[2][name]) for s in solved]).T
        draws = np.random.default_rng(0).normal(steps, errors, (100000, 3))
        error = np.quantile(np.abs(draws - steps.mean()), 0.9) / 1.645
        assert final.model[name].uncertainty_value == pytest.approx(error, rel=0.01, abs=0)
        moved = float(final.model[name].value - start.model[name].value)
        assert abs(moved - steps.mean()) < 1e-3 * error
    assert final.model.DM.uncertainty_value > 5 * solved[1][1]["DM"]
    assert final.model.TNDMAMP.value == -14.5 and "many errors" not in str(final.notes)
    rare = likelihood.marginalise(replace(posterior, samples=samples[[0] * 19 + [2]]))
    assert "many errors" in rare.notes[-1] and " DM (" in rare.notes[-1]


def test_the_residuals_split_into_their_parts(likelihood, campaign):
    final = likelihood.refit(VALUES)
    parts = final.split_residuals()
    assert np.corrcoef(parts.dm[1], campaign.dm_variations)[0, 1] > 0.95
    assert not parts.red[1].any() and parts.dm[0] == pytest.approx(K * parts.dm[1] / 400**2, 1e-3)
    # Each whitened residual is the miss of a prediction from all the other rows.
    design = np.array(final.model.wideband_designmatrix(final.toas)[0], float)
    errors = parts.errors.ravel()
    free = linalg.null_space(
        (design / errors[:, None] / np.abs(design / errors[:, None]).max(0)).T
    )
    covariance = dense_covariance(final, VALUES) / np.outer(errors, errors)
    inverse = free @ np.linalg.solve(free.T @ covariance @ free, free.T)
    misses = inverse @ (parts.residuals.ravel() / errors) / np.sqrt(inverse.diagonal())
    assert parts.whitened.ravel() == pytest.approx(misses, abs=1e-4)
    assert min(parts.normality) > 0.01
    parts.whitened[1, 7] = 8
    assert parts.normality[1] < 1e-4 < parts.normality[0]


def test_held_parameters_and_dmx(files):
    par, tim = files
    rows = [line.split()[:2] for line in par.read_text().splitlines()]
    window = "\nDMX_0001 0.002 1\nDMXR1_0001 58000\nDMXR2_0001 60000\nECORR -f A 0.1\n"
    par.write_text("\n".join(map(" ".join, rows)) + window)
    timing = load_timing(par, tim)
    usual = NoiseLikelihood(timing, red_noise=False).timing
    assert set(usual.model.free_params) == {"F0", "F1", "DM", "DM1", "DM2", "NE_SW"}
    for words in ("freed F0 and F1", "held RAJ, DECJ at", "solar wind", "noise model: 1 ECORR"):
        assert words in str(usual.notes)
    chosen = NoiseLikelihood(timing.with_free(["F0", "RAJ", "DECJ"]), red_noise=False).timing
    assert set(chosen.model.free_params) == {"F0", "RAJ", "DECJ"}
    assert "freed" not in str(chosen.notes) and "held F1, DM at" in str(chosen.notes)
    assert chosen.model.DM.value == pytest.approx(14.602)


def test_the_pars_numbers_of_frequencies(files):
    par, tim = files
    par.write_text(par.read_text() + "TNREDAMP -14\nTNREDGAM 3\nTNREDC 7\nTNDMC 120\n")
    timing = load_timing(par, tim).fit().without_noise()
    likelihood = NoiseLikelihood(timing)
    assert likelihood.counts == {"red": (7, 4), "dm": (120, 4)}
    assert "TNREDC 7, TNDMC 120" in str(likelihood.timing.notes)
    final = likelihood.refit(values := [1, -7, 1, -14, 3, -13, 1])
    assert final.model.TNDMC.value == 120
    assert final.chi2 == pytest.approx(likelihood.chi2(values), abs=0.02)
    assert NoiseLikelihood(timing, nlinear=(None, 9), nlog=0).counts == {
        "red": (7, 0),
        "dm": (9, 0),
    }
    with pytest.raises(MlanError, match="nlinear must be"):
        NoiseLikelihood(timing, nlinear=0)


def test_systems_get_enterprises_names_too(campaign):
    def named(flag, labels):
        toas = noisy(campaign, systems="AB")
        toas = [replace(t, flags=t.flags | {flag: labels[i % 4]}) for i, t in enumerate(toas)]
        return NoiseLikelihood(load_timing(campaign.model, toas)).enterprise_dict(VALUES)

    efacs = {k.split("_")[1]: x for k, x in named("sys", "wxyz").items() if k.endswith("_efac")}
    assert efacs == {"A": 1, "w": 1, "y": 1, "B": 1.2, "x": 1.2, "z": 1.2}
    with pytest.warns(MlanWarning, match="by_backend would join our systems; select by -f"):
        assert not any("_w_" in key for key in named("group", "wwww"))


def test_errors_far_above_the_pars_are_put_down_to_dmx(files):
    par, tim = files
    own = "EFAC -f A 1.5\nEQUAD -f A 3\nDMX_0001 0 1\nDMXR1_0001 58000\nDMXR2_0001 59000\n"
    par.write_text(par.read_text() + own)
    timing = load_timing(par, tim)
    likelihood = NoiseLikelihood(timing, red_noise=False)

    def notes(efac, equad, likelihood=likelihood):
        prior = Prior(likelihood.noise_model.parameters, DEFAULT_PRIORS)
        return advice(likelihood, prior, np.array([[efac, np.log10(equad), 1, -13, 3]]))

    assert "4.7 times the par's own" in notes(7, 3e-6)[0] and "--no-dm-noise" in notes(7, 3e-6)[0]
    assert not notes(4, 1e-9)  # a larger EFAC in place of EQUAD is no excess
    assert not notes(7, 3e-6, NoiseLikelihood(timing, dm_noise=False))
