"""What goes into each fit of a batch, and its options."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import FREQS, TEMPLATE, archive, pulls
from subints import toa_pulls, write_subints

import mlanlib
from mlanlib import MlanError, measure_archives


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix_DM": True}, "did you mean fix_dm"),
        ({"method": "best"}, "method must be"),
        ({"site": "Backyard"}, "no telescope"),
        ({"flags": {"freq": "1"}}, "cannot name a flag"),
        ({"fscrunch": 1.5}, "fscrunch must"),
        ({"tsub": -1}, "tsub must"),
        ({"tsub": 60, "average": True}, "not both"),
        ({"narrowband": True, "ref_freq": 700}, "--nu_ref"),
        ({"offsets": [np.nan]}, "offsets must"),
    ],
)
def test_a_bad_option_is_refused_before_any_file_is_opened(options, message):
    with pytest.raises(MlanError, match=message):
        measure_archives(["missing.fits"], TEMPLATE, **options)


def test_averaging_to_a_length_of_time(tmp_path):
    path = write_subints(tmp_path / "a", np.zeros(11), 30)
    (outcome,), (single,) = (measure_archives([path], TEMPLATE, tsub=s) for s in (40, 1))
    found = [(toa.flags["subint"], toa.flags["tobs"]) for toa in outcome.toas]
    assert found == [("0", "40.000"), ("4", "40.000"), ("8", "30.000")] and len(single.toas) == 11
    assert np.abs(toa_pulls(outcome.toas)).max() < 4
    assert outcome.toas[0].error == pytest.approx(single.toas[0].error / 2, 0.15)


@pytest.mark.parametrize(("telescope", "fits"), [("GreenBank", 1), ("GB", 1), ("Parkes", 2)])
def test_bands_pair_under_any_name_of_their_site_and_pulsar(tmp_path, telescope, fits):
    place = {"position": (294.91, 21.58)}
    low = place | {"telescope": "GBT", "source": "B1937+21"}
    high = place | {"telescope": telescope, "source": "J1939+2134"}
    paths = [
        archive(tmp_path, "low", labels=low, freqs=FREQS[:16]),
        archive(tmp_path, "high", labels=high, freqs=FREQS[16:]),
    ]
    template = mlanlib.read_template(tmp_path / "t.gmodel")
    outcomes = list(measure_archives(paths, template, combine=True))
    assert [len(outcome.toas) for outcome in outcomes] == [1] * fits
    assert len(list(measure_archives(paths, template, combine=True, site="gbt"))) == 1


def test_threads_leave_the_warning_filters_alone(tmp_path):
    path = archive(tmp_path)
    template = mlanlib.read_template(tmp_path / "t.gmodel")
    for workers in (1, 8):  # the first run's imports may add filters
        before = list(warnings.filters)
        with ThreadPoolExecutor(workers) as pool:
            list(measure_archives([path] * 3 * workers, template, executor=pool))
    assert warnings.filters == before


def test_fscrunch_is_unbiased_when_the_header_dm_is_off(tmp_path):
    gains = np.random.default_rng(0).exponential(size=32)
    path = archive(tmp_path, snr=3000, amplitudes=gains, start_dm=0.12)
    template, fits = mlanlib.read_template(tmp_path / "t.gmodel"), []
    (outcome,) = mlanlib.measure_archives([path], template, fscrunch=4, on_fit=fits.append)
    assert np.abs(pulls(fits[0].measurement)).max() < 4 and not outcome.toas[0].warnings
    with pytest.warns(mlanlib.MlanWarning, match="average at the fitted DM"):
        mlanlib.measure(mlanlib.read_archive(path).portrait.average_channels(4), template)
