"""Tim files: what tempo2 needs of a line, and appending."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from helpers import pint_toas

from mlanlib import TOA, Epoch, MlanError, write_tim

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
