"""Awkward files and names, each with its right outcome."""

import gzip
import os
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import FREQS, GMODEL, archive, editing, gmodel, one_quick, pint_toas
from subints import write_subints

import mlanlib
from mlanlib import Epoch, MlanError
from mlanlib.io import psrfits
from mlanlib.io.predictor import Polyco, PolycoBlock


def spoil(path, how):
    content = path.read_bytes()
    if how == "search":
        fits.setval(path, "OBS_MODE", value="SEARCH")
    elif how == "gated":
        fits.setval(path, "NBIN_PRD", value=256, extname="SUBINT")
    elif how == "folder":
        path.unlink()
        path.mkdir()
    elif how == "missing":
        path.unlink()
    elif how in ("NCHAN", "NBIN"):
        fits.setval(path, how, value=10**9 if how == "NCHAN" else 256, extname="SUBINT")
    elif how == "no period":
        with editing(path) as hdus:
            hdus["SUBINT"].data["PERIOD"] = 0
    elif how == "telescope":
        fits.setval(path, "TELESCOP", value="Backyard")
    elif how == "no position":
        fits.setval(path, "RA", value="*")
    else:
        rows = b"NAXIS2  = " + b"1".rjust(20), b"NAXIS2  = " + b"999999999999".rjust(20)
        spoilt = {
            "empty": b"",
            "truncated": content[:-4000],
            "cut header": content[:3500],
            "timer": b" \0\0\0BPSR" * 999,
            "rows": content.replace(rows[0], rows[0][:-6] + b"999999"),
            "absurd rows": content.replace(*rows),
            "cut gzip": gzip.compress(content)[:-500],
        }
        path.write_bytes(spoilt[how])


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("search", "fold it first"),
        ("gated", "is gated: it holds only 128 of the 256"),
        ("timer", "psrconv"),
        ("truncated", "truncated"),
        ("cut header", "truncated"),
        ("cut gzip", "truncated"),
        ("empty", "empty"),
        ("folder", "is a folder"),
        ("missing", "no such file"),
        ("rows", "more than the file holds"),
        ("absurd rows", "truncated"),
        ("NCHAN", "over the limit"),
        ("NBIN", "header claims"),
        ("no period", "no predictor and no period"),
        ("telescope", "--site"),
        ("no position", "--no_bary"),
    ],
)
def test_refusals_are_one_line_that_names_the_file(mlan, tmp_path, how, message):
    spoil(archive(tmp_path), how)
    status, out, err = mlan("toas", "one.fits", "-m", "t.gmodel", "-o", "o.tim")
    assert status == 1 and not out and not Path("o.tim").exists()
    assert err.startswith("error: one.fits: ") and message in err and err.count("\n") == 1


def test_site_option_rescues_an_unknown_telescope(mlan, tmp_path):
    spoil(archive(tmp_path), "telescope")
    assert " gbt " in mlan("toas", "one.fits", "-m", "t.gmodel", "--site", "GB")[1]


def test_epoch_outside_the_predictor(tmp_path):
    polyco = Polyco([PolycoBlock(58999.0, 0, 100, 750, 60, (0.0, 0.0))])
    with pytest.raises(MlanError, match="one.fits.*outside the predictor"):
        mlanlib.read_archive(archive(tmp_path, labels={"predictor": polyco}))


def test_gzip_is_read_whatever_its_name(tmp_path):
    path = archive(tmp_path)
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    packed, plain = (mlanlib.read_archive(p).portrait for p in (tmp_path / "packed", path))
    assert np.array_equal(packed.data, plain.data)


@pytest.mark.parametrize(("count", "bad"), one_quick((5, 2), (100, 41)))
def test_one_bad_archive_among_many(mlan, tmp_path, count, bad):
    content = archive(tmp_path, freqs=FREQS[::4]).read_bytes()
    for i in range(count):
        Path(f"{i}.ar").write_bytes(content[: 7000 if i == bad else None])
    status, _, err = mlan("toas", *(f"{i}.ar" for i in range(count)), "-m", "t.gmodel", "-o", "o")
    assert status == 1 and len(pint_toas("o")) == count - 1 and f"error: {bad}.ar" in err


def test_noise_gets_no_toa(mlan, tmp_path):
    archive(tmp_path), archive(tmp_path, "noise.fits", amplitudes=0)
    status, out, err = mlan("toas", "one.fits", "noise.fits", "-m", "t.gmodel")
    assert status == 0 and "noise.fits" not in out and "noise.fits: no detection" in err


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_earlier_file(mlan, tmp_path, monkeypatch, fault):
    archive(tmp_path)
    Path("o.tim").write_text("earlier")

    def fail(_):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    assert mlan("toas", "one.fits", "-m", "t.gmodel", "-o", "o.tim", "--overwrite")[0] != 0
    assert Path("o.tim").read_text() == "earlier"
    assert sorted(os.listdir()) == ["o.tim", "one.fits", "t.gmodel"]


def test_outputs_replace_nothing_unless_asked_and_never_an_input(mlan, tmp_path):
    archive(tmp_path)
    Path("o.tim").write_text("earlier"), Path("list").write_text("one.fits")
    os.symlink("one.fits", "link")
    command = ("toas", "-d", "list", "-m", "t.gmodel", "-o")
    assert "--overwrite" in mlan(*command, "o.tim")[2] and Path("o.tim").read_text() == "earlier"
    for name in ("one.fits", "link", "list", "t.gmodel"):
        assert "also an input" in mlan(*command, name, "--overwrite")[2]
    assert "also an input" in mlan("template", "one.fits", "-o", "link", "--overwrite")[2]
    assert mlan(*command, "o.tim", "--overwrite")[0] == 0 and len(pint_toas("o.tim")) == 1


