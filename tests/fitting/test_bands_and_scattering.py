from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    FREQS,
    PERIOD,
    TEMPLATE,
    archive,
    assert_same,
    gmodel,
    observation,
    pint_toas,
    pulls,
    simulated,
)

import mlanlib
from mlanlib import Epoch, MlanWarning, Portrait, measure, measure_toa
from mlanlib.io.predictor import Polyco, PolycoBlock
from mlanlib.likelihood import METHODS
from mlanlib.simulate import gaussian_template, simulate_portrait

HIGH = np.linspace(1200, 1500, 48)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"errors": "robust"}, {"fit_scattering": True}])
def test_a_split_portrait_gives_the_unsplit_result(method, options):
    whole = simulated(1000, scat_time=1e-4 * ("fit_scattering" in options))
    parts = [Portrait(whole.data[s], FREQS[s], PERIOD) for s in (slice(12), slice(12, None))]
    joint, single = (measure(p, TEMPLATE, method=method, **options) for p in (parts, whole))
    assert_same(joint, single, 0.1 if method == "adaptive" else 2e-3)  # each band learns alone
    assert (joint.snr, joint.gof) == pytest.approx((single.snr, single.gof), 1e-5)


def two_bands(late=0.0, predictor=True):
    """Bands 7.3 s apart, of a pulsar whose apparent period changes fast."""
    start, polyco = Epoch(59000, 0.0), Polyco([PolycoBlock(59000.0, 0, 100, 750, 60, (0, 0, 2))])
    bands = []
    for seconds, freqs, nbin, extra in ((0, FREQS, 128, 0), (7.3123, HIGH, 64, late)):
        turns = 100 * seconds + 2 * (seconds / 60) ** 2
        period = 1 / (100 + 4 * seconds / 3600)
        options = {"phase": 0.1 - turns + extra, "dm": 0.15, "ref_freq": 750, "noise": 0.03}
        portrait = simulate_portrait(TEMPLATE, freqs, nbin, period, **options, seed=nbin)
        bands.append(
            observation(portrait, start + seconds, predictor=polyco if predictor else None)
        )
    return bands


@pytest.mark.parametrize("predictor", [True, False])
def test_bands_are_referred_to_one_time(predictor):
    bands = two_bands(predictor=predictor)
    m = measure_toa(bands, TEMPLATE).measurement
    assert np.abs(pulls(m)).max() < 4
    assert m.dm_err < 0.7 * measure(bands[0].portrait, TEMPLATE).dm_err
    assert [band.residuals.shape for band in m.bands] == [(32, 128), (48, 64)]


@pytest.mark.parametrize("late", [0.003, 0.3])
def test_misaligned_templates_warn_and_an_offset_mends_them(late):
    with pytest.warns(MlanWarning) as caught:
        measure_toa(two_bands(late), TEMPLATE)
    assert "bands disagree" in str([str(w.message) for w in caught])
    mended = measure_toa(two_bands(late), TEMPLATE, offsets=[0, late]).measurement
    assert np.abs(pulls(mended)).max() < 4


def test_backend_delays_of_the_bands_are_applied():
    low, high = two_bands()
    early = replace(high, epoch=high.epoch + -1.342, backend_delay=1.342)
    assert_same(*(measure_toa([low, b], TEMPLATE).measurement for b in (high, early)))


def test_combine_pairs_by_time_and_keeps_the_unpaired(mlan, tmp_path):
    archive(tmp_path, "high.fits", Epoch(59000, 1005.25), freqs=HIGH, nbin=64)
    archive(tmp_path, "alone.fits", Epoch(59001))
    archive(tmp_path, "low.fits", seed=2)
    archive(tmp_path, "other.fits", freqs=HIGH, labels={"source": "J0000+0000"})
    names = ["high.fits", "alone.fits", "low.fits", "other.fits"]
    assert mlan("toas", *names, "-m", gmodel(tmp_path), "--combine", "-o", "o.tim")[0] == 0
    found = [(t.flags["name"], t.flags.get("combined")) for t in pint_toas("o.tim")]
    assert found == [("low.fits", "high.fits"), ("alone.fits", None), ("other.fits", None)]


