"""What each release offered still works. A folder here is named after a release's commit.

``names.txt`` lists its public names, their arguments and the command's options. The other files
were written by that release, from simulated data. ``programs.py`` holds short programs as its
users would have written them, and ``answers.json`` what they gave then: see `answers`.
"""

import argparse
import inspect
import json
import pkgutil
import re
import runpy
import shutil
from pathlib import Path

import helpers
import numpy as np
import pytest

import mlanlib
from mlanlib import cli
from mlanlib.timing import NoisePosterior, load_timing

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.txt"))
SAMPLING = {"white_noise_with_priors_of_ones_own"}  # programs that run a sampler to its end
FIRST = Path(__file__).parent / "ebabbcd"


def promised(release):
    return (release / "names.txt").read_text().splitlines()


def kept(line):
    """Whether ``a.b``, ``a.b(keyword)`` or ``a.b(argument) at 2`` still holds."""
    name, argument, position = re.fullmatch(r"([\w.]+)(?:\((\w+)\)(?: at (\d+))?)?", line).groups()
    try:
        thing = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        # An instance's attribute is known to its class only by an annotation.
        owner, _, field = name.rpartition(".")
        bases = getattr(pkgutil.resolve_name(owner), "__mro__", ())
        return not argument and any(field in inspect.get_annotations(base) for base in bases)
    if not argument:
        return True
    parameters = inspect.signature(thing).parameters
    if argument not in parameters:
        return False
    found = parameters[argument]
    if position is None:
        return found.kind != found.POSITIONAL_ONLY
    in_place = list(parameters).index(argument) == int(position)
    return in_place and found.kind not in (found.KEYWORD_ONLY, found.POSITIONAL_ONLY)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_and_arguments(release):
    lines = [line for line in promised(release) if not line.startswith("mlan ")]
    assert len(lines) > 100
    assert [line for line in lines if not kept(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "mlanlib.gone",
        "mlanlib.TOA.gone",
        "mlanlib.measure(gone)",
        "mlanlib.measure(template) at 0",
        "mlanlib.measure(method) at 2",
    ],
)
def test_a_broken_promise_is_seen(line):
    assert not kept(line)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("command", ["demo", "toas", "template", "noise"])
def test_options(release, command, mlan, capsys):
    with pytest.raises(SystemExit):
        mlan(command, "--help")
    # An option's spellings open its line of the help, and two spaces end them.
    heads = re.findall(r"^  (-.*?)(?:  |$)", capsys.readouterr().out, re.MULTILINE)
    offered = set(re.findall(r"(?<!\S)--?[\w-]+", " ".join(heads)))
    wanted = {line.split()[2] for line in promised(release) if line.startswith(f"mlan {command}")}
    assert wanted and wanted - offered == set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("command", ["demo", "toas", "template", "noise"])
def test_abbreviations(release, command):
    """Whatever began just one option then means it now, even beside a newcomer that it begins."""
    parser = argparse.ArgumentParser()
    getattr(cli, command).add_arguments(parser)
    actions = parser._option_string_actions
    lines = [line.split() for line in promised(release) if line.startswith(f"mlan {command} --")]
    options = [option for _, _, option in lines]
    for option in options:
        for start in (option[:n] for n in range(3, len(option) + 1)):
            if start == option or [o for o in options if o.startswith(start)] == [option]:
                assert actions[cli.spelt_out(command, start)] is actions[option], start


def test_abbreviations_on_the_command_line(mlan):
    shutil.copy(FIRST / "day1.fits", "--ts")
    template = FIRST / "template.npz"
    expected = mlan("toas", "./--ts", "--template", template, "--tscrunch")
    assert expected[0] == 0 and mlan("toas", "./--ts", f"--temp={template}", "--ts") == expected
    assert [cli.spelt_out("toas", word) for word in ("--t", "--", "-", "--new")] == [
        "--t",
        "--",
        "-",
        "--new",
    ]


def answers():
    """Each program with the numbers that it gave in its release.

    To store them, run ``python programs.py > answers.json`` in an empty folder, with that
    release as the library.
    """
    for release in RELEASES:
        for name, then in json.loads((release / "answers.json").read_text()).items():
            marks = [pytest.mark.trial] * (name in SAMPLING)
            yield pytest.param(release, name, then, id=f"{release.name}-{name}", marks=marks)


@pytest.mark.parametrize(("release", "name", "then"), list(answers()))
def test_programs(release, name, then, tmp_path, monkeypatch):
    """A program gives each of its results with the change that would matter to its user."""
    monkeypatch.chdir(tmp_path)
    now = runpy.run_path(str(release / "programs.py"))[name]()
    assert {key: float(value) for key, (value, _) in now.items()} == {
        key: pytest.approx(value, rel=0, abs=allowed) for key, (value, allowed) in then.items()
    }


def test_the_stored_template_is_the_same():
    shapes = mlanlib.read_template(FIRST / "template.npz")(np.array([500.0, 750, 1000]), 64)
    then = [
        [0.04832629, 0.08118888, 0.55914557],
        [0.08194074, 0.12759521, 0.51724953],
        [0.10665596, 0.16171573, 0.48644523],
    ]
    np.testing.assert_allclose(shapes[:, [20, 25, 31]], then, atol=1e-8)


def test_the_stored_archive_and_template_give_the_stored_toa(mlan):
    for name in ("day1.fits", "template.npz"):
        shutil.copy(FIRST / name, name)
    status, output, _ = mlan("toas", "day1.fits", "-m", "template.npz")
    assert status == 0
    now, then = (text.split()[2:] for text in (output, (FIRST / "toas.tim").read_text()))
    assert now[0] == then[0] and float(now[1]) == pytest.approx(float(then[1]), abs=1e-5)
    assert now[2][:-2] == then[2][:-2] and now[3] == then[3]  # to 10 ns of an error of 2.6 us
    assert (now[4], then[4]) in {("coe", "geocenter"), ("geocenter",) * 2}
    flags, stored = (dict(zip(w[5::2], w[6::2], strict=True)) for w in (now, then))
    del stored["-err_ratio"]  # a diagnostic that follows the robust estimator
    assert {name: flags.get(name) for name in stored} == stored


def test_the_stored_tim_file_opens(tmp_path):
    (tmp_path / "p.par").write_text(helpers.PAR + "CLK TT(TAI)\n")  # it needs no clock file
    timing = load_timing(tmp_path / "p.par", FIRST / "toas.tim")
    np.testing.assert_allclose(timing.mjds, [60013.999999954], rtol=0, atol=1e-9)
    np.testing.assert_allclose([*timing.toa_errors, *timing.dm_errors], [2.557e-6, 0.0006696])
    assert float(timing.flag("pp_dm")[0]) == 10.0016867


def test_the_stored_samples_open():
    posterior = NoisePosterior.load(FIRST / "samples.npz")
    with np.load(FIRST / "samples.npz") as stored:
        assert list(posterior.names) == list(stored["names"])
        np.testing.assert_array_equal(posterior.samples, stored["samples"])
        np.testing.assert_array_equal(posterior.bounds, stored["bounds"])
    assert posterior.log_evidence == pytest.approx(-168.24342407)
    assert posterior.summary()["efac"] == pytest.approx(
        {"median": 3.08721226968, "low": 2.69386832862, "high": 3.49807735762}
    )


def test_the_citation_names_this_version():
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {mlanlib.__version__}\n" in citation
