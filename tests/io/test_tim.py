"""Tim files: what tempo2 needs of a line, and appending."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from helpers import pint_toas

from mlanlib import TOA, Epoch, MlanError, MlanWarning, write_tim
from mlanlib.io.tim import shortened
from mlanlib.io.tim_joining import repeated

ONE = TOA("x.ar", 400, Epoch(59000), 1e-6, "gmrt", 10, 1e-4)


@pytest.mark.parametrize(("site", "written"), [("geocenter", "coe"), ("barycenter", "@")])
def test_names_and_sites_that_tempo2_reads_too(tmp_path, site, written):
    toa = replace(ONE, name="InPTA/a.fits", site=site)
    assert str(toa).split()[0:5:4] == ["./InPTA/a.fits", written]
    write_tim(tmp_path / "t", [toa])
    assert pint_toas(tmp_path / "t")[0].obs == site


@pytest.mark.parametrize(
    ("before", "count"),
    [
        (None, 1),
        ("", 1),
        ("MODE 1\n", 1),
        ("FORMAT 1\nMODE 1", 1),
        (f"FORMAT 1\r\nC caf\xe9\r\n{ONE}", 2),
        (f"FORMAT 1\nJUMP\nTIME 1\n{ONE}\nTIME -1\nJUMP\nSKIP\nNOSKIP\n", 2),
    ],
)
def test_append_keeps_every_byte(tmp_path, before, count):
    path = tmp_path / "t"
    if before is not None:
        path.write_bytes(before.encode()), path.chmod(0o664)
    write_tim(path, [ONE], append=True)
    assert path.read_bytes().startswith((before or "").encode()) and len(pint_toas(path)) == count
    assert path.read_text().count("FORMAT 1") == 1
    assert before is None or path.stat().st_mode & 0o777 == 0o664


@pytest.mark.parametrize(
    ("before", "message"),
    [
        (f"FORMAT 1\n{c}\n".encode(), c.split()[0])
        for c in ("END", "SKIP", "JUMP", "TIME 1", "EFAC 2")
    ]
    + [(b"PSR J0437-4715\n", "FORMAT 1"), ("FORMAT 1\n".encode("utf-16"), "UTF-8")],
)
def test_append_refuses_a_file_that_would_hide_or_alter_the_toas(tmp_path, before, message):
    (tmp_path / "t").write_bytes(before)
    with pytest.raises(MlanError, match=message):
        write_tim(tmp_path / "t", [ONE], append=True)
    assert (tmp_path / "t").read_bytes() == before and os.listdir(tmp_path) == ["t"]


def test_runs_that_append_at_once_lose_nothing(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: write_tim(tmp_path / "t", [ONE], append=True), range(24)))
    assert (tmp_path / "t").read_text().splitlines() == ["FORMAT 1"] + [str(ONE)] * 24


@pytest.mark.parametrize(
    ("own", "inner", "named"),
    [(line, "", rf"{line} \(line 2 of t\)") for line in ("EMAX 0", "FMAX 0", "FMIN 500")]
    + [(line, "", line) for line in ("SIGMA 2", "ESET 0", "EFLOOR 1", "GLOBAL_EFAC 2", "PHASE 1")]
    + [("INCLUDE b", line, rf"{line} \(line 1 of b\)") for line in ("END", "SKIP", "TIME 1")]
    + [
        ("EFAC 2\nINCLUDE b", "EFAC 1", "EFAC 2"),  # tempo2 keeps each file's own
        ("SKIP\nTIME 1\nNOSKIP", "", "TIME 1"),  # PINT obeys it even so
        ("INCLUDE b", "INCLUDE t", "includes itself"),
        ("INCLUDE c", "", "c: no such file"),
    ],
)
def test_append_names_the_line_that_is_in_force(tmp_path, own, inner, named):
    (tmp_path / "t").write_text(before := f"FORMAT 1\n{own}\n")
    (tmp_path / "b").write_text(inner)
    with pytest.raises(MlanError, match=named):
        write_tim(tmp_path / "t", [ONE], append=True)
    assert (tmp_path / "t").read_text() == before


@pytest.mark.parametrize(
    "lines", ["EMAX 0\nEMAX -1", "FMAX inf", "SIGMA 1\nSIGMA 0", "INCLUDE b", "INCLUDE empty"]
)
def test_append_after_commands_that_were_undone(tmp_path, lines):
    (tmp_path / "t").write_text(f"FORMAT 1\n{lines}\n")
    (tmp_path / "b").write_text("TIME 0.1\nTIME 0.2\nTIME -0.3\nFMAX -1\n")
    (tmp_path / "empty").touch()
    write_tim(tmp_path / "t", [ONE], append=True)
    assert len(pint_toas(tmp_path / "t")) == 1


def test_append_without_locks_loses_nothing_and_keeps_the_file(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    write_tim(tmp_path / "t", [ONE])
    os.link(tmp_path / "t", tmp_path / "link")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: write_tim(tmp_path / "t", [ONE] * 9, append=True), range(24)))
    assert len(pint_toas(tmp_path / "link")) == 1 + 9 * 24
    assert (tmp_path / "t").samefile(tmp_path / "link")  # and so its owner is the same


def test_append_to_a_full_disk_leaves_the_file_as_it_was(tmp_path):
    resource = pytest.importorskip("resource")
    write_tim(tmp_path / "t", [ONE])
    before, (soft, hard) = (tmp_path / "t").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, hard))
    try:
        with pytest.raises(MlanError, match="no room"):
            write_tim(tmp_path / "t", [ONE], append=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert (tmp_path / "t").read_bytes() == before


@pytest.mark.parametrize(
    ("within", "beyond", "message"),
    [
        ({"flags": {"a": "x" * 31}}, {"flags": {"a": "x" * 32}}, "tempo2 will garble -a"),
        (*({"flags": {f"a{i}": "-1" for i in range(n)}} for n in (37, 38)), "tempo2 will refuse"),
        (*({"name": "x" * (n - len(str(ONE)) + 4)} for n in (999, 1000)), "tempo2 will misread"),
        ({}, {"dm": None}, "PINT will refuse"),
    ],
)
def test_a_file_that_another_program_cannot_use(tmp_path, within, beyond, message):
    write_tim(tmp_path / "t", [replace(ONE, **within)])
    with pytest.warns(MlanWarning, match=message):
        write_tim(tmp_path / "t", [replace(ONE, **beyond)], append=True)
    with pytest.warns(MlanWarning, match=message):
        write_tim(tmp_path / "u", [ONE, replace(ONE, **beyond)])


def test_shortened_values_fit_and_stay_distinct():
    values = [f"{'x' * 30}{i}{'y' * 30}.npz" for i in range(99)] + ["\xe9" * 6, "a/" + "-" * 40]
    written = {str(replace(ONE, flags={"a": shortened(v)})).split()[-1] for v in values}
    assert len(written) == len(values) and max(map(len, written)) == 31
    assert shortened("x" * 31) == "x" * 31


@pytest.mark.parametrize(
    "values", [(0, 1, 1), (1e-6, float("nan"), 1), (1e-6, 1, 0), (float("inf"), 1, 1)]
)
def test_a_toa_cannot_hold_nan_or_a_zero_error(values):
    with pytest.raises(MlanError, match="finite"):
        TOA("x", 400, Epoch(59000), values[0], "gmrt", *values[1:])


@pytest.mark.parametrize(
    ("epoch", "utc"),
    [
        (Epoch.from_mjd("59000.123456789012345"), "2020-05-31T02:57:46.666570667"),
        (Epoch(57753, 86399.123456789), "2016-12-31T23:59:59.123456789"),
    ],
)
def test_times_come_back_through_pint(tmp_path, epoch, utc):
    from astropy.time import Time

    write_tim(tmp_path / "o.tim", [TOA("x.ar", 400, epoch, 1e-6, "gmrt", 10, 1e-4)])
    (toa,) = pint_toas(tmp_path / "o.tim")
    assert abs((toa.mjd - Time(utc, scale="utc")).to_value("ns")) < 1


def test_a_copy_is_known_at_another_epoch_and_within_a_joint_fit(tmp_path):
    def toa(name, freq, seconds, **flags):
        flags = {"tobs": "240", "bw": "100"} | flags
        return replace(ONE, name=name, freq=freq, epoch=Epoch(59000, seconds), flags=flags)

    low, high = toa("low", 450, 1000), toa("high", 1350, 1000)
    joint = toa("both", 590, 1000, bw="1100", fratio="3.75", combined="other")
    cases = [
        (low, toa("scrunched", 450, 1090), 1),
        (low, toa("next", 450, 1240), 0),
        (toa("late", 450, -10), toa("early", 450, 10), 1),
        (low, high, 0),
        (joint, high, 1),
        (high, joint, 1),
        (joint, toa("third", 2500, 1000), 0),
    ]
    for old, new, count in cases:
        write_tim(tmp_path / "t", [old], overwrite=True)
        assert repeated(tmp_path / "t", [new]) == count, (old.name, new.name)
