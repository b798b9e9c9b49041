"""The weights of an adaptive average in time."""

from dataclasses import replace

import numpy as np
import pytest
from benchmark_time_axis import CASES, compare
from helpers import PERIOD, TEMPLATE, one_quick
from subints import FREQS, subints, toa_pulls, write_subints

import mlanlib
from mlanlib._subintegrations import Blocks
from mlanlib.simulate import gaussian_template

LAST_QUARTER = np.arange(16)[:, None] >= 12


def toas(path, **options):
    options = {"method": "adaptive", "average": "tsub" not in options, "flux": True} | options
    (outcome,) = mlanlib.measure_archives(path, TEMPLATE, **options)
    assert not outcome.failures
    return outcome.toas


def plain(path, method="adaptive", **options):
    whole = mlanlib.read_archive(path)
    return mlanlib.measure_toa(whole, TEMPLATE, method=method, flux=True, warn=False, **options)


@pytest.mark.trial
@pytest.mark.parametrize("case", ["3% of cells 20 times as loud", "one overwhelming burst"])
def test_the_scatter_is_near_the_bound(tmp_path, case):
    rms = compare(CASES[case], 6, tmp_path)
    assert np.mean(rms["weighted"] / rms["ideal"]) < 1.2


def test_nulls_cost_only_their_time_and_the_labels_stay_true(tmp_path):
    path = write_subints(tmp_path / "a", np.zeros(16), 50, gains=LAST_QUARTER)
    (toa,), before = toas(path), plain(path)
    assert toa.error == pytest.approx(before.error / 2, 0.1) and abs(toa_pulls([toa])) < 4
    assert 120 < toa.epoch.seconds < 160 and toa.flags["tobs"] == "160.000"
    assert float(toa.flags["flux"]) == pytest.approx(float(before.flags["flux"]), 0.1)


@pytest.mark.parametrize("method", ["mlan", "standard"])
def test_other_methods_average_plainly(tmp_path, method):
    path = write_subints(tmp_path / "a", np.zeros(16), 50, gains=LAST_QUARTER)
    (toa,), before = toas(path, method=method), plain(path, method)
    assert (toa.epoch, toa.error, toa.flags) == (before.epoch, before.error, before.flags)


def test_noise_that_looks_like_the_pulse_is_not_favoured(tmp_path):
    gains = np.random.default_rng(0).exponential(size=(64, 16))
    path = write_subints(tmp_path / "a", np.zeros(64), 4, gains=gains)
    known = 4 * np.sqrt(np.sum(gains**2) / 16)  # the S/N with perfect weights
    assert 0.97 * plain(path).snr < toas(path)[0].snr < known


def test_a_bright_subintegration_is_not_favoured_where_jitter_rules(tmp_path):
    phases, gains = 0.003 * (-1) ** np.arange(16), np.where(np.arange(16) == 4, 6, 1)
    path = write_subints(tmp_path / "a", phases, 200, gains=gains[:, None])
    (toa,) = toas(path)
    late = toa_pulls([toa]) * toa.error / PERIOD
    assert abs(late) < 1.1 * np.average(phases, weights=gains)


def test_evening_out_wide_jitter_does_not_drown_the_pulse(tmp_path):
    phases, gains = 0.01 * (-1) ** np.arange(16), np.geomspace(1, 1e-3, 16)[:, None]
    path = write_subints(tmp_path / "a", phases, 1000, gains=gains, freqs=FREQS[:1])
    assert toas(path, fix_dm=True)[0].snr > 0.4 * plain(path, fix_dm=True).snr


def test_a_bright_burst_far_from_the_pulse_is_not_followed_as_jitter(tmp_path):
    rows = subints(np.zeros(16), 50)
    bursts = subints([0.3, 0.6], 500, template=gaussian_template(0.02))
    for i, burst in zip((5, 11), bursts, strict=True):
        data = rows[i].portrait.data + 20 * burst.portrait.data
        rows[i] = replace(rows[i], portrait=replace(rows[i].portrait, data=data))
    mlanlib.write_archive(tmp_path / "a", rows)
    (toa,) = toas(tmp_path / "a", errors="robust")
    assert toa.error < 1e-3 * PERIOD and abs(toa_pulls([toa])) < 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_stretch_that_was_zapped_whole_gives_no_toa(tmp_path):
    rows = subints(np.zeros(12), 50)
    rows[:4] = [replace(row, portrait=replace(row.portrait, weights=0)) for row in rows[:4]]
    mlanlib.write_archive(tmp_path / "a", rows)
    found = toas(tmp_path / "a", tsub=40, errors="robust")
    assert [toa.flags["subint"] for toa in found] == ["4", "8"]


def test_stretches_are_weighted_too_whatever_was_zapped(tmp_path):
    rng, rows = np.random.default_rng(0), subints(np.zeros(16), 50, gains=np.c_[[1, 0] * 8])
    weights = rng.uniform(0.5, 2, (16, 16)) * (rng.random((16, 16)) > 0.1)
    weights[5], weights[:, 3], weights[:8, 7] = 0, 0, 0
    rows = [
        replace(row, portrait=replace(row.portrait, weights=own))
        for row, own in zip(rows, weights, strict=True)
    ]
    mlanlib.write_archive(tmp_path / "a", rows)
    found, before = (toas(tmp_path / "a", tsub=40, method=m) for m in ("adaptive", "mlan"))
    assert [toa.flags["tobs"] for toa in found] == ["40.000", "30.000", "40.000", "40.000"]
    assert np.abs(toa_pulls(found)).max() < 4
    assert sum(toa.error for toa in found) < 0.8 * sum(toa.error for toa in before)


@pytest.mark.parametrize(("count", "nchan"), one_quick((2, 1), (2, 16), (12, 1), (300, 2)))
def test_few_or_many_cells(tmp_path, count, nchan):
    gains = np.arange(count)[:, None] < count / 2
    path = write_subints(tmp_path / "a", np.zeros(count), 40, gains=gains, freqs=FREQS[:nchan])
    (toa,) = toas(path, fix_dm=True)
    assert toa.error == pytest.approx(plain(path, fix_dm=True).error / 2**0.5, 0.2)
    assert abs(toa_pulls([toa])) < 4


def test_the_summary_is_bounded():
    summary = Blocks(10**5, np.ones((4, 1000), complex), fitted=True)
    assert summary.height.shape == (256, 4) and summary.profiles.shape == (256, 256)
