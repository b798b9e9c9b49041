"""Smoothing and modelling, written from rules/templates.md, match the library."""

import os
from collections.abc import Callable

import numpy as np
import pytest
import pywt
from numpy.fft import irfft, rfft
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression

import mlanlib
from mlanlib import MlanError, datasets, simulate
from mlanlib.adaptive import expected_snrs
from mlanlib.spline_model import fit_spline_template, smooth


def noise_levels(
    powers: np.ndarray, places: np.ndarray, sigma: float
) -> list[float]:
    """Step 4, and the table of rules for the noise."""
    levels = [sigma**2]
    for power, n in zip(powers[::-1], places[::-1], strict=True):
        last = levels[-1]
        measured = np.quantile(power, 0.35) / 0.54
        if n < 16 or power.mean() >= 8 * measured:
            levels.append(last)
        else:
            limit = 25 if n == places[-1] else 9
            measured /= 1 + 2 / np.sqrt(n)
            levels.append(min(max(measured, last), limit * last))
    return levels[:0:-1]


def by_the_page(profile: np.ndarray, sigma: float) -> np.ndarray:
    """Steps 2 to 6."""
    N = len(profile)
    depth = int(np.log2(N)) - 2
    rows = pywt.swt(np.eye(1, N)[0], "db4", depth, trim_approx=True)
    filters = abs(rfft(rows))
    places = np.array([4, *(4 * 2 ** np.arange(depth))])

    parts = irfft(rfft(profile) * filters)
    omega = 2 * np.pi * np.arange(N // 2 + 1)
    blur = np.exp(-0.5 * np.outer(0.45 / places, omega) ** 2)
    powers = np.maximum(irfft(rfft(parts**2) * blur), 1e-200)
    levels = noise_levels(powers, places, sigma)

    share = 1
    for j in range(1, depth + 1):
        bar = 1.5 + (2.5 * np.log(places[j]) - 1.5) * (1 - share) ** 2
        share = np.maximum(0, 1 - bar * levels[j] / powers[j])
        parts[j] *= share
    return irfft(places / N @ (rfft(parts) * filters))


def with_any_bins(profile: np.ndarray, sigma: float) -> np.ndarray:
    """Step 1. A Nyquist harmonic is shared between two frequencies."""
    old = len(profile)
    new = max(8, 2 ** int(np.ceil(np.log2(old))))
    if new == old:
        return by_the_page(profile, sigma)
    k = np.arange(old // 2 + 1)
    halves = np.where(2 * k == old, 0.5, 1)
    centring = np.exp(1j * np.pi * k * (1 / new - 1 / old))
    finer = irfft(rfft(profile) * halves * centring, new) * new / old
    smoothed = rfft(by_the_page(finer, sigma * np.sqrt(new / old)))[k]
    smoothed = np.where(2 * k == old, 2 * smoothed.real, smoothed)
    return irfft(smoothed / centring, old) * old / new


@pytest.mark.parametrize("nbin", [64, 125, 200, 1024])
def test_simulated_pulses_in_white_red_and_understated_noise(
    nbin: int,
) -> None:
    rng = np.random.default_rng(nbin)
    k = np.maximum(np.arange(nbin // 2 + 1), 1)
    for _ in range(40):
        width = rng.choice([0.004, 0.02, 0.1])
        pulse = simulate.gaussian_template(width)([750], nbin)[0]
        height = 10 ** rng.uniform(0, 4)
        colour = 1 + (rng.uniform(0, nbin / 4) / k) ** rng.choice([0, 1, 3])
        noise = irfft(rfft(rng.normal(size=nbin)) * colour, nbin)
        profile = height * pulse + noise
        stated = rng.choice([0.1, 1, 2])
        gap = with_any_bins(profile, stated) - smooth(profile, stated)
        assert np.abs(gap).max() < 1e-6


def spline_fits(
    freqs: np.ndarray, x: np.ndarray, merge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Callable[[float], np.ndarray]]:
    """The table "a spline": its terms, those merged, and a fitter."""
    reach = min(1.5 * np.median(np.diff(freqs)), 0.05 * np.ptp(freqs))
    ends = freqs[0] - reach, freqs[-1] + reach
    knots = np.pad(np.linspace(*ends, 10), 3, "edge")
    terms = BSpline(knots, np.eye(12), 3)
    basis = merge @ (x[:, None] * terms(freqs))
    values = terms(np.geomspace(*ends, 14))
    costs = {1: 0.02, 2: 0.15, 3: 1}
    rough = np.vstack([np.diff(values, n, 0) * costs[n] for n in costs])

    def fitter(stiffness: float) -> np.ndarray:
        penalty = stiffness * (x @ x) * rough.T @ rough
        return np.linalg.solve(basis.T @ basis + penalty, basis.T)

    return terms(freqs), basis, fitter


def model_by_the_page(
    profiles: np.ndarray, freqs: np.ndarray, noise: np.ndarray, ncomp: int
) -> np.ndarray:
    """The model of an average of 32 channels or more, in rising order.

    With ``ncomp`` given, steps 3 and 7 are left out.
    """
    Y = (profiles - profiles.mean(axis=1, keepdims=True)) / noise[:, None]
    nchan, N = Y.shape

    # Step 1.
    z = rfft(Y)[:, 1:]
    across = (z[1:-1] / np.exp(1j * np.angle(z[:-2] + z[2:]))).imag
    power = np.median(across**2, axis=0) / (0.455 * N / 2)
    power = isotonic_regression(power, increasing=False).x
    power = np.append(1, np.maximum(power, 1))

    def fit(profile: np.ndarray) -> tuple[np.ndarray, float]:
        probe = irfft(rfft(profile) / power)
        return Y @ probe / (profile @ probe), (profile @ probe) ** -0.5

    # Step 2. The prior has a page of its own, so it is the library's.
    def mean_profile(x: np.ndarray) -> np.ndarray:
        total = by_the_page(x @ Y, np.linalg.norm(x))
        return total / np.linalg.norm(total)

    x = np.ones(nchan)
    for _ in range(3):
        amplitudes, error = fit(mean_profile(x))
        x = error * expected_snrs(amplitudes / error, freqs)
    mean = mean_profile(x)

    # Step 4.
    groups = np.array_split(np.eye(nchan), min(nchan, 36))
    merge = np.array([group.sum(axis=0) * x for group in groups])
    merge /= np.linalg.norm(merge, axis=1, keepdims=True)
    changes = merge @ (Y - np.outer(fit(x @ Y)[0], x @ Y))
    changes = irfft(rfft(changes) / power**0.5)

    # Step 5.
    terms, basis, fitter = spline_fits(freqs, x, merge)
    stiff = basis @ fitter(0.01)
    mixtures = np.linalg.svd(stiff @ changes)[0].T[:ncomp] @ stiff
    sums = [by_the_page(w @ changes, np.linalg.norm(w)) for w in mixtures]
    eigenprofiles = np.linalg.qr(np.transpose(sums))[0].T

    # Step 6.
    fitters = np.array([fitter(s) for s in np.geomspace(1e3, 1e-9, 25)])
    freedoms = np.trace(basis @ fitters, axis1=1, axis2=2)
    nsub = len(merge)
    loose = np.argmin(abs(freedoms - nsub / 2))
    model = np.tile(mean, (nchan, 1))
    for eigenprofile in eigenprofiles:
        values = changes @ eigenprofile
        left = np.sum((values - basis @ fitters @ values) ** 2, axis=1)
        variance = left[loose] / (nsub - freedoms[loose])
        variance = np.clip(variance, 1, (nsub / 4) ** 4)
        scores = (values @ values - left) / variance - 3 * (freedoms - 1)
        amounts = terms @ fitters[scores.argmax()] @ values
        model += np.outer(amounts, irfft(rfft(eigenprofile) * power**0.5))

    # Step 8.
    runs = (np.arange(N)[:, None] + np.arange(round(0.15 * N))) % N
    quiet = runs[mean[runs].sum(axis=1).argmin()]
    return model - model[:, quiet].mean(axis=1, keepdims=True)


def check_model(profiles: np.ndarray, freqs: np.ndarray) -> None:
    noise = np.diff(profiles).std(axis=1)
    ours = model_by_the_page(profiles, freqs, noise, ncomp=3)
    template = fit_spline_template(profiles, freqs, noise, ncomp=3)
    evolution = np.ptp(ours, axis=0).max()
    gap = ours - template(freqs, profiles.shape[1])
    assert np.abs(gap).max() < 1e-4 * evolution


def test_the_model_of_a_simulated_portrait() -> None:
    freqs = np.linspace(500, 1000, 64)
    pulses = simulate.paper_template()(freqs, 256)
    white = np.random.default_rng(0).normal(size=pulses.shape)
    red = irfft(rfft(white) * (1 + 10 / np.arange(1, 130)))
    check_model(pulses / simulate.noise_for_snr(pulses, 1000) + red, freqs)


def test_a_real_template() -> None:
    try:
        _, path = datasets.j1909_archives(band=3)
    except MlanError:
        if os.getenv("MLANLIB_DATA"):
            raise
        pytest.skip("needs a network, or the data in MLANLIB_DATA")
    portrait = mlanlib.read_archive(path).portrait
    rows = np.flatnonzero(portrait.live)
    rows = rows[np.argsort(portrait.freqs[rows])]
    channels = portrait.dedispersed()[rows].astype(float)
    for profile in (channels.sum(axis=0), *channels):
        sigma = np.median(np.abs(np.diff(profile)))
        smoothed = smooth(profile, sigma)
        gap = with_any_bins(profile, sigma) - smoothed
        assert np.abs(gap).max() < 1e-6 * np.std(profile - smoothed)
    check_model(channels, portrait.freqs[rows])
