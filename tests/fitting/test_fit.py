"""The fit finds the maximum, and does not care about what should not matter."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, assert_same, one_quick, pulls, simulated
from scipy import stats

from mlanlib import MlanWarning, Template, make_likelihood, measure
from mlanlib.diagnostics import whiteness
from mlanlib.dispersion import channel_phases, wrap
from mlanlib.likelihood import METHODS
from mlanlib.posterior import sample_posterior
from mlanlib.simulate import gaussian_template, noise_for_snr, paper_example, scintillation

DM_RANGE = 0.5 / channel_phases(0, 1, 500, PERIOD, 1000)


@pytest.mark.trial
def test_no_fit_is_lost():
    rng, freqs = np.random.default_rng(0), np.linspace(500, 1000, 128)
    gains = np.vstack([scintillation(freqs, size=128, seed=rng)[::4] for _ in range(32)])
    found = []
    for amplitudes in gains[:1000]:
        noise = np.full(128, noise_for_snr(amplitudes[:, None] * TEMPLATE(freqs, 128), 40))
        noise[rng.choice(128, 10, replace=False)] *= 100
        truth = {"phase": rng.uniform(-0.5, 0.5), "dm": rng.uniform(-1, 1) * DM_RANGE}
        portrait = simulated(freqs=freqs, amplitudes=amplitudes, noise=noise, seed=rng, **truth)
        found.append(pulls(measure(portrait, TEMPLATE, warn=False), **truth))
    assert len(found) == 1000 and np.abs(found).max() < 5


@pytest.mark.parametrize("snr", one_quick(25, 300, 1e5))
@pytest.mark.parametrize(("sigma", "nbin"), [(0.001, 2048), (0.004, 512), (0.2, 32)])
def test_narrow_and_nearly_sinusoidal_pulses(sigma, nbin, snr):
    template, rng = gaussian_template(sigma), np.random.default_rng(0)
    for _ in range(10):
        truth = {"phase": rng.uniform(-0.5, 0.5), "dm": rng.uniform(-0.9, 0.9) * DM_RANGE}
        m = measure(simulated(snr, nbin=nbin, template=template, seed=rng, **truth), template)
        assert np.abs(pulls(m, **truth)).max() < 5 and m.amplitudes.mean() > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", one_quick(*range(5)))
def test_invariances(method, seed):
    rng = np.random.default_rng(seed)
    p = simulated(100, amplitudes=rng.exponential(size=32), seed=rng)

    def fit(portrait, **options):
        return measure(portrait, TEMPLATE, method=method, **options)

    m, order, bins = fit(p), rng.permutation(32), rng.integers(128)
    scales, offsets = 10 ** rng.uniform(-12, 12, (32, 1)), rng.uniform(-1e6, 1e6, (32, 1))
    assert_same(fit(replace(p, data=p.data * scales)), m, 1e-6)
    assert_same(fit(replace(p, data=p.data + offsets)), m, 1e-6)
    assert_same(fit(replace(p, data=p.data[order], freqs=FREQS[order])), m, 1e-6)
    rolled = fit(replace(p, data=np.roll(p.data, bins, axis=1)))
    assert_same(replace(rolled, phase=rolled.phase - bins / 128), m, 1e-4)

    moved = fit(p, ref_freq=rng.uniform(300, 3000))
    assert moved.dm == m.dm
    assert np.linalg.det(moved.covariance) / np.linalg.det(m.covariance) == pytest.approx(1)
    assert wrap(moved.phase_at(600) - m.phase_at(600)) == pytest.approx(0, abs=1e-12)


def test_result_describes_each_channel_and_is_immutable():
    portrait, truth = paper_example(seed=0)
    m = measure(portrait, TEMPLATE)
    assert np.abs(pulls(m)).max() < 4
    assert np.median(m.noise / truth["noise"]) == pytest.approx(1, abs=0.02)
    assert np.median(np.abs(m.amplitudes - truth["amplitudes"])) < 0.01
    assert np.std(m.residuals / truth["noise"][:, None]) == pytest.approx(1, abs=0.02)
    with pytest.raises(dataclasses.FrozenInstanceError):
        m.dm = 0
    for array in (m.covariance, m.used, m.bands[0].amplitudes, m.model, portrait.data):
        assert not array.flags.writeable


def test_fixed_dm():
    portrait = simulated(start_dm=0.15)
    free, held = measure(portrait, TEMPLATE), measure(portrait, TEMPLATE, fix_dm=True)
    assert (held.dm, held.dm_err) == (0.15, 0)
    assert held.phase_err == pytest.approx(free.phase_err, 0.01)
    assert abs(held.phase - free.phase_at(held.ref_freq)) < 0.05 * held.phase_err


def test_dm_range_reaches_further():
    portrait = simulated(dm=20 * DM_RANGE, freqs=np.linspace(500, 1000, 256))
    m = measure(portrait, TEMPLATE, dm_range=25 * DM_RANGE)
    assert np.abs(pulls(m, dm=20 * DM_RANGE)).max() < 4


def test_a_second_maximum_is_reported():
    twins = Template.from_function(lambda phase, _: np.exp(9 * np.cos(4 * np.pi * phase)))
    with pytest.warns(MlanWarning, match="second maximum"):
        measure(simulated(template=twins), twins)


def test_a_nearly_equal_interpulse_is_told_apart():
    def shape(phase, _):
        return np.exp(9 * np.cos(4 * np.pi * phase)) * (1 + 0.03 * np.cos(2 * np.pi * phase))

    template = Template.from_function(shape)
    for phase in np.linspace(-0.5, 0.5, 9):
        m = measure(simulated(template=template, phase=phase), template)
        assert np.abs(pulls(m, phase)).max() < 4


def test_an_inverted_pulse_is_never_timed_silently():
    with pytest.warns(MlanWarning) as caught:
        measure(simulated(3000, amplitudes=-1), TEMPLATE, min_significance=0)
    assert "upside-down" in str([str(w.message) for w in caught])


def test_faint_channels_are_reported_and_averaging_helps():
    freqs = np.linspace(500, 1000, 1024)
    portrait = simulated(12, freqs, 64, start_dm=0.15)
    with pytest.warns(MlanWarning) as caught:
        measure(portrait, TEMPLATE)
    assert "fscrunch" in str([str(w.message) for w in caught])
    m = measure(portrait.average_channels(128), TEMPLATE, warn=False)
    assert np.abs(pulls(m)).max() < 4 and m.error_ratio < 1.5


@pytest.mark.trial
def test_refinement_leaves_a_saddle_and_a_rugged_peak_is_reported():
    # Faint channels against a noisy template make a likelihood with many shallow saddles.
    rng, freqs, shape = (
        np.random.default_rng(0),
        np.linspace(1260, 1460, 400),
        gaussian_template(0.012),
    )
    template = Template.from_array(shape(freqs, 64) + rng.normal(0, 0.12, (400, 64)), freqs)
    portraits = (simulated(21, freqs, 64, shape, seed=rng) for _ in range(200))
    fits = [measure(p, template, errors="robust", warn=False) for p in portraits]
    assert np.mean(["so noisy" in str(m.warnings) for m in fits]) > 0.7


def test_a_dm_that_rests_on_noise_is_never_silent():
    for seed in range(60):
        portrait = simulated(100, FREQS[::4], amplitudes=np.arange(8) == 0, seed=seed)
        assert measure(portrait, TEMPLATE, warn=False).warnings


def test_averaging_channels_keeps_the_answer():
    portrait = simulated(3000, np.linspace(500, 1000, 250), start_dm=0.149)
    assert np.abs(pulls(measure(portrait.average_channels(4), TEMPLATE))).max() < 4


def test_whiteness_is_calibrated():
    p = whiteness(np.random.default_rng(0).normal(size=(20000, 128)))
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.01)


def test_nonwhite_channels_are_dropped_and_reported():
    clean = simulated(nbin=256)
    data, noise = clean.data.copy(), noise_for_snr(TEMPLATE(FREQS, 256), 300)
    data[3] += 2 * noise * np.sin(2 * np.pi * 5 * np.arange(256) / 256)
    data[20] += noise * np.cumsum(np.random.default_rng(0).normal(size=256))
    m = measure(replace(clean, data=data), TEMPLATE, drop_nonwhite=True)
    assert m.nonwhite == (FREQS[3], FREQS[20])
    assert_same(m, measure(replace(clean, weights=m.used), TEMPLATE))
    with pytest.warns(MlanWarning, match="all were kept"):
        assert measure(clean, gaussian_template(0.02), drop_nonwhite=True).dropped == 0


@pytest.mark.trial
def test_posterior_matches_the_hessian():
    portrait = simulated(freqs=FREQS[::4])
    m = measure(portrait, TEMPLATE)
    centre, errors = np.array([m.phase, m.dm]), np.array([m.phase_err, m.dm_err])
    likelihood = make_likelihood(portrait, TEMPLATE, ref_freq=m.ref_freq)
    bounds = centre[:, None] + errors[:, None] * [-20, 20]
    with ThreadPoolExecutor(2) as pool:
        samples, again = pool.map(lambda _: sample_posterior(likelihood, bounds, seed=1), range(2))
    assert np.array_equal(samples, again)
    for column in ((samples - centre) / errors).T:
        assert stats.kstest(column, "norm").statistic < 0.08


@pytest.mark.trial
@pytest.mark.parametrize("exponent", [5 / 3, 1.4])
def test_weak_scintillation_has_unit_mean_and_the_born_variance(exponent):
    options = {"strength": 0.02, "exponent": exponent, "step": 0.15}
    gains = np.array([scintillation([500, 750, 1000], **options, seed=s) for s in range(150)])
    assert gains.mean() == pytest.approx(1, abs=0.005)
    expected = 0.02 * (750 / np.array([500, 750, 1000])) ** (2 + exponent / 2)
    np.testing.assert_allclose(gains.var(axis=(0, 1)), expected, 0.08)


@pytest.mark.trial
def test_strong_scintillation_saturates():
    gains = np.array([scintillation([750], seed=seed) for seed in range(100)])
    assert gains.mean() == pytest.approx(1, abs=0.08) and 1 < gains.var() < 2
