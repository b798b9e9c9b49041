"""Our template written as a PSRFITS standard."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import FREQS, TEMPLATE, editing, observation, simulated

import mlanlib
from mlanlib.alignment import fit_spline_template
from mlanlib.template import ArrayTemplate, BandedTemplate, TemplateJitter, TemplateShapes


@pytest.fixture(scope="module")
def template():
    built = mlanlib.build_template(simulated(2000, start_dm=0.15), iterations=1, scattering=False)
    shapes = TemplateShapes(np.random.default_rng(0).normal(0, 1e-3, (1, 2, 128)), (500, 1000))
    learnt = replace(built, shapes=shapes, jitter=TemplateJitter([0, 1e-6], [1, 3]))
    return learnt.with_scattering(1e-6, 750)


def line(template):
    data = observation(simulated(seed=5))
    return str(mlanlib.measure_toa(data, replace(template, name="t"), errors="robust", warn=False))


@pytest.mark.parametrize("name", ["t.fits", "t.STD"])
def test_it_is_psrfits_and_reads_back_as_the_npz_does(template, tmp_path, name):
    for path in (tmp_path / name, tmp_path / "t.npz"):
        mlanlib.write_template(path, template)
    assert fits.getval(tmp_path / name, "FITSTYPE") == "PSRFITS"
    standard, npz = (mlanlib.read_template(tmp_path / x, smooth=True) for x in (name, "t.npz"))
    assert line(standard) == line(npz) and "-jitter" in line(npz) and "-shape1" in line(npz)
    assert standard.provenance == template.provenance and standard.scattering == npz.scattering


@pytest.mark.parametrize("change", ["model removed", "profiles changed"])
def test_without_its_model_the_profiles_are_read(template, tmp_path, change):
    mlanlib.write_template(tmp_path / "t.fits", template)
    with editing(tmp_path / "t.fits") as hdus:
        if change == "model removed":
            del hdus["MLANLIB"]
        else:
            hdus["SUBINT"].data["DATA"] = np.roll(hdus["SUBINT"].data["DATA"], 4, axis=-1)
    loaded = mlanlib.read_template(tmp_path / "t.fits")
    assert isinstance(loaded, ArrayTemplate) and loaded.freqs == pytest.approx(FREQS)
    expected = np.roll(template(FREQS, 128), 4 * (change == "profiles changed"), axis=1)
    assert loaded(FREQS, 128) == pytest.approx(expected, abs=1e-4 * expected.max())


def test_an_npz_under_such_a_name_still_opens(template, tmp_path):
    mlanlib.write_template(tmp_path / "t.npz", template)
    expected = line(mlanlib.read_template(tmp_path / "t.npz"))
    assert line(mlanlib.read_template((tmp_path / "t.npz").rename(tmp_path / "t.std"))) == expected


def test_several_bands_are_kept_with_a_warning_about_pat(tmp_path):
    grids = [(np.linspace(500, 700, 8), 64), (np.linspace(1200, 1500, 8), 128)]
    bands = [fit_spline_template(TEMPLATE(f, n), f, np.full(8, 1e-3)) for f, n in grids]
    with pytest.warns(mlanlib.MlanWarning, match="several bands, which pat"):
        mlanlib.write_template(tmp_path / "t.fits", BandedTemplate(tuple(bands), (1, 1)))
    loaded = mlanlib.read_template(tmp_path / "t.fits")
    assert [len(band.mean_profile) for band in loaded.bands] == [64, 128]
    assert list(Path(tmp_path).iterdir()) == [tmp_path / "t.fits"]
