"""The figure of one fit shows what was put into the data."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, simulated
from matplotlib import pyplot as plt

import mlanlib
from mlanlib.dispersion import rotate
from mlanlib.doubts import Doubt
from mlanlib.plot import plot_fit
from mlanlib.plot._binning import Subbands

matplotlib.use("Agg")


def subbands(portrait, template=TEMPLATE):
    return Subbands(mlanlib.measure(portrait, template, warn=False).bands[0])


def test_a_late_channel_and_the_spectrum_are_shown():
    gains = np.linspace(0.5, 1.5, len(FREQS))
    portrait = simulated(600, amplitudes=gains)
    late = np.where(np.arange(len(FREQS)) == 20, 0.004, 0)
    turned = mlanlib.Portrait(rotate(portrait.data, late)[::-1], FREQS[::-1], PERIOD)
    shown = subbands(turned)
    offsets, errors = shown.offsets(PERIOD)
    np.testing.assert_allclose(shown.freqs, FREQS)
    np.testing.assert_allclose(shown.amplitudes, gains, atol=0.04)
    assert np.all(np.abs(offsets - late) < 4 * errors + 3e-4) and offsets[20] > 10 * errors[20]


def test_faint_channels_are_averaged_until_the_pulse_shows():
    shown = subbands(simulated(40, np.linspace(500, 1000, 1024)))
    assert np.median(np.linalg.norm(shown.model, axis=1) / shown.noise) > 8
    assert np.std((shown.data - shown.model) / shown.noise[:, None]) == pytest.approx(1, abs=0.05)


def test_a_shared_change_of_shape_shows_only_in_the_sum():
    freqs = np.linspace(500, 1000, 256)
    plain, changed = (simulated(1000, freqs, scat_time=time) for time in (0, 6e-5))
    data, model = subbands(plain).summed()
    assert np.std(data - model) == pytest.approx(1, abs=0.2) and np.abs(data - model).max() < 4
    data, model = subbands(changed).summed()
    assert np.abs(data - model).max() > 6


def test_the_result_and_doubts_are_printed_as_text():
    m = mlanlib.measure(simulated(), TEMPLATE)
    figure = plot_fit(m, r"a $\nonsense$ name", warnings=[Doubt("inverted", "a dip")])
    figure.canvas.draw()
    assert r"a $\nonsense$ name" in figure.get_suptitle()
    assert f"{m.dm:.5f} ± {m.dm_err:.5f}" in figure.get_suptitle()
    assert figure.get_supxlabel().startswith("inverted: a dip")
    plt.close(figure)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", ["one channel", "gap", "noiseless", "two bands"])
def test_awkward_fits_are_drawn(case):
    portrait = {
        "one channel": simulated(freqs=FREQS[:1], nbin=51),
        "gap": replace(simulated(), weights=np.abs(FREQS - 700) > 100),
        "noiseless": simulated(noise=0),
        "two bands": [simulated(freqs=FREQS[:16]), simulated(freqs=FREQS[16:], nbin=64)],
    }[case]
    m = mlanlib.measure(portrait, TEMPLATE, fix_dm=case == "one channel", warn=False)
    figure = plot_fit(m)
    offsets = [ax for ax in figure.axes if ax.get_ylabel() == "Offset (µs)"]
    points = sum(np.isfinite(ax.lines[0].get_ydata().astype(float)).sum() for ax in offsets)
    assert len(offsets) == len(m.bands) and points == m.used.sum()
    plt.close(figure)
