import os
import shutil
import subprocess
from functools import cache

import pytest
from threadpoolctl import threadpool_limits

from mlanlib import MlanError, datasets
from mlanlib.cli import main


@cache
def why_no_data():
    try:
        datasets.fetch("J1909-3744/J1909-3744.nonesw.par")
    except MlanError as error:
        return str(error)
    return None


@pytest.fixture(scope="session")
def fetch():
    """Real data. A test that asks for it is skipped without data or network."""
    if why_no_data() and not os.getenv("MLANLIB_DATA"):
        pytest.skip(f"needs real data: {why_no_data()}")
    return datasets.fetch


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def mlan(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def program():
    """Runs tempo2 or a program of PSRCHIVE, and gives its output. Skips where it is absent."""

    def run(name, *words, cwd=None):
        home = "TEMPO2" if name == "tempo2" else "PSRCHIVE"
        if not (shutil.which(name) and os.getenv(home)):
            pytest.skip(f"{home.lower()} is not installed")
        command = [name, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
