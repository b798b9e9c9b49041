"""tempo2 itself gives our residuals from the files that we write. Skipped where it is absent."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from delay_cases import AGREEING, DOUBTFUL, EXCHANGE, SIXTY, par_with
from pint.models.timing_model import AllComponents, DelayComponent, PhaseComponent

from mlanlib import MlanWarning
from mlanlib.timing import load_timing
from mlanlib.timing._agreement import AGREED

CASES = Path(__file__).parent / "cases"


@pytest.fixture(scope="module")
def small_home(tmp_path_factory):
    """tempo2's data without the long clock files of other sites, which take it 5 s to read."""
    if not os.getenv("TEMPO2"):
        pytest.skip("tempo2")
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


@pytest.mark.parametrize("name", ["dip-written", "ifunc", "planet-minus-one", "repeated-flag"])
def test_tempo2_reads_its_own_par_and_ours_as_we_do(apart, load, name):
    par = (EXCHANGE / f"{name}.par").read_text()
    tim = SIXTY.replace("-fe R430", "-j A -j B").replace("-fe R820", "-j B -j C -j A")
    timing = load(par, tim)
    assert apart(timing, par, tim) < 15
    assert apart(timing, timing.parfile("tempo2"), timing.timfile()) < 15


def test_tempo2_reads_the_tim_file_that_we_write(apart, load):
    lines = SIXTY.replace("-fe R430", "-FE R430 -dmo 0.1 -radd 1e-5").splitlines()
    lines[10:20] = ["JUMP", "TIME 1e-4", *lines[10:20], "JUMP", "INFO late"]
    lines[30] += " -addsat 1e-4 -padd 0.1 -padd 0.2"
    lines[31] = lines[31].replace("x", "In").replace(" coe ", " geocenter ")
    par = par_with("JUMP -fe R430 1e-5\nJUMP -tim_jump 1 2e-5\nJUMP -info late 3e-5")
    timing = load(par, "\n".join(lines)).drop([3, 40])
    with pytest.warns(MlanWarning, match="use it with fitted.tim"):
        assert apart(timing, timing.parfile("tempo2"), timing.timfile()) < 15


def test_tempo2s_refit_is_right_after_a_change_of_shape(tempo2, load, tmp_path):
    """Simulated TOAs of 0.1 us, in which an event of the pulse's shape biases some by 20 us."""
    par = par_with("PMRA 5 1\nPMDEC -3 1").replace("DM 20 1", "DM 20")
    rng = np.random.default_rng(0)
    exact = load(par, SIXTY)
    shapes = np.exp(-(exact.mjds - 56600) / 150) * (exact.mjds > 56600)
    offsets = 20e-6 * shapes + rng.normal(0, 1e-7, len(exact)) - exact.toa_residuals
    rows = zip(SIXTY.replace(" 1.0 ", " 0.1 ").splitlines()[2:], offsets, shapes, strict=True)
    tim = "FORMAT 1\n" + "".join(f"{x} -to {t:.12f} -shape1 {s:.6f}\n" for x, t, s in rows)
    fitted = load(par, tim).fit()

    def refitted(text):
        tempo2(fitted.parfile("tempo2"), text, "-norescale", "-outpar", "refit.par")
        rows = map(str.split, (tmp_path / "refit.par").read_text().splitlines())
        found = {name: rest for name, *rest in rows}
        return np.array([found["PMRA"], found["PMDEC"]], float)[:, 0]

    ours = [fitted.model.PMRA, fitted.model.PMDEC]
    errors = np.array([parameter.uncertainty_value for parameter in ours])
    right = refitted(fitted.timfile())
    assert np.abs((right - [5, -3]) / errors).max() < 3
    assert np.abs((right - [parameter.value for parameter in ours]) / errors).max() < 0.1
    assert np.abs((refitted(tim) - [5, -3]) / errors).max() > 4


@pytest.mark.trial
def test_every_delay_agrees_or_is_warned_of(apart, load, clocks):
    """Each of PINT's components has a case, and so has each name that is listed as agreeing."""
    differences = {}
    tried = {}
    for name, lines in AGREEING.items():
        tim = SIXTY.replace(" coe ", " gbt ") if name == "solar system" else SIXTY
        timing = load(par_with(lines), tim)
        differences[name] = apart(timing, timing.parfile("tempo2"), tim)  # a warning is an error
        for component, part in timing.model.components.items():
            given = [p for p in part.params if np.any(getattr(part, p).value)]
            tried.setdefault(component, set()).update(given)
    assert {name: ns for name, ns in differences.items() if not ns < 50} == {}
    for component, patterns in AGREED.items():
        for pattern in patterns.split():
            assert any(re.fullmatch(pattern, p) for p in tried[component]), (component, pattern)

    met = set(tried)
    for word, lines in DOUBTFUL.items():
        timing = load(par_with(lines), SIXTY)
        with pytest.warns(MlanWarning) as caught:
            timing.parfile("tempo2")
        assert any(word in str(warning.message) for warning in caught), word
        met |= set(timing.model.components)
    every = AllComponents().components.items()
    assert {
        name for name, part in every if isinstance(part, DelayComponent | PhaseComponent)
    } <= met
