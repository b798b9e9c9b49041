"""Folders with several backends, overlapping receivers, and copies."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from seasons import (
    HIGH,
    LOW,
    QUICK,
    QUICK_WORDS,
    channels,
    pulls,
    saved,
    seen,
    timed,
    with_fewer_bins,
)

import mlanlib
from mlanlib import MlanError, MlanWarning, build_template
from mlanlib.batch import copies_among
from mlanlib.template import BandedTemplate, GaussianTemplate, SplineTemplate

SHARP = GaussianTemplate([[0.5, 0, 0.012, 0, 1, 0], [0.42, 0, 0.06, 0, 0.4, 0]], 1000)
NARROW = channels(700, 764), channels(1241, 1497), channels(2588, 3612)
WIDE = channels(704, 4032, 64)


@pytest.mark.parametrize(("fine_snr", "smeared"), [(300, True), (100, True), (300, False)])
def test_fewer_bins_do_not_dilute_the_higher_harmonics(fine_snr, smeared):
    coarse = [seen(LOW, day, nbin=256 if smeared else 64, pulse=SHARP) for day in range(1, 5)]
    folder = [seen(LOW, 0, fine_snr, 256, pulse=SHARP), *(with_fewer_bins(o, 64) for o in coarse)]
    template = build_template(folder, iterations=2)
    ours, true = (np.abs(np.fft.rfft(t(LOW, 256))).mean(axis=0) for t in (template, SHARP))
    assert ours[10:51:10] / true[10:51:10] * true[1] / ours[1] == pytest.approx(1, abs=0.2)
    assert template.scattering is None and template.shapes is None


def test_the_brightest_archive_does_not_limit_the_bins():
    template = build_template([seen(LOW, 0, 1000), seen(LOW, 1, 30, nbin=128)], **QUICK)
    assert len(template.mean_profile) == 128


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.trial) for seed in range(1, 6))]
)
def test_one_faint_wide_archive_joins_no_receivers(seed):
    size = 6 if seed else 2
    receivers = [
        [seen(freqs, 10 * i + day, seed=seed) for day in range(size)]
        for i, freqs in enumerate(NARROW)
    ]
    wide = [seen(WIDE, 50, snr=100, seed=seed)]
    template = build_template(sum(receivers, wide), **({} if seed else QUICK))
    zeros = set()
    for observations in (*receivers, wide):
        toas = timed(observations, template)
        dm_pulls = pulls(toas)[1]
        assert np.abs(dm_pulls - dm_pulls.mean()).max() < 3.5
        assert not {"uncovered", "extrapolated"} & set(toas[0].doubts)
        zeros |= {toa.flags["zero"] for toa in toas}
    assert len(zeros) == 4


def test_bright_wide_archives_take_in_a_narrow_receiver():
    wide = [seen(channels(1100, 1900, 24), day, snr=1500) for day in range(2)]
    narrow = [seen(HIGH, day, snr=100) for day in range(2, 5)]
    template = build_template(wide + narrow, **QUICK)
    toas = timed(wide + narrow, template)
    assert len({toa.flags["zero"] for toa in toas}) == 1
    assert np.abs(pulls(toas[2:])[1]).max() < 3.5


def test_an_archive_takes_the_closest_band_that_reaches_over_it():
    def flat(low, high):
        knots = np.repeat([low, high], 2)
        return SplineTemplate(SHARP([800], 64)[0], np.zeros((0, 64)), knots, np.zeros((0, 2)), 1)

    template = BandedTemplate((flat(700, 4000), flat(1150, 1500)), (1, 2))
    ranges = (1150, 1500), (1100, 1550), (1250, 1650), (700, 4000)
    chosen = [template.for_band(channels(*ends, 32)).span[0] for ends in ranges]
    assert chosen == [1150, 1150, 1150, 700]
    template = BandedTemplate((flat(900, 2100), flat(1150, 1500)), (1, 2))
    assert template.for_band(channels(1250, 1650, 32)).span[0] == 900


def test_an_archive_that_is_left_out_bridges_nothing():
    lower, upper, bridge = (seen(channels(f, f + 200), f) for f in (1200, 1400, 1300))
    noise = np.random.default_rng(0).normal(size=(8, 64))
    bridge = replace(bridge, portrait=replace(bridge.portrait, data=noise))
    with pytest.warns(MlanWarning, match="left out"):
        template = build_template([lower, bridge, upper], **QUICK)
    assert len(template.bands) == len(set(template.ties)) == 2


@pytest.mark.parametrize("built_from", [2, 3])
def test_a_tie_holds_for_the_backends_that_made_it(built_from, tmp_path):
    pairs = [[seen(LOW, day), seen(HIGH, day)] for day in range(2)]
    pairs.append([seen(LOW, 2), seen(HIGH, 2, late=5e-6, backend="new")])
    mlanlib.write_template(
        tmp_path / "t.npz", build_template(sum(pairs[:built_from], []), **QUICK)
    )
    template = mlanlib.read_template(tmp_path / "t.npz")
    first, second, new = timed(pairs, template)
    assert ["tie" in toa.doubts for toa in (first, second, new)] == [False, False, True]
    assert "unknown_old, not unknown_new" in str(new.warnings)
    assert first.flags["zero"] == second.flags["zero"] != new.flags["zero"]
    (alone,) = timed(pairs[2][1:], template)
    assert alone.flags["zero"] == first.flags["zero"] and "tie" not in alone.doubts


def test_an_old_tie_of_unknown_backends_is_taken_for_the_earliest():
    pairs = [[seen(LOW, 0), seen(HIGH, 0)], [seen(LOW, 1), seen(HIGH, 1, backend="new")]]
    old = build_template(pairs[0], **QUICK)
    old = replace(old, bands=tuple(replace(band, tied_system="") for band in old.bands))
    new = build_template(pairs[1] + pairs[0], align_to=old, **QUICK)
    assert ["tie" in toa.doubts for toa in timed(pairs, new)] == [False, True]


def test_copies_are_known_by_their_noise(mlan):
    whole = seen(channels(700, 900, 16), 0, nbin=128)
    p = whole.portrait
    files = {
        "fewer_bins": with_fewer_bins(whole, 64),
        "whole": whole,
        "fewer_channels": replace(whole, portrait=p.average_channels(2)),
        "zapped": replace(whole, portrait=replace(p, weights=np.arange(16) % 2)),
        "other_noise": seen(p.freqs, 0, nbin=128, seed=1),
    }
    for name, one in files.items():
        mlanlib.write_archive(name, one)
    found = copies_among([*files, "absent"])
    assert {place: copy.original for place, copy in found.items()} == dict.fromkeys(
        [0, 2, 3], "whole"
    )


@pytest.mark.usefixtures("blank_figures")
def test_the_commands_take_each_observation_once_or_say_so(mlan):
    low, brightest, high = saved([seen(LOW, 0), seen(LOW, 1, 400), seen(HIGH, 0)])
    shutil.copy(low, "copy.ar")
    names = low, low, "copy.ar", brightest, high
    status, _, err = mlan("template", *names, "-o", "t.npz", *QUICK_WORDS)
    assert status == 0 and "from 2 archives" in err and f"it is {brightest}" in err
    assert "more than once" in err and f"copy.ar: holds the same observation as {low}" in err
    once = build_template(Path(".").glob("*_*.ar"), **QUICK)  # and Python builds the same
    stored = mlanlib.read_template("t.npz")
    np.testing.assert_allclose(once(LOW, 64), stored(LOW, 64), atol=1e-8)

    status, out, err = mlan("toas", low, high, "copy.ar", "-m", "t.npz", "--combine")
    assert status == 0 and out.count("-pp_dm ") == 1 and "skipped: copy.ar" in err
    assert "count twice" in mlan("toas", low, "copy.ar", "-m", "t.npz", "-o", "a.tim")[2]
    again = mlan("toas", f"./{low}", brightest, "-m", "t.npz", "-o", "a.tim", "--append")
    assert "held 1 TOA of the same data" in again[2]


def test_a_portrait_given_twice_counts_once_and_bands_need_no_times():
    low, high = seen(LOW, 0).portrait, seen(HIGH, 0).portrait
    with pytest.warns(MlanWarning, match="portrait 2 was left out: it is a copy"):
        template = build_template([low, high, low], **QUICK)
    assert [band.provenance.archives for band in template.bands] == [
        ("portrait 0",),
        ("portrait 1",),
    ]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "no portrait"),
        (3, "give a list"),
        ([3], "item 0"),
        (iter([seen(LOW, 0)]), "generator"),
    ],
)
def test_what_is_not_data_is_refused(data, cause):
    with pytest.raises(MlanError, match=cause):
        build_template(data)
