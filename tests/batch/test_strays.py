"""One subintegration that is unlike the rest: late, retuned or unreadable."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PERIOD, TEMPLATE, one_quick
from subints import FREQS, subints, toa_pulls, write_subints

import mlanlib
from mlanlib._subintegrations import Phases
from mlanlib._subintegrations._band_jitter import UNKNOWN
from mlanlib._subintegrations._strays import find_strays

LATE = 3 / 128


def outcome(path, **options):
    (found,) = mlanlib.measure_archives(path, TEMPLATE, errors="robust", **options)
    return found


def with_strays(path, rows, seed=0):
    """Sixteen subintegrations, of which ``rows`` are 20 times as bright and three bins late."""
    stray = np.isin(np.arange(16), rows)
    return write_subints(path, LATE * stray, 50, seed, gains=np.where(stray, 20, 1)[:, None])


@pytest.mark.parametrize("rows", one_quick([0], [7], [15], [3, 4, 11]), ids=str)
def test_an_adaptive_average_leaves_bright_strays_out(tmp_path, rows):
    (toa,) = outcome(with_strays(tmp_path / "a", rows), method="adaptive", average=True).toas
    assert abs(toa_pulls([toa])) < 3.5 and toa.error < 2.5e-6
    (note,) = (note for note in toa.warnings if note.kind == "stray")
    words = note.split()
    assert int(words[4]) in rows and "left out" in note
    assert float(words[6]) == pytest.approx(LATE * PERIOD * 1e6, rel=0.05)


def test_a_plain_average_counts_them_in_its_error(tmp_path):
    (toa,) = outcome(with_strays(tmp_path / "a", [7]), average=True).toas
    assert "stray" in toa.doubts and "left out" not in str(toa.warnings)
    assert toa.error == pytest.approx(LATE * PERIOD * 20 / 35, rel=0.1)
    assert abs(toa_pulls([toa])) < 1.3


def test_alone_a_stray_is_timed_where_it_is_and_doubted(tmp_path):
    toas = outcome(with_strays(tmp_path / "a", [7])).toas
    assert [i for i, toa in enumerate(toas) if "stray" in toa.doubts] == [7]
    assert abs(toa_pulls(toas[7:8], LATE)) < 4 and not any(toa.jitter for toa in toas)


@pytest.mark.trial
@pytest.mark.parametrize("count", [5, 8, 20])
@pytest.mark.parametrize("jitter", [0, 1, 10])
def test_noise_and_jitter_seldom_make_one(count, jitter):
    rng, found = np.random.default_rng(0), 0
    for _ in range(100):
        errors = 1e-4 * rng.lognormal(0, 0.5, count)
        offsets = rng.normal(0, np.hypot(errors, 1e-4 * jitter))
        phases = Phases(np.arange(count), offsets, errors**2, np.ones(count))
        found += find_strays(phases, UNKNOWN).any()
    assert found <= 2


def test_a_retuned_subintegration_hides_no_jitter_and_gets_it_too(tmp_path):
    phases = 0.003 * np.random.default_rng(0).standard_normal(12)
    rows = subints(phases, 100)
    mlanlib.write_archive(tmp_path / "alike", rows)
    rows[5] = subints(phases, 100, freqs=FREQS + 40)[5]
    mlanlib.write_archive(tmp_path / "retuned", rows)
    alike, retuned = (outcome(tmp_path / name).toas for name in ("alike", "retuned"))
    assert [t.error for t in retuned] == pytest.approx([t.error for t in alike], rel=0.15)
    assert min(toa.jitter for toa in retuned) > 0.5 * phases.std() * PERIOD
    assert "differ in frequency" in outcome(tmp_path / "retuned", average=True).failures[0]


def test_jitter_that_cannot_be_measured_is_a_doubt(tmp_path):
    # The last two follow the leap second at the end of MJD 57753.
    start = mlanlib.Epoch(57753, 86400 - 80)
    rows = [replace(row, epoch=start + row.epoch.seconds) for row in subints(np.zeros(10), 50)]
    mlanlib.write_archive(tmp_path / "a", rows)
    found = outcome(tmp_path / "a")
    assert len(found.toas) == 8 and len(found.failures) == 2
    assert all(toa.doubts == ("no_jitter",) and "leap" in toa.warnings[0] for toa in found.toas)


@pytest.mark.trial
def test_in_a_long_archive_the_strays_block_is_named(tmp_path):
    stray = np.arange(600) == 302
    gains = np.where(stray, 30, 1)[:, None]
    path = write_subints(tmp_path / "a", 0.02 * stray, 30, gains=gains, freqs=FREQS[::8])
    assert "subintegration 300 to 302 is" in str(outcome(path, average=True).toas[0].warnings)


def test_a_template_warns_of_a_stray_that_it_averages_in(tmp_path):
    paths = [with_strays(tmp_path / "late", [7]), with_strays(tmp_path / "sound", [], seed=1)]
    with pytest.warns(mlanlib.MlanWarning) as caught:
        mlanlib.build_template(paths, iterations=1, scattering=False, shapes=False)
    (words,) = (str(w.message) for w in caught if "far from the others'" in str(w.message))
    assert words.startswith(str(paths[0]))