NAMES = ["sim_001.fits", "time1.ar", "phase.ar", "Model.ar", "a", "C 1.ar", "CC", "#1", "é.ar"]
NAMES += [" x y.ar", "x\nJUMP\n.ar", "end", "x$_{$.ar"]


def test_pint_loads_every_toa_whatever_the_text(mlan, tmp_path):
    for name in NAMES:
        archive(tmp_path, name, labels={"frontend": "L wide\nSKIP", "backend": "-é"})
    flags = ("--flags", "note,two\nEND words", "--plot", "plots")
    assert mlan("toas", *NAMES[:-1], "-m", "t.gmodel", "-o", "o.tim", *flags[:2])[0] == 0
    assert len(Path("o.tim").read_text().splitlines()) == len(NAMES)
    toas = pint_toas("o.tim")
    assert [t.flags["note"] for t in toas] == ["two%0AEND%20words"] * (len(NAMES) - 1)
    assert mlan("toas", NAMES[-1], "-m", "t.gmodel", *flags)[0] == 0
    assert len(os.listdir("plots")) == 1


@pytest.mark.parametrize("flags", ["freq,1", "pp_dm,3", "a b,1", "odd", "x,", "snr,high"])
def test_flags_that_would_break_the_line_are_refused(mlan, tmp_path, flags):
    status, out, err = mlan("toas", archive(tmp_path), "-m", "t.gmodel", "--flags", flags)
    assert status == 1 and not out and "flag" in err


def test_epochs_ignore_the_callers_decimal_precision():
    import decimal

    with decimal.localcontext(prec=4):
        text = str(Epoch.from_mjd("59000.123456789012345") + 43200)
    assert Fraction(text) == Fraction("59000.623456789012345")


def untidy(text, encoding):
    lines = [f"\t{line}  ".replace(" 0 ", "\t0\t") for line in text.splitlines()]
    return "\r\n".join(["# a comment, é", "", *lines, "", ""]).encode(encoding)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_untidy_text_gives_the_same_result(mlan, tmp_path, encoding):
    archive(tmp_path), archive(tmp_path, "two words.fits", seed=2)
    tidy = mlan("toas", "one.fits", "two words.fits", "-m", "t.gmodel")
    Path("list").write_bytes(untidy("one.fits # first\ntwo words.fits", encoding))
    gmodel(tmp_path).write_bytes(untidy(GMODEL, encoding))
    assert mlan("toas", "-d", "list", "-m", "t.gmodel") == tidy and tidy[0] == 0


@pytest.mark.parametrize("protocol", [0, 2, 4])
def test_a_pickle_cannot_run_code(tmp_path, protocol):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "t.spl").write_bytes(pickle.dumps(["", "", "", Trap(), [], []], protocol))
    with pytest.raises(MlanError, match="t.spl.*mkdir"):
        mlanlib.read_template(tmp_path / "t.spl")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("where", ["find_drift", "_read_start"], ids=["averaging", "opening"])
def test_a_fault_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch, where):
    path = write_subints(tmp_path / "a", [0, 0], 50)
    # As if that function of the library looked past the end of a list.
    faulty = compile("lambda *_: [][0]", psrfits.__file__, "eval")
    monkeypatch.setattr(psrfits, where, eval(faulty))
    with pytest.raises(IndexError):
        mlanlib.read_archive(path)


def test_damage_keeps_its_cause(tmp_path):
    spoil(path := archive(tmp_path), "cut gzip")
    with pytest.raises(MlanError, match="truncated") as caught:
        mlanlib.read_archive(path)
    assert isinstance(caught.value.__cause__, EOFError)


@pytest.mark.parametrize("column", ["OFFS_SUB", "TSUBINT"])
@pytest.mark.parametrize("value", [np.nan, 1e300])
def test_a_time_that_is_no_time_is_named(tmp_path, column, value):
    with editing(path := archive(tmp_path)) as hdus:
        hdus["SUBINT"].data[column] = value
    with pytest.raises(MlanError, match="one.fits: subintegration 0 has no valid time"):
        mlanlib.read_archive(path)


@pytest.mark.parametrize("output", ["-o o.tim", "--report r.html", "--plot plots"])
def test_a_folder_that_cannot_be_written_is_refused_first(mlan, tmp_path, monkeypatch, output):
    def read_only(**_):  # permissions would not stop a test that runs as root
        raise OSError(30, "Read-only file system")

    archive(tmp_path)
    monkeypatch.setattr("tempfile.TemporaryFile", read_only)
    monkeypatch.setattr("mlanlib.toas.fit", lambda *_: pytest.fail("it began to fit"))
    status, _, err = mlan("toas", "one.fits", "-m", "t.gmodel", *output.split())
    assert status == 1 and "cannot write in the folder" in err and "Read-only" in err


@pytest.mark.parametrize("name", ["SUBINT", "HISTORY", "POLYCO"])
def test_a_table_that_is_an_image_is_named(tmp_path, name):
    with editing(path := archive(tmp_path)) as hdus:
        hdus.append(fits.ImageHDU(np.zeros(3), name=name))
    with pytest.raises(MlanError, match=f"its {name} is not a binary table"):
        mlanlib.read_archive(path)


def test_a_fault_of_the_system_is_not_called_damage(tmp_path, monkeypatch):
    (tmp_path / "packed").write_bytes(gzip.compress(archive(tmp_path).read_bytes()))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(MlanError, match="packed: No such file or directory$"):
        mlanlib.read_archive(tmp_path / "packed")
