"""tempo2 itself gives our residuals from the files that we write. Skipped where it is absent."""

import os
from pathlib import Path

import numpy as np
import pytest

from mlanlib.timing import load_timing

CASES = Path(__file__).parent / "cases"


@pytest.fixture(scope="module")
def small_home(tmp_path_factory):
    """tempo2's data without the long clock files of other sites, which take it 5 s to read."""
    if not os.getenv("TEMPO2"):
        pytest.skip("tempo2 is not installed")
    home = tmp_path_factory.mktemp("tempo2")
    for entry in Path(os.environ["TEMPO2"]).iterdir():
        if entry.name != "clock":
            (home / entry.name).symlink_to(entry)
    (home / "clock").mkdir()
    for file in Path(os.environ["TEMPO2"], "clock").iterdir():
        if file.name.startswith(("gbt2", "gps", "utc2", "tai2", "leap", "ut1")):
            (home / "clock" / file.name).symlink_to(file)
    return home


@pytest.fixture
def tempo2(program, small_home, tmp_path, monkeypatch):
    """Runs tempo2 on the text of a par and a tim file, and gives its output."""
    monkeypatch.setenv("TEMPO2", str(small_home))

    def run(par, tim, *options):
        (tmp_path / "live.par").write_text(par)
        (tmp_path / "live.tim").write_text(tim)
        files = ["-f", "live.par", "live.tim"]
        return program("tempo2", "-npsr", 1, "-nobs", 500, *options, *files, cwd=tmp_path)

    return run


@pytest.fixture
def apart(tempo2):
    """Gives the most by which tempo2's residuals differ from ours, in nanoseconds.

    Whole periods and a constant are not counted.
    """

    def compare(timing, par, tim):
        output = tempo2(par, tim, "-nofit", "-output", "general2", "-s", r"residual {pre}\n")
        rows = [line.split() for line in output.splitlines() if line.startswith("residual ")]
        theirs = np.array([value for _, value in rows], float)
        period = 1 / float(timing.model.F0.value)
        difference = np.array(timing.toa_residuals, float) - theirs
        difference = (difference - difference[0] + period / 2) % period
        return np.abs(difference - difference.mean()).max() * 1e9

    return compare


@pytest.mark.parametrize("name", ["stated", "defaults", "stig", "h4", "ddh", "epsdot"])
def test_tempo2_gives_our_residuals_from_the_par_that_we_write(apart, name):
    tim = CASES / "tempo2" / "orbit.tim"
    timing = load_timing(CASES / "tempo2" / f"{name}.par", tim)
    assert apart(timing, timing.parfile("tempo2"), tim.read_text()) < 15


def test_the_comparison_sees_a_solar_wind_that_tempo2_assumes(apart):
    tim = CASES / "tempo2" / "orbit.tim"
    timing = load_timing(CASES / "tempo2" / "stated.par", tim)
    silent = timing.parfile("tempo2").replace("NE_SW", "# NE_SW")
    assert apart(timing, silent, tim.read_text()) > 100