def test_combine_pairs_subintegrations(tmp_path):
    for name, freqs, starts in (("low", FREQS, [0, 600, 1200]), ("high", HIGH, [605, 1205])):
        rows = [observation(simulated(freqs=freqs, seed=s), Epoch(59000, s)) for s in starts]
        mlanlib.write_archive(tmp_path / name, rows)
    paths = [tmp_path / "high", tmp_path / "low"]
    (outcome,) = mlanlib.measure_archives(paths, TEMPLATE, combine=True)
    assert [toa.flags["nch"] for toa in outcome.toas] == ["32", "80", "80"]


@pytest.mark.trial
@pytest.mark.parametrize("options", [{}, {"fix_scat_index": True, "errors": "robust"}])
def test_scattering_is_unbiased_with_honest_errors(options):
    found = []
    for seed in range(200):
        portrait = simulated(500, FREQS[::2], scat_time=2e-4, seed=seed)
        m = measure(portrait, TEMPLATE, fit_scattering=True, scat_ref_freq=750, **options)
        found.append([*pulls(m), (m.scattering.time - 2e-4) / m.scattering.time_err])
    assert np.abs(np.mean(found, axis=0)).max() < 0.25
    assert np.abs(np.std(found, axis=0) - 1).max() < 0.16


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("turns", [0.002, 0.02, 0.2])
@pytest.mark.parametrize("index", [-4.4, -3])
def test_scattering_needs_no_starting_guess(method, turns, index):
    template, time = gaussian_template(0.008), turns * PERIOD
    portrait = simulated(3000, nbin=256, template=template, scat_time=time, scat_index=index)
    m = measure(portrait, template, method=method, fit_scattering=True)
    s = m.scattering
    assert abs(s.time - time * (s.ref_freq / 750) ** index) < 4 * s.time_err < s.time
    assert abs(s.index - index) < 4 * s.index_err and np.abs(pulls(m)).max() < 4
    assert abs(m.covariance[2, 3]) < 1e-6 * s.time_err * s.index_err
    assert np.std(m.residuals / m.noise[:, None]) == pytest.approx(1, abs=0.05)


def test_the_misfit_of_a_held_index_is_not_learnt_as_noise():
    template = gaussian_template(0.02)
    portrait = simulated(5000, template=template, scat_time=1e-4, scat_index=-3)
    plain, adaptive = (
        measure(portrait, template, method=method, fit_scattering=True).scattering.index_err
        for method in ("mlan", "adaptive")
    )
    assert adaptive < 1.2 * plain


def test_an_unscattered_pulse_gives_an_upper_limit():
    toa = measure_toa(observation(simulated()), TEMPLATE, fit_scattering=True)
    assert float(toa.flags["scat_time_ul"]) > 0 and "scat_time" not in toa.flags
    assert np.abs(pulls(toa.measurement)).max() < 4


@pytest.mark.trial
def test_upper_limits_hold_a_faint_time():
    faint = measure(simulated(), TEMPLATE, fit_scattering=True).scattering.time_err
    portraits = (simulated(scat_time=faint, seed=seed) for seed in range(100))
    fits = [measure(p, TEMPLATE, fit_scattering=True, warn=False).scattering for p in portraits]
    assert np.mean([(s.upper_limit or np.inf) > faint for s in fits]) > 0.9


def test_one_unscattered_channel_gives_an_upper_limit_too():
    portrait = simulated(freqs=[750.0], start_dm=0.15)
    m = measure(portrait, TEMPLATE, fix_dm=True, fit_scattering=True)
    assert m.scattering.upper_limit < 1e-4 and abs(m.phase - 0.1) < 4 * m.phase_err
