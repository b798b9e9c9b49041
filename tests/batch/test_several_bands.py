"""Archives of several receivers: sorted, built, tied, and kept in one file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import PERIOD, TEMPLATE, observation, simulated

import mlanlib
from mlanlib import Epoch, MlanError, datasets, read_template, write_template
from mlanlib.alignment import align, delayed, fit_spline_template
from mlanlib.batch._bands import FolderBand
from mlanlib.batch._entries import archive_entry
from mlanlib.batch._ties import tie_bands
from mlanlib.dispersion import rotate
from mlanlib.template import BandedTemplate, TemplateShapes

LOW, MID, HIGH = (np.linspace(low, low + 200, 16) for low in (400, 800, 1400))
QUICK = "-o", "T.npz", "--iterations", 2, "--no-scattering", "--no-shapes"


def observe(freqs, day, late=0.0, snr=500, header=0.15, **labels):
    """An archive of that day's phase and DM, ``late`` turns off. Bands start seconds apart."""
    seconds, name = freqs[0] / 123, f"{freqs[0]:.0f}_{day}.ar"
    truth = {"phase": 0.37 * day - seconds / PERIOD + late, "dm": 0.15 + 0.002 * day}
    portrait = simulated(snr, freqs, **truth, start_dm=header, seed=int(freqs[0]) + day)
    mlanlib.write_archive(name, observation(portrait, Epoch(59000 + day, seconds), **labels))
    return name


def toas(names, **options):
    outcomes = mlanlib.measure_archives(
        names, read_template("T.npz"), barycentric=False, **options
    )
    return [toa for outcome in outcomes for toa in outcome.toas]


def spline(freqs, nshape=0):
    template = fit_spline_template(TEMPLATE(freqs, 128), freqs, np.full(len(freqs), 1e-3))
    profiles = np.random.default_rng(nshape).normal(size=(nshape, 2, 128)) * 1e-3
    return replace(template, shapes=TemplateShapes(profiles, freqs[[0, -1]]) if nshape else None)


@pytest.mark.usefixtures("blank_figures")
def test_a_chain_of_bands_is_tied_and_an_outlier_has_no_say(mlan):
    names = [observe(LOW, day) for day in range(4)]
    names += [observe(MID, day, 0.05 * (day == 3), header=0.17) for day in range(6)]
    names += [observe(HIGH, day, header=0.12) for day in (4, 5)]
    status, _, err = mlan("template", *names, *QUICK)
    assert status == 0 and err.count("tied to") == 2 and "T.npz, 1393-1607 MHz" in err
    # Bands that were never observed together, on a day that the template has not seen.
    first, joint = toas([names[0], observe(LOW, 9), observe(HIGH, 9)], combine=True)
    assert joint.flags["tmplt"] == "T.npz" and "bands" not in joint.doubts
    assert abs(joint.dm - first.dm - 0.018) < 4 * first.dm_err
    assert ["bands" in toa.doubts for toa in toas(names[:8], combine=True)] == [0, 0, 0, 1]


@pytest.mark.usefixtures("blank_figures")
def test_what_is_left_out_is_named_and_untied_bands_are_told_apart(mlan):
    other = observe(LOW, 7, source="J0437-4715", position=(69.3, -47.3))
    names = [observe(LOW, 0), observe(HIGH, 1)]
    silent = simulated(freqs=MID, amplitudes=0)
    mlanlib.write_archive("noise.ar", observation(silent))
    status, _, err = mlan("template", other, *names, "noise.ar", *QUICK)
    assert status == 1 and f"{other}: is of J0437-4715, not J1234+5678" in err
    assert "793-1007 MHz (1 archive) was left out" in err and "no simultaneous" in err
    assert [toa.flags["tmplt"] for toa in toas(names)] == ["T.npz.zero1", "T.npz.zero2"]
    status, _, err = mlan("template", *names, "-o", "T.spl")
    assert status == 1 and "holds one band" in err and not Path("T.spl.png").exists()
    assert "needs --scat-ref-freq" in mlan("template", *names, "-o", "U.npz", "--scat-time", 1)[2]


