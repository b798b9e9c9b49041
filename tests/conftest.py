import gc
import os
import shutil
import subprocess
from collections import Counter
from functools import cache

import pytest
from threadpoolctl import threadpool_limits

from mlanlib import MlanError, datasets
from mlanlib.cli import main

NO_DATA = "real data"  # the reason for a skip names what the test lacks


def pytest_collection_finish():
    # Otherwise each full collection of garbage walks through all that has been imported.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    lacking = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if count := lacking.pop(NO_DATA, 0):
        terminalreporter.line(
            f"{count} tests lack real data: connect to a network, or set MLANLIB_DATA to a copy "
            "(see book/data.md)"
        )
    if lacking:
        terminalreporter.line(f"{lacking.total()} tests need {', '.join(sorted(lacking))}")


@cache
def data_at_hand():
    try:
        datasets.fetch("J1909-3744/J1909-3744.nonesw.par")
    except MlanError:
        return False
    return True


@pytest.fixture(scope="session")
def fetch():
    """Real data. A test that asks for it is skipped without data or network."""
    if not (os.getenv("MLANLIB_DATA") or data_at_hand()):
        pytest.skip(NO_DATA)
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


@pytest.fixture
def blank_figures(monkeypatch):
    """For a test that looks at no picture: figures are made, but saved without being rendered."""
    from matplotlib import figure, image, pyplot

    def save(target, **_):
        image.imsave(target, [[0]], format="png")

    monkeypatch.setattr(pyplot, "savefig", save)
    monkeypatch.setattr(figure.Figure, "savefig", lambda _, target, **__: save(target))


@pytest.fixture(scope="session")
def program():
    """Runs tempo2 or a program of PSRCHIVE, and gives its output. Skips where it is absent."""

    def run(name, *words, cwd=None):
        home = "TEMPO2" if name == "tempo2" else "PSRCHIVE"
        if not (shutil.which(name) and os.getenv(home)):
            pytest.skip("tempo2" if name == "tempo2" else "PSRCHIVE")
        command = [name, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
