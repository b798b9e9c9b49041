"""The adaptive method against quadrature, injected truths, and a fit that knows them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, assert_same, pulls, simulated
from scipy import integrate, stats

from mlanlib import NoDetectionError, Portrait, make_likelihood, measure
from mlanlib.adaptive import learn
from mlanlib.dispersion import channel_phases
from mlanlib.simulate import gaussian_template
from mlanlib.spectra import harmonics

TRUTH = np.array([0.1, 0.15])
K = np.arange(1, 65)
RED = 1 + 30 / K**2


def coloured(snr=300, nchan=32, spectrum=1.0, misfit=0.0, seed=0, low=500, **options):
    """A portrait with the given noise spectrum, and the DM error of a fit that knows it all."""
    freqs = np.linspace(low, low + 500, nchan)
    pulse = harmonics(simulated(freqs=freqs, noise=0, **options).data)
    pulse *= snr / np.sqrt(2 * np.sum(np.abs(pulse) ** 2))
    variances = spectrum + np.abs(misfit * pulse) ** 2
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *pulse.shape))
    noise = np.sqrt(variances / 2) * (real + 1j * imaginary)
    data = np.fft.irfft(np.pad(pulse + noise, ((0, 0), (1, 0))))
    levers = np.array([np.ones(nchan), channel_phases(0, 1, freqs, PERIOD, 750)])
    slope = -2j * np.pi * K * pulse
    information = levers * np.sum(np.abs(slope) ** 2 / variances, axis=1) @ levers.T
    score = levers @ np.sum((slope.conj() * noise).real / variances, axis=1)
    return Portrait(data, freqs, PERIOD), np.linalg.solve(information, score)[1]


def adaptive(portrait, template=TEMPLATE, **options):
    return measure(portrait, template, method="adaptive", warn=False, **options)


def test_the_prior_term_is_the_integral_over_the_true_snr():
    portrait = simulated(25, amplitudes=np.random.default_rng(0).exponential(size=32))
    likelihood = make_likelihood(portrait, TEMPLATE, method="adaptive", ref_freq=750)
    x = np.linspace(-20, 40, 6001)[:, None]
    prior = stats.norm.pdf(x, likelihood.prior_mean, np.sqrt(likelihood.prior_variance))
    gaps = []
    for point in (TRUTH, TRUTH + 0.01, TRUTH - 0.2):
        seen = likelihood.plain.evaluate(point)
        z = np.sign(seen.amplitudes) * np.sqrt(-127 * np.log1p(-seen.explained / likelihood.u))
        joint = prior * np.exp(z * x - x**2 / 2)
        evidence = integrate.simpson(joint, dx=0.01, axis=0)
        gaps.append(likelihood.value(point) - np.log(evidence).sum())
        mean = integrate.simpson(x * joint, dx=0.01, axis=0) / evidence
        found = likelihood.evaluate(point).amplitudes
        np.testing.assert_allclose(found, seen.amplitudes * mean / z, 1e-6)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("nband", [1, 2])
def test_derivatives_with_a_prior_and_a_spectrum_at_work(size, nband):
    gains = np.random.default_rng(0).exponential(size=32)
    bands = [
        coloured(60, spectrum=RED, scat_time=1e-4, amplitudes=gains)[0],
        simulated(8, FREQS + 600, 63),
    ]
    point = np.array([0.101, 0.151, 1.2e-4, -3.5])[:size]
    likelihood = learn(make_likelihood(bands[:nband], TEMPLATE, ref_freq=750), point)
    assert likelihood.noise_spectra[0] is not None and likelihood.prior_mean.min() > 0
    scales = np.array([1e-2, 1e-2, 1e-4, 1])[:size]

    def slopes(function):
        steps = np.diag(scales) * 1e-5
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5

    assert likelihood.evaluate(point).value == pytest.approx(likelihood.value(point), 1e-12)
    np.testing.assert_allclose(likelihood.gradient(point) * scales, slopes(likelihood.value), 1e-5)
    hessian = likelihood.hessian(point) * scales[:, None]
    np.testing.assert_allclose(hessian, slopes(likelihood.gradient), 1e-5)


def test_a_flat_prior_and_white_noise_give_eq11():
    learnt = make_likelihood(simulated(30), TEMPLATE, method="adaptive")
    flat = replace(learnt, prior_variance=np.full(32, np.inf))
    for ours, papers in zip(flat.evaluate(TRUTH), learnt.plain.evaluate(TRUTH), strict=True):
        np.testing.assert_allclose(ours, papers, 1e-9)


@pytest.mark.parametrize("nchan", [1, 3, 8, 128])
def test_it_is_mlan_when_there_is_nothing_to_learn(nchan):
    portrait = simulated(1000, np.linspace(500, 1000, nchan), start_dm=0.15)
    ours = adaptive(portrait, fix_dm=nchan == 1, ref_freq=750)
    papers = measure(portrait, TEMPLATE, fix_dm=nchan == 1, ref_freq=750)
    assert ours.phase == pytest.approx(papers.phase, abs=0.1 * papers.phase_err)
    assert ours.dm == pytest.approx(papers.dm, abs=0.1 * papers.dm_err)
    np.testing.assert_allclose(ours.covariance, papers.covariance, 0.02)


def test_scaling_offsetting_or_reordering_channels_changes_nothing():
    portrait, _ = coloured(100, 64, RED, misfit=0.2, amplitudes=np.linspace(0.1, 2, 64))
    rng = np.random.default_rng(0)
    order, gains = rng.permutation(64), 10 ** rng.uniform(-12, 12, (64, 1))
    other = Portrait(((portrait.data + 100) * gains)[order], portrait.freqs[order], PERIOD)
    assert_same(adaptive(other), adaptive(portrait))


def test_what_users_cut_on_keeps_its_meaning():
    portrait, _ = coloured(200, 128, RED)
    ours, papers = adaptive(portrait), measure(portrait, TEMPLATE, warn=False)
    for name in ("snr", "gof", "significance", "amplitudes", "noise"):
        np.testing.assert_allclose(getattr(ours, name), getattr(papers, name), 0.01)
    assert ours.method == "adaptive"


def test_make_likelihood_peaks_where_measure_does():
    portrait, _ = coloured(60, 256, RED)
    m = adaptive(portrait)
    likelihood = make_likelihood(portrait, TEMPLATE, method="adaptive", ref_freq=m.ref_freq)
    assert np.abs(likelihood.gradient([m.phase, m.dm]) * [m.phase_err, m.dm_err]).max() < 0.01
    assert likelihood.plain.ref_freq == m.ref_freq


@pytest.mark.parametrize("spectrum", [RED, 1 + 1e4 / K**4, 1 + 100.0 * (K == 4)])
def test_the_injected_spectrum_is_recovered(spectrum):
    portrait, _ = coloured(1000, 512, spectrum)
    (learnt,) = make_likelihood(portrait, TEMPLATE, method="adaptive").noise_spectra
    ratios = np.median(learnt, axis=0)[:30] / spectrum[:30]
    np.testing.assert_allclose(ratios / np.median(ratios), 1, 0.2)


def test_the_prior_follows_scintles_but_not_independent_amplitudes():
    freqs, rng = np.linspace(500, 1000, 512), np.random.default_rng(0)
    smooth = 1 + np.sin(freqs / 15)
    ordered, shuffled = (
        make_likelihood(simulated(40, freqs, amplitudes=a), TEMPLATE, method="adaptive")
        for a in (smooth, rng.permutation(smooth))
    )
    assert np.corrcoef(ordered.prior_mean, smooth)[0, 1] > 0.95
    assert ordered.prior_variance.mean() < 0.3
    assert shuffled.prior_variance.mean() == pytest.approx(40**2 / 512 * smooth.var(), 0.3)


HALF = np.arange(32)[:, None] % 2
CASES = {
    "faint": ({"snr": 22, "nchan": 512}, 1.25),
    "red": ({"spectrum": RED}, 1.1),
    "red and faint": ({"snr": 50, "nchan": 256, "spectrum": RED}, 1.25),
    "misfit": ({"snr": 1000, "nchan": 8, "misfit": 0.1}, 1.1),
    "interference in half the channels": ({"spectrum": 1 + HALF * 3e3 / K**2}, 1.1),
}


@pytest.mark.trial
@pytest.mark.parametrize("name", CASES)
def test_it_scatters_about_as_little_as_a_fit_that_knows_the_truth(name):
    case, limit = CASES[name]
    rows = []
    for seed in range(40):
        portrait, ideal = coloured(seed=seed, **case)
        m = adaptive(portrait)
        rows.append([m.dm - 0.15, ideal, pulls(m)[1]])
    ours, ideal, pull = np.sqrt(np.mean(np.square(rows), axis=0))
    assert ours < limit * ideal
    assert 0.7 < pull < 1.3  # three standard errors


def test_two_bands_with_scattering_learn_their_own_noise():
    low, _ = coloured(2000, spectrum=RED, scat_time=2e-4, scat_index=-3.2)
    high, _ = coloured(500, low=1100, seed=1, scat_time=2e-4, scat_index=-3.2)
    m = adaptive([low, high], fit_scattering=True, scat_ref_freq=750, errors="robust")
    papers = measure([low, high], TEMPLATE, fit_scattering=True, errors="robust", warn=False)
    assert np.abs(pulls(m)).max() < 3.5 and m.dm_err < papers.dm_err
    assert m.scattering.time == pytest.approx(2e-4, abs=3.5 * m.scattering.time_err)
    assert m.scattering.index == pytest.approx(-3.2, abs=3.5 * m.scattering.index_err)


def test_noise_is_not_learnt_into_a_pulse():
    for seed in range(5):
        with pytest.raises(NoDetectionError):
            adaptive(simulated(amplitudes=0, seed=seed), gaussian_template(0.05))
    with pytest.raises(NoDetectionError):
        make_likelihood(simulated(amplitudes=0), TEMPLATE, method="adaptive")


def test_noise_free_data_give_finite_numbers():
    m = adaptive(simulated(noise=0))
    assert m.doubts == ("noiseless",) and m.dm == pytest.approx(0.15) and m.dm_err > 0


@pytest.mark.trial
def test_a_faint_pulse_in_red_noise_is_not_lost_to_a_false_peak():
    portraits = (coloured(12, 64, 1 + 60 / K**2, seed=seed, dm=0.0)[0] for seed in range(30))
    fits = [adaptive(portrait, min_significance=0) for portrait in portraits]
    assert sum(abs(m.dm) > 5 * m.dm_err for m in fits) <= 3
