import numpy as np
import pytest
from helpers import one_quick
from pulsars import CENTRE, FREQS, broad, event, observe, triple

import mlanlib
from mlanlib import MlanError, build_template, measure
from mlanlib.dispersion import bin_centres, resample, wrap
from mlanlib.io.psrfits import Archive
from mlanlib.template import TemplateShapes


def left_out(columns, values):
    """What is left of each value when it is predicted from all the others."""
    hat = columns @ np.linalg.pinv(columns)
    return (values - hat @ values) / (1 - hat.diagonal())


@pytest.fixture(scope="module")
def outburst():
    rng, age = np.random.default_rng(0), np.arange(40) - 12
    changes = 0.2 * np.exp(-age / 8) * (age >= 0)
    made = [observe(rng, event, change=c, snr=1000, nbin=128) for c in changes]
    portraits, truths = zip(*made, strict=True)
    return changes, portraits, np.array(truths), build_template(portraits, iterations=2)


def test_amplitudes_follow_an_event_and_remove_its_bias(outburst):
    changes, portraits, truths, template = outburst
    assert template.scattering is None and len(template.shapes) <= 2
    fits = [measure(p, template, ref_freq=CENTRE, warn=False) for p in portraits]
    amplitudes = np.array([m.shapes for m in fits])
    assert abs(np.corrcoef(amplitudes[:, 0], changes)[0, 1]) > 0.99
    assert amplitudes[:, 0].std() == pytest.approx(1, abs=0.3)
    lags = [m.phase for m in fits] - truths[:, 0]
    lags = wrap(lags - lags[0])
    assert left_out(np.column_stack([np.ones(40), amplitudes]), lags).std() < 0.25 * lags.std()


def test_amplitudes_equal_a_dense_fit_in_the_phase_domain(outburst):
    _, portraits, _, template = outburst
    m = measure(portraits[14], template, warn=False)
    band, k = m.bands[0], np.arange(65)
    turn = np.exp(-2j * np.pi * np.outer(band.phases, k))
    changes = np.fft.irfft(np.fft.rfft(template.shapes(FREQS, 128)) * turn)
    rows, left = [], []
    for c in range(len(FREQS)):
        slope = np.fft.irfft(1j * k * np.fft.rfft(band.model[c]))
        basis = np.linalg.qr(np.column_stack([np.ones(128), band.model[c], slope]))[0]
        rest = (np.eye(128) - basis @ basis.T) / band.noise[c]
        rows.append(rest @ changes[:, c].T * band.amplitudes[c])
        left.append(rest @ band.residuals[c])
    x, y = np.vstack(rows), np.concatenate(left)
    assert m.shapes == pytest.approx(np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ y), 1e-3)


def test_amplitudes_survive_a_file_and_other_bins(outburst, tmp_path):
    _, portraits, _, template = outburst
    mlanlib.write_template(tmp_path / "t.npz", template)
    p, loaded = portraits[13], mlanlib.read_template(tmp_path / "t.npz")
    expected = measure(p, template, warn=False).shapes
    assert measure(p, loaded, warn=False).shapes == pytest.approx(expected)
    finer = mlanlib.Portrait(resample(p.data, 256), p.freqs, p.period, p.dm)
    assert measure(finer, loaded, warn=False).shapes == pytest.approx(expected, rel=0.02)
    with pytest.warns(mlanlib.MlanWarning, match="changes shape"):
        mlanlib.write_template(tmp_path / "t.spl", template)


def test_learning_can_be_turned_off(outburst):
    template = build_template(outburst[1][8:20], iterations=1, shapes=False)
    assert measure(outburst[1][0], template, warn=False).shapes == ()


@pytest.mark.parametrize(
    ("pulse", "options"),
    one_quick(
        (triple, {"snr": 3000}),
        (triple, {"red": 30, "shared": 30}),
        (broad, {"red": 100, "freqs": np.array([CENTRE])}),
    ),
)
def test_a_steady_pulsar_has_none(pulse, options):
    rng = np.random.default_rng(0)
    portraits = [observe(rng, pulse, nbin=128, **options)[0] for _ in range(20)]
    assert build_template(portraits, iterations=2).shapes is None


def test_malformed_shapes_are_refused():
    for profiles, span in [([bin_centres(8)], (1e3, 2e3)), ([[[np.nan]]], (1e3, 2e3))]:
        with pytest.raises(MlanError, match="shapes must be"):
            TemplateShapes(profiles, span)
    with pytest.raises(MlanError, match="span"):
        TemplateShapes(np.ones((1, 1, 8)), (2e3, 1e3))


@pytest.mark.trial
def test_one_real_archive_of_a_pulsar_that_jitters(fetch, mlan):
    path = fetch("other/J2145-0750_gbt.ar")
    assert "the pulse changes shape" in mlan("template", path, "-o", "T.npz", "--iterations", 2)[2]
    template = mlanlib.read_template("T.npz")
    with Archive(path) as archive:
        fits = [measure(o.portrait, template, ref_freq=820, warn=False) for o in archive]
    phases, trend = np.array([m.phase for m in fits]), np.vander(np.linspace(-1, 1, 216), 3)
    both = np.column_stack([trend, [m.shapes for m in fits]])
    assert left_out(both, phases).std() < 0.85 * left_out(trend, phases).std()
