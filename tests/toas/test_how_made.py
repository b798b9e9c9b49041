"""A line says how it was made, within tempo2's limits, and appending notices a change."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import PAR, pint_toas
from seasons import HIGH, LOW, PULSE, saved, seen, timed

import mlanlib
from mlanlib import MlanWarning, measure_toa, write_tim
from mlanlib.template import TemplateShapes

DATA = seen(LOW, 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], None),
        (["--no-bary"], "no_bary"),
        (["--band-offset", -0.001], "band_offset=-0.001"),
        (["--narrowband", "--band-offset", 0.25, "--no-bary"], "band_offset=0.25"),
        (["--fscrunch", 2, "--dm", 15.001], "fscrunch=2+dm=15.001"),
        (["--smooth", "--noise-fraction", 0.5], "noise_fraction=0.5+smooth"),
        (["--template-scattering", "1,800", "--no-fit-scat"], "held_scat=1,800,-4+no_fit_scat"),
    ],
)
def test_options_leave_flags(mlan, options, words):
    data, standard = saved([DATA, seen(LOW, 1, snr=3000)])
    line = mlan("toas", data, "-m", standard, *options)[1].splitlines()[1].split()
    flags = dict(zip(line[5::2], line[6::2], strict=True))
    assert flags.get("-options") == words and flags["-mlanlib"] == mlanlib.__version__
    moved = flags["-zero"] != mlanlib.read_template(standard).zero_id
    assert moved == ("--band-offset" in options)


def test_appending_says_what_cannot_be_known(tmp_path):
    path, (toa,) = tmp_path / "a.tim", timed([DATA], PULSE)
    write_tim(path, [replace(toa, flags={"tmplt": PULSE.name})])
    with pytest.warns(MlanWarning, match=f"1 earlier .* do not say .* -zero {PULSE.zero_id}"):
        write_tim(path, [toa], append=True)
    write_tim(path, [toa], append=True)  # said once
    with pytest.warns(MlanWarning, match="only some of its DMs were measured with --no-bary"):
        write_tim(path, timed([DATA], PULSE, barycentric=True), append=True)


@pytest.fixture
def fullest(tmp_path):
    """A tim file whose line would have 40 flags or more."""
    profiles = np.random.default_rng(0).normal(size=(8, 1, 64)) * 1e-3
    template = replace(PULSE, shapes=TemplateShapes(profiles, (700, 1500)), name="t" * 40)
    template = template.with_scattering(1e-5, 800, varies=True)
    options = {"flux": True, "ref_freq": 900, "offsets": [0.001234567, -0.002], "dm_range": 0.1}
    bands = [DATA, seen(HIGH, 0)]
    toa = measure_toa(bands, template, barycentric=False, warn=False, **options)
    assert len(toa.flags) + 2 > 39 and "options3" in toa.flags
    write_tim(tmp_path / "a.tim", [toa])  # which warns of a line past the limits
    return tmp_path / "a.tim"


def test_the_fullest_line_loads_in_pint(fullest):
    (toa,) = pint_toas(fullest)
    assert {"zero", "mlanlib", "options3", "shape8", "f"} <= set(toa.flags)
    assert "fratio" not in toa.flags


def test_the_fullest_line_loads_in_tempo2(fullest, program):
    """It reads to the end of the line, where a jump finds ``-zero``."""
    _, line = fullest.read_text().splitlines()
    zero = line.split("-zero ")[1].split()[0]
    fullest.write_text(f"FORMAT 1\n{line}\n{line.replace(zero, 'z0')}\n")
    fullest.with_name("a.par").write_text(f"{PAR}CLK TT(TAI)\nJUMP -zero {zero} 1e-5 0\n")
    layout = "-output", "general2", "-s", "residual {pre}\n"
    out = program("tempo2", "-nofit", "-f", "a.par", "a.tim", *layout, cwd=fullest.parent)
    jumped, plain = map(float, re.findall(r"residual (\S+)", out))
    assert jumped - plain == pytest.approx(1e-5, abs=1e-9)