@pytest.mark.usefixtures("blank_figures")
def test_a_band_of_one_channel_is_tied_and_keeps_to_its_frequency(mlan):
    names = [observe(freqs, day) for freqs in (LOW, HIGH[:1]) for day in range(2)]
    assert mlan("template", *names, *QUICK)[0] == 0
    assert list(read_template("T.npz").covers(np.array([500, 1000, 1400]))) == [1, 0, 1]
    for joint, alone in zip(toas(names, combine=True), toas(names[:2]), strict=True):
        assert abs(joint.dm - alone.dm) < 3 * alone.dm_err and joint.dm_err < alone.dm_err / 2


def test_only_a_tied_band_takes_anothers_law_of_scattering(mlan):
    names = [observe(LOW, 0), observe(MID, 0), observe(HIGH, 1)]
    bands = [FolderBand((archive_entry(name),)) for name in names]
    portraits = [mlanlib.read_archive(name).portrait for name in names]
    low, *others = (align(portrait, iterations=1, scattering=False) for portrait in portraits)
    low = replace(low, template=low.template.with_scattering(1e-5, 500, varies=True))
    template, _ = tie_bands(dict(zip(bands, [low, *others], strict=True)))
    law = low.template.scattering
    assert [band.scattering for band in template.bands] == [law, replace(law, varies=False), None]
    assert [band.name for band in template.bands] == ["template.zero1"] * 2 + ["template.zero3"]


def test_format_3_keeps_every_band_and_numbers_their_shapes_on(mlan):
    low = replace(spline(LOW, 2), dm=0.15).with_scattering(1e-6, 500)
    template = BandedTemplate((low, spline(HIGH, 1)), (1, 1), source="J1234+5678")
    write_template("T.npz", template)
    loaded, freqs = read_template("T.npz"), np.r_[LOW, MID, HIGH]
    np.testing.assert_array_equal(loaded(freqs, 64), template(freqs, 64))
    np.testing.assert_array_equal(loaded(HIGH, 64), template.bands[1](HIGH, 64))
    assert [(b.dm, b.scattering) for b in loaded.bands] == [(0.15, low.scattering), (None, None)]
    assert loaded.source == "J1234+5678"
    found = toas([observe(LOW, 0), observe(HIGH, 0)])
    shapes = [[flag for flag in toa.flags if flag.startswith("shape")] for toa in found]
    assert shapes == [["shape1", "shape2"], ["shape3"]]
    with pytest.raises(MlanError, match="holds one band"):
        write_template("T.spl", template)


def test_shapes_move_with_their_template():
    template = spline(LOW, 2)
    moved = delayed(template, lambda freqs: np.full(len(freqs), 0.25), 1e3)
    np.testing.assert_allclose(moved.shapes(LOW, 128), rotate(template.shapes(LOW, 128), 0.25))


def test_two_files_of_one_name_get_different_flags(mlan):
    Path("x").mkdir()
    write_template("T.npz", spline(LOW))
    write_template("x/T.npz", spline(HIGH))
    out = mlan("toas", observe(LOW, 0), observe(HIGH, 0), "-m", "T.npz", "-m", "x/T.npz")[1]
    assert "-tmplt T.npz " in out and "-tmplt x_T.npz " in out


def test_real_bands_agree_once_they_are_tied(fetch, mlan):
    paths = [path for band in (3, 5) for path in datasets.j1909_archives(band)[0][1:]]
    assert mlan("template", *paths, *QUICK)[0] == 0
    joint = toas(paths, combine=True)
    assert len(joint) == 2 and not any("bands" in toa.doubts for toa in joint)
    assert max(toa.dm_err for toa in joint) < 5e-6
