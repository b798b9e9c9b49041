"""The page of ``mlan toas --report``, read as text and used in a browser."""

import re
from dataclasses import replace

import browser
import helpers
import numpy as np
import pytest
from matplotlib import pyplot as plt

import mlanlib
from mlanlib.batch import Outcome
from mlanlib.cli._report import write_report
from mlanlib.cli._report._averaging import suggested_fscrunch
from mlanlib.cli._report._rows import rows_of, worth_a_look
from mlanlib.cli._report._series import draw_series
from mlanlib.doubts import Doubt

NAME = "<img src=x onerror=document.title=1>&amp;{{ 7 * 7 }}$\\x$.fits"
HEADER = "<b id=bold>$\\y$"

LOOK = """
const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((node) => node.textContent.trim());
const names = () => texts("#toas tbody tr:not([hidden]) td:first-child");
const found = {listed: names(), text: document.body.innerText, title: document.title};
const heading = all("#toas th").find((node) => node.textContent === "S/N");
heading.click(); found.rising = names();
heading.click(); found.falling = names();
document.getElementById("only").click(); found.doubted = names();
document.getElementById("only").click();
document.querySelector("[data-doubt=other_pulsar]").click(); found.ofKind = names();
document.querySelector("#toas [href='#doubt-other_pulsar']").click();
const row = document.getElementById("doubt-other_pulsar"), box = row.getBoundingClientRect();
found.uncovered = row.contains(document.elementFromPoint(box.x + 5, box.y + 5));
found.width = innerWidth;
found.images = all("img").map((image) => image.naturalWidth);
found.requests = performance.getEntriesByType("resource").length;
found.addresses = all("[src], [href]").map((n) => n.getAttribute("src") ?? n.getAttribute("href"))
  .filter((a) => !a.startsWith("data:") && !document.getElementById(a.slice(1)));
found.missing = texts("#missing td");
found.injected = all("#bold, [onerror]").length;
found.spare = innerWidth - document.documentElement.scrollWidth;
return found;
"""


def toa(day, dm=10.0, warnings=(), **flags):
    flags = {"subint": "0", "snr": "100", "gof": "1"} | {k: str(v) for k, v in flags.items()}
    epoch = mlanlib.Epoch(59000 + day, 0.0)
    return mlanlib.TOA(
        f"{day}.ar", 700, epoch, 1e-6, "gbt", dm, 1e-3, flags=flags, warnings=warnings
    )


def outcomes_of(toas):
    return [Outcome((one.name,), [one]) for one in toas]


