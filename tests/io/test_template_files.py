"""Template files of every kind but PSRFITS."""

import pickle

import numpy as np
import pytest
from helpers import FREQS, TEMPLATE, assert_same, simulated
from scipy.interpolate import splev, splprep

import mlanlib
from mlanlib import MlanError, build_template, measure


@pytest.fixture(scope="module")
def built():
    return build_template([simulated(2000, seed=seed, start_dm=0.15) for seed in range(2)])


def test_gmodel_evolution_wrapping_and_scattering(tmp_path):
    text = "CODE 101\nFREQ 1000\nDC 2 0\nTAU {} 0\nCOMP01 0.99 1 1e-4 1 0.1 1 -1 1 3 0 -0.002 0"
    (tmp_path / "t").write_text(text.format(0))
    profile = mlanlib.read_template(tmp_path / "t")([1250], 100)[0]
    # At 1250 MHz: location 1.015, which is bin 1; FWHM 0.08; height 2.5.
    assert profile[[1, 5, 97]] == pytest.approx([4.5, 3.25, 3.25])
    (tmp_path / "t").write_text(text.format(1e-4))
    scattered = mlanlib.read_template(tmp_path / "t")([1250], 100, 0.002)[0]
    ratio = np.fft.rfft(profile)[1] / np.fft.rfft(scattered)[1]
    assert ratio == pytest.approx(1 + 2j * np.pi * 0.05 * 1.25**-4)


@pytest.mark.parametrize("protocol", [0, 2])
@pytest.mark.parametrize("ncomp", [0, 2])
def test_spl_follows_its_formula(tmp_path, protocol, ncomp):
    rng = np.random.default_rng(0)
    mean, eigen = rng.normal(size=64), rng.normal(size=(64, ncomp))
    tck = splprep([np.sin(FREQS / 90), FREQS / 900], u=FREQS, s=0)[0] if ncomp else [[], [], 0]
    (tmp_path / "t").write_bytes(pickle.dumps(["n", "s", "d", mean, eigen, tck], protocol))
    expected = mean + (np.array(splev(FREQS, tck)).T @ eigen.T if ncomp else np.zeros((32, 1)))
    np.testing.assert_allclose(
        mlanlib.read_template(tmp_path / "t")(FREQS, 64), expected, 0, 1e-12
    )


def test_spl_written_by_python_2(fetch):
    path = fetch("other/J1614-2230.Rcvr1_2.GUPPI.12y.x.avg_port.spl")
    *_, mean, eigen, tck = pickle.loads(path.read_bytes(), encoding="latin1")  # checksummed
    expected = mean + np.array(splev([1400.0], tck)).T @ eigen.T
    np.testing.assert_allclose(mlanlib.read_template(path)([1400], len(mean)), expected, 0, 1e-12)


@pytest.mark.parametrize("name", ["t.npz", "t.spl"])
@pytest.mark.parametrize("ncomp", [None, 0])
def test_a_saved_template_gives_the_same_toas(tmp_path, built, name, ncomp):
    template = built if ncomp is None else build_template(simulated(start_dm=0.15), ncomp=0)
    mlanlib.write_template(tmp_path / name, template)
    loaded = mlanlib.read_template(tmp_path / name)
    assert_same(*(measure(simulated(seed=9), t, warn=False) for t in (loaded, template)), 1e-9)
    assert loaded.span == template.span


def test_exported_spl_is_what_pulseportraiture_expects(tmp_path, built):
    mlanlib.write_template(tmp_path / "t.spl", built)
    *_, mean, eigen, tck = pickle.loads((tmp_path / "t.spl").read_bytes())
    np.testing.assert_allclose(mean + np.array(splev(FREQS, tck)).T @ eigen.T, built(FREQS, 128))


def test_format_version_1_stays_readable_and_later_ones_are_refused(tmp_path):
    low, high = TEMPLATE([500, 1000], 128)
    fields = {"mean_profile": low, "eigenprofiles": [high - low], "coefficients": [[0.0, 1.0]]}
    fields |= {"knots": [500.0, 500, 1000, 1000], "degree": 1, "source": "J1", "zero_point": "z"}
    np.savez(tmp_path / "t.npz", format_version=1, **fields)
    template = mlanlib.read_template(tmp_path / "t.npz")
    np.testing.assert_allclose(template(FREQS, 128), TEMPLATE(FREQS, 128), 0, 1e-12)
    assert (template.source, template.zero_point) == ("J1", "z")
    np.savez(tmp_path / "t.npz", format_version=5, **fields)
    with pytest.raises(MlanError, match="upgrade"):
        mlanlib.read_template(tmp_path / "t.npz")
