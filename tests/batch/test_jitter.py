"""Jitter in robust errors, against what was injected and on a real archive."""

import tracemalloc

import numpy as np
import pytest
from helpers import PERIOD, TEMPLATE
from subints import FREQS, toa_pulls, write_subints

import mlanlib
from mlanlib._subintegrations import Phases, proven_rate
from mlanlib._subintegrations._band_jitter import UNKNOWN
from mlanlib._subintegrations._strays import find_strays
from mlanlib.dispersion import DM_CONSTANT, wrap


def toas(path, template=TEMPLATE, **options):
    (outcome,) = mlanlib.measure_archives([path], template, **{"errors": "robust"} | options)
    return outcome.toas


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def jitter_rate(times, offsets, variances, durations):
    """Of an archive alone, for offsets in thousandths of a turn."""
    phases = Phases(times, offsets * 1e-3, variances * 1e-6, durations)
    return proven_rate(phases.take(find_strays(phases, UNKNOWN) == 0)) * 1e6


@pytest.mark.trial
def test_noise_a_bent_track_and_an_outlier_are_not_jitter():
    rng, times, ones = np.random.default_rng(0), np.linspace(0, 1, 40), np.ones(40)
    track = 30 * np.sin(5 * times) + 50 * (times == times[7])
    rates = [jitter_rate(times, track + rng.standard_normal(40), ones, ones) for _ in range(100)]
    assert np.count_nonzero(rates) <= 2


@pytest.mark.trial
def test_nulls_say_nothing_of_it():
    rng, times, ones = np.random.default_rng(0), np.arange(40.0), np.ones(40)
    variances = np.where(times % 2, 1, 1e4)
    draws = rng.standard_normal((100, 40)) * (variances + 9) ** 0.5
    rates = [jitter_rate(times, offsets, variances, ones) for offsets in draws]
    assert np.mean(rates) == pytest.approx(9 * 17 / 15, 0.15)  # Student's factor for 20 points


def test_the_track_does_not_absorb_the_few_points_between_nulls():
    rng, times, ones = np.random.default_rng(0), np.arange(40.0), np.ones(40)
    variances = np.where(times % 5, 1e8, 1)
    draws = rng.standard_normal((20, 40)) * (variances + 100) ** 0.5
    assert np.count_nonzero([jitter_rate(times, row, variances, ones) for row in draws]) >= 18


def test_single_subints_and_their_average_get_the_injected_jitter(tmp_path):
    phases = 0.003 * np.random.default_rng(0).standard_normal(48)
    path = write_subints(tmp_path / "a", phases, 60)
    single, (whole,) = toas(path), toas(path, average=True)
    assert rms(toa_pulls(toas(path, errors="hessian"))) > 4
    assert rms(toa_pulls(single)) == pytest.approx(1, 0.15)
    assert single[0].jitter == pytest.approx(phases.std() * PERIOD, 0.15)
    assert float(single[0].flags["jitter"]) == pytest.approx(single[0].jitter * 1e6, 1e-3)
    assert whole.error == pytest.approx(rms([toa.error for toa in single]) / 48**0.5, 0.15)


def test_jitter_as_wide_as_the_pulse_is_followed(tmp_path):
    phases = 0.02 * np.random.default_rng(0).standard_normal(24)
    single = toas(write_subints(tmp_path / "a", phases, 60))
    assert single[0].jitter == pytest.approx(phases.std() * PERIOD, 0.2)


def test_subints_too_faint_to_detect_show_it_too(tmp_path):
    phases = 0.012 * np.random.default_rng(0).standard_normal(128)
    path = write_subints(tmp_path / "a", phases, 4)
    with mlanlib.Archive(path) as archive, pytest.raises(mlanlib.NoDetectionError):
        mlanlib.measure(archive[0].portrait, TEMPLATE)
    (toa,) = toas(path, average=True)
    assert toa.jitter == pytest.approx(phases.std() * PERIOD / 128**0.5, 0.35)


@pytest.mark.parametrize("drift", [0, 0.004, 0.3])
@pytest.mark.parametrize("average", [False, True])
def test_a_steady_or_drifting_pulse_in_coloured_noise_has_none(tmp_path, drift, average):
    times = np.linspace(-0.5, 0.5, 24)
    gains = 1 + 0.7 * np.sin(4 * times[:, None] + np.arange(16))
    path = write_subints(tmp_path / "a", drift * (times + times**2), 60, gains=gains, colour=0.8)
    found = toas(path, average=average)
    assert found and not any(toa.jitter or "jitter" in toa.flags for toa in found)


def test_bands_share_it_and_channels_only_name_it(tmp_path):
    phases = 0.003 * np.random.default_rng(0).standard_normal(16)
    low = write_subints(tmp_path / "low", phases, 60, freqs=FREQS[:8])
    high = write_subints(tmp_path / "high", phases, 60, seed=1, freqs=FREQS[8:])
    options = {"errors": "robust", "combine": True, "average": True}
    (outcome,) = mlanlib.measure_archives([low, high], TEMPLATE, **options)
    assert outcome.toas[0].jitter == pytest.approx(toas(low, average=True)[0].jitter, 0.15)
    channel, plain = (toas(low, narrowband=True, errors=e)[0] for e in ("robust", "hessian"))
    assert channel.jitter > channel.error == pytest.approx(plain.error, 0.3)


@pytest.mark.trial
@pytest.mark.parametrize("method", ["adaptive", "mlan"])
def test_memory_is_flat(tmp_path, method):
    def peak(count):
        path = write_subints(tmp_path / "a", np.zeros(count), 30, freqs=np.linspace(500, 999, 256))
        toas(path, average=True, method=method)  # fills the caches
        tracemalloc.start()
        toas(path, average=True, method=method)
        _, size = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return size

    assert peak(64) - peak(8) < 0.3 * 56 * 256 * 128 * 8  # of the samples added


@pytest.mark.parametrize(("tsub", "count"), [(None, 216), (136, 27)])
def test_j2145(fetch, tsub, count):
    path = fetch("other/J2145-0750_gbt.ar")
    template = mlanlib.read_template(fetch("other/J2145-0750.Rcvr_800.15y.sm"))
    found = toas(path, template, tsub=tsub, barycentric=False)
    whole, dm = mlanlib.read_archive(path), np.median([toa.dm for toa in found])
    arrivals = [toa.epoch + -DM_CONSTANT * dm * (toa.freq**-2 - 820.0**-2) for toa in found]
    phases = np.array([float(whole.predictor.phase(epoch) % 1) for epoch in arrivals])
    delays, times = wrap(phases - phases[0]) * whole.portrait.period, np.arange(len(found))
    pulls = (delays - np.polyval(np.polyfit(times, delays, 2), times)) / [t.error for t in found]
    assert len(found) == count and 0.8 < rms(pulls) * (count / (count - 3)) ** 0.5 < 1.25
