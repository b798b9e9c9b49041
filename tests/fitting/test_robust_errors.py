"""A quick version of the coverage study in the book."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FREQS, TEMPLATE, assert_same, noisy, pulls, reshaped, simulated

from mlanlib import (
    Portrait,
    Template,
    datasets,
    make_likelihood,
    measure,
    read_archive,
    read_template,
)
from mlanlib.dispersion import wrap
from mlanlib.likelihood import METHODS
from mlanlib.simulate import gaussian_template, noise_for_snr, simulate_portrait
from mlanlib.uncertainty import sandwich_covariance

CASES = {
    "white": (64, 300, {}),
    "faint": (256, 22, {}),
    "few channels": (16, 100, {}),
    "one scintle": (64, 100, {"scintle": True}),
    "correlated": (64, 200, {"echo": 0.5}),
    "anticorrelated": (64, 200, {"echo": -0.5}),
    "pulse noise": (64, 1500, {"fraction": 0.03}),
}


def trial(rng, nchan, snr, echo=0.0, fraction=0.0, scintle=False):
    gains = 0.03 + np.exp(-((np.arange(nchan) - rng.uniform(0, nchan)) ** 2) / 2)
    freqs = np.linspace(500, 1000, nchan)
    clean = simulated(freqs=freqs, nbin=64, noise=0, amplitudes=gains if scintle else 1)
    white, other = rng.normal(size=(2, nchan, 64))
    noise = noise_for_snr(clean.data, snr) * (white + echo * np.roll(white, 1, axis=1))
    return replace(clean, data=clean.data * (1 + fraction * other) + noise)


@pytest.mark.trial
@pytest.mark.parametrize("case", CASES)
def test_coverage(case):
    rng, (nchan, snr, options) = np.random.default_rng(0), CASES[case]
    portraits = (trial(rng, nchan, snr, **options) for _ in range(400))
    fits = [measure(p, TEMPLATE, errors="robust", warn=False) for p in portraits]
    rms = np.sqrt(np.mean(np.square([pulls(m) for m in fits]), axis=0))
    assert np.all(np.abs(rms - 1) < 0.15)  # 400 trials alone scatter it by 0.035
    if case == "white":
        assert np.median([m.error_ratio for m in fits]) < 1.1


@pytest.mark.trial
@pytest.mark.parametrize("template", [TEMPLATE, gaussian_template(0.02)], ids=["two", "one"])
@pytest.mark.parametrize(("size", "scintle"), [(0.02, False), (0.1, False), (0.05, True)])
def test_a_change_of_shape_that_the_channels_share_is_counted(template, size, scintle):
    rng, gains = np.random.default_rng(0), 0.03 + np.exp(-((np.arange(32) - 9) ** 2) / 2)
    clean = simulated(nbin=64, template=template, noise=0, amplitudes=gains if scintle else 1)
    portraits = (noisy(reshaped(clean, size, rng), 500, rng) for _ in range(300))
    fits = [measure(p, template, errors="robust", warn=False) for p in portraits]
    rms = np.sqrt(np.mean(np.square([pulls(m) for m in fits]), axis=0))
    assert np.all((rms > 0.85) & (rms < 1.2))
    assert np.median([m.error_ratio for m in fits]) > 1.5  # so the Hessian would have failed


def test_a_change_that_two_bands_share_is_counted_once():
    rng = np.random.default_rng(0)
    whole = noisy(reshaped(simulated(noise=0), 0.05, rng), 500, rng)
    parts = [Portrait(whole.data[s], FREQS[s], whole.period) for s in (slice(12), slice(12, 32))]
    joint, single = (measure(p, TEMPLATE, errors="robust", warn=False) for p in (parts, whole))
    assert single.error_ratio > 2
    assert_same(joint, single, 0.01)


@pytest.mark.parametrize("method", METHODS)
def test_reference_frequency_makes_the_robust_covariance_diagonal(method):
    portrait = trial(np.random.default_rng(0), 64, 1500, fraction=0.05)
    options = {"method": method, "errors": "robust"}
    m = measure(portrait, TEMPLATE, **options)
    again = measure(portrait, TEMPLATE, ref_freq=m.ref_freq, **options)
    assert abs(again.covariance[0, 1]) < 1e-9 * m.phase_err * m.dm_err
    plain = measure(portrait, TEMPLATE, method=method)
    assert m.dm == plain.dm and 1.3 < m.dm_err / plain.dm_err <= plain.error_ratio + 1e-9


@pytest.mark.trial
@pytest.mark.parametrize("nchan", [2, 3])
def test_very_few_channels_fall_back_on_the_noise_model(nchan):
    portraits = (simulated(freqs=np.linspace(500, 1000, nchan), seed=s) for s in range(200))
    found = [pulls(measure(p, TEMPLATE, errors="robust")) for p in portraits]
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.15)


def test_sandwich_matches_the_jackknife():
    portrait = simulated()
    m = measure(portrait, TEMPLATE)
    top = make_likelihood(portrait, TEMPLATE, ref_freq=m.ref_freq).evaluate([m.phase, m.dm])
    sandwich = sandwich_covariance(top.hessians, top.gradients, top.information)
    dms = [measure(replace(portrait, weights=f != FREQS), TEMPLATE).dm for f in FREQS]
    assert sandwich[1, 1] ** 0.5 == pytest.approx(np.sqrt(31 * np.var(dms)), 0.1)


@pytest.mark.trial
@pytest.mark.parametrize("band", [3, 5])
def test_halves_of_real_archives_agree(fetch, band):
    paths, template = datasets.j1909_archives(band)
    template, rng = read_template(template), np.random.default_rng(0)
    for path in paths:
        portrait, gaps = read_archive(path).portrait, []
        for _ in range(150):
            half = rng.permutation(portrait.nchan) % 2
            halves = (replace(portrait, weights=portrait.weights * w) for w in (half, 1 - half))
            a, b = (measure(p, template, errors="robust", warn=False) for p in halves)
            gaps.append((a.dm - b.dm) / np.hypot(a.dm_err, b.dm_err))
        assert 0.75 < np.sqrt(np.mean(np.square(gaps))) < 1.25


def test_a_rival_maximum_widens_the_errors_as_the_posterior_does():
    """An interpulse nearly like the main pulse, against the posterior summed on a grid."""
    twins = Template.from_function(
        lambda phase, freq: np.exp(
            9 * np.cos(4 * np.pi * phase) + 0.02 * np.cos(2 * np.pi * phase)
        )
    )
    freqs, phases, ratios = np.linspace(500, 1000, 16), np.arange(2000) / 2000, []
    noise = noise_for_snr(twins(freqs, 64), 40)
    for seed in range(8):
        portrait = simulate_portrait(twins, freqs, 64, 0.01, noise=noise, seed=seed)
        m = measure(portrait, twins, errors="robust", fix_dm=True, warn=False)
        if "ambiguous" in m.doubts:
            likelihood = make_likelihood(portrait, twins)
            values = np.array([likelihood.value([phase, 0]) for phase in phases])
            weights = np.exp(values - values.max())
            spread = np.average(wrap(phases - m.phase) ** 2, weights=weights) ** 0.5
            ratios.append(m.phase_err / spread)
    # The odds are softened wherever the robust variance exceeds the Hessian's, so it errs wide.
    assert len(ratios) > 3 and min(ratios) > 0.95 and np.median(ratios) < 1.25
