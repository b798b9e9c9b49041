"""Simulated inputs that many tests share."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import mlanlib
from mlanlib.dispersion import channel_phases, wrap
from mlanlib.simulate import noise_for_snr, paper_template, simulate_portrait

TEMPLATE = paper_template()
PERIOD = 0.01
FREQS = np.linspace(500, 1000, 32)

GMODEL = """MODEL J1234+5678
CODE 000
FREQ 750.0
DC 0.0 0
TAU 0.0 0
ALPHA -4.0 0
COMP01 0.5 0 0.0 0 0.05 0 -0.3 0 1.0 0 0.0 0
COMP02 0.4 0 0.0 0 0.08 0 0.0 0 0.4 0 1.0 0
"""

PAR = """PSR J1234+5678
RAJ 21:24:43.8 1
DECJ -13:58:45.4 1
F0 202.79 1
F1 -8.4e-16 1
PEPOCH 59000
DM 14.6 1
DMEPOCH 59000
UNITS TDB
"""


def one_quick(*cases):
    """Costly cases of one behaviour: the quick tier tries the first, and the rest are trials."""
    first, *rest = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*first), *(pytest.param(*case, marks=pytest.mark.trial) for case in rest)]


def simulated(snr=300, freqs=FREQS, nbin=128, template=TEMPLATE, **options):
    options = {"phase": 0.1, "dm": 0.15, "ref_freq": 750, "seed": 1} | options
    options.setdefault("noise", noise_for_snr(template(freqs, nbin), snr))
    return simulate_portrait(template, freqs, nbin, PERIOD, **options)


def pulls(m, phase=0.1, dm=0.15, ref_freq=750):
    """(measured - true) / error, for phase and DM."""
    true = channel_phases(phase, dm, m.ref_freq, m.period, ref_freq)
    return np.array([wrap(m.phase - true) / m.phase_err, (m.dm - dm) / m.dm_err])


def reshaped(portrait, size, rng):
    """Each harmonic of a noise-free, undispersed portrait changed, smoothly in frequency."""
    spectrum = np.fft.rfft(portrait.data)
    common, tilt = rng.normal(size=(2, spectrum.shape[1], 2)) @ [1, 1j] * size / 2**0.5
    spectrum *= 1 + common + np.linspace(-1, 1, portrait.nchan)[:, None] * tilt
    return replace(portrait, data=np.fft.irfft(spectrum))


def noisy(portrait, snr, rng, spectrum=1.0):
    """With noise whose power in harmonics 0, 1, ... is ``spectrum`` times the white level."""
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=portrait.data.shape)) * np.sqrt(spectrum))
    return replace(portrait, data=portrait.data + noise_for_snr(portrait.data, snr) * noise)


def assert_same(m, other, sigmas=1e-3):
    assert np.abs(pulls(m, other.phase, other.dm, other.ref_freq)).max() < sigmas
    np.testing.assert_allclose([m.phase_err, m.dm_err], [other.phase_err, other.dm_err], sigmas)


def gmodel(folder):
    path = Path(folder, "t.gmodel")
    path.write_text(GMODEL)
    return path


def observation(portrait, epoch=None, **labels):
    labels = {"source": "J1234+5678", "position": (188.5, 56.0), "duration": 600.0} | labels
    return mlanlib.Observation(portrait, epoch or mlanlib.Epoch(59000, 1000.25), **labels)


def archive(folder, name="one.fits", epoch=None, labels=None, **options):
    """An archive of the pulse that `gmodel` describes."""
    portrait = simulated(template=mlanlib.read_template(gmodel(folder)), **options)
    path = Path(folder, name)
    mlanlib.write_archive(path, observation(portrait, epoch, **labels or {}))
    return path


@contextmanager
def editing(path):
    with fits.open(path, memmap=False) as hdus:
        hdus = fits.HDUList([hdu.copy() for hdu in hdus])
    yield hdus
    hdus.writeto(path, overwrite=True)


def pint_toas(path):
    """As PINT parses a tim file, before any clock correction."""
    from pint.toa import read_toa_file

    return read_toa_file(str(path))[0]
