"""One TOA for each channel."""

import numpy as np
import pytest
from helpers import FREQS, PERIOD, TEMPLATE, observation, one_quick, simulated

import mlanlib
from mlanlib import Epoch, measure_archives
from mlanlib.dispersion import channel_phases, wrap
from mlanlib.likelihood import METHODS

MANY = np.linspace(500, 1000, 256)

# PSRCHIVE's pat -A PGS for the first subintegration: fraction of MJD 57785, and microseconds.
PAT = [
    (".834753651326838", 8.324), (".834753495664334", 5.131), (".834753528382948", 2.773),
    (".834753564223257", 2.340), (".834753603285113", 3.132), (".834753646202907", 2.574),
    (".834753507563523", 13.618), (".834753559677091", 13.874),
]  # fmt: skip


def channel_toas(folder, *portraits, **options):
    paths = [folder / str(i) for i in range(len(portraits))]
    for path, portrait in zip(paths, portraits, strict=True):
        data = observation(portrait, Epoch(59000, 100), position=None, backend_delay=PERIOD)
        mlanlib.write_archive(path, data, overwrite=True)
    (outcome,) = measure_archives(paths, TEMPLATE, narrowband=True, **options)
    return outcome.toas


def misses(toas):
    """Turns from the truth, and the errors in turns."""
    freqs, seconds, errors = np.array([(t.freq, t.epoch.seconds, t.error) for t in toas]).T
    return wrap(seconds / PERIOD - channel_phases(0.1, 0.15, freqs, PERIOD, 750)), errors / PERIOD


def test_against_pat(fetch):
    template = mlanlib.read_template(fetch("other/J2145-0750.Rcvr_800.15y.sm"))
    path = fetch("other/J2145-0750_gbt.ar")
    (outcome,) = measure_archives([path], template, narrowband=True, method="standard")
    assert len(outcome.toas) == 216 * 8
    for chan, (toa, (fraction, error)) in enumerate(zip(outcome.toas, PAT, strict=False)):
        assert abs(toa.epoch - Epoch.from_mjd(f"57785{fraction}")) < 0.01e-6 * error
        assert toa.error * 1e6 == pytest.approx(error, 0.1)
        assert (toa.flags["chan"], toa.dm) == (str(chan), None)


@pytest.mark.parametrize("method", one_quick(*METHODS))
@pytest.mark.parametrize("scat_time", [0, 2e-4])
def test_errors_are_honest(tmp_path, method, scat_time):
    options = {"fit_scattering": bool(scat_time), "fix_scat_index": True}
    portrait = simulated(400, MANY, scat_time=scat_time)
    offsets, errors = misses(channel_toas(tmp_path, portrait, method=method, **options))
    assert len(offsets) == 256 and np.sqrt(np.mean((offsets / errors) ** 2)) == pytest.approx(
        1, 0.15
    )


def test_robust_errors_allow_for_coloured_noise(tmp_path):
    clean, noise = simulated(400, MANY, noise=0), simulated(400, MANY, amplitudes=0).data
    data = clean.data + sum(np.roll(noise, lag, axis=1) for lag in range(3)) / 3
    portrait = mlanlib.Portrait(data, MANY, PERIOD)
    robust, plain = (channel_toas(tmp_path, portrait, errors=e) for e in ("robust", "hessian"))
    assert np.divide(*misses(robust)).std() == pytest.approx(1, 0.2)
    assert np.divide(*misses(plain)).std() > 1.4


def test_faint_channels_stay_near_the_pulse_and_are_doubted(tmp_path):
    toas = channel_toas(tmp_path, simulated(40, MANY))
    assert len(toas) > 245 and np.abs(misses(toas)[0]).max() < 0.15
    assert all("faint" in toa.doubts for toa in toas if toa.snr < 4)


def test_bands_keep_their_own_names_and_channel_numbers(tmp_path):
    low, high = simulated(freqs=FREQS[:16]), simulated(freqs=FREQS[16:], seed=2)
    toas = channel_toas(tmp_path, low, high, combine=True)
    assert [(t.name[-1], t.flags["chan"]) for t in toas[15:17]] == [("0", "15"), ("1", "0")]
    assert np.abs(np.divide(*misses(toas))).max() < 4
