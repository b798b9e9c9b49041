import numpy as np
import pytest
from helpers import FREQS, TEMPLATE, gmodel, pulls, simulated

import mlanlib
from mlanlib import Portrait, Template, datasets, measure
from mlanlib.dispersion import bin_centres
from mlanlib.smoothing import noise_cost, smoothed
from mlanlib.spline_model import smooth


def noisy(freqs=FREQS, snr=150, seed=0):
    return Template.from_array(simulated(snr, freqs, phase=0, dm=0, seed=seed).data, freqs)


def bump(centre, sigma, nbin=1024):
    return np.exp(-0.5 * ((bin_centres(nbin) - centre) / sigma) ** 2)


@pytest.mark.parametrize("nbin", [8, 64, 256])
def test_the_scales_add_up_to_the_profile(nbin):
    x = np.random.default_rng(0).normal(size=(3, nbin))
    np.testing.assert_allclose(smooth(x, np.full(3, 1e-12)), x, 0, 1e-12)


@pytest.mark.parametrize(("louder", "redness"), [(1, 0), (2, 0), (1, 50)])
def test_noise_adds_little_slope_even_if_it_is_not_as_stated(louder, redness):
    pulse, k = 4 * bump(0.5, 0.05), np.arange(513)
    noise = np.fft.rfft(np.random.default_rng(0).normal(size=(300, 1024)))
    noise = louder * np.fft.irfft(noise * np.sqrt(1 + redness / np.maximum(k, 1) ** 2))
    errors = np.diff(smooth(pulse + noise, np.ones(300)) - pulse)
    assert np.quantile(np.sum(errors**2, axis=1), 0.98) < 0.5 * np.sum(np.diff(pulse) ** 2)


@pytest.mark.parametrize(
    "feature", [-20 * bump(0.52, 0.001), 12 * bump(0.3, 0.001), 3 * bump(0.05, 0.01)]
)
def test_a_notch_a_precursor_and_an_interpulse_are_kept(feature):
    main, noise = 1000 * bump(0.5, 0.03), np.random.default_rng(0).normal(size=1024)
    kept = smooth(main + feature + noise, 1.0) - main
    assert kept @ feature / (feature @ feature) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("nchan", [1, 4, 32])
def test_smoothing_removes_noise_and_keeps_the_zero_point(nchan):
    raw = noisy(np.linspace(500, 1000, nchan), 30 * nchan**0.5)
    model, true = smoothed(raw), TEMPLATE(raw.freqs, 128)
    before, after = (1 - np.corrcoef(t.model[0], true[0])[0, 1] for t in (raw, model))
    assert after < 0.5 * before
    m = measure(Portrait(raw.model, raw.freqs, 0.01), model, fix_dm=nchan == 1, warn=False)
    assert abs(m.phase) < 0.1 * m.phase_err and abs(m.dm) <= 0.1 * m.dm_err


def test_templates_without_noise_are_left_alone(tmp_path):
    freqs = np.linspace(500, 1000, 64)
    wandering = np.exp(
        -(((bin_centres(128) - 0.5 - 0.02 * np.sin(freqs / 15)[:, None]) / 0.03) ** 2)
    )
    for profiles in (TEMPLATE(freqs, 128), wandering):  # splines could not follow the second
        template = Template.from_array(profiles, freqs)
        assert smoothed(template) is template
    plain, same = (mlanlib.read_template(gmodel(tmp_path), smooth=s) for s in (False, True))
    np.testing.assert_array_equal(plain(FREQS, 64), same(FREQS, 64))
    assert noise_cost(measure(simulated(), TEMPLATE).bands) == pytest.approx(1)


@pytest.mark.trial
def test_the_cost_is_the_rise_in_scatter():
    rng, raw = np.random.default_rng(0), noisy(snr=200)
    portraits = [simulated(200, amplitudes=rng.exponential(size=32), seed=rng) for _ in range(150)]
    bad, good = (
        [measure(p, t, ref_freq=750, warn=False) for p in portraits] for t in (raw, smoothed(raw))
    )
    ratio = np.std([m.phase for m in bad]) / np.std([m.phase for m in good])
    assert ratio > 1.5
    assert np.median([noise_cost(m.bands) for m in bad[:10]]) == pytest.approx(ratio, rel=0.25)


def test_smoothing_inptas_template_halves_the_errors_and_joins_on(fetch):
    paths, path = datasets.j1909_archives(3)
    raw, model = (mlanlib.read_template(path, smooth=s) for s in (False, True))
    for portrait in (mlanlib.read_archive(p).portrait for p in paths):
        old, new = (measure(portrait, t, errors="robust", warn=False) for t in (raw, model))
        assert np.abs(pulls(old, new.phase, new.dm, new.ref_freq)).max() < 1.5
        assert new.dm_err < 0.75 * old.dm_err and noise_cost(old.bands) > 1.5