@pytest.mark.trial
@pytest.mark.skipif(not browser.BROWSER, reason="Chromium")
def test_the_page_in_a_browser(mlan, tmp_path):
    helpers.archive(".", "bright.fits", snr=1000)
    helpers.archive(".", NAME, mlanlib.Epoch(59010, 0.0), snr=200)
    with helpers.editing(NAME) as hdus:
        hdus[0].header.update(FRONTEND=HEADER, SRC_NAME=f"J0000+0000 {HEADER}", RA="00:00:00")
    helpers.archive(".", "dim.fits", mlanlib.Epoch(59020, 0.0), snr=90)
    helpers.archive(".", "cut.fits", snr=40)
    helpers.archive(".", "noise.fits", amplitudes=0)
    paths = ["bright.fits", NAME, "dim.fits", "cut.fits", "noise.fits", "absent\n.fits"]
    options = "-m t.gmodel --no_bary --snr_cut 60 --jobs 2 --report r.html"
    assert mlan("toas", *paths, *options.split())[0] == 1

    page = browser.ask(tmp_path / "r.html", LOOK, width=390)
    pulsar = mlanlib.read_archive("bright.fits").source
    assert page["title"] == f"{pulsar}, J0000+0000 {HEADER}: 3 TOAs from 6 archives"
    assert page["listed"] == page["falling"] == page["rising"][::-1] == paths[:3]
    assert page["doubted"] == page["ofKind"] == [NAME] and page["uncovered"]
    assert len(page["images"]) == 5 + 3 and min(page["images"]) > 400
    assert (page["requests"], page["addresses"], page["injected"]) == (0, [], 0)
    assert page["spare"] >= 0 and page["width"] == 390
    assert page["missing"][::3] == ["cut.fits", "noise.fits", "absent\\n.fits"]
    reasons = ("S/N cut", "no detection", "no such file")
    assert all(a in b for a, b in zip(reasons, page["missing"][2::3], strict=True))
    for text in (HEADER, f"mlanlib {mlanlib.__version__}", "mlan toas bright.fits '<img"):
        assert text in page["text"]
    assert "Check that it is the right template" in page["text"]
    assert "Topocentric DM" in page["text"] and "barycentric" not in page["text"].lower()


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("more", helpers.one_quick([], ["--fscrunch", "2"], ["--narrowband"]))
def test_the_suggested_fscrunch_removes_the_doubt(mlan, tmp_path, more):
    freqs = np.linspace(helpers.FREQS.min(), helpers.FREQS.max(), 512)
    helpers.archive(".", "dim.fits", freqs=freqs, snr=60 if "--narrowband" in more else 12)
    command = ["toas", "dim.fits", "-m", "t.gmodel", *more]
    mlan(*command, "-o", "before.tim", "--report", "r.html")
    factor = re.search(r"Try <b>--fscrunch (\d+)<", (tmp_path / "r.html").read_text("utf-8"))[1]
    mlan(*command, "-o", "after.tim", "--fscrunch", factor)
    assert "faint" in (tmp_path / "before.tim").read_text()
    assert "faint" not in (tmp_path / "after.tim").read_text()


def test_fscrunch_is_suggested_only_for_channels_that_are_faint_and_many():
    faint = (Doubt("faint", "it is"),)
    toas = [
        toa(0, warnings=faint, f="many", snr=42, nchx=1024),  # 34 channels make an S/N of 5
        toa(1, warnings=faint, f="fainter", snr=12, nchx=64),  # 20 do, but 8 must remain
        toa(2, warnings=faint, f="bright", snr=100, nchx=64),
        toa(3, warnings=faint, f="few", snr=8, nchx=8),
        toa(4, f="undoubted", snr=42, nchx=1024),
    ]
    rows = rows_of(outcomes_of(toas))
    assert suggested_fscrunch(rows) == {"many, ": 64, "fainter, ": 8}
    assert suggested_fscrunch(rows, present=3)["many, "] == 192


