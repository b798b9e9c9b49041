"""Each equation against a second route: the time domain, quadrature or finite differences."""

import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, simulated
from scipy import integrate, optimize, stats

from mlanlib import MlanError, Portrait, make_likelihood, measure
from mlanlib.dispersion import bin_centres, channel_phases, resample, rotate, scatter
from mlanlib.likelihood import METHODS, channel_terms, full_log_likelihood
from mlanlib.spectra import Spectra, harmonics, top_harmonic_variance


def small_channel(nbin=16):
    model = np.exp(2 * np.cos(2 * np.pi * bin_centres(nbin)))[None]
    data = rotate(model, 0.1) + np.random.default_rng(0).normal(size=model.shape)
    return Spectra.from_profiles(data, model), data, model


def test_dispersion_delays_low_frequencies():
    # 1 pc/cm^3 delays 1 GHz by 4.149 ms, and 500 MHz by four times that.
    assert channel_phases(0, 1, 500, 1.0, 1000) == pytest.approx(3 * 4.149378e-3)
    pulse = np.eye(100)[[10, 10]]
    moved = rotate(pulse, channel_phases(0, 1, np.array([500, 1000]), 0.1244813, 1000))
    assert moved.argmax(axis=1).tolist() == [20, 10]


def test_dm_constant_is_pints():
    import pint

    assert channel_phases(0, 1, 1.0, 1.0, np.inf) == pytest.approx(pint.DMconst.value, 1e-14)


@pytest.mark.parametrize("nbin", [15, 16])
def test_uvw_against_time_domain(nbin):
    spectra, data, model = small_channel(nbin)
    p, t = data[0] - data.mean(), np.roll(model[0], 3) - model.mean()
    sign = (-1) ** np.arange(nbin) * (nbin % 2 == 0)

    def dot(a, b):
        return nbin / 2 * a @ b + (sign @ a) * (sign @ b) / 2

    found = [spectra.u[0], spectra.v[0], spectra.w(np.array([3 / nbin]))[0]]
    assert found == pytest.approx([dot(p, p), dot(t, t), dot(p, t)])


def test_eq6_two_forms():
    spectra, data, model = small_channel()
    left = harmonics(data) - 0.7 * harmonics(model) * np.exp(-2j * np.pi * np.arange(1, 9) * 0.12)
    direct = np.sum(-(np.abs(left) ** 2) / 9 - np.log(9 * np.pi))
    w = spectra.w(np.array([0.12]))
    assert full_log_likelihood(spectra.u, spectra.v, w, 0.7, 3.0, 16) == pytest.approx(direct)


def test_eq11_is_the_integral_and_eq12_the_maximum_of_eq6():
    spectra, _, _ = small_channel()
    u, v = spectra.u, spectra.v
    a, log_sigma = np.linspace(-3, 5, 801)[:, None], np.linspace(0, 4, 401)
    gaps = []
    for phase in (0.1, 0.13, 0.2):
        w = spectra.w(np.array([phase]))
        density = np.exp(-(u + a**2 * v - 2 * a * w) / np.exp(2 * log_sigma) - 16 * log_sigma)
        integral = integrate.simpson(integrate.simpson(density, x=log_sigma), x=a[:, 0])
        best = optimize.minimize(
            lambda x, w=w: -full_log_likelihood(u, v, w, x[0], np.exp(x[1]), 16), [1, 1]
        )
        mlan, profile = (channel_terms(m, w**2 / v, u, 16, u)[0][0] for m in METHODS[:2])
        gaps.append([mlan - np.log(integral), profile + best.fun])
    assert np.ptp(gaps, axis=0).max() < 1e-6


