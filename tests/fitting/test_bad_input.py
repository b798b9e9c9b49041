"""Awkward arrays, each with its right outcome. Awkward files are in test_bad_files.py."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, assert_same, observation, one_quick, pulls, simulated

from mlanlib import (
    MlanError,
    MlanWarning,
    NoDetectionError,
    Portrait,
    Template,
    measure,
    measure_toa,
)
from mlanlib.likelihood import METHODS
from mlanlib.simulate import gaussian_template
from mlanlib.template import SplineTemplate


@pytest.mark.parametrize("nbin", [128, 100])
def test_dead_channels_are_dropped_and_counted(nbin):
    freqs = FREQS[::4]
    data, model = simulated(freqs=freqs, nbin=nbin).data.copy(), TEMPLATE(freqs, nbin)
    data[0, 5], data[2], model[6] = np.nan, 0.1, 3.3
    portrait = Portrait(data, freqs, PERIOD, weights=np.arange(8) != 4)
    m = measure(portrait, Template.from_array(model, freqs))
    assert m.dropped == 4 and m.used.tolist() == [False, True] * 4
    assert_same(m, measure(Portrait(data[1::2], freqs[1::2], PERIOD), TEMPLATE))


def test_infinite_and_masked_samples_kill_their_channel():
    data = np.ma.array(simulated().data, copy=True)
    data[1, 1], data[2, 2] = np.inf, np.ma.masked
    assert measure(Portrait(data, FREQS, PERIOD), TEMPLATE).dropped == 2


@pytest.mark.parametrize("dtype", ["f4", ">i2", "u2", "i8"])
def test_any_number_type(dtype):
    counts = np.rint(simulated().data * 3000 + 5000)
    fits = (measure(Portrait(d, FREQS, PERIOD), TEMPLATE) for d in (counts.astype(dtype), counts))
    assert_same(*fits, 1e-9)


@pytest.mark.parametrize("nbin", [127, 100, 96])
def test_untidy_grids(nbin):
    freqs = np.sort(np.random.default_rng(0).uniform(500, 1000, 32))[::-1]
    portrait, grid = simulated(1000, freqs, nbin), np.linspace(1010, 490, 45)
    m = measure(portrait, Template.from_array(TEMPLATE(grid, 256), grid))
    assert_same(m, measure(portrait, TEMPLATE), 0.02)
    assert np.abs(pulls(m)).max() < 4


def test_toas_do_not_jump_when_bins_are_averaged():
    fine, template = simulated(1e4, nbin=512), Template.from_array(TEMPLATE(FREQS, 512), FREQS)
    coarse = replace(fine, data=fine.data.reshape(32, 128, 4).mean(axis=2))
    a, b = measure(fine, template), measure(coarse, template)
    assert abs(a.phase - b.phase_at(a.ref_freq)) < 0.3 * a.phase_err


@pytest.mark.parametrize("kept", [np.arange(20), np.r_[0:8, 24:32]])
def test_template_that_covers_part_of_the_band(kept):
    template = Template.from_array(TEMPLATE(FREQS[kept], 128), FREQS[kept])
    with pytest.warns(MlanWarning, match=r"dropped \d+ channels that template .* not cover"):
        m = measure(simulated(), template)
    assert m.used[kept].all() and m.dropped >= 8
    with pytest.raises(MlanError, match="give a template for this band"):
        measure(simulated(freqs=FREQS + 1000), template)


def test_a_spline_extrapolates_only_so_far():
    low, high = TEMPLATE([500, 900], 128)
    spline = SplineTemplate(low, [high - low], [500, 500, 900, 900], [[0, 1]], 1)
    with pytest.warns(MlanWarning) as caught:
        m = measure(simulated(), spline)
    assert [str(w.message).split()[0] for w in caught] == ["dropped", "extrapolated"]
    assert m.used.tolist() == (FREQS <= 960).tolist()
    assert_same(m, measure(replace(simulated(), weights=m.used), TEMPLATE))


def test_template_of_another_pulsar():
    data = observation(simulated())
    with pytest.warns(MlanWarning, match=r"J1234\+5678.*J0437-4715"):
        measure_toa(data, replace(TEMPLATE, source="J0437-4715"))
    assert not measure_toa(data, replace(TEMPLATE, source="PSR 1234+56")).warnings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("errors", ["hessian", "robust"])
@pytest.mark.parametrize(("phase", "dm"), [(0, 0), (0.1, 0.15)])
def test_noise_free_data(method, errors, phase, dm):
    data = observation(simulated(noise=0, phase=phase, dm=dm))
    with pytest.warns(MlanWarning, match="no noise"):
        toa = measure_toa(data, TEMPLATE, method=method, errors=errors, barycentric=False)
    words = str(toa).split()
    assert float(words[3]) > 0 and float(words[8]) > 0 and not {"nan", "inf"} & set(words)
    assert toa.dm == pytest.approx(dm, abs=1e-8)


@pytest.mark.parametrize("nchan", one_quick(4, 64, 1024))
@pytest.mark.parametrize("echo", [0, 0.9])
def test_pure_noise_is_no_detection(nchan, echo):
    rng, freqs = np.random.default_rng(0), np.linspace(500, 1000, nchan)
    for template in [TEMPLATE, gaussian_template(0.01)] * 5:
        white = rng.normal(size=(nchan, 64))
        with pytest.raises(NoDetectionError):
            measure(Portrait(white + echo * np.roll(white, 1, 1), freqs, PERIOD), template)


@pytest.mark.parametrize("turns", [0.5, -0.55, 1.2, -3, 7])
@pytest.mark.parametrize("snr", [60, 1000])
def test_a_dm_at_or_past_the_edge_is_found_and_reported(turns, snr):
    dm = turns * PERIOD * 2.41e-4 / (500**-2 - 1000**-2)
    with pytest.warns(MlanWarning, match="edge of the search"):
        m = measure(simulated(snr, np.linspace(500, 1000, 128), dm=dm), TEMPLATE)
    assert np.abs(pulls(m, dm=dm)).max() < 4


def test_one_live_channel():
    portrait = replace(simulated(start_dm=0.15), weights=np.arange(32) == 7)
    with pytest.raises(MlanError, match="--fix_DM"):
        measure(portrait, TEMPLATE)
    m = measure(portrait, TEMPLATE, fix_dm=True)
    assert m.ref_freq == pytest.approx(FREQS[7]) and abs(m.phase_at(750) - 0.1) < 4 * m.phase_err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"freqs": FREQS * 1e6}, "freqs.*Hz"),
        ({"freqs": FREQS / 1e3}, "freqs.*GHz"),
        ({"freqs": FREQS * u.s}, "freqs"),
        ({"freqs": -FREQS}, "freqs"),
        ({"data": np.ones((128, 32))}, "data.*transpose"),
        ({"data": np.ones((32, 4))}, "data has 4 phase bins"),
        ({"data": np.ones((32, 64), complex)}, "data.*complex"),
        ({"period": 0}, "period"),
        ({"period": -1}, "period"),
        ({"dm": np.nan}, "dm"),
        ({"weights": [1, 2]}, "weights"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(MlanError, match=message):
        replace(simulated(), **change)


@pytest.mark.parametrize(
    "option",
    [
        {"errors": "x"},
        {"ref_freq": 1.4},
        {"dm_range": -1},
        {"dm_range": 1e6},
        {"noise_fraction": 2},
    ],
)
def test_wrong_options_are_named(option):
    with pytest.raises(MlanError, match=next(iter(option))):
        measure(simulated(), TEMPLATE, **option)


def test_quantities_are_converted():
    plain = simulated()
    portrait = Portrait(plain.data * u.Jy, FREQS / 1e3 * u.GHz, 10 * u.ms, 0 * u.pc / u.cm**3)
    assert_same(*(measure(p, TEMPLATE, ref_freq=0.7 * u.GHz) for p in (portrait, plain)))
