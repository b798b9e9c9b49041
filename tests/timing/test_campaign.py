import numpy as np
import pytest
from helpers import TEMPLATE
from timing_helpers import FREQS, MJDS

import mlanlib
from mlanlib.timing import Imperfections, load_timing, simulate_campaign


@pytest.mark.trial
@pytest.mark.parametrize("site", ["geocenter", "gmrt"])
def test_archives_return_the_injected_model(par, tmp_path, request, site):
    if site == "gmrt":
        request.getfixturevalue("clocks")
    campaign = simulate_campaign(par, TEMPLATE, MJDS, FREQS, 128, snr=3000, site=site, seed=0)
    paths = campaign.write(tmp_path)
    start = load_timing(campaign.model, campaign.true_toas).model
    start.F0.value += 1e-11
    start.DECJ.value += 1e-6

    def fit(**options):
        outcomes = mlanlib.measure_archives(paths, TEMPLATE, **options)
        return load_timing(start, [outcome.toas[0] for outcome in outcomes]).fit()

    timing = fit()
    assert abs(timing.chi2 - timing.dof) < 3.5 * np.sqrt(2 * timing.dof)
    for name in ("F0", "F1", "RAJ", "DECJ", "DM"):
        found, true = timing.model[name], campaign.model[name]
        assert abs(found.quantity - true.quantity) < 4 * found.uncertainty
    assert np.abs((timing.toas.get_dms().value - 14.6) / timing.dm_errors).max() < 4
    assert fit(barycentric=False).chi2 > 100 * timing.dof


def test_each_imperfection_has_its_stated_size(par):
    def fits(**flaws):
        options = {"snr": 3000, "imperfections": Imperfections(**flaws), "seed": 0}
        campaign = simulate_campaign(par, TEMPLATE, MJDS[:20], FREQS, 128, **options)
        return campaign, [mlanlib.measure_toa(o, TEMPLATE) for o in campaign.observations]

    campaign, toas = fits(dm_noise=(-13, 3), jitter=3e-6)
    assert np.std([t.dm - 14.6 for t in toas] - campaign.dm_variations) < 0.2 * np.std(
        campaign.dm_variations
    )
    for toa, true, jitter in zip(toas, campaign.true_toas, campaign.jitter, strict=True):
        m = toa.measurement
        late = m.phase_at(400) - (true.epoch - toa.epoch) / m.period - m.phase
        assert abs(((late + 0.5) % 1 - 0.5) * m.period - jitter) < 1e-6
    powers = [t.measurement.noise**2 for t in fits(misfit=0.02)[1]]
    assert np.mean(powers) - 1 == pytest.approx((0.02 * 3000) ** 2 / 2048, 0.25)
    noise = np.array([t.measurement.noise for t in fits(interference=0.2)[1]])
    assert np.mean(noise > 5) == pytest.approx(0.2, abs=0.08)
    gains = np.array([t.measurement.amplitudes for t in fits(scintillation=15)[1]])
    assert np.mean(gains.std(axis=1) / gains.mean(axis=1)) > 0.5


def test_smooth_misfit_and_red_noise(par, campaign):
    flaws = Imperfections(dm_noise=(-13.3, 3.0), smooth_misfit=0.1, red_noise=(-12.5, 2.0))
    spoilt = simulate_campaign(
        par, TEMPLATE, MJDS, FREQS, 64, snr=1e5, imperfections=flaws, seed=0
    )
    assert np.array_equal(spoilt.dm_variations, campaign.dm_variations)
    wander = [a.epoch - b.epoch for a, b in zip(spoilt.true_toas, campaign.true_toas, strict=True)]
    # The power law's integral above 1/span, within the scatter of one realisation.
    year = 365.25 * 86400
    assert 0.3 < np.var(wander) / (1e-25 / 12 / np.pi**2 * year**2 * np.ptp(MJDS) / 365.25) < 6

    # A shift leaves the moduli of the harmonics alone, so they show the change of shape.
    true = np.abs(np.fft.rfft(TEMPLATE(FREQS, 64)))[:, 1:5]
    ratios = [np.abs(np.fft.rfft(o.portrait.data))[:, 1:5] / true for o in spoilt.observations]
    change = np.log(ratios) - np.log(ratios).mean(axis=2, keepdims=True)
    assert change.std() == pytest.approx(0.1 * np.sqrt(1 / 2 * 3 / 4), rel=0.15)
    assert np.diff(change, axis=1).std() < 0.5 * change.std()


def test_noise_with_a_memory(par):
    options = {"snr": 1e-3, "imperfections": Imperfections(noise_memory=0.5), "seed": 0}
    campaign = simulate_campaign(par, TEMPLATE, MJDS[:10], FREQS, 128, **options)
    noise = np.array([o.portrait.data for o in campaign.observations])
    lagged = [np.mean(noise * np.roll(noise, lag, axis=2)) for lag in range(3)]
    assert lagged == pytest.approx([1, 0.4, 0], abs=0.04)
