"""A zero point is known by content, is kept in files, and can be handed on to a new template."""

import gzip
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import editing, gmodel
from seasons import HIGH, LOW, PULSE, QUICK, QUICK_WORDS, TOP, mean_step, saved, seen, timed

import mlanlib
from mlanlib import MlanError, MlanWarning, Template, build_template, datasets
from mlanlib import read_template as read
from mlanlib.template import GaussianTemplate, fingerprint

RELEASED = Path(__file__).parents[1] / "released"
FIRST = [seen(LOW, day) for day in range(2)]
BOTH = [*FIRST, seen(LOW, 2, snr=400)]  # the brightest has changed


@pytest.fixture(scope="module")
def old():
    return build_template(FIRST, **QUICK)


def test_fingerprints_never_change():
    """Tim files hold them for years, and are read on other machines."""
    assert fingerprint([[1.0, -0.0], 2]) == fingerprint([np.array([1, 0], ">f8"), [2.0]])
    ids = [read(RELEASED / "d4e735a" / name).zero_id for name in ("template.npz", "day1.fits")]
    assert [*ids, PULSE.zero_id] == ["zc795887d", "zb8e132b5", "z48b61a79"]


def test_names_do_not_matter_and_profiles_do(old, tmp_path):
    inherited = old.with_zero_id("z0")
    for template in (old, inherited):
        for name in ("a.npz", "a.spl"):
            mlanlib.write_template(tmp_path / name, template, overwrite=True)
            assert read(tmp_path / name).zero_id == template.zero_id
    assert replace(inherited, name="other").with_scattering(1e-6, 800).zero_id == "z0"
    rolled = replace(inherited, mean_profile=np.roll(old.mean_profile, 1))
    assert rolled.zero_id not in ("z0", old.zero_id)
    fields = dict(np.load(tmp_path / "a.npz"), mean_profile=rolled.mean_profile)
    np.savez(tmp_path / "edited.npz", **fields)
    assert read(tmp_path / "edited.npz").zero_id == rolled.zero_id


def test_templates_from_python_are_told_apart():
    def at(centre):
        return Template.from_function(lambda x, f: np.exp(f / 20 * np.cos(6.28 * (x - centre))))

    arrays = [Template.from_array(np.roll(PULSE(LOW, 64), i, 1) * 1e-60, LOW) for i in (0, 1)]
    own_grid = Template.from_function(lambda x, f: PULSE(LOW, 64))
    assert len({t.zero_id for t in (at(0), at(0), at(1e-3), *arrays, own_grid)}) == 5


