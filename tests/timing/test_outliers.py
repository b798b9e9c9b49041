import numpy as np
import pytest
from noise_helpers import K, exact_toas, loaded, noise

from mlanlib import MlanError
from mlanlib.timing import load_timing


@pytest.fixture(scope="module")
def toas(campaign):
    return exact_toas(campaign.model, 120, 2)


@pytest.mark.trial
def test_only_bad_toas_are_named_under_strong_noise(campaign, toas):
    offsets = noise(toas, np.random.default_rng(0), (-12.5, 4), (-13, 3), efac=1.5)
    timing = loaded(campaign.model, toas, offsets).fit()
    assert timing.weighted_rms > 5e-6 and not len(timing.outliers())
    # Several in one system, one so far off that it would hide the others; and a DM.
    offsets[0, [10, 25, 40]] += [1e-3, 30e-6, -30e-6]
    offsets[1, 90] += 15 * toas[90].dm_err
    assert loaded(campaign.model, toas, offsets).outliers().tolist() == [10, 25, 40, 90]


@pytest.mark.trial
def test_a_change_of_dm_that_dmx_follows_is_no_outlier(campaign, toas, tmp_path):
    offsets = noise(toas, np.random.default_rng(0), (-20, 4), (-20, 3))
    offsets[:, 30] += [K * 0.01 / toas[30].freq ** 2, 0.01]
    day = toas[30].epoch.mjd
    window = f"DMX_0001 0 1\nDMXR1_0001 {day - 0.1}\nDMXR2_0001 {day + 0.1}\n"
    (tmp_path / "a.par").write_text(campaign.model.as_parfile() + window)
    timing = loaded(tmp_path / "a.par", toas, offsets)
    assert not len(timing.outliers()) and timing.without_dmx().outliers().tolist() == [30]


@pytest.mark.trial
def test_the_pars_own_errors_are_respected(campaign, toas, tmp_path):
    offsets = noise(toas, np.random.default_rng(0), (-20, 4), (-20, 3))
    offsets[0, 30] = 10 * toas[30].error
    (tmp_path / "a.par").write_text(campaign.model.as_parfile() + "EFAC -f S0 3\n")
    timing = loaded(tmp_path / "a.par", toas, offsets)
    assert not len(timing.outliers()) and timing.without_noise().outliers().tolist() == [30]


@pytest.mark.trial
def test_a_time_that_chance_cannot_explain_is_named(campaign, toas):
    offsets = noise(toas, np.random.default_rng(0), (-20, 4), (-20, 3))
    offsets[0, 30] = 4.8 * toas[30].error
    timing = loaded(campaign.model, toas, offsets)
    assert timing.outliers().tolist() == [30] and not len(timing.outliers(5.5))


@pytest.mark.trial
def test_a_small_system_is_judged_leniently(campaign, toas):
    toas = toas[:60] + toas[60::10]
    offsets = noise(toas, np.random.default_rng(0), (-20, 4), (-20, 3))
    offsets[1, 60:] = np.array([0.5, -0.5, 9, 0.5, -0.5, 0.5]) * [t.dm_err for t in toas[60:]]
    assert not len(loaded(campaign.model, toas, offsets).outliers())


@pytest.mark.trial
def test_no_published_toa_of_b1855_is_named(fetch, clocks):
    files = (fetch(f"B1855+09/B1855+09.12yv4.wb.{end}") for end in ("par", "tim"))
    assert not len(load_timing(*files, ephem="DE440").outliers())


def test_too_few_toas_and_a_bad_threshold(load):
    timing = load(free=["F0", "F1", "DM", "RAJ", "DECJ"]).drop([0, 1])
    assert not len(timing.outliers())
    with pytest.raises(MlanError, match="threshold must be a positive"):
        timing.outliers(0)
