import hashlib
import http.server
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import archive, pint_toas, pulls

import mlanlib
from mlanlib import MlanError, datasets


def test_demo(mlan):
    status, out, _ = mlan("demo")
    rows = [list(map(float, x.split()[1:])) for x in out.splitlines() if x.startswith("simul")]
    assert status == 0 and len(rows) == len(pint_toas("mlan-demo/demo.tim")) == 4
    for row in rows:
        assert abs(row[0] - row[1]) < 4 * row[2] and abs(row[3] - row[4]) < 4 * row[5]
    assert Path("mlan-demo/demo.png").stat().st_size > 10000
    assert "--overwrite" in mlan("demo", "-o", "mlan-demo")[2]


def test_help_loads_neither_pint_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "mlanlib", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "numpy" in loaded and not {"pint", "matplotlib"} & loaded and "toas" in run.stdout


def test_jobs_and_executors_keep_lines_and_order(mlan, tmp_path):
    names = [archive(tmp_path, f"{i}.ar", seed=i, nbin=1024 >> i).name for i in range(5)]
    serial = mlan("toas", *names, "-m", "t.gmodel")
    assert mlan("toas", *names, "-m", "t.gmodel", "--jobs", 2) == serial
    with ThreadPoolExecutor(2) as pool:
        template = mlanlib.read_template("t.gmodel")
        outcomes = mlanlib.measure_archives(names, template, executor=pool, max_pending=2)
        assert [str(o.toas[0]) for o in outcomes] == serial[1].splitlines()[1:]


def test_pptoas_spellings(mlan, tmp_path):
    archive(tmp_path, scat_time=2e-4, start_dm=0.15)
    options = "-T --nu_ref 700 --no_bary --fit_scat --fix_alpha --nu_tau 750 --flags pta,X --quiet"
    status, _, err = mlan("toas", "-d", "one.fits", "-m", "t.gmodel", "-o", "o", *options.split())
    (toa,) = pint_toas("o")
    assert (status, err, toa.freq.value) == (0, "", 700)
    assert (toa.flags["pta"], toa.flags["method"]) == ("X", "mlan") and "phi_dm_cov" in toa.flags
    assert abs(float(toa.flags["scat_time"]) - 200) < 4 * float(toa.flags["scat_time_err"])
    assert "-pp_dm" not in mlan("toas", "one.fits", "-m", "t.gmodel", "--fix_DM")[1]
    status, out, err = mlan("toas", "one.fits", "-m", "t.gmodel", "--snr_cut", 1000)
    assert (status, out) == (1, "") and "below --snr_cut" in err


def test_summary_says_when_robust_errors_are_much_larger(mlan, tmp_path):
    archive(tmp_path, "good.ar"), archive(tmp_path, "poor.ar", snr=3000, scat_time=1e-4)
    assert "--errors robust" not in mlan("toas", "good.ar", "-m", "t.gmodel")[2]
    assert "--errors robust" in mlan("toas", "poor.ar", "-m", "t.gmodel")[2]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves one data set on the loopback interface, with an empty cache."""
    (tmp_path / "served").write_bytes(b"pulsar")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{httpd.server_port}/served"
        source = datasets.Source(hashlib.sha256(b"pulsar").hexdigest(), url, "", "", "")
        monkeypatch.setitem(datasets.SOURCES, "set/file", source)
        monkeypatch.setattr(datasets.pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.delenv("MLANLIB_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield httpd
        httpd.shutdown()


def test_download_is_cached(server, tmp_path):
    assert datasets.fetch("set/file").read_bytes() == b"pulsar"
    (tmp_path / "served").unlink()
    assert datasets.fetch("set/file").read_bytes() == b"pulsar"


def test_wrong_hash_no_network_and_missing_local_copy(server, tmp_path, monkeypatch):
    (tmp_path / "served").write_bytes(b"quasar")
    with pytest.raises(MlanError, match="set/file.*checksum.*MLANLIB_DATA"):
        datasets.fetch("set/file")
    server.shutdown(), server.server_close()
    with pytest.raises(MlanError, match="set/file.*failed.*MLANLIB_DATA"):
        datasets.fetch("set/file")
    monkeypatch.setenv("MLANLIB_DATA", str(tmp_path))
    with pytest.raises(MlanError, match="set/file.*MLANLIB_DATA"):
        datasets.fetch("set/file")


def test_fscrunch_is_unbiased_when_the_header_dm_is_off(tmp_path):
    gains = np.random.default_rng(0).exponential(size=32)
    path = archive(tmp_path, snr=3000, amplitudes=gains, start_dm=0.12)
    template, fits = mlanlib.read_template(tmp_path / "t.gmodel"), []
    (outcome,) = mlanlib.measure_archives([path], template, fscrunch=4, on_fit=fits.append)
    assert np.abs(pulls(fits[0].measurement)).max() < 4 and not outcome.toas[0].warnings
    with pytest.warns(mlanlib.MlanWarning, match="average at the fitted DM"):
        mlanlib.measure(mlanlib.read_archive(path).portrait.average_channels(4), template)