def test_a_standard_keeps_its_id_if_renamed_compressed_or_smoothed(tmp_path):
    path = tmp_path / "a.std"
    mlanlib.write_archive(path, FIRST[0])
    first = read(path).zero_id
    with editing(path) as hdus:
        hdus[0].header["SRC_NAME"] = "1234+5678"
    (tmp_path / "b.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert read(tmp_path / "b.gz", smooth=True).zero_id == first
    with editing(path) as hdus:
        hdus["SUBINT"].header["DM"] = 15.001
    assert read(path).zero_id != first


@pytest.mark.usefixtures("blank_figures")
def test_a_second_season_by_the_commands(mlan):
    names = saved(BOTH)
    build = "template", *QUICK_WORDS, "-q", "--overwrite", "-o", "p.npz"
    append = "toas", "-m", "p.npz", "-o", "p.tim", "--append", "-q"
    assert mlan(*build, *names[:2]) == mlan(*append, names[0]) == (0, "", "")
    shutil.copy("p.npz", "old.npz")
    assert mlan(*build, *names, "--align-to", "p.npz") == mlan(*append, names[1]) == (0, "", "")
    assert mean_step(BOTH, read("old.npz"), read("p.npz")) < 0.3
    made = read("p.npz").provenance
    assert (made.archives, made.version) == (tuple(names), mlanlib.__version__)
    assert made.options.items() >= {"iterations": 1, "align_to": ["p.npz"]}.items()

    assert "has moved" in (err := mlan(*build, *names)[2]) and "--align-to" in err
    assert "start a new zero point" in mlan(*append, names[2])[2]
    assert mean_step(BOTH, read("old.npz"), read("p.npz")) > 100
    refusal = mlan("template", *names, "-o", gmodel("."), "--overwrite", "--align-to", "t.gmodel")
    assert "is also an input" in refusal[2]


@pytest.mark.parametrize("kind", ["gmodel", "spl", "standard", "one channel"])
def test_any_kind_hands_on_its_zero_point(kind, old, tmp_path):
    path = tmp_path / "old.spl"
    bright = seen(LOW, 7, snr=3000)
    summed = replace(bright, portrait=bright.portrait.average_channels(8))
    if kind == "spl":
        mlanlib.write_template(path, old)
    elif kind != "gmodel":
        mlanlib.write_archive(path, bright if kind == "standard" else summed)
    given = PULSE if kind == "gmodel" else read(path)
    new = build_template(BOTH, align_to=given, **QUICK)
    # One profile misfits a pulse that evolves, so its TOAs depend on the method.
    method = "adaptive" if kind == "one channel" else "mlan"
    assert new.zero_id == given.zero_id and mean_step(BOTH, given, new, method=method) < 0.3


def test_bands_keep_their_own_zeros_through_a_chain_and_a_new_receiver_is_tied():
    high, top = [seen(HIGH, 5), seen(HIGH, 1, snr=400)], [seen(TOP, 2)]
    first = build_template([*FIRST, high[0]], **QUICK)  # never observed at once, until later
    second = build_template([*BOTH, *high], align_to=first, **QUICK)
    third = build_template([*BOTH, *high, *top], align_to=second, **QUICK)
    low_id, high_id = first.zero_id.split("+")
    assert [band.zero_id for band in third.bands] == [low_id, high_id, low_id]
    assert max(mean_step(band, first, third) for band in (BOTH, high)) < 0.3
    assert timed([[BOTH[2], *top]], third)[0].doubts == ()
    with pytest.warns(MlanWarning, match="2000-2400 MHz starts a new zero point"):
        apart = build_template([*FIRST, seen(TOP, 9)], align_to=first, **QUICK)
    assert apart.bands[1].zero_id not in (low_id, high_id)


def test_a_band_of_one_channel_is_aligned(old):
    lone = [seen(LOW[3:4], day) for day in range(2)]
    new = build_template(lone, align_to=old, **QUICK)
    before, after = (timed(lone, template, fix_dm=True)[0] for template in (old, new))
    assert abs(after.epoch - before.epoch) < 0.3 * after.error


def test_a_wrong_old_template_is_warned_of_or_refused(old):
    with pytest.warns(MlanWarning, match="aligns poorly with x: it does not describe the pulse"):
        narrow = GaussianTemplate([0.5, 0, 0.02, 0, 1, 0], 800, name="x")
        build_template(FIRST, align_to=narrow, **QUICK)
    with pytest.raises(MlanError, match="is of B0329"):
        build_template(FIRST, align_to=replace(old, source="B0329+54", position=None))
    with pytest.raises(MlanError, match="none of the data's frequencies"):
        build_template(seen(TOP, 0), align_to=old)
    with pytest.raises(MlanError, match="must be a Template"):
        build_template(FIRST, align_to=3)


@pytest.mark.trial
def test_real_toas_join_on_to_those_of_inptas_standard(fetch):
    paths, standard = datasets.j1909_archives(3)
    new = build_template(paths, align_to=standard)
    recipe = {"method": "adaptive", "errors": "robust"}
    for data in map(mlanlib.read_archive, paths):
        (before,) = timed([data], read(standard), **recipe)
        (after,) = timed([data], new, ref_freq=before.freq, **recipe)
        assert abs(after.epoch - before.epoch) < before.error
        assert abs(after.dm - before.dm) < before.dm_err
        assert after.flags["zero"] == before.flags["zero"]
