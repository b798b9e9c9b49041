"""Truncated and altered input gives a result or our own error, and nothing else."""

import numpy as np
import pytest
from helpers import FREQS, GMODEL, TEMPLATE, archive, one_quick

import mlanlib
from mlanlib import Epoch, MlanError
from mlanlib.io.predictor import Chebyshev, Polyco, PolycoBlock
from mlanlib.io.psrfits import read_archive_list
from mlanlib.template import SplineTemplate

T2PREDICT = """ChebyModelSet 1 segments
ChebyModel BEGIN
PSRNAME J1234+5678
TIME_RANGE 59000.0 59000.0625
FREQ_RANGE 500 1000
DISPERSION_CONSTANT -562500.0
NCOEFF_TIME 3
NCOEFF_FREQ 4
COEFFS 400000000000.5 7 3
 9
COEFFS 540000 7 0.25
 9
COEFFS 2 7 0.5
 9
ChebyModel END
"""
WORDS = [b"nan", b"inf", b"-1", b"0", b"1e999999999", b"1e-999999999", b"9" * 30, b"\n", b"\xff"]


def mutations(content, number):
    rng = np.random.default_rng(0)
    for _ in range(number):
        start = rng.integers(len(content))
        word = WORDS[rng.integers(len(WORDS))]
        yield [
            content[:start],
            content[:start] + rng.bytes(1) + content[start + 1 :],
            content[:start] + content[start + rng.integers(30) :],
            content[:start] + word + content[start + rng.integers(2) * len(word) :],
            content.replace(rng.choice(content.split()), word, 1),
        ][rng.integers(5)]


@pytest.fixture(params=one_quick(30, 600))
def number(request):
    """Of mutations. A format that is quick to read gets over three times as many."""
    return request.param


def survives(path, read, number):
    """Fails on any other exception, or if the mutations only ever have one outcome."""
    outcomes = set()
    for content in mutations(path.read_bytes(), number):
        path.write_bytes(content)
        try:
            read(path)
            outcomes.add("read")
        except MlanError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def evaluate(path):
    assert np.isfinite(mlanlib.read_template(path)(FREQS[::8], 32, 0.01)).all()


def test_chebyshev_against_numpy():
    table = np.array([[400000000000.5, 7, 3, 9], [540000, 7, 0.25, 9], [2, 7, 0.5, 9]])
    table[0] /= 2
    table[:, 0] /= 2
    first = T2PREDICT.replace("59000.0 59000.0625", "58999.9375 59000.0")
    predictor = Chebyshev.parse((first + T2PREDICT).splitlines())
    low, middle, high = (np.polynomial.chebyshev.chebval2d(x, 0, table) for x in (0.4, 0.5, 0.6))
    assert float(predictor.phase(Epoch(59000, 4050))) == pytest.approx(middle - 1, abs=1e-4)
    assert predictor.period(Epoch(59000, 4050)) == pytest.approx(540 / (high - low), 1e-8)


def test_chebyshev(tmp_path, number):
    def read(path):
        predictor = Chebyshev.parse(path.read_text("latin-1").splitlines())
        assert predictor.phase(Epoch(59000, 9)).is_finite() and predictor.period(Epoch(59000)) > 0

    (tmp_path / "p").write_text(T2PREDICT)
    survives(tmp_path / "p", read, number * 10 // 3)


def test_polyco(tmp_path, number):
    def read(path):
        values = np.frombuffer(path.read_bytes().ljust(64)[:64]).tolist()
        predictor = Polyco([PolycoBlock(*values[:5], tuple(values[5:]))])
        assert predictor.phase(Epoch(59000, 9)).is_finite() and predictor.period(Epoch(59000)) > 0

    np.array([59000.01, 1e9, 100, 750, 60, 0.1, 0.2, 0.3]).tofile(tmp_path / "p")
    survives(tmp_path / "p", read, number * 10 // 3)


def test_gmodel(tmp_path, number):
    (tmp_path / "t").write_text(GMODEL)
    survives(tmp_path / "t", evaluate, number * 10 // 3)


@pytest.mark.parametrize("name", ["t.spl", "t.npz"])
def test_splines(tmp_path, name, number):
    low, high = TEMPLATE([500, 1000], 8)
    spline = SplineTemplate(low, [high - low], [500, 500, 1000, 1000], [[0, 1]], 1)
    mlanlib.write_template(tmp_path / name, spline)
    survives(tmp_path / name, evaluate, number * 10 // 3)


def test_lists(tmp_path, number):
    (tmp_path / "l").write_text("# archives\none.fits\n'two words.fits' # second\n")
    survives(tmp_path / "l", read_archive_list, number)


def test_psrfits(tmp_path, number):
    polyco = Polyco([PolycoBlock(59000.0, 0, 100, 750, 60, (0.0, 0.0))])
    path = archive(tmp_path, freqs=FREQS[::8], nbin=16, labels={"predictor": polyco})
    survives(path, mlanlib.read_archive, number)
