"""Each warning fires for its own cause, and not for harmless noise."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, noisy, observation, pulls, reshaped, simulated

from mlanlib import (
    Archive,
    MlanWarning,
    NoDetectionError,
    Template,
    make_likelihood,
    measure,
    measure_toa,
)
from mlanlib.doubts import KINDS
from mlanlib.likelihood import METHODS
from mlanlib.simulate import gaussian_template, noise_for_snr, simulate_portrait
from mlanlib.template import SplineTemplate

K = np.arange(129)
NOISES = {
    "white": 1.0,
    "red": 1 + 30 / np.maximum(K, 1) ** 2,
    "bins finer than the samples": np.sinc(K / 32) ** 2,
    "blue": np.abs(1 - 0.5 * np.exp(2j * np.pi * K / 256)) ** 2,
}


def doubts(portrait, template=TEMPLATE, **options):
    return measure(portrait, template, warn=False, **options).doubts


@pytest.mark.trial
@pytest.mark.parametrize("noise", NOISES)
def test_coloured_noise_raises_no_doubt(noise):
    rng, clean = np.random.default_rng(0), simulated(nbin=256, noise=0)
    raised = [doubts(noisy(clean, 150, rng, NOISES[noise])) for _ in range(150)]
    assert sum(map(bool, raised)) < 0.02 * len(raised)


def test_a_template_with_noise_of_its_own_is_no_change_of_shape():
    rng, model = np.random.default_rng(0), TEMPLATE(FREQS, 128)
    rough = Template.from_array(
        model + rng.normal(0, noise_for_snr(model, 300), model.shape), FREQS
    )
    m = measure(simulated(500), rough)
    assert m.gof > 2


@pytest.mark.parametrize(
    ("order", "snr"),
    [(np.random.default_rng(0).permutation(16), 300), (np.arange(256)[::-1], 150)],
    ids=["bright and shuffled", "faint and reversed"],
)
def test_channels_in_the_wrong_order_leave_a_pulse_over(order, snr):
    template, freqs = gaussian_template(0.01), np.linspace(500, 1000, len(order))
    portrait = simulated(snr, freqs, template=template, dm=3, start_dm=3)
    assert "leftover" in doubts(replace(portrait, freqs=freqs[order]), template)


def test_a_change_of_shape_is_named_with_its_size():
    rng, clean = np.random.default_rng(0), simulated(noise=0)
    raised = [doubts(noisy(reshaped(clean, 0.03, rng), 500, rng)) for _ in range(20)]
    assert raised.count(("shape",)) >= 18
    # A Gaussian wider by e differs by e / 2^0.5 of itself, to first order.
    wider = simulated(3000, template=gaussian_template(0.0208))
    with pytest.warns(
        MlanWarning, match=r"shape differs .* about 2\.[6-9]%; only --errors robust"
    ):
        measure(wider, gaussian_template(0.02))


def test_a_change_that_cancels_over_the_band_is_seen_and_counted():
    rng, clean = (
        np.random.default_rng(0),
        simulated(noise=0, dm=0, template=gaussian_template(0.02)),
    )
    change = reshaped(clean, 0.1, rng).data - clean.data
    tilted = replace(clean, data=clean.data + change - change.mean(axis=0))
    m = measure(noisy(tilted, 500, rng), gaussian_template(0.02), warn=False)
    assert m.doubts == ("shape",) and m.error_ratio > 2


def interfered(pulse, interference, seed=0):
    """A slow pulsar at DM 200, whose sweep is a tenth of a turn, and a hum in every channel."""
    template, freqs = gaussian_template(0.01), np.linspace(1400, 1500, 32)
    options = {"dm": 200, "start_dm": 200, "amplitudes": pulse, "seed": seed}
    portrait = simulate_portrait(template, freqs, 128, 0.5, **options)
    hum = interference * np.random.default_rng(seed + 1).normal(size=128)
    return replace(portrait, data=portrait.data + hum), template


@pytest.mark.parametrize("options", [{}, {"fix_dm": True}])
@pytest.mark.parametrize(("pulse", "interference"), [(0, 3), (0, 0.4), (2, 1), (20, 1)])
def test_undispersed_interference_is_named(pulse, interference, options):
    for seed in range(5):
        try:
            assert doubts(*interfered(pulse, interference, seed), **options) == ("interference",)
        except NoDetectionError as error:
            assert "undispersed interference" in str(error)


def test_interference_far_fainter_than_the_pulse_is_named_if_it_moves_the_fit():
    options = {"dm": 3, "start_dm": 3, "noise": 1, "amplitudes": 50, "seed": 0}
    portrait = simulate_portrait(TEMPLATE, FREQS, 128, PERIOD, **options)
    hum = 7.5 * np.exp(-0.5 * ((np.arange(128) / 128 - 0.5) / 0.02) ** 2)
    assert doubts(replace(portrait, data=portrait.data + hum)) == ("interference",)


def test_a_wrong_header_dm_or_a_clean_pulse_is_not_interference():
    portrait, template = interfered(5, 0)
    for dm in (200, 100, 400):
        assert doubts(replace(portrait, dm=dm), template) == ()


@pytest.mark.parametrize("name", ["J1740-3015", "J1243-6423"])
def test_real_interference_gives_no_silent_toa(fetch, name):
    causes = Counter()
    with Archive(fetch(f"other/{name}_iar.fits")) as archive:
        for p in (o.portrait for o in archive):
            try:
                m = measure(p, gaussian_template(0.006), warn=False)
            except NoDetectionError as error:
                causes["interference" in str(error)] += 1
                continue
            assert m.warnings or abs(m.dm - p.dm) < 6 * m.dm_err
            causes["interference" in m.doubts] += 1
    assert causes[True] > 50


def test_a_negative_scattering_time_is_no_upper_limit():
    sharp = gaussian_template(0.02)
    model = simulate_portrait(sharp, FREQS, 128, PERIOD, scat_time=3e-5, noise=0).data
    portrait, scattered = simulated(1000, template=sharp), Template.from_array(model, FREQS)
    m = measure(portrait, scattered, fit_scattering=True, warn=False)
    assert "scat_negative" in m.doubts and m.scattering.upper_limit is None
    m = measure(portrait, scattered.with_scattering(3e-5, 750), fit_scattering=True)
    assert 0 < m.scattering.upper_limit < 1.5e-5


def test_scattering_on_top_of_a_templates_own_is_doubted():
    sharp = gaussian_template(0.02)
    model = simulate_portrait(sharp, FREQS, 128, PERIOD, scat_time=2e-4, noise=0).data
    portrait = simulated(1000, template=sharp, scat_time=3e-4)
    unaware = Template.from_array(model, FREQS)
    assert "scat_unknown" in doubts(portrait, unaware, fit_scattering=True)
    assert doubts(portrait, unaware.with_scattering(2e-4, 750), fit_scattering=True) == ()


def test_kinds_reach_the_tim_line_and_survive_a_worker_process():
    low, high = TEMPLATE([500, 900], 128)
    spline = SplineTemplate(low, [high - low], [500, 500, 900, 900], [[0, 1]], 1)
    toa = pickle.loads(pickle.dumps(measure_toa(observation(simulated()), spline, warn=False)))
    assert toa.doubts == ("uncovered", "extrapolated")
    assert "-warnings 2 -doubts uncovered+extrapolated" in str(toa)
    for kind, warning in zip(toa.doubts, toa.warnings, strict=True):
        assert isinstance(warning, str) and warning.endswith(KINDS[kind].remedy)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nchan", [1, 2, 3, 32])
@pytest.mark.parametrize("sigma", [0.004, 0.03])
def test_a_wrong_template_is_doubted_by_every_method(method, nchan, sigma):
    portrait = simulated(500, np.linspace(500, 1000, nchan), 256, dm=0)
    options = {"method": method, "fix_dm": nchan == 1, "min_significance": 0}
    found = doubts(portrait, gaussian_template(sigma), **options)
    assert {"misfit", "shape", "leftover"} & set(found)


@pytest.mark.parametrize("method", ["mlan", "adaptive"])
def test_a_header_dm_far_off_is_mended_by_the_templates_or_named(method):
    portrait = simulated(300, np.linspace(500, 1000, 64), 256, dm=30.73, start_dm=1.9)
    m = measure(portrait, replace(TEMPLATE, dm=30.7), method=method, warn=False)
    assert m.doubts == ("header_dm",) and np.abs(pulls(m, dm=30.73)).max() < 4
    try:
        advice = measure(portrait, TEMPLATE, method=method, warn=False).warnings
    except NoDetectionError as error:
        advice = [str(error)]
    assert any("check the DM" in line for line in advice)


def test_advice_that_was_followed_is_not_given():
    wider, faint = simulated(3000, template=gaussian_template(0.021)), simulated(12, nbin=1024)
    (note,) = measure(wider, gaussian_template(0.02), errors="robust", warn=False).warnings
    assert "--fit_scat" in note and "--errors robust" not in note
    noise = np.random.default_rng(0).normal(0, 0.05, (32, 1024))
    rough = Template.from_array(TEMPLATE(FREQS, 1024) + noise, FREQS)
    for template, advised in (rough, True), (replace(rough, smoothed=True), False):
        m = measure(faint, template, warn=False)
        assert "faint" in m.doubts and ("smooth template" in " ".join(m.warnings)) == advised


def test_dropping_channels_keeps_the_doubt_about_the_headers_dm():
    portrait = simulated(300, nbin=256, dm=30.73, start_dm=1.9)
    data = portrait.data.copy()
    data[3] += 5 * data[3].std() * np.sin(2 * np.pi * 5 * np.arange(256) / 256)
    template = replace(TEMPLATE, dm=30.7)
    m = measure(replace(portrait, data=data), template, drop_nonwhite=True, warn=False)
    assert m.nonwhite == (FREQS[3],) and m.doubts == ("header_dm",)


@pytest.mark.parametrize("late", [0, 0.01])
def test_a_band_of_one_channel_is_checked_against_the_others(late):
    lone = simulated(freqs=[1400.0], phase=0.1 + late, seed=2)
    assert ("bands" in doubts([simulated(), lone])) == bool(late)
    # Two channels alone fix a phase and a DM, and leave nothing to check.
    assert "bands" not in doubts([simulated(freqs=[700.0]), lone])


def test_an_adaptive_fit_that_fails_is_called_what_it_is(monkeypatch):
    monkeypatch.setattr("mlanlib.fitting._adapt.refine", lambda *_: None)
    toa = measure_toa(observation(simulated()), TEMPLATE, method="adaptive", warn=False)
    assert toa.flags["method"] == "mlan" and toa.doubts == ("not_adaptive",)
    assert toa.measurement.dm == measure(simulated(), TEMPLATE).dm
    with pytest.warns(MlanWarning, match="so MLAN was used"):
        make_likelihood(simulated(), TEMPLATE, method="adaptive")


def test_a_band_whose_header_has_another_dm_does_not_disagree():
    low, high = (simulated(freqs=f, dm=30, start_dm=30) for f in (FREQS[:16], FREQS[16:]))
    assert doubts([low, replace(high, dm=80)]) == ()