def test_w_derivatives():
    spectra, _, _ = small_channel()
    low, mid, high = (spectra.w(np.array([0.13 + h])) for h in (-1e-5, 0, 1e-5))
    overlap = spectra.overlap(np.array([0.13]))
    assert overlap.dw[0] == pytest.approx((high - low) / 2e-5, 1e-6)
    assert overlap.d2w[0, 0] == pytest.approx((high - 2 * mid + low) / 1e-10, 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("nband", [1, 2])
def test_gradient_and_hessian(method, size, nband):
    bands = [simulated(scat_time=1e-4), simulated(freqs=FREQS + 600, nbin=63)][:nband]
    likelihood = make_likelihood(bands, TEMPLATE, method=method, ref_freq=700)
    point = np.array([0.118, 0.151, 1.2e-4, -3.5])[:size]
    scales = np.array([1e-2, 1e-2, 1e-4, 1])[:size]
    steps = np.diag(scales) * 1e-5

    def slopes(function):
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5

    np.testing.assert_allclose(likelihood.gradient(point) * scales, slopes(likelihood.value), 1e-5)
    hessian = likelihood.hessian(point) * scales[:, None]
    np.testing.assert_allclose(hessian, slopes(likelihood.gradient), 1e-5)


def test_profile_variances_are_smaller_by_one_part_in_nbin():
    mlan, profile = (measure(simulated(), TEMPLATE, method=m) for m in METHODS[:2])
    assert profile.dm == pytest.approx(mlan.dm, abs=1e-4 * mlan.dm_err)
    assert (mlan.dm_err / profile.dm_err) ** 2 == pytest.approx(128 / 127, 1e-5)


def test_reference_frequency_and_errors_follow_appendix_c():
    portrait = simulated(amplitudes=np.linspace(2, 0.2, 32))
    m = measure(portrait, TEMPLATE)
    found = make_likelihood(portrait, TEMPLATE, ref_freq=m.ref_freq).evaluate([m.phase, m.dm])
    h = found.hessians[:, 0, 0]
    assert m.ref_freq**2 == pytest.approx(h.sum() / (h @ FREQS**-2), 1e-6)
    assert m.toa_err == pytest.approx(PERIOD * (-h.sum()) ** -0.5, 1e-5)
    levers = (FREQS**-2 - m.ref_freq**-2) / 2.41e-4 / PERIOD
    assert m.dm_err == pytest.approx((-h @ levers**2) ** -0.5, 1e-5)


def test_leaving_out_empty_harmonics_changes_nothing():
    portrait = simulated(nbin=1024, snr=1e4)
    whole = Spectra.from_profiles(portrait.data, TEMPLATE(FREQS, 1024))
    (short,) = make_likelihood(portrait, TEMPLATE).bands
    phases = channel_phases(0.1, 0.15, FREQS, PERIOD, 750)
    assert short.cross.shape[1] < 64
    np.testing.assert_allclose(short.w(phases), whole.w(phases), 1e-9)


def test_top_harmonics_start_where_pulseportraiture_starts():
    k = np.arange(1, 33)  # of 64 bins: int(0.75 * 33) = 24
    assert top_harmonic_variance(np.sqrt(k) + 0j) == pytest.approx(28)


@pytest.mark.parametrize(("old", "new"), [(64, 256), (256, 64), (64, 99), (99, 64)])
def test_resampling_keeps_bin_centres(old, new):
    np.testing.assert_allclose(resample(TEMPLATE(FREQS, old), new), TEMPLATE(FREQS, new), 0, 2e-3)


def test_scattering_is_a_convolution_with_an_exponential():
    fine = TEMPLATE([750], 4096)[0]
    kernel = np.exp(-np.arange(4096) / 4096 / 0.03)
    kernel[0] /= 2
    direct = sum(weight * np.roll(fine, lag) for lag, weight in enumerate(kernel)) / kernel.sum()
    np.testing.assert_allclose(scatter(fine, 0.03), direct, 0, 1e-4)


def test_unknown_method_is_refused():
    with pytest.raises(MlanError, match="method must be"):
        measure(Portrait(TEMPLATE(FREQS, 64), FREQS, PERIOD), TEMPLATE, method="best")


def test_eq13_against_scipy():
    angle = 2 * np.pi * bin_centres(64)
    peaks = stats.vonmises.pdf(angle, 60, np.pi), stats.vonmises.pdf(angle, 5, 0.75 * np.pi)
    np.testing.assert_allclose(TEMPLATE([600], 64)[0], 0.6 * peaks[0] + 0.6 * peaks[1])


@pytest.mark.parametrize("point", [[0.1], [0.1, 0.15, 0, -4, 7]])
def test_a_point_of_the_wrong_length_is_refused(point):
    likelihood = make_likelihood(simulated(), TEMPLATE)
    for method in (likelihood.value, likelihood.gradient):
        with pytest.raises(MlanError, match="params must hold phase, dm, scat_time, scat_index"):
            method(point)