@pytest.mark.usefixtures("blank_figures")
def test_the_page_says_which_dm_is_which(mlan, tmp_path):
    helpers.archive(".", "a.fits")
    mlan("toas", "a.fits", "-m", "t.gmodel", "-o", "a.tim", "--report", "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    written = float(re.search(r"-pp_dm (\S+)", (tmp_path / "a.tim").read_text())[1])
    shown = float(re.search(r"a barycentric DM of (\S+)", text)[1])
    assert shown == pytest.approx(written, abs=1e-6)
    assert "<button>Barycentric DM" in text and "figure gives the topocentric DM" in text


@pytest.mark.parametrize(("gof", "shown"), [(0.7, True), (0.98, False)])
def test_a_low_gof_is_worth_a_look(gof, shown):
    toas = [toa(0), toa(1, gof=gof), toa(2)]
    chosen = {row.toa.name: why for row, why in worth_a_look(rows_of(outcomes_of(toas))).items()}
    assert ("it has the lowest gof" in chosen.get("1.ar", [])) == shown


def test_the_fits_chosen_are_the_troubled_ones():
    dms = 10 + 2e-3 * np.arange(100)  # a steady trend is no trouble
    toas = [toa(day, dm) for day, dm in enumerate(dms)]
    toas[20] = toa(20, dms[20] + 0.03)
    toas[40] = toa(40, dms[40], gof=3)
    toas[60:90] = [toa(day, dms[day], (Doubt("faint", "it is"),)) for day in range(60, 90)]
    toas[95] = toa(95, dms[95], (Doubt("drift", "it does"),))
    chosen = {row.toa.name: why for row, why in worth_a_look(rows_of(outcomes_of(toas))).items()}
    assert list(chosen)[:4] == ["20.ar", "95.ar", "60.ar", "40.ar"] and len(chosen) == 12
    assert sum("DM" in reason for why in chosen.values() for reason in why) == 1
    assert "typical" in list(chosen.values())[-1][0]


def test_a_users_flag_named_dm_is_not_taken_for_a_fitted_dm():
    held = [replace(toa(day), dm=None, dm_err=None, flags={"dm": "10"}) for day in range(5)]
    rows = rows_of(outcomes_of(held))
    assert worth_a_look(rows) and not any("dm" in row.values for row in rows)


def test_scattering_and_shapes_are_drawn_against_time():
    toas = [toa(0, scat_time=5, scat_time_err=1, shape1=-2), toa(9, scat_time_ul=3, shape1=4)]
    axes = {name: figure.axes[0] for name, figure in draw_series(rows_of(outcomes_of(toas)))}
    times, limits = (line.get_xydata() for line in axes["Scattering (µs)"].lines[:2])
    assert (list(times[0]), list(limits[1])) == ([59000, 5], [59009, 3])
    assert list(axes["Shape 1"].lines[0].get_ydata()) == [-2, 4]


@pytest.mark.trial
@pytest.mark.usefixtures("blank_figures")
def test_a_huge_run_gives_a_small_page_and_few_refits(tmp_path):
    doubt = (Doubt("faint", "long " * 400),)
    toas = [toa(day, warnings=doubt * (day % 2)) for day in range(8000)]
    asked = []

    def again(paths, on_fit):
        asked.append(paths)
        return []

    write_report(tmp_path / "r.html", outcomes_of(toas), again, words=["toas"])
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    listed = int(re.search(r"it lists ([\d,]+) TOAs", text)[1].replace(",", ""))
    assert len(text) < 7e6 and text.count('<tr class="doubted">') == listed > 2000
    assert len(asked) == 12


@pytest.mark.parametrize(("snr", "cut", "written"), [(7.9996, 8, 0), (8.0004, 8.0002, 1)])
def test_the_cut_is_on_the_snr_and_not_its_rounded_flag(tmp_path, snr, cut, written):
    outcomes = outcomes_of([replace(toa(0, snr=f"{snr:.3f}"), snr=snr)])
    write_report(tmp_path / "r.html", outcomes, lambda *_, **__: [], words=["toas"], snr_cut=cut)
    assert f"mlan toas: {written} TOA" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_run_without_a_toa_still_gives_its_reasons(tmp_path):
    failed = Outcome(("a\udcff.ar",), failures=[f"reason {i}" for i in range(5)])
    skipped = Outcome(("cal.ar",), skipped=["is a calibrator scan"])
    write_report(tmp_path / "r.html", [failed, skipped], None, words=["toas", "a\udcff.ar"])
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "0 TOAs from 2 archives" in text and "is a calibrator scan" in text
    assert "reason 2" in text and "and 2 more" in text


@pytest.mark.usefixtures("blank_figures")
def test_a_channel_of_the_upper_band_shows_its_joint_fit(mlan, tmp_path):
    helpers.archive(".", "low.fits", freqs=helpers.FREQS[:16])
    helpers.archive(".", "high.fits", freqs=helpers.FREQS[16:], snr=100)
    options = "-m t.gmodel --combine --narrowband --report r.html"
    assert mlan("toas", "low.fits", "high.fits", *options.split())[0] == 0
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<b>high.fits</b>" in text and "Not drawn" not in text


def test_dms_share_a_zero_only_within_a_template():
    toas = [toa(0, 10, tmplt="a", f="old"), toa(1, 12, tmplt="a", f="new"), toa(2, 70, tmplt="b")]
    figures = dict(draw_series(rows_of(outcomes_of(toas))))
    lines = figures["Barycentric DM (pc/cm³), less its template's median"].axes[0].lines
    assert [line.get_ydata()[0] for line in lines[::4]] == [-1, 1, 0]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")
