import hashlib
import http.server
import threading
from functools import partial

import pytest

from mlanlib import MlanError, datasets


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
